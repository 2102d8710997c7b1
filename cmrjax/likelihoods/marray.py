"""Multinomial m-arrays, for models in which every encounter reveals the state.

`Lags` is the m-array proper. Where an animal can pass unseen through only one sequence of states, as in CJS and dead
recovery, each cell is a plain product, and the array collapses to its margins: that is `Margins`.

Counts are summed beforehand over every axis along which their probability does not vary. Only the first `live` states
can ever be seen again, so only their rows are computed.
"""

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


def never_again(m: Matrices, live: int, intervals: int) -> Array:
    """chi: the chance of no encounter after each interval's start, (live state, trap, time, node, unit)."""
    lib = xp(m.move, m.miss)
    unseen = m.move[:live] * m.miss
    ends = m.die[:live] + unseen[:, live:].sum(1) if live < len(m.miss) else m.die

    def step(chi: Array, unseen: Array, ends: Array) -> tuple[Array, Array]:
        chi = ends + (unseen * chi[:, None]).sum(1)
        return chi[:, -1], chi

    start = lib.ones((live, *np.broadcast_shapes(unseen.shape[-2:], ends.shape[-2:])))
    return scan(step, start, (unseen[:, :live], ends), intervals, reverse=True)[1]


def _count(shape: tuple[int, ...], weight: np.ndarray, *index: np.ndarray | int) -> np.ndarray:
    """Total weight by index, summing over the axes of size 1."""
    where = [np.broadcast_to(each, weight.shape) * (size > 1) for each, size in zip(index, shape, strict=True)]
    return np.bincount(np.ravel_multi_index(where, shape), weight, int(np.prod(shape))).reshape(shape)


def _weigh(counts: Array | None, probability: Array) -> Array:
    return 0.0 if counts is None else (counts * safe_log(probability)).sum()


def _unless_certain(counts: np.ndarray, probability: np.ndarray, varies: bool) -> np.ndarray | None:
    return None if not varies and np.isin(probability, (0, 1)).all() else counts


@pytree
class Encounters:
    """The terms that both forms share: first captures, detections, and animals never seen again."""

    first: Array | None
    seen: Array | None
    never: Array
    slots: Array | None  # (slot, state, time, 1, unit): with few animals per unit, picks out the few chi that they need
    live: int = static()
    intervals: int = static()

    @classmethod
    def of(cls, pool: Pool, m: Matrices, reveal: Reveal, varies: tuple[bool, bool]) -> "Encounters":
        """`varies` says whether `first` and `see` depend on the parameters."""
        row, time = np.nonzero(pool.events)
        event, unit, weight = pool.events[row, time], pool.unit[row], pool.weight[row]
        new, intervals = time == pool.first[row], pool.events.shape[1] - 1
        state = np.where(new, reveal.first[event], reveal.later[event])
        first = _count(m.first.shape, weight * new, state, event - 1, time, 0, unit)
        trap = pool.events[row, time - 1] == 0
        seen = _count(m.see.shape, weight * ~new, state, event - 1, trap, np.maximum(time - 1, 0), 0, unit)
        last = (time == pool.last[row]) & ~pool.removed[row] & (time < intervals) & (state < reveal.live)
        shape = (reveal.live, intervals, 1, max(m.move.shape[-1], m.miss.shape[-1]))
        never, slots = _count(shape, weight[last], state[last], time[last], 0, unit[last]), None
        filled = (never > 0).reshape(-1, shape[-1])
        if shape[-1] > 1 and 2 * (depth := max(filled.sum(0).max(), 1)) <= len(filled):
            slots = (filled & (filled.cumsum(0) == np.arange(1, depth + 1)[:, None, None])).reshape(depth, *shape)
            never = (slots * never).sum((1, 2))
        return cls(
            _unless_certain(first, m.first, varies[0]), _unless_certain(seen, m.see, varies[1]), never, slots,
            reveal.live, intervals,
        )  # fmt: skip

    def __call__(self, m: Matrices) -> Array:
        chi = never_again(m, self.live, self.intervals)[:, 0]
        if self.slots is not None:
            chi = xp(chi).where(self.slots, chi, 0).sum((1, 2))
        return _weigh(self.first, m.first) + _weigh(self.seen, m.see) + _weigh(self.never, chi)


@pytree
class Margins:
    """How often each transition and each miss is known to have happened."""

    encounters: Encounters
    moved: Array
    missed: Array | None

    @classmethod
    def of(cls, pool: Pool, m: Matrices, reveal: Reveal, varies: tuple[bool, bool], hidden: np.ndarray) -> "Margins":
        """`hidden` gives, for each state, the one in which an animal is next missed and yet seen later."""
        count, units = pool.events.shape[1], max(m.move.shape[-1], m.miss.shape[-1])
        path = np.zeros(pool.events.shape, np.int8)
        for t, event in enumerate(pool.events.T):
            path[:, t] = np.where(
                event > 0, np.where(pool.first == t, reveal.first[event], reveal.later[event]), hidden[path[:, t - 1]]
            )
        row, time = np.nonzero(
            (np.arange(count - 1) >= pool.first[:, None]) & (np.arange(count - 1) < pool.last[:, None])
        )
        origin, to, weight = path[row, time], path[row, time + 1], pool.weight[row]
        where = (pool.events[row, time] == 0, time, 0, pool.unit[row] * (units > 1))
        moved = _count(m.move[: reveal.live].shape, weight, origin, to, *where)
        missed = _count(m.miss.shape, weight * (pool.events[row, time + 1] == 0), to, *where)
        return cls(Encounters.of(pool, m, reveal, varies), moved, _unless_certain(missed, m.miss, varies[1]))

    def __call__(self, m: Matrices) -> Array:
        return self.encounters(m) + _weigh(self.moved, m.move[: len(self.moved)]) + _weigh(self.missed, m.miss)


@pytree
class Lags:
    """The m-array, as (state released in, state next seen in, lag, interval in which seen, 1, unit)."""

    encounters: Encounters
    counts: Array

    @staticmethod
    def shape(m: Matrices, live: int, intervals: int) -> tuple[int, ...]:
        """The shape of `counts`."""
        return (live, len(m.move), intervals, *np.broadcast_shapes(m.move.shape[-3:], m.miss.shape[-3:]))

    @classmethod
    def of(cls, pool: Pool, m: Matrices, reveal: Reveal, varies: tuple[bool, bool]) -> "Lags":
        row, time = np.nonzero(pool.events)
        event = pool.events[row, time]
        state = np.where(time == pool.first[row], reveal.first[event], reveal.later[event])
        at = np.flatnonzero(row[1:] == row[:-1])
        where = (state[at], state[at + 1], time[at + 1] - time[at] - 1, time[at + 1] - 1, 0, pool.unit[row[at]])
        counts = _count(cls.shape(m, reveal.live, pool.events.shape[1] - 1), pool.weight[row[at]], *where)
        return cls(Encounters.of(pool, m, reveal, varies), counts)

    def __call__(self, m: Matrices) -> Array:
        lib, live, lags = xp(m.move, m.miss), len(self.counts), self.counts.shape[2]
        reach = lib.broadcast_to(m.move[:live, :, 0], self.counts[:, :, 0].shape)
        total = self.encounters(m) + _weigh(self.counts[:, :, 0], reach)
        if lags == 1:
            return total

        def step(waiting: Array) -> tuple[Array, Array]:
            if waiting.shape[2] > 1:  # one interval on; what wraps round to the first is never counted
                waiting = lib.roll(waiting, 1, 2)
            reach = (waiting[:, :, None] * m.move[:live, :, -1]).sum(1)
            return reach[:, :live] * m.miss[:live, -1], reach

        later = scan(step, reach[:, :live] * m.miss[:live, 0], (), lags - 1)[1]
        return total + _weigh(self.counts[:, :, 1:].swapaxes(2, 3), later)
