"""Formulas as regressions on the link scale: additive factors, slopes, splines and random intercepts.

A regression's labels are its coefficients, then its standard deviations (that of id first), then its random effects.
"""

import itertools
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np

from cmrjax._arrays import Gather
from cmrjax._errors import InputError
from cmrjax.data import limits
from cmrjax.data.factors import Factor
from cmrjax.design.columns import Column, choices_in, expand, independent
from cmrjax.design.formulas import INDIVIDUAL, Expression, Term, term_name
from cmrjax.design.grid import Grid
from cmrjax.design.layout import Filler, Layout, Linear, RandomEffect, Shares, marked
from cmrjax.design.priors import Ascending, Coefficients, Levels, Scalars, Slot
from cmrjax.design.terms import Cells, Evaluator

_STATE = Expression("state")
_SMALL_SD = -2.0  # the logit around which a standard deviation starts, under its default prior


class Regression(Layout):
    """Coefficients are sampled for standardised covariates, and reported per original unit."""

    def __init__(self, grid: Grid, evaluator: Evaluator, priors: Mapping[str, Any], fixed: Mapping[str, float]) -> None:
        super().__init__(grid, evaluator)
        formula, active = grid.spec.formula, _with_predictor(grid)
        every_column = [
            column
            for term in formula.terms
            for column in expand(term, choices_in(term, evaluator, active), evaluator, grid)
        ]
        self._columns, self._to_raw = independent(every_column, active)
        self._groupings = {term: self._cells(term, active) for term in formula.random if term != INDIVIDUAL}
        self.individual = INDIVIDUAL in formula.random
        self.random_effects = tuple(self._random_effect(term, cells) for term, cells in self._groupings.items())

        coefficients = [f"{self.name}:{column.name}" for column in self._columns]
        sds = [f"{self.name}:sd(id)"] if self.individual else []
        sds += [effect.sd for effect in self.random_effects]
        effects = [label for effect in self.random_effects for label in effect.labels]
        self.labels = (*coefficients, *sds, *effects)
        self.kinds = ("coefficient",) * len(coefficients) + ("sd",) * len(sds) + ("effect",) * len(effects)
        limits.check("parameters", len(self.labels), f"Simplify the formula for {self.name}.")
        self._set_prior(coefficients + sds, priors, fixed)
        self.cells = self._implied_cells()

    def filler(self, grid: Grid) -> Filler:
        terms = []
        for term, group in itertools.groupby(self._columns, lambda column: column.term):
            columns = list(group)
            if grid is not self.grid:
                columns = expand(term, [column.choice for column in columns], self.evaluator, grid)
            terms.append(np.stack([column.values for column in columns]))
        return Linear(
            terms=tuple(terms),
            effects=tuple(self._levels_on(grid, term, cells) for term, cells in self._groupings.items()),
            known=marked(grid.known),
            shares=None if grid.default is None else Shares(has_predictor=~grid.reference(), mass=grid.mass()),
            levels=tuple(len(effect.labels) for effect in self.random_effects),
            individual=self.individual,
            sum_axis=grid.spec.sum_axis,
            ndim=grid.used.ndim,
        )

    def steepness(self, covariates: Set[str]) -> np.ndarray:
        ranks = np.zeros(len(self.labels))
        for k, column in enumerate(self._columns):
            if any(covariates & set(part.variables) for part in column.term):
                ranks[k] = 2
        if self.individual:
            ranks[len(self._columns)] = 3
        if ranks.any() and self._columns and not self._columns[0].term:
            ranks[0] = 1
        return ranks

    def _random_effect(self, term: Term, cells: Cells) -> RandomEffect:
        grouping = term_name(term)
        return RandomEffect(
            grouping=grouping, sd=f"{self.name}:sd({grouping})", labels=cells.labels(f"{self.name}:re({grouping})")
        )

    def _levels_on(self, grid: Grid, term: Term, cells: Cells) -> Gather:
        level = cells.find([self.evaluator.factor(part, grid) for part in term], grid.used.ndim)
        if grid is not self.grid and ((level < 0) & _with_predictor(grid).free).any():
            raise InputError(f"The data hold nothing on that level of {term_name(term)}, so it has no estimate.")
        return Gather.of(level, len(cells.names))

    def _cells(self, term: Term, grid: Grid, *also: np.ndarray) -> Cells:
        factors = [self.evaluator.factor(part, grid) for part in term]
        return Cells.of(factors, grid.free_on(*(factor.codes for factor in factors), *also))

    def _implied_cells(self) -> Cells | None:
        """A regression on factors alone also reports a probability for each combination of them."""
        grid, formula = self.grid, self.grid.spec.formula
        parts = [self.evaluator.component(part, grid) for part in formula.components]
        if formula.random or not all(isinstance(part, Factor) for part in parts):
            return None
        in_row = [] if grid.default is None else [Expression(name) for name in simplex_variables(grid)]
        return self._cells(tuple(dict.fromkeys([*formula.components, *in_row])), grid, grid.known)

    def _set_prior(self, names: list[str], priors: Mapping[str, Any], fixed: Mapping[str, float]) -> None:
        """`names` are the coefficients and standard deviations. Those that are not fixed are the first coordinates."""
        intercept = f"{self.name}:Intercept"
        if self.name in priors and (intercept not in names or intercept in priors or intercept in fixed):
            raise InputError(f"The prior for {self.name} is for its intercept, which is absent, fixed or has its own.")
        to_reported, spread = self._to_reported(names, as_reported={*priors, *fixed})
        free = [k for k, name in enumerate(names) if name not in fixed]
        slots = [self._slot(names[k], self.kinds[k], priors) for k in free]
        first_sd = len(names) - len(self.random_effects)
        prior = Coefficients(
            scalars=Scalars.of(slots),
            matrix=to_reported[:, free],
            offset=np.array([fixed.get(name, 0.0) for name in names])[:, None],
            effects=tuple(
                Levels(sd=first_sd + k, size=len(effect.labels)) for k, effect in enumerate(self.random_effects)
            ),
            intercept=next((position for position, k in enumerate(free) if names[k] == intercept), None),
        )
        self.prior = self._ordered(prior, free) if self.grid.spec.ordered else prior

        effects = prior.size - len(free)
        self.random = effects + sum(k >= first_sd for k in free)
        self.centre = np.append([self._start(slot) for slot in slots], np.zeros(effects))
        narrowing = [0.5 if slot.kind == "slope" else 1.0 for slot in slots]
        self.spread = np.append(spread[free] * narrowing, np.ones(effects))

    def _to_reported(self, names: list[str], as_reported: Set[str]) -> tuple[np.ndarray, np.ndarray]:
        """The matrix from sampled to reported values, and how widely chains may start on each.

        A coefficient with a prior or a fixed value is sampled as the user speaks of it, and not standardised.
        """
        matrix, spread = np.eye(len(names)), np.ones(len(names))
        matrix[: len(self._columns), : len(self._columns)] = self._to_raw
        for k in (k for k, name in enumerate(names) if name in as_reported):
            itself = np.arange(len(names)) == k
            spread = spread / np.maximum(np.where(itself, 0, abs(matrix[k])), 1)
            spread[k] *= min(matrix[k, k], 1)
            matrix[k] = itself
        return matrix, spread

    def _slot(self, label: str, kind: str, priors: Mapping[str, Any]) -> Slot:
        if label == f"{self.name}:Intercept" and label not in priors:
            return Slot(label=self.name, kind="logit", prior=priors.get(self.name))
        return Slot(label=label, kind="sd" if kind == "sd" else "slope", prior=priors.get(label))

    def _start(self, slot: Slot) -> float:
        if slot.kind == "logit":
            return self.grid.spec.start
        return _SMALL_SD if slot.kind == "sd" and slot.prior is None else 0.0

    def _ordered(self, prior: Coefficients, free: list[int]) -> Ascending | Coefficients:
        """Order the classes on the first term that names them."""
        by_state = [k for k, column in enumerate(self._columns) if _STATE in column.term and k in free]
        if not by_state:
            return prior
        first = self._columns[by_state[0]]
        position = first.term.index(_STATE)

        def apart_from_state(column: Column) -> tuple[Any, ...]:
            return column.term, column.choice[:position], column.choice[position + 1 :]

        alike = [k for k in by_state if apart_from_state(self._columns[k]) == apart_from_state(first)]
        return Ascending(inner=prior, chain=tuple(map(free.index, alike)), positive=first.choice[position] > 0)


def simplex_variables(grid: Grid) -> list[str]:
    """The variables that place a cell in a simplex."""
    return ["time"] if grid.spec.simplex == "time" else [next(iter(axis)) for axis in grid.spec.axes]


def _with_predictor(grid: Grid) -> Grid:
    """A simplex's reference cells have no predictor, so they tell nothing about which columns are needed."""
    return grid if grid.default is None else replace(grid, used=grid.used & ~grid.reference(), default=None)
