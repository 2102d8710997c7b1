"""Prior-posterior overlap."""

from collections.abc import Mapping

import numpy as np

WEAK = 0.35
_BINS = 25


def overlaps(prior: Mapping[str, np.ndarray], posterior: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The area under both densities, for each label with prior draws.

    The bins are quantiles of the posterior, which resolves it however narrow it is, and makes the result the same on
    every scale. The outermost are split finer, since the prior takes over somewhere in the tails.
    """
    tail = np.array([0.0005, 0.002, 0.005, 0.01, 0.02])
    shares = np.concatenate([tail, np.linspace(0, 1, _BINS + 1)[1:-1], 1 - tail[::-1]])
    found = {}
    for name, draws in prior.items():
        below = np.searchsorted(np.sort(draws), np.quantile(posterior[name], shares)) / len(draws)
        found[name] = float(np.minimum(*(np.diff(each, prepend=0, append=1) for each in (below, shares))).sum())
    return found
