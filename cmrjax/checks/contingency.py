"""Tests on sparse tables, by U-CARE's conventions. Each gives a chi-square statistic and its degrees of freedom."""

from collections.abc import Callable

import numpy as np
from scipy import stats

_SPARSE = 2  # the smallest expected count that the chi-square distribution is trusted with
_MOST_ROUNDS = 5000

Result = tuple[float, int]


def independence(table: np.ndarray, merged: Callable[[np.ndarray], np.ndarray] | None = None) -> Result:
    """(0, 0) if a margin is empty. `merged` is the way to make a sparse table one line smaller."""
    table = table[table.sum(1) > 0][:, table.sum(0) > 0]
    if min(table.shape) < 2:
        return 0.0, 0
    while max(table.shape) > 2 and _expected(table).min() < _SPARSE:
        table = (merged or _without_sparsest_line)(table)
    expected = _expected(table)
    if expected.min() < _SPARSE:
        return float(stats.chi2.isf(min(stats.fisher_exact(np.ceil(table).astype(int)).pvalue, 1), 1)), 1
    return _pearson(table, expected), (table.shape[0] - 1) * (table.shape[1] - 1)


def excess(table: np.ndarray, row: int, column: int) -> float:
    """The sign of a cell's count less its expectation."""
    return float(np.sign(table[row, column] * table.sum() - table[row].sum() * table[:, column].sum()))


def mixtures(mixed: np.ndarray, bases: np.ndarray) -> Result:
    """Whether each of the `mixed` rows is a mixture of the multinomials that the rows of `bases` come from."""
    mixed, bases = mixed[mixed.sum(1) > 0], bases[bases.sum(1) > 0]
    table, count = np.concatenate([mixed, bases]), len(bases)
    table = table[:, table.sum(0) > 0]
    if not len(mixed) or not count or table.shape[1] <= count:
        return 0.0, 0
    while max(table.shape) > count + 1 and _expected(table)[: len(table) - count].min() < _SPARSE:
        table = without_sparsest_cell(table, least=count + 1, kept=count)
    return _pearson(table, _fitted_mixtures(table, count)), (len(table) - count) * (table.shape[1] - count)


def without_sparsest_cell(table: np.ndarray, least: int = 2, kept: int = 0) -> np.ndarray:
    """Merge the row or the column of the least expected count with the smallest other. The last rows may be `kept`."""
    free = len(table) - kept
    column, row = divmod(int(_expected(table)[:free].T.round(9).argmin()), free)
    by_column = table[row].mean() > table[:, column].mean()
    if len(table) <= least or (by_column and table.shape[1] > least):
        return _merge(table.T, column, table.shape[1]).T
    return _merge(table, row, free)


def _merge(lines: np.ndarray, line: int, among: int) -> np.ndarray:
    """Add a line to the smallest other of the first so many."""
    sizes = np.where(np.arange(among) == line, np.inf, lines[:among].sum(1))
    merged = np.array(lines)
    merged[sizes.argmin()] += lines[line]
    return np.delete(merged, line, 0)


def _without_sparsest_line(table: np.ndarray) -> np.ndarray:
    """Merge the sparsest row or column, by its count per cell, into the next sparsest."""
    rows, columns = (table.mean(axis).min() if table.shape[1 - axis] > 2 else np.inf for axis in (1, 0))
    lines = table if rows < columns else table.T
    merged = _merge(lines, int(lines.sum(1).argmin()), len(lines))
    return merged if rows < columns else merged.T


def _fitted_mixtures(table: np.ndarray, count: int) -> np.ndarray:
    """The expected counts at the maximum of the likelihood, by EM. The last `count` rows are the bases."""
    mixed, bases = table[:-count], table[-count:]
    weights = np.full((len(mixed), count), 1 / count)
    chances = bases + table.sum(0) / table.sum()
    chances, height = chances / chances.sum(1, keepdims=True), -np.inf
    for _ in range(_MOST_ROUNDS):
        of_mixed = np.maximum(weights @ chances, 1e-300)
        before, height = height, (mixed * np.log(of_mixed)).sum() + (bases * np.log(chances + 1e-300)).sum()
        if height - before < 1e-8:
            break
        pull = mixed / of_mixed
        weights, counts = (
            weights * (pull @ chances.T) / mixed.sum(1, keepdims=True),
            bases + chances * (weights.T @ pull),
        )
        chances = counts / counts.sum(1, keepdims=True)
    return np.concatenate([weights @ chances, chances]) * table.sum(1, keepdims=True)


def _expected(table: np.ndarray) -> np.ndarray:
    return np.outer(table.sum(1), table.sum(0)) / table.sum()


def _pearson(table: np.ndarray, expected: np.ndarray) -> float:
    return float(((table - expected) ** 2 / np.maximum(expected, 1e-300)).sum())
