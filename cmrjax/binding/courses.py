"""Survival multiplied along time: the cumulative curve, and success over a period."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmrjax._axes import GRID_TIME, at_units
from cmrjax._errors import InputError
from cmrjax.binding.asking import Asked, Chosen, new_values
from cmrjax.binding.query import Query
from cmrjax.data.factors import Factor, group_rows, raw
from cmrjax.design.quantities import Course

_AGES = ("age", "Age")


class _Walk(NamedTuple):
    """The steps of one course."""

    time: np.ndarray  # the interval of each
    age: np.ndarray
    length: np.ndarray
    units: np.ndarray  # those of its kind of animal


class Courses:
    """A course for each group, and for each set of values in `at`. Other individual covariates are at their means.

    A curve follows the first animals to be at risk as they age. Like Kaplan and Meier's, one by `time` stays level
    where nobody is at risk. A period starts at the age 0, and on each possible date if survival changes with the date.
    """

    def __init__(self, asked: Asked, course: Course, at: Any) -> None:
        self.asked, self.course, self.kind, self.levels = asked, course, course.kind, asked.levels
        calendar, pool = asked.problem.calendar, asked.problem.pool
        self._elapsed, self._at_risk = calendar.elapsed, asked.problem.design.reach[course.parameter][0]
        new = new_values([asked], {} if at is None else at)
        if stepped := set(new) & {*_AGES, "time", "Time"}:
            raise InputError(f"{course.name} runs along {stepped.pop()}, so at= cannot set it.")
        self.held = list(new)
        others = {name: values for name, values in asked.shown(new).items() if name not in (*new, *_AGES)}
        self._dated = {name: values for name, values in others.items() if raw(values).shape[GRID_TIME] > 1}
        lasting = [name for name in others if name not in self._dated]
        keys = (np.broadcast_to(raw(others[name])[0, 0], pool.n_units) for name in lasting)
        kind, leaders = group_rows(keys, pool.n_units)
        members = [np.flatnonzero((kind == number) & self._at_risk.any(0)) for number in range(len(leaders))]
        walks = [walk for units in members if len(units) for walk in self._walks(units)]
        if not walks:
            raise InputError(
                f"The study never runs for a whole period of {course.period}, so {course.name} is unknown."
            )
        settings = len(next(iter(new.values()))) if new else 1
        self._steps = [walk for walk in walks for _ in range(settings)]
        sizes = [len(walk.time) for walk in self._steps]
        new = {name: np.tile(values, len(walks)).repeat(sizes) for name, values in new.items()}
        self._query, self._starts = Query(asked, self._chosen(new)), np.cumsum([0, *sizes])
        self.frame = self._frame([*lasting, *new])

    def evaluate(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Blocks of (line of `frame`, draw)."""
        survival = np.concatenate(list(self._query.evaluate(values)))
        for walk, start in zip(self._steps, self._starts, strict=False):
            curve = np.cumprod(survival[start : start + len(walk.time)] ** walk.length[:, None], 0)
            yield curve[-1:] if self.course.period else np.concatenate([np.ones_like(curve[:1]), curve])

    def _walks(self, units: np.ndarray) -> list[_Walk]:
        followed = self._at_risk[:, units].any(1)
        first, last = np.flatnonzero(followed)[[0, -1]]
        leader = units[self._at_risk[first, units].argmax()]
        elapsed = at_units(self._elapsed, [leader])[:, 0]
        if not any(isinstance(values, Factor) for values in self._dated.values()):
            followed[first:last] = True
        if self.course.period is None:
            time, ages = np.flatnonzero(followed), self.asked.problem.pool.units.age
            age = (0 if ages is None else ages[leader]) + elapsed[time] - elapsed[first]
            return [_Walk(time=time, age=age.round(9), length=np.diff(elapsed)[time], units=units)]
        age = np.arange(self.course.period, dtype=float)
        if not self._dated:
            return [_Walk(time=np.full(len(age), first), age=age, length=np.ones(len(age)), units=units)]
        times = [np.searchsorted(elapsed, elapsed[start] + age, "right") - 1 for start in np.flatnonzero(followed)]
        whole = [time for time in times if time[-1] <= last and followed[time].all()]
        return [_Walk(time=time, age=age, length=np.ones(len(age)), units=units) for time in whole]

    def _chosen(self, new: dict[str, np.ndarray]) -> Chosen:
        """Each step is placed at an animal that is at risk then: one of the right age, if there is any."""
        by_age = bool(set(_AGES) & set(self.asked.variables))
        ages = raw(self.asked.grid.variables["Age"])[0] if by_age else np.zeros((1, 1))
        ages, units, free = np.broadcast_to(ages, self._at_risk.shape), [], []
        for walk in self._steps:
            cells = np.ix_(walk.time, walk.units)
            suits = self._at_risk[cells] * (1 + ((ages[cells] == walk.age[:, None]) | (not by_age)))
            units.append(walk.units[suits.argmax(1)])
            free.append(suits.max(1) < 2)
        time, age = (np.concatenate([getattr(walk, name) for walk in self._steps]) for name in ("time", "age"))
        places = (np.zeros_like(time), time, np.concatenate(units))
        return Chosen(places=places, new=new | dict.fromkeys(_AGES, age), free=np.concatenate(free))

    def _frame(self, names: list[str]) -> pd.DataFrame:
        calendar, cells = self.asked.problem.calendar, self._query.frame[names].iloc[self._starts[:-1]]
        labels = [np.array(calendar.levels)[at_units(calendar.time, walk.units[:1])[:, 0]] for walk in self._steps]
        if self.course.period:
            starts = [own[walk.time[0]] for own, walk in zip(labels, self._steps, strict=True)]
            return (cells.assign(time=starts) if self._dated else cells).reset_index(drop=True)
        times = [own[[walk.time[0], *(walk.time + 1)]] for own, walk in zip(labels, self._steps, strict=True)]
        repeated = cells.iloc[np.repeat(np.arange(len(times)), [len(each) for each in times])]
        return repeated.assign(time=np.concatenate(times)).reset_index(drop=True)
