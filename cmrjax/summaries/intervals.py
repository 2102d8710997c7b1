"""Intervals from an estimate and its standard error."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd

from cmrjax._arrays import logit, sigmoid

_SCALES = (["probability"], ["sd", "rate"], ["correlation"])


def quantile(level: float) -> float:
    """Of the standard normal, for a two-sided interval."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def linked(values: np.ndarray, kinds: Sequence[str]) -> np.ndarray:
    """Values on their kinds' scales: logit for a probability, log for what is positive, atanh for a correlation."""
    with np.errstate(all="ignore"):
        return np.select(_on_scale(kinds), [logit(values), np.log(values), np.arctanh(values)], values)


def stretch(values: np.ndarray, kinds: Sequence[str]) -> np.ndarray:
    """The slope of the inverse of `linked`."""
    return np.select(_on_scale(kinds), [values * (1 - values), values, 1 - values**2], 1.0)


def wald(estimate: np.ndarray, se: np.ndarray, kinds: Sequence[str], level: float) -> pd.DataFrame:
    """A table with intervals that are symmetric on that scale."""

    def end(side: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            on_scale = linked(estimate, kinds) + side * quantile(level) * se / stretch(estimate, kinds)
            ends = [sigmoid(on_scale), np.exp(on_scale), np.tanh(on_scale)]
        return np.where(se == 0, estimate, np.select(_on_scale(kinds), ends, on_scale))

    return pd.DataFrame({"estimate": estimate, "se": se, "lower": end(-1), "upper": end(1)})


def above(table: pd.DataFrame, least: np.ndarray, lognormal: bool, level: float) -> pd.DataFrame:
    """Where a row has a `least` value, its interval becomes that of the excess, so that it stays above."""
    excess, bounded = table.estimate - least, np.isfinite(least) & (table.se > 0)
    with np.errstate(all="ignore"):
        spread = table.se / excess
        factor = np.exp(quantile(level) * (np.sqrt(np.log1p(spread**2)) if lognormal else spread))
    return table.assign(
        lower=table.lower.mask(bounded, least + excess / factor),
        upper=table.upper.mask(bounded, least + excess * factor),
    )


def _on_scale(kinds: Sequence[str]) -> list[np.ndarray]:
    return [np.isin(kinds, names) for names in _SCALES]
