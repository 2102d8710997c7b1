"""Encounter events as small integers: 0 not seen, -1 not surveyed, and k for the k-th code."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmrjax._errors import InputError
from cmrjax.data import limits
from cmrjax.data.factors import in_order, label

UNSURVEYED = -1
Where = Callable[[int], str]


class Events(NamedTuple):
    """An array of (row, occasion), and the codes that its positive values stand for."""

    array: np.ndarray
    codes: tuple[str, ...]


def by_row(row: int) -> str:
    """Name a row as people count."""
    return f"row {row + 1}"


def code_of(value: Any) -> str:
    """The code that a cell stands for: 1.0, '1.0' and True are all '1'."""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    text = label(value)
    if match := re.fullmatch(r"([0-9]+)(?:[.,]0+|(?:[.,]0+)?[eE]\+00)", text):
        return match[1]
    return {"true": "1", "false": "0"}.get(text.lower(), text)


def encode(events: Any) -> Events:
    """Encode a sequence of strings, or a 2-D array of codes."""
    if isinstance(events, Events):
        return events
    if isinstance(events, str | bytes) or not hasattr(events, "__len__") or isinstance(events, dict | set):
        raise InputError("events must be a list of histories such as ['101', '011']. To open a file, use cmr.read.")
    if not len(events):
        raise InputError("There are no histories.")
    limits.check("rows", len(events))
    if getattr(events, "ndim", 1) == 2:
        return from_cells(np.asarray(events))
    rows = list(events)
    limits.check("cells of data", len(rows) * (len(rows[0]) if hasattr(rows[0], "__len__") else 1))
    if all(isinstance(row, str) for row in rows):
        return from_strings([row.strip() for row in rows])
    for index, row in enumerate(rows):
        if isinstance(row, str) or np.ndim(row) != 1:
            raise InputError(
                f"The history in {by_row(index)} is {row!r}. Give every history as text, such as '0101', since a "
                "number loses its leading zeros; or give every one as a list of codes."
            )
    _check_lengths(rows, by_row)
    return from_cells(np.array(rows, dtype=object))


def from_strings(rows: Sequence[str], where: Where = by_row) -> Events:
    """Encode histories with one character per occasion."""
    width = _check_lengths(rows, where)
    points = np.frombuffer("".join(rows).encode("ascii", "replace"), np.uint8).reshape(len(rows), width)
    present = np.zeros(128, bool)
    present[points] = True
    for point in np.flatnonzero(present):
        if not (chr(point).isalnum() or chr(point) == "."):
            row, at = np.argwhere(points == point)[0]
            raise _bad_code(rows[row][at], where(row), at)
    return _coded(points, [chr(point) if present[point] else "0" for point in range(128)])


def from_cells(cells: np.ndarray, where: Where = by_row) -> Events:
    """Encode a grid with one cell per occasion."""
    _check_size(*cells.shape)
    index, distinct = pd.factorize(cells.ravel(), use_na_sentinel=False)
    index = index.reshape(cells.shape)
    limits.check("states", len(distinct) / 4, "Check that every column is an occasion.")
    names = ["" if pd.isna(each) else code_of(each) for each in distinct]
    for position, name in enumerate(names):
        if name != "." and not name.isalnum():
            row, at = np.argwhere(index == position)[0]
            raise _bad_code(name, where(row), at)
    return _coded(index, names)


def spelled(events: Events) -> list[str]:
    """The histories as text. Codes longer than a character are set apart by spaces."""
    names = np.array(["0", *events.codes, "."])
    if all(len(code) == 1 for code in events.codes):
        letters = np.ascontiguousarray(names.astype("U1")[events.array])
        return list(letters.view(f"U{letters.shape[1]}").ravel().tolist())
    return [" ".join(row) for row in names[events.array]]


def first_and_last(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The occasions of each row's first and last encounter."""
    seen = array > 0
    return seen.argmax(1), array.shape[1] - 1 - seen[:, ::-1].argmax(1)


def _coded(index: np.ndarray, names: list[str]) -> Events:
    codes = in_order(name for name in names if name not in ("0", "."))
    limits.check("states", len(codes), "Check that every column is an occasion.")
    number = {"0": 0, ".": UNSURVEYED} | {code: k + 1 for k, code in enumerate(codes)}
    return Events(np.array([number[name] for name in names], np.int8)[index], codes)


def _check_lengths(rows: Sequence[Any], where: Where) -> int:
    lengths = np.fromiter(map(len, rows), np.int64, len(rows))
    limits.check("occasions", int(lengths.max()))
    values, counts = np.unique(lengths, return_counts=True)
    usual = int(lengths[0] if counts[values == lengths[0]] == counts.max() else values[counts.argmax()])
    if len(values) > 1:
        row = int((lengths != usual).argmax())
        raise InputError(
            f"Histories must have the same length, but {where(row)} ({rows[row]}) has {lengths[row]} occasions where "
            f"others have {usual}. If a spreadsheet dropped leading zeros, store the histories as text. "
            "Write '.' for an occasion that was not surveyed."
        )
    _check_size(len(rows), usual)
    return usual


def _check_size(rows: int, occasions: int) -> None:
    limits.check("rows", rows)
    limits.check("occasions", occasions)
    limits.check("cells of data", rows * occasions)
    if occasions < 2:
        raise InputError(f"Histories need at least 2 occasions, but these have {occasions}.")


def _bad_code(code: str, place: str, at: int) -> InputError:
    found = f"The code {code!r}" if code else "An empty cell"
    return InputError(
        f"{found} in {place}, occasion {at + 1}, is not an event. Use 0 for not seen, '.' for not surveyed, "
        "and digits or letters for states."
    )
