"""Choosing the rows at which parameters are reported: each combination of their variables, observed or new."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from cmrjax._arrays import any_to
from cmrjax._errors import InputError, unknown
from cmrjax.binding.levels import KNOWN, Levels
from cmrjax.binding.variables import Calendar
from cmrjax.data.factors import Factor, Variable, group_rows, raw
from cmrjax.data.pooling import Pool
from cmrjax.design.design import Design
from cmrjax.design.formulas import Expression, parameter_of
from cmrjax.design.regression import simplex_variables
from cmrjax.design.terms import moments

Places = tuple[np.ndarray, ...]  # an index for each axis of a grid


class Designed(Protocol):
    """A model with its data."""

    pool: Pool
    design: Design
    calendar: Calendar


class Chosen(NamedTuple):
    """Rows: a place in the grid for each, and values that replace those of some variables there."""

    places: Places
    new: dict[str, np.ndarray]
    free: np.ndarray | bool = False  # the rows at which a value that is known at the place does not hold


class Asked:
    """One parameter, with the variables that tell its rows apart."""

    def __init__(self, problem: Designed, parameter: str, random: Any = KNOWN, seed: int = 0) -> None:
        if parameter not in problem.design.transform.names:
            raise InputError(f"{parameter} has no formula, so it takes no at=.")
        self.problem, self.layout = problem, problem.design.layout(parameter)
        self.grid, self.levels = self.layout.grid, Levels(problem.design, self.layout, random, seed)
        self.parts = [*self.grid.spec.formula.predictors, *self.levels.known_groupings]
        self.in_row = simplex_variables(self.grid) if self.grid.spec.simplex else []
        self.parts += map(Expression, self.in_row)
        self.variables = {name: self.grid.variables[name] for part in self.parts for name in part.variables}
        # These numbers name levels, so they have no mean.
        as_levels = [part for part in self.parts if part.function in ("factor", "C")] + self.levels.known_groupings
        self.coded = {name for part in as_levels if part.function != "bins" for name in part.variables}
        # An animal's own random effect is not on the grid.
        self.on_grid = [name for name in self.grid.spec.formula.variables if name != "id" or self.grid.spec.given]

    def shown(self, new: Mapping[str, Any]) -> dict[str, Variable]:
        """Each column shows a variable, or its class if the formula uses it only in bins()."""
        shown = dict(self.variables)
        for part in self.parts:
            name = part.variables[0]
            used_once = sum(name in other.variables for other in self.parts) == 1
            if part.function == "bins" and used_once and name not in new:
                shown[name] = self.layout.evaluator.factor(part, self.grid)
        return shown

    def keys(self, new: Mapping[str, Any]) -> list[np.ndarray]:
        """The arrays that tell rows apart."""
        keys, axis = (
            [raw(values) for name, values in self.shown(new).items() if name not in new],
            self.grid.spec.sum_axis,
        )
        return [key for key in keys if axis is None or key.shape[axis] == 1]

    def shape(self) -> list[int]:
        """That of the places which can differ, with a row that sums to 1 as one."""
        arrays = [*map(raw, self.variables.values()), *(raw(self.grid.variables[name]) for name in self.on_grid)]
        shape = list(np.broadcast_shapes(self.grid.known.shape, *(array.shape for array in arrays)))
        if self.grid.spec.sum_axis is not None:
            shape[self.grid.spec.sum_axis] = 1
        return shape

    def wanted(self) -> list[np.ndarray]:
        """The places to report, the best first: the free ones, and then those that the user has fixed."""
        design, name = self.problem.design, self.layout.name
        has_fixed = any(parameter_of(label) == name for label in design.fixed)
        return [self.grid.observed, design.reach[name] if has_fixed else self.grid.observed]


def choose_rows(together: Sequence[Asked], at: Any) -> Chosen:
    """A place for each combination of these parameters' variables, repeated for each set of values in `at`."""
    new = new_values(together, at)
    shape = np.broadcast_shapes(*(asked.shape() for asked in together))
    found = []
    for masks in zip(*(asked.wanted() for asked in together), strict=True):
        padded = [mask.reshape((1,) * (len(shape) - mask.ndim) + mask.shape) for mask in masks]
        found.append(np.argwhere(np.all([np.broadcast_to(any_to(mask, shape), shape) for mask in padded], 0)))
    places = np.concatenate(found)
    keys = [np.broadcast_to(key, shape)[tuple(places.T)] for asked in together for key in asked.keys(new)]
    distinct = places[group_rows(keys, len(places))[1]]
    repeats = len(next(iter(new.values()))) if new else 1
    return Chosen(
        places=tuple(distinct.repeat(repeats, 0).T),
        new={name: np.tile(values, len(distinct)) for name, values in new.items()},
    )


def new_values(together: Sequence[Asked], at: Any) -> dict[str, np.ndarray]:
    """The values in `at` as columns of one length, with the other individual covariates at their means."""
    if at is None:
        return {}
    if not isinstance(at, Mapping | pd.DataFrame):
        raise InputError("at must map variables to values, as in {'mass': [80, 90, 100]}.")
    owners = {name: asked for asked in reversed(together) for name in asked.variables}
    new = {name: np.ravel(np.asarray(values, object)) for name, values in at.items()}
    for name, values in new.items():
        if name not in owners:
            raise unknown("variable", name, owners, f" of {' and '.join(asked.layout.name for asked in together)}")
        if not len(values) or name in owners[name].in_row:
            raise InputError(f"at needs values for {name}, which cannot be one that places a cell in a row.")
    if len({len(values) for values in new.values()} - {1}) > 1:
        crossed = np.meshgrid(*new.values(), indexing="ij")
        new = {name: values.ravel() for name, values in zip(new, crossed, strict=True)}
    for name, asked in owners.items():
        observed = asked.variables[name]
        is_number = not isinstance(observed, Factor) and not any(name in each.coded for each in together)
        if is_number and name not in new and name in asked.problem.pool.units.covariates:
            new[name] = np.array([moments(raw(observed), asked.grid).mean])
    return dict(zip(new, np.broadcast_arrays(*new.values()), strict=True))
