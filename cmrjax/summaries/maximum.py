"""A maximum of the likelihood, with standard errors by the delta method."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._arrays import logit, sigmoid
from cmrjax._errors import InputError, fraction
from cmrjax.binding.levels import KNOWN, NEW
from cmrjax.binding.problem import Problem
from cmrjax.design.formulas import parameter_of
from cmrjax.engine.optimise import Optimum
from cmrjax.frames.base import Labelled
from cmrjax.models.base import Model
from cmrjax.summaries.findings import Estimates, Findings

_STEP = 1e-4
_FLAT = 1e-3  # a direction with less information than this has a standard error above 30 on the logit scale


class Maximum(Findings):
    """The columns are the estimate, a small step up each axis of the information matrix, and a step down each."""

    def __init__(self, model: Model, problem: Problem, optimum: Optimum) -> None:
        spread, x = problem.design.spread, optimum.x[:, None]
        self.optimum = optimum
        information, axes = np.linalg.eigh(optimum.information * np.outer(spread, spread))
        # Each source of noise is one more axis, along which only the frame's labels change.
        noise = problem.frame.noise(problem, problem.design.values(x))
        sources = max(map(len, noise.values()), default=0)
        self._information = np.append(information, np.ones(sources))
        steps = np.pad(_STEP * spread[:, None] * axes, ((0, 0), (0, sources)))
        self._values = problem.design.values(np.concatenate([x, x + steps, x - steps], 1))
        labelled = problem.labelled(self._values)
        for label, sd in noise.items():
            step = np.pad(_STEP * sd, (len(information), 0))
            labelled[label] = labelled[label] + np.concatenate([[0], step, -step])
        super().__init__(model, problem.sets, labelled, problem)

    @property
    def values(self) -> np.ndarray:
        return self._values

    def thinned(self, draws: int | None) -> np.ndarray:
        return self._values[:, :1]

    @property
    def aicc(self) -> float:
        """-2 log L + 2k + 2k(k + 1) / (n - k - 1), with k estimable parameters and the sample size n."""
        k, n = self.redundancy.rank, self.problem.sample_size()
        correction = 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf
        return -2 * self.optimum.value + 2 * k + correction

    @property
    def boundary(self) -> list[str]:
        """The labels estimated at a bound. Counts that merely follow from them are not named."""
        table, frame = self.summary(), self.problem.frame
        bounded = frame.least(self.problem)
        is_least = table.estimate < table.index.map(bounded) + 1e-2
        is_coefficient = table.index.map(self.problem.design.kinds.get) == "coefficient"
        at_edge = (table.estimate < 1e-2) | (table.estimate > 1 - 1e-2) | is_coefficient
        labels = table.index[table.se.isna() & at_edge & ~self.are_confounded(list(table.index))]
        return [label for label in labels if parameter_of(label) not in frame.counts or is_least[label]]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        labels = list(self.labelled)
        table = self._table(self.labelled, fraction("level", level))
        table.loc[self.are_confounded(labels), "se":] = np.nan
        return table.set_axis(pd.Index(labels, name="label"))

    def rows(self, labelled: Labelled, level: float) -> pd.DataFrame:
        table = self._describe(np.array(list(labelled.values())), ["number"] * len(labelled), fraction("level", level))
        return table.set_axis(pd.Index(list(labelled), name="label"))

    def estimates(self, parameter: str, at: Any, random: Any = KNOWN, seed: int = 0) -> Estimates:
        if NEW in (random.values() if isinstance(random, Mapping) else [random]):
            raise InputError("A new level must be drawn, so random='new' needs cmr.fit.")
        return super().estimates(parameter, at, random, seed)

    def heading(self) -> str:
        deviance, parameters = -2 * self.optimum.value, self.redundancy.rank
        line = f"-2 log L {deviance:.4f}, {parameters} estimable parameters, AICc {self.aicc:.3f}"
        return f"Maximum likelihood: {self.title()}\n{line}"

    def notes(self) -> list[str]:
        boundary = self.boundary
        return [f"On a boundary: {', '.join(boundary)}.", *super().notes()] if boundary else super().notes()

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
        """Where a label has a least value, the interval is that of the excess, so that it stays above."""
        table, least = super()._table(labelled, level), self.problem.frame.least(self.problem)
        z = NormalDist().inv_cdf(0.5 + level / 2)
        for row, label in enumerate(labelled):
            if label in least and table.se[row] > 0:
                excess = table.estimate[row] - least[label]
                with np.errstate(all="ignore"):
                    spread = table.se[row] / excess
                    factor = np.exp(z * (np.sqrt(np.log1p(spread**2)) if self.problem.frame.lognormal else spread))
                table.loc[row, ["lower", "upper"]] = least[label] + excess * np.array([1 / factor, factor])
        return table

    def _describe(self, columns: np.ndarray, kinds: Sequence[str], level: float) -> pd.DataFrame:
        """Wald intervals on a scale: logit for a probability, log for what is positive, and atanh for a correlation."""
        estimate, z = columns[:, 0], NormalDist().inv_cdf(0.5 + level / 2)
        scales = [np.isin(kinds, names) for names in (["probability"], ["sd", "rate"], ["correlation"])]
        with np.errstate(all="ignore"):
            link = np.select(scales, [logit(estimate), np.log(estimate), np.arctanh(estimate)], estimate)
            slopes = [estimate * (1 - estimate), estimate, 1 - estimate**2]  # of the inverse links
            stretch = np.select(scales, slopes, 1.0)
            se = self._standard_errors(columns, at_bound=stretch < 1e-9)

            def end(side: int) -> np.ndarray:
                on_link = link + side * z * se / stretch
                ends = [sigmoid(on_link), np.exp(on_link), np.tanh(on_link)]
                return np.where(se == 0, estimate, np.select(scales, ends, on_link))

            return pd.DataFrame({"estimate": estimate, "se": se, "lower": end(-1), "upper": end(1)})

    def _standard_errors(self, columns: np.ndarray, at_bound: np.ndarray) -> np.ndarray:
        """NaN for a quantity that has been pushed to a bound, or that moves where the likelihood is flat."""
        up, down = np.split(columns[:, 1:], 2, axis=1)
        slopes, flat = (up - down) / (2 * _STEP), self._information < _FLAT
        se = np.sqrt(slopes[:, ~flat] ** 2 @ (1 / self._information[~flat]))
        loose = np.linalg.norm(slopes[:, flat], axis=1) > 0.02 * np.linalg.norm(slopes, axis=1)
        return np.where(loose | (at_bound & slopes.any(1)), np.nan, se)
