"""How numbers are written in tables."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd


def table(frame: pd.DataFrame, rows: int | None = None) -> str:
    """Any table, with its numbers rounded."""
    return frame.to_string(max_rows=rows, formatters={column: partial(cell, column) for column in frame}, na_rep="")


def row(values: Mapping[str, Any]) -> list[str]:
    """A row's values, by column. Where its estimate is not small, three decimals will do for them all."""
    estimate = values.get("mean", values.get("estimate", 0))
    return [cell(column, value, small=0.0005 if abs(estimate) >= 0.05 else 0.005) for column, value in values.items()]


def cell(column: str, value: Any, small: float = 0.005) -> str:
    """A value in a table. A number has three decimals, or three digits if it is small."""
    if isinstance(value, str):
        return value
    if pd.isna(value) or column == "confounded" or column == "weak":
        return "yes" if pd.notna(value) and value else ""
    if column.startswith("ess") or column in ("df", "n_parameters"):
        return f"{value:.0f}"
    if column in ("p_value", "weight"):
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    return f"{value:.3g}" if 0 < abs(value) < small else f"{value:.3f}"
