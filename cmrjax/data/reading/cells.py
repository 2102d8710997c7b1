"""Delimited text, workbooks and DataFrames as one thing: rows of text cells, with their line numbers."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing, unknown, warn
from cmrjax._files import restore
from cmrjax.data import limits
from cmrjax.data.factors import label
from cmrjax.data.reading import numbers
from cmrjax.data.reading.text import tidy


@dataclass(frozen=True)
class Cells:
    """A rectangle of text. `widths` counts the cells that each row really had; `names` is its header, once known."""

    grid: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    names: tuple[str, ...] | None = None
    unit: str = "line"
    separator: str | None = None  # of delimited text
    decimal: str | None = None  # the mark, if the user has named it

    def where(self, row: int) -> str:
        """A row as a message names it."""
        return f"{self.unit} {self.lines[row]}"

    def title(self, column: int) -> str:
        """A column as a message names it."""
        return f"column {self.names[column]!r}" if self.names and self.names[column] else f"column {column + 1}"

    def key(self, column: int) -> str | int:
        """A column as an option names it."""
        return self.names[column] if self.names else column

    def place(self, column: int, text: str) -> str:
        """The first cell of a column that holds this text, as a message names it."""
        return f"{self.where(int((self.grid[:, column] == text).argmax()))}, {self.title(column)}"

    def check_no_error(self, column: int, text: str) -> None:
        """Refuse this text of a column if it is a spreadsheet's error."""
        if numbers.is_error(text):
            raise InputError(f"{self.place(column, text)} holds the spreadsheet error {text}. Mend the cell.")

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
        index, distinct = pd.factorize(self.grid[:, column])
        values = numbers.parse(distinct, self.decimal)
        if (unread := np.isnan(values)).any():
            text = distinct[unread.argmax()]
            self.check_no_error(column, text)
            raise InputError(f"{self.place(column, text)}: {text!r} is not {meaning}.")
        return values[index]

    def counts(self, column: int) -> np.ndarray:
        """A column of frequencies, in which 1,234 could be either of two numbers."""
        distinct = pd.unique(self.grid[:, column])
        doubtful = None if self.decimal else numbers.in_doubt(distinct)
        if doubtful and any(text.lstrip("-").isdigit() for text in distinct):
            raise InputError(self._two_readings(column, doubtful))
        return self.numbers(column, "a count")

    def covariate(self, column: int) -> pd.Series:
        """A column as numbers if all its values are, and as text otherwise."""
        index, distinct = pd.factorize(self.grid[:, column])
        values = numbers.parse(distinct, self.decimal)
        missing = np.isnan(values)
        missing[missing] = [numbers.is_missing(text) for text in distinct[missing]]
        for text in [text for text in distinct[missing] if numbers.is_error(text)][:1]:
            warn(f"{self.place(column, text)} holds the spreadsheet error {text}, which was taken as a missing value.")
        words = distinct[np.isnan(values) & ~missing]
        if not len(words) and not _differ_in_leading_zeros(distinct):
            self._check_marks(column, distinct)
            return pd.Series(values[index])
        measured = values[~np.isnan(values)]
        if 0 < 2 * len(words) <= len(measured) and (len(measured) > 20 or (measured != measured.round()).any()):
            warn(
                f"{self.place(column, words[0])} holds {listing(words, 3)} among numbers, so the whole column was "
                "taken as the names of groups. If it is a measurement, write a number there, or NA."
            )
        # An apostrophe marks text that would otherwise be read as a number or as missing.
        texts = [text[1:] if text[:1] == "'" and numbers.looks_like_a_value(text) else text for text in distinct]
        return pd.Series(np.array(texts, object)[index], dtype=object).mask(missing[index])

    def _check_marks(self, column: int, distinct: np.ndarray) -> None:
        """Ask about 1,250 beside 980. A decimal point is the rule, and so is a decimal comma between semicolons."""
        doubtful = None if self.decimal else numbers.in_doubt(distinct)
        if doubtful is None:
            return
        as_decimal = abs(float(doubtful.replace(",", ".")))
        dwarfed = any(re.fullmatch(r"[+-]?[0-9]{2,3}", text) and abs(int(text)) > 20 * as_decimal for text in distinct)
        unusual_comma = "," in doubtful and self.separator != ";"
        if unusual_comma and dwarfed:
            raise InputError(self._two_readings(column, doubtful))
        if unusual_comma or (dwarfed and self.separator):
            warn(f"{self._two_readings(column, doubtful)} It was taken as a decimal mark.")

    def _two_readings(self, column: int, text: str) -> str:
        mark, other = (",", ".") if "," in text else (".", ",")
        return (
            f"{self.place(column, text)}: {text} may hold a thousands separator or a decimal mark. Pass "
            f"decimal={other!r} if it is {text.replace(mark, '')}, or decimal={mark!r} if it is a decimal."
        )


def from_rows(rows: list[list[str]], lines: Any, unit: str = "line") -> Cells:
    """Pad rows to a rectangle, trim the cells, and drop the empty rows and the empty columns at either side."""
    widths = np.fromiter(map(len, rows), np.int64, len(rows))
    lines, widths = np.asarray(lines)[widths > 0], widths[widths > 0]
    widest = int(widths.max(initial=0))
    limits.check("columns", widest, f"The limit on occasions is {limits.LIMITS['occasions']:,}.")
    limits.check("cells of a table", widest * len(widths))
    grid = np.full((len(widths), widest), "", object)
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
    return Cells(grid[kept, left : right + 1], lines[kept], widths, unit=unit)


def from_frame(frame: pd.DataFrame) -> Cells:
    """A DataFrame's cells. Its column names are the header, and a named or text index is a column."""
    if frame.empty:
        raise InputError("There are no data: the table is empty.")
    limits.check("rows", len(frame))
    limits.check("columns", frame.shape[1])
    limits.check("cells of a table", frame.size)
    names = None if list(frame.columns) == list(range(frame.shape[1])) else [label(name) for name in frame.columns]
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    index = frame.index
    if index.nlevels == 1 and (index.name is not None or index.dtype.kind == "O") and index.name not in frame:
        columns.insert(0, index.to_series())
        names = None if names is None else [str(index.name or ""), *names]
    grid = np.stack([_texts(column) for column in columns], 1)
    header = None if names is None else tuple(re.sub(r"^Unnamed: \d+$", "", name) for name in names)
    return Cells(grid, np.arange(1, len(grid) + 1), np.full(len(grid), grid.shape[1]), header, "row")


def cell_text(value: Any) -> str:
    """A value as a cell. A float that has lost digits keeps its exponent, so that it cannot pass for a history."""
    if isinstance(value, float | np.floating):
        exact_below = 2.0 ** (np.finfo(type(value)).nmant + 1)  # past this, not every whole number is held
        if np.isfinite(value) and abs(float(value)) >= exact_below:
            return np.format_float_scientific(value, trim="0")
        if isinstance(value, float) and not value.is_integer():
            return repr(float(value))
    return tidy(label(value)).strip()


def _texts(column: pd.Series) -> np.ndarray:
    index, distinct = pd.factorize(column)
    return np.array([*map(cell_text, distinct.to_numpy() if distinct.dtype.kind == "f" else distinct), ""], object)[
        index
    ]


def _differ_in_leading_zeros(distinct: np.ndarray) -> bool:
    """01 beside 1 shows that a column holds names."""
    digits = [text for text in distinct if text.isdigit()]
    return len({text.lstrip("0") for text in digits}) < len(digits)
