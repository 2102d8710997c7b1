"""The frame of animals and nests that are followed, so that their fate is known at every check.

The data hold 1 for alive, and another code at the occasion by which death was found. They are recast so that the
ordinary likelihood applies: 1 at every occasion known to be reached alive, '.' where nothing was checked, and a removal
where following stopped, at a death too.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmrjax._arrays import ratio
from cmrjax._axes import after_seen, at_time, at_units
from cmrjax._errors import InputError
from cmrjax.data.events import UNSURVEYED, Events, first_and_last
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.data.pooling import Pool
from cmrjax.data.reading.parsed import Parsed
from cmrjax.frames.base import Bound, Frame, Rows
from cmrjax.likelihoods.matrices import Matrices

ALIVE = 1  # the event


@dataclass(frozen=True)
class Followed(Frame):
    """With `paired`, a 1 says that the animal was at risk in the interval after it, and a gap is left out.

    Otherwise an animal is at risk from its first check to its last, and dies at an unknown time after its last 1.
    """

    paired: bool

    has_marray = False
    before_first = "not yet followed"

    def check_data(self, model: str, data: Histories | MArray) -> None:
        if isinstance(data, MArray):
            raise InputError(f"{model} cannot use an m-array, which does not say when animals were at risk.")

    def recast(self, model: str, data: Histories) -> Histories:
        if data._occasions.live_dead != self.paired:
            forms = "format='live-dead' or 'telemetry'" if self.paired else "format='nest'. For pairs, use KnownFate"
            raise InputError(f"{model} needs data that were read with {forms}.")
        events, codes = data._events
        if "1" not in codes:
            raise InputError(f"{model} needs the code 1 for alive, but the codes are: {', '.join(codes)}.")
        code = codes.index("1") + 1
        alive, dead, time = events == code, (events > 0) & (events != code), np.arange(data.n_occasions)
        first, last = first_and_last(events)
        _refuse(data, dead[np.arange(len(dead)), first], "is dead when it is first met")
        _refuse(data, (dead & (time < last[:, None])).any(1), "is met again after its death")
        if self.paired:
            _refuse(data, (dead[:, 1:] & ~alive[:, :-1]).any(1), "dies in an interval in which it was not at risk")
            alive = np.pad(alive[:, :-1], ((0, 0), (1, 0))) | (time == first[:, None])
        else:
            alive = (time >= first[:, None]) & (time <= first_and_last(alive)[1][:, None])
        known = np.where(dead, events, code * alive)
        unchecked = (time > first[:, None]) & (time < first_and_last(known)[1][:, None])
        recast = copy(data)
        recast._events = Events(np.where(unchecked & (known == 0), UNSURVEYED, known).astype(np.int8), codes)
        recast._freq = -abs(data.freq)
        recast._occasions = replace(data._occasions, live_dead=False)
        return recast

    def recorded(self, simulated: Parsed) -> Parsed:
        events = simulated.events.array.copy()
        events[:, 1:][events[:, :-1] > ALIVE] = 0
        if self.paired:
            events[events[:, -1] == ALIVE, -1] = 0
            if not events.any(1).all():
                raise InputError("An animal that enters at the last occasion is never at risk. Release none then.")
        return replace(simulated, events=Events(events, simulated.events.codes), live_dead=self.paired)

    def at_risk(self, pool: Pool) -> np.ndarray:
        """(interval, unit): where some animal is."""
        found = np.zeros((pool.n_units, pool.n_occasions - 1), bool)
        np.logical_or.at(found, pool.unit, self._exposed(pool))
        return found.T

    def leavers(self, pool: Pool) -> tuple[str, np.ndarray]:
        return "censored", pool.events.max(1) == ALIVE

    def plotted(self, parameters: list[str]) -> list[str]:
        return sorted(parameters, key=lambda name: name != "cumulative")

    def scope(self, problem: Bound, maximised: bool) -> str:
        causes = ", with causes of death" if problem.pool.n_codes > 2 else ""
        return f"conditional on when each was followed{causes}"

    def sample_size(self, problem: Bound, releases: float) -> float:
        """The intervals survived, and the deaths."""
        return float(problem.pool.weight @ ((problem.pool.events > 0).sum(1) - 1))

    def predictive_rows(self, problem: Bound, matrices: Matrices, draws: int, place: np.ndarray) -> Rows:
        """A row for each interval: what became of those at risk. A death of unknown date is put on a day at random."""
        pool, quadrature = problem.pool, problem.quadrature
        history, animals, death = self._dated(pool)
        outcome, exposed, unit = (
            pool.events.max(1)[history] - 1,
            self._exposed(pool)[history],
            place[pool.unit[history]],
        )
        # (row, node): each one's random effect of id, given that it has lived so far
        weights = np.tile(quadrature.weights, (len(history), draws)) if quadrature.nodes else None
        observed = np.zeros((pool.n_occasions - 1, pool.n_codes))
        expected = np.zeros((draws, *observed.shape))
        for t in range(len(observed)):
            who = np.flatnonzero(exposed[:, t] & (t <= death))
            observed[t] = np.bincount(outcome[who] * (t == death[who]), animals[who], pool.n_codes)
            chances = at_units(at_time(after_seen(matrices.move[0]), t), unit[who])  # (state, node, who)
            chances = np.broadcast_to(chances, (pool.n_codes, draws * len(quadrature), len(who)))
            if weights is not None:
                chances = chances * weights[who].T
                weights[who] = chances[0].T
            by_draw = chances.reshape(pool.n_codes, draws, len(quadrature), len(who)).sum(2)
            expected[:, t] = (ratio(by_draw, by_draw.sum(0)) @ animals[who]).T
        return Rows(observed=observed, shares=ratio(expected, expected.sum(2, keepdims=True)))

    def _dated(self, pool: Pool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows with a history, a number of animals, and their interval of death or else the number of occasions."""
        died = pool.events.max(1) > ALIVE
        earliest = pool.last - 1 if self.paired else np.minimum(first_and_last(pool.events == ALIVE)[1], pool.last - 1)
        rows = np.where(earliest < pool.last - 1, np.ceil(pool.weight), 1).astype(int)
        history = np.repeat(np.arange(pool.n_histories), rows)
        day = np.random.default_rng(0).integers(earliest[history], pool.last[history])
        return history, (pool.weight / rows)[history], np.where(died[history], day, pool.n_occasions)

    def _exposed(self, pool: Pool) -> np.ndarray:
        """(history, interval). A history that is not removed, as in a simulation's design, is followed to the end."""
        time = np.arange(pool.n_occasions - 1)
        exposed = (time >= pool.first[:, None]) & (time < np.where(pool.removed, pool.last, len(time))[:, None])
        return exposed & pool.units.surveyed[1:, pool.unit].T if self.paired else exposed


def through_gaps(variables: Any) -> np.ndarray:
    """The known values of survival where gaps are left out: 1 in them."""
    return np.where(variables["_checked"], np.nan, 1.0)


def _refuse(data: Histories, bad: np.ndarray, fault: str) -> None:
    if (bad := bad & (data.freq != 0)).any():
        raise InputError(f"The animal in {data._name(int(bad.argmax()))} {fault}. Mend its history.")
