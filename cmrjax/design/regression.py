"""Formulas as regressions on the link scale: additive factors, slopes, splines, offsets and random effects.

A regression's labels are its coefficients, the indicators of its selected terms, its spreads (standard deviations and
correlations), and the effects of its groupings' levels.
"""

import itertools
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np

from cmrjax._arrays import Array, Gather, with_rows
from cmrjax._errors import InputError
from cmrjax.data import limits
from cmrjax.data.factors import Factor
from cmrjax.design.coefficient_priors import CoefficientPrior, SpreadPrior
from cmrjax.design.columns import Column, choices_in, expand, independent
from cmrjax.design.effects import Block, Effect, level_on
from cmrjax.design.formulas import Expression, term_name
from cmrjax.design.grid import Grid
from cmrjax.design.layout import Layout, marked
from cmrjax.design.levels import Autoregression, Independent, Levels, Mixed, Walk
from cmrjax.design.predictor import ByAnimal, ByLevel, Linear, Offset, Shares, Slopes, Summand
from cmrjax.design.priors import Ascending, Prior
from cmrjax.design.terms import Cells, Evaluator

_STATE = Expression("state")


class Regression(Layout):
    """`blocks` are the random effects of the whole model."""

    def __init__(
        self,
        grid: Grid,
        evaluator: Evaluator,
        priors: Mapping[str, Any],
        fixed: Mapping[str, float],
        blocks: Sequence[Block],
    ) -> None:
        super().__init__(grid, evaluator)
        formula, active = grid.spec.formula, with_predictor(grid)
        every_column = [
            column
            for term in formula.terms
            for column in expand(term, choices_in(term, evaluator, active), evaluator, grid)
        ]
        self._columns, to_raw = independent(every_column, active)
        self._blocks = [block for block in blocks if block.owner == self.name]
        effects = [effect for block in blocks for effect in block.effects if effect.parameter == self.name]
        self.effects = tuple(sorted(effects, key=lambda effect: not effect.source.of_animals))
        self.sampled = [effect for effect in self.effects if not effect.source.of_animals]

        coefficients = CoefficientPrior(active, self._columns, to_raw, evaluator.offset(active), priors, fixed)
        spreads = SpreadPrior(grid.spec, self.effects, self._blocks, priors, fixed)
        kinds = dict.fromkeys(coefficients.names, "coefficient")
        self.selected = {
            f"{self.name}:included({term_name(term)})": [
                name for name, column in zip(coefficients.names, self._columns, strict=True) if column.term == term
            ]
            for term in formula.selected
        }
        kinds |= dict.fromkeys(self.selected, "indicator")
        kinds |= spreads.kinds | {label: "effect" for effect in self.sampled for label in effect.labels}
        limits.check("parameters", len(kinds), f"Simplify the formula for {self.name}.")
        kinds |= {f"{self.name}:noise[{k + 1}]": "latent" for k in range(grid.spec.latent)}
        self.labels, self.kinds = tuple(kinds), tuple(kinds.values())
        self.spreads = list(spreads.kinds)
        self.coordinates = coefficients.coordinates
        self._fixed, self._per_fixed = fixed, coefficients.per_fixed
        self._set_prior(coefficients, spreads)
        self.cells = self._implied_cells()

    def filler(self, grid: Grid) -> Linear:
        summands, start = list[Summand](), 0
        for _, group in itertools.groupby(self._columns, lambda column: column.term):
            columns = self._on(grid, list(group))
            summands.append(Slopes(columns=columns, start=start))
            start += len(columns)
        if grid.spec.formula.offsets:
            summands.append(Offset(offset=self.evaluator.offset(with_predictor(grid))))
        summands += [self._random(grid, effect) for effect in self.effects]
        return Linear(
            summands=tuple(summands),
            known=marked(grid.known),
            shares=None if grid.default is None else Shares(has_predictor=~grid.reference(), mass=grid.mass()),
            link=grid.spec.link,
            sum_axis=grid.spec.sum_axis,
            ndim=grid.used.ndim,
        )

    def refixed(self, prior: Any, values: Mapping[str, Array]) -> Any:
        """This layout's `prior`, with other values for some coefficients and spreads that were fixed."""
        if isinstance(prior, Ascending):
            return replace(prior, inner=self.refixed(prior.inner, values))
        if isinstance(prior, Mixed):
            offset = prior.spreads.offset
            for label in (label for label in values if label in self.spreads):
                offset = with_rows(offset, self.spreads.index(label), values[label])
            coefficients = self.refixed(prior.coefficients, values)
            return replace(prior, coefficients=coefficients, spreads=replace(prior.spreads, offset=offset))
        offset = prior.offset
        for label in (label for label in values if label in self._per_fixed):
            offset = offset + self._per_fixed[label] * (values[label] - self._fixed[label])
        return replace(prior, offset=offset)

    def steepness(self, covariates: Set[str]) -> np.ndarray:
        ranks = np.zeros(len(self.labels))
        for k, column in enumerate(self._columns):
            if any(covariates & set(part.variables) for part in column.term):
                ranks[k] = 2
        for effect in self.effects:
            if effect.source.of_animals:
                ranks[self.labels.index(effect.sd)] = 3
            elif any(covariates & set(part.variables) for part in (*effect.column.term, *effect.source.grouping)):
                ranks[self.labels.index(effect.sd)] = 2
        if ranks.any() and self._columns and not self._columns[0].term:
            ranks[0] = 1
        return ranks

    def _on(self, grid: Grid, columns: list[Column]) -> np.ndarray:
        """Columns of one term, as (column, *grid)."""
        if grid is not self.grid:
            columns = expand(columns[0].term, [column.choice for column in columns], self.evaluator, grid)
        return np.stack([column.values for column in columns])

    def _random(self, grid: Grid, effect: Effect) -> Summand:
        column = self._on(grid, [effect.column])[0] if effect.column.term else None
        if effect.dimension is not None:
            pairs = [label for block in self._blocks if block.effects[-1] is effect for label in block.correlations]
            correlation = self.labels.index(pairs[0]) if pairs else None
            return ByAnimal(
                column=column, sd=self.labels.index(effect.sd), correlation=correlation, dimension=effect.dimension
            )
        start = self.labels.index(effect.labels[0])
        if effect.source.kind == "s":
            return Slopes(columns=np.nan_to_num(self.evaluator.component(effect.source.grouping[0], grid)), start=start)
        level = level_on(grid, effect, self.evaluator)
        if grid is not self.grid and ((level < 0) & with_predictor(grid).free).any():
            raise InputError(
                f"The data hold nothing on that level of {effect.source.name}, so it has no estimate. "
                f"Leave it out of at=, and ask for random='new' or random='average'."
            )
        return ByLevel(level=Gather.of(level, len(effect.levels)), column=column, start=start)

    def _implied_cells(self) -> Cells | None:
        """A regression on factors alone also reports a probability for each combination of them."""
        grid, formula = self.grid, self.grid.spec.formula
        parts = [self.evaluator.component(part, grid) for part in formula.components]
        if (
            formula.random
            or formula.offsets
            or grid.spec.response
            or not all(isinstance(part, Factor) for part in parts)
        ):
            return None
        in_row = [] if grid.default is None else [Expression(name) for name in simplex_variables(grid)]
        factors = [self.evaluator.factor(part, grid) for part in dict.fromkeys([*formula.components, *in_row])]
        return Cells.of(factors, grid.free_on(*(factor.codes for factor in factors), grid.known))

    def _set_prior(self, coefficients: CoefficientPrior, spreads: SpreadPrior) -> None:
        levels = [self._levels(effect) for effect in self.sampled]
        if self.grid.spec.latent:
            levels.append(Independent(unit=np.ones(()), sd=None, size=self.grid.spec.latent))
        prior: Prior = coefficients.prior
        if spreads.kinds:
            prior = Mixed(
                coefficients=coefficients.prior, spreads=spreads.prior, effects=tuple(levels), partial=spreads.partial
            )
        self.prior = self._ordered(prior) if self.grid.spec.ordered else prior

        count = sum(each.size for each in levels)
        self.centre = np.concatenate([coefficients.centre, spreads.centre, np.zeros(count)])
        self.spread = np.concatenate([coefficients.spread, np.ones(len(spreads.centre) + count)])
        self.is_random = np.concatenate(
            [np.zeros(len(coefficients.centre), bool), spreads.is_random, np.ones(count, bool)]
        )

    def _levels(self, effect: Effect) -> Levels:
        sd, size = self.spreads.index(effect.sd), len(effect.levels)
        if effect.source.kind == "rw":
            return Walk(sd=sd, levels=size)
        if effect.source.kind == "ar1":
            return Autoregression(sd=sd, rho=self.spreads.index(effect.rho), size=size)
        response = self.grid.spec.response
        return Independent(unit=np.array(effect.unit / (response[1] if response else 1)), sd=sd, size=size)

    def _ordered(self, prior: Prior) -> Prior:
        """Order the classes on the first term that names them."""
        selected = self.grid.spec.formula.selected
        free = [column for column in self._columns if column.name in self.coordinates and column.term not in selected]
        by_state = [column for column in free if _STATE in column.term]
        if not by_state:
            return prior
        first, position = by_state[0], by_state[0].term.index(_STATE)

        def apart_from_state(column: Column) -> tuple[Any, ...]:
            return column.term, column.choice[:position], column.choice[position + 1 :]

        alike = [self.coordinates[each.name] for each in by_state if apart_from_state(each) == apart_from_state(first)]
        return Ascending(inner=prior, chain=tuple(alike), positive=first.choice[position] > 0)


def simplex_variables(grid: Grid) -> list[str]:
    """The variables that place a cell in a simplex."""
    return ["time"] if grid.spec.simplex == "time" else [next(iter(axis)) for axis in grid.spec.axes]


def with_predictor(grid: Grid) -> Grid:
    """A simplex's reference cells have no predictor, so they tell nothing about which columns are needed."""
    return grid if grid.default is None else replace(grid, used=grid.used & ~grid.reference(), default=None)
