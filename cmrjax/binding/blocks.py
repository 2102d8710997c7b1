"""The log posterior of many animals with their own covariates, summed a block of animals at a time.

A gradient keeps its intermediate arrays until the backward pass, and once they outgrow the processor's cache each
animal costs up to three times as much. Here a block's gradient is finished before the next block begins.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax._arrays import Array, Gather, pytree
from cmrjax._axes import UNIT
from cmrjax.binding.assembly import Grids
from cmrjax.binding.problem import Problem
from cmrjax.binding.target import Density, Target
from cmrjax.design.layout import Filler
from cmrjax.design.transform import Transform
from cmrjax.likelihoods.forward import Filter

_CELLS = 8192  # of the transition matrices in a block, over all its intervals and nodes
_NARROWEST = 64  # columns; fewer would leave the processor's vector units idle


@pytree
class Blocks(Density):
    """A `Target` cut by columns: the units of an m-array, or the histories of the filter."""

    pieces: Target  # every array has a first axis of blocks
    transform: Transform  # the priors alone
    lookups: dict[str, Filler]  # those that index by unit, which cannot be cut: their grids are cut instead
    nodes: dict[str, Array]
    unit: Gather | None  # of each (block, column), if there are lookups

    def log_likelihood(self, values: Sequence[Array]) -> Array:
        by_name, grids = self.transform.named(values), {}
        for name, filler in self.lookups.items():
            assert self.unit is not None
            grid = filler(by_name.pop(name), self.nodes.get(name))
            by_block = self.unit(jnp.moveaxis(grid, UNIT, 0))  # (block, column, ...)
            grids[name] = jnp.moveaxis(by_block, 1, UNIT)
        return _total(by_name, grids, self.pieces)


def in_blocks(problem: Problem) -> Blocks | Target:
    """The density for a CPU thread to sample: in blocks, if there are units enough for several."""
    target, assembly, units = problem.target, problem.assembly, problem.pool.n_units
    cells = problem.n_states**2 * (problem.pool.n_occasions - 1) * len(problem.quadrature)
    widest = max(_CELLS // cells, _NARROWEST)
    counted_by_history = target.animals is not None and not isinstance(target.form, Filter)
    if units <= 2 * widest or counted_by_history or problem.frame.models_arrival or problem.imputation:
        return target

    form, unit_of_column = target.form, np.arange(units)
    if isinstance(form, Filter):
        form, unit_of_column = replace(form, unit=None), form.by_history(unit_of_column)
    cutter = _Cutter(unit_of_column, widest)
    fillers = dict(zip(assembly.transform.names, assembly.transform.fillers, strict=True))
    lookups = {name: fillers.pop(name) for name in list(fillers) if _indexes_by_unit(fillers[name])}
    cut_fillers = jax.tree.map(cutter.by_unit, tuple(fillers.values()), is_leaf=_is_gather)
    cut_assembly = replace(
        assembly,
        transform=Transform(priors=(), fillers=cut_fillers, names=tuple(fillers)),
        surveys=jax.tree.map(cutter.by_unit, assembly.surveys),
        quadrature=cutter.repeated(assembly.quadrature),
    )
    return Blocks(
        pieces=Target(
            assembly=cut_assembly,
            form=jax.tree.map(cutter.data, form),
            animals=jax.tree.map(cutter.data, target.animals),
        ),
        transform=replace(assembly.transform, fillers=()),
        lookups=lookups,
        nodes=assembly.quadrature.nodes,
        unit=Gather.of(np.where(cutter.real, cutter.unit, -1), units) if lookups else None,
    )


class _Cutter:
    """Gives arrays a first axis of blocks. The last block is filled up with columns that count for nothing."""

    def __init__(self, unit_of_column: np.ndarray, widest: int) -> None:
        columns = len(unit_of_column)
        self.blocks = -(-columns // widest)
        place = np.arange(self.blocks * -(-columns // self.blocks)).reshape(self.blocks, -1)
        self.real, self.column = place < columns, place % columns
        self.unit = unit_of_column[self.column]

    def repeated(self, arrays: Any) -> Any:
        """Arrays that every block has in full."""
        return jax.tree.map(lambda array: np.broadcast_to(array, (self.blocks, *array.shape)), arrays)

    def by_unit(self, array: Any) -> Any:
        """An array whose last axis is the unit."""
        return self._cut(array, self.unit)

    def data(self, array: np.ndarray) -> np.ndarray:
        """Indicators or counts whose last axis is the column. Counts that belong to no one are shared out evenly."""
        cut = self._cut(array, self.column)
        if array.dtype == bool:
            return cut
        if array.shape[UNIT] == 1:
            return cut / self.blocks
        return cut * self.real.reshape(self.blocks, *(1,) * (array.ndim - 1), -1)

    def _cut(self, array: Any, index: np.ndarray) -> Any:
        if array.shape[UNIT] == 1:
            return self.repeated(array)
        return np.ascontiguousarray(np.moveaxis(array[..., index], array.ndim - 1, 0))


def _is_gather(node: Any) -> bool:
    return isinstance(node, Gather)


def _indexes_by_unit(filler: Filler) -> bool:
    return any(_is_gather(node) and node.shape[UNIT] > 1 for node in jax.tree.leaves(filler, _is_gather))


def _one_block(values: dict[str, Array], looked_up: Grids, piece: Target) -> Array:
    filled = piece.assembly.grids([values[name] for name in piece.transform.names]) if values else {}
    return piece.marked(piece.assembly.matrices_on(filled | looked_up))


@jax.custom_vjp
def _total(values: dict[str, Array], grids: Grids, pieces: Target) -> Array:
    return jax.lax.map(lambda block: _one_block(values, *block), (grids, pieces)).sum()


def _total_and_slopes(values: dict[str, Array], grids: Grids, pieces: Target) -> tuple[Array, Any]:
    with_slopes = jax.value_and_grad(_one_block, (0, 1))
    terms, (by_value, by_grid) = jax.lax.map(lambda block: with_slopes(values, *block), (grids, pieces))
    return terms.sum(), ({name: slopes.sum(0) for name, slopes in by_value.items()}, by_grid)


def _scaled_slopes(slopes: Any, scale: Array) -> tuple[Any, ...]:
    by_value, by_grid = jax.tree.map(lambda slope: scale * slope, slopes)
    return by_value, by_grid, None


_total.defvjp(_total_and_slopes, _scaled_slopes)
