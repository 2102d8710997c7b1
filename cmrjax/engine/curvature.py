"""Fitting a centring: the likelihood's slope and curvature in the random effects, from the density's gradients."""

from typing import NamedTuple

import numpy as np

from cmrjax._arrays import ratio
from cmrjax.engine import centring
from cmrjax.engine.centring import CURVATURE, IN_USE, LOGISTIC_VARIANCE, PULL, VARIANCE, Hierarchy

_STEP = 1e-4
_PROBES = 48


class Probe(NamedTuple):
    """Points (point, coordinate) whose gradients show the likelihood's curvature around the first of them."""

    points: np.ndarray
    turn: np.ndarray  # for each coordinate, the later point in which it moves
    sign: np.ndarray  # and which way


def probe(hierarchy: Hierarchy, draws: np.ndarray, rng: np.random.Generator) -> Probe:
    """Points around the mean of draws (coordinate, draw).

    Each leading coordinate moves alone. Other levels hardly act on each other, so many move at once, by random signs.
    """
    size, leading = len(draws), centring.leading(hierarchy, len(draws))
    multipliers = centring.multipliers(hierarchy, draws.mean(1, keepdims=True))[:, 0]
    centre = ratio((draws * centring.multipliers(hierarchy, draws)).mean(1), multipliers)
    level_by_level = np.concatenate([np.transpose(group.columns).ravel() for group in hierarchy.groups])
    together = level_by_level[~np.isin(level_by_level, leading)]
    turn, sign = np.zeros(size, int), np.ones(size)
    turn[leading] = np.arange(len(leading))
    turn[together] = len(leading) + np.arange(len(together)) % _PROBES
    sign[together] = rng.choice([-1.0, 1.0], len(together))
    moves = (turn == np.arange(turn.max() + 1)[:, None]) * sign
    return Probe(points=np.vstack([centre, centre + _STEP * moves]), turn=turn, sign=sign)


def fitted(hierarchy: Hierarchy, draws: np.ndarray, around: Probe, gradients: np.ndarray) -> np.ndarray:
    """The centring for draws (coordinate, draw), given the density's gradients at the points of a probe."""
    size, leading = len(draws), centring.leading(hierarchy, len(draws))
    multipliers = centring.multipliers(hierarchy, around.points.T).T
    scale, centre = multipliers[0], around.points[0] * multipliers[0]
    of_likelihood = np.nan_to_num(gradients) - _prior_slopes(hierarchy, around.points.T).T
    slopes = ratio(of_likelihood, multipliers) * (scale > 1e-4)
    changes = (slopes[0] - slopes[1:]) / _STEP
    is_deviation = (multipliers[1 : 1 + len(leading)] != scale).any(1)  # which the likelihood does not depend on
    coupling = ratio(changes[: len(leading)], scale[leading, None]) * ~is_deviation[:, None]

    found, start = np.zeros((centring.rows(hierarchy, size), size)), centring.first_coupling_row(hierarchy)
    for group, spans in zip(hierarchy.groups, centring.given(hierarchy, size), strict=True):
        own, count = np.array(group.columns), sum(map(len, spans))  # own is (effect, level)
        if hierarchy.may_be_entangled and _are_entangled(changes[around.turn[own[0]]][:, own[0]]):
            continue
        moved = own[:, None]
        curvature = _upright(ratio(changes[around.turn[moved], own] * around.sign[moved], scale[moved]), slopes[0, own])
        coupled = coupling[:count, own]
        at_zero = (curvature * centre[own]).sum(1) + np.tensordot(centre[leading[:count]], coupled, 1)
        found[IN_USE, own], found[PULL, own] = 1, slopes[0, own] + at_zero
        found[CURVATURE : CURVATURE + len(own), own] = curvature
        found[start : start + count, own] = coupled
    _fit_intercepts(hierarchy, draws, centre, found)
    return found


def _are_entangled(changes: np.ndarray) -> bool:
    """Whether the levels act on each other more than on themselves, as years do through a population's size."""
    own = abs(np.diagonal(changes))
    return len(own) <= _PROBES and bool(np.median(ratio(abs(changes).sum(1) - own, own)) > 1.5)


def _prior_slopes(hierarchy: Hierarchy, x: np.ndarray) -> np.ndarray:
    slopes = np.zeros(x.shape)
    for group, scatter in zip(hierarchy.groups, hierarchy.scatters(x), strict=True):
        own = np.array(group.columns)
        slopes[own] = -(scatter.precision * x[own]).sum(1)
    return slopes


def _upright(curvature: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Curvatures (effect, effect, level) that have a top, and within 2 of here, even where the likelihood has none."""
    sizes, axes = np.linalg.eigh((curvature + curvature.swapaxes(0, 1)).T / 2)
    sizes = np.maximum(sizes, abs(np.einsum("lab,al->lb", axes, slopes)) / 2)
    return np.einsum("lak,lk,lbk->abl", axes, sizes, axes)


def _fit_intercepts(hierarchy: Hierarchy, draws: np.ndarray, centre: np.ndarray, found: np.ndarray) -> None:
    """Fill in each intercept's mean, and the variance that it has beyond that of the mean of its effects."""
    scatters = hierarchy.scatters(draws)
    for intercept in centring.intercepts_of(hierarchy):
        group = next(group for group in hierarchy.groups if intercept in group.intercepts)
        effect = group.intercepts.index(intercept)
        if not found[IN_USE, group.columns[effect].start]:
            continue
        least = 1 / (found[CURVATURE + effect, group.columns[effect]].sum() + 1 / LOGISTIC_VARIANCE)
        shared = np.mean(centring.shared_variance(hierarchy, scatters, intercept))
        found[VARIANCE, intercept] = max(draws[intercept].var() - shared, least)
        found[PULL, intercept] = centre[intercept]
