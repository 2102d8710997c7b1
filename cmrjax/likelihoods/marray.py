"""Multinomial m-arrays: the stretches between one encounter and the next, where every encounter reveals the state.

`Lags` is the m-array proper. `reach[a, b, lag]` is the chance of going from a to b in so many intervals, unseen
in between:

    reach[a, b, 1]       = move[a, b]
    reach[a, b, lag + 1] = sum over c of reach[a, c, lag] * miss[c] * move[c, b]
    log L                = encounters + sum of counts * log reach

Where an animal can pass unseen through only one sequence of states, as in CJS and dead recovery, each `reach` is a
plain product, and the array collapses to its `Margins`:

    log L = encounters + sum of moved * log move + sum of missed * log miss
"""

import numpy as np

from cmrjax._arrays import Array, pytree, scan, xp
from cmrjax._axes import TIME, after_missed, after_seen, at_time
from cmrjax.likelihoods.encounters import Encounters, Tally, counted_shape, unless_certain, weigh
from cmrjax.likelihoods.matrices import Matrices


@pytree
class Margins:
    """How often each transition and each miss is known to have happened."""

    encounters: Encounters
    moved: Array
    missed: Array | None

    @classmethod
    def of(cls, tally: Tally, matrices: Matrices, hidden: np.ndarray) -> "Margins":
        """`hidden` gives, for each state, the one in which an animal is next missed and yet seen later."""
        pool, met = tally.pool, tally.met()
        starts = np.arange(pool.n_occasions - 1)
        path = np.full(pool.events.shape, -1, np.int8)
        path[met.history, met.time] = met.state
        for t in starts:
            path[:, t + 1] = np.where(path[:, t + 1] < 0, hidden[path[:, t]], path[:, t + 1])

        history, time = np.nonzero((starts >= pool.first[:, None]) & (starts < pool.last[:, None]))
        before, after = path[history, time], path[history, time + 1]
        trap, is_missed = pool.events[history, time] == 0, pool.events[history, time + 1] == 0
        moved = tally.count(counted_shape(matrices.move[: tally.reveal.live]), history, at=(before, after, trap, time))
        missed = tally.count(counted_shape(matrices.miss), history, at=(after, trap, time), kept=is_missed)
        return cls(
            encounters=Encounters.of(tally, matrices),
            moved=moved,
            missed=unless_certain(missed, matrices.miss, tally.reveal.see_varies),
        )

    def __call__(self, matrices: Matrices) -> Array:
        """The log-likelihood."""
        move = matrices.move[: self.encounters.live]
        return self.encounters(matrices) + weigh(self.moved, move) + weigh(self.missed, matrices.miss)


@pytree
class Lags:
    """The m-array, as (state released in, state next seen in, interval in which seen, lag, 1, unit)."""

    encounters: Encounters
    counts: Array

    @staticmethod
    def shape(matrices: Matrices, live: int, intervals: int) -> tuple[int, ...]:
        """The shape of `counts`."""
        times, _, units = np.broadcast_shapes(matrices.move.shape[TIME:], matrices.miss.shape[TIME:])
        return (live, len(matrices.move), times, intervals, 1, units)

    @classmethod
    def of(cls, tally: Tally, matrices: Matrices) -> "Lags":
        """Count each encounter with the one before it."""
        history, time, state = tally.met()
        shape = cls.shape(matrices, tally.reveal.live, tally.pool.n_occasions - 1)
        cell = (state[:-1], state[1:], time[1:] - 1, np.diff(time) - 1)
        counts = tally.count(shape, history[1:], at=cell, kept=history[1:] == history[:-1])
        return cls(encounters=Encounters.of(tally, matrices), counts=counts)

    def __call__(self, matrices: Matrices) -> Array:
        """The log-likelihood. The lag takes the place of time in the scan, and the interval moves one axis up."""
        live, lags = self.encounters.live, self.encounters.intervals
        move, miss = matrices.move[:live], matrices.miss[:live]
        numpy = xp(move, miss)
        reach = numpy.broadcast_to(after_seen(move), np.broadcast_shapes(after_seen(move).shape, miss.shape[TIME:]))
        total = self.encounters(matrices) + weigh(at_time(self.counts, 0), reach)
        if lags == 1:
            return total

        def one_more_lag(waiting: Array) -> tuple[Array, Array]:
            if waiting.shape[TIME] > 1:  # one interval on; what wraps round to the first is never counted
                waiting = numpy.roll(waiting, 1, TIME)
            reach = (waiting[:, :, None] * after_missed(move)).sum(1)
            return reach[:, :live] * after_missed(miss), reach

        _, later = scan(one_more_lag, reach[:, :live] * after_seen(miss), (), lags - 1)
        return total + weigh(at_time(self.counts, slice(1, None)), later)
