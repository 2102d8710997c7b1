"""Each animal's state probabilities, averaged over the posterior a block of draws at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._axes import NODE
from cmrjax._errors import InputError
from cmrjax._progress import Progress
from cmrjax.binding import pointwise
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Route
from cmrjax.data.marray import MArray
from cmrjax.data.pooling import Pool
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.smoothing import smooth


def table(route: Route, values: np.ndarray, progress: bool | None = False) -> pd.DataFrame:
    """Rows (animal, time), with a data set level in front if there are several; a column per state."""
    problem = route.problem
    if any(isinstance(data, MArray) for data in problem.sets):
        raise InputError("An m-array does not follow animals, so it has no state probabilities. Fit the histories.")
    before_capture: Any = partial(problem.frame.states_before_capture, problem)
    passes = 1 if before_capture(problem.matrices(values[:, :1])) is None else 2
    with Progress(progress, "state probabilities", passes * values.shape[1]) as bar:
        chances = _once_marked(route, values, bar)
        if passes == 2:
            earlier = _averaged(problem, values, bar, before_capture)
            chances[: len(earlier)] += earlier
    return _by_animal(problem.pool, _columns(problem, chances))


def _once_marked(route: Route, values: np.ndarray, bar: Progress) -> np.ndarray:
    """(state, occasion, history), the last state being dead; zero before first capture."""
    problem = route.problem
    if route.pooling is None or len(problem.candidates):
        return _averaged(problem, values, bar, partial(smooth, problem.filter))
    alive = pointwise.state_probabilities(route.pooling, values, bar.advance)
    marked = np.arange(problem.pool.n_occasions)[:, None] >= problem.pool.first
    return np.concatenate([alive, [np.maximum(marked - alive.sum(0), 0)]])


def _averaged(
    problem: Problem, values: np.ndarray, bar: Progress, chances: Callable[[Matrices], np.ndarray]
) -> np.ndarray:
    """The posterior mean of chances (..., node, history)."""
    total = np.zeros(())
    for block in problem.blocks(values):
        matrices, draws = problem.matrices(block), block.shape[1]
        if problem.quadrature.nodes or len(problem.candidates):
            weights = _weights(problem, matrices, block).reshape(-1, problem.pool.n_histories)
            total = total + np.einsum("...nh,nh->...h", chances(matrices), weights)
        else:
            total = total + chances(matrices).mean(NODE) * draws
        bar.advance(draws)
    for batch in problem.imputation.candidates.batches if problem.imputation else ():
        candidates = batch.histories.reshape(len(batch.animals), -1)
        total[..., candidates[:, 0]] = total[..., candidates].sum(-1)
    return total / values.shape[1]


def _weights(problem: Problem, matrices: Matrices, values: np.ndarray) -> np.ndarray:
    """The posterior probability of each node and candidate, (draw, node, history)."""
    weights = np.ones((values.shape[1], 1, problem.pool.n_histories))
    if problem.quadrature.nodes:
        weights = problem.node_weights(matrices, values.shape[1])
    if problem.imputation is not None and len(problem.candidates):
        logs = problem.pointwise(values, Filter.of(problem.pool, rows=problem.candidates))
        weights[..., problem.candidates] *= problem.imputation.weigh(values, logs).share[:, None]
    return weights


def _columns(problem: Problem, chances: np.ndarray) -> dict[str, np.ndarray]:
    """Each column of the table, as (occasion, history)."""
    pool, process, time = problem.pool, problem.process, np.arange(problem.pool.n_occasions)[:, None]
    *living, dead = chances
    left, leavers = problem.frame.leavers(pool)
    removed = leavers & (time > pool.last)
    columns = {problem.frame.before_first: np.where(time < pool.first, 1 - chances.sum(0), 0)}
    named = list(zip(process.states, living, strict=True))
    if process.dead is not None:
        named.append((process.dead, np.where(removed, 0, dead)))
    for name, own in named:  # states that share a name are one to the user
        columns[name] = columns.get(name, 0) + own
    if removed.any():
        columns[left] = removed.astype(float)
    return columns


def _by_animal(pool: Pool, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    by_history, frames, start = np.array(list(columns.values())).T, [], 0
    for data in pool.sets:
        history = pool.inverse[start : start + len(data.freq)]
        rows, start = np.flatnonzero(history >= 0), start + len(data.freq)
        index = pd.MultiIndex.from_product([data._animals()[rows], data.times], names=["animal", "time"])
        chances = by_history[history[rows], : data.n_occasions].reshape(len(index), -1)
        frames.append(pd.DataFrame(chances, index, list(columns)))
    return frames[0] if len(frames) == 1 else pd.concat(frames, keys=range(len(frames)), names=["data"])
