"""The columns of a regression: making them from terms, dropping those that others determine, and standardising them."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmrjax.data import limits
from cmrjax.data.factors import Factor
from cmrjax.design.formulas import Term
from cmrjax.design.grid import Grid
from cmrjax.design.terms import Evaluator, moments

Choice = tuple[int, ...]  # a level or a basis function for each part of a term


@dataclass(frozen=True)
class Column:
    """One level or basis function of each part of a term: `indicator * number` on the grid."""

    term: Term
    choice: Choice
    name: str
    indicator: np.ndarray
    number: np.ndarray | None  # None if the term has only factors

    @property
    def values(self) -> np.ndarray:
        """The column on the grid."""
        return self.indicator * (1.0 if self.number is None else self.number)


class Independent(NamedTuple):
    """The columns to keep, and the matrix that takes their standardised coefficients to those per original unit."""

    columns: list[Column]
    to_raw: np.ndarray


def choices_in(term: Term, evaluator: Evaluator, grid: Grid) -> Iterable[Choice]:
    """Every combination of the levels that occur in the grid's free places, and of the basis functions."""
    options: list[Sequence[int]] = []
    shape: tuple[int, ...] = (1,)
    for part in (evaluator.component(expression, grid) for expression in term):
        if isinstance(part, Factor):
            options.append(np.unique(part.codes[grid.free_on(part.codes)]).tolist())
            shape = np.broadcast_shapes(shape, part.codes.shape)
        else:
            options.append(range(len(part)))
            shape = np.broadcast_shapes(shape, part.shape[1:])
    count, advice = math.prod(map(len, options)), f"Simplify the formula for {grid.spec.name}."
    limits.check("parameters", count, advice)
    limits.check("design cells", count * math.prod(shape), advice)
    return itertools.product(*options)


def expand(term: Term, choices: Iterable[Choice], evaluator: Evaluator, grid: Grid) -> list[Column]:
    """A term's columns on a grid."""
    parts, columns = [evaluator.component(expression, grid) for expression in term], []
    for choice in choices:
        indicator, number, names = np.ones((1,) * grid.used.ndim, bool), None, []
        for expression, part, chosen in zip(term, parts, choice, strict=True):
            if isinstance(part, Factor):
                indicator = indicator & (part.codes == chosen)
                names.append(f"{expression.text}[{part.levels[chosen]}]")
            else:
                values = np.where(np.isfinite(part[chosen]), part[chosen], 0)
                number = values if number is None else values * number
                names.append(f"{expression.text}[{chosen + 1}]" if len(part) > 1 else expression.text)
        name = ":".join(names) or "Intercept"
        columns.append(Column(term=term, choice=tuple(choice), name=name, indicator=indicator, number=number))
    return columns


def independent(columns: list[Column], grid: Grid) -> Independent:
    """Drop each column that earlier ones determine. Those of factors alone come first."""
    if not columns:
        return Independent(columns=[], to_raw=np.zeros((0, 0)))
    columns = sorted(columns, key=lambda column: column.number is not None)
    numbers = [column.number for column in columns if column.number is not None]
    free = grid.free_on(*(column.indicator for column in columns), *numbers)
    limits.check("design cells", len(columns) * free.sum(), f"Simplify the formula for {grid.spec.name}.")

    standard, to_raw = np.zeros((len(columns), free.sum())), np.eye(len(columns))
    span, kept = _Span(standard.shape), list[int]()
    for k in _trial_order(columns):
        standard[k], number = np.broadcast_to(columns[k].indicator, free.shape)[free], columns[k].number
        if number is not None:
            factors = [j for j in kept if columns[j].number is None]
            shift = np.linalg.lstsq(standard[factors].T, standard[k])[0].round(10)
            can_centre = np.allclose(shift @ standard[factors], standard[k], atol=1e-7)
            centre, scale = _centre_and_scale(number, grid, can_centre)
            standard[k] *= (np.broadcast_to(number, free.shape)[free] - centre) / scale
            to_raw[k, k], to_raw[factors, k] = 1 / scale, -centre / scale * shift
        if span.grows_with(standard[k]):
            kept.append(k)

    # A slope that the other terms determine stays, since the user asked for it, and is reported as confounded.
    present = {columns[k].term for k in kept}
    kept += [k for k, column in enumerate(columns) if column.number is not None and column.term not in present]
    kept.sort()
    return Independent(columns=[columns[k] for k in kept], to_raw=to_raw[np.ix_(kept, kept)])


def _trial_order(columns: list[Column]) -> list[int]:
    """A term's columns are tried last to first, so that it is the first level that drops out."""
    by_term = itertools.groupby(range(len(columns)), lambda k: columns[k].term)
    return [k for _, positions in by_term for k in reversed(list(positions))]


def _centre_and_scale(number: np.ndarray, grid: Grid, can_centre: bool) -> tuple[float, float]:
    """A number is centred only where the factors' columns can take up the shift."""
    mean, sd = moments(number, grid)
    if not can_centre:
        mean, sd = 0.0, float(np.hypot(mean, sd))
    is_constant = sd <= 1e-12 * abs(mean)
    return (0.0, abs(mean) or 1.0) if is_constant else (mean, sd)


class _Span:
    """An orthonormal basis of the vectors met so far."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.basis, self.rank = np.zeros(shape), 0

    def grows_with(self, vector: np.ndarray) -> bool:
        """Add a vector, and say whether it was outside the span."""
        basis, rest = self.basis[: self.rank], vector
        for _ in range(2):  # once more, to remove the rounding error of the first
            rest = rest - (basis @ rest) @ basis
        length = np.linalg.norm(rest)
        if length <= 1e-9 * np.linalg.norm(vector):
            return False
        self.basis[self.rank] = rest / length
        self.rank += 1
        return True
