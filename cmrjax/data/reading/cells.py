"""Delimited text, workbooks and DataFrames as one thing: rows of text cells, with their line numbers."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing, unknown
from cmrjax._files import restore
from cmrjax.data import limits
from cmrjax.data.factors import label
from cmrjax.data.reading.text import tidy

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>"})
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_WORD = re.compile(r'"(?:[^"]|"")*"|\S+')


@dataclass(frozen=True)
class Cells:
    """A rectangle of text. `widths` counts the cells that each row really had; `names` is its header, once known."""

    grid: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    names: tuple[str, ...] | None = None
    unit: str = "line"

    def where(self, row: int) -> str:
        """A row as a message names it."""
        return f"{self.unit} {self.lines[row]}"

    def title(self, column: int) -> str:
        """A column as a message names it."""
        return f"column {self.names[column]!r}" if self.names and self.names[column] else f"column {column + 1}"

    def below(self, row: int) -> "Cells":
        """The rows from `row` on."""
        return replace(self, grid=self.grid[row:], lines=self.lines[row:], widths=self.widths[row:])

    def find(self, key: Any, option: str) -> int:
        """The position of a column given by name, or by position from 0 (negative counts from the end)."""
        names, count = [name.lower() for name in self.names or ()], self.grid.shape[1]
        if self.names and label(key) in self.names and not (isinstance(key, int) and key < count):
            return self.names.index(label(key))
        if isinstance(key, int | np.integer) and not isinstance(key, bool) and -count <= key < count:
            return int(key) % count
        if label(key).lower() in names:
            return names.index(label(key).lower())
        raise unknown("column", key, self.names or range(count), f" in {option}=")

    def numbers(self, column: int, meaning: str) -> np.ndarray:
        """A column that must be numbers throughout."""
        values, _ = _parse(self.grid[:, column])
        if (bad := np.isnan(values)).any():
            found = self.grid[bad.argmax(), column]
            raise InputError(f"{self.where(int(bad.argmax()))}, {self.title(column)}: {found!r} is not {meaning}.")
        return values

    def counts(self, column: int) -> np.ndarray:
        """A column of frequencies, in which 1,234 could be either of two numbers."""
        index, distinct = pd.factorize(self.grid[:, column])
        marked = [k for k, text in enumerate(distinct) if re.search(r"[.,][0-9]*[1-9]|[.,]000$", text)]
        doubtful = [k for k in marked if re.fullmatch(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}", distinct[k])]
        if doubtful and doubtful == marked and any(text.lstrip("-").isdigit() for text in distinct):
            raise InputError(
                f"{self.where(int((index == doubtful[0]).argmax()))}: the count {distinct[doubtful[0]]} may hold a "
                "thousands separator or a decimal mark. Remove the separator, or write a fourth decimal."
            )
        return self.numbers(column, "a count")

    def covariate(self, column: int) -> pd.Series:
        """A column as numbers if all its values are, and as text otherwise."""
        values, missing = _parse(self.grid[:, column])
        if (np.isnan(values) == missing).all():
            return pd.Series(values)
        return pd.Series(self.grid[:, column], dtype=object).mask(missing)


def is_number(text: str) -> bool:
    """Whether a cell is a number, with a decimal point or comma."""
    return bool(_NUMBER.fullmatch(text.replace(",", ".")))


def from_rows(rows: list[list[str]], lines: Any, unit: str = "line") -> Cells:
    """Pad rows to a rectangle, trim the cells, and drop the empty rows and the empty columns at either side."""
    widths = np.fromiter(map(len, rows), np.int64, len(rows))
    widest = int(widths.max(initial=0))
    limits.check("columns", widest, f"The limit on occasions is {limits.LIMITS['occasions']:,}.")
    limits.check("cells of data", widest * len(rows) * 2)
    grid = np.full((len(rows), widest), "", object)
    grid[np.arange(widest) < widths[:, None]] = [cell for row in rows for cell in row]
    filled = np.zeros(grid.shape, bool)
    for column in range(widest):
        index, distinct = pd.factorize(grid[:, column])
        clean = np.array([restore(cell.strip()) for cell in distinct], object)
        grid[:, column], filled[:, column] = clean[index], (clean != "")[index]
    if not filled.any():
        raise InputError("There are no data: the file is empty.")
    kept, (left, right) = filled.any(1), np.flatnonzero(filled.any(0))[[0, -1]]
    widths = np.minimum(widths[kept], right + 1) - left
    return Cells(grid[kept, left : right + 1], np.asarray(lines)[kept], widths, unit=unit)


def from_text(text: str) -> Cells:
    """Split text at commas, semicolons, tabs, bars or spaces, whichever its rows agree on."""
    lines = [
        "" if line.startswith(("# ", "##")) or re.fullmatch(r'"?sep=."?\s*', line) else line
        for line in text.split("\n")
    ]
    separator = _separator(lines)
    if separator is None:
        quoted = '"' in text
        rows = [[_unquoted(word) for word in _WORD.findall(line)] if quoted else line.split() for line in lines]
        return from_rows(rows, np.arange(1, len(rows) + 1))
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows, starts = [], [1]
    try:
        for row in reader:
            if reader.line_num > starts[-1] and any(cell.count(separator) > 1 and "\n" in cell for cell in row):
                raise csv.Error("it swallows the next lines")
            rows.append(row)
            starts.append(reader.line_num + 1)
    except csv.Error as error:
        raise InputError(f"line {starts[-1]}: a cell cannot be read ({error}). Look for an unclosed quote.") from None
    return from_rows(rows, starts[:-1])


def from_frame(frame: pd.DataFrame) -> Cells:
    """A DataFrame's cells. Its column names are the header, and a named or text index is a column."""
    if frame.empty:
        raise InputError("There are no data: the table is empty.")
    limits.check("rows", len(frame))
    limits.check("columns", frame.shape[1])
    names = None if list(frame.columns) == list(range(frame.shape[1])) else [label(name) for name in frame.columns]
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    index = frame.index
    if index.nlevels == 1 and (index.name is not None or index.dtype.kind == "O") and index.name not in frame:
        columns.insert(0, index.to_series())
        names = None if names is None else [str(index.name or ""), *names]
    grid = np.stack([_texts(column) for column in columns], 1)
    header = None if names is None else tuple(re.sub(r"^Unnamed: \d+$", "", name) for name in names)
    return Cells(grid, np.arange(1, len(grid) + 1), np.full(len(grid), grid.shape[1]), header, "row")


def from_workbook(content: bytes, sheet: str | None) -> Cells:
    """The cells of a workbook's only filled sheet, or of the one named."""
    try:
        if content.startswith(b"PK"):
            limits.check("bytes", sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        with warnings.catch_warnings(action="ignore"):
            sheets = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, keep_default_na=False)
    except InputError:
        raise
    except Exception as error:  # the workbook libraries raise a dozen kinds of error for a damaged file
        raise InputError(f"The workbook cannot be opened ({error}). Save it again as .xlsx or .csv.") from None
    filled = [name for name, frame in sheets.items() if not frame.empty]
    if sheet is not None and sheet not in filled:
        raise unknown("sheet", sheet, filled)
    if sheet is None and len(filled) != 1:
        raise InputError(f"The workbook has {len(filled)} sheets with data ({listing(filled)}). Choose with sheet=.")
    grid = from_frame(sheets[sheet or filled[0]]).grid
    return from_rows(grid.tolist(), np.arange(1, len(grid) + 1), "row")


def _texts(column: pd.Series) -> np.ndarray:
    def text(value: Any) -> str:
        exact = isinstance(value, float) and not value.is_integer()
        return repr(float(value)) if exact else tidy(label(value)).strip()

    index, distinct = pd.factorize(column)
    return np.array([*map(text, distinct), ""], object)[index]


def _unquoted(word: str) -> str:
    return word[1:-1].replace('""', '"') if len(word) > 1 and word[0] == word[-1] == '"' else word


def _separator(lines: list[str]) -> str | None:
    """None stands for runs of spaces."""
    sample = [re.sub(r'"[^"]*"', "x", line) for line in lines[:300] if line.strip()][-200:]
    for mark in "\t;|,":
        counts = Counter(line.strip(" ").rstrip(mark).count(mark) > 0 for line in sample)
        if counts[True] and counts[True] >= counts[False]:
            spaced = sum(len(re.findall(r"[0-9] +[0-9]+(?![0-9]*[:/-])", line)) > 0 for line in sample)
            # In '0101 1 12,5' the comma is a decimal mark, and in '0101 1<tab>0' the tab is one more space.
            return None if mark in ",\t" and spaced > 0.9 * len(sample) - 1 > 0 else mark
    return None


def _parse(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers, NaN where there is none, and where its cells are empty."""
    index, distinct = pd.factorize(column)
    commas = not any("." in text and text != "." for text in distinct)
    texts = [text.replace(",", ".") for text in distinct] if commas else distinct
    values = np.array([float(text) if _NUMBER.fullmatch(text) else np.nan for text in texts])
    values[np.isinf(values)] = np.nan
    missing = np.array([text.lower() in MISSING or text == "." for text in distinct])
    return values[index], missing[index]
