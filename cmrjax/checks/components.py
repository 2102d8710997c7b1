"""The components of the goodness-of-fit tests (Burnham and others 1987; Pradel, Wintrebert and Gimenez 2003)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmrjax.checks.contingency import excess, independence, mixtures, without_sparsest_cell


class Component(NamedTuple):
    """One test at one occasion, and in one state if it has any."""

    test: str
    occasion: int
    state: int | None
    statistic: float
    df: int
    sign: float = np.nan  # of its departure, where that has a direction


class Releases(NamedTuple):
    """Every encounter, with the one before and the one after. States count from 0, and are -1 where there is none."""

    time: np.ndarray
    state: np.ndarray
    before: np.ndarray
    after: np.ndarray
    next_time: np.ndarray
    animals: np.ndarray  # without those removed then

    @classmethod
    def of(cls, events: np.ndarray, freq: np.ndarray) -> "Releases":
        """From rows of events."""
        row, time = np.nonzero(events)
        state, again = events[row, time].astype(int) - 1, np.append(row[1:] == row[:-1], False)
        return cls(
            time=time,
            state=state,
            before=np.where(np.roll(again, 1), np.roll(state, 1), -1),
            after=np.where(again, np.roll(state, -1), -1),
            next_time=np.where(again, np.roll(time, -1), -1),
            animals=abs(freq[row]) * (again | (freq[row] > 0)),
        )

    def take(self, chosen: np.ndarray) -> "Releases":
        """Some of them."""
        return Releases(*(array[chosen] for array in self))

    def table(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int] = (2, 2)) -> np.ndarray:
        """The animals by two classifications, in a table of at least this shape."""
        counts = np.zeros((max(shape[0], rows.max(initial=0) + 1), max(shape[1], columns.max(initial=0) + 1)))
        np.add.at(counts, (rows * 1, columns * 1), self.animals)
        return counts


def of_marray(counts: np.ndarray) -> Iterator[Component]:
    """Of the animals known alive around an occasion: missed or caught at it, by when they are next caught."""
    for t in range(1, min(len(counts), counts.shape[1] - 2)):
        table = np.array([counts[:t, t:-1].sum(0), counts[t, t:-1]], float)
        at_once = np.stack([table[:, 0], table[:, 1:].sum(1)], 1)
        yield Component("2.CT", t, None, *independence(at_once), sign=excess(at_once, 0, 0))
        yield Component("2.CL", t, None, *independence(table[:, 1:]))


def of_releases(releases: Releases, states: int, occasions: int) -> Iterator[Component]:
    """Of the animals released at an occasion: their past, by their future."""
    for t in range(1, occasions - 1):
        now = releases.take(releases.time == t)
        for state in np.unique(now.state).tolist():
            here = now.take(now.state == state)
            again, returns = here.take(here.after >= 0), here.table(here.before >= 0, here.after >= 0)
            if states == 1:
                yield Component("3.SR", t, None, *independence(returns), sign=excess(returns, 0, 0))
                yield Component("3.SM", t, None, *independence(again.table(again.before >= 0, again.next_time)))
                continue
            known = again.take(again.before >= 0)
            yield Component("3G.SR", t, state, *independence(returns), sign=excess(returns, 0, 0))
            yield Component("WBWA", t, state, *independence(known.table(known.before, known.after)))
            results = [independence(table, without_sparsest_cell) for table in _other_tables(here, states)]
            yield Component(
                "3G.SM", t, state, sum(result[0] for result in results), sum(result[1] for result in results)
            )


def of_mixtures(releases: Releases, states: int, occasions: int) -> Iterator[Component]:
    """Animals missed at an occasion are in some state, so their future mixes those of the animals released then."""
    for t in range(1, occasions - 2):
        later = releases.take(releases.next_time > t)
        cell, shape = (later.next_time - t - 1) * states + later.after, (states, (occasions - t - 1) * states)
        missed, released = (
            later.take(chosen).table(later.state[chosen], cell[chosen], shape).reshape(states, -1, states)
            for chosen in (later.time < t, later.time == t)
        )
        at_once = [np.concatenate([table[:, 0], table[:, 1:].sum(1)], 1) for table in (missed, released)]
        yield Component("M.ITEC", t, None, *mixtures(*at_once))
        if t < occasions - 3:
            yield Component(
                "M.LTEC", t, None, *mixtures(*(table[:, 1:].reshape(states, -1) for table in (missed, released)))
            )


def _other_tables(here: Releases, states: int) -> Iterator[np.ndarray]:
    """What 3G.SR and WBWA leave of the table of past by future."""
    again, old = here.take(here.after >= 0), here.take(here.before >= 0)
    yield again.table(again.before >= 0, again.next_time * states + again.after)
    yield old.table(old.before, old.after < 0)
    for state in np.unique(old.after[old.after >= 0]):
        there = old.take(old.after == state)
        yield there.table(there.before, there.next_time)
