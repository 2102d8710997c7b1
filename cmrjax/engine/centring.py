"""Coordinates in which random effects are independent of their standard deviation, however much data each level has.

A density writes each effect as sd * x, with x standard normal. That form suits levels with little data, and mixes badly
when they have much. Suppose that the log-likelihood is quadratic in an effect, with curvature `precision`, and with a
slope at 0 of `pull - coupling @ others`, where the others are the coordinates that are not effects. Given all those,

    x is normal, with mean sd * (pull - coupling @ others) / shrink and variance 1 / shrink,
    where shrink = 1 + precision * sd^2.

So the sampler moves u, the standardised x. The intercept is standardised too, since it is known no better than the mean
of its effects. This is only a change of variables: if the quadratic is poor, sampling is slower but no less exact.

A `centring` is an array with a column per coordinate. All zeros leave the coordinates as they are.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from cmrjax._arrays import Array, ratio, xp

_PRECISION, _PULL, _COUPLING = 0, 1, 2  # rows. In an intercept's column the first two hold its own variance and mean
_LOGISTIC_VARIANCE = 3.3  # no intercept is vaguer than its default prior
_STEP = 1e-4
_PROBES = 16


class Group(Protocol):
    """Coordinates that are the levels of one random effect."""

    @property
    def levels(self) -> range: ...

    @property
    def intercept(self) -> int | None:
        """The coordinate to which they are added, if there is one."""


class Hierarchy(Protocol):
    """What a density says of its random effects."""

    @property
    def groups(self) -> Sequence[Group]: ...

    def deviations(self, x: Array) -> list[Array]:
        """Each group's standard deviation at coordinates (coordinate, draw). It depends on no effect or intercept."""


class Probe(NamedTuple):
    """Points (point, coordinate) whose gradients show the likelihood's curvature around the first of them."""

    points: np.ndarray
    signs: np.ndarray  # (probe, coordinate): the effects that each of the last points moves


def rows(hierarchy: Hierarchy | None, size: int) -> int:
    """The number of rows in a centring."""
    return 0 if hierarchy is None else _COUPLING + int(_others(hierarchy, size).sum())


def to_x(hierarchy: Hierarchy, centring: Array, u: Array) -> tuple[Array, Array]:
    """The density's coordinates from the sampler's, both (coordinate, draw), and the log of the Jacobian."""
    lib, deviations = xp(centring, u), hierarchy.deviations(u)
    x, log_jacobian = u, 0.0
    for intercept, (mean, sd) in _intercepts(hierarchy, centring, deviations).items():
        x = lib.where(np.arange(len(u))[:, None] == intercept, mean + sd * u[intercept], x)
        log_jacobian = log_jacobian + lib.log(sd)
    parts, done = [], 0
    for group, (mean, sd) in zip(hierarchy.groups, _effects(hierarchy, centring, deviations, x), strict=True):
        start, stop = group.levels.start, group.levels.stop
        parts += [x[done:start], mean + sd * u[start:stop]]
        log_jacobian, done = log_jacobian + lib.log(sd).sum(0), stop
    return lib.concatenate([*parts, x[done:]]), log_jacobian


def to_u(hierarchy: Hierarchy, centring: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The inverse of `to_x`."""
    u, deviations = x.copy(), hierarchy.deviations(x)
    for intercept, (mean, sd) in _intercepts(hierarchy, centring, deviations).items():
        u[intercept] = (x[intercept] - mean) / sd
    for group, (mean, sd) in zip(hierarchy.groups, _effects(hierarchy, centring, deviations, x), strict=True):
        u[group.levels] = (x[group.levels] - mean) / sd
    return u


def standardised(hierarchy: Hierarchy, size: int) -> np.ndarray:
    """Which coordinates a centring gives a standard deviation of about 1."""
    found = ~_others(hierarchy, size)
    found[[group.intercept for group in hierarchy.groups if group.intercept is not None]] = True
    return found


def probe(hierarchy: Hierarchy, draws: np.ndarray, rng: np.random.Generator) -> Probe:
    """Points around the mean of draws (coordinate, draw).

    Each other coordinate is moved alone. Effects hardly act on each other, so many move at once, by random signs.
    """
    centre = draws.mean(1)
    others, middle = _others(hierarchy, len(centre)), _by_coordinate(hierarchy, centre[:, None])[:, 0]
    centre = np.where(others, centre, ratio((draws * _by_coordinate(hierarchy, draws)).mean(1), middle))
    turn = np.cumsum(~others) % _PROBES == np.arange(_PROBES)[:, None]
    signs = turn * ~others * rng.choice([-1.0, 1.0], len(centre))
    moves = np.concatenate([np.zeros((1, len(centre))), np.eye(len(centre))[others], signs])
    return Probe(points=centre + _STEP * moves, signs=signs)


def fitted(hierarchy: Hierarchy, draws: np.ndarray, around: Probe, gradients: np.ndarray) -> np.ndarray:
    """The centring for draws (coordinate, draw), given the density's gradients at the points of a probe."""
    centre, others = around.points[0], _others(hierarchy, len(draws))
    deviations = _by_coordinate(hierarchy, around.points.T).T
    sd = deviations[0]
    slopes = ratio(np.nan_to_num(gradients) + around.points, deviations) * (deviations > 1e-4)  # of the likelihood
    changes = (slopes[0] - slopes[1:]) / _STEP
    coupling = changes[:-_PROBES] * (deviations[1:-_PROBES] == sd).all(1, keepdims=True)
    # The floor keeps the top of the parabola within 2 of here, where the likelihood is flat or curves upwards.
    precision = np.maximum(ratio((changes[-_PROBES:] * around.signs).sum(0), sd), abs(slopes[0]) / 2)
    pull = slopes[0] + precision * sd * centre + centre[others] @ coupling
    centring = np.vstack([precision, pull, coupling])

    by_group = hierarchy.deviations(draws)
    for intercept in {group.intercept for group in hierarchy.groups} - {None}:
        own = [k for k, group in enumerate(hierarchy.groups) if group.intercept == intercept]
        shared = sum(np.mean(by_group[k] ** 2) / len(hierarchy.groups[k].levels) for k in own)
        least = 1 / (precision[hierarchy.groups[own[0]].levels].sum() + 1 / _LOGISTIC_VARIANCE)
        centring[_PRECISION, intercept] = max(draws[intercept].var() - shared, least)
        centring[_PULL, intercept] = centre[intercept]
    return centring


def _others(hierarchy: Hierarchy, size: int) -> np.ndarray:
    others = np.ones(size, bool)
    for group in hierarchy.groups:
        others[group.levels] = False
    return others


def _by_coordinate(hierarchy: Hierarchy, x: np.ndarray) -> np.ndarray:
    """Each effect's standard deviation, and 0 for the other coordinates."""
    found = np.zeros(x.shape)
    for group, sd in zip(hierarchy.groups, hierarchy.deviations(x), strict=True):
        found[group.levels] = sd
    return found


def _intercepts(hierarchy: Hierarchy, centring: Array, deviations: list[Array]) -> dict[int, tuple[Array, Array]]:
    """Each intercept's mean and standard deviation, given the groups' deviations."""
    variances: dict[int, Array] = {}
    for group, sd in zip(hierarchy.groups, deviations, strict=True):
        if group.intercept is not None:
            so_far = variances.get(group.intercept, centring[_PRECISION, group.intercept])
            variances[group.intercept] = so_far + sd**2 / len(group.levels)
    found = {}
    for intercept, variance in variances.items():
        lib, in_use = xp(variance), centring[_PRECISION, intercept] > 0
        variance = lib.where(in_use, variance / (1 + variance / _LOGISTIC_VARIANCE), 1)
        found[intercept] = centring[_PULL, intercept], lib.sqrt(variance)
    return found


def _effects(hierarchy: Hierarchy, centring: Array, deviations: list[Array], x: Array) -> list[tuple[Array, Array]]:
    """Each group's means and standard deviations, given the other coordinates."""
    lib = xp(centring, x)
    edges = [0, *(edge for group in hierarchy.groups for edge in (group.levels.start, group.levels.stop)), len(x)]
    others = lib.concatenate([x[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True)])
    pull = centring[_PULL][:, None] - (others.T @ centring[_COUPLING:]).T
    found = []
    for group, sd in zip(hierarchy.groups, deviations, strict=True):
        levels = slice(group.levels.start, group.levels.stop)
        variance = 1 / (1 + centring[_PRECISION, levels, None] * sd**2)
        found.append((sd * pull[levels] * variance, lib.sqrt(variance)))
    return found
