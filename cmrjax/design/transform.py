"""The compiled part of a design: from the sampler's coordinates to values, and from values to grids."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, pytree, static, xp
from cmrjax.design import correlations
from cmrjax.design.layout import Filler
from cmrjax.design.levels import Mixed
from cmrjax.design.priors import Ascending, Prior


class Member(NamedTuple):
    """A random effect: the position of its parameter, and its own among that parameter's sampled effects."""

    parameter: int
    effect: int


class Group(NamedTuple):
    """Random effects that are correlated within each level, or one that stands alone."""

    members: tuple[Member, ...]
    columns: tuple[range, ...]  # the coordinates of each one's levels
    intercepts: tuple[int | None, ...]  # the coordinate of the coefficient to which each is added
    correlations: range  # their rows among the spreads of the last member's parameter


class Scatter(NamedTuple):
    """A group's prior at some coordinates."""

    deviations: Array  # (member, level or 1, draw)
    precision: Array  # (member, member, 1, draw or 1): the inverse of the correlation matrix


@pytree
class Transform:
    """Coordinates and values are lists with one (entry, draw) array per parameter."""

    priors: tuple[Prior | None, ...]
    fillers: tuple[Filler, ...]
    names: tuple[str, ...] = static()
    groups: tuple[Group, ...] = static(default=())

    may_be_entangled = False

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(prior.size for prior in self.priors if prior is not None)

    def scatters(self, x: Array) -> list[Scatter]:
        """The prior of each of `groups`, at coordinates (coordinate, draw)."""
        spreads, found = self._spreads(x), []
        for group in self.groups:
            deviations = [self._mixed(k).effects[effect].deviation(spreads[k]) for k, effect in group.members]
            precision = self._precision(group, spreads)[0] if group.correlations else np.ones((1, 1, 1))
            found.append(Scatter(deviations=xp(*deviations).stack(deviations), precision=precision[:, :, None]))
        return found

    def values(self, x: Array) -> tuple[list[Array], Array]:
        """The labelled values at coordinates (coordinate, draw), and the log prior density."""
        parts = zip(self.priors, self._split(x), strict=True)
        results = [(part, 0.0) if prior is None else prior(part) for prior, part in parts]
        density = sum(density for _, density in results)
        for group in (group for group in self.groups if group.correlations):
            density = density + self._for_correlation(group, x)
        return [values for values, _ in results], density

    def named(self, values: Sequence[Array]) -> dict[str, Array]:
        """The values under their parameters' names."""
        return dict(zip(self.names, values, strict=True))

    def grids(self, values: Sequence[Array], nodes: Mapping[str, Array]) -> dict[str, Array]:
        """Each parameter on its grid; `nodes` has the standard normal values of those with a random effect of id."""
        parts = zip(self.names, self.fillers, values, strict=True)
        return {name: filler(labelled, nodes.get(name)) for name, filler, labelled in parts}

    def _for_correlation(self, group: Group, x: Array) -> Array:
        """What turns the log density of independent effects into that of correlated ones."""
        precision, log_determinant = self._precision(group, self._spreads(x))
        effects = xp(x).stack([x[span.start : span.stop] for span in group.columns])
        products = (effects[:, None] * effects).sum(2)
        extra = precision - np.eye(len(precision))[..., None]
        return -0.5 * ((extra * products).sum((0, 1)) + len(group.columns[0]) * log_determinant)

    def _precision(self, group: Group, spreads: Mapping[int, Array]) -> tuple[Array, Array]:
        rows = spreads[group.members[-1].parameter][group.correlations.start : group.correlations.stop]
        return correlations.inverse(correlations.matrix(rows, len(group.members)))

    def _spreads(self, x: Array) -> dict[int, Array]:
        parts, parameters = self._split(x), {member.parameter for group in self.groups for member in group.members}
        return {k: self._mixed(k).spreads_at(parts[k])[0] for k in sorted(parameters)}

    def _mixed(self, parameter: int) -> Mixed:
        return mixed_in(self.priors[parameter])

    def _split(self, x: Array) -> list[Array]:
        ends = np.cumsum([0 if prior is None else prior.size for prior in self.priors])
        return list(xp(x).split(x, ends[:-1]))


def mixed_in(prior: Prior | None) -> Mixed:
    """The prior of a regression with random effects, whether or not its classes are ordered."""
    inner = prior.inner if isinstance(prior, Ascending) else prior
    assert isinstance(inner, Mixed)
    return inner
