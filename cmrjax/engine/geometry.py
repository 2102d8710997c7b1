"""The map from the coordinates z that the sampler moves to the coordinates x of the density: metric, then centring."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmrjax._arrays import Array
from cmrjax.engine import centring, metric
from cmrjax.engine.centring import Hierarchy


def hierarchy_of(density: Any) -> Hierarchy | None:
    """A density's random effects, if it has any."""
    hierarchy = getattr(density, "transform", None)
    return hierarchy if hierarchy is not None and hierarchy.groups else None


def packed_shape(density: Any) -> tuple[int, int]:
    """The shape of `Geometry.packed`."""
    (size,) = density.shape
    return metric.rows(size) + centring.rows(hierarchy_of(density), size), size


def log_density(density: Any, packed: Array) -> Callable[[Array], Array]:
    """The density as a function of the sampler's coordinates, up to a constant."""
    split, hierarchy = metric.rows(packed.shape[1]), hierarchy_of(density)
    colour = metric.colouring(packed[:split])
    if hierarchy is None:
        return lambda z: density(colour(z))
    parts = centring.unpacked(hierarchy, packed[split:])

    def centred(z: Array) -> Array:
        x, log_jacobian = centring.to_x(hierarchy, parts, colour(z)[:, None])
        return density(x[:, 0]) + log_jacobian[0]

    return centred


@dataclass(frozen=True)
class Geometry:
    """Points are rows here."""

    factor: np.ndarray
    centring: np.ndarray
    hierarchy: Hierarchy | None

    @classmethod
    def identity(cls, size: int, hierarchy: Hierarchy | None) -> "Geometry":
        """The geometry in which z is x."""
        unchanged = np.zeros((centring.rows(hierarchy, size), size))
        return cls(factor=metric.diagonal(np.ones(size)), centring=unchanged, hierarchy=hierarchy)

    @property
    def packed(self) -> np.ndarray:
        """The one array that the kernel takes."""
        return np.concatenate([self.factor, self.centring])

    def to_x(self, z: np.ndarray) -> np.ndarray:
        """The density's coordinates."""
        u = metric.colouring(self.factor)(z)
        if self.hierarchy is None:
            return u
        parts = centring.unpacked(self.hierarchy, self.centring)
        return centring.to_x(self.hierarchy, parts, u.reshape(-1, u.shape[-1]).T)[0].T.reshape(u.shape)

    def to_z(self, x: np.ndarray) -> np.ndarray:
        """The sampler's coordinates."""
        if self.hierarchy is None:
            return metric.whitened(self.factor, x)
        parts = centring.unpacked(self.hierarchy, self.centring)
        return metric.whitened(self.factor, centring.to_u(self.hierarchy, parts, x.T).T)
