"""What a posterior and a maximum of the likelihood have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmrjax._errors import fraction, listing, unknown
from cmrjax.binding.derived import Asking, members, query_of, usual_query
from cmrjax.binding.levels import KNOWN
from cmrjax.binding.problem import Problem
from cmrjax.binding.redundancy import Redundancy, find_redundancy
from cmrjax.binding.routes import Inspector, Route
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.design.formulas import parameter_of
from cmrjax.frames.base import Labelled
from cmrjax.models.base import Model
from cmrjax.summaries import deriving


class Estimates(NamedTuple):
    """A parameter's estimates. The statistics can be slow to work out, so they are left until asked for."""

    cells: pd.DataFrame  # the variables of each
    statistics: Callable[[float], pd.DataFrame]  # given the level of the intervals
    columns: Callable[[], np.ndarray]  # (cell, column)
    confounded: Callable[[], np.ndarray]  # for each cell, whether the design cannot estimate it
    kind: str  # 'probability', 'rate', 'number' or 'count'
    levels: str = ""  # of the random effects, in words


class Findings(ABC):
    """Each label has a row of columns: posterior draws, or the points from which the delta method works."""

    _REBUILT: tuple[str, ...] = ("problem", "route")  # these hold functions, so they are left out of a pickle

    def __init__(
        self, model: Model, sets: Sequence[Histories | MArray], labelled: Labelled, problem: Problem | None
    ) -> None:
        self.model, self.sets, self.labelled = model, tuple(sets), labelled
        if problem is not None:
            self.problem = problem

    @cached_property
    def problem(self) -> Problem:
        """The model bound to the data."""
        return self._bind()

    @cached_property
    def route(self) -> Route:
        """The coarsest route that is accurate over the columns."""
        return Inspector(self.problem).adequate(Route(self.problem), self.values)

    @cached_property
    def redundancy(self) -> Redundancy:
        """What the design cannot estimate."""
        return find_redundancy(self.problem)

    @property
    def shown(self) -> Labelled:
        """The labels that results list."""
        return self.problem.design.shown(self.labelled)

    @property
    @abstractmethod
    def values(self) -> np.ndarray:
        """The design's own labels, (label, column)."""

    @abstractmethod
    def thinned(self, draws: int | None) -> np.ndarray:
        """`values` at no more than so many draws, evenly spaced; or at the maximum alone."""

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per label."""

    @abstractmethod
    def rows(self, labelled: Labelled, level: float) -> pd.DataFrame:
        """Rows like those of `summary`, for other quantities."""

    @abstractmethod
    def heading(self) -> str:
        """What was fitted to what, and how it went."""

    @abstractmethod
    def doubts(self) -> list[str]:
        """Every reason not to trust this result, each with what to try."""

    @abstractmethod
    def _bind(self) -> Problem:
        """The problem, built again."""

    @abstractmethod
    def _describe(self, columns: np.ndarray, kinds: Sequence[str], level: float) -> pd.DataFrame:
        """Summarise each row of (quantity, column)."""

    def notes(self) -> list[str]:
        """Sentences to go below the summary: what each scale() and center() in the formulas stands for."""
        return [
            f"In {layout.name}, {text}, from the values that the likelihood uses."
            for layout in self.problem.design.layouts
            for text in layout.evaluator.scalings()
        ]

    def estimates(self, parameter: str, at: Any, random: Any = KNOWN, seed: int = 0) -> Estimates:
        """A parameter, a quantity that the frame reports, or one that the model derives."""
        problem, derived = self.problem, self.problem.derived(self.labelled)
        if parameter in derived and parameter not in problem.frame.reported:
            return Estimates(
                cells=pd.DataFrame(index=[0]),
                statistics=partial(self._of_derived, parameter, derived[parameter]),
                columns=lambda: derived[parameter][None],
                confounded=partial(self.are_confounded, [parameter]),
                kind="probability",
            )
        if parameter not in self.parameters():
            raise unknown("parameter", parameter, [*self.parameters(), *derived])
        if parameter in problem.frame.reported and at is None:
            cells = problem.frame.cells(problem, parameter)
            labels = [label for label in cells if label in self.labelled or label in derived]
            columns = {label: derived[label] if label in derived else self.labelled[label] for label in labels}
            return Estimates(
                cells=pd.DataFrame([cells[label] for label in labels]),
                statistics=partial(self._of_labels, columns),
                columns=lambda: np.array(list(columns.values())),
                confounded=partial(self.are_confounded, labels),
                kind="count" if parameter in problem.frame.counts else "probability",
            )
        quantity = problem.quantities.get(parameter)
        return self.at_rows(query_of(members(problem, parameter, quantity, random, seed), quantity, at))

    def at_rows(self, query: Asking) -> Estimates:
        """The estimates at a query's rows."""
        return Estimates(
            cells=query.frame,
            statistics=partial(self._of_query, query),
            columns=lambda: np.concatenate(list(query.evaluate(self.values))),
            confounded=partial(self._confounded_rows, query),
            kind=query.kind,
            levels=query.levels.describe(),
        )

    @property
    def individual(self) -> list[str]:
        """The individual covariates in the formulas."""
        return list(self.problem.pool.units.covariates)

    def plotted(self) -> list[str]:
        """The parameters and quantities that are worth a plot, the main one first."""
        problem = self.problem
        varying = [own.name for own in problem.design.layouts if own.labels and not own.grid.spec.given_by_animal]
        quantities = [name for name, quantity in problem.quantities.items() if usual_query(problem, quantity)]
        return problem.frame.plotted([name for name in varying + quantities if name not in problem.frame.internal])

    def names(self) -> list[str]:
        """What `columns_of` knows."""
        return list(dict.fromkeys([*self.shown, *self.parameters(), *self.problem.derived(self.labelled)]))

    def columns_of(self, name: str) -> np.ndarray:
        """A label as (column,), or a parameter as (column, cell)."""
        if name not in self.names():
            raise unknown("label or parameter", name, self.names())
        labelled = self.labelled | self.problem.derived(self.labelled)
        return labelled[name] if name in labelled else self.estimates(name, None).columns().T

    def derive(self, functions: deriving.Functions, level: float) -> pd.DataFrame:
        """Rows for a user's functions of the labels and parameters."""
        return self.rows(deriving.derive(functions, self.names(), self.columns_of, self.values.shape[1]), level)

    def are_confounded(self, labels: Sequence[str]) -> np.ndarray:
        """For each label, whether the design cannot estimate it."""
        return np.isin(labels, self.redundancy.labels)

    def _of_derived(self, label: str, columns: np.ndarray, level: float) -> pd.DataFrame:
        statistics = self._describe(columns[None], ["coefficient"], fraction("level", level))
        return self._marked(statistics, self.are_confounded([label]))

    def _of_labels(self, labelled: Labelled, level: float) -> pd.DataFrame:
        return self._marked(self._table(labelled, fraction("level", level)), self.are_confounded(list(labelled)))

    def _of_query(self, query: Asking, level: float) -> pd.DataFrame:
        level = fraction("level", level)
        parts = [self._describe(block, [query.kind] * len(block), level) for block in query.evaluate(self.values)]
        return self._marked(pd.concat(parts, ignore_index=True), self._confounded_rows(query))

    def _confounded_rows(self, query: Asking) -> np.ndarray:
        redundancy = self.redundancy
        if not redundancy.groups:
            return np.zeros(len(query.frame), bool)
        return np.concatenate([redundancy.confounds(block) for block in query.evaluate(redundancy.probes)])

    def _marked(self, statistics: pd.DataFrame, confounded: np.ndarray) -> pd.DataFrame:
        """The statistics, with a column that marks the confounded rows if there are any."""
        return statistics.assign(confounded=confounded) if confounded.any() else statistics

    def _table(self, labelled: Labelled, level: float) -> pd.DataFrame:
        return self._describe(np.array(list(labelled.values())), [*map(self.problem.kind_of, labelled)], level)

    def parameters(self) -> list[str]:
        """The names that `estimates` takes, besides what the model derives."""
        used = [name for name, places in self.problem.design.reach.items() if places.any()]
        shown = [name for name in used if name not in self.problem.frame.internal]
        labels = [*self.labelled, *self.problem.frame.on_request(self.problem, self.labelled)]
        return list(dict.fromkeys([*shown, *self.problem.quantities, *map(parameter_of, labels)]))

    def _of_missing(self, values: np.ndarray) -> list[str]:
        """Doubts about how missing numbers were integrated out."""
        return [] if self.problem.imputation is None else self.problem.imputation.doubts(values)

    def _of_sizes(self) -> list[str]:
        """What the frame makes of the intervals of its sizes, apart from those that are confounded."""
        least = self.problem.frame.least(self.problem)
        if not least or self.are_confounded(list(least)).any():
            return []
        table = self._table({label: self.labelled[label] for label in least}, 0.95).set_axis(list(least))
        middle = [np.median(self.labelled[label]) for label in least]
        return self.problem.frame.doubts_of_sizes(self.problem, table.assign(middle=middle))

    def _confounding(self) -> list[str]:
        """A sentence on the labels that cannot be told apart, if there are any."""
        if not self.redundancy.groups:
            return []
        named = "; ".join(_in_brief(group) for group in self.redundancy.groups)
        return [
            f"Some parameters are confounded: no data of this design can estimate them separately ({named}). "
            "Do not report them. Simplify a formula, fix a value, or add outside information through a prior."
        ]

    def title(self) -> str:
        """The model and the size of the data."""
        return f"{self.model!r}\n{self.size()}"

    def size(self) -> str:
        """That of the data, in words."""
        unit = "releases" if all(isinstance(data, MArray) for data in self.sets) else "animals"
        occasions = max(data.n_occasions for data in self.sets)
        return f"{sum(map(len, self.sets)):,} {unit}, {occasions} occasions"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._REBUILT}


def _in_brief(labels: list[str]) -> str:
    """The labels, with no more than a few of each parameter."""
    return ", ".join(listing(of_one, 6) for _, of_one in groupby(labels, parameter_of))
