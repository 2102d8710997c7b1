"""Workbooks, a row at a time, so that only the sheet that is wanted takes memory."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from cmrjax._errors import InputError, listing, unknown
from cmrjax.data import limits
from cmrjax.data.reading.cells import Cells, cell_text, from_rows

_EXACT_BELOW = 1e15  # a spreadsheet keeps 15 digits
Rows = Iterator[Sequence[Any]]


def read(content: bytes, sheet: str | None) -> Cells:
    """The cells of a workbook's only filled sheet, or of the one named."""
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _xlsx(content) if content.startswith(b"PK") else _xls(content)
            rows, lines = _chosen(sheets, sheet)
    except InputError:
        raise
    except Exception as error:  # the workbook libraries raise a dozen kinds of error for a damaged file
        raise InputError(f"The workbook cannot be opened ({error}). Save it again as .xlsx or .csv.") from None
    widest = max(map(len, rows))
    return from_rows([row + [""] * (widest - len(row)) for row in rows], lines, "row")


def _chosen(sheets: dict[str, Rows], wanted: str | None) -> tuple[list[list[str]], list[int]]:
    """The filled rows of the sheet, and their numbers."""
    starts = {}
    for name in [wanted] if wanted in sheets else sheets:
        filled = _filled(sheets[name])
        if first := next(filled, None):
            starts[name] = (first, filled)
    if wanted is not None and wanted not in starts:
        raise unknown("sheet", wanted, starts or [name for name in sheets if name != wanted])
    if len(starts) != 1:
        raise InputError(f"The workbook has {len(starts)} sheets with data ({listing(starts)}). Choose with sheet=.")
    ((number, row), rest) = starts.popitem()[1]
    rows, lines, widest = [], [], 0
    while row:
        widest = max(widest, len(row))
        advice = f"The sheet reaches row {number:,} and column {widest:,}. Look for a stray cell there."
        limits.check("cells of a table", number * widest, advice)
        rows.append(row)
        lines.append(number)
        number, row = next(rest, (0, []))
    return rows, lines


def _filled(rows: Rows) -> Iterator[tuple[int, list[str]]]:
    for number, row in enumerate(rows, 1):
        texts = {k: text for k, value in enumerate(row) if value is not None and (text := _text(value))}
        if texts:
            yield number, [texts.get(k, "") for k in range(max(texts) + 1)]


def _text(value: Any) -> str:
    if isinstance(value, int | float) and abs(value) >= _EXACT_BELOW:
        return f"{value:.14e}"
    return cell_text(value)


def _xlsx(content: bytes) -> dict[str, Rows]:
    import openpyxl

    limits.check("bytes", sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist()))
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # or every row is padded to the width that the sheet claims
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in book.worksheets}


def _xls(content: bytes) -> dict[str, Rows]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, on_demand=True, ragged_rows=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(name: str) -> Rows:
        for row in book.sheet_by_name(name).get_rows():
            yield [value(cell) for cell in row]

    return {name: rows(name) for name in book.sheet_names()}
