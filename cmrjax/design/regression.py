"""Formulas as regressions on the link scale: additive factors, slopes, splines and random intercepts."""

import itertools
import math
from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmrjax._arrays import Gather
from cmrjax._errors import InputError
from cmrjax.data import limits
from cmrjax.data.factors import Factor
from cmrjax.design.formulas import Expression, Term, term_name
from cmrjax.design.grid import Grid
from cmrjax.design.layout import Filler, Layout, Linear, marked
from cmrjax.design.priors import Ascending, Coefficients, Scalars, Slot
from cmrjax.design.terms import Cells, Evaluator, moments

_INDIVIDUAL = (Expression("id"),)


@dataclass(frozen=True)
class _Column:
    """One level or basis function of each part of a term: `indicator * number` on the grid."""

    term: Term
    choice: tuple[int, ...]
    name: str
    indicator: np.ndarray
    number: np.ndarray | None


class Regression(Layout):
    """Coefficients are sampled for standardised covariates, and reported per original unit."""

    def __init__(self, grid: Grid, evaluator: Evaluator, priors: Mapping[str, Any], fixed: Mapping[str, float]) -> None:
        super().__init__(grid, evaluator)
        formula = grid.spec.formula
        # A simplex's reference cells have no predictor, so they tell nothing about which columns are needed.
        self._active = grid if grid.default is None else _without_reference(grid)
        self._columns = self._independent([column for term in formula.terms for column in self._expand(term, grid)])
        self._groupings = {term: self._cells(term, self._active) for term in formula.random if term != _INDIVIDUAL}
        self.individual = _INDIVIDUAL in formula.random
        terms = [*[_INDIVIDUAL] * self.individual, *self._groupings]
        coefficients = [f"{self.name}:{column.name}" for column in self._columns]
        sds = [f"{self.name}:sd({term_name(term)})" for term in terms]
        effects = [
            name for term, own in self._groupings.items() for name in own.labels(f"{self.name}:re({term_name(term)})")
        ]
        self.labels = (*coefficients, *sds, *effects)
        limits.check("parameters", len(self.labels), f"Simplify the formula for {self.name}.")
        self.kinds = ("coefficient",) * len(coefficients) + ("sd",) * len(sds) + ("effect",) * len(effects)
        self._set_prior(coefficients + sds, priors, fixed)
        parts = [evaluator.component(part, grid) for part in formula.components]
        if not formula.random and all(isinstance(part, Factor) for part in parts):
            own = [] if grid.default is None else [Expression(name) for name in simplex_variables(grid)]
            self.cells = self._cells(tuple(dict.fromkeys([*formula.components, *own])), grid, grid.known)

    def filler(self, grid: Grid) -> Filler:
        terms = []
        for term, columns in itertools.groupby(self._columns, lambda column: column.term):
            own = list(columns)
            own = own if grid is self.grid else self._expand(term, grid, [each.choice for each in own])
            terms.append(np.stack([each.indicator * (1.0 if each.number is None else each.number) for each in own]))
        effects = []
        for term, cells in self._groupings.items():
            index = cells.find([self.evaluator.factor(part, grid) for part in term], grid.used.ndim)
            if (
                grid is not self.grid
                and ((index < 0) & (grid.free if grid.default is None else _without_reference(grid).free)).any()
            ):
                raise InputError(f"The data hold nothing on that level of {term_name(term)}, so it has no estimate.")
            effects.append(Gather.of(index, len(cells.names)))
        row = None if grid.default is None else (~grid.reference(), grid.mass())
        levels = tuple(len(cells.names) for cells in self._groupings.values())
        return Linear(
            tuple(terms), tuple(effects), marked(grid.known), row, levels, self.individual, grid.spec.sum_axis,
            grid.used.ndim,
        )  # fmt: skip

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

    def _cells(self, term: Term, grid: Grid, *also: np.ndarray) -> Cells:
        factors = [self.evaluator.factor(part, grid) for part in term]
        return Cells.of(factors, grid.free_on(*(factor.codes for factor in factors), *also))

    def _expand(self, term: Term, grid: Grid, choices: Any = None) -> list[_Column]:
        parts = [self.evaluator.component(part, grid) for part in term]
        arrays = [part.codes if isinstance(part, Factor) else part[0] for part in parts]
        if choices is None:
            options = [
                np.unique(part.codes[self._active.free_on(part.codes)]).tolist()
                if isinstance(part, Factor)
                else range(len(part))
                for part in parts
            ]
            count, advice = math.prod(map(len, options)), f"Simplify the formula for {self.name}."
            limits.check("parameters", count, advice)
            limits.check(
                "design cells", count * math.prod(np.broadcast_shapes((1,), *(a.shape for a in arrays))), advice
            )
            choices = itertools.product(*options)
        columns = []
        for choice in choices:
            indicator, number, names = np.ones((1,) * grid.used.ndim, bool), None, []
            for expression, part, k in zip(term, parts, choice, strict=True):
                if isinstance(part, Factor):
                    indicator = indicator & (part.codes == k)
                    names.append(f"{expression.text}[{part.levels[k]}]")
                else:
                    number = np.where(np.isfinite(part[k]), part[k], 0) * (1 if number is None else number)
                    names.append(expression.text + (f"[{k + 1}]" if len(part) > 1 else ""))
            columns.append(_Column(term, tuple(choice), ":".join(names) or "Intercept", indicator, number))
        return columns

    def _independent(self, columns: list[_Column]) -> list[_Column]:
        """Drop each column that earlier ones determine, and find the map from standardised to raw coefficients.

        A term's columns are tried last to first, so that it is the first level that drops out.
        """
        self._raw = np.zeros((0, 0))
        if not columns:
            return []
        columns.sort(key=lambda column: column.number is not None)
        free = self._active.free_on(*(a for each in columns for a in (each.indicator, each.number) if a is not None))
        limits.check("design cells", len(columns) * free.sum(), f"Simplify the formula for {self.name}.")
        standard, raw = np.zeros((len(columns), free.sum())), np.eye(len(columns))
        plain = sum(column.number is None for column in columns)
        order = [
            k for _, own in itertools.groupby(range(len(columns)), lambda k: columns[k].term) for k in list(own)[::-1]
        ]
        basis, kept = np.zeros_like(standard), list[int]()
        for k in order:
            standard[k] = np.broadcast_to(columns[k].indicator, free.shape)[free]
            if (number := columns[k].number) is not None:
                mean, sd = moments(number, self._active)
                # Centre the number only where the factors' columns can take up the shift.
                factors = [j for j in kept if j < plain]
                shift = np.linalg.lstsq(standard[factors].T, standard[k])[0].round(10)
                if not np.allclose(shift @ standard[factors], standard[k], atol=1e-7):
                    mean, sd = 0.0, float(np.hypot(mean, sd))
                mean, sd = (mean, sd) if sd > 1e-12 * abs(mean) else (0.0, abs(mean) or 1.0)
                standard[k] *= (np.broadcast_to(number, free.shape)[free] - mean) / sd
                raw[k, k], raw[factors, k] = 1 / sd, -mean / sd * shift
            rest = standard[k]
            for _ in range(2):
                rest = rest - (basis[: len(kept)] @ rest) @ basis[: len(kept)]
            if (size := np.linalg.norm(rest)) > 1e-9 * np.linalg.norm(standard[k]):
                basis[len(kept)] = rest / size
                kept.append(k)
        # A slope that the other terms determine stays, since the user asked for it, and is reported as confounded.
        lost = {column.term for column in columns[plain:]} - {columns[k].term for k in kept}
        kept = sorted(kept + [k for k, column in enumerate(columns) if column.term in lost])
        self._raw = raw[np.ix_(kept, kept)]
        return [columns[k] for k in kept]

    def _set_prior(self, names: list[str], priors: Mapping[str, Any], fixed: Mapping[str, float]) -> None:
        count, intercept = len(self._columns), f"{self.name}:Intercept"
        matrix = np.eye(len(names))
        matrix[:count, :count] = self._raw
        spread, slots = np.ones(len(names)), []
        if self.name in priors and (intercept not in names or intercept in priors or intercept in fixed):
            raise InputError(f"The prior for {self.name} is for its intercept, which is absent, fixed or has its own.")
        for k, name in enumerate(names):
            if name in priors or name in fixed:
                # The user speaks of this coefficient as reported, so it takes no part in standardising.
                spread = spread / np.maximum(abs(matrix[k]) * (np.arange(len(names)) != k), 1)
                spread[k] *= min(matrix[k, k], 1)
                matrix[k] = np.arange(len(names)) == k
            if name == intercept and name not in priors:
                slots.append(Slot(self.name, "logit", priors.get(self.name)))
            else:
                slots.append(Slot(name, "slope" if k < count else "sd", priors.get(name)))
        free = [k for k, name in enumerate(names) if name not in fixed]
        offset = np.array([fixed.get(name, 0.0) for name in names])[:, None]
        effects = tuple(
            (count + self.individual + k, len(cells.names)) for k, cells in enumerate(self._groupings.values())
        )
        prior = Coefficients(
            scalars=Scalars.of([slots[k] for k in free]),
            matrix=matrix[:, free],
            offset=offset,
            effects=effects,
            intercept=next((position for position, k in enumerate(free) if names[k] == intercept), None),
        )
        self.prior, extra = prior, prior.size - len(free)
        self.random = extra + sum(k >= count + self.individual for k in free)
        centre = [
            {"logit": self.grid.spec.start, "sd": -2.0 * (slots[k].prior is None)}.get(slots[k].kind, 0) for k in free
        ]
        narrow = np.array([1.0 if slot.kind != "slope" else 0.5 for slot in slots])
        self.centre, self.spread = (
            np.append(centre, np.zeros(extra)),
            np.append((spread * narrow)[free], np.ones(extra)),
        )
        by_state = [k for k, column in enumerate(self._columns) if Expression("state") in column.term and k in free]
        if self.grid.spec.ordered and by_state:
            self.prior = self._ordered(prior, by_state, free)

    def _ordered(self, prior: Coefficients, by_state: list[int], free: list[int]) -> Ascending:
        """Order the classes on the first term that names them."""
        first = self._columns[by_state[0]]
        at = first.term.index(Expression("state"))

        def others(column: _Column) -> tuple[Any, ...]:
            return column.term, column.choice[:at], column.choice[at + 1 :]

        chain = tuple(free.index(k) for k in by_state if others(self._columns[k]) == others(first))
        return Ascending(prior, chain, first.choice[at] > 0)


def simplex_variables(grid: Grid) -> list[str]:
    """The variables that place a cell in a simplex."""
    return ["time"] if grid.spec.simplex == "time" else [next(iter(axis)) for axis in grid.spec.axes]


def _without_reference(grid: Grid) -> Grid:
    return Grid(grid.spec, grid.variables, grid.known, grid.used & ~grid.reference(), None, grid.weights, grid.place)
