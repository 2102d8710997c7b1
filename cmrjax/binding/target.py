"""The log-likelihood and log posterior as one pytree, whose data reach compiled code as arguments."""

import math
from collections.abc import Sequence
from types import SimpleNamespace

import jax
import numpy as np

from cmrjax._arrays import Array, log_mean, pytree, safe_log, static, xp
from cmrjax.binding.structure import build, scaled
from cmrjax.design.design import Transform
from cmrjax.likelihoods.entry import patterns
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.marray import Lags, Margins
from cmrjax.likelihoods.matrices import Entry, Matrices
from cmrjax.models.base import Process
from cmrjax.models.jolly_seber import CAUGHT


@pytree
class Target:
    """Values are lists with one (label, draw) array per parameter. The node axis runs over draws, then quadrature."""

    transform: Transform
    intervals: Array | None  # None if all are 1
    surveyed: Array | None  # None if everything was
    nodes: dict[str, Array]  # for each parameter with (1 | id)
    weights: Array  # of the nodes
    route: Margins | Lags | Filter | None
    animals: Array | None  # with each history, where the route gives each its own likelihood
    caught: Array | None  # of an open population, by unit: the animals caught, and the all-zero histories added
    augment: Array | None
    process: Process = static()
    occasions: int = static()

    @property
    def shape(self) -> tuple[int]:
        """The shape of the sampler's coordinates."""
        return (self.transform.size,)

    def grids(self, values: Sequence[Array]) -> dict[str, Array]:
        """The parameters on their grids."""
        draws, nodes = values[0].shape[1], self.nodes
        if nodes and draws > 1:
            values = [np.repeat(own, len(self.weights), 1) for own in values]
            nodes = {name: np.tile(own, draws) for name, own in nodes.items()}
        return self.transform.grids(values, nodes)

    def matrices(self, values: Sequence[Array]) -> Matrices:
        """The model's matrices at these values."""
        return self.matrices_on(self.grids(values))

    def matrices_on(self, grids: dict[str, Array]) -> Matrices:
        """The model's matrices, from the parameters' grids."""
        grids = scaled(self.process, grids, self.intervals)
        move, see, first = build(self.process, grids)
        if self.process.arrive is None:
            return Matrices.of(move, see, first, self.surveyed)
        entry, caught_first = self.arrival(grids)
        return Matrices.of(move, see, first * caught_first, self.surveyed, entry)

    def arrival(self, grids: dict[str, Array]) -> tuple[Entry, Array]:
        """How an open population enters, and the chance of a first capture at each (occasion, node, unit).

        The grids have been `scaled`.
        """
        assert self.caught is not None and self.process.arrive is not None
        parts = (*self.process.arrive(SimpleNamespace(**grids), self.occasions), grids["p"][-1], grids["phi"][-1])
        batch = np.broadcast_shapes(self.caught.shape, *(each.shape[1:] for each in parts))
        lengths = (self.occasions, 1, self.occasions, self.occasions - 1)
        arrive, inclusion, p, phi = (
            xp(*parts).broadcast_to(each, (n, *batch)) for each, n in zip(parts, lengths, strict=True)
        )
        pattern = patterns(arrive, inclusion, p, phi, self.process.chain)
        return Entry(arrive=arrive, p=p, phi=phi, never=pattern[-1]), pattern[:-1]

    def mixed(self, by_node: Array, draws: int) -> Array:
        """Integrate logs (node, ...) over the random effects of id, leaving (draw, ...)."""
        lib = xp(by_node)
        if len(by_node) == 1 or not self.nodes:
            return lib.broadcast_to(by_node, (draws, *by_node.shape[1:]))
        return log_mean(by_node.reshape(draws, len(self.weights), -1), self.weights[:, None], 1)

    def superpopulation(self, values: Sequence[Array]) -> Array:
        """N_super, (draw, unit), where it is a parameter in place of augmentation."""
        at = self.transform.names.index(CAUGHT)
        return self.caught / self.transform.fillers[at](values[at], None)[0, 0]

    def marked(self, m: Matrices) -> Array:
        """What the animals that were caught add to the log-likelihood of one draw."""
        assert self.route is not None
        total = self.route(m)
        return total if self.animals is None else (self.mixed(total, 1) * self.animals).sum()

    def never_caught(self, values: Sequence[Array], entry: Entry | None) -> Array:
        """What the animals never caught add to the log-likelihood, per draw."""
        if entry is None:
            return 0.0
        assert self.caught is not None
        lib, draws = xp(entry.never), values[0].shape[1]
        blank = self.mixed(safe_log(entry.never), draws)
        if self.augment is not None:
            return (self.augment * blank).sum(1)
        size = self.superpopulation(values)
        gamma = jax.lax.lgamma if lib is not np else np.vectorize(math.lgamma)
        return (gamma(size + 1) - gamma(size - self.caught + 1) + (size - self.caught) * blank).sum(1)

    def log_likelihood(self, values: Sequence[Array]) -> Array:
        """The log-likelihood of one draw, by the fastest route."""
        m = self.matrices(values)
        total = self.marked(m)
        return total + xp(total).sum(self.never_caught(values, m.entry))

    def flat(self, x: Array) -> Array:
        """The log-likelihood at the sampler's coordinates."""
        return self.log_likelihood(self.transform.values(x[:, None])[0])

    def __call__(self, x: Array) -> Array:
        """The log posterior density at the sampler's coordinates."""
        values, prior = self.transform.values(x[:, None])
        return self.log_likelihood(values) + prior[0]
