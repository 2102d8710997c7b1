"""The results of a simulation study."""

import html
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmrjax.studies.replicates import COLUMNS, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study:
    """The result of `sweep`.

    Attributes
    ----------
    seed : int
        The seed that repeats the study.
    """

    def __init__(self, manifest: Mapping[str, Any], records: Iterable[Record]) -> None:
        scenarios, models = list(manifest["scenarios"]), list(manifest["models"])
        self.seed: int = manifest["seed"]
        self._keys = ["scenario", "model", "label"] if len(models) > 1 else ["scenario", "label"]
        ordered = sorted(records, key=lambda record: (scenarios.index(record["scenario"]), record["replicate"]))
        fits = [
            (record["scenario"], name, record["replicate"], record["fits"][name])
            for record in ordered
            for name in models
        ]
        # Every replicate has a row for every label of its scenario and model, also if it failed.
        labels: dict[tuple[str, str], dict[str, None]] = {}
        for scenario, model, _, fit in fits:
            labels.setdefault((scenario, model), {}).update(dict.fromkeys(fit["labels"]))
        rows = []
        for scenario, model, index, fit in fits:
            values = dict(zip(fit["labels"], zip(*fit["values"], strict=True), strict=True))
            for label in labels[scenario, model] or [""]:
                rows.append(
                    (
                        scenario,
                        model,
                        index,
                        label,
                        *values.get(label, [None] * len(COLUMNS)),
                        fit["status"],
                        fit["message"],
                    )
                )
        table = pd.DataFrame(rows, columns=["scenario", "model", "replicate", "label", *COLUMNS, "status", "message"])
        self._table = table.astype(dict.fromkeys(COLUMNS, float)).drop(columns=[] if len(models) > 1 else ["model"])

    @property
    def replicates(self) -> pd.DataFrame:
        """A row per scenario, replicate and label. `status` is 'ok', 'unconverged' or 'error'; `message` says why."""
        return self._table.copy()

    def summary(self) -> pd.DataFrame:
        """For each scenario and label: the bias and RMSE of the posterior mean, and the coverage and width of the 95%
        interval, each with its Monte Carlo error (`_mcse`).

        Each replicate is judged against its own truth. `failed` counts those that gave an error or did not converge.
        The latter stay in the averages, which are over `replicates`.
        """
        table = self._table
        error = table["mean"] - table.truth
        covered = ((table.lower <= table.truth) & (table.truth <= table.upper)).astype(float).where(error.notna())
        parts = table[["truth", "mean"]].assign(
            bias=error, rmse=error**2, coverage=covered, width=table.upper - table.lower
        )
        keys = [table[key] for key in self._keys]
        grouped = parts.groupby(keys, sort=False)
        means, errors = grouped.mean(), grouped.sem()
        means["truth"] = means.truth.where(grouped.truth.nunique() != 1, grouped.truth.first())
        means["rmse"] = np.sqrt(means.rmse)
        errors["rmse"] = (errors.rmse / (2 * means.rmse)).where(means.rmse != 0, 0)
        errors["coverage"] = np.sqrt(means.coverage * (1 - means.coverage) / grouped.coverage.count())
        for name in ("bias", "rmse", "coverage", "width"):
            means.insert(means.columns.get_loc(name) + 1, f"{name}_mcse", errors[name])
        return means.assign(
            replicates=grouped["mean"].count(), failed=(table.status != "ok").groupby(keys, sort=False).sum()
        )

    def plot(self, labels: str | list[str] | None = None) -> "Figure":
        """Compare the scenarios' bias, RMSE and coverage for some labels or parameters; by default the first twelve."""
        from cmrjax.studies import plot

        return plot.compare(self.summary(), labels)

    def __repr__(self) -> str:
        return "\n".join([self._shown().to_string(max_rows=80), *self._failures()])

    def _repr_html_(self) -> str:
        return self._shown().to_html(max_rows=80) + "".join(f"<p>{html.escape(line)}</p>" for line in self._failures())

    def _shown(self) -> pd.DataFrame:
        return self.summary()[["truth", "mean", "bias", "rmse", "coverage", "width", "replicates", "failed"]].round(3)

    def _failures(self) -> list[str]:
        fits = self._table.drop_duplicates([*self._keys[:-1], "replicate"])
        failed = fits[fits.status != "ok"].message
        if failed.empty:
            return []
        return [
            f"{len(failed)} of {len(fits)} fits failed or did not converge. The commonest cause: {failed.mode()[0]}"
        ]
