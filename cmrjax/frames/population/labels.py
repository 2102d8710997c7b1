"""The labels of what an open population reports: how animals enter, and how many there are."""

import numpy as np

from cmrjax._arrays import ratio
from cmrjax.data.factors import as_factor
from cmrjax.data.pooling import Pool
from cmrjax.frames.base import Labelled
from cmrjax.frames.population.term import INCLUSION

COUNTS = ("N_super", "N", "B", "f", "lambda")
REPORTED = ("b", "gamma", INCLUSION, *COUNTS)
_ONE_FOR_THE_STUDY = ("N_super", INCLUSION)
ALL = ""  # the name of all the groups together, and of the only one


def label(name: str, group: str, time: str = "") -> str:
    """Such as N, N[1995] or N[male,1995]."""
    levels = ",".join(filter(None, [group, time]))
    return f"{name}[{levels}]" if levels else name


def group_names(pool: Pool) -> list[str]:
    """Each unit's levels, joined by commas."""
    return [",".join(levels.values()) for levels in _group_levels(pool)]


def of_entry(pool: Pool, arrive: np.ndarray, augmented: bool) -> Labelled:
    """b, and with augmentation gamma and inclusion, from the chances of entering (occasion, draw, unit)."""
    groups, arrive = group_names(pool), arrive[pool.sets[0]._occasions.opens]
    found = _by_time(pool, "b", ratio(arrive, arrive.sum(0)), groups)
    if augmented:
        outside = 1 - np.cumsum(arrive, 0) + arrive
        found |= _by_time(pool, "gamma", np.minimum(ratio(arrive, outside), 1), groups)
        found |= _by_group(INCLUSION, arrive.sum(0), groups)
    return found


def of_counts(pool: Pool, alive: np.ndarray, entering: np.ndarray) -> Labelled:
    """N, B and their ratios from (occasion, draw, unit): for each group, and for all together."""
    groups, opens = group_names(pool), pool.sets[0]._occasions.opens
    alive, entering = alive[opens].astype(float), entering[opens].astype(float)
    if groups != [ALL]:
        alive = np.concatenate([alive, alive.sum(2, keepdims=True)], 2)
        entering = np.concatenate([entering, entering.sum(2, keepdims=True)], 2)
        groups = [*groups, ALL]
    before = np.where(alive[:-1] > 0, alive[:-1], np.nan)
    return (
        _by_group("N_super", entering.sum(0), groups)
        | _by_time(pool, "N", alive, groups)
        | _by_time(pool, "B", entering, groups)
        | _by_time(pool, "f", entering[1:] / before, groups)
        | _by_time(pool, "lambda", alive[1:] / before, groups)
    )


def cells(pool: Pool, quantity: str) -> dict[str, dict[str, str]]:
    """The group and time of every label that a reported quantity can have."""
    groups = dict(zip(group_names(pool), _group_levels(pool), strict=True))
    if quantity in COUNTS:
        groups[ALL] = dict.fromkeys(pool.units.covariates, "all")
    if quantity in _ONE_FOR_THE_STUDY:
        return {label(quantity, group): levels for group, levels in groups.items()}
    times = pool.sets[0].times
    return {label(quantity, group, time): levels | {"time": time} for group, levels in groups.items() for time in times}


def _group_levels(pool: Pool) -> list[dict[str, str]]:
    factors = {name: as_factor(values) for name, values in pool.units.covariates.items()}
    return [
        {name: factor.levels[factor.codes[0, unit]] for name, factor in factors.items()} for unit in range(pool.n_units)
    ]


def _by_group(name: str, values: np.ndarray, groups: list[str]) -> Labelled:
    """Label (draw, unit)."""
    return {label(name, group): values[:, unit] for unit, group in enumerate(groups)}


def _by_time(pool: Pool, name: str, values: np.ndarray, groups: list[str]) -> Labelled:
    """Label (period, draw, unit). A primary period takes the label of its first occasion."""
    occasions = pool.sets[0]._occasions
    times = [time for time, opens in zip(occasions.labels, occasions.opens, strict=True) if opens]
    return {
        label(name, group, time): draws[:, unit]
        for unit, group in enumerate(groups)
        for time, draws in zip(times, values, strict=False)
    }
