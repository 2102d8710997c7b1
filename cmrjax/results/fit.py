"""Bayesian results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmrjax._errors import fraction, listing, unknown, whole
from cmrjax._files import PathLike
from cmrjax._progress import Progress
from cmrjax._threads import one_blas_thread
from cmrjax.binding import population
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Inspector, Route
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.engine import diagnostics
from cmrjax.engine.diagnostics import ESS, R_HAT
from cmrjax.models.base import Model
from cmrjax.results import inference_data, overlap, predictive, states, storage
from cmrjax.results.result import Result, readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = ("estimates", "trace", "prior")


@dataclass(frozen=True)
class Run:
    """How a fit was sampled. `augment` is each group's all-zero histories, in Jolly-Seber."""

    seed: int
    warmup: int
    seconds: Mapping[str, float]
    augment: Sequence[float] | None
    versions: Mapping[str, str] | None = None  # of the libraries, once it has been stored


class Fit(Result):
    """The result of `fit`: posterior draws, with the model and the data."""

    def __init__(
        self,
        model: Model,
        sets: Sequence[Histories | MArray],
        labelled: dict[str, np.ndarray],
        stats: dict[str, np.ndarray],
        run: Run,
    ) -> None:
        self._model, self._sets, self._labelled, self._stats, self._run = model, tuple(sets), labelled, stats, run
        self._shape: tuple[int, int] = stats["diverging"].shape

    @property
    def divergences(self) -> int:
        """The number of divergent transitions among the draws."""
        return int(self._stats["diverging"].sum())

    @property
    def seconds(self) -> Mapping[str, float]:
        """The time spent to `compile`, on `warmup`, and to `sample`."""
        return MappingProxyType(dict(self._run.seconds))

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, also if none was given."""
        return self._run.seed

    @property
    def augment(self) -> int | None:
        """In Jolly-Seber, the all-zero histories that were added, over all groups."""
        return None if self._run.augment is None else int(sum(self._run.augment))

    @cached_property
    def idata(self) -> Any:
        """`posterior`, `sample_stats` and `observed_data` for ArviZ: a DataTree, or before ArviZ 1 an InferenceData."""
        return inference_data.for_arviz(inference_data.tree(self)[0])

    def draws(self, label: str) -> np.ndarray:
        """The draws of one label, (chain, draw)."""
        found = self._labelled if label in self._labelled else self._labelled | self._problem.derived(self._labelled)
        if label not in found:
            raise unknown("label", label, found)
        return np.array(found[label]).reshape(self._shape)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per label: its mean, sd, equal-tailed interval, effective sample sizes and R-hat."""
        draws = np.array(list(self._labelled.values()))
        table = self._describe(draws, (), fraction("level", level))
        table = table.assign(**diagnostics.convergence(draws.reshape(-1, *self._shape)))
        return table.set_axis(pd.Index(list(self._labelled), name="label"))

    @one_blas_thread()
    def states(self, *, draws: int | None = None, progress: bool | None = None) -> pd.DataFrame:
        """The probability of each state (columns) for each animal and occasion (rows), given its whole history.

        Animals are known by their names if they have them, and otherwise by their row, counted from 0.
        `draws` thins the posterior, to save time. `progress` is as in `fit`.
        """
        values, passes = self._thinned(draws), 2 if self._problem.population else 1
        with Progress(progress, "state probabilities", passes * values.shape[1]) as bar:
            return states.table(self._route, values, bar)

    @one_blas_thread()
    def predictive_check(
        self, *, draws: int = 500, seed: int | None = 0, progress: bool | None = None
    ) -> predictive.PredictiveCheck:
        """Compare the m-array with m-arrays replicated from the posterior, by the Freeman-Tukey distance."""
        values = self._thinned(draws)
        with Progress(progress, "predictive check", values.shape[1]) as bar:
            return predictive.check(self._route.problem, values, np.random.default_rng(seed), bar)

    def identifiability(self) -> pd.DataFrame:
        """What the data can tell about each label.

        `confounded` marks those that the design cannot estimate separately from the labels in `confounded_with`.
        `overlap` is the share of the posterior that overlaps the prior, and `weak` marks where it is above 0.35.
        """
        others = {name: [each for each in group if each != name] for group in self._confounded() for name in group}
        shares = overlap.overlaps(self._prior, self._labelled)
        shares |= {name: np.nan for name in others if name not in shares}  # derived, and without a prior
        table = pd.DataFrame(index=pd.Index(list(shares), name="label"))
        table["confounded"] = [name in others for name in shares]
        table["confounded_with"] = [", ".join(others.get(name, ())) for name in shares]
        table["overlap"] = list(shares.values())
        return table.assign(weak=table["overlap"] > overlap.WEAK)

    def plot(self, parameter: str, *, kind: str = "estimates", x: str | None = None, level: float = 0.95) -> "Figure":
        """A Matplotlib figure of a parameter.

        Parameters
        ----------
        parameter : str
            Such as 'phi', 'psi' (the movement matrix) or 'N'. For a trace or a prior, also a single label.
        kind : {'estimates', 'trace', 'prior'}
            Its estimates with intervals, its chains, or its prior against its posterior.
        x : str, optional
            The variable on the horizontal axis; by default its time, age, covariate or state.
        """
        from cmrjax.results import draw_plots

        if kind not in _KINDS:
            raise unknown("kind", kind, _KINDS)
        if kind == "estimates":
            return super().plot(parameter, x=x, level=level)
        return (draw_plots.traces if kind == "trace" else draw_plots.priors)(
            self, draw_plots.labels_of(self, parameter)
        )

    @one_blas_thread()
    def report(self, path: PathLike, *, progress: bool | None = None) -> None:
        """Write one self-contained HTML file with the data, model, priors, estimates, plots and checks."""
        from cmrjax.results import report

        report.write(self, path, progress)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `cmr.load` and ArviZ both open."""
        storage.save(self, path)

    def _text(self, rows: int | None) -> str:
        chains, draws = self._shape
        line = f"{chains} chains of {draws} draws, {self.divergences} divergences, {sum(self.seconds.values()):.1f} s"
        return "\n".join([self._title(), line, readable(self.summary(), rows), *self._scalings()])

    @cached_property
    def _problem(self) -> Problem:  # type: ignore[override]
        return Problem(self._model, self._sets, None if self._run.augment is None else np.array(self._run.augment))

    @property
    def _values(self) -> np.ndarray:  # type: ignore[override]
        return np.array([self._labelled[name] for name in self._problem.design.labels])

    @cached_property
    def _prior(self) -> dict[str, np.ndarray]:
        """Prior draws of the labels that have a prior or follow from one."""
        design = self._problem.design
        drawn = design.labelled(design.values(design.draw(np.random.default_rng(0), 20_000)))
        return {
            name: own
            for name, own in drawn.items()
            if name not in design.constants and design.kinds.get(name) != "effect"
        }

    @cached_property
    def _route(self) -> Route:
        """The coarsest route that is accurate over the draws."""
        return Inspector(self._problem).adequate(Route(self._problem), self._values)

    @cached_property
    def _checks(self) -> dict[str, dict[str, float]]:
        """R-hat and bulk ESS by label."""
        return diagnostics.by_label(self._problem.design.labelled(self._values), self._shape)

    def _thinned(self, draws: int | None) -> np.ndarray:
        values = self._values
        count = values.shape[1] if draws is None else min(whole("draws", draws, 1), values.shape[1])
        return values[:, np.linspace(0, values.shape[1] - 1, count).round().astype(int)]

    def _describe(self, columns: np.ndarray, kinds: Sequence[str], level: float) -> pd.DataFrame:
        return pd.DataFrame(diagnostics.describe(columns, level))

    def _doubts(self) -> list[str]:
        """Every reason not to trust this fit, each with what to try."""
        design, found = self._problem.design, []
        labels = np.array([name for name in design.labels if name not in design.constants])
        draws = np.array([self._labelled[name] for name in labels])
        checks = {name: np.array([own[label] for label in labels]) for name, own in self._checks.items()}
        if not np.ptp(draws, axis=1).all() or self._shape[1] < 4:
            found.append(
                "There are too few distinct draws to judge convergence (R-hat, ESS). Raise draws= and warmup=."
            )
        if (high := checks["r_hat"] > R_HAT).any():
            found.append(
                f"The chains disagree: R-hat reaches {checks['r_hat'][high].max():.3f} for {listing(labels[high], 5)}. "
                "Raise draws= and warmup=, and look at fit.plot(..., kind='trace') for separate modes."
            )
        if (low := checks["ess_bulk"] < ESS).any():
            found.append(
                f"The effective sample size (ESS) is as low as {checks['ess_bulk'][low].min():.0f} for "
                f"{listing(labels[low], 5)}; {ESS} is the least to report. Raise draws=."
            )
        if self.divergences:
            found.append(
                f"{self.divergences} transitions were divergent, so part of the posterior may have been missed. "
                "Try target_accept=0.99, a more informative prior, or a simpler model."
            )
        if self._problem.population and population.crowded(self._problem, self._labelled).any():
            automatic = self._model._options["augment"] is None
            found.append(
                f"N_super presses against the limit set by augment ({self.augment}), so it is too low. "
                + ("The automatic search stops there: these data may not bound it. Simplify p, or give it a prior."
                   if automatic else "Raise augment, or leave it as None.")
            )  # fmt: skip
        return found + self._confounding()
