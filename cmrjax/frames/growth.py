"""The frame of Pradel's models: an open population, given that an animal is caught at all.

Relative to the first occasion there are `size[t]` animals, of which `unmarked[t]` have not been caught before. A share
`lost[t]` of those caught is removed, which leaves `left[t]` = size[t] * (1 - p[t] * lost[t]). Then

    size[t + 1]     = left[t] * (phi[t] + f[t])
    unmarked[t + 1] = unmarked[t] * (1 - p[t]) * phi[t] + left[t] * f[t]

and a history begins at t with the chance unmarked[t] * p[t] / the sum of those over t.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, pytree, ratio, scan, static, xp
from cmrjax._axes import NODE, after_missed
from cmrjax._errors import InputError
from cmrjax.data.pooling import Pool
from cmrjax.frames.base import Arrived, Bound, Setting, Term
from cmrjax.frames.sampled import Sampled, captures
from cmrjax.frames.unmarked import Unmarked
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.quadrature import Quadrature
from cmrjax.likelihoods.sampling import Animals

_STEEPNESS = 1e7  # of the penalty that keeps an optimiser from a growth below survival


class Recruits(NamedTuple):
    """How animals join the population."""

    unmarked: Unmarked
    first_capture: Array
    shortfall: Array  # by how much growth is below survival, which is impossible; else 0


@pytree
class Recruitment(Term):
    """The term, for a model whose third parameter is `f`, `lambda` or `seniority`."""

    lost: Array  # (occasion, 1, 1)
    parameter: str = static()
    maximised: bool = static()

    def arrival(self, grids: Mapping[str, Array], setting: Setting) -> Recruits:
        phi, p = after_missed(grids["phi"]), after_missed(grids["p"])
        f = self._growth(setting) - phi
        numpy, occasions = xp(f, p), setting.occasions
        batch = np.broadcast_shapes(f.shape[NODE:], p.shape[NODE:])
        p = numpy.broadcast_to(p, (occasions, *batch))
        phi, f = (numpy.broadcast_to(array, (occasions - 1, *batch)) for array in (phi, f))

        def interval(before: tuple[Array, Array], p: Array, lost: Array, phi: Array, f: Array) -> tuple[tuple, Array]:
            size, unmarked = before
            left = size * (1 - p * lost)
            after = (left * (phi + f), unmarked * (1 - p) * phi + left * f)
            return after, numpy.stack([left * f, after[1]])

        one = numpy.ones(batch, p.dtype)
        _, later = scan(interval, (one, one), (p[:-1], self.lost[:-1], phi, numpy.maximum(f, 0)), occasions - 1)
        entering, unmarked = (numpy.concatenate([one[None], array]) for array in later)
        # An animal's own random effect is normal among all that ever enter.
        first = unmarked * p / entering.sum(0)
        return Recruits(
            unmarked=Unmarked(arrive=(entering / entering.sum(0))[None], p=p[None], move=phi[None, None]),
            first_capture=ratio(first, setting.quadrature.mean(first.sum(0))),
            shortfall=numpy.maximum(-f, 0),
        )

    def uncaught(self, arrival: Recruits, quadrature: Quadrature) -> Array:
        if self.parameter != "lambda":
            return 0.0
        if self.maximised:
            return -_STEEPNESS * (arrival.shortfall**2).sum()
        return xp(arrival.shortfall).where(arrival.shortfall.max() > 1e-12, -np.inf, 0.0)

    def _growth(self, setting: Setting) -> Array:
        """Over each whole interval."""
        phi, own = after_missed(setting.per_time["phi"]), after_missed(setting.per_time[self.parameter])
        growth = own if self.parameter == "lambda" else phi + own if self.parameter == "f" else phi / own
        return growth if setting.intervals is None else growth**setting.intervals


@dataclass(frozen=True)
class Growth(Sampled):
    """The model has `phi`, `p` and the `parameter` that sets growth."""

    parameter: str
    maximised: bool
    imputed: tuple[str, ...]

    before_first = "not entered"

    def term(self, pool: Pool, room: np.ndarray | None) -> Recruitment:
        removed = np.bincount(pool.last, pool.weight * pool.removed, pool.n_occasions)
        lost = ratio(removed, pool.weight @ (pool.events > 0))
        return Recruitment(lost=lost[:, None, None], parameter=self.parameter, maximised=self.maximised)

    def scope(self, problem: Bound, maximised: bool) -> str:
        return "conditional on being caught at all"

    def sample_size(self, problem: Bound, releases: float) -> float:
        return captures(problem.pool)

    def states_before_capture(self, problem: Bound, matrices: Matrices) -> np.ndarray:
        return matrices.arrival.unmarked.before_capture(problem.filter)

    def arrive(self, matrices: Matrices, animals: Animals, rng: np.random.Generator) -> Arrived:
        if matrices.arrival.shortfall.max() > 1e-12:
            raise InputError("At these values lambda is below phi, which would need recruitment below 0.")
        return matrices.arrival.unmarked.follow(animals, rng)
