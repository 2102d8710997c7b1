"""Fletcher's (2012) estimate of overdispersion. With O observed and E expected, over all H possible histories,

    c_hat = (X^2 / df) / (sum(O / E) / H)        where X^2 = sum(O^2 / E) - sum(O)

The animals of a cohort share their variables and whatever the likelihood takes as given, and df = H - cohorts - K.
"""

from collections import Counter

import numpy as np

from cmrjax._axes import TRAP
from cmrjax._errors import InputError
from cmrjax.binding.problem import Problem
from cmrjax.data.factors import group_rows
from cmrjax.data.marray import MArray
from cmrjax.summaries.maximum import Maximum


def fletcher(maximum: Maximum) -> float:
    """Raises `InputError` where the histories are no multinomial sample."""
    problem, estimate = maximum.problem, maximum.values[:, :1]
    _check(problem)
    pool, frame, everyone = problem.pool, problem.frame, np.arange(problem.pool.n_histories)
    spells = frame.spells(problem)
    spell = spells.argmax(0)[pool.first]
    given_code = pool.events[everyone, pool.first] * (not (frame.models_arrival or frame.models_first_code))
    cohort, leaders = group_rows([pool.unit, spell, given_code], pool.n_histories)
    possible = _Possible(problem).count(pool.unit[leaders], spells[spell[leaders]], given_code[leaders])
    log_chance = problem.pointwise(estimate)[0] - frame.log_chance_in_data(problem, estimate)[0, pool.unit]
    log_chance += frame.log_share_expected(problem, estimate)[pool.unit]
    tells = possible > 1
    observed = pool.weight[tells[cohort]]
    expected = (np.bincount(cohort, pool.weight)[cohort] * np.exp(log_chance))[tells[cohort]]
    histories = possible[tells].sum()
    freedom = histories - tells.sum() - maximum.redundancy.rank
    if freedom <= 0:
        raise InputError("the model has as many parameters as the histories can tell")
    pearson = (observed**2 / expected).sum() - observed.sum()
    return float(pearson / freedom / ((observed / expected).sum() / histories))


def _check(problem: Problem) -> None:
    if not problem.frame.has_marray:
        raise InputError("known fates and nests have no such test")
    if any(isinstance(data, MArray) for data in problem.sets) and not problem.process.marking.any_code:
        raise InputError("an m-array does not hold the histories")
    if problem.pool.removed.any():
        raise InputError("it does not allow for animals that were removed")
    if len(problem.candidates):
        raise InputError("it does not allow for missing covariates")


class _Possible:
    """Counts histories, by following the set of states that each beginning leaves possible. The last state is dead."""

    def __init__(self, problem: Problem) -> None:
        matrices, pool = problem.matrices(problem.design.values(problem.design.generic())), problem.pool

        def where(array: np.ndarray, times: int) -> np.ndarray:
            """(unit, time, ...)."""
            anywhere = (array > 0).any(-2)
            return np.broadcast_to(anywhere, (*anywhere.shape[:-2], times, pool.n_units)).T.swapaxes(2, 3)

        moves = np.concatenate([matrices.move, matrices.die[:, None]], 1).max(TRAP)
        shows = np.concatenate([matrices.miss[:, None], matrices.see], 1).max(TRAP)
        self.moves = np.pad(where(moves, pool.n_occasions - 1), [(0, 0), (0, 0), (0, 1), (0, 0)])
        self.shows = np.pad(where(shows, pool.n_occasions - 1), [(0, 0), (0, 0), (0, 1), (0, 0)])
        self.first = np.pad(where(matrices.first, pool.n_occasions), [(0, 0), (0, 0), (0, 1), (0, 0)])
        self.moves[..., -1, -1] = self.shows[..., -1, 0] = True

    def count(self, unit: np.ndarray, spell: np.ndarray, code: np.ndarray) -> np.ndarray:
        """For cohorts of a unit, first caught in a spell (cohort, occasion), with a code or with any (0)."""
        tables = np.concatenate([each.reshape(len(each), -1) for each in (self.moves, self.shows, self.first)], 1)
        kind = np.unique(np.packbits(tables, axis=1), axis=0, return_inverse=True)[1].ravel()
        alike, leaders = group_rows([kind[unit], spell.argmax(1), code], len(unit))
        return np.array([self._count(unit[k], spell[k], code[k]) for k in leaders])[alike]

    def _count(self, unit: int, spell: np.ndarray, code: int) -> float:
        counts: Counter[tuple[bool, ...]] = Counter()
        for t, starts in enumerate(spell):
            before, counts = counts, Counter()
            for states, number in before.items():
                reached = self.moves[unit, t - 1][list(states)].any(0)
                for shown in self.shows[unit, t - 1].T & reached:
                    if shown.any():
                        counts[tuple(shown)] += number
            for k, states in enumerate(self.first[unit, t].T if starts else ()):
                if states.any() and code in (0, k + 1):
                    counts[tuple(states)] += 1
        return float(min(counts.total(), 10**300))
