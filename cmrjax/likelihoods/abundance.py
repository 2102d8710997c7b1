"""Exact draws of population size and recruitment, given the histories.

Given the parameters, animals with the same first or last capture are exchangeable, so whole classes of them are moved
along in time by binomial draws.
"""

import numpy as np

from cmrjax._arrays import ratio
from cmrjax.data.pooling import Pool
from cmrjax.likelihoods.entry import unmarked
from cmrjax.likelihoods.marray import never_again
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.smoothing import was_present


def draw_population(
    m: Matrices, pool: Pool, caught: np.ndarray, blank: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers alive and entering, (occasion, node, unit).

    `caught` (node, history) and `blank` (node, unit) count the animals with each history, and with an all-zero one.
    """
    assert m.entry is not None
    count, shape = pool.events.shape[1], blank.shape
    time, dead = np.arange(count)[:, None], pool.events[np.arange(len(pool.last)), pool.last] > 1
    in_unit = pool.unit[:, None] == np.arange(shape[1])

    def tally(where: np.ndarray) -> np.ndarray:
        members = (where[:, :, None] & in_unit).swapaxes(0, 1).reshape(len(in_unit), -1)
        counts = (caught @ members.astype(float)).reshape(len(caught), count, -1).swapaxes(0, 1)
        return counts.round().astype(np.int64) + np.zeros(shape, np.int64)

    def thin(animals: np.ndarray, chance: np.ndarray) -> np.ndarray:
        return rng.binomial(animals, np.clip(chance, 0, 1))

    # Animals never caught: each is last alive at some occasion, or was never there.
    p, phi = m.entry.p, m.entry.phi
    lost = unmarked(*m.entry[:3]) * (1 - p) * np.concatenate([1 - phi, np.ones_like(p[:1])])
    left = np.cumsum(lost[::-1], 0)[::-1] + np.maximum(1 - m.entry.arrive.sum(0), 0)
    alive, entering = tally(time == pool.first), np.zeros((count, *shape), np.int64)
    for t in range(count):
        leaving = thin(blank, ratio(lost[t], left[t]))
        alive[t], blank = alive[t] + leaving, blank - leaving
    present = was_present(m)
    for t in reversed(range(1, count)):
        earlier = thin(alive[t], present[t])
        entering[t] = alive[t] - earlier
        alive[t - 1] += earlier
    entering[0] = alive[0]

    # Marked animals: known alive up to their last encounter, and perhaps beyond.
    alive += tally((time > pool.first) & (time <= pool.last - dead))
    chi = never_again(m, 1, count - 1)[0]
    ahead = np.concatenate([chi[-1, 1:], np.ones_like(chi[-1, :1])])
    lasts = ratio(m.move[0, 0] * m.miss[0] * ahead, chi)
    released, missing = tally((time == pool.last) & ~pool.removed & ~dead), np.zeros(shape, np.int64)
    for t in range(count - 1):
        if len(lasts) == 1:
            missing = thin(released[t] + missing, lasts[0, t])
        else:
            missing = thin(released[t], lasts[0, t]) + thin(missing, lasts[-1, t])
        alive[t + 1] += missing
    return alive, entering
