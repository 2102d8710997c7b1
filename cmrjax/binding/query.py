"""A parameter's values at each combination of its variables, observed or new."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from cmrjax._arrays import Array, Gather, any_to
from cmrjax._axes import NODE, UNIT, at_units
from cmrjax._errors import InputError, unknown
from cmrjax.binding.levels import KNOWN, Levels
from cmrjax.binding.problem import Problem
from cmrjax.data.factors import Factor, Variable, as_factor, group_rows, mapped, raw, relevel
from cmrjax.design.formulas import Expression, parameter_of
from cmrjax.design.grid import Grid
from cmrjax.design.regression import simplex_variables
from cmrjax.design.terms import moments

_BLOCK = 2_000_000
Places = tuple[np.ndarray, ...]  # an index for each axis of a grid


class Query:
    """Rows of variable values, as a small grid of their own with the rows on its unit axis.

    A simplex keeps the axis along which it sums to 1, so that each of its rows gives `width` lines of `frame`.
    """

    def __init__(self, problem: Problem, parameter: str, at: Any, random: Any = KNOWN, seed: int = 0) -> None:
        names = problem.design.transform.names
        if parameter not in names:
            raise InputError(f"{parameter} has no formula, so it takes no at=.")
        self.problem, self.layout = problem, problem.design.layouts[names.index(parameter)]
        self.sum_axis = self.layout.grid.spec.sum_axis
        self.levels = Levels(problem.design, self.layout, random, seed)

        full = self.layout.grid
        asked = {name: full.variables[name] for part in self._parts() for name in part.variables}
        variables = asked | {name: full.variables[name] for name in _on_grid(full)}
        new = self._new_values(at, asked)
        shown = self._as_shown(asked, new)
        observed = self._places([raw(values) for name, values in shown.items() if name not in new])
        repeats = len(next(iter(new.values()))) if new else 1
        places = tuple(np.repeat(index, repeats) for index in observed)
        self.rows = len(places[0])
        if not self.rows:
            raise InputError(f"These data never use {parameter}, so it has no estimates.")

        self.grid = self._grid(self._on_rows(variables, new, places), new, places)
        self.width = 1 if self.grid.default is None else self.grid.default.shape[self.sum_axis or 0]
        # An occasion at which nothing can enter has no share to show.
        self.kept = self._lines(np.isnan(self.grid.known) | (self.grid.spec.simplex != "time")).astype(bool)
        columns = {name: self._column(values) for name, values in self._on_rows(shown, new, places).items()}
        self.frame = pd.DataFrame(columns, index=range(self.rows * self.width))[self.kept].reset_index(drop=True)

    def evaluate(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Blocks of (line of `frame`, draw)."""
        labelled, draws = self.levels.values(values), values.shape[1]
        nodes = self.levels.nodes(draws)
        size = max(1, _BLOCK // (draws * self.width * max(len(labelled) // 4, 1)))
        for start in range(0, self.rows, size):
            stop = min(start + size, self.rows)
            filled = self.layout.filler(_some_rows(self.grid, slice(start, stop)))(labelled, nodes)
            filled = np.broadcast_to(filled.reshape(-1, *filled.shape[NODE:]), (self.width, draws, stop - start))
            lines = filled.transpose(2, 0, 1).reshape(-1, draws)
            yield lines[self.kept[start * self.width : stop * self.width]]

    def of_one_draw(self, values: Array) -> Array:
        """The lines of `frame` under JAX, from the parameter's own values (label, 1) and at the known levels."""
        filler = jax.tree.map(jnp.asarray, self.layout.filler(self.grid))
        filled = filler(values, self.levels.nodes(draws=1))
        lines = jnp.broadcast_to(filled.reshape(-1, filled.shape[UNIT]), (self.width, self.rows)).T.ravel()
        return jax.tree.map(jnp.asarray, Gather.of(np.flatnonzero(self.kept), len(lines)))(lines)

    def crossed(self) -> str:
        """The formula that has a free value for each line of `frame`, in that order."""
        factors = []
        for part in self._parts():
            quoted = [name if name.isidentifier() else f"`{name}`" for name in part.variables]
            factors += [part.text] if part.function == "bins" else [f"factor({name})" for name in quoted]
        return "~ " + (":".join(dict.fromkeys(factors)) or "1")

    def _parts(self) -> list[Expression]:
        grid = self.layout.grid
        parts = [*grid.spec.formula.predictors, *self.levels.known_groupings]
        if grid.spec.simplex:
            parts += [Expression(name) for name in simplex_variables(grid)]
        return parts

    def _as_shown(self, variables: Mapping[str, Variable], new: Mapping[str, np.ndarray]) -> dict[str, Variable]:
        """Each column shows a variable, or its class if the formula uses it only in bins()."""
        shown, parts = dict(variables), self._parts()
        for part in parts:
            name = part.variables[0]
            used_once = sum(name in other.variables for other in parts) == 1
            if part.function == "bins" and used_once and name not in new:
                shown[name] = self.layout.evaluator.factor(part, self.layout.grid)
        return shown

    def _on_rows(
        self, variables: Mapping[str, Variable], new: Mapping[str, np.ndarray], places: Places
    ) -> dict[str, Variable]:
        found = {}
        for name, values in variables.items():
            if name in new:
                found[name] = _given(name, np.resize(new[name], self.rows), like=values)
            else:
                found[name] = mapped(values, partial(self._take, places=places))
        return found

    def _grid(self, variables: dict[str, Variable], new: Mapping[str, np.ndarray], places: Places) -> Grid:
        full = self.layout.grid
        used, known = np.ones((1,) * full.used.ndim, bool), self._take(full.known, places)
        # What is fixed at the observed place says nothing of another level.
        if self.sum_axis is None and self.layout.labels and any(isinstance(variables[name], Factor) for name in new):
            known = np.full(used.shape, np.nan)
        return Grid(
            spec=full.spec,
            variables=variables,
            known=known,
            used=used,
            default=None if full.default is None else self._take(full.default, places),
            place=lambda _: "at those values",
        )

    def _places(self, keys: list[np.ndarray]) -> Places:
        """One place in the grid for each combination of keys; a free one where there is one."""
        grid, name = self.layout.grid, self.layout.name
        keys = [key for key in keys if self.sum_axis is None or key.shape[self.sum_axis] == 1]
        variables = [raw(grid.variables[variable]) for variable in _on_grid(grid)]
        shape = list(np.broadcast_shapes(*(array.shape for array in [*keys, grid.known, *variables])))
        if self.sum_axis is not None:
            shape[self.sum_axis] = 1
        masks = [grid.observed]
        if any(parameter_of(label) == name for label in self.problem.model.fixed):
            masks.append(self.problem.design.reach[name])
        places = np.concatenate([np.argwhere(np.broadcast_to(any_to(mask, shape), shape)) for mask in masks])
        _, first = group_rows((np.broadcast_to(key, shape)[tuple(places.T)] for key in keys), len(places))
        return tuple(places[first].T)

    def _take(self, array: np.ndarray, places: Places) -> np.ndarray:
        """An array of the full grid at these places, which it lays along the unit axis."""
        index: list[Any] = [np.minimum(place, size - 1) for place, size in zip(places, array.shape, strict=True)]
        shape = [1] * (array.ndim - 1) + [self.rows]
        if self.sum_axis is not None:
            shape[self.sum_axis] = array.shape[self.sum_axis]
            index[self.sum_axis] = np.arange(shape[self.sum_axis])[:, None]
        return array[tuple(index)].reshape(shape)

    def _lines(self, array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array.reshape(-1, array.shape[UNIT]), (self.width, self.rows)).T.ravel()

    def _column(self, values: Variable) -> Any:
        lines = self._lines(raw(values))
        return np.array([*values.levels, None], object)[lines] if isinstance(values, Factor) else lines

    def _new_values(self, at: Any, variables: Mapping[str, Variable]) -> dict[str, np.ndarray]:
        """The values in `at` as columns of one length, with the other individual covariates at their means."""
        if at is None:
            return {}
        if not isinstance(at, Mapping | pd.DataFrame):
            raise InputError("at must map variables to values, as in {'mass': [80, 90, 100]}.")
        grid, new = self.layout.grid, {name: np.ravel(np.asarray(values, object)) for name, values in at.items()}
        for name, values in new.items():
            if name not in variables:
                raise unknown("variable", name, variables, f" of {self.layout.name}")
            if not len(values) or (grid.spec.simplex and name in simplex_variables(grid)):
                raise InputError(f"at needs values for {name}, which cannot be one that places a cell in a row.")
        if len({len(values) for values in new.values()} - {1}) > 1:
            crossed = np.meshgrid(*new.values(), indexing="ij")
            new = {name: values.ravel() for name, values in zip(new, crossed, strict=True)}
        for name, observed in variables.items():
            if name not in new and name in self.problem.pool.units.covariates and not isinstance(observed, Factor):
                new[name] = np.array([moments(observed, grid).mean])
        return dict(zip(new, np.broadcast_arrays(*new.values()), strict=True))


def _on_grid(grid: Grid) -> list[str]:
    """The formula's variables. An animal's own random effect is not on the grid."""
    return [name for name in grid.spec.formula.variables if name != "id" or grid.spec.given]


def _some_rows(grid: Grid, rows: slice) -> Grid:
    def cut(array: np.ndarray) -> np.ndarray:
        return at_units(array, rows)

    return replace(
        grid,
        variables={name: mapped(values, cut) for name, values in grid.variables.items()},
        known=cut(grid.known),
        default=None if grid.default is None else cut(grid.default),
    )


def _given(name: str, values: np.ndarray, like: Variable) -> Variable:
    values = values.reshape((1,) * (raw(like).ndim - 1) + (-1,))
    if isinstance(like, Factor):
        found = relevel(as_factor(values), like.levels)
        if (found.codes < 0).any():
            raise unknown("level", values[found.codes < 0][0], like.levels, f" of {name}")
        return found
    try:
        return values.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"at needs numbers for {name}.") from None
