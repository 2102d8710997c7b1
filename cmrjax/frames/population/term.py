"""An open population's part of the likelihood.

`frames/unmarked.py` gives the chance of a first capture at each occasion, and `never` is what those leave of 1. From
its first capture on, an animal's likelihood is that of the matrices. The n animals caught in a group are joined either
by `augment` all-zero histories, or by N_super - n unseen ones:

    augment * log never        or        log N_super! - log (N_super - n)! + (N_super - n) * log never

An animal that was introduced is taken as given until its release.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, complement, pytree, safe_log, scan, static, xp
from cmrjax._axes import NODE, TIME, after_missed
from cmrjax.frames.base import UNSEEN, Setting, Term
from cmrjax.frames.population import enumeration
from cmrjax.frames.sampled import CAUGHT, log_unseen
from cmrjax.frames.unmarked import Unmarked
from cmrjax.likelihoods.quadrature import Quadrature

INCLUSION = "inclusion"


class Entry(NamedTuple):
    """How animals join an open population, and fare until first caught."""

    unmarked: Unmarked  # its `arrive` sums to `inclusion`
    first_capture: Array
    never: Array  # (node, unit)
    share: Array  # (node or 1, unit): each unit's, of the animals of its group that enter by themselves
    size: Array  # (node or 1, group): the animals caught and those that were not, real or augmented
    wild: Array | None  # by unit, if some animals were introduced


@pytree
class Uncaught(Term):
    """The term, for groups with so many animals `caught`."""

    caught: Array
    augment: Array | None  # None where N_super is a parameter
    member: Array | None  # (unit, group), unless they are the same
    wild: Array | None  # 0 for the units of introduced animals, if there are any
    entry: str = static()  # the parameter that says when animals enter
    shares: bool = static()  # it holds shares of the superpopulation, and not the chances of entering if still outside

    def arrival(self, grids: Mapping[str, Array], setting: Setting) -> Entry:
        arrive, inclusion = self._entering(grids, setting.occasions)
        p = after_missed(grids["p"])[:, 0]  # at first capture
        arrive = arrive * after_missed(grids["pi"]) if "pi" in grids else arrive[None]
        states, occasions = len(p), setting.occasions
        move = after_missed(setting.move)[:states, :states]
        numpy, units = xp(arrive, inclusion, p, move), self.caught if self.member is None else self.member[:, 0]
        batch = np.broadcast_shapes(units.shape, *(array.shape[NODE:] for array in (arrive, inclusion, p, move)))
        unmarked = Unmarked(
            arrive=numpy.broadcast_to(arrive, (states, occasions, *batch)),
            p=numpy.broadcast_to(p, (states, occasions, *batch)),
            move=numpy.broadcast_to(move, (states, states, occasions - 1, *batch)),
        )
        if numpy is np:
            first = unmarked.present() * p
            never = complement(first.sum((0, 1)))
        else:
            first, never = enumeration.patterns(unmarked, numpy.broadcast_to(inclusion[0], batch), not self.shares)
        if self.wild is not None:
            first = first * self.wild + (1 - self.wild)
        share = grids.get(UNSEEN, numpy.ones_like(units)[None] if self.wild is None else self.wild[None])
        return Entry(
            unmarked=unmarked,
            first_capture=first[0] if states == 1 else first[:, None],
            never=never,
            share=share,
            size=self._size(grids, share),
            wild=self.wild,
        )

    def uncaught(self, arrival: Entry, quadrature: Quadrature) -> Array:
        log_never = quadrature.integrate(safe_log(self.by_group(arrival.never * arrival.share)), draws=1)
        if self.augment is not None:
            return (self.augment * log_never).sum(1)
        return log_unseen(arrival.size[:1], self.caught, log_never).sum(1)

    def by_group(self, by_unit: Array) -> Array:
        """Sum the last axis over the units of each group."""
        return by_unit if self.member is None else (by_unit[..., None] * self.member).sum(-2)

    def _size(self, grids: Mapping[str, Array], share: Array) -> Array:
        if self.augment is not None:
            return (self.caught + self.augment)[None]
        nobody = self.caught == 0  # in a group whose animals were all introduced
        return self.caught / (self.by_group(grids[CAUGHT][0, 0] * share) + nobody)

    def _entering(self, grids: Mapping[str, Array], occasions: int) -> tuple[Array, Array]:
        """The chance of entering at each occasion, and of entering at all."""
        entry = after_missed(grids[self.entry])
        if not self.shares:
            arrive = _from_outside(entry, occasions)
            return arrive, arrive.sum(TIME, keepdims=True)
        inclusion = np.ones((1, 1, 1)) if self.augment is None else after_missed(grids[INCLUSION])
        return entry * inclusion, inclusion


def _from_outside(gamma: Array, occasions: int) -> Array:
    """The chance of entering at each occasion, from the chance of doing so for an animal that has not yet."""

    def occasion(outside: Array, gamma: Array) -> tuple[Array, Array]:
        return outside * (1 - gamma), outside * gamma

    return scan(occasion, xp(gamma).ones(gamma.shape[NODE:]), (gamma,), occasions)[1]
