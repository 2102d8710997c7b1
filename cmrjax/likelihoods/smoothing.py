"""State probabilities given each whole history, by the forward-backward algorithm.

    P(state a at t | history) is proportional to so_far[a, t] * ahead[a, t]

`so_far` is the filter's `alive`, with the dead as a last state. `ahead` is the chance of the rest of the history:

    ahead[a, t] = sum over b of move[a, b] * like[b] * ahead[b, t + 1] + leave[a] * ahead[dead, t + 1]
"""

import numpy as np

from cmrjax._arrays import ratio
from cmrjax._axes import at_time
from cmrjax.likelihoods.forward import Filter, Steps
from cmrjax.likelihoods.matrices import Matrices

_LIVING, _DEAD = slice(-1), -1


def smooth(histories: Filter, matrices: Matrices) -> np.ndarray:
    """(state, occasion, node, history), the last state being dead; zero before first capture.

    A removed animal counts as dead from the next occasion.
    """
    steps = histories.steps(matrices)
    chances = _so_far(histories, steps, matrices.nodes)
    ahead = np.ones(chances[:, 0].shape)
    for t in reversed(range(len(histories.silent))):
        move, leave, like = at_time(steps.move, t), at_time(steps.leave, t), at_time(steps.like, t)
        if_alive = (move * (like * ahead[_LIVING])).sum(1) + leave * ahead[_DEAD]
        if_dead = ahead[_DEAD] * (histories.silent[t] | histories.stops[t])
        ahead = _normalised(np.concatenate([if_alive, [if_dead]]))
        chances[:, t] = _normalised(chances[:, t] * ahead)
    return chances


def _so_far(histories: Filter, steps: Steps, nodes: int) -> np.ndarray:
    chances = np.zeros((len(steps.move) + 1, len(histories.enters), nodes, len(histories)))
    for t, enters in enumerate(histories.enters):
        if t > 0:
            alive = chances[_LIVING, t - 1]
            chances[_LIVING, t] = (alive[:, None] * at_time(steps.move, t - 1)).sum(0) * at_time(steps.like, t - 1)
            chances[_DEAD, t] = chances[_DEAD, t - 1] + (alive * at_time(steps.leave, t - 1)).sum(0)
        chances[_LIVING, t] += steps.start * enters
        chances[:, t] = _normalised(chances[:, t])
    return chances


def _normalised(array: np.ndarray) -> np.ndarray:
    array = np.maximum(array, 0)
    return ratio(array, array.sum(0))
