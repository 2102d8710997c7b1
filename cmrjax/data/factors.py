"""Categorical values as integer codes, their labels, and the grouping of equal rows."""

import numbers
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Factor(NamedTuple):
    """Positions in `levels`, in an array of any shape; -1 is missing."""

    codes: np.ndarray
    levels: tuple[str, ...]


Variable = Factor | np.ndarray


def label(value: Any) -> str:
    """The text by which a value is known: 1.0 is '1'."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        return str(int(value)) if number.is_integer() else f"{number:.10g}"  # type: ignore[call-overload]
    if hasattr(value, "strftime") and not pd.isna(value):
        return str(value).removesuffix(" 00:00:00")
    return str(value).strip()


def in_order(labels: Iterable[str]) -> tuple[str, ...]:
    """Distinct labels sorted as people count: 2 before 10, and numbers before words."""

    def key(text: str) -> tuple[Any, ...]:
        if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text):
            return (0, float(text), text)
        return (1, [part.zfill(20) if part.isdigit() else part for part in re.split(r"([0-9]+)", text)], text)

    return tuple(sorted(set(labels), key=key))


def as_factor(values: Any) -> Factor:
    """Code values by their labels. A pandas categorical keeps its order."""
    if isinstance(values, Factor):
        return values
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        return Factor(categorical.codes.astype(np.int64), tuple(label(each) for each in categorical.categories))
    array = np.asarray(values)
    codes, distinct = pd.factorize(array.ravel())
    found = Factor(codes.reshape(array.shape), tuple(label(each) for each in distinct))
    return relevel(found, in_order(found.levels))


def relevel(factor: Factor, levels: tuple[str, ...]) -> Factor:
    """The same values under other levels; those not among them become missing."""
    place = {level: index for index, level in enumerate(levels)}
    return Factor(np.array([place.get(level, -1) for level in factor.levels] + [-1])[factor.codes], levels)


def raw(variable: Variable) -> np.ndarray:
    """The array that holds a variable."""
    return variable.codes if isinstance(variable, Factor) else variable


def mapped(variable: Variable, function: Any) -> Variable:
    """Rearrange a variable's array."""
    array = function(raw(variable))
    return Factor(array, variable.levels) if isinstance(variable, Factor) else array


def is_missing(variable: Variable) -> np.ndarray:
    """Where a variable has no usable value."""
    return variable.codes < 0 if isinstance(variable, Factor) else ~np.isfinite(variable)


def group_rows(columns: Iterable[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in sorted order. Returns each row's group, and each group's first row."""
    key, span = np.zeros(size, np.int64), 1
    for column in columns:
        if column.dtype.kind == "f":
            column = pd.factorize(column, sort=True)[0]
        low = int(column.min(initial=0))
        width = int(column.max(initial=0)) - low + 1
        if span * width >= 2**62:
            key, distinct = pd.factorize(key, sort=True)
            span = len(distinct)
        key, span = key * width + column - low, span * width
    group, distinct = pd.factorize(key, sort=True)
    first = np.empty(len(distinct), np.int64)
    first[group[::-1]] = np.arange(size)[::-1]
    return group, first
