"""Pooling animals that differ only in continuous covariates: by interpolation, or more roughly by rounding."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmrjax._axes import UNIT, at_units
from cmrjax.binding.assembly import Assembly
from cmrjax.binding.contexts import Source
from cmrjax.binding.problem import Problem
from cmrjax.data.factors import Factor, group_rows, mapped, raw
from cmrjax.design.layout import Layout
from cmrjax.likelihoods import interpolation

_STEPPED = ("bins", "factor", "C")
_MANY = 24  # distinct values; a covariate with fewer pools well enough as it is
_MOST_COVARIATES = 2  # the points multiply
_ROUNDING = 0.1  # standard deviations of the central values
_WORTH_ROUNDING = 1000  # units


class Kinds(NamedTuple):
    """Units that differ only in the interpolated covariates are of one kind."""

    kind: np.ndarray  # of each unit
    leader: np.ndarray  # a unit of each kind
    basis: np.ndarray  # (unit, point)
    sources: dict[str, Source]  # by parameter, with the kinds on the unit axis


def smooth_covariates(problem: Problem) -> list[str]:
    """The covariates with many values, one to an animal, that no formula cuts into classes."""
    if problem.frame.models_arrival:  # its term works on every unit
        return []
    if problem.imputation is not None and problem.imputation.records:  # each animal has values of its own
        return []
    if any(spec.given_by_animal for spec in problem.process.parameters):
        return []
    formulas = [layout.grid.spec.formula for layout in problem.design.layouts]
    stepped = [part for formula in formulas for part in formula.predictors if part.function in _STEPPED]
    stepped += [part for formula in formulas for part in formula.groupings]
    excluded = {name for part in stepped for name in part.variables}
    return [
        name
        for name, values in problem.pool.units.covariates.items()
        if name not in excluded
        and not isinstance(values, Factor)
        and len(values) == 1
        and len(np.unique(_used_values(problem, name))) > _MANY
    ]


def pays(problem: Problem, names: list[str], count: int) -> bool:
    """Whether `count` points to each covariate are clearly fewer than the units that they stand for."""
    if not 0 < len(names) <= _MOST_COVARIATES:
        return False
    units = problem.pool.n_units
    _, groups = group_rows(_other_columns(problem, names), units)
    return 2 * len(groups) * count ** len(names) <= units


def exact_kinds(problem: Problem) -> Kinds:
    """Every unit as a kind of its own."""
    units, design = np.arange(problem.pool.n_units), problem.design
    sources = {
        layout.name: Source(filler=filler, points=1)
        for layout, filler in zip(design.layouts, design.transform.fillers, strict=True)
    }
    return Kinds(kind=units, leader=units, basis=np.ones((len(units), 1)), sources=sources)


def interpolated_kinds(problem: Problem, names: list[str], count: int) -> Kinds:
    """The units pooled onto `count` points of each of these covariates."""
    design = problem.design
    values = np.array([_used_values(problem, name) for name in names])
    panels = interpolation.panels(values, count, set_aside=not len(problem.candidates))
    kind, leader = _kinds(problem, names, [panels.panel])
    points = dict(zip(names, panels.points[:, panels.panel[leader]], strict=True))
    sources = {}
    for layout, source in zip(design.layouts, exact_kinds(problem).sources.values(), strict=True):
        if layout.labels and set(names) & set(layout.grid.spec.formula.variables):
            sources[layout.name] = _at_points(layout, leader, points)
        else:
            sources[layout.name] = source.of_units(leader)
    return Kinds(kind=kind, leader=leader, basis=panels.basis, sources=sources)


def rounded(problem: Problem) -> tuple[Assembly, np.ndarray]:
    """Matrices for fewer units, each the middle one of some with nearly equal covariates; and each unit's place there.

    Sums over the animals are then right to about 1e-4, which serves the predictive check but no likelihood.
    """
    names, units = smooth_covariates(problem), np.arange(problem.pool.n_units)
    if not names or len(units) < _WORTH_ROUNDING:
        return problem.assembly, units
    values, steps = [_used_values(problem, name) for name in names], []
    for column in values:
        low, high = np.nanquantile(column, [0.16, 0.84])
        steps.append(np.floor(column / (_ROUNDING * (high - low) / 2)) if high > low else column)
    kind, _ = _kinds(problem, names, steps)
    sizes = np.bincount(kind)
    middle = np.lexsort([values[0], kind])[np.cumsum(sizes) - (sizes + 1) // 2]

    fillers = [source.of_units(middle).filler for source in exact_kinds(problem).sources.values()]
    return replace(problem.assembly.with_fillers(fillers), surveys=problem.assembly.surveys.of_units(middle)), kind


def _kinds(problem: Problem, names: list[str], keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Group the units that agree in these keys, and in everything but the covariates `names`."""
    units = problem.pool.units
    columns = [*keys, *_other_columns(problem, names), *units.surveyed]
    if units.cohort is not None and units.age is not None:
        columns += [units.cohort, units.age]
    return group_rows(columns, len(units.row))


def _used_values(problem: Problem, name: str) -> np.ndarray:
    """A covariate by unit, with NaN where no formula uses it."""
    used = np.zeros(problem.pool.n_units, bool)
    for grid in (layout.grid for layout in problem.design.layouts):
        if name in grid.spec.formula.variables:
            used |= grid.free.reshape(-1, grid.free.shape[UNIT]).any(0)
    return np.where(used, raw(problem.pool.units.covariates[name])[0], np.nan)


def _other_columns(problem: Problem, names: list[str]) -> list[np.ndarray]:
    units = problem.pool.units
    others = [values for name, values in units.covariates.items() if name not in names]
    return [units.dataset, *(column for values in others for column in raw(values))]


def _at_points(layout: Layout, leader: np.ndarray, points: dict[str, np.ndarray]) -> Source:
    """A parameter's filler for each kind's leader, with the covariates set to each point (kind, point) in turn."""
    grid, width = layout.grid, next(iter(points.values())).shape[1]
    ones = (1,) * grid.used.ndim

    def spread(array: np.ndarray) -> np.ndarray:
        return at_units(array, leader.repeat(width))

    variables = {
        name: points[name].reshape(*ones[1:], -1) if name in points else mapped(grid.variables[name], spread)
        for name in grid.spec.formula.variables
        if name != "id"
    }
    # Nothing is marked as used, since the data have been checked and the points lie among them.
    at_points = replace(
        grid, variables=variables, known=spread(grid.known), used=np.zeros(ones, bool), weights=np.ones(1)
    )
    return Source(filler=layout.filler(at_points), points=width)
