"""Coordinates in which random effects are independent of their standard deviation, however much data each level has.

A density writes each effect as sd * x, with x standard normal. That form suits levels with little data, and mixes badly
when they have much. Suppose that the log-likelihood is quadratic in an effect, with curvature `precision`, and with a
slope at 0 of `pull - given @ coupling`, where `given` are the coefficients and any effects that come before. Then

    x is normal, with mean sd * (pull - given @ coupling) / shrink and variance 1 / shrink,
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
_MOST_LEADING = 64  # levels; each adds a row to `coupling`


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
    moves: np.ndarray  # the direction in which each of the later points lies


class Terms(NamedTuple):
    """One group's part of a centring. `coupling` is (coordinate it is given, level)."""

    precision: Array
    pull: Array
    coupling: Array


class Unpacked(NamedTuple):
    """A centring cut into its parts: by group, and each intercept's own variance and mean."""

    groups: list[Terms]
    intercepts: dict[int, tuple[Array, Array]]


def rows(hierarchy: Hierarchy | None, size: int) -> int:
    """The number of rows in a centring."""
    return 0 if hierarchy is None else _COUPLING + len(_leading(hierarchy, size))


def unpacked(hierarchy: Hierarchy, centring: Array) -> Unpacked:
    """Cut a centring up, so that the sampler's loop need not."""
    groups = []
    for group, given in zip(hierarchy.groups, _given(hierarchy, centring.shape[1]), strict=True):
        columns = centring[:, group.levels.start : group.levels.stop]
        coupling = columns[_COUPLING : _COUPLING + sum(map(len, given))]
        groups.append(Terms(precision=columns[_PRECISION, :, None], pull=columns[_PULL, :, None], coupling=coupling))
    intercepts = {group.intercept for group in hierarchy.groups if group.intercept is not None}
    variance_and_mean = {k: (centring[_PRECISION, k], centring[_PULL, k]) for k in sorted(intercepts)}
    return Unpacked(groups=groups, intercepts=variance_and_mean)


def to_x(hierarchy: Hierarchy, centring: Unpacked, u: Array) -> tuple[Array, Array]:
    """The density's coordinates from the sampler's, both (coordinate, draw), and the log of the Jacobian."""
    numpy, deviations = xp(centring.groups[0].pull, u), hierarchy.deviations(u)
    moved, log_jacobian = u, 0.0
    for intercept, (mean, sd) in _intercepts(hierarchy, centring, deviations).items():
        moved = numpy.where(np.arange(len(u))[:, None] == intercept, mean + sd * u[intercept], moved)
        log_jacobian = log_jacobian + numpy.log(sd)
    x = {span: moved[span.start : span.stop] for span in _other_spans(hierarchy, len(u))}
    known, given = dict(x), _given(hierarchy, len(u))
    for k in _order(hierarchy):
        levels = hierarchy.groups[k].levels
        mean, sd = _effects(centring.groups[k], deviations[k], numpy.concatenate([known[span] for span in given[k]]))
        x[levels] = mean + sd * u[levels.start : levels.stop]
        known[levels] = deviations[k] * x[levels]
        log_jacobian = log_jacobian + numpy.log(sd).sum(0)
    return numpy.concatenate([x[span] for span in sorted(x, key=lambda span: span.start)]), log_jacobian


def to_u(hierarchy: Hierarchy, centring: Unpacked, x: np.ndarray) -> np.ndarray:
    """The inverse of `to_x`."""
    u, deviations, known = x.copy(), hierarchy.deviations(x), x * _multipliers(hierarchy, x)
    for intercept, (mean, sd) in _intercepts(hierarchy, centring, deviations).items():
        u[intercept] = (x[intercept] - mean) / sd
    for k, given in enumerate(_given(hierarchy, len(x))):
        mean, sd = _effects(centring.groups[k], deviations[k], np.concatenate([known[span] for span in given]))
        levels = hierarchy.groups[k].levels
        u[levels] = (x[levels] - mean) / sd
    return u


def probe(hierarchy: Hierarchy, draws: np.ndarray, rng: np.random.Generator) -> Probe:
    """Points around the mean of draws (coordinate, draw).

    Each leading coordinate moves alone. Other effects hardly act on each other, so many move at once, by random signs.
    """
    size, leading = len(draws), _leading(hierarchy, len(draws))
    multipliers = _multipliers(hierarchy, draws.mean(1, keepdims=True))[:, 0]
    centre = ratio((draws * _multipliers(hierarchy, draws)).mean(1), multipliers)
    together = ~np.isin(np.arange(size), leading)
    turn = np.cumsum(together) % _PROBES == np.arange(_PROBES)[:, None]
    alone = np.arange(size) == leading[:, None]
    moves = np.concatenate([alone, turn * together * rng.choice([-1.0, 1.0], size)])
    return Probe(points=np.vstack([centre, centre + _STEP * moves]), moves=moves)


def fitted(hierarchy: Hierarchy, draws: np.ndarray, around: Probe, gradients: np.ndarray) -> np.ndarray:
    """The centring for draws (coordinate, draw), given the density's gradients at the points of a probe."""
    size, leading = len(draws), _leading(hierarchy, len(draws))
    multipliers = _multipliers(hierarchy, around.points.T).T
    scale, centre = multipliers[0], around.points[0] * multipliers[0]
    # Adding x takes out the slope of the effects' prior, and leaves that of the likelihood.
    slopes = ratio(np.nan_to_num(gradients) + around.points, multipliers) * (scale > 1e-4)
    changes = (slopes[0] - slopes[1:]) / _STEP
    curvature = ratio((changes * around.moves).sum(0), scale)
    is_deviation = (multipliers[1 : 1 + len(leading)] != scale).any(1)  # which the likelihood does not depend on
    coupling = ratio(changes[: len(leading)], scale[leading, None]) * ~is_deviation[:, None]

    centring = np.zeros((rows(hierarchy, size), size))
    for group, given in zip(hierarchy.groups, _given(hierarchy, size), strict=True):
        levels, count = group.levels, sum(map(len, given))
        # The floor keeps the top of the parabola within 2 of here, where the likelihood is flat or curves upwards.
        precision = np.maximum(curvature[levels], abs(slopes[0, levels]) / 2)
        coupled = coupling[:count, levels]
        centring[_PRECISION, levels] = precision
        centring[_PULL, levels] = slopes[0, levels] + precision * centre[levels] + centre[leading[:count]] @ coupled
        centring[_COUPLING : _COUPLING + count, levels] = coupled

    _fit_intercepts(hierarchy, draws, centre, centring)
    return centring


def _fit_intercepts(hierarchy: Hierarchy, draws: np.ndarray, centre: np.ndarray, centring: np.ndarray) -> None:
    """Fill in each intercept's mean, and the variance that it has beyond that of the mean of its effects."""
    deviations = hierarchy.deviations(draws)
    for intercept in {group.intercept for group in hierarchy.groups} - {None}:
        pairs = zip(hierarchy.groups, deviations, strict=True)
        added = [(group, sd) for group, sd in pairs if group.intercept == intercept]
        shared = sum(np.mean(sd**2) / len(group.levels) for group, sd in added)
        least = 1 / (centring[_PRECISION, added[0][0].levels].sum() + 1 / _LOGISTIC_VARIANCE)
        centring[_PRECISION, intercept] = max(draws[intercept].var() - shared, least)
        centring[_PULL, intercept] = centre[intercept]


def _order(hierarchy: Hierarchy) -> list[int]:
    """The groups from fewest levels to most, and so roughly from best measured to worst."""
    return sorted(range(len(hierarchy.groups)), key=lambda k: len(hierarchy.groups[k].levels))


def _other_spans(hierarchy: Hierarchy, size: int) -> list[range]:
    """The coordinates that are not effects."""
    edges = [0, *(edge for group in hierarchy.groups for edge in (group.levels.start, group.levels.stop)), size]
    spans = [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if stop > start]
    return spans or [range(0)]


def _given(hierarchy: Hierarchy, size: int) -> list[list[range]]:
    """For each group, the coordinates that it is standardised given: the others, and small groups that come before."""
    found, spans, levels = {}, _other_spans(hierarchy, size), 0
    for k in _order(hierarchy):
        found[k] = list(spans)
        levels += len(hierarchy.groups[k].levels)
        if levels <= _MOST_LEADING:
            spans.append(hierarchy.groups[k].levels)
    return [found[k] for k in sorted(found)]


def _leading(hierarchy: Hierarchy, size: int) -> np.ndarray:
    """The coordinates that some group is standardised given, in the order of the rows of `coupling`."""
    return np.array([k for span in max(_given(hierarchy, size), key=len) for k in span], int)


def _multipliers(hierarchy: Hierarchy, x: np.ndarray) -> np.ndarray:
    """Each effect's standard deviation, and 1 for the other coordinates."""
    found = np.ones(x.shape)
    for group, sd in zip(hierarchy.groups, hierarchy.deviations(x), strict=True):
        found[group.levels] = sd
    return found


def _intercepts(hierarchy: Hierarchy, centring: Unpacked, deviations: list[Array]) -> dict[int, tuple[Array, Array]]:
    """Each intercept's mean and standard deviation, given the groups' deviations."""
    found = {}
    for intercept, (own_variance, mean) in centring.intercepts.items():
        variance = own_variance
        for group, sd in zip(hierarchy.groups, deviations, strict=True):
            if group.intercept == intercept:
                variance = variance + sd**2 / len(group.levels)
        numpy, capped = xp(variance), variance / (1 + variance / _LOGISTIC_VARIANCE)
        found[intercept] = mean, numpy.sqrt(numpy.where(own_variance > 0, capped, 1))
    return found


def _effects(terms: Terms, sd: Array, given: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of a group's x."""
    pull = terms.pull - (given.T @ terms.coupling).T
    variance = 1 / (1 + terms.precision * sd**2)
    return sd * pull * variance, xp(variance).sqrt(variance)
