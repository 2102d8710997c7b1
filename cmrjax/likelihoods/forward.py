"""The forward filter: the probability of each history, summed over its hidden states."""

from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, Gather, pytree, safe_log, scan, static, xp
from cmrjax.data.pooling import Pool
from cmrjax.likelihoods.matrices import Matrices

# Up to here, even 1e-12 per step stays above the smallest float64.
_UNSCALED_STEPS = 24


class Steps(NamedTuple):
    """The filter's inputs, with one column per history."""

    move: Array  # (state, state, time, node, history)
    leave: Array  # (state, ...): the chance that the rest of the history follows without the animal
    like: Array  # (state, ...): the chance of the event at the interval's end
    start: Array  # (state, 1, node, history): the state and event at first capture


@pytree
class Filter:
    """Histories as indicator arrays, (..., time, 1, history)."""

    events: Array  # (event, ...): 0 is not seen; all false after a removal
    enters: Array  # by occasion
    first_event: Array  # (event, 1, 1, history)
    after_seen: Array
    silent: Array  # never seen later
    stops: Array  # removed here
    unit: Gather | None
    rescale: bool = static()

    @classmethod
    def of(cls, pool: Pool, codes: int, rows: np.ndarray | None = None) -> "Filter":
        """The filter over all the pool's histories, or over some."""
        rows, units = np.arange(len(pool.weight)) if rows is None else rows, len(pool.units.row)
        events, first, last, removed = pool.events[rows].T, pool.first[rows], pool.last[rows], pool.removed[rows]
        time = np.arange(len(events))[:, None]
        over = removed & (time[:-1] >= last)
        code = np.arange(codes + 1)[:, None, None]
        arrays = [
            (events[1:] == code) & ~over,
            time == first,
            events[first, np.arange(len(rows))] == code[1:],
            events[:-1] > 0,
            (time[:-1] >= last) & ~removed,
            over,
        ]
        unit = Gather.of(pool.unit[rows], units) if units > 1 else None
        a, b, c, d, e, f = (np.ascontiguousarray(array[..., None, :]) for array in arrays)
        return cls(a, b, c, d, e, f, unit, len(events) > _UNSCALED_STEPS)

    def __len__(self) -> int:
        return int(self.enters.shape[-1])

    def by_history(self, array: Array) -> Array:
        """Turn the unit axis into one of histories."""
        if self.unit is None or array.shape[-1] == 1 or self.unit.index is None:
            return array
        lib = xp(array)
        return array[..., self.unit.index] if lib is np else lib.moveaxis(self.unit(lib.moveaxis(array, -1, 0)), 0, -1)

    def steps(self, m: Matrices) -> Steps:
        """Choose each history's entries of the matrices."""
        move, die, see, miss = (self._by_trap(self.by_history(array)) for array in m[:4])
        like = miss * self.events[0] + (see * self.events[1:]).sum(1)
        first = self.by_history(m.first)
        first = first if first.shape[-3] == 1 else (first * self.enters).sum(-3, keepdims=True)
        return Steps(move, die * self.silent + self.stops, like, (first * self.first_event).sum(1))

    def __call__(self, m: Matrices) -> Array:
        """The log-likelihood of each history, (node, history). Under NumPy an impossible one gives -inf."""
        move, leave, like, start = self.steps(m)
        lib = xp(move, like, start)
        shape = (m.batch[0], len(self))
        start = lib.broadcast_to(start[:, 0], (len(start), *shape))
        rescale = self.rescale or lib is np or start.dtype != np.float64

        def step(carry: tuple[Array, Array, Array], move: Array, leave: Array, like: Array, enters: Array) -> tuple:
            alive, gone, scale = carry
            gone = gone + (alive * leave).sum(0)
            alive = (alive[:, None] * move).sum(0) * like + start * enters
            if rescale:
                total = alive.sum(0) + abs(gone)
                total = lib.where(total > 0, total, 1)
                alive, gone, scale = alive / total, gone / total, scale + lib.log(total)
            return (alive, gone, scale), None

        carry = (start * self.enters[0], lib.zeros(shape), lib.zeros(shape if rescale else ()))
        (alive, gone, scale), _ = scan(step, carry, (move, leave, like, self.enters[1:]), len(self.silent))
        total = alive.sum(0) + gone
        if lib is not np:
            return safe_log(total) + scale
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(total, 0)) + scale

    def _by_trap(self, array: Array) -> Array:
        seen, unseen = array[..., 0, :, :, :], array[..., -1, :, :, :]
        return seen if array.shape[-4] == 1 else xp(array, self.after_seen).where(self.after_seen, seen, unseen)
