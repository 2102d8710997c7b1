"""Estimates averaged over models, on the scale of the probabilities."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, fraction, unknown
from cmrjax.binding import union
from cmrjax.binding.levels import KNOWN
from cmrjax.design.quantities import Course
from cmrjax.engine import diagnostics
from cmrjax.summaries import intervals
from cmrjax.summaries.findings import Estimates, Findings
from cmrjax.summaries.maximum import Maximum

_NEGLIGIBLE = 1e-9  # a weight
_DOUBTFUL = 0.01  # the weight of the models that cannot estimate a row, from which the average cannot either


class Averaged:
    """Maxima, or posteriors, with weights that sum to 1. It offers what plots and tables ask of `Findings`."""

    def __init__(self, found: Mapping[str, Findings], weights: pd.Series, c_hat: float, method: str) -> None:
        self.found, self.weights, self.c_hat, self.method = dict(found), weights, c_hat, method
        self.problem = self._best.problem

    @property
    def _best(self) -> Findings:
        return self.found[self.weights.idxmax()]

    @property
    def individual(self) -> list[str]:
        """The individual covariates in any formula."""
        return list(dict.fromkeys(name for each in self.found.values() for name in each.individual))

    def heading(self) -> str:
        """What was averaged, and how."""
        best = "; ".join(f"{name} {weight:.3f}" for name, weight in self.weights[:3].items())
        return f"The average of {len(self.found)} models, weighted by {self.method}\nLargest weights: {best}"

    def parameters(self) -> list[str]:
        """Those that every model has."""
        return [
            name for name in self._best.parameters() if all(name in each.parameters() for each in self.found.values())
        ]

    def plotted(self) -> list[str]:
        """Those of them that are worth a plot, the main one first."""
        return [name for name in self._best.plotted() if name in self.parameters()]

    def estimates(self, parameter: str, at: Any, random: Any = KNOWN, seed: int = 0) -> Estimates:
        """A row for each combination of the variables that any model has."""
        if parameter not in self._best.names():
            raise unknown("parameter", parameter, self.parameters())
        for name, each in self.found.items():
            if parameter not in each.names():
                raise InputError(f"The model {name!r} has no {parameter}, so that cannot be averaged. Leave it out.")
        weights = self.weights[self.weights > _NEGLIGIBLE]
        problem, used = self.problem, [self.found[name] for name in weights.index]
        on_a_grid = parameter in (*problem.design.transform.names, *problem.quantities)
        if (
            on_a_grid
            and parameter not in problem.frame.reported
            and not isinstance(problem.quantities.get(parameter), Course)
        ):
            rows = union.Rows([each.problem for each in self.found.values()], parameter, at, random, seed)
            parts = [each.at_rows(rows.query(each.problem)) for each in used]
            cells, lines = rows.frame, [np.arange(len(rows.frame))] * len(parts)
        else:
            parts = [each.estimates(parameter, self._own(each, parameter, at), random, seed) for each in used]
            cells, lines = _joined([part.cells for part in parts], by_label=parameter in problem.frame.reported)
        shares = weights.to_numpy() / weights.sum()
        return Estimates(
            cells=cells,
            statistics=partial(self._statistics, parameter, cells, used, parts, lines, shares),
            columns=partial(_mixed, parts, lines, shares),
            confounded=partial(_confounded, parts, lines, shares),
            kind=parts[0].kind,
            levels=next((part.levels for part in parts if part.levels), ""),
        )

    def _own(self, found: Findings, parameter: str, at: Any) -> Any:
        """The values in `at` of a model's own variables."""
        if at is None or not hasattr(at, "items"):
            return at
        if strangers := [name for name in at if name not in self.individual]:
            raise InputError(f"at= can set only individual covariates of {parameter}, and {strangers[0]} is none.")
        return {name: values for name, values in at.items() if name in found.estimates(parameter, None).cells}

    def _statistics(
        self,
        parameter: str,
        cells: pd.DataFrame,
        used: Sequence[Findings],
        parts: Sequence[Estimates],
        lines: Sequence[np.ndarray],
        shares: np.ndarray,
        level: float,
    ) -> pd.DataFrame:
        level = fraction("level", level)
        confounded = _confounded(parts, lines, shares)
        if not isinstance(self._best, Maximum):
            table = pd.DataFrame(diagnostics.describe(_mixed(parts, lines, shares), level))
            return table.assign(confounded=confounded) if confounded.any() else table
        kinds = ["sd" if parts[0].kind == "count" else parts[0].kind] * len(cells)
        columns = [part.columns()[own] for part, own in zip(parts, lines, strict=True)]
        estimates = np.array([own[:, 0] for own in columns])
        errors = np.array(
            [
                each.standard_errors(own, kinds)
                for each, own in zip(used, columns, strict=True)
                if isinstance(each, Maximum)
            ]
        )
        mean = shares @ estimates
        # An estimate on a boundary has no standard error, and adds only its distance from the mean.
        se = np.sqrt(shares @ (self.c_hat * np.nan_to_num(errors) ** 2 + (estimates - mean) ** 2))
        se[confounded | (shares @ np.isnan(errors) > 1 - _DOUBTFUL)] = np.nan
        table = intervals.wald(mean, se, kinds, level)
        table = intervals.above(table, self._least(parameter, cells), self.problem.frame.lognormal, level)
        return table.assign(confounded=confounded) if confounded.any() else table

    def _least(self, parameter: str, cells: pd.DataFrame) -> np.ndarray:
        frame = self.problem.frame
        named = frame.cells(self.problem, parameter) if parameter in frame.counts else {}
        least = {
            tuple(named[label].get(name, "all") for name in cells): n
            for label, n in frame.least(self.problem).items()
            if label in named
        }
        return np.array([least.get(tuple(row), np.nan) for row in cells.to_numpy().tolist()])


def _joined(frames: Sequence[pd.DataFrame], by_label: bool) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The rows that all have, and each one's lines. A count that a model does not split is the count of `all`."""
    names = list(dict.fromkeys(name for frame in frames for name in frame))
    joined = pd.DataFrame({-1: [0]})
    for number, frame in enumerate(frames):
        frame = frame.reindex(columns=names, fill_value="all") if by_label else frame
        numbered = pd.concat([frame, pd.DataFrame({-1: 0, number: np.arange(len(frame))})], axis=1)
        joined = joined.merge(numbered, on=[name for name in numbered if name in joined])
    if joined.empty:
        raise InputError("The models have no row of this quantity in common, so it cannot be averaged.")
    return joined[names], [joined[number].to_numpy() for number in range(len(frames))]


def _confounded(parts: Sequence[Estimates], lines: Sequence[np.ndarray], shares: np.ndarray) -> np.ndarray:
    by_model = np.array([part.confounded()[own] for part, own in zip(parts, lines, strict=True)])
    return np.asarray(shares @ by_model > _DOUBTFUL)


def _mixed(parts: Sequence[Estimates], lines: Sequence[np.ndarray], shares: np.ndarray) -> np.ndarray:
    """Posterior draws (cell, draw), with each model's share of them."""
    draws = [part.columns()[own] for part, own in zip(parts, lines, strict=True)]
    counts = np.diff(np.round(np.cumsum([0, *shares]) * max(own.shape[1] for own in draws))).astype(int)
    taken = [
        own[:, np.linspace(0, own.shape[1] - 1, count).astype(int)] for own, count in zip(draws, counts, strict=True)
    ]
    return np.concatenate(taken, 1)
