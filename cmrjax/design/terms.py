"""Evaluating the parts of a formula on a grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cmrjax._axes import GRID_TIME, UNIT
from cmrjax._errors import InputError
from cmrjax.data.factors import Factor, Variable, as_factor, group_rows, is_missing, label, raw, relevel
from cmrjax.design import splines
from cmrjax.design.formulas import Expression
from cmrjax.design.grid import Grid

_NUMPY: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power,
    "I": np.asarray, "log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs,
}  # fmt: skip


class Evaluator:
    """Evaluates expressions, and remembers the means, knots and levels it met first, for use on new values."""

    def __init__(self) -> None:
        self._learnt: dict[Any, Any] = {}

    def scalings(self) -> list[str]:
        """Each scale() and center() that it has met, as arithmetic."""
        found = []
        for part in self._learnt:
            if isinstance(part, Expression) and part.function in ("scale", "center"):
                mean, sd = self._learnt[part]
                shifted = f"{part.arguments[0].text} {'+' if mean < 0 else '-'} {abs(mean):.7g}"
                scaled = part.function == "scale" and sd > 0
                found.append(f"{part.text} is ({shifted}) / {sd:.7g}" if scaled else f"{part.text} is {shifted}")
        return found

    def component(self, part: Expression, grid: Grid) -> Variable:
        """A factor on the grid, or numeric columns stacked before the grid's axes."""
        if part.function in ("factor", "C"):
            return self.factor(part.arguments[0], grid)
        if part.function == "bins":
            return self._bins(part, grid)
        if part.function in ("bs", "ns", "s"):
            return self._spline(part, grid)
        values = self._value(part, grid)
        return values if isinstance(values, Factor) else values[None]

    def factor(self, part: Expression, grid: Grid) -> Factor:
        """An expression as a factor, even if its values are numbers."""
        values = self.component(part, grid)
        found = values if isinstance(values, Factor) else as_factor(values[0])
        return relevel(found, self._learnt.setdefault((part, "levels"), found.levels))

    def offset(self, grid: Grid) -> np.ndarray:
        """The sum of the formula's offsets on the grid; 0 where they are not needed."""
        total = np.zeros((1,) * grid.used.ndim)
        for part in grid.spec.formula.offsets:
            total = total + self._number(part, Expression(f"offset({part.text})"), grid)
        return np.where(np.isfinite(total), total, 0)

    def _value(self, part: Expression, grid: Grid) -> Variable:
        if part.number is not None:
            return np.full((1,) * grid.used.ndim, part.number)
        if not part.function:
            values = grid.variables[part.text]
            if is_missing(values).any():
                _refuse(is_missing(values), grid, f"{part.text} is missing", _how_to_fill(part.text, values))
            return values
        inner = [self._number(argument, part, grid) for argument in part.arguments]
        if part.function in ("scale", "center"):
            mean, sd = self._learnt.setdefault(part, moments(inner[0], grid))
            return (inner[0] - mean) / (sd if part.function == "scale" and sd > 0 else 1)
        with np.errstate(all="ignore"):
            result = _NUMPY[part.function](*inner)
        _refuse(~np.isfinite(result), grid, f"{part.text} is not finite", "Change the formula or the value")
        return result

    def _number(self, part: Expression, within: Expression, grid: Grid) -> np.ndarray:
        values = self._value(part, grid)
        if isinstance(values, Factor):
            hint = f" Use {part.text.title()}." if part.text in ("time", "age", "cohort") else ""
            raise InputError(
                f"{within.text} in the formula for {grid.spec.name} needs numbers, not the factor {part.text}.{hint}"
            )
        return values

    def _bins(self, part: Expression, grid: Grid) -> Factor:
        values = self._number(part.arguments[0], part, grid)
        starts = np.array([argument.number for argument in part.arguments[1:]])
        _refuse(values < starts[0], grid, f"{part.text} has no class for the value", "Start the first class lower")
        # Among whole numbers a class ends just before the next begins, as in 1-2.
        ends = starts[1:] - 1 if (starts == starts.round()).all() else starts[1:]
        pairs = zip(starts, ends, strict=False)
        names = [label(start) if end == start else f"{label(start)}-{label(end)}" for start, end in pairs]
        codes = np.where(np.isnan(values), -1, np.searchsorted(starts, values, "right") - 1)
        return Factor(codes, (*names, f"{label(starts[-1])}+"))

    def _spline(self, part: Expression, grid: Grid) -> np.ndarray:
        values = self._number(part.arguments[0], part, grid)
        if part not in self._learnt:
            self._learnt[part] = splines.basis_for(part, distinct=np.unique(values[grid.observed_on(values)]))
        return np.moveaxis(self._learnt[part](values), -1, 0)


class Moments(NamedTuple):
    """Of a covariate."""

    mean: float
    sd: float


def moments(values: np.ndarray, grid: Grid) -> Moments:
    """The mean and standard deviation over the places where a covariate is used, counting each animal once."""
    weights = grid.observed_on(values) * (grid.weights if values.shape[UNIT] > 1 else 1.0)
    total = weights.sum()
    if not total:
        return Moments(mean=0.0, sd=0.0)
    values = np.where(weights > 0, values, 0)
    mean = (weights * values).sum() / total
    variance = (weights * (values - mean) ** 2).sum() / max(total - 1, 1)
    return Moments(mean=float(mean), sd=float(np.sqrt(variance)))


@dataclass(frozen=True)
class Cells:
    """The combinations of some factors that occur in a grid's free places."""

    codes: np.ndarray  # (factor, cell)
    names: tuple[str, ...]  # each cell's levels, joined by commas
    index: np.ndarray  # each place's cell, or -1

    @classmethod
    def of(cls, factors: Sequence[Factor], free: np.ndarray) -> "Cells":
        """Number the combinations in order, the first factor changing slowest."""
        columns = [np.broadcast_to(factor.codes, free.shape)[free] for factor in factors]
        cell, first = group_rows(columns, int(free.sum()))
        codes = np.array([column[first] for column in columns], int).reshape(len(factors), len(first))
        levels = ([factor.levels[code] for factor, code in zip(factors, row, strict=True)] for row in codes.T)
        names = tuple(",".join(filter(None, row)) for row in levels)
        index = np.full(free.shape, -1)
        index[free] = cell
        return cls(codes=codes, names=names, index=index)

    def find(self, factors: Sequence[Factor], ndim: int) -> np.ndarray:
        """The cell at each place of another grid, or -1."""
        shape = np.broadcast_shapes((1,) * ndim, *(factor.codes.shape for factor in factors))
        count, size = len(self.names), int(np.prod(shape))
        # With the cells listed before the places, a place's group begins with its cell, if it has one.
        pairs = zip(self.codes, factors, strict=True)
        columns = [np.append(of_cells, np.broadcast_to(factor.codes, shape)) for of_cells, factor in pairs]
        group, first = group_rows(columns, count + size)
        return np.where(first[group] < count, first[group], -1)[count:].reshape(shape)

    def labels(self, name: str) -> tuple[str, ...]:
        """The cells as labels of the parameter `name`."""
        return tuple(f"{name}[{cell}]" if cell else name for cell in self.names)


def _how_to_fill(name: str, values: Variable) -> str:
    by_time, by_unit = (raw(values).shape[axis] > 1 for axis in (GRID_TIME, UNIT))
    if not by_unit:
        return "Fill it in, or leave it out of the formula"
    formula = "~ previous" if by_time else "~ 1"
    return (
        f"Fill it in, or give the model impute={{{name!r}: {formula!r}}}, which allows for an animal's missing values"
    )


def _refuse(bad: np.ndarray, grid: Grid, fault: str, remedy: str) -> None:
    if bad.any() and (bad := bad & grid.free).any():
        place = grid.place(tuple(np.argwhere(bad)[0]))
        raise InputError(f"{fault} {place}, where the formula for {grid.spec.name} uses it. {remedy}.")
