"""A model's matrices, evaluated once for each context that its formulas tell apart.

The full grid has a place for every trap state, time and unit. With `bins(Age, 0, 1, 2)` and no effect of time, all
those places hold just three different rows of the design. Here each parameter is computed on its distinct rows alone,
and each matrix on the distinct combinations of the rows that enter it: its contexts.

Grids keep their four last axes, so that a model's own functions serve unchanged.
Here they mean (draw, row, node, point).
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from cmrjax._arrays import Array, Gather, complement, pytree, static, xp
from cmrjax._axes import NODE, TIME, TRAP, UNIT, at_units
from cmrjax.binding.assembly import build
from cmrjax.binding.structure import arbitrary
from cmrjax.data.factors import group_rows
from cmrjax.design.layout import Filler
from cmrjax.likelihoods.cutting import Entries
from cmrjax.likelihoods.matrices import pick
from cmrjax.models.base import Process

_DRAW, _ROW = TRAP, TIME  # what those axes mean here
_PLACE = slice(-4, -1)  # (trap, time, unit), in an array that ends in points
MATRICES = ("transition", "observation", "first")


class Places(NamedTuple):
    """Positions in the grid. For a step `time` is its interval, and for a first capture its occasion."""

    trap: np.ndarray
    time: np.ndarray
    unit: np.ndarray


class Source(NamedTuple):
    """A parameter's filler on the full grid. Its unit axis runs over units, and within each over `points`."""

    filler: Filler
    points: int

    def of_units(self, units: np.ndarray) -> "Source":
        """The filler of just these units."""

        def take(array: np.ndarray) -> np.ndarray:
            one_point = array[..., 0]
            return at_units(one_point, units)

        return self._replace(filler=_map_arrays(self, take))


@pytree
class Tables:
    """From the parameters' values to the rows of the matrices."""

    fillers: dict[str, Filler]  # on each parameter's distinct rows
    intervals: dict[str, Array]  # by row, for what is per unit of time, unless all are 1
    rows: dict[str, dict[str, Gather | None]]  # by matrix and parameter, the row in each context; None if it has one
    surveyed: Array | None  # in each context of the observation matrix
    contexts: tuple[int, ...] = static()  # the number for each matrix
    process: Process = static()

    def __call__(self, values: Mapping[str, Array], nodes: Mapping[str, Array]) -> Entries:
        """The matrices at values (label, draw), with the quadrature nodes of the parameters that have (1 | id)."""
        grids = {}
        for name, filler in self.fillers.items():
            labelled, draws = values[name], values[name].shape[1]
            if name in nodes and draws > 1:
                grid = filler(np.repeat(labelled, nodes[name].shape[1], 1), np.tile(nodes[name], draws))
            else:
                grid = filler(labelled, nodes.get(name))
            *states, _, rows, _, points = grid.shape
            grid = grid.reshape(*states, rows, min(draws, grid.shape[NODE]), -1, points)
            grids[name] = grid.swapaxes(_DRAW, _ROW)
        return self.entries(grids)

    def probe(self) -> Entries:
        """The matrices at arbitrary values, without their last axes. What is 0 or 1 there is so at all values."""
        rng, grids = np.random.default_rng(0), {}
        for spec in self.process.parameters:
            if spec.name in self.fillers:
                grid = arbitrary(spec, rng)
                if (known := self.fillers[spec.name].known) is not None:
                    grid = np.where(known[..., None, :1] >= 0, known[..., None, :1], grid)
                grids[spec.name] = grid
        return Entries(*(table[..., 0, 0, 0] for table in self.entries(grids)))

    def entries(self, grids: dict[str, Array]) -> Entries:
        """The matrices, from the parameters on their rows."""
        timed = [spec for spec in self.process.parameters if spec.name in self.intervals]
        grids = grids | {spec.name: spec.over(grids[spec.name], self.intervals[spec.name]) for spec in timed}
        move, see, first = (self._matrix(name, grids) for name in MATRICES)
        if self.surveyed is not None:
            see = see * self.surveyed[:, None, None, None, None, None]
        numpy = xp(move, see, first)
        events = numpy.concatenate([complement(see.sum(2))[:, :, None], see], 2)
        like = events.swapaxes(1, 2).reshape(-1, see.shape[1], *see.shape[3:])
        return Entries(
            move=move,
            die=complement(move.sum(2)),
            like=numpy.concatenate([numpy.ones_like(like[:1]), like]),
            first=first.swapaxes(1, 2).reshape(-1, first.shape[1], *first.shape[3:]),
        )

    def _matrix(self, matrix: str, grids: dict[str, Array]) -> Array:
        """(context, state, state or code, draw, node, point)."""
        arguments = {}
        for spec in self.process.parameters:
            grid = grids[spec.name] if spec.name in self.rows[matrix] else np.full((1, 1, 1, 1), 0.5)
            numpy, rows = xp(grid), self.rows[matrix].get(spec.name)
            if rows is not None and grid.shape[_ROW] > 1:
                grid = numpy.moveaxis(rows(numpy.moveaxis(grid, _ROW, 0)), 0, _ROW)
            arguments[spec.name] = numpy.broadcast_to(grid, spec.sizes + grid.shape[_DRAW:])
        built = getattr(self.process, matrix)(SimpleNamespace(**arguments))
        numpy = xp(built)
        built = numpy.moveaxis(built, _ROW, 0)
        return numpy.broadcast_to(built, (self.contexts[MATRICES.index(matrix)], *built.shape[1:]))


class _Rows(NamedTuple):
    """One parameter on its distinct rows."""

    filler: Filler
    intervals: np.ndarray | None  # the length in each row, if it is per unit of time and they are not all 1
    size: int
    by_matrix: dict[str, np.ndarray]  # the row at each step or first capture, for the matrices that it enters


def find_contexts(
    process: Process, sources: Mapping[str, Source], intervals: Array, surveyed: Array, steps: Places, firsts: Places
) -> tuple[Tables, dict[str, np.ndarray]]:
    """The tables for these steps and first captures, and by matrix the context of each.

    `intervals` and `surveyed` are (interval, unit), with one column if all units agree.
    """
    enters, parameters = _parameters_by_matrix(process), {}
    for spec in process.parameters:
        later = steps._replace(time=steps.time + 1) if spec.at == "occasion" else steps
        places = {matrix: firsts if matrix == "first" else later for matrix in MATRICES if spec.name in enters[matrix]}
        if places:
            lengths = intervals[None] if spec.is_per_time and (intervals != 1).any() else None
            parameters[spec.name] = _rows_of(sources[spec.name], places, lengths)

    was_surveyed = pick(surveyed[None], *steps)
    context, leaders = {}, {}
    gathers: dict[str, dict[str, Gather | None]] = {}
    for matrix in MATRICES:
        rows = {name: parameters[name].by_matrix[matrix] for name in enters[matrix]}
        keys = [*rows.values(), was_surveyed] if matrix == "observation" else [*rows.values()]
        context[matrix], leaders[matrix] = group_rows(keys, len((firsts if matrix == "first" else steps).time))
        gathers[matrix] = {
            name: Gather.of(row[leaders[matrix]], parameters[name].size) if parameters[name].size > 1 else None
            for name, row in rows.items()
        }
    tables = Tables(
        fillers={name: found.filler for name, found in parameters.items()},
        intervals={name: found.intervals for name, found in parameters.items() if found.intervals is not None},
        rows=gathers,
        surveyed=None if was_surveyed.all() else was_surveyed[leaders["observation"]],
        contexts=tuple(len(leaders[matrix]) for matrix in MATRICES),
        process=process,
    )
    return tables, context


def _rows_of(source: Source, places: Mapping[str, Places], intervals: np.ndarray | None) -> _Rows:
    """A parameter's distinct rows, over the places of all the matrices that it enters."""
    everywhere = Places(*map(np.concatenate, zip(*places.values(), strict=True)))
    row, distinct = _distinct_rows(source, everywhere, intervals)
    ends = np.cumsum([len(some.time) for some in places.values()])
    return _Rows(
        filler=_cut(source, distinct),
        intervals=None if intervals is None else pick(intervals, *distinct)[:, None, None],
        size=len(distinct.time),
        by_matrix=dict(zip(places, np.split(row, ends[:-1]), strict=True)),
    )


def _parameters_by_matrix(process: Process) -> dict[str, list[str]]:
    """Give each parameter in turn two units, and see which matrices then have two."""
    enters: dict[str, list[str]] = {matrix: [] for matrix in MATRICES}
    for wide in process.parameters:
        grids = {
            spec.name: np.full((1,) * (len(spec.axes) + 3) + (2 if spec is wide else 1,), 0.4)
            for spec in process.parameters
        }
        for matrix, built in zip(MATRICES, build(process, grids), strict=True):
            if built.shape[UNIT] > 1:
                enters[matrix].append(wide.name)
    return enters


def _map_arrays(source: Source, function: Callable[[np.ndarray], np.ndarray]) -> Filler:
    """Apply a function to each of a filler's arrays, given to it as (..., trap, time, unit, point)."""
    filler = source.filler

    def apply(node: Any) -> Any:
        array = node.positions() if isinstance(node, Gather) else node
        if array.shape[UNIT] == 1 or source.points == 1:
            array = array[..., None]
        else:
            array = array.reshape(*array.shape[:-1], -1, source.points)
            array = array[..., :1] if (array == array[..., :1]).all() else array
        return Gather.of(function(array), node.size) if isinstance(node, Gather) else function(array)

    return jax.tree.map(apply, filler, is_leaf=lambda node: isinstance(node, Gather))


def _distinct_rows(source: Source, places: Places, also: np.ndarray | None) -> tuple[np.ndarray, Places]:
    """Each place's row, and a place for each row. Places share a row where the filler's arrays and `also` agree."""
    keys = [] if also is None else [pick(also, *places)]

    def add_key(array: np.ndarray) -> np.ndarray:
        shape = array.shape[_PLACE]
        if (size := int(np.prod(shape))) > 1:
            kind, _ = group_rows(np.moveaxis(array, -1, 0).reshape(-1, size), size)
            keys.append(pick(kind.reshape(shape), *places))
        return array

    _map_arrays(source, add_key)
    row, leaders = group_rows(keys, len(places.time))
    return row, Places(*(index[leaders] for index in places))


def _cut(source: Source, places: Places) -> Filler:
    """The filler at these places, which it lays along its time axis. Its unit axis then runs over the points."""

    def take(array: np.ndarray) -> np.ndarray:
        if np.prod(array.shape[_PLACE]) == 1:
            return array[..., 0, :]
        taken = np.moveaxis(pick(np.moveaxis(array, -1, 0), *places), 0, -1)
        return np.ascontiguousarray(taken[..., None, :, :])

    return _map_arrays(source, take)
