"""Splitting text into cells: its separator, its quotes, and its lines of comment."""

import csv
import re
from collections import Counter
from dataclasses import replace
from itertools import islice

import numpy as np

from cmrjax._errors import InputError, warn
from cmrjax.data.reading.cells import Cells, from_rows
from cmrjax.data.reading.numbers import is_number

_WORD = re.compile(r'"(?:[^"]|"")*"|\S+')
_HINT = re.compile(r'"?sep=."?\s*')  # Excel's note of the separator


def read(text: str, comments: bool | None = None) -> Cells:
    """Split text at commas, semicolons, tabs, bars or spaces, whichever its rows agree on.

    A line that starts with '# ' or '##' is a comment. With `comments` None, one that looks like data is looked into.
    """
    lines = ["" if _HINT.fullmatch(line) else line for line in text.split("\n")]
    marked = {} if comments is False else {k: line for k, line in enumerate(lines) if line.startswith(("# ", "##"))}
    for k in marked:
        lines[k] = ""
    separator = _separator(lines)
    if marked and comments is None:
        for k in _data_among(marked, lines, separator):
            lines[k] = marked[k]
    return replace(_split(lines, separator), separator=separator)


def _data_among(marked: dict[int, str], lines: list[str], separator: str | None) -> list[int]:
    """The marked lines that are rows of data. Warns of those that may be."""
    filled = (line for line in lines if line.strip())
    plain = [_cells_of(line, separator) for line in islice(filled, 200)]
    if not plain:
        return []
    width = Counter(map(len, plain)).most_common(1)[0][0]
    plain = [row for row in plain if len(row) == width]
    shapes = [set(map(_shape, column)) for column in zip(*plain[len(plain) > 1 :], strict=True)]
    overflowed, alike = list[int](), list[int]()
    for k, line in marked.items():
        row = _cells_of(line, separator)
        row = row[1:] if separator is None and len(row) == width + 1 else row
        if len(row) != width or width < 2:
            continue
        own = [_shape(cell) for cell in row[1:]]
        fits = len(plain) == 1 or all(shape in usual for shape, usual in zip(own, shapes[1:], strict=True))
        if fits and set(own) != {"word"}:
            (overflowed if re.fullmatch("#{3,}", row[0]) else alike).append(k)
    if len(plain) == 1 and alike and any(lines[: alike[0]]):  # a header, with nothing else below it
        return overflowed + alike
    if alike:
        warn(
            f"Line {alike[0] + 1} ({marked[alike[0]][:40]}) and {len(alike) - 1} others start with #, and were skipped "
            "as comments, but look like data. Pass comments=False to read them, or comments=True to skip them."
        )
    return overflowed


def _shape(cell: str) -> str:
    if len(cell) <= 2:
        return "short"
    return "number" if is_number(cell) or re.fullmatch(r"[0-9A-Z.:/ -]*[0-9][0-9A-Z.:/ -]*", cell) else "word"


def _cells_of(line: str, separator: str | None) -> list[str]:
    plain = re.sub(r'"([^"]*)"', lambda quoted: re.sub(r"[,;|\s]", ".", quoted[1]), line)
    return [cell.strip() for cell in plain.split(separator)]


def _split(lines: list[str], separator: str | None) -> Cells:
    if separator is None:
        rows = [_words(line.rstrip().removesuffix(";")) for line in lines]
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


def _words(line: str) -> list[str]:
    return [_unquoted(word) for word in _WORD.findall(line)] if '"' in line else line.split()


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
