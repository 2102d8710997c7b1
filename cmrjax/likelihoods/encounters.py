"""What both forms of the m-array share: counting, and the terms for encounters and for animals never seen again.

Every encounter reveals the state here, so a history's probability is a product, and with counts n

    log L = sum of n_first * log first + sum of n_seen * log see + sum of n_never * log chi + the stretches in between

`chi[a, t]` is the chance that an animal in state a at occasion t is never seen again. It is 1 at the end, and

    chi[a, t] = die[a, t] + sum over b of move[a, b, t] * miss[b, t] * chi[b, t + 1]

Counts are summed beforehand over every axis along which their probability does not vary. A random effect of id needs
each history's own likelihood: the counts then have a first axis of histories, and the result is (node, history).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, pytree, safe_log, scan, static, xp
from cmrjax._axes import NODE, TIME, TRAP, UNIT, after_seen
from cmrjax.data.pooling import Pool
from cmrjax.likelihoods.matrices import Matrices

_MOST_SLOTS = 2


class Reveal(NamedTuple):
    """What the events show of the states, and which of their chances need counting."""

    first: np.ndarray  # the state behind each event code at first capture; 0 is unused
    later: np.ndarray  # and at later encounters
    live: int  # only so many states, the first ones, can ever be seen again
    first_varies: bool  # with the parameters
    see_varies: bool


class Met(NamedTuple):
    """Every encounter, in order of history and then time."""

    history: np.ndarray
    time: np.ndarray
    state: np.ndarray


@dataclass(frozen=True)
class Tally:
    """Counts a pool's events: all together, or for one animal of each of `histories` (which may be padded)."""

    pool: Pool
    reveal: Reveal
    histories: int | None = None

    def met(self) -> Met:
        """The pool's encounters."""
        history, time = np.nonzero(self.pool.events)
        event, is_first = self.pool.events[history, time], time == self.pool.first[history]
        state = np.where(is_first, self.reveal.first[event], self.reveal.later[event])
        return Met(history=history, time=time, state=state)

    def count(
        self, shape: tuple[int, ...], history: np.ndarray, at: tuple[Array, ...], kept: Array = True
    ) -> np.ndarray:
        """The `kept` events, by their positions `at` and then node and unit, summed over the axes of size 1."""
        weight, positions = self.pool.weight[history], [*at, 0, self.pool.unit[history]]
        if self.histories is not None:
            weight, positions = np.ones(len(history)), [history, *positions]
            shape = (self.histories, *shape)
        positions = [
            np.broadcast_to(position if size > 1 else 0, history.shape)
            for position, size in zip(positions, shape, strict=True)
        ]
        cell = np.ravel_multi_index(positions, shape, "clip")
        return np.bincount(cell, weight * kept, np.prod(shape)).reshape(shape)


def counted_shape(probabilities: Array) -> tuple[int, ...]:
    """The shape of the counts that go with an array of probabilities."""
    return (*probabilities.shape[:NODE], 1, probabilities.shape[UNIT])


def weigh(counts: Array | None, probabilities: Array) -> Array:
    """The sum of counts * log(probabilities): one number, or (node, history) if the counts are by history."""
    if counts is None:
        return 0.0
    logs = safe_log(probabilities)
    if counts.ndim == logs.ndim:
        return (counts * logs).sum()
    nodes = logs.shape[NODE]
    logs = xp(logs).broadcast_to(logs.swapaxes(UNIT, NODE), (*counts.shape[1:NODE], counts.shape[UNIT], nodes))
    return (counts.reshape(len(counts), -1) @ logs.reshape(-1, nodes)).T


def unless_certain(counts: np.ndarray, probabilities: np.ndarray, varies: bool) -> np.ndarray | None:
    """The counts, or None if their probabilities are always 0 or 1, and so add nothing."""
    return None if not varies and np.isin(probabilities, (0, 1)).all() else counts


def never_again(matrices: Matrices, live: int, intervals: int) -> Array:
    """chi at the start of each interval, (live state, trap, time, node, unit)."""
    unseen, ends, shape = _ways_to_vanish(matrices, live)

    def back_one(chi: Array, unseen: Array, ends: Array) -> tuple[Array, Array]:
        by_trap = ends + (unseen * chi[:, None]).sum(1)
        return by_trap[:, -1], by_trap  # whoever gets here from an earlier occasion was missed

    return scan(back_one, xp(unseen, ends).ones(shape), (unseen, ends), intervals, reverse=True)[1]


def _never_again_since(matrices: Matrices, live: int, intervals: int, since: Array) -> Array:
    """chi at only the first time for which each slot of `since` is true, (slot, live state, node, unit)."""
    unseen, ends, shape = _ways_to_vanish(matrices, live)
    numpy = xp(unseen, ends)

    def back_one(chi: Array, unseen: Array, ends: Array, within: Array) -> tuple[Array, None]:
        earlier = ends[:, 0] + (unseen[:, :, 0] * chi[:, None]).sum(2)
        return numpy.where(within[:, None], earlier, chi), None

    return scan(back_one, numpy.ones((len(since), *shape)), (unseen, ends, since), intervals, reverse=True)[0]


def _ways_to_vanish(matrices: Matrices, live: int) -> tuple[Array, Array, tuple[int, ...]]:
    """The chance of passing unseen to each live state, that of passing out of sight for good, and the shape of chi."""
    unseen, ends = matrices.move[:live] * matrices.miss, matrices.die
    if live < len(matrices.miss):
        ends = ends[:live] + unseen[:, live:].sum(1)
    return unseen[:, :live], ends, (live, *np.broadcast_shapes(unseen.shape[NODE:], ends.shape[NODE:]))


@pytree
class Encounters:
    """The counts of first captures, of later encounters, and of last releases."""

    first: Array | None
    seen: Array | None
    never: Array
    # Where each unit has few last releases, as one animal or one cohort has, each gets a slot, and `never` is by slot.
    since: Array | None  # (slot, time, 1, unit): true from the slot's release on
    live: int = static()
    intervals: int = static()

    @classmethod
    def of(cls, tally: Tally, matrices: Matrices) -> "Encounters":
        """Count them, in the shapes of these matrices."""
        pool, reveal, intervals = tally.pool, tally.reveal, tally.pool.n_occasions - 1
        history, time, state = tally.met()
        code, is_first = pool.events[history, time] - 1, time == pool.first[history]
        trap = pool.events[history, time - 1] == 0
        first = tally.count(counted_shape(matrices.first), history, at=(state, code, time), kept=is_first)
        seen = tally.count(counted_shape(matrices.see), history, at=(state, code, trap, time - 1), kept=~is_first)

        vanishes = (time == pool.last[history]) & ~pool.removed[history] & (time < intervals) & (state < reveal.live)
        units = max(matrices.move.shape[UNIT], matrices.miss.shape[UNIT])
        never = tally.count((reveal.live, intervals, 1, units), history, at=(state, time), kept=vanishes)
        since = None
        no_trap_effect = matrices.move.shape[TRAP] == matrices.miss.shape[TRAP] == 1
        if tally.histories is None and units * intervals > 16 and no_trap_effect:
            never, since = _in_slots(never)
        return cls(
            first=unless_certain(first, matrices.first, reveal.first_varies),
            seen=unless_certain(seen, matrices.see, reveal.see_varies),
            never=never,
            since=since,
            live=reveal.live,
            intervals=intervals,
        )

    def __call__(self, matrices: Matrices) -> Array:
        """Their part of the log-likelihood."""
        if self.since is None:
            chi = after_seen(never_again(matrices, self.live, self.intervals))
        else:
            chi = _never_again_since(matrices, self.live, self.intervals, self.since)
        return weigh(self.never, chi) + weigh(self.first, matrices.first) + weigh(self.seen, matrices.see)


def _in_slots(never: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Counts (state, time, 1, unit) by slot, with `since`; or as they are, if some unit has too many releases."""
    filled = (never > 0).any(0)
    slots = max(int(filled.sum(TIME).max()), 1)
    if slots > _MOST_SLOTS:
        return never, None
    since = filled.cumsum(TIME) >= np.arange(1, slots + 1)[:, None, None, None]
    released = np.diff(since, axis=TIME, prepend=False)
    return (released[:, None] * never).sum(TIME), since
