"""The variables that formulas can name, laid out on each parameter's grid."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from cmrjax._axes import GRID_TIME, GRID_TRAP, UNIT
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
    return [name for axis in spec.axes for name in axis if not name.startswith("_")]


class Calendar:
    """The occasions of every data set, as arrays (occasion, unit), with one column where all units agree."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.count = pool, pool.n_occasions
        self.sets = [data._occasions for data in pool.sets]

    def table(self, column: Callable[[Occasions], np.ndarray], length: int) -> np.ndarray:
        """A value per occasion or interval, with shorter studies padded by their last."""
        columns = [np.asarray(column(occasions)) for occasions in self.sets]
        padded = [values[np.minimum(np.arange(length), len(values) - 1)] for values in columns]
        return self._by_unit(np.stack(padded, 1))

    def _by_unit(self, table: np.ndarray) -> np.ndarray:
        alike = np.array_equal(table, np.broadcast_to(table[:, :1], table.shape), equal_nan=True)
        return table[:, :1] if alike else table[:, self.pool.units.dataset]

    @cached_property
    def intervals(self) -> np.ndarray:
        return self.table(lambda occasions: occasions.intervals, self.count - 1)

    @cached_property
    def levels(self) -> tuple[str, ...]:
        """The labels of all the occasions."""
        labels = tuple(dict.fromkeys(name for occasions in self.sets for name in occasions.labels))
        return in_order(labels) if len(self.sets) > 1 and all(name.isdigit() for name in labels) else labels

    @cached_property
    def time(self) -> np.ndarray:
        place = {name: k for k, name in enumerate(self.levels)}
        return self.table(lambda occasions: np.array([place[name] for name in occasions.labels]), self.count)

    @cached_property
    def elapsed(self) -> np.ndarray:
        """Time since the study began. A data set that begins later starts at its first label's place in the others."""
        clock: dict[str, float] = {}
        for occasions in sorted(self.sets, key=lambda occasions: self.levels.index(occasions.labels[0])):
            start, origin = occasions.labels[0], self.levels[0]
            offset = clock.get(start, int(start) - int(origin) if start.isdigit() and origin.isdigit() else 0)
            clock = dict(zip(occasions.labels, occasions.elapsed + offset, strict=True)) | clock
        return self.table(lambda occasions: occasions.elapsed + clock[occasions.labels[0]], self.count)

    @cached_property
    def live(self) -> np.ndarray:
        """Where there was a live survey."""

        def ends_pairs(occasions: Occasions) -> np.ndarray:
            return np.append(np.zeros(len(occasions.intervals), bool), occasions.live_dead)

        last = self.table(ends_pairs, self.count)
        surveyed = self.pool.units.surveyed
        return ~last if surveyed.all() else surveyed & ~last

    def covariate(self, name: str, spec: Spec) -> Variable:
        """A covariate of time by occasion. One given per interval belongs to its start, or for detection to its end."""
        columns = []
        for number, occasions in enumerate(self.sets):
            if name not in occasions.covariates:
                raise InputError(f"Data set {number + 1} has no time covariate {name!r}. Add it with time_covariates=.")
            values = occasions.covariates[name]
            belongs_to_end = len(values) < len(occasions.labels) and spec.at != "interval"
            columns.append(values.reindex(pd.RangeIndex(self.count) - (1 if belongs_to_end else 0)))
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
            self._found[name] = self._compute(name)
        return self._found[name]

    def _compute(self, name: str) -> Variable:
        for position, axis in enumerate(self.spec.axes):
            if name in axis:
                return Factor(codes=self.along(position, np.arange(len(axis[name]))), levels=axis[name])
        if name == "trap":
            return Factor(codes=self.along(GRID_TRAP, np.arange(2)), levels=TRAP)
        if name == "Age":
            return self._age()
        if name == "age":
            return as_factor(self._age())
        return mapped(self._by_occasion(name), self.timed)

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """A vector laid along one axis of the grid."""
        return values.reshape([-1 if k == axis % self.ndim else 1 for k in range(self.ndim)])

    def timed(self, array: np.ndarray) -> np.ndarray:
        """An array (occasion or 1, unit) cut to this parameter's times, on its grid."""
        if len(array) > 1 and self.spec.at == "interval":
            array = array[:-1]
        elif len(array) > 1 and self.spec.at == "recapture":
            array = array[1:]
        return array.reshape((1,) * (self.ndim - 2) + array.shape)

    def place(self, position: tuple[int, ...]) -> str:
        """Name a position of the grid."""
        *states, _, time, unit = position
        times = self.timed(self.calendar.time)
        occasion = times[..., min(time, times.shape[GRID_TIME] - 1), min(unit, times.shape[UNIT] - 1)].item()
        words = [f"occasion {self.calendar.levels[occasion]}"]
        axes = self.spec.axes[:-1] if self.spec.simplex == "state" else self.spec.axes  # a row is named as a whole
        for axis, state in zip(axes, states, strict=False):
            variable = next(iter(axis))
            if variable in axis_variables(self.spec):
                words.append(f"{variable} {axis[variable][state]}")
        return f"in {self.calendar.pool.name(self.units.row[unit])} at {', '.join(words)}"

    def _age(self) -> np.ndarray:
        since_marking = np.maximum(self.calendar.elapsed - self._at_marking(self.calendar.elapsed), 0)
        age = self.timed((self.units.age + since_marking).round(9))
        if not self.spec.ages:
            return age
        of_state = self.along(0, np.array(self.spec.ages))
        return np.where(np.isnan(of_state), age, of_state)

    def _by_occasion(self, name: str) -> Variable:
        """A variable as (occasion or 1, unit or 1)."""
        calendar = self.calendar
        match name:
            case "time":
                return Factor(codes=calendar.time, levels=calendar.levels)
            case "Time":
                return calendar.elapsed
            case "cohort":
                return Factor(codes=self._at_marking(calendar.time), levels=calendar.levels)
            case "Cohort":
                return self._at_marking(calendar.elapsed)
            case "id":
                rows = sum(len(data.freq) for data in calendar.pool.sets)
                return Factor(codes=self.units.row[None], levels=tuple(map(str, range(rows))))
            case "_checked":  # at the next occasion
                surveyed = np.roll(self.units.surveyed, -1, 0)
                return surveyed[:, :1] if surveyed[:-1].all() else surveyed
            case "period":
                return as_factor(calendar.table(lambda occasions: np.cumsum(occasions.opens), calendar.count))
        return self.units.covariates[name] if name in self.units.covariates else calendar.covariate(name, self.spec)

    def _at_marking(self, by_occasion: np.ndarray) -> np.ndarray:
        """An array (occasion, unit or 1) at each unit's first capture, as (1, unit)."""
        return pick(by_occasion[:, None], time=self.units.cohort, node=0, unit=np.arange(len(self.units.row)))[None]


def grid_of(spec: Spec, calendar: Calendar, weights: np.ndarray) -> Grid:
    """A parameter's grid with its structural values. Which places are used is not yet known."""
    variables = Variables(spec, calendar)
    default = _reference_cells(spec, variables)
    return Grid(
        spec=spec,
        variables=variables,
        known=_structural_values(spec, variables, default),
        used=np.ones((1,) * variables.ndim, bool),
        default=default,
        weights=weights,
        place=variables.place,
    )


def _reference_cells(spec: Spec, variables: Variables) -> np.ndarray | None:
    """In each row that sums to 1: the cell for staying, or else the first."""
    if spec.sum_axis is None:
        return None
    length = variables.calendar.count if spec.simplex == "time" else spec.sizes[-1]
    cell = variables.along(spec.sum_axis, np.arange(length))
    origin = variables.along(spec.sum_axis - 1, np.arange(length)) if spec.stays else 0
    return cell == origin


def _structural_values(spec: Spec, variables: Variables, default: np.ndarray | None) -> np.ndarray:
    """What the model and the surveys settle; NaN elsewhere."""
    calendar = variables.calendar
    row_of_one = default is not None and default.size == 1
    known = np.full((1,) * variables.ndim, 1.0 if row_of_one else np.nan)
    if spec.known is not None and not np.isnan(by_model := spec.known(variables)).all():
        known = by_model
    if spec.detection and not (live := variables.timed(calendar.live)).all():
        known = np.where(live, known, 0)
    for effort in _efforts(spec, variables):
        known = np.where((effort == 0) & np.isnan(known), spec.link.value(np.array(-np.inf)).round(), known)
    when_closed = default if spec.stays else spec.closed
    if when_closed is not None and (calendar.intervals == 0).any():
        known = np.where(calendar.intervals == 0, when_closed, known)
    return known


def _efforts(spec: Spec, variables: Variables) -> list[np.ndarray]:
    """Each variable in an offset(log(effort)) that is 0 somewhere. Without effort, the event cannot happen."""
    logged = [part.arguments[0] for part in spec.formula.offsets if part.function == "log" and not spec.simplex]
    found = [variables[part.text] for part in logged if part.variables == (part.text,)]
    return [values for values in found if not isinstance(values, Factor) and (values == 0).any()]
