"""An open population's part of the likelihood.

An animal enters at occasion t with the chance `arrive[t]`. It is alive and still unmarked at t with

    unmarked[t] = arrive[t] + unmarked[t - 1] * (1 - p[t - 1]) * phi[t - 1]

So it is first caught at t with `first_capture[t]` = unmarked[t] * p[t], and `never` with what those leave of 1.
From its first capture on, its likelihood is that of the matrices. The n animals caught are joined either by `augment`
all-zero histories, or by N_super - n unseen ones:

    augment * log never        or        log N_super! - log (N_super - n)! + (N_super - n) * log never
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from cmrjax._arrays import Array, complement, pytree, safe_log, scan, static, xp
from cmrjax._axes import NODE, after_missed
from cmrjax.frames.base import Term
from cmrjax.frames.population import enumeration
from cmrjax.likelihoods.quadrature import Quadrature

INCLUSION = "inclusion"
CAUGHT = "_caught"  # in the form without augmentation: n / N_super


class Entry(NamedTuple):
    """How animals join an open population, and fare until first caught. Arrays are (time, node, unit)."""

    arrive: Array  # sums to `inclusion`
    p: Array
    phi: Array
    first_capture: Array
    never: Array  # (node, unit)
    size: Array  # (node or 1, unit): the animals caught and those that were not, real or augmented


@pytree
class Uncaught(Term):
    """The term, for units with so many animals `caught`."""

    caught: Array
    augment: Array | None  # None where N_super is a parameter
    entry: str = static()  # the parameter that says when animals enter
    shares: bool = static()  # it holds shares of the superpopulation, and not the chances of entering if still outside

    def arrival(self, grids: Mapping[str, Array], occasions: int) -> Entry:
        arrive, inclusion = self._entering(grids, occasions)
        p, phi = after_missed(grids["p"]), after_missed(grids["phi"])
        numpy = xp(arrive, inclusion, p, phi)
        batch = np.broadcast_shapes(self.caught.shape, *(array.shape[NODE:] for array in (arrive, inclusion, p, phi)))
        arrive = numpy.broadcast_to(arrive, (occasions, *batch))
        inclusion = numpy.broadcast_to(inclusion, (1, *batch))
        p = numpy.broadcast_to(p, (occasions, *batch))
        phi = numpy.broadcast_to(phi, (occasions - 1, *batch))
        if numpy is np:
            first_capture = unmarked(arrive, p, phi) * p
            never = complement(first_capture.sum(0))
        else:
            first_capture, never = enumeration.patterns(arrive, inclusion, p, phi, one_variable=not self.shares)
        size = self.caught / grids[CAUGHT][0, 0] if self.augment is None else (self.caught + self.augment)[None]
        return Entry(arrive=arrive, p=p, phi=phi, first_capture=first_capture, never=never, size=size)

    def uncaught(self, arrival: Entry, quadrature: Quadrature) -> Array:
        log_never = quadrature.integrate(safe_log(arrival.never), draws=1)
        if self.augment is not None:
            return (self.augment * log_never).sum(1)
        size = arrival.size[:: len(quadrature)]
        unseen = size - self.caught
        log_gamma = np.vectorize(math.lgamma) if xp(log_never) is np else jax.lax.lgamma
        return (log_gamma(size + 1) - log_gamma(unseen + 1) + unseen * log_never).sum(1)

    def _entering(self, grids: Mapping[str, Array], occasions: int) -> tuple[Array, Array]:
        """The chance of entering at each occasion, and of entering at all."""
        entry = after_missed(grids[self.entry])
        if not self.shares:
            arrive = _from_outside(entry, occasions)
            return arrive, arrive.sum(0, keepdims=True)
        inclusion = np.ones((1, 1, 1)) if self.augment is None else after_missed(grids[INCLUSION])
        return entry * inclusion, inclusion


def unmarked(arrive: np.ndarray, p: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The chance of being alive, and not caught before, at each occasion."""
    alive = np.array(arrive)
    for t in range(1, len(alive)):
        alive[t] += alive[t - 1] * (1 - p[t - 1]) * phi[t - 1]
    return alive


def _from_outside(gamma: Array, occasions: int) -> Array:
    """The chance of entering at each occasion, from the chance of doing so for an animal that has not yet."""

    def occasion(outside: Array, gamma: Array) -> tuple[Array, Array]:
        return outside * (1 - gamma), outside * gamma

    return scan(occasion, xp(gamma).ones(gamma.shape[NODE:]), (gamma,), occasions)[1]
