"""A maximum of the likelihood, with standard errors by the delta method."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, fraction
from cmrjax.binding.derived import Asking
from cmrjax.binding.levels import KNOWN, NEW
from cmrjax.binding.problem import Problem
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.design.formulas import parameter_of
from cmrjax.engine.optimise import Optimum
from cmrjax.frames.base import Labelled
from cmrjax.models.base import Model
from cmrjax.summaries import intervals
from cmrjax.summaries.findings import Estimates, Findings
from cmrjax.summaries.profiles import Profiler

_STEP = 1e-4
_FLAT = 1e-3  # a direction with less information than this has a standard error above 30 on the logit scale
_NEAR = 1e-2  # a boundary
_MOST_PROFILES = 100  # in one table


class Maximum(Findings):
    """The columns are the estimate, a small step up each axis of the information matrix, and a step down each.

    `information` is that along each axis, and `designed` holds the columns of the design's own labels.
    """

    _REBUILT = (*Findings._REBUILT, "_profiler")

    def __init__(
        self,
        model: Model,
        sets: Sequence[Histories | MArray],
        labelled: Labelled,
        designed: Labelled,
        information: np.ndarray,
        optimum: Optimum,
        problem: Problem | None = None,
        versions: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(model, sets, labelled, problem)
        self.designed, self.information, self.optimum, self.versions = designed, information, optimum, versions
        self._profiles: dict[tuple[bytes, float], tuple[float, float]] = {}

    @classmethod
    def at(cls, model: Model, problem: Problem, optimum: Optimum) -> "Maximum":
        """From what the optimiser found."""
        design, x = problem.design, optimum.x[:, None]
        information, axes = np.linalg.eigh(optimum.information * np.outer(design.spread, design.spread))
        # Each source of noise is one more axis, along which only the frame's labels change.
        noise = problem.frame.noise(problem, design.values(x))
        sources = max(map(len, noise.values()), default=0)
        steps = np.pad(_STEP * design.spread[:, None] * axes, ((0, 0), (0, sources)))
        values = design.values(np.concatenate([x, x + steps, x - steps], 1))
        labelled = problem.labelled(values)
        for label, sd in noise.items():
            step = np.pad(_STEP * sd, (len(information), 0))
            labelled[label] = labelled[label] + np.concatenate([[0], step, -step])
        return cls(
            model=model,
            sets=problem.sets,
            labelled=labelled,
            designed=dict(zip(design.labels, values, strict=True)),
            information=np.append(information, np.ones(sources)),
            optimum=optimum,
            problem=problem,
        )

    @property
    def values(self) -> np.ndarray:
        columns = [self.designed[label] for label in self.problem.design.labels]
        return np.reshape(columns, (len(columns), 1 + 2 * len(self.information)))

    def thinned(self, draws: int | None) -> np.ndarray:
        return self.values[:, :1]

    def aicc(self, c_hat: float = 1.0) -> float:
        """-2 log L / c_hat + 2k + 2k(k + 1) / (n - k - 1), with k estimable parameters and the sample size n."""
        k, n = self.redundancy.rank, self.problem.sample_size()
        correction = 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf
        return -2 * self.optimum.value / c_hat + 2 * k + correction

    @cached_property
    def boundary(self) -> list[str]:
        """The labels estimated at a bound. Counts that merely follow from them are not named."""
        table, frame = self._table(self.labelled, 0.95).set_axis(list(self.labelled)), self.problem.frame
        is_count = table.index.map(parameter_of).isin(frame.counts)
        is_least = table.estimate < table.index.map(frame.least(self.problem)) + _NEAR
        is_coefficient = table.index.map(self.problem.design.kinds.get) == "coefficient"
        at_edge = np.where(is_count, is_least, _is_extreme(table.estimate) | is_coefficient)
        return list(table.index[table.se.isna() & at_edge & ~self.are_confounded(list(table.index))])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        table = self._of_labels(self.labelled, level).drop(columns="confounded", errors="ignore")
        return table.set_axis(pd.Index(list(self.labelled), name="label"))

    def rows(self, labelled: Labelled, level: float) -> pd.DataFrame:
        table = self._describe(np.array(list(labelled.values())), ["number"] * len(labelled), fraction("level", level))
        return table.set_axis(pd.Index(list(labelled), name="label"))

    def estimates(self, parameter: str, at: Any, random: Any = KNOWN, seed: int = 0) -> Estimates:
        if NEW in (random.values() if isinstance(random, Mapping) else [random]):
            raise InputError("A new level must be drawn, so random='new' needs cmr.fit.")
        return super().estimates(parameter, at, random, seed)

    def standard_errors(self, columns: np.ndarray, kinds: Sequence[str]) -> np.ndarray:
        """NaN for a quantity that has been pushed to a bound, or that moves where the likelihood is flat."""
        up, down = np.split(columns[:, 1:], 2, axis=1)
        with np.errstate(all="ignore"):
            slopes, flat = (up - down) / (2 * _STEP), self.information < _FLAT
            se = np.sqrt(slopes[:, ~flat] ** 2 @ (1 / self.information[~flat]))
            loose = np.linalg.norm(slopes[:, flat], axis=1) > 0.02 * np.linalg.norm(slopes, axis=1)
            at_bound = intervals.stretch(columns[:, 0], kinds) < 1e-9
        return np.where(loose | (at_bound & slopes.any(1)), np.nan, se)

    def heading(self) -> str:
        deviance, parameters = -2 * self.optimum.value, self.redundancy.rank
        line = f"-2 log L {deviance:.4f}, {parameters} estimable parameters, AICc {self.aicc():.3f}"
        return f"Maximum likelihood: {self.title()}\n{line}"

    def notes(self) -> list[str]:
        on_boundary = f"On a boundary: {', '.join(self.boundary)}. Intervals there are by profile likelihood."
        return [on_boundary, *super().notes()] if self.boundary else super().notes()

    def doubts(self) -> list[str]:
        optimum, found = self.optimum, [*self._of_missing(self.values[:, :1]), *self._confounding(), *self._of_sizes()]
        if not optimum.converged:
            found.append("The optimiser stopped short of a maximum. Try more starts=, or a simpler model.")
        elif optimum.agree < 2 <= optimum.starts:
            found.append(
                f"Only one of {optimum.starts} starts reached this maximum, so there may be a higher. Raise starts=."
            )
        return found

    def _bind(self) -> Problem:
        return Problem(self.model._for_mle(), self.sets)

    def _marked(self, statistics: pd.DataFrame, confounded: np.ndarray) -> pd.DataFrame:
        statistics.loc[confounded, "se":] = np.nan
        return super()._marked(statistics, confounded)

    def _table(self, labelled: Labelled, level: float) -> pd.DataFrame:
        frame = self.problem.frame
        least = pd.Series(frame.least(self.problem), dtype=float).reindex(list(labelled)).to_numpy()
        return intervals.above(super()._table(labelled, level), least, frame.lognormal, level)

    def _describe(self, columns: np.ndarray, kinds: Sequence[str], level: float) -> pd.DataFrame:
        return intervals.wald(columns[:, 0], self.standard_errors(columns, kinds), kinds, level)

    def _of_labels(self, labelled: Labelled, level: float) -> pd.DataFrame:
        table, least = super()._of_labels(labelled, level), self.problem.frame.least(self.problem)

        def excess(label: str, values: np.ndarray) -> np.ndarray:
            is_designed = label in self.problem.design.labels
            found = (
                values[self.problem.design.labels.index(label)] if is_designed else self.problem.labelled(values)[label]
            )
            return np.asarray(found - least.get(label, 0))

        for row, label in [each for each in enumerate(labelled) if each[1] in self.boundary][:_MOST_PROFILES]:
            ends = self._profile(labelled[label], partial(excess, label), self.problem.kind_of(label), level)
            table.loc[row, ["lower", "upper"]] = np.add(ends, least.get(label, 0))
        return table

    def _of_query(self, query: Asking, level: float) -> pd.DataFrame:
        table = super()._of_query(query, level)

        def line(row: int, values: np.ndarray) -> np.ndarray:
            return np.concatenate(list(query.evaluate(values)))[row]

        at_edge = table.estimate < _NEAR if query.kind == "rate" else _is_extreme(table.estimate)
        rows = np.flatnonzero(table.se.isna() & at_edge & np.logical_not(table.get("confounded", False)))
        for row in rows[:_MOST_PROFILES]:
            table.loc[row, ["lower", "upper"]] = self._profile(
                line(row, self.values), partial(line, row), query.kind, level
            )
        return table

    def _profile(
        self, columns: np.ndarray, quantity: Callable[[np.ndarray], np.ndarray], kind: str, level: float
    ) -> tuple[float, float]:
        """A quantity is known by its columns, so that it is profiled only once."""
        key = columns.tobytes(), level
        if key not in self._profiles:
            self._profiles[key] = (
                (np.nan, np.nan) if self._profiler is None else self._profiler.interval(quantity, kind, level)
            )
        return self._profiles[key]

    @cached_property
    def _profiler(self) -> Profiler | None:
        """None for a result that was stored by a release with other coordinates."""
        design, x = self.problem.design, self.optimum.x[:, None]
        fits = len(x) == design.size and np.allclose(design.values(x), self.values[:, :1])
        return Profiler(self.problem, self.optimum) if fits else None


def _is_extreme(estimate: pd.Series) -> pd.Series:
    return (estimate < _NEAR) | (estimate > 1 - _NEAR)
