"""The forward filter: the probability of each history, summed over its hidden states. Every route is held to it.

`alive[b]` is the chance of the history so far, with the animal now in state b. It is `start` at first capture, and
each interval then takes

    gone     <- gone + sum over a of alive[a] * leave[a]
    alive[b] <- sum over a of alive[a] * move[a, b] * like[b]

`like` is the chance of the event that ends the interval. `leave` is the chance of dying, once the animal is never seen
again, and 1 where it is removed. After the last interval, P(history) = gone + sum over b of alive[b].
"""

from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, Gather, pytree, safe_log, scan, static, xp
from cmrjax._axes import TIME, TRAP, UNIT, after_missed, after_seen, with_node_axis
from cmrjax.data.pooling import Pool
from cmrjax.likelihoods.matrices import Matrices

# Up to here, even 1e-12 per step stays above the smallest float64.
_UNSCALED_STEPS = 24


class Steps(NamedTuple):
    """The filter's inputs, with one column per history."""

    move: Array  # (state, state, time, node, history)
    leave: Array  # (state, ...)
    like: Array  # (state, ...)
    start: Array  # (state, node, history): the state and event at first capture


class _Progress(NamedTuple):
    """The filter part of the way along. The true chances are these times exp(log_scale)."""

    alive: Array
    gone: Array
    log_scale: Array


@pytree
class Filter:
    """Histories as indicator arrays, (..., time, 1, history)."""

    events: Array  # (event, ...): 0 is not seen; all false after a removal
    enters: Array  # by occasion
    first_event: Array  # (event, 1, 1, history)
    was_seen: Array  # at the start of the interval
    silent: Array  # never seen later
    stops: Array  # removed here
    unit: Gather | None  # of each history, unless there is only one unit
    rescale: bool = static()

    @classmethod
    def of(cls, pool: Pool, rows: np.ndarray | None = None) -> "Filter":
        """The filter over all the pool's histories, or over some."""
        if rows is None:
            rows = np.arange(pool.n_histories)
        events, first, removed = pool.events[rows].T, pool.first[rows], pool.removed[rows]
        occasion = np.arange(pool.n_occasions)[:, None]
        code = np.arange(pool.n_codes + 1)[:, None, None]
        past_last = occasion[:-1] >= pool.last[rows]

        def indicator(array: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(with_node_axis(array))

        return cls(
            events=indicator((events[1:] == code) & ~(past_last & removed)),
            enters=indicator(occasion == first),
            first_event=indicator(events[first, np.arange(len(rows))] == code[1:]),
            was_seen=indicator(events[:-1] > 0),
            silent=indicator(past_last & ~removed),
            stops=indicator(past_last & removed),
            unit=Gather.of(pool.unit[rows], pool.n_units) if pool.n_units > 1 else None,
            rescale=pool.n_occasions > _UNSCALED_STEPS,
        )

    def __len__(self) -> int:
        return int(self.enters.shape[UNIT])

    def by_history(self, array: Array) -> Array:
        """Turn the unit axis into one of histories."""
        if self.unit is None or array.shape[UNIT] == 1 or self.unit.index is None:
            return array
        numpy = xp(array)
        if numpy is np:
            return array[..., self.unit.index]
        return numpy.moveaxis(self.unit(numpy.moveaxis(array, UNIT, 0)), 0, UNIT)

    def steps(self, matrices: Matrices) -> Steps:
        """Choose each history's entries of the matrices."""
        move = self._chosen(matrices.move)
        die = self._chosen(matrices.die)
        see = self._chosen(matrices.see)
        miss = self._chosen(matrices.miss)
        first = self.by_history(matrices.first)
        if first.shape[TIME] > 1:
            first = (first * self.enters).sum(TIME, keepdims=True)
        return Steps(
            move=move,
            leave=die * self.silent + self.stops,
            like=miss * self.events[0] + (see * self.events[1:]).sum(1),
            start=(first * self.first_event).sum(1)[:, 0],
        )

    def __call__(self, matrices: Matrices) -> Array:
        """The log-likelihood of each history, (node, history). Under NumPy an impossible one gives -inf."""
        steps = self.steps(matrices)
        numpy, shape = xp(*steps), (matrices.nodes, len(self))
        start = numpy.broadcast_to(steps.start, (len(steps.start), *shape))
        rescale = self.rescale or numpy is np or start.dtype != np.float64

        def interval(
            before: _Progress, move: Array, leave: Array, like: Array, enters: Array
        ) -> tuple[_Progress, None]:
            gone = before.gone + (before.alive * leave).sum(0)
            alive = (before.alive[:, None] * move).sum(0) * like + start * enters
            if not rescale:
                return _Progress(alive=alive, gone=gone, log_scale=before.log_scale), None
            total = alive.sum(0) + abs(gone)
            total = numpy.where(total > 0, total, 1)
            return _Progress(
                alive=alive / total, gone=gone / total, log_scale=before.log_scale + numpy.log(total)
            ), None

        begun = _Progress(
            alive=start * self.enters[0], gone=numpy.zeros(shape), log_scale=numpy.zeros(shape if rescale else ())
        )
        ended, _ = scan(interval, begun, (steps.move, steps.leave, steps.like, self.enters[1:]), len(self.silent))
        chance = ended.alive.sum(0) + ended.gone
        if numpy is not np:
            return safe_log(chance) + ended.log_scale
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(chance, 0)) + ended.log_scale

    def _chosen(self, array: Array) -> Array:
        """An array by history, for the trap state that each is in."""
        array = self.by_history(array)
        if array.shape[TRAP] == 1:
            return after_seen(array)
        return xp(array, self.was_seen).where(self.was_seen, after_seen(array), after_missed(array))
