"""The log posterior of many animals with their own covariates, summed a block of animals at a time.

A gradient keeps its intermediate arrays until the backward pass, and once they outgrow the processor's cache each
animal costs up to three times as much. Here a block's gradient is finished before the next block begins.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax._arrays import Array, Gather, pytree, static
from cmrjax.binding.problem import Problem
from cmrjax.binding.target import Target
from cmrjax.design.design import Transform
from cmrjax.design.layout import Filler
from cmrjax.likelihoods.forward import Filter

_CELLS = 8192  # of the transition matrices in a block, over all its intervals and nodes
_NARROWEST = 64  # columns; fewer would leave the processor's vector units idle


@pytree
class Blocks:
    """A `Target` cut by columns: the units of an m-array, or the histories of the filter."""

    pieces: Target  # every array has a first axis of blocks
    transform: Transform  # the priors alone
    lookups: dict[str, Filler]  # those that index by unit, which cannot be cut: their grids are cut instead
    nodes: dict[str, Array]
    unit: Gather | None  # of each (block, column), if there are lookups
    shape: tuple[int] = static()

    def __call__(self, x: Array) -> Array:
        """The log posterior density at the sampler's coordinates."""
        values, prior = self.transform.values(x[:, None])
        named = dict(zip(self.transform.names, values, strict=True))
        grids = {
            name: self._cut(filler(named.pop(name), self.nodes.get(name))) for name, filler in self.lookups.items()
        }
        return _total(named, grids, self.pieces) + prior[0]

    def _cut(self, grid: Array) -> Array:
        assert self.unit is not None
        return jnp.moveaxis(self.unit(jnp.moveaxis(grid, -1, 0)), 1, -1)


def in_blocks(problem: Problem) -> Blocks | Target:
    """The density for a CPU thread to sample: in blocks, if there are units enough for several."""
    target, route, units = problem.target, problem.target.route, len(problem.pool.units.row)
    cells = len(target.process.states) ** 2 * (target.occasions - 1) * len(target.weights)
    widest = max(_CELLS // cells, _NARROWEST)
    if units <= 2 * widest or problem.population or (target.animals is not None and not isinstance(route, Filter)):
        return target
    owners = route.by_history(np.arange(units)) if isinstance(route, Filter) else np.arange(units)
    size = len(owners)
    count = -(-size // widest)
    place = np.arange(count * -(-size // count)).reshape(count, -1)
    real, column = place < size, place % size  # the last block is filled up with columns that count for nothing
    unit = owners[column]

    def repeat(array: Any) -> Any:
        return jax.tree.map(lambda own: np.broadcast_to(own, (count, *own.shape)), array)

    def cut(array: Any, index: np.ndarray = unit) -> Any:
        return repeat(array) if array.shape[-1] == 1 else np.ascontiguousarray(np.moveaxis(array[..., index], -2, 0))

    def share(array: np.ndarray) -> np.ndarray:
        """Cut the data. Counts that belong to no one column are shared out evenly."""
        own = cut(array, column)
        if array.dtype == bool:
            return own
        return own / count if array.shape[-1] == 1 else own * real.reshape(count, *(1,) * (array.ndim - 1), -1)

    fillers = dict(zip(target.transform.names, target.transform.fillers, strict=True))
    lookups = {name: fillers.pop(name) for name in list(fillers) if _indexes_by_unit(fillers[name])}
    pieces = replace(
        target,
        transform=Transform((), jax.tree.map(cut, tuple(fillers.values()), is_leaf=_is_gather), tuple(fillers)),
        intervals=jax.tree.map(cut, target.intervals),
        surveyed=jax.tree.map(cut, target.surveyed),
        nodes=repeat(target.nodes),
        weights=repeat(target.weights),
        route=jax.tree.map(share, replace(route, unit=None) if isinstance(route, Filter) else route),
        animals=jax.tree.map(share, target.animals),
    )
    gather = Gather.of(np.where(real, unit, -1), units) if lookups else None
    return Blocks(pieces, replace(target.transform, fillers=()), lookups, target.nodes, gather, target.shape)


def _is_gather(node: Any) -> bool:
    return isinstance(node, Gather)


def _indexes_by_unit(filler: Filler) -> bool:
    return any(_is_gather(node) and node.shape[-1] > 1 for node in jax.tree.leaves(filler, _is_gather))


def _term(values: dict[str, Array], grids: dict[str, Array], piece: Target) -> Array:
    own = piece.grids([values[name] for name in piece.transform.names]) if values else {}
    return piece.marked(piece.matrices_on(own | grids))


@jax.custom_vjp
def _total(values: dict[str, Array], grids: dict[str, Array], pieces: Target) -> Array:
    return jax.lax.map(lambda block: _term(values, *block), (grids, pieces)).sum()


def _total_and_slopes(values: dict[str, Array], grids: dict[str, Array], pieces: Target) -> tuple[Array, Any]:
    both = jax.value_and_grad(_term, (0, 1))
    terms, (by_value, by_grid) = jax.lax.map(lambda block: both(values, *block), (grids, pieces))
    return terms.sum(), ({name: own.sum(0) for name, own in by_value.items()}, by_grid)


_total.defvjp(_total_and_slopes, lambda slopes, scale: (*jax.tree.map(lambda own: scale * own, slopes), None))
