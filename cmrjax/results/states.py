"""Each animal's state probabilities, averaged over the posterior a block of draws at a time."""

import numpy as np
import pandas as pd

from cmrjax._errors import InputError
from cmrjax.binding.problem import Problem
from cmrjax.data.marray import MArray
from cmrjax.likelihoods.smoothing import before_capture, smooth


def table(problem: Problem, values: np.ndarray) -> pd.DataFrame:
    """Rows (animal, time), with a data set level in front if there are several; a column per state."""
    if any(isinstance(data, MArray) for data in problem.sets):
        raise InputError("An m-array does not follow animals, so it has no state probabilities. Fit the histories.")
    pool, process = problem.pool, problem.process
    total = np.zeros((len(process.states) + 1, *pool.events.T.shape))
    for block in problem.blocks(values):
        m = problem.matrices(block)
        state = smooth(problem.filter, m)
        if problem.population:
            state[0] += before_capture(problem.filter, m)
        if problem.target.nodes:
            total += (state * problem.node_weights(m, block.shape[1]).reshape(state.shape[2:])).sum(2)
        else:
            total += state.mean(2) * block.shape[1]
    total /= values.shape[1]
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
