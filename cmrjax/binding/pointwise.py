"""What each history makes of many draws, by the pooled route: its log-likelihood, and its state probabilities."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cmrjax._arrays import log_mean
from cmrjax._axes import DRAW, POINT
from cmrjax.binding.pooled import Evaluation, Pooling
from cmrjax.likelihoods.cutting import Cut
from cmrjax.likelihoods.piece_smoothing import Stretches, within_stretches

_BLOCK = 400_000  # numbers in a working array
Advance = Callable[[int], None]


def log_likelihoods(pooling: Pooling, values: np.ndarray, histories: np.ndarray) -> np.ndarray:
    """The log-likelihood of one animal with each of these histories, (draw, history)."""
    pieces, points = pooling.density.pieces, pooling.basis.shape[1]
    basis, pattern = pooling.basis[histories], pooling.pattern[histories]
    by_kind = {
        kind: _per_history(pooling.powers[kind][pattern], basis, counts.shape[1])
        for kind, counts in pieces.counts.items()
    }
    found, done = np.zeros((values.shape[1], len(histories))), 0
    for draws, evaluation in _evaluations(
        pooling, values, len(histories) // (points * len(pooling.density.quadrature))
    ):
        total, done = found[done : done + draws], done + draws
        for kind, powers in by_kind.items():
            logs = evaluation.logs[kind][:, :, 0]
            total += (powers @ logs.swapaxes(1, 2).reshape(-1, logs.shape[1])).T
        if pieces.classes is not None:
            integrated = log_mean(pieces.by_node(evaluation.logs), pooling.density.quadrature.weights[:, None, None], 1)
            weights = basis.T if integrated.shape[1] > 1 else 1.0
            total += (integrated[:, :, pooling.member[pattern]] * weights).sum(1)
    return found


def state_probabilities(pooling: Pooling, values: np.ndarray, advance: Advance) -> np.ndarray:
    """The posterior mean chance of each living state, (state, occasion, history). It is 0 before first capture."""
    stretches, states = Stretches.of(pooling.cut, pooling.member), pooling.problem.n_states
    within = _summed_over_draws(pooling, stretches, values, advance) / values.shape[1]
    step, stretch = _places_in_stretches(pooling.cut, stretches)
    basis = pooling.basis if within.shape[POINT] > 1 else np.ones((len(pooling.basis), 1))
    found = np.zeros((states, pooling.problem.pool.n_occasions, len(pooling.pattern)))
    for t in range(pooling.problem.pool.n_occasions):
        known = pooling.cut.known[pooling.pattern, t]
        found[:, t] = known == np.arange(states)[:, None]
        hidden = np.flatnonzero((known < 0) & (stretch[pooling.pattern, t] >= 0))
        pattern = pooling.pattern[hidden]
        found[:, t, hidden] = np.einsum("hsk,hk->sh", within[step[pattern, t], stretch[pattern, t]], basis[hidden])
    return np.clip(found, 0, 1)


def _summed_over_draws(pooling: Pooling, stretches: Stretches, values: np.ndarray, advance: Advance) -> np.ndarray:
    """The chances (step, stretch, state, point)."""
    total: np.ndarray = np.zeros(())
    for draws, evaluation in _evaluations(pooling, values, len(stretches.branch) * pooling.problem.n_states):
        weights = None if pooling.density.pieces.classes is None else _node_weights(pooling, evaluation)
        summed = within_stretches(pooling.cut, stretches, evaluation.entries, evaluation.beta, weights)
        # Where nothing here depends on the parameters, one column has stood for all the draws.
        arrays = [array for array in (evaluation.beta, evaluation.entries.first, weights) if array is not None]
        total = total + summed * (draws / max(array.shape[DRAW] for array in arrays))
        advance(draws)
    return total


def _places_in_stretches(cut: Cut, stretches: Stretches) -> tuple[np.ndarray, np.ndarray]:
    """For each (pattern, occasion): the steps since its stretch began, and that stretch, or -1."""
    step, stretch = np.zeros(cut.known.shape, int), np.full(cut.known.shape, -1)
    lengths = cut.depth[stretches.branch[stretches.stretch]]
    for ahead in range(lengths.max(initial=0) + 1):
        reaches = lengths >= ahead
        place = stretches.history[reaches], stretches.time[reaches] + ahead
        step[place], stretch[place] = ahead, stretches.stretch[reaches]
    return step, stretch


def _per_history(powers: Any, basis: np.ndarray, points: int) -> Any:
    """Sparse powers (history, factor) shared out among the points, as (history, factor and point)."""
    from scipy.sparse import csr_array

    if points == 1:
        return powers
    weights = powers.data[:, None] * basis.repeat(np.diff(powers.indptr), 0)
    columns = powers.indices[:, None] * points + np.arange(points)
    return csr_array((weights.ravel(), columns.ravel(), powers.indptr * points), (len(basis), powers.shape[1] * points))


def _node_weights(pooling: Pooling, evaluation: Evaluation) -> np.ndarray:
    """The posterior probability of each node, (class, draw, node, point)."""
    logs = pooling.density.pieces.by_node(evaluation.logs)
    return np.ascontiguousarray(np.moveaxis(pooling.density.quadrature.posterior(logs), -1, 0))


def _evaluations(pooling: Pooling, values: np.ndarray, rows: int) -> Iterator[tuple[int, Evaluation]]:
    """The draws in blocks, given the `rows` of the caller's largest array. Yields each block's size and evaluation."""
    density, states = pooling.density, pooling.problem.n_states
    rows = max(
        rows, len(pooling.cut.links) * states, max(density.tables.contexts) * states**2, pooling.member.max() + 1
    )
    step = max(_BLOCK // (rows * len(density.quadrature) * pooling.basis.shape[1]), 1)
    for first in range(0, values.shape[1], step):
        block = values[:, first : first + step]
        with np.errstate(all="ignore"):
            evaluation = density.evaluate(pooling.problem.design.split(block))
        yield block.shape[1], evaluation
