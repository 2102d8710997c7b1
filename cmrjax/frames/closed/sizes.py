"""The number present in each closed period.

Each animal caught stands for 1 / caught animals. With the prior 1 / N, the number missed beside n such animals is
negative binomial: Poisson, with a mean that is gamma(n) * (1 - caught) / caught.
"""

import numpy as np
import pandas as pd

from cmrjax._arrays import ratio
from cmrjax._errors import listing
from cmrjax.data.pooling import Pool
from cmrjax.frames.base import Bound

_LARGEST = 1e15  # whole numbers are exact up to about here
_WIDE = 4  # an interval's upper end over its lower
_FEW = 0.02  # the share caught, below which a size is a guess


def by_unit(pool: Pool, within: np.ndarray, animals: np.ndarray) -> np.ndarray:
    """The animals caught in each (period, draw, unit), from those with each (draw, history)."""
    counts = np.zeros((len(within), len(animals), pool.n_units))
    for period, occasions in enumerate(within):
        caught = np.flatnonzero(pool.events[:, occasions].any(1))
        np.add.at(counts[period].T, pool.unit[caught], animals[:, caught].T)
    return counts


def sizes(problem: Bound, within: np.ndarray, values: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """N in each (period, draw, unit): drawn if there is an `rng`, and else the parameter or its expected value."""
    catch, draws = problem.matrices(values).arrival, values.shape[1]
    if catch.size is not None:
        return problem.quadrature.by_draw(catch.size, draws)
    animals = by_unit(problem.pool, within, problem.animals(values, rng))
    caught = problem.quadrature.by_draw(catch.caught, draws)
    odds = ratio(np.maximum(1 - caught, 0), caught)
    if rng is None:
        return animals * (1 + odds)
    shape = np.broadcast_to(animals, np.broadcast_shapes(animals.shape, odds.shape))
    return animals + rng.poisson(np.minimum(rng.gamma(shape) * odds, _LARGEST))


def variance(problem: Bound, within: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """That of the sum of 1 / caught in each (period, unit), if the parameters were known."""
    caught = problem.quadrature.by_draw(problem.matrices(estimate).arrival.caught, draws=1)
    return (by_unit(problem.pool, within, problem.animals(estimate)) * ratio(1 - caught, caught**2))[:, 0]


def doubts(table: pd.DataFrame, caught: pd.Series, heterogeneous: bool) -> list[str]:
    """What the data leave open, from the `middle`, `lower` and `upper` of each size."""
    found = []
    if (empty := caught == 0).any():
        found.append(f"No animal was caught for {listing(caught.index[empty], 5)}, so that 0 is not an estimate.")
    no_interval = table.upper.isna() & (table.middle > caught + 0.5)
    vague = (table.upper > _WIDE * table.lower) | (caught < _FEW * table.middle) | no_interval
    if (vague := vague & ~empty).any():
        found.append(
            f"The data barely identify {listing(table.index[vague], 5)}: they cannot tell how many animals were never "
            "caught. That happens with few recaptures, or where catchability differs much. Do not report more than "
            "the lower limit. Simplify p, or give it a prior from another study."
        )
    if heterogeneous and (assumed := ~vague & (table.upper > 2 * caught)).any():
        found.append(
            f"The data barely identify {listing(table.index[assumed], 5)}: half the animals may never have been "
            "caught, and their number then follows from the shape that is assumed for their catchability. Other "
            "shapes can fit as well and give other sizes. Try both classes=2 and (1 | id), and report the range."
        )
    return found
