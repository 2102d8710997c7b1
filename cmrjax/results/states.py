"""Each animal's state probabilities, averaged over the posterior a block of draws at a time."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from cmrjax._errors import InputError
from cmrjax._progress import Progress
from cmrjax.binding import pointwise
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Route
from cmrjax.data.marray import MArray
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.smoothing import before_capture, smooth


def table(route: Route, values: np.ndarray, bar: Progress) -> pd.DataFrame:
    """Rows (animal, time), with a data set level in front if there are several; a column per state."""
    problem = route.problem
    if any(isinstance(data, MArray) for data in problem.sets):
        raise InputError("An m-array does not follow animals, so it has no state probabilities. Fit the histories.")
    pool, process = problem.pool, problem.process
    if route.pooling is None:
        total = _averaged(problem, values, bar, lambda m: smooth(problem.filter, m))
    else:
        alive = pointwise.state_probabilities(route.pooling, values, bar.advance)
        marked = np.arange(problem.calendar.count)[:, None] >= pool.first
        total = np.concatenate([alive, [np.maximum(marked - alive.sum(0), 0)]])
    if problem.population:
        total[0] += _averaged(problem, values, bar, lambda m: before_capture(problem.filter, m))
    time = np.arange(total.shape[1])[:, None]
    gone = pool.removed & (time > pool.last)
    columns = {"not entered" if problem.population else "unmarked": np.where(time < pool.first, 1 - total.sum(0), 0)}
    columns |= dict(zip(process.states, total, strict=False))
    columns |= {} if process.dead is None else {process.dead: total[-1] * ~gone}
    columns |= {"removed": gone * 1.0} if gone.any() else {}
    stacked, frames, at = np.array(list(columns.values())).T, [], 0
    for data in pool.sets:
        history = pool.inverse[at : at + len(data.freq)]
        rows, at = np.flatnonzero(history >= 0), at + len(data.freq)
        named = data._ids is not None and pd.Index(data._ids).is_unique
        index = pd.MultiIndex.from_product([data._ids[rows] if named else rows, data.times], names=["animal", "time"])  # type: ignore[index]
        frames.append(
            pd.DataFrame(stacked[history[rows], : data.n_occasions].reshape(len(index), -1), index, list(columns))
        )
    return frames[0] if len(frames) == 1 else pd.concat(frames, keys=range(len(frames)), names=["data"])


def _averaged(
    problem: Problem, values: np.ndarray, bar: Progress, chances: Callable[[Matrices], np.ndarray]
) -> np.ndarray:
    """The posterior mean of chances (..., node, history)."""
    total = np.zeros(())
    for block in problem.blocks(values):
        m, draws = problem.matrices(block), block.shape[1]
        found = chances(m)
        if problem.target.nodes:
            weights = problem.node_weights(m, draws).reshape(-1, len(problem.pool.weight))
            total = total + np.einsum("...nh,nh->...h", found, weights)
        else:
            total = total + found.mean(-2) * draws
        bar.advance(draws)
    return total / values.shape[1]
