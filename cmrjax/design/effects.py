"""A model's random effects: their levels, their labels, and which of them are correlated."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cmrjax._arrays import any_to
from cmrjax._axes import UNIT
from cmrjax._errors import InputError, listing
from cmrjax.data.factors import Factor
from cmrjax.design import correlations
from cmrjax.design.columns import Column, choices_in, expand, independent
from cmrjax.design.formulas import Random, term_name
from cmrjax.design.grid import Grid
from cmrjax.design.terms import Cells, Evaluator, moments

_MOST_DIMENSIONS = 2  # of the quadrature over animals' own effects
_MOST_CORRELATED = 12


@dataclass(frozen=True)
class Effect:
    """One column of a regression whose coefficient varies at random between the levels of a grouping."""

    parameter: str
    source: Random
    column: Column
    name: str  # of the column: 'Intercept', 'mass' or 'male'
    unit: float  # the standard deviation of its covariate, or 1
    cells: Cells | None  # the grouping's levels that the data use; None for id and for a spline
    levels: tuple[str, ...]  # those with a label. A sequence keeps its gaps, and correlated effects share their levels.
    dimension: int | None = None  # for id: which of the quadrature's

    @property
    def sd(self) -> str:
        """The label of its standard deviation."""
        label = f"{self.parameter}:sd({self.source.name})"
        return f"{label}[{self.name}]" if self.column.term else label

    @property
    def rho(self) -> str:
        """The label of its autocorrelation, if it is an ar1."""
        return f"{self.parameter}:rho({self.source.name})"

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the levels' effects."""
        column = f"{self.name}," if self.column.term else ""
        return tuple(f"{self.parameter}:re({self.source.name})[{column}{level}]" for level in self.levels)

    @property
    def unused(self) -> tuple[str, ...]:
        """The labels that the likelihood does not depend on."""
        used = set(self.levels if self.cells is None else self.cells.names)
        return tuple(label for label, level in zip(self.labels, self.levels, strict=True) if level not in used)


@dataclass(frozen=True)
class Block:
    """Effects that are correlated within each level, or one that stands alone."""

    effects: tuple[Effect, ...]

    @property
    def owner(self) -> str:
        """The parameter that holds the correlations among its values."""
        return self.effects[-1].parameter

    @property
    def name(self) -> str:
        """The name under which the whole correlation matrix takes a prior."""
        return _matrix_name(self.effects[0], self.effects[-1])

    @property
    def spreads(self) -> tuple[str, ...]:
        """The labels of all that its distribution depends on."""
        rho = [effect.rho for effect in self.effects if effect.source.kind == "ar1"]
        return (*(effect.sd for effect in self.effects), *rho, *self.correlations)

    @property
    def correlations(self) -> tuple[str, ...]:
        """Their labels."""
        return tuple(_pair_label(self.effects[a], self.effects[b]) for a, b in correlations.pairs(len(self.effects)))


@dataclass
class _Dimensions:
    """Shares the quadrature's dimensions out. Independent effects that no animal has both of can use the same one."""

    animals: list[np.ndarray] = field(default_factory=list)  # the units that use each
    names: list[str] = field(default_factory=list)

    def place(self, effect: Effect, grid: Grid, alone: bool) -> Effect:
        units = _units_with(effect, grid) if alone else np.ones(1, bool)
        dimension = next((k for k, taken in enumerate(self.animals) if not (taken & units).any()), len(self.animals))
        if dimension == len(self.animals):
            self.animals.append(units)
        self.animals[dimension] = self.animals[dimension] | units
        self.names.append(effect.sd)
        if dimension >= _MOST_DIMENSIONS:
            raise InputError(
                f"An animal can have at most two random effects of id, so (1 | id) can stand in at most two formulas, "
                f"but the model has {listing(self.names)}."
            )
        return replace(effect, dimension=dimension)


def find_blocks(grids: Sequence[Grid], evaluators: Sequence[Evaluator]) -> list[Block]:
    """The random effects of all the parameters, whose grids mark as used the places that have a predictor."""
    _check_tags(grids)
    together: dict[object, list[Effect]] = defaultdict(list)
    for grid, evaluator in zip(grids, evaluators, strict=True):
        for source in grid.spec.formula.random if grid.free.any() else ():
            for effect in _effects_of(source, grid, evaluator):
                own = (grid.spec.name, source, "" if source.correlated else effect.name)
                together[(source.tag, source.name) if source.tag else own].append(effect)
    _check_labels([effect for effects in together.values() for effect in effects])

    by_name, dimensions, blocks = {grid.spec.name: grid for grid in grids}, _Dimensions(), []
    for effects in together.values():
        if len(effects) > _MOST_CORRELATED:
            raise InputError(
                f"{len(effects)} effects of {effects[0].source.name} are too many to correlate. Write || in place of |."
            )
        if effects[0].source.of_animals:
            effects = [dimensions.place(each, by_name[each.parameter], alone=len(effects) == 1) for each in effects]
        blocks.append(Block(effects=_with_shared_levels(effects)))
    return blocks


def level_on(grid: Grid, effect: Effect, evaluator: Evaluator) -> np.ndarray:
    """The position among the effect's levels at each place of a grid, or -1."""
    assert effect.cells is not None
    cell = effect.cells.find([evaluator.factor(part, grid) for part in effect.source.grouping], grid.used.ndim)
    position = {level: k for k, level in enumerate(effect.levels)}
    return np.array([*(position[name] for name in effect.cells.names), -1])[cell]


def _effects_of(source: Random, grid: Grid, evaluator: Evaluator) -> list[Effect]:
    cells, levels = None, tuple[str, ...]()
    if source.kind == "s":
        levels = tuple(str(k + 1) for k in range(len(evaluator.component(source.grouping[0], grid))))
    elif not source.of_animals:
        factors = [evaluator.factor(part, grid) for part in source.grouping]
        cells = Cells.of(factors, grid.free_on(*(factor.codes for factor in factors)))
        levels = cells.names if source.kind == "independent" else _sequence(source, factors[0], cells)
    every = [
        column for term in source.terms for column in expand(term, choices_in(term, evaluator, grid), evaluator, grid)
    ]
    columns = independent(every, grid).columns
    effects = [
        Effect(
            parameter=grid.spec.name,
            source=source,
            column=column,
            name=name,
            unit=1.0 if column.number is None else moments(column.number, grid).sd or 1.0,
            cells=cells,
            levels=levels,
        )
        for column, name in zip(columns, _short_names(columns, evaluator, grid), strict=True)
    ]
    if len(effects) > 1:
        _check_identified(effects, grid)
    return effects


def _sequence(source: Random, factor: Factor, cells: Cells) -> tuple[str, ...]:
    """Every level from the first that is used to the last, so that an occasion without a survey is still a step."""
    levels = factor.levels[cells.codes.min() : cells.codes.max() + 1]
    if len(levels) < 3:
        raise InputError(f"{source.kind}({source.name}) needs at least 3 levels. Write {source.name} alone.")
    return levels


def _short_names(columns: list[Column], evaluator: Evaluator, grid: Grid) -> list[str]:
    """A factor's column is named by its level alone, unless two names would then be the same."""
    names = []
    for column in columns:
        parts = [evaluator.component(part, grid) for part in column.term]
        is_one_factor = len(parts) == 1 and isinstance(parts[0], Factor)
        names.append(parts[0].levels[column.choice[0]] if is_one_factor else column.name)  # type: ignore[union-attr]
    return names if len(set(names)) == len(names) else [column.name for column in columns]


def _check_identified(effects: list[Effect], grid: Grid) -> None:
    """Some level must hold different rows of the columns, or the data cannot tell its effects apart."""
    source, cells = effects[0].source, effects[0].cells
    level = np.arange(grid.free.shape[UNIT]) if cells is None else cells.index
    free = grid.free_on(level, *(effect.column.values for effect in effects))
    level = np.broadcast_to(level, free.shape)[free]
    _, first, owner = np.unique(level, return_index=True, return_inverse=True)
    has_intercept = not effects[0].column.term
    for effect in effects[1:]:
        values = np.broadcast_to(effect.column.values, free.shape)[free]
        if (values != values[first][owner]).any():
            continue
        variable = term_name(effect.column.term)
        if effect.column.number is not None:
            remedy = f"Write {variable} + (1 | {source.name})."
        elif has_intercept or source.correlated:
            remedy = f"For a variance in each group, write (0 + {variable} || {source.name})."
        else:
            continue
        raise InputError(
            f"In the formula for {effect.parameter}, {variable} never changes within a level of {source.name}, so its "
            f"effect cannot vary between them. {remedy}"
        )


def _check_tags(grids: Sequence[Grid]) -> None:
    tagged: dict[str, list[list[str]]] = defaultdict(list)
    for grid in grids:
        for tag in dict.fromkeys(source.tag for source in grid.spec.formula.random if source.tag):
            tagged[tag].append([source.name for source in grid.spec.formula.random if source.tag == tag])
    for tag, groupings in tagged.items():
        if len(groupings) < 2 or any(names != groupings[0] for names in groupings):
            raise InputError(
                f"|{tag}| correlates effects between formulas, so it must stand with the same grouping in at least two "
                f"of them, as (1 |{tag}| {groupings[0][0]}). Otherwise write a single |."
            )


def _check_labels(effects: list[Effect]) -> None:
    labels = [effect.sd for effect in effects]
    for effect in (effect for effect in effects if labels.count(effect.sd) > 1):
        remedy = "Keep one"
        if effect.cells is not None and len(effect.source.grouping) == 1:
            remedy += f", or tell them apart by writing factor({effect.source.name}) in one"
        raise InputError(f"The formula for {effect.parameter} has two random effects named {effect.sd}. {remedy}.")


def _with_shared_levels(effects: list[Effect]) -> tuple[Effect, ...]:
    if len(effects) == 1 or effects[0].cells is None:
        return tuple(effects)
    codes = {
        name: tuple(row)
        for effect in effects
        if effect.cells is not None
        for name, row in zip(effect.cells.names, effect.cells.codes.T, strict=True)
    }
    return tuple(replace(effect, levels=tuple(sorted(codes, key=codes.__getitem__))) for effect in effects)


def _units_with(effect: Effect, grid: Grid) -> np.ndarray:
    """The units to which an effect applies somewhere."""
    places = grid.free & (effect.column.values != 0)
    return any_to(places, (1,) * (places.ndim - 1)).ravel()


def _matrix_name(one: Effect, other: Effect) -> str:
    name = f"cor({one.source.name})"
    return f"{one.parameter}:{name}" if one.parameter == other.parameter else name


def _pair_label(one: Effect, other: Effect) -> str:
    names = [one.name, other.name]
    if one.parameter != other.parameter:
        names = [f"{each.parameter}:{each.name}" if each.column.term else each.parameter for each in (one, other)]
    return f"{_matrix_name(one, other)}[{','.join(names)}]"
