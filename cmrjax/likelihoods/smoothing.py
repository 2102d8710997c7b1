"""State probabilities given each whole history, by the forward-backward algorithm."""

import numpy as np

from cmrjax._arrays import ratio
from cmrjax.likelihoods.entry import unmarked
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.matrices import Matrices


def smooth(histories: Filter, m: Matrices) -> np.ndarray:
    """(state, occasion, node, history), the last state being dead; zero before first capture.

    A removed animal counts as dead from the next occasion.
    """
    steps = histories.steps(m)
    intervals, shape = len(histories.silent), (m.batch[0], len(histories))
    move, leave, like = (np.broadcast_to(a, (*a.shape[:-3], intervals, *a.shape[-2:])) for a in steps[:3])
    state = np.zeros((len(move) + 1, intervals + 1, *shape))
    for t in range(intervals + 1):
        if t:
            before = state[:-1, t - 1]
            state[:-1, t] = (before[:, None] * move[:, :, t - 1]).sum(0) * like[:, t - 1]
            state[-1, t] = state[-1, t - 1] + (before * leave[:, t - 1]).sum(0)
        state[:-1, t] += steps.start[:, 0] * histories.enters[t]
        state[:, t] = _normalised(state[:, t])
    ahead = np.ones((len(move) + 1, *shape))
    for t in reversed(range(intervals)):
        alive = (move[:, :, t] * (like[:, t] * ahead[:-1])).sum(1) + leave[:, t] * ahead[-1]
        ahead = _normalised(np.concatenate([alive, ahead[-1:] * (histories.silent[t] | histories.stops[t])]))
        state[:, t] = _normalised(state[:, t] * ahead)
    return state


def was_present(m: Matrices) -> np.ndarray:
    """In an open population: the chance that an unmarked animal alive at an occasion was there at the one before."""
    assert m.entry is not None
    return 1 - ratio(m.entry.arrive, unmarked(*m.entry[:3]))


def before_capture(histories: Filter, m: Matrices) -> np.ndarray:
    """The chance of being alive, (occasion, node, history), before first capture; zero from then on."""
    present = histories.by_history(was_present(m))
    alive = np.zeros(np.broadcast_shapes(present.shape, histories.enters.shape))
    for t in reversed(range(len(alive) - 1)):
        alive[t] = (alive[t + 1] + histories.enters[t + 1]) * present[t + 1]
    return alive


def _normalised(array: np.ndarray) -> np.ndarray:
    array = np.maximum(array, 0)
    return ratio(array, array.sum(0))
