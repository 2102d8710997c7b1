"""M-arrays: releases, by when and where they were next seen."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing
from cmrjax.data import covariates as covariate_tables
from cmrjax.data import limits
from cmrjax.data.dataset import DataSet
from cmrjax.data.events import UNSURVEYED, Events, first_and_last
from cmrjax.data.factors import label
from cmrjax.data.occasions import Occasions
from cmrjax.data.reading.parsed import Parsed


class MArray(DataSet):
    """An m-array of recaptures or of dead recoveries.

    Parameters
    ----------
    counts : 2-D array
        One row per release (occasion, state), one column per later (occasion, state), and a last column for the
        animals never seen again. There may be fewer release rows than intervals.
    states : sequence, optional
        The states of a multistate m-array, in order. By default 1, 2, ..., if its shape shows how many there are.
    covariates : mapping, optional
        One value for the whole array, or one per row.
    time_covariates, times, intervals, initial_age
        As for `Histories`.
    """

    def __init__(
        self,
        counts: Any,
        *,
        states: Any = None,
        covariates: Any = None,
        time_covariates: Any = None,
        times: Any = None,
        intervals: Any = None,
        initial_age: float | str = 0,
    ) -> None:
        array = _numbers(counts)
        self._states = tuple(map(label, range(1, _evident_states(array) + 1) if states is None else states))
        if not self._states or len(set(self._states)) < len(self._states) or {"0", "."} & set(self._states):
            raise InputError(f"states must be distinct codes other than 0 and '.', not {states!r}.")
        self._counts = _checked(array, len(self._states))
        count = (self._counts.shape[1] - 1) // len(self._states) + 1
        self._occasions = Occasions.checked(count, times, intervals, time_covariates)
        self._covariates = covariate_tables.as_table(covariates, len(self._counts), self.times, None)
        self._set_age(initial_age)
        # What is known of its origin: 'recoveries', 'rereleases' (rows mix cohorts), 'gaps' (unsurveyed occasions).
        self._traits: frozenset[str] = frozenset()

    @property
    def counts(self) -> np.ndarray:
        """The array itself."""
        return self._counts

    @property
    def states(self) -> tuple[str, ...]:
        """The states, in the order of the rows."""
        return self._states

    def to_frame(self) -> pd.DataFrame:
        """The counts, with rows and columns labelled by occasion and state."""
        many = len(self._states) > 1
        names = [f"{time},{state}" if many else time for time in self.times for state in self._states]
        index = pd.Index(names[: len(self._counts)], name="released")
        return pd.DataFrame(self._counts, index=index, columns=[*names[len(self._states) :], "never"])

    def marray(self) -> "MArray":
        """The m-array itself, so that all data have one."""
        return self

    def __len__(self) -> int:
        return round(float(self._counts.sum()))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MArray)
            and self._same_frame(other)
            and self._states == other._states
            and np.array_equal(self._counts, other._counts)
            and self._covariates.equals(other._covariates)
        )

    def __repr__(self) -> str:
        lines = [f"states: {listing(self._states)}"] if len(self._states) > 1 else []
        lines += covariate_tables.describe(self._covariates, self._counts.sum(1), self.times)
        again = label(self._counts[:, :-1].sum())
        title = f"MArray: {len(self):,} releases, {again} met again, {self.n_occasions} occasions"
        return f"{self._describe(title, lines)}\n{self.to_frame().to_string(max_rows=40, max_cols=30)}"

    @classmethod
    def _from_events(cls, events: Events, freq: np.ndarray, like: DataSet, recoveries: bool) -> "MArray":
        """The m-array of these histories, with the occasions of the data set that they are `like`."""
        array, states = events
        first, last = first_and_last(array)
        traits = {"recoveries" if recoveries else "rereleases"}
        if ((array == UNSURVEYED) & (np.arange(array.shape[1]) > first[:, None])).any():
            traits.add("gaps")
        if recoveries:  # an animal that is found is not released again
            array, states, freq = np.minimum(array, 1), ("1",), np.where(last > first, -np.abs(freq), freq)
        result = cls(tally(array, freq, len(states)), states=states, intervals=like.intervals)
        result._occasions, result._traits = replace(like._occasions, live_dead=False), frozenset(traits)
        if recoveries and not isinstance(like.initial_age, str):
            result._initial_age = like.initial_age
        return result

    def _with_states(self, states: tuple[str, ...]) -> "MArray":
        """The same counts under the states of a model, if the array's own are only numbers that the model lacks."""
        if set(self._states) <= set(states) and len(self._states) > 1 or self._states[0] != "1" or self._traits:
            return self
        if len(states) == len(self._states):
            renamed = copy.copy(self)
            renamed._states = states
            return renamed
        if self._occasions.covariates or self.times[0] != "1" or (self.intervals != 1).any():
            raise InputError(f"Give this m-array its states, as in MArray(counts, states={list(states)}).")
        return MArray(self._counts, states=states, covariates=self._covariates, initial_age=self._initial_age)

    def _cells(self) -> Parsed:
        """Each cell as a history with the same likelihood: a release, then a removal at its next encounter."""
        size = len(self._states)
        row, column = np.nonzero(self._counts)
        again = column < self._counts.shape[1] - 1
        limits.check("cells of data", len(row) * self.n_occasions)
        events = np.zeros((len(row), self.n_occasions), np.int8)
        events[np.arange(len(row)), row // size] = row % size + 1
        events[again, column[again] // size + 1] = column[again] % size + 1
        freq = np.where(again, -1.0, 1.0) * self._counts[row, column]
        return Parsed(Events(events, self._states), freq=freq, covariates=self._covariates.iloc[row], lines=row + 1)


def tally(events: np.ndarray, freq: np.ndarray, states: int) -> np.ndarray:
    """The m-array of encoded histories with signed frequencies."""
    size = (events.shape[1] - 1) * states
    limits.check("design cells", size * size, "An m-array of so many occasions and states is too large.")
    row, time = np.nonzero(events > 0)
    place = time * states + events[row, time] - 1
    again = np.append(row[1:] == row[:-1], False)
    column = np.where(again, np.roll(place, -1) - states, size)
    kept = again | ((freq[row] > 0) & (place < size))
    counts = np.bincount((place * (size + 1) + column)[kept], np.abs(freq)[row[kept]], size * (size + 1))
    return counts.reshape(size, size + 1)


def _numbers(counts: Any) -> np.ndarray:
    try:
        array = np.array(counts, float)
    except (TypeError, ValueError):
        raise InputError("An m-array must be rows of numbers, all of the same length.") from None
    if array.ndim != 2 or not array.size or array.shape[1] < 2:
        raise InputError(f"An m-array needs rows of at least 2 counts, as in [[5, 2, 40]], not shape {array.shape}.")
    return array


def _evident_states(array: np.ndarray) -> int:
    """Several states show as square blocks down the diagonal, each with counts where one state could have none."""
    rows, filled = len(array), np.nan_to_num(array) != 0
    for size in range(2, min(rows // 2, limits.LIMITS["states"]) + 1):
        if rows % size == 0 == (array.shape[1] - 1) % size and rows < array.shape[1]:
            starts = range(0, rows, size)
            if all(np.tril(filled[k : k + size, k : k + size], -1).any() and not filled[k:, :k].any() for k in starts):
                return size
    return 1


def _checked(array: np.ndarray, states: int) -> np.ndarray:
    rows, columns = array.shape
    limits.check("states", states)
    limits.check("occasions", columns / states)
    if (columns - 1) % states or rows % states or rows >= columns:
        raise InputError(
            f"An m-array of {states} state(s) cannot have {rows} rows and {columns} columns. It needs a row per "
            "release, a column per later occasion and state, and a last column for the animals never seen again."
        )
    early = np.arange(columns) // states < np.arange(rows)[:, None] // states
    array[early & np.isnan(array)] = 0
    for bad, cause in (
        (~((array >= 0) & (array < 1e12)), "which is not a count"),
        (early & (array != 0), "before that release. Shift the row right, or name a multistate array's states="),
    ):
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise InputError(f"M-array row {row + 1} has {array[row, column]:g} in column {column + 1}, {cause}.")
    if not array.any():
        raise InputError("The m-array is empty: no animal was released.")
    array = array.astype(np.int64) if (array == array.round()).all() else array
    array.flags.writeable = False
    return array
