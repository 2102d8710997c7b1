"""Coordinates in which random effects are independent of their spread, however much data each level has.

A density writes each effect as sd * x. Within a level, the x of a group's effects are normal with the precision matrix
P, which is 1 for a single effect. That form suits levels with little data, and mixes badly when they have much.
Suppose that the log-likelihood is quadratic in a level's effects, with the curvature H, and with a slope at 0 of
`pull - given @ coupling`, where `given` are the coefficients and any effects that come before. Then

    x is normal, with the precision A = P + sd H sd, and the mean A^-1 sd (pull - given @ coupling).

So the sampler moves u, the standardised x. An intercept is standardised too, since it is known no better than the mean
of its effects. This is only a change of variables: if the quadratic is poor, sampling is slower but no less exact.

A `centring` is an array with a column per coordinate. All zeros leave the coordinates as they are.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from cmrjax._arrays import Array, xp

# Its rows. An intercept's column holds its own mean and variance. The rows of the curvature and the coupling follow.
PULL, VARIANCE, CURVATURE = 0, 1, 2
IN_USE = VARIANCE  # in an effect's column
LOGISTIC_VARIANCE = 3.3  # no intercept is vaguer than its default prior
_MOST_LEADING = 64  # levels; each adds a row to `coupling`


class Group(Protocol):
    """Random effects that share their levels."""

    @property
    def columns(self) -> tuple[range, ...]:
        """The coordinates of each effect's levels."""

    @property
    def intercepts(self) -> tuple[int | None, ...]:
        """The coordinate to which each is added, if there is one."""


class Scatter(Protocol):
    """A group's prior."""

    @property
    def deviations(self) -> Array:
        """sd, as (effect, level or 1, draw)."""

    @property
    def precision(self) -> Array:
        """P, as (effect, effect, 1, draw or 1)."""


class Hierarchy(Protocol):
    """What a density says of its random effects."""

    @property
    def groups(self) -> Sequence[Group]: ...

    @property
    def may_be_entangled(self) -> bool:
        """Whether unknown code uses the effects, so that the levels may be far from independent."""

    def scatters(self, x: Array) -> Sequence[Scatter]:
        """Each group's prior at coordinates (coordinate, draw). It depends on no effect or intercept."""


class Terms(NamedTuple):
    """One group's part of a centring."""

    in_use: Array
    curvature: Array  # (effect, effect, level, 1)
    pull: Array  # (effect, level, 1)
    coupling: Array  # (coordinate it is given, effect and level)


class Unpacked(NamedTuple):
    """A centring cut into its parts: by group, and each intercept's own variance and mean."""

    groups: list[Terms]
    intercepts: dict[int, tuple[Array, Array]]


class _Conditional(NamedTuple):
    """One effect's x, given those before it in the group: normal with the mean (pull - links @ x) / precision."""

    pull: Array
    links: Array
    precision: Array

    def mean(self, earlier: list[Array]) -> Array:
        return (self.pull - sum(link * x for link, x in zip(self.links, earlier, strict=True))) / self.precision


def first_coupling_row(hierarchy: Hierarchy) -> int:
    """The row at which the curvature ends."""
    return CURVATURE + max(len(group.columns) for group in hierarchy.groups)


def rows(hierarchy: Hierarchy | None, size: int) -> int:
    """The number of rows in a centring."""
    return 0 if hierarchy is None else first_coupling_row(hierarchy) + len(leading(hierarchy, size))


def unpacked(hierarchy: Hierarchy, centring: Array) -> Unpacked:
    """Cut a centring up, so that the sampler's loop need not."""
    groups, start = [], first_coupling_row(hierarchy)
    for group, spans in zip(hierarchy.groups, given(hierarchy, centring.shape[1]), strict=True):
        own = xp(centring).stack([centring[:, span.start : span.stop] for span in group.columns], 1)
        groups.append(
            Terms(
                in_use=own[IN_USE, 0, 0],
                curvature=own[CURVATURE : CURVATURE + len(group.columns), ..., None],
                pull=own[PULL, ..., None],
                coupling=own[start : start + sum(map(len, spans))].reshape(-1, own[PULL].size),
            )
        )
    variance_and_mean = {k: (centring[VARIANCE, k], centring[PULL, k]) for k in intercepts_of(hierarchy)}
    return Unpacked(groups=groups, intercepts=variance_and_mean)


def to_x(hierarchy: Hierarchy, centring: Unpacked, u: Array) -> tuple[Array, Array]:
    """The density's coordinates from the sampler's, both (coordinate, draw), and the log of the Jacobian."""
    numpy, scatters = xp(centring.groups[0].pull, u), hierarchy.scatters(u)
    moved, log_jacobian = u, 0.0
    for intercept, (mean, sd) in _intercepts(hierarchy, centring, scatters).items():
        moved = numpy.where(np.arange(len(u))[:, None] == intercept, mean + sd * u[intercept], moved)
        log_jacobian = log_jacobian + numpy.log(sd)
    x = {span: moved[span.start : span.stop] for span in _other_spans(hierarchy, len(u))}
    known, spans = dict(x), given(hierarchy, len(u))
    for k in _order(hierarchy):
        columns = hierarchy.groups[k].columns
        steps = _conditionals(centring.groups[k], scatters[k], numpy.concatenate([known[span] for span in spans[k]]))
        for j, (span, step) in enumerate(zip(columns, steps, strict=True)):
            x[span] = step.mean([x[each] for each in columns[:j]]) + u[span.start : span.stop] / numpy.sqrt(
                step.precision
            )
            known[span] = scatters[k].deviations[j] * x[span]
            log_jacobian = log_jacobian - 0.5 * numpy.log(step.precision).sum(0)
    return numpy.concatenate([x[span] for span in sorted(x, key=lambda span: span.start)]), log_jacobian


def to_u(hierarchy: Hierarchy, centring: Unpacked, x: np.ndarray) -> np.ndarray:
    """The inverse of `to_x`."""
    u, scatters, known = x.copy(), hierarchy.scatters(x), x * multipliers(hierarchy, x)
    for intercept, (mean, sd) in _intercepts(hierarchy, centring, scatters).items():
        u[intercept] = (x[intercept] - mean) / sd
    for k, spans in enumerate(given(hierarchy, len(x))):
        columns = hierarchy.groups[k].columns
        steps = _conditionals(centring.groups[k], scatters[k], np.concatenate([known[span] for span in spans]))
        for j, (span, step) in enumerate(zip(columns, steps, strict=True)):
            u[span] = (x[span] - step.mean([x[each] for each in columns[:j]])) * np.sqrt(step.precision)
    return u


def given(hierarchy: Hierarchy, size: int) -> list[list[range]]:
    """For each group, the coordinates that it is standardised given: the others, and small groups that come before."""
    found, spans, levels = {}, _other_spans(hierarchy, size), 0
    for k in _order(hierarchy):
        found[k] = list(spans)
        levels += _size(hierarchy.groups[k])
        if levels <= _MOST_LEADING:
            spans += hierarchy.groups[k].columns
    return [found[k] for k in sorted(found)]


def leading(hierarchy: Hierarchy, size: int) -> np.ndarray:
    """The coordinates that some group is standardised given, in the order of the rows of `coupling`."""
    return np.array([k for span in max(given(hierarchy, size), key=len) for k in span], int)


def multipliers(hierarchy: Hierarchy, x: np.ndarray) -> np.ndarray:
    """Each effect's standard deviation, and 1 for the other coordinates."""
    found = np.ones(x.shape)
    for group, scatter in zip(hierarchy.groups, hierarchy.scatters(x), strict=True):
        found[np.array(group.columns)] = scatter.deviations
    return found


def intercepts_of(hierarchy: Hierarchy) -> list[int]:
    """The coordinates to which effects are added."""
    return sorted({k for group in hierarchy.groups for k in group.intercepts if k is not None})


def shared_variance(hierarchy: Hierarchy, scatters: Sequence[Scatter], intercept: int) -> Array:
    """The variance of the means of the effects that are added to an intercept."""
    return sum(
        scatter.deviations[j, 0] ** 2 / len(group.columns[j])
        for group, scatter in zip(hierarchy.groups, scatters, strict=True)
        for j, own in enumerate(group.intercepts)
        if own == intercept
    )


def _size(group: Group) -> int:
    return sum(map(len, group.columns))


def _order(hierarchy: Hierarchy) -> list[int]:
    """The groups from fewest levels to most, and so roughly from best measured to worst."""
    return sorted(range(len(hierarchy.groups)), key=lambda k: _size(hierarchy.groups[k]))


def _other_spans(hierarchy: Hierarchy, size: int) -> list[range]:
    """The coordinates that are not effects."""
    effects = sorted((span for group in hierarchy.groups for span in group.columns), key=lambda span: span.start)
    edges = [0, *(edge for span in effects for edge in (span.start, span.stop)), size]
    spans = [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if stop > start]
    return spans or [range(0)]


def _intercepts(
    hierarchy: Hierarchy, centring: Unpacked, scatters: Sequence[Scatter]
) -> dict[int, tuple[Array, Array]]:
    """Each intercept's mean and standard deviation, given the groups' deviations."""
    found = {}
    for intercept, (own_variance, mean) in centring.intercepts.items():
        variance = own_variance + shared_variance(hierarchy, scatters, intercept)
        numpy, capped = xp(variance), variance / (1 + variance / LOGISTIC_VARIANCE)
        found[intercept] = mean, numpy.sqrt(numpy.where(own_variance > 0, capped, 1))
    return found


def _conditionals(terms: Terms, scatter: Scatter, known: Array) -> list[_Conditional]:
    """The normal distribution of a group's x, one effect after another. They are eliminated from the last."""
    sd, identity = scatter.deviations, np.eye(len(terms.pull))[..., None, None]
    pull = sd * (terms.pull - (known.T @ terms.coupling).T.reshape(*terms.pull.shape[:2], -1))
    precision = identity + sd[:, None] * terms.curvature * sd
    if len(identity) > 1:
        precision = precision + terms.in_use * (scatter.precision - identity)
    steps = []
    for k in reversed(range(len(identity))):
        step = _Conditional(pull=pull[k], links=precision[k, :k], precision=precision[k, k])
        pull = pull[:k] - step.links * step.pull / step.precision
        precision = precision[:k, :k] - step.links[:, None] * step.links / step.precision
        steps.append(step)
    return steps[::-1]
