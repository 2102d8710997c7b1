"""What the commands print, and what they write to the folder of --out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cmrjax as cmr
from cmrjax._files import check_writable, csv_text, write_text

_FILES = ("fit.nc", "estimates.csv", "summary.csv", "report.html", "comparison.csv", "averaged.csv", "comparison.html")
_ROWS = 200  # of one parameter


def make(out: Path | None) -> None:
    """Make the folder before the fit, so that a wrong path costs no time."""
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        for name in _FILES:
            check_writable(out / name)


def finish(result: Any, out: Path | None) -> None:
    """Save first, so that nothing else can lose the fit; and print even if saving fails."""
    from cmrjax.output import answers, text
    from cmrjax.results.result import findings_of

    try:
        if out is not None:
            result.save(out / "fit.nc")
            write_text(out / "summary.csv", csv_text(result.summary().reset_index()))
            # Without coefficients, the summary already is the table of probabilities.
            if answers.coefficients(findings_of(result)) or (out / "estimates.csv").exists():
                write_text(out / "estimates.csv", csv_text(answers.as_frame(findings_of(result))))
    finally:
        print(text.of(findings_of(result), _ROWS), flush=True)
    if out is not None:
        result.report(out / "report.html")


def finish_set(results: Mapping[str, Any], c_hat: float | None, out: Path | None) -> None:
    """Print the ranking, and then treat the best model as a single one."""
    from cmrjax.output import answers, numbers

    table = cmr.compare(results, c_hat=c_hat)
    print(numbers.table(table), "", "The best model:", sep="\n", flush=True)
    finish(results[table.index[0]], out)
    if out is not None:
        write_text(out / "comparison.csv", csv_text(table.reset_index()))
        write_text(out / "averaged.csv", csv_text(answers.as_frame(table._averaged)))
        table.report(out / "comparison.html")
