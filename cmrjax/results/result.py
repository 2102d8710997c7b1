"""What a Bayesian fit and a maximum-likelihood result have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmrjax._errors import fraction, listing, unknown
from cmrjax.binding import population
from cmrjax.binding.problem import Problem
from cmrjax.binding.redundancy import Redundancy, find_redundancy
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.design.design import parameter_of
from cmrjax.models.base import Model
from cmrjax.models.jolly_seber import CAUGHT
from cmrjax.results.estimates import Query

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


def _in_brief(labels: list[str]) -> str:
    """The labels, with no more than a few of each parameter."""
    by_parameter = groupby(labels, parameter_of)
    return ", ".join(listing(own, 6) for _, own in by_parameter)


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

        If the design cannot estimate some rows, a column `confounded` marks them. A variable with the name of a
        statistic, such as `mean`, gets an underscore after it.
        """
        cells, describe = self._cells(parameter, at)
        statistics = describe(fraction("level", level))
        clashes = {name: f"{name}_" for name in cells if name in statistics}
        return pd.concat([cells.rename(columns=clashes), statistics], axis=1)

    def _cells(self, parameter: str, at: Any) -> tuple[pd.DataFrame, Callable[[float], pd.DataFrame]]:
        """The variables of each of a parameter's estimates, and a function from a level to their statistics."""
        problem, derived = self._problem, self._problem.derived(self._labelled)
        if parameter not in (names := self._parameters()) and parameter not in derived:
            raise unknown("parameter", parameter, [*names, *derived])
        if parameter in derived:
            return pd.DataFrame(index=[0]), partial(self._of_derived, parameter, derived[parameter])
        if problem.population and parameter in population.REPORTED and at is None:
            rows = {k: v for k, v in population.label_table(problem, parameter).items() if k in self._labelled}
            return pd.DataFrame(list(rows.values())), partial(self._of_labels, list(rows))
        query = Query(problem, parameter, at)
        return query.frame, partial(self._of_query, query)

    def _of_derived(self, label: str, values: np.ndarray, level: float) -> pd.DataFrame:
        return self._marked(self._describe(values[None], ["coefficient"], level), self._are_confounded([label]))

    def _of_labels(self, labels: Sequence[str], level: float) -> pd.DataFrame:
        return self._marked(self._table(labels, level), self._are_confounded(labels))

    def _of_query(self, query: Query, level: float) -> pd.DataFrame:
        parts = [self._describe(own, ["probability"] * len(own), level) for own in query.evaluate(self._values)]
        table, redundancy = pd.concat(parts, ignore_index=True), self._redundancy
        if not redundancy.groups:
            return table
        return self._marked(table, np.concatenate([*map(redundancy.confounds, query.evaluate(redundancy.probes))]))

    def _marked(self, statistics: pd.DataFrame, confounded: np.ndarray) -> pd.DataFrame:
        """The statistics, with a column that marks the confounded rows if there are any."""
        return statistics.assign(confounded=confounded) if confounded.any() else statistics

    def _are_confounded(self, labels: Sequence[str]) -> np.ndarray:
        return np.isin(labels, [name for group in self._confounded() for name in group])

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
        return [list(group) for group in self._redundancy.groups]

    def _scalings(self) -> list[str]:
        """What each scale() and center() in the formulas stands for."""
        found = []
        for layout in self._problem.design.layouts:
            found += [
                f"In {layout.name}, {text}, from the values that the likelihood uses."
                for text in layout.evaluator.scalings()
            ]
        return found

    def _confounding(self) -> list[str]:
        """A sentence on the labels that cannot be told apart, if there are any."""
        groups = self._confounded()
        if not groups:
            return []
        named = "; ".join(_in_brief(group) for group in groups)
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
