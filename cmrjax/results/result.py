"""What a Bayesian fit and a maximum-likelihood result have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmrjax._errors import fraction, unknown
from cmrjax.binding import population
from cmrjax.binding.problem import Problem
from cmrjax.binding.redundancy import Redundancy, find_redundancy
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.design.design import parameter_of
from cmrjax.models.base import Model
from cmrjax.models.jolly_seber import CAUGHT
from cmrjax.results import estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def cell_text(column: str, value: float) -> str:
    """A number in a table: three decimals, or three digits of a small one."""
    if np.isnan(value):
        return ""
    if column.startswith("ess") or column == "df":
        return f"{value:.0f}"
    return f"{value:.3g}" if 0 < abs(value) < 0.005 and column != "p_value" else f"{value:.3f}"


def readable(table: pd.DataFrame, rows: int | None) -> str:
    """A summary as text, cut to so many rows."""
    return str(table.to_string(max_rows=rows, formatters={name: partial(cell_text, name) for name in table}, na_rep=""))


class Result(ABC):
    """Each label has a row of columns: posterior draws, or the points from which the delta method works."""

    _model: Model
    _sets: tuple[Histories | MArray, ...]
    _labelled: dict[str, np.ndarray]
    _problem: Problem
    _values: np.ndarray  # the design's own labels, (label, column)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._model

    @property
    def data(self) -> Histories | MArray | list[Histories | MArray]:
        """The data that it was fitted to."""
        return self._sets[0] if len(self._sets) == 1 else list(self._sets)

    def estimates(self, parameter: str, at: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """A parameter's probabilities, with the variables that they depend on as columns.

        Parameters
        ----------
        parameter : str
            Such as 'phi'; in Jolly-Seber also 'N', 'B', 'N_super', 'b', 'gamma', 'inclusion', 'f' or 'lambda'.
            'transients' is their share, where survival has two classes by time since marking.
        at : mapping or DataFrame, optional
            New values of variables. Lists of one length go together row by row; others are crossed.
            Individual covariates that are left out are held at their mean.
        level : float
            The probability in the interval.
        """
        cells, describe = self._cells(parameter, at)
        return pd.concat([cells, describe(fraction("level", level))], axis=1)

    def _cells(self, parameter: str, at: Any) -> tuple[pd.DataFrame, Callable[[float], pd.DataFrame]]:
        """The variables of each of a parameter's estimates, and a function from a level to their statistics."""
        problem, derived = self._problem, self._problem.derived(self._labelled)
        if parameter not in (names := self._parameters()) and parameter not in derived:
            raise unknown("parameter", parameter, [*names, *derived])
        if parameter in derived:
            return pd.DataFrame(index=[0]), partial(self._describe, derived[parameter][None], ["coefficient"])
        if problem.population and parameter in population.REPORTED and at is None:
            rows = {k: v for k, v in population.label_table(problem, parameter).items() if k in self._labelled}
            return pd.DataFrame(list(rows.values())), partial(self._table, list(rows))
        query = estimates.Query(problem, parameter, at)

        def describe(level: float) -> pd.DataFrame:
            blocks = query.evaluate(self._values)
            return pd.concat(
                [self._describe(own, ["probability"] * len(own), level) for own in blocks], ignore_index=True
            )

        return query.frame, describe

    def plot(self, parameter: str, *, x: str | None = None, level: float = 0.95) -> "Figure":
        """A parameter's estimates and intervals against `x`: by default its time, age, covariate or state."""
        from cmrjax.results import plots

        return plots.parameter(self, parameter, x, level)

    @abstractmethod
    def _describe(self, columns: np.ndarray, kinds: Sequence[str], level: float) -> pd.DataFrame:
        """Summarise each row of (quantity, column)."""

    def __repr__(self) -> str:
        return "\n".join([self._text(rows=60), *self._doubts()])

    @abstractmethod
    def _text(self, rows: int | None) -> str:
        """A heading and the summary, cut to so many rows."""

    @abstractmethod
    def _doubts(self) -> list[str]:
        """Every reason not to trust this result, each with what to try."""

    def _table(self, labels: Sequence[str], level: float) -> pd.DataFrame:
        kinds = self._problem.design.kinds
        counted = population.COUNTS if self._problem.population else ()
        own = [kinds.get(name, "sd" if parameter_of(name) in counted else "probability") for name in labels]
        return self._describe(np.array([self._labelled[name] for name in labels]), own, level)

    def _parameters(self) -> list[str]:
        own = [name for name, used in self._problem.design.reach.items() if used.any() and name != CAUGHT]
        return list(dict.fromkeys([*own, *map(parameter_of, self._labelled)]))

    @cached_property
    def _redundancy(self) -> Redundancy:
        return find_redundancy(self._problem)

    def _confounded(self) -> list[list[str]]:
        return [[name.replace(CAUGHT, "N_super") for name in group] for group in self._redundancy.groups]

    def _confounding(self) -> list[str]:
        """A sentence on the labels that cannot be told apart, if there are any."""
        groups = self._confounded()
        if not groups:
            return []
        named = "; ".join(", ".join(group[:12]) + (", ..." if len(group) > 12 else "") for group in groups[:6])
        return [
            f"Some parameters are confounded: no data of this design can estimate them separately ({named}). "
            "Do not report them. Simplify a formula, fix a value, or add outside information through a prior."
        ]

    def _title(self) -> str:
        animals = sum(map(len, self._sets))
        unit = "releases" if all(isinstance(data, MArray) for data in self._sets) else "animals"
        return f"{self._model!r}\n{animals:,} {unit}, {max(data.n_occasions for data in self._sets)} occasions"

    def __getstate__(self) -> dict[str, Any]:
        """The problem holds functions, and is built again when needed."""
        return {name: value for name, value in vars(self).items() if name not in ("_problem", "_route", "idata")}
