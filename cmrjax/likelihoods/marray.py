"""Multinomial m-arrays, for models in which every encounter reveals the state.

`Lags` is the m-array proper. Where an animal can pass unseen through only one sequence of states, as in CJS and dead
recovery, each cell is a plain product, and the array collapses to its margins: that is `Margins`.

Counts are summed beforehand over every axis along which their probability does not vary. Only the first `live` states
can ever be seen again, so only their rows are computed. A random effect of id needs each history's own likelihood: the
counts then have a first axis of histories, and the result is (node, history).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, pytree, safe_log, scan, static, xp
from cmrjax.data.pooling import Pool
from cmrjax.likelihoods.matrices import Matrices


class Reveal(NamedTuple):
    """The state behind each event code (0 is unused): at first capture, and later."""

    first: np.ndarray
    later: np.ndarray
    live: int


@dataclass(frozen=True)
class Tally:
    """Counts a pool's encounters: all together, or for one animal of each of `histories` (which may be padded)."""

    pool: Pool
    reveal: Reveal
    varies: tuple[bool, bool]  # whether `first` and `see` depend on the parameters
    histories: int | None = None

    def encounters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The history, occasion and state of every encounter, in that order."""
        row, time = np.nonzero(self.pool.events)
        event = self.pool.events[row, time]
        return row, time, np.where(time == self.pool.first[row], self.reveal.first[event], self.reveal.later[event])

    def __call__(self, shape: tuple[int, ...], kept: Array, row: np.ndarray, *index: Array) -> np.ndarray:
        """The `kept` events by `index`, node and unit, summed over the axes of size 1."""
        weight, where = self.pool.weight[row], [*index, 0, self.pool.unit[row]]
        if self.histories is not None:
            shape, weight, where = (self.histories, *shape), np.ones(len(row)), [row, *where]
        where = [np.broadcast_to(each, row.shape) * (size > 1) for each, size in zip(where, shape, strict=True)]
        return np.bincount(np.ravel_multi_index(where, shape, "clip"), weight * kept, np.prod(shape)).reshape(shape)


def counted_shape(array: Array) -> tuple[int, ...]:
    """The shape of the counts that go with an array of probabilities."""
    return (*array.shape[:-2], 1, array.shape[-1])


def never_again(m: Matrices, live: int, intervals: int, since: Array | None = None) -> Array:
    """chi: the chance of no encounter after each interval's start, (live state, trap, time, node, unit).

    With `since`, (slot, time, 1, unit), only the chi of each slot's first true time: (slot, live state, node, unit).
    """
    lib = xp(m.move, m.miss)
    unseen = m.move[:live] * m.miss
    ends = m.die[:live] + unseen[:, live:].sum(1) if live < len(m.miss) else m.die
    shape = (live, *np.broadcast_shapes(unseen.shape[-2:], ends.shape[-2:]))

    def step(chi: Array, unseen: Array, ends: Array) -> tuple[Array, Array]:
        chi = ends + (unseen * chi[:, None]).sum(1)
        return chi[:, -1], chi

    def step_within(chi: Array, unseen: Array, ends: Array, within: Array) -> tuple[Array, None]:
        return lib.where(within[:, None], ends[:, 0] + (unseen[:, :, 0] * chi[:, None]).sum(2), chi), None

    if since is None:
        return scan(step, lib.ones(shape), (unseen[:, :live], ends), intervals, reverse=True)[1]
    return scan(step_within, lib.ones((len(since), *shape)), (unseen[:, :live], ends, since), intervals, True)[0]


def _weigh(counts: Array | None, probability: Array) -> Array:
    if counts is None:
        return 0.0
    logs = safe_log(probability)
    if counts.ndim == logs.ndim:
        return (counts * logs).sum()
    logs = xp(logs).broadcast_to(logs.swapaxes(-1, -2), (*counts.shape[1:-2], counts.shape[-1], logs.shape[-2]))
    return (counts.reshape(len(counts), -1) @ logs.reshape(-1, logs.shape[-1])).T


def _unless_certain(counts: np.ndarray, probability: np.ndarray, varies: bool) -> np.ndarray | None:
    return None if not varies and np.isin(probability, (0, 1)).all() else counts


@pytree
class Encounters:
    """The terms that both forms share: first captures, detections, and animals never seen again."""

    first: Array | None
    seen: Array | None
    never: Array
    since: Array | None  # where each unit has few last releases, as one animal or one cohort has: a slot for each
    live: int = static()
    intervals: int = static()

    @classmethod
    def of(cls, tally: Tally, m: Matrices) -> "Encounters":
        pool, live, (row, time, state) = tally.pool, tally.reveal.live, tally.encounters()
        code, new, intervals = pool.events[row, time] - 1, time == pool.first[row], pool.events.shape[1] - 1
        first = tally(counted_shape(m.first), new, row, state, code, time)
        seen = tally(counted_shape(m.see), ~new, row, state, code, pool.events[row, time - 1] == 0, time - 1)
        last = (time == pool.last[row]) & ~pool.removed[row] & (time < intervals) & (state < live)
        units = max(m.move.shape[-1], m.miss.shape[-1])
        never, since = tally((live, intervals, 1, units), last, row, state, time), None
        if tally.histories is None and units * intervals > 16 and m.move.shape[2] == m.miss.shape[1] == 1:
            filled = (never > 0).any(0)
            if (depth := max(int(filled.sum(0).max()), 1)) <= 2:
                since = filled.cumsum(0) >= np.arange(1, depth + 1)[:, None, None, None]
                never = (np.diff(since, axis=1, prepend=False)[:, None] * never).sum(2)
        first_counts = _unless_certain(first, m.first, tally.varies[0])
        return cls(first_counts, _unless_certain(seen, m.see, tally.varies[1]), never, since, live, intervals)

    def __call__(self, m: Matrices) -> Array:
        chi = never_again(m, self.live, self.intervals, self.since)
        never = _weigh(self.never, chi[:, 0] if self.since is None else chi)
        return never + _weigh(self.first, m.first) + _weigh(self.seen, m.see)


@pytree
class Margins:
    """How often each transition and each miss is known to have happened."""

    encounters: Encounters
    moved: Array
    missed: Array | None

    @classmethod
    def of(cls, tally: Tally, m: Matrices, hidden: np.ndarray) -> "Margins":
        """`hidden` gives, for each state, the one in which an animal is next missed and yet seen later."""
        pool, (row, time, state) = tally.pool, tally.encounters()
        path, starts = np.full(pool.events.shape, -1, np.int8), np.arange(pool.events.shape[1] - 1)
        path[row, time] = state
        for t in starts:
            path[:, t + 1] = np.where(path[:, t + 1] < 0, hidden[path[:, t]], path[:, t + 1])
        row, time = np.nonzero((starts >= pool.first[:, None]) & (starts < pool.last[:, None]))
        where = (path[row, time + 1], pool.events[row, time] == 0, time)
        moved = tally(counted_shape(m.move[: tally.reveal.live]), True, row, path[row, time], *where)
        missed = tally(counted_shape(m.miss), pool.events[row, time + 1] == 0, row, *where)
        return cls(Encounters.of(tally, m), moved, _unless_certain(missed, m.miss, tally.varies[1]))

    def __call__(self, m: Matrices) -> Array:
        move = m.move[: self.encounters.live]
        return self.encounters(m) + _weigh(self.moved, move) + _weigh(self.missed, m.miss)


@pytree
class Lags:
    """The m-array, as (state released in, state next seen in, interval in which seen, lag, 1, unit)."""

    encounters: Encounters
    counts: Array

    @staticmethod
    def shape(m: Matrices, live: int, intervals: int) -> tuple[int, ...]:
        """The shape of `counts`."""
        times, _, units = np.broadcast_shapes(m.move.shape[-3:], m.miss.shape[-3:])
        return (live, len(m.move), times, intervals, 1, units)

    @classmethod
    def of(cls, tally: Tally, m: Matrices) -> "Lags":
        row, time, state = tally.encounters()
        shape = cls.shape(m, tally.reveal.live, tally.pool.events.shape[1] - 1)
        where = (state[:-1], state[1:], time[1:] - 1, np.diff(time) - 1)
        return cls(Encounters.of(tally, m), tally(shape, row[1:] == row[:-1], row[1:], *where))

    def __call__(self, m: Matrices) -> Array:
        lib, live, lags = xp(m.move, m.miss), self.encounters.live, self.encounters.intervals
        shape = np.broadcast_shapes(m.move[:live, :, 0].shape, m.miss.shape[-3:])
        reach = lib.broadcast_to(m.move[:live, :, 0], shape)
        total = self.encounters(m) + _weigh(self.counts[..., 0, :, :], reach)
        if lags == 1:
            return total

        def step(waiting: Array) -> tuple[Array, Array]:
            if waiting.shape[2] > 1:  # one interval on; what wraps round to the first is never counted
                waiting = lib.roll(waiting, 1, 2)
            reach = (waiting[:, :, None] * m.move[:live, :, -1]).sum(1)
            return reach[:, :live] * m.miss[:live, -1], reach

        later = scan(step, reach[:, :live] * m.miss[:live, 0], (), lags - 1)[1]
        return total + _weigh(self.counts[..., 1:, :, :], later)
