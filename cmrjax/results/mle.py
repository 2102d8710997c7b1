"""Maximum-likelihood results."""

from collections.abc import Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._arrays import logit, sigmoid
from cmrjax._errors import fraction
from cmrjax.binding import population
from cmrjax.binding.problem import Problem
from cmrjax.design.design import parameter_of
from cmrjax.engine.optimise import Optimum
from cmrjax.models.base import Model
from cmrjax.results.result import Result, readable

_STEP = 1e-4
_FLAT = 1e-3  # a direction with less information than this has a standard error above 30 on the logit scale


class MLE(Result):
    """The result of `mle`.

    Attributes
    ----------
    loglik : float
        The maximised log-likelihood, without multinomial constants.
    """

    def __init__(self, model: Model, problem: Problem, optimum: Optimum) -> None:
        self._model, self._sets, self._problem, self._optimum = model, problem.sets, problem, optimum
        self.loglik = optimum.value
        # The estimate, then a small step either way along each axis of the information matrix.
        spread, x = problem.design.spread, optimum.x[:, None]
        self._information, axes = np.linalg.eigh(optimum.information * np.outer(spread, spread))
        steps = _STEP * spread[:, None] * axes
        self._values = problem.design.values(np.concatenate([x, x + steps, x - steps], 1))
        self._labelled = population.reported(problem, self._values)

    @cached_property
    def _problem(self) -> Problem:  # type: ignore[override]
        return Problem(self._model._for_mle(), self._sets)

    @property
    def n_parameters(self) -> int:
        """The number of estimable parameters. One on a boundary counts; confounded ones count by their rank."""
        return self._redundancy.rank

    @property
    def aicc(self) -> float:
        """AICc, with the number of releases as the sample size, as in MARK."""
        k, n = self.n_parameters, self._problem.releases()
        return -2 * self.loglik + 2 * k + (2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf)

    @property
    def confounded(self) -> list[list[str]]:
        """Groups of labels that the design cannot tell apart. They have no standard error."""
        return self._confounded()

    @property
    def boundary(self) -> list[str]:
        """The labels estimated at a bound, such as 0 or 1. They have no standard error."""
        table, taken = self.summary(), {name for group in self.confounded for name in group}
        kinds = self._problem.design.kinds
        edge = (table.estimate < 1e-2) | (table.estimate > 1 - 1e-2) | (table.index.map(kinds.get) == "coefficient")
        own = [name for name in table.index[table.se.isna() & edge] if name not in taken]
        return [name for name in own if not self._problem.population or parameter_of(name) not in population.COUNTS[1:]]

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per label: `estimate`, `se`, and a Wald interval on the link scale."""
        table = self._table(list(self._labelled), fraction("level", level))
        table.index = pd.Index(list(self._labelled), name="label")
        table.loc[self._are_confounded(list(self._labelled)), "se":] = np.nan
        return table

    def _marked(self, statistics: pd.DataFrame, confounded: np.ndarray) -> pd.DataFrame:
        statistics.loc[confounded, "se":] = np.nan
        return super()._marked(statistics, confounded)

    def _text(self, rows: int | None) -> str:
        line = f"-2 log L {-2 * self.loglik:.4f}, {self.n_parameters} estimable parameters, AICc {self.aicc:.3f}"
        notes = [f"On a boundary: {', '.join(self.boundary)}."] * bool(self.boundary) + self._scalings()
        return "\n".join([f"Maximum likelihood: {self._title()}", line, readable(self.summary(), rows), *notes])

    def _doubts(self) -> list[str]:
        optimum, found = self._optimum, self._confounding()
        if not optimum.converged:
            found.append("The optimiser stopped short of a maximum. Try more starts=, or a simpler model.")
        elif optimum.agree < 2 <= optimum.starts:
            found.append(
                f"Only one of {optimum.starts} starts reached this maximum, so there may be a higher. Raise starts=."
            )
        return found

    def _table(self, labels: Sequence[str], level: float) -> pd.DataFrame:
        """The interval of N_super is that of the animals never caught, so that it stays above the catch."""
        table = super()._table(labels, level)
        caught = population.catches(self._problem) if self._problem.population else {}
        for row, name in ((row, name) for row, name in enumerate(labels) if name in caught):
            unseen = self._describe(self._labelled[name][None] - caught[name], ["sd"], level)
            table.loc[row, ["lower", "upper"]] = unseen.loc[0, ["lower", "upper"]] + caught[name]
        return table

    def _describe(self, columns: np.ndarray, kinds: Sequence[str], level: float) -> pd.DataFrame:
        size, estimate, kind = len(self._information), columns[:, 0], np.array(kinds)
        flat, z = self._information < _FLAT, NormalDist().inv_cdf(0.5 + level / 2)
        probability, positive = kind == "probability", kind == "sd"
        with np.errstate(all="ignore"):
            slopes = (columns[:, 1 : size + 1] - columns[:, size + 1 :]) / (2 * _STEP)
            se = np.sqrt(slopes[:, ~flat] ** 2 @ (1 / self._information[~flat]))
            # The derivative of the inverse link: logit for a probability, log for what is positive.
            stretch: Any = np.where(probability, estimate * (1 - estimate), np.where(positive, estimate, 1))
            loose = np.linalg.norm(slopes[:, flat], axis=1) > 0.02 * np.linalg.norm(slopes, axis=1)
            se = np.where(loose | ((stretch < 1e-9) & slopes.any(1)), np.nan, se)
            link = np.where(probability, logit(estimate), np.where(positive, np.log(estimate), estimate))
            ends = [link + side * z * se / stretch for side in (-1, 1)]
            lower, upper = (
                np.where(se == 0, estimate, np.where(probability, sigmoid(end), np.where(positive, np.exp(end), end)))
                for end in ends
            )
        return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper})
