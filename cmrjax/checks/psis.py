"""Pareto-smoothed importance sampling (Vehtari and others 2024), for many histories at once.

ArviZ's takes them one at a time, which for a large study is most of a comparison's time. Tests hold this one to it.
"""

from typing import NamedTuple

import numpy as np


class Scores(NamedTuple):
    """For one animal with each distinct history."""

    left_out: np.ndarray  # its log predictive density
    left_in: np.ndarray
    pareto_k: np.ndarray


def scores(logs: np.ndarray, efficiency: float) -> Scores:
    """From log-likelihoods (history, draw). `efficiency` is the effective share of the draws."""
    draws = logs.shape[1]
    length = int(min(draws / 5, 3 * np.sqrt(draws / efficiency)))
    least = logs.min(1, keepdims=True)
    weights = np.maximum(np.exp(least - logs), 1e-300)  # 1 / likelihood, with a largest of 1
    left_in = np.log((1 / weights).mean(1)) + least[:, 0]
    weights.partition(draws - length - 1, axis=1)
    cutoff, tail = weights[:, -length - 1, None], np.sort(weights[:, -length:], 1)
    varies = tail[:, -1] - tail[:, 0] > 1e-12
    shape, smoothed = np.zeros(len(logs)), tail.copy()
    shape[varies], above = _pareto(np.maximum(tail - cutoff, 1e-300)[varies])
    smoothed[varies] = np.minimum(cutoff[varies] + above, 1)
    # Outside the tail, weight * likelihood is the same in every draw.
    total = weights[:, :-length].sum(1) + smoothed.sum(1)
    left_out = np.log((draws - length + (smoothed / tail).sum(1)) / total) + least[:, 0]
    return Scores(left_out=left_out, left_in=left_in, pareto_k=shape)


def _pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit a generalised Pareto to each sorted row, by Zhang and Stephens (2009). Returns its shape and quantiles."""
    count = excess.shape[1]
    points = 30 + int(np.sqrt(count))
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    theta = grid / (3 * excess[:, int(count / 4 + 0.5) - 1, None]) + 1 / excess[:, -1:]
    shapes = np.log1p(-theta[:, :, None] * excess[:, None]).mean(2)
    heights = count * (np.log(-theta / shapes) - shapes - 1)
    posterior = np.exp(heights - heights.max(1, keepdims=True))
    theta = (theta * posterior).sum(1, keepdims=True) / posterior.sum(1, keepdims=True)
    shape = np.log1p(-theta * excess).mean(1, keepdims=True)
    scale, shape = -shape / theta, (count * shape + 10 * 0.5) / (count + 10)  # a weak prior on the shape
    with np.errstate(over="ignore"):
        return shape[:, 0], scale * np.expm1(-shape * np.log1p(-(np.arange(count) + 0.5) / count)) / shape
