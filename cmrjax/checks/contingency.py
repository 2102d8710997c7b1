"""Tests of independence in sparse tables, by U-CARE's conventions."""

import numpy as np
from scipy import stats

_SPARSE = 2  # the smallest expected count that the chi-square distribution is trusted with


def independence(table: np.ndarray) -> tuple[float, int]:
    """A chi-square statistic and its degrees of freedom; (0, 0) if a margin is empty."""
    table = table[table.sum(1) > 0][:, table.sum(0) > 0]
    if min(table.shape) < 2:
        return 0.0, 0
    while max(table.shape) > 2 and stats.contingency.expected_freq(table).min() < _SPARSE:
        table = _merged(table)
    expected = stats.contingency.expected_freq(table)
    if expected.min() < _SPARSE:
        return float(stats.chi2.isf(min(stats.fisher_exact(np.ceil(table).astype(int)).pvalue, 1), 1)), 1
    return float(((table - expected) ** 2 / expected).sum()), (table.shape[0] - 1) * (table.shape[1] - 1)


def _merged(table: np.ndarray) -> np.ndarray:
    """Merge the sparsest row or column, by its count per cell, into the next sparsest."""
    rows, columns = (table.mean(axis).min() if table.shape[1 - axis] > 2 else np.inf for axis in (1, 0))
    lines = np.array(table if rows < columns else table.T)
    sparsest, second = np.argsort(lines.sum(1), kind="stable")[:2]
    lines[second] += lines[sparsest]
    lines = np.delete(lines, sparsest, 0)
    return lines if rows < columns else lines.T
