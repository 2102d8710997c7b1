"""The posterior predictive check, on m-arrays split into newly and previously marked animals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import ratio
from cmrjax._axes import UNIT, after_missed, after_seen, at_time
from cmrjax._progress import Progress
from cmrjax.binding import covariates
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Route
from cmrjax.checks import imputed
from cmrjax.data import limits
from cmrjax.data.factors import group_rows
from cmrjax.frames.base import Rows
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.tree import rows_of


@dataclass(frozen=True, repr=False, eq=False)
class Distances:
    """Freeman-Tukey distances from the expected m-array, draw by draw."""

    observed: np.ndarray
    replicated: np.ndarray

    @property
    def p_value(self) -> float:
        """The share of draws in which the replicate is the further. Near 0, the model fits badly."""
        return float((self.replicated > self.observed).mean() + (self.replicated == self.observed).mean() / 2)

    @property
    def _p(self) -> str:
        """The p-value in words. The draws cannot show one below 1 in their number."""
        return f"p = {self.p_value:.3f}" if self.p_value >= 0.001 else f"p < {max(1 / len(self.observed), 0.001):.3f}"

    def __repr__(self) -> str:
        verdict = (
            "The data stray further from the model than it predicts." if self.p_value < 0.05 else "No sign of misfit."
        )
        return (
            f"Predictive check: {self._p} (Freeman-Tukey distance {self.observed.mean():.1f} observed, "
            f"{self.replicated.mean():.1f} replicated). {verdict}"
        )


class _Releases(NamedTuple):
    """The animals released, in groups of one occasion, kind (0 newly marked, 1 marked before), code and unit.

    The groups are sorted by those, so that the groups of each row of the m-array lie together.
    """

    time: np.ndarray
    kind: np.ndarray
    code: np.ndarray
    unit: np.ndarray
    animals: np.ndarray


def check(route: Route, values: np.ndarray, rng: np.random.Generator, progress: bool | None = False) -> Distances:
    """Each row of releases is a multinomial draw over when and how they are next met."""
    problem = route.problem
    assembly, place = covariates.rounded(problem)
    kinds: list[Callable[[Matrices, int], Rows | None]] = [partial(problem.frame.predictive_rows, problem, place=place)]
    width, parts = 1, []
    if problem.frame.has_marray:
        observed, releases, rows = _observed(problem, place, _animals(route, values))
        width = max(len(releases.time), observed.size // len(problem.quadrature)) // problem.pool.n_occasions
        kinds.insert(0, partial(_marray_rows, problem, observed, releases, rows))
    with Progress(progress, "predictive check", values.shape[1]) as bar:
        for block in problem.blocks(values, max(width, 1), units=place.max() + 1):
            matrices, draws = assembly.matrices(problem.design.split(block)), block.shape[1]
            compared = [rows_of_kind(matrices, draws) for rows_of_kind in kinds]
            parts.append(np.sum([_distances(each, rng) for each in compared if each is not None], 0))
            bar.advance(draws)
    from_observed, from_replicated = np.concatenate(parts, 1)
    return Distances(observed=from_observed, replicated=from_replicated)


def _marray_rows(
    problem: Problem, observed: np.ndarray, releases: _Releases, rows: np.ndarray, matrices: Matrices, draws: int
) -> Rows:
    met = _expected(problem, matrices, releases, rows, draws).reshape(draws, len(observed), observed.shape[1] - 1)
    expected = np.concatenate([met, np.maximum(observed.sum(1) - met.sum(2), 0)[..., None]], 2)
    return Rows(observed=observed, shares=ratio(expected, expected.sum(2, keepdims=True)))


def _animals(route: Route, values: np.ndarray) -> np.ndarray:
    """Those with each history. One that lacks a covariate is shared among its candidates as the posterior has it."""
    animals = route.exact.pool.weight * imputed.mean_shares(route, values[:, :: max(values.shape[1] // 100, 1)])
    for batch in route.exact.imputation.candidates.batches if route.exact.imputation else ():
        animals[batch.histories] *= batch.histories[0].size
    return animals


def _distances(rows: Rows, rng: np.random.Generator) -> np.ndarray:
    """Of the observed rows, and of a replicate, in each draw. A fraction of an animal is replicated by its mean."""
    totals = rows.observed.sum(1)
    whole, expected = np.floor(totals).astype(np.int64), rows.shares * totals[:, None]
    replicate = rng.multinomial(whole, rows.shares) + (totals - whole)[:, None] * rows.shares
    return np.array([((np.sqrt(counts) - np.sqrt(expected)) ** 2).sum((1, 2)) for counts in (rows.observed, replicate)])


def _observed(problem: Problem, place: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, _Releases, np.ndarray]:
    """The m-arrays' rows that have releases, as (row, cell); the releases; and each group's row.

    `place` gives each of the pool's units its place on the matrices' unit axis.
    """
    pool, codes, intervals = problem.pool, len(problem.process.codes), problem.calendar.count - 1
    history, time = np.nonzero(pool.events)
    code, again = pool.events[history, time].astype(int) - 1, np.append(history[1:] == history[:-1], False)
    cell = np.where(again, np.roll((time - 1) * codes + code, -1), intervals * codes)
    kept = problem.released()[history, time]
    history, time, code, cell = history[kept], time[kept], code[kept], cell[kept]
    kind, unit = (time > pool.first[history]).astype(int), pool.unit[history]
    row_keys = [time, kind, code, pool.units.dataset[unit]]
    row, leaders = group_rows(row_keys, len(time))
    limits.check("design cells", len(leaders) * intervals * codes, "The check needs a smaller study.")
    observed = np.zeros((len(leaders), intervals * codes + 1))
    np.add.at(observed, (row, cell), weight[history])
    unit = place[unit]
    group, first = group_rows([*row_keys, unit], len(time))
    animals = np.bincount(group, weight[history])
    releases = _Releases(time=time[first], kind=kind[first], code=code[first], unit=unit[first], animals=animals)
    return observed.round(9), releases, row[first]


def _expected(problem: Problem, matrices: Matrices, releases: _Releases, rows: np.ndarray, draws: int) -> np.ndarray:
    """The expected next encounters, (draw, row, later interval, code).

    Hidden states and random effects of id are shared out among each group's animals as the model expects: by `first`
    among the newly marked, and among the others as in the animals of that unit that it expects to have come back.
    """
    from scipy.sparse import csr_array

    states, codes, intervals = problem.n_states, problem.pool.n_codes, problem.pool.n_occasions - 1
    groups, units, weights = len(rows), releases.unit.max(initial=0) + 1, np.tile(problem.quadrature.weights, draws)
    into_row = csr_array((np.ones(groups), (rows, np.arange(groups))), (rows.max(initial=-1) + 1, groups)).tocsc()
    into_unit = csr_array((np.ones(groups), (releases.unit, np.arange(groups))), (units, groups)).tocsc()

    def at(array: np.ndarray, t: int, groups: slice) -> np.ndarray:
        """An array at one time, for these groups: (group or 1, ..., node)."""
        by_unit = np.moveaxis(at_time(array, t), UNIT, 0)
        return rows_of(by_unit, releases.unit[groups])

    waiting = np.zeros((groups, states, len(weights)))
    returned = np.zeros((units, states, codes, len(weights)))
    met = np.zeros((into_row.shape[0], intervals, codes, draws))
    for t in range(intervals):
        start, stop = np.searchsorted(releases.time, [t, t + 1])
        new = slice(start, stop)
        first = np.broadcast_to(at(matrices.first, t, new), (stop - start, *returned.shape[1:]))
        mix = returned[releases.unit[new], :, releases.code[new]]
        unmarked = np.flatnonzero(releases.kind[new] == 0)
        mix[unmarked] = first[unmarked, :, releases.code[new][unmarked]] * weights
        mix = mix.reshape(len(mix), states, draws, len(problem.quadrature))
        shares = ratio(mix, mix.sum((1, 3), keepdims=True)).reshape(waiting[new].shape)
        waiting[new] = shares * releases.animals[new, None, None]

        returned = np.zeros(returned.shape)
        for trap, part in ((after_seen, new), (after_missed, slice(0, start))):
            move, see, miss = (at(trap(array), t, part) for array in (matrices.move, matrices.see, matrices.miss))
            arrived = np.einsum("ga...,gab...->gb...", waiting[part], move)
            waiting[part] = arrived * miss
            seen = (arrived[:, :, None] * see).reshape(len(arrived), returned[0].size)
            returned += (into_unit[:, part] @ seen).reshape(returned.shape)
            met[:, t] += (into_row[:, part] @ seen).reshape(len(met), states, codes, draws, -1).sum((1, 4))
    return np.moveaxis(met, -1, 0)
