"""The values of what follows from the parameters. Each class here offers what a `Query` does."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError
from cmrjax.binding.asking import Asked, Chosen, Designed, choose_rows
from cmrjax.binding.courses import Courses
from cmrjax.binding.levels import KNOWN
from cmrjax.binding.query import Query
from cmrjax.binding.variables import Variables
from cmrjax.data import factors
from cmrjax.design.quantities import Combination, Course, Quantity
from cmrjax.frames.groups import label

_MOST_LABELS = 500


class Combined:
    """A function of several parameters, at each combination of all their variables."""

    def __init__(self, together: Sequence[Asked], quantity: Combination, chosen: Chosen) -> None:
        self.quantity, self.kind = quantity, quantity.kind
        self.queries = [Query(asked, chosen) for asked in together]
        self.levels = max((query.levels for query in self.queries), key=lambda levels: len(levels.choices))
        self._lines = max(len(query.frame) for query in self.queries)
        columns: dict[str, np.ndarray] = {}
        for frame in (timed_frame(query, quantity.at) for query in self.queries):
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


Asking = Query | Combined | Courses


def timed_frame(query: Query, at: Any) -> pd.DataFrame:
    """A query's rows, with the times that they would have for a parameter with this timing."""
    timed = Variables(replace(query.grid.spec, at=at), query.asked.problem.calendar)
    return query.frame.assign(**query.columns({name: timed[name] for name in {"time", "period"} & {*query.frame}}))


def members(problem: Designed, name: str, quantity: Quantity | None, random: Any, seed: int) -> list[Asked]:
    """A parameter, or those from which a quantity follows."""
    if not isinstance(quantity, Combination):
        return [Asked(problem, name if quantity is None else quantity.parameter, random, seed)]
    return [Asked(problem, each, own_choices(problem, each, random), seed) for each in quantity.parameters]


def query_of(together: Sequence[Asked], quantity: Quantity | None, at: Any = None) -> Asking:
    """The rows of the estimates of a parameter or a quantity, given its `members`."""
    if isinstance(quantity, Course):
        return Courses(together[0], quantity, at)
    return at_rows(together, quantity, choose_rows(together, at))


def at_rows(together: Sequence[Asked], quantity: Combination | None, chosen: Chosen) -> Query | Combined:
    """The same at rows that have been chosen."""
    return Query(together[0], chosen) if quantity is None else Combined(together, quantity, chosen)


def usual_query(problem: Designed, quantity: Quantity) -> Asking | None:
    """A quantity's rows, if the data cover it. If they do not, `estimates` says why when it is asked."""
    try:
        query = query_of(members(problem, quantity.name, quantity, KNOWN, seed=0), quantity)
        next(query.evaluate(problem.design.values(problem.design.generic())))
    except InputError:
        return None
    return query


def labelled(problem: Designed, quantity: Quantity, values: np.ndarray) -> dict[str, np.ndarray]:
    """A quantity's labels, if its cells are few and named by levels. A course's numbers are held at their means."""
    is_curve = isinstance(quantity, Course) and quantity.period is None
    if is_curve or (query := usual_query(problem, quantity)) is None:
        return {}
    cells = query.frame.drop(columns=query.held if isinstance(query, Courses) else [])
    coded = {name for asked in members(problem, quantity.name, quantity, KNOWN, seed=0) for name in asked.coded}
    if len(cells) > _MOST_LABELS or any(cells[name].dtype.kind == "f" and name not in coded for name in cells):
        return {}
    labels = [label(quantity.name, *map(factors.label, levels)) for levels in cells.to_numpy().tolist()]
    return dict(zip(labels, np.concatenate(list(query.evaluate(values))), strict=True))


def own_choices(problem: Designed, parameter: str, random: Any) -> Any:
    """The choices in `random` that concern one parameter."""
    if not isinstance(random, Mapping):
        return random
    groupings = [source.name for source in problem.design.layout(parameter).grid.spec.formula.random]
    return {name: choice for name, choice in random.items() if name in groupings}
