"""What a posterior and a maximum of the likelihood have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmrjax._errors import fraction, listing, unknown
from cmrjax.binding.problem import Problem
from cmrjax.binding.query import Query
from cmrjax.binding.redundancy import Redundancy, find_redundancy
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.design.design import parameter_of
from cmrjax.frames.base import Labelled
from cmrjax.models.base import Model


class Estimates(NamedTuple):
    """A parameter's estimates. The statistics can be slow to work out, so they are left until asked for."""

    cells: pd.DataFrame  # the variables of each
    statistics: Callable[[float], pd.DataFrame]  # given the level of the intervals


class Findings(ABC):
    """Each label has a row of columns: posterior draws, or the points from which the delta method works."""

    _REBUILT: tuple[str, ...] = ("problem",)  # these hold functions, so they are left out of a pickle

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
    def redundancy(self) -> Redundancy:
        """What the design cannot estimate."""
        return find_redundancy(self.problem)

    @property
    @abstractmethod
    def values(self) -> np.ndarray:
        """The design's own labels, (label, column)."""

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per label."""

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

    def estimates(self, parameter: str, at: Any) -> Estimates:
        """A parameter, a quantity that the frame reports, or one that the model derives."""
        problem, derived = self.problem, self.problem.derived(self.labelled)
        if parameter in derived:
            return Estimates(pd.DataFrame(index=[0]), partial(self._of_derived, parameter, derived[parameter]))
        if parameter not in self._parameters():
            raise unknown("parameter", parameter, [*self._parameters(), *derived])
        if parameter in problem.frame.reported and at is None:
            cells = problem.frame.cells(problem, parameter)
            labels = [label for label in cells if label in self.labelled]
            return Estimates(pd.DataFrame([cells[label] for label in labels]), partial(self._of_labels, labels))
        query = Query(problem, parameter, at)
        return Estimates(query.frame, partial(self._of_query, query))

    def are_confounded(self, labels: Sequence[str]) -> np.ndarray:
        """For each label, whether the design cannot estimate it."""
        return np.isin(labels, self.redundancy.labels)

    def _of_derived(self, label: str, columns: np.ndarray, level: float) -> pd.DataFrame:
        statistics = self._describe(columns[None], ["coefficient"], fraction("level", level))
        return self._marked(statistics, self.are_confounded([label]))

    def _of_labels(self, labels: Sequence[str], level: float) -> pd.DataFrame:
        return self._marked(self._table(labels, fraction("level", level)), self.are_confounded(labels))

    def _of_query(self, query: Query, level: float) -> pd.DataFrame:
        level = fraction("level", level)
        parts = [self._describe(block, ["probability"] * len(block), level) for block in query.evaluate(self.values)]
        statistics, redundancy = pd.concat(parts, ignore_index=True), self.redundancy
        if not redundancy.groups:
            return statistics
        confounded = [redundancy.confounds(block) for block in query.evaluate(redundancy.probes)]
        return self._marked(statistics, np.concatenate(confounded))

    def _marked(self, statistics: pd.DataFrame, confounded: np.ndarray) -> pd.DataFrame:
        """The statistics, with a column that marks the confounded rows if there are any."""
        return statistics.assign(confounded=confounded) if confounded.any() else statistics

    def _table(self, labels: Sequence[str], level: float) -> pd.DataFrame:
        return self._describe(np.array([self.labelled[label] for label in labels]), [*map(self._kind, labels)], level)

    def _kind(self, label: str) -> str:
        """A count is like a standard deviation, in that it is only known to be positive."""
        is_count = parameter_of(label) in self.problem.frame.counts
        return self.problem.design.kinds.get(label, "sd" if is_count else "probability")

    def _parameters(self) -> list[str]:
        used = [name for name, places in self.problem.design.reach.items() if places.any()]
        shown = [name for name in used if name not in self.problem.frame.internal]
        return list(dict.fromkeys([*shown, *map(parameter_of, self.labelled)]))

    def _confounding(self) -> list[str]:
        """A sentence on the labels that cannot be told apart, if there are any."""
        if not self.redundancy.groups:
            return []
        named = "; ".join(_in_brief(group) for group in self.redundancy.groups)
        return [
            f"Some parameters are confounded: no data of this design can estimate them separately ({named}). "
            "Do not report them. Simplify a formula, fix a value, or add outside information through a prior."
        ]

    def _title(self) -> str:
        unit = "releases" if all(isinstance(data, MArray) for data in self.sets) else "animals"
        occasions = max(data.n_occasions for data in self.sets)
        return f"{self.model!r}\n{sum(map(len, self.sets)):,} {unit}, {occasions} occasions"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._REBUILT}


def _in_brief(labels: list[str]) -> str:
    """The labels, with no more than a few of each parameter."""
    return ", ".join(listing(of_one, 6) for _, of_one in groupby(labels, parameter_of))
