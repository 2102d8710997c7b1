"""Results as plain text."""

from functools import partial

import numpy as np

from cmrjax.summaries.findings import Findings
from cmrjax.summaries.joint import Joint


def of(findings: Findings | Joint, rows: int | None) -> str:
    """The heading, the summary cut to so many rows, and any notes."""
    table = findings.summary()
    formatters = {column: partial(cell, column) for column in table}
    return "\n".join(
        [findings.heading(), table.to_string(max_rows=rows, formatters=formatters, na_rep=""), *findings.notes()]
    )


def cell(column: str, value: float) -> str:
    """A number in a table: three decimals, or three digits of a small one."""
    if np.isnan(value):
        return ""
    if column.startswith("ess") or column == "df":
        return f"{value:.0f}"
    return f"{value:.3g}" if 0 < abs(value) < 0.005 and column != "p_value" else f"{value:.3f}"
