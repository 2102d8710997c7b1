"""The values of what follows from the parameters. Each class here offers what a `Query` does."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError
from cmrjax.binding.asking import Asked, Designed, choose_rows
from cmrjax.binding.courses import Courses
from cmrjax.binding.levels import KNOWN
from cmrjax.binding.query import Query
from cmrjax.binding.variables import Variables
from cmrjax.design.quantities import Combination, Course, Quantity
from cmrjax.frames.groups import label

_MOST_LABELS = 500


class Combined:
    """A function of several parameters, at each combination of all their variables."""

    def __init__(self, problem: Designed, quantity: Combination, at: Any, random: Any, seed: int) -> None:
        self.quantity, self.kind = quantity, quantity.kind
        together = [Asked(problem, name, _own(problem, name, random), seed) for name in quantity.parameters]
        chosen = choose_rows(together, at)
        self.queries = [Query(asked, chosen) for asked in together]
        self.levels = max((query.levels for query in self.queries), key=lambda levels: len(levels.choices))
        self._lines = max(len(query.frame) for query in self.queries)
        columns: dict[str, np.ndarray] = {}
        for query in self.queries:
            timed = Variables(replace(query.grid.spec, at=quantity.at), problem.calendar)
            frame = query.frame.assign(
                **query.columns({name: timed[name] for name in {"time", "period"} & {*query.frame}})
            )
            for name in frame:  # a number says more than its class
                if name not in columns or frame[name].dtype.kind == "f":
                    columns[name] = self._spread(frame[name].to_numpy())
        self.frame = pd.DataFrame(columns, index=range(self._lines))

    def evaluate(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Blocks of (line of `frame`, draw)."""
        parts = [self._spread(np.concatenate(list(query.evaluate(values)))) for query in self.queries]
        with np.errstate(divide="ignore", invalid="ignore"):
            yield self.quantity.function(*parts)

    def _spread(self, lines: np.ndarray) -> np.ndarray:
        """A row that sums to 1 has several lines, with which the others' single ones go."""
        return lines.repeat(self._lines // len(lines), 0)


def query_of(problem: Designed, quantity: Quantity, at: Any, random: Any = KNOWN, seed: int = 0) -> Combined | Courses:
    """The rows of a quantity's estimates."""
    if isinstance(quantity, Course):
        return Courses(Asked(problem, quantity.parameter, random, seed), quantity, at)
    return Combined(problem, quantity, at, random, seed)


def is_known(problem: Designed, quantity: Quantity) -> bool:
    """Whether the data cover a quantity. If not, `estimates` says why when it is asked."""
    try:
        query = query_of(problem, quantity, at=None)
        next(query.evaluate(problem.design.values(problem.design.generic())))
    except InputError:
        return False
    return True


def labelled(problem: Designed, quantity: Quantity, values: np.ndarray) -> dict[str, np.ndarray]:
    """A quantity's labels, if its cells are few and named by levels. A course's numbers are held at their means."""
    if (isinstance(quantity, Course) and quantity.period is None) or not is_known(problem, quantity):
        return {}
    query = query_of(problem, quantity, at=None)
    cells = query.frame.drop(columns=query.held if isinstance(query, Courses) else [])
    if len(cells) > _MOST_LABELS or any(cells[name].dtype.kind == "f" for name in cells):
        return {}
    labels = [label(quantity.name, *levels) for levels in cells.to_numpy().tolist()]
    return dict(zip(labels, np.concatenate(list(query.evaluate(values))), strict=True))


def _own(problem: Designed, parameter: str, random: Any) -> Any:
    """The choices in `random` that concern one parameter."""
    groupings = [source.name for source in problem.design.layout(parameter).grid.spec.formula.random]
    return (
        {name: choice for name, choice in random.items() if name in groupings}
        if isinstance(random, Mapping)
        else random
    )
