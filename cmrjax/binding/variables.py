"""The variables that formulas can name, laid out on each parameter's grid."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from cmrjax._errors import InputError
from cmrjax.data.factors import Factor, Variable, as_factor, in_order, mapped
from cmrjax.data.occasions import Occasions
from cmrjax.data.pooling import Pool, join
from cmrjax.design.grid import Grid, Spec
from cmrjax.likelihoods.matrices import pick

DESIGN_VARIABLES = ("time", "Time", "age", "Age", "cohort", "Cohort", "period", "trap", "id")
TRAP = ("seen", "unseen")


def axis_variables(spec: Spec) -> list[str]:
    """The variables of a parameter's state axes."""
    return [name for axis in spec.axes for name in axis]


class Calendar:
    """The occasions of every data set, as arrays (occasion, unit), with one column where all units agree."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.count = pool, pool.events.shape[1]
        self.sets = [data._occasions for data in pool.sets]

    def table(self, column: Callable[[Occasions], np.ndarray], length: int) -> np.ndarray:
        """A value per occasion or interval, with shorter studies padded by their last."""
        columns = [np.asarray(column(each)) for each in self.sets]
        return self._by_unit(np.stack([own[np.minimum(np.arange(length), len(own) - 1)] for own in columns], 1))

    def _by_unit(self, table: np.ndarray) -> np.ndarray:
        alike = np.array_equal(table, np.broadcast_to(table[:, :1], table.shape), equal_nan=True)
        return table[:, :1] if alike else table[:, self.pool.units.dataset]

    @cached_property
    def intervals(self) -> np.ndarray:
        return self.table(lambda own: own.intervals, self.count - 1)

    @cached_property
    def levels(self) -> tuple[str, ...]:
        """The labels of all the occasions."""
        labels = tuple(dict.fromkeys(name for own in self.sets for name in own.labels))
        return in_order(labels) if len(self.sets) > 1 and all(name.isdigit() for name in labels) else labels

    @cached_property
    def time(self) -> np.ndarray:
        place = {name: k for k, name in enumerate(self.levels)}
        return self.table(lambda own: np.array([place[name] for name in own.labels]), self.count)

    @cached_property
    def elapsed(self) -> np.ndarray:
        """Time since the study began. A data set that begins later starts at its first label's place in the others."""
        clock: dict[str, float] = {}
        for own in sorted(self.sets, key=lambda own: self.levels.index(own.labels[0])):
            start, origin = own.labels[0], self.levels[0]
            offset = clock.get(start, int(start) - int(origin) if start.isdigit() and origin.isdigit() else 0)
            clock = dict(zip(own.labels, own.elapsed + offset, strict=True)) | clock
        return self.table(lambda own: own.elapsed + clock[own.labels[0]], self.count)

    @cached_property
    def live(self) -> np.ndarray:
        """Where there was a live survey."""
        last = self.table(lambda own: own.live_dead & (np.arange(len(own.labels)) == len(own.labels) - 1), self.count)
        surveyed = self.pool.units.surveyed
        return ~last if surveyed.all() else surveyed & ~last

    def covariate(self, name: str, spec: Spec) -> Variable:
        """A covariate of time by occasion. One given per interval belongs to its start, or for detection to its end."""
        columns = []
        for number, own in enumerate(self.sets):
            if name not in own.covariates:
                raise InputError(f"Data set {number + 1} has no time covariate {name!r}. Add it with time_covariates=.")
            values = own.covariates[name]
            shift = len(values) < len(own.labels) and spec.at != "interval"
            columns.append(values.reindex(pd.RangeIndex(self.count) - int(shift)))
        joined = join(columns, [self.count] * len(columns), name)
        return mapped(joined, lambda array: self._by_unit(array.reshape(-1, self.count).T))


class Variables(Mapping[str, Variable]):
    """One parameter's variables, computed when first named."""

    def __init__(self, spec: Spec, calendar: Calendar) -> None:
        self.spec, self.calendar, self.units = spec, calendar, calendar.pool.units
        self.ndim = len(spec.axes) + 3
        self._found: dict[str, Variable] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self.spec.formula.variables)

    def __len__(self) -> int:
        return len(self.spec.formula.variables)

    def __getitem__(self, name: str) -> Variable:
        if name not in self._found:
            for position, axis in enumerate(self.spec.axes):
                if name in axis:
                    return Factor(self.along(position, np.arange(len(axis[name]))), axis[name])
            if name == "trap":
                return Factor(self.along(-3, np.arange(2)), TRAP)
            self._found[name] = (
                self._age(name) if name in ("age", "Age") else mapped(self._by_occasion(name), self.timed)
            )
        return self._found[name]

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """A vector laid along one axis of the grid."""
        return values.reshape([-1 if k == axis % self.ndim else 1 for k in range(self.ndim)])

    def timed(self, array: np.ndarray) -> np.ndarray:
        """An array (occasion or 1, unit) cut to this parameter's times, on its grid."""
        if len(array) > 1:
            array = array[{"interval": slice(-1), "recapture": slice(1, None)}.get(self.spec.at, slice(None))]
        return array.reshape((1,) * (self.ndim - 2) + array.shape)

    def place(self, position: tuple[int, ...]) -> str:
        """Name a position of the grid."""
        *states, _, time, unit = position
        times = self.timed(self.calendar.time)
        label = self.calendar.levels[times[..., min(time, times.shape[-2] - 1), min(unit, times.shape[-1] - 1)].item()]
        axes = self.spec.axes[: len(self.spec.axes) - (self.spec.simplex == "state")]
        named = [
            f"{name} {levels[k]}" for axis, k in zip(axes, states, strict=False) for name, levels in [*axis.items()][:1]
        ]
        return f"in {self.calendar.pool.name(self.units.row[unit])} at " + ", ".join([f"occasion {label}", *named])

    def _age(self, name: str) -> Variable:
        since = np.maximum(self.calendar.elapsed - self._by_occasion("Cohort"), 0)
        age = self.timed((self.units.age + since).round(9))
        if self.spec.ages:
            age = np.where(np.isnan(own := self.along(0, np.array(self.spec.ages))), age, own)
        return as_factor(age) if name == "age" else age

    def _by_occasion(self, name: str) -> Variable:
        calendar, units = self.calendar, self.units
        if name in ("time", "Time"):
            return Factor(calendar.time, calendar.levels) if name == "time" else calendar.elapsed
        if name == "period":
            return as_factor(calendar.table(lambda own: np.cumsum(own.opens), calendar.count))
        if name in ("cohort", "Cohort"):
            began = pick(
                (calendar.time if name == "cohort" else calendar.elapsed)[:, None],
                units.cohort,
                0,
                np.arange(len(units.row)),
            )
            return Factor(began[None], calendar.levels) if name == "cohort" else began[None]
        return units.covariates[name] if name in units.covariates else calendar.covariate(name, self.spec)


def grid_of(spec: Spec, calendar: Calendar, weights: np.ndarray) -> Grid:
    """A parameter's grid with its structural values. Which places are used is not yet known."""
    variables = Variables(spec, calendar)
    ones = (1,) * variables.ndim
    known, default = np.full(ones, np.nan), None
    if spec.simplex:
        axis = spec.sum_axis or 0
        cells = variables.along(axis, np.arange(calendar.count if spec.simplex == "time" else spec.sizes[-1]))
        default = cells == (variables.along(axis - 1, np.arange(spec.sizes[-1])) if spec.stays else 0)
        known = np.where(cells.size == 1, 1.0, known)
    if spec.known is not None and not np.isnan(own := spec.known(variables)).all():
        known = own
    if spec.detection and not (live := variables.timed(calendar.live)).all():
        known = np.where(live, known, 0)
    if (calendar.intervals == 0).any() and (closed := default if spec.stays else spec.closed) is not None:
        known = np.where(calendar.intervals == 0, closed, known)
    return Grid(spec, variables, known, np.ones(ones, bool), default, weights, variables.place)
