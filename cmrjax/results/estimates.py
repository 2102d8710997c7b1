"""A parameter's values at each combination of its variables, observed or new."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._arrays import any_to
from cmrjax._errors import InputError, unknown
from cmrjax.binding.problem import Problem
from cmrjax.data.factors import Factor, Variable, as_factor, group_rows, mapped, raw, relevel
from cmrjax.design.design import parameter_of
from cmrjax.design.formulas import Expression
from cmrjax.design.grid import Grid
from cmrjax.design.regression import simplex_variables
from cmrjax.design.terms import moments

_BLOCK = 2_000_000


class Query:
    """Rows of variable values, as a small grid of their own with the rows on its unit axis.

    A simplex keeps the axis along which it sums to 1, so that each of its rows gives several lines of `frame`.
    """

    def __init__(self, problem: Problem, parameter: str, at: Any) -> None:
        names = problem.design.transform.names
        if parameter not in names:
            raise InputError(f"{parameter} has no formula, so it takes no at=.")
        self.problem, self.index = problem, names.index(parameter)
        self.layout = problem.design.layouts[self.index]
        grid = self.layout.grid
        spec, self.axis = grid.spec, grid.spec.sum_axis
        parts = [
            *spec.formula.components,
            *(part for term in spec.formula.random for part in term if part.text != "id"),
        ]
        parts += [Expression(name) for name in simplex_variables(grid)] if spec.simplex else []
        variables = {name: grid.variables[name] for part in parts for name in part.variables}
        new = self._new_values(at, variables)
        # Each column shows a variable; for bins(), its class.
        shown: dict[str, Variable] = dict(variables)
        for part in parts:
            name = part.variables[0]
            if part.function == "bins" and sum(name in other.variables for other in parts) == 1 and name not in new:
                shown[name] = self.layout.evaluator.factor(part, grid)
        places = self._places([raw(values) for name, values in shown.items() if name not in new])
        count = len(next(iter(new.values()))) if new else 1
        places = tuple(np.repeat(each, count) for each in places)
        self.rows = len(places[0])
        if not self.rows:
            raise InputError(f"These data never use {parameter}, so it has no estimates.")
        for own in (variables, shown):
            for name, values in own.items():
                own[name] = (
                    self._given(name, np.resize(new[name], self.rows), values)
                    if name in new
                    else mapped(values, lambda a: self._take(a, places))
                )
        default = None if grid.default is None else self._take(grid.default, places)
        known, used = self._take(grid.known, places), np.ones((1,) * grid.used.ndim, bool)
        if (
            new
            and self.axis is None
            and self.layout.labels
            and any(isinstance(variables[name], Factor) for name in new)
        ):
            known = np.full(used.shape, np.nan)
        self.grid = Grid(spec, variables, known, used, default, place=lambda _: "at those values")
        self.width = 1 if default is None else default.shape[self.axis or 0]
        self.kept = self._lines(np.isnan(known) | (spec.simplex != "time")).astype(bool)
        columns = {name: self._column(values) for name, values in shown.items()}
        self.frame = pd.DataFrame(columns, index=range(self.rows * self.width))[self.kept].reset_index(drop=True)

    def evaluate(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Blocks of (line of `frame`, draw). A random effect of id is 0: the median animal."""
        own, grid = self.problem.design.split(values)[self.index], self.grid
        step = max(1, _BLOCK // (values.shape[1] * self.width * max(len(own) // 4, 1)))
        for at in range(0, self.rows, step):

            def cut(array: np.ndarray, at: int = at) -> np.ndarray:
                return array[..., at : at + step] if array.shape[-1] > 1 else array

            variables = {name: mapped(each, cut) for name, each in grid.variables.items()}
            part = replace(
                grid,
                variables=variables,
                known=cut(grid.known),
                default=None if grid.default is None else cut(grid.default),
            )
            filled = self.layout.filler(part)(own, np.zeros(1))
            filled = filled.reshape(-1, *filled.shape[-2:])
            filled = np.broadcast_to(filled, (self.width, values.shape[1], min(step, self.rows - at)))
            yield filled.transpose(2, 0, 1).reshape(-1, values.shape[1])[
                self.kept[at * self.width : (at + step) * self.width]
            ]

    def _places(self, keys: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        """One place in the grid for each combination of keys; a free one where there is one."""
        grid = self.layout.grid
        keys = [key for key in keys if self.axis is None or key.shape[self.axis] == 1]
        arrays = [
            *keys,
            grid.known,
            *(raw(grid.variables[name]) for name in grid.spec.formula.variables if name != "id"),
        ]
        shape = [1 if k == self.axis else n for k, n in enumerate(np.broadcast_shapes(*(a.shape for a in arrays)))]
        fixed = any(parameter_of(name) == self.layout.name for name in self.problem.model.fixed)
        masks = [grid.free] + [self.problem.design.reach[self.layout.name]] * fixed
        places = np.concatenate([np.argwhere(np.broadcast_to(any_to(mask, shape), shape)) for mask in masks])
        _, first = group_rows((np.broadcast_to(key, shape)[tuple(places.T)] for key in keys), len(places))
        return tuple(places[first].T)

    def _take(self, array: np.ndarray, places: tuple[np.ndarray, ...]) -> np.ndarray:
        index: list[Any] = [np.minimum(each, size - 1) for each, size in zip(places, array.shape, strict=True)]
        shape = [1] * (array.ndim - 1) + [self.rows]
        if self.axis is not None:
            index[self.axis], shape[self.axis] = np.arange(array.shape[self.axis])[:, None], array.shape[self.axis]
        return array[tuple(index)].reshape(shape)

    def _lines(self, array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array.reshape(-1, array.shape[-1]), (self.width, self.rows)).T.ravel()

    def _column(self, values: Variable) -> Any:
        lines = self._lines(raw(values))
        return np.array([*values.levels, None], object)[lines] if isinstance(values, Factor) else lines

    def _new_values(self, at: Any, variables: Mapping[str, Variable]) -> dict[str, np.ndarray]:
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
            new = dict(zip(new, (each.ravel() for each in np.meshgrid(*new.values(), indexing="ij")), strict=True))
        for name, own in variables.items():
            if name not in new and name in self.problem.pool.units.covariates and not isinstance(own, Factor):
                new[name] = np.array([moments(own, grid)[0]])
        return dict(zip(new, np.broadcast_arrays(*new.values()), strict=True))

    def _given(self, name: str, values: np.ndarray, like: Variable) -> Variable:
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
