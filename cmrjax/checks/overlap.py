"""What the data can tell about each label: whether it is confounded, and how far its posterior overlaps its prior."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

WEAK = 0.35
_BINS = 25


def identifiability(
    prior: Mapping[str, np.ndarray], posterior: Mapping[str, np.ndarray], confounded: list[list[str]]
) -> pd.DataFrame:
    """A row for each label that has prior draws or is in one of the `confounded` groups."""
    others = {label: [other for other in group if other != label] for group in confounded for label in group}
    shares = overlaps(prior, posterior)
    shares |= {label: np.nan for label in others if label not in shares}
    table = pd.DataFrame(index=pd.Index(list(shares), name="label"))
    table["confounded"] = [label in others for label in shares]
    table["confounded_with"] = [", ".join(others.get(label, ())) for label in shares]
    table["overlap"] = list(shares.values())
    return table.assign(weak=table["overlap"] > WEAK)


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
