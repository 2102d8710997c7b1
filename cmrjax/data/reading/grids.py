"""Grids with one column per occasion: which columns those are, and what their cells mean."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing
from cmrjax.data.events import Events, code_of, from_cells
from cmrjax.data.reading import mark, outcomes
from cmrjax.data.reading.cells import Cells
from cmrjax.data.reading.numbers import MISSING, is_error
from cmrjax.data.reading.parsed import Options

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(rf"(?i)x?[0-9]{{1,4}}([-/._][0-9]{{1,4}}){{1,2}}|([0-9]+[ -])?{_MONTH}([ _.-]*[0-9]+)*")
_NUMBERED = re.compile(r"(.*?)[ _.]*([0-9]{1,9})(?:\.0)?")
_OCCASION = re.compile(r"(?i)|date|x|v|y|t|h|ch|yr|year|time|occ|occasion|session|visit|day|week|survey|sample")


def is_event(text: str) -> bool:
    """Whether a cell could be one occasion's event."""
    code = "1" if text.lower() == "yes" else code_of(text)
    return code == "." or text.lower() in MISSING or is_error(text) or (code.isalnum() and len(code) <= 2)


def times_from(names: list[str]) -> tuple[str, ...] | None:
    """Labels from a header: 1981 from year_1981, and otherwise the names themselves."""
    parts = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(parts) < len(names) or len({part[1].lower() for part in parts}) > 1 or _DATE.fullmatch(names[0]):
        return tuple(names) if all(names) else None
    # V3, V4, ... are R's names for columns without a header, and count columns, not occasions.
    return None if parts[0][1] == "V" else tuple(str(int(part[2])) for part in parts)


def events_in(cells: Cells, columns: list[int], options: Options) -> Events:
    """The events in the occasions' columns."""
    block = cells.grid[:, columns]
    distinct = pd.unique(block.ravel())
    digits = outcomes.as_digits([text for text in distinct if text.lower() not in MISSING and text != "."])
    for word, digit in digits.items():
        block[block == word] = digit
    for text in (text for text in distinct if text not in digits):
        empty = text.lower() in MISSING
        if is_error(text):
            cells.check_no_error(columns[(block == text).any(0).argmax()], text)
        if empty and options.missing is not None:
            block[block == text] = options.missing
        elif empty or not (is_event(text) or (options.occasions is not None and text.isalnum())):
            row, at = np.argwhere(block == text)[0]
            place = f"{cells.where(row)}, {cells.title(columns[at])}"
            if empty:
                raise outcomes.unexplained_gap(place, text)
            raise InputError(
                f"{place}: {text!r} is not an event code. Mend the cell, or name the occasions' columns with "
                "occasions=. For a grid of counts, pass format='m-array'."
            )
    return from_cells(block, cells.where)


def named_occasions(cells: Cells, options: Options) -> list[int]:
    """The occasions of a grid with a header: the one run of numbered or dated columns that holds events."""
    if options.occasions is not None:
        return _chosen(cells, options.occasions)
    names = cells.names or ()
    named = [cells.find(key, "freq") for key in (options.freq, options.id) if not isinstance(key, bool | None)]
    families: dict[str, list[int]] = defaultdict(list)
    for k, name in enumerate(names):
        match = _NUMBERED.fullmatch(name)
        if k not in named and name not in options.covariates and (match or _DATE.fullmatch(name)):
            families["date" if _DATE.fullmatch(name) or not match else match[1].lower()].append(k)
    found = {stem: own for stem, own in families.items() if len(own) > 1 and _holds_events(cells.grid[:2000, own])}
    usual = [stem for stem in found if _OCCASION.fullmatch(stem)]
    if len(usual) != 1 and len(found) != 1:
        likely = [names[k] for k in range(len(names)) if all(map(is_event, set(cells.grid[:2000, k])))]
        raise InputError(
            f"The header ({listing(names, 20)}) does not show which columns are the occasions. Name them, as in "
            f"occasions={likely[:12] or ['2001', '2002']}. For one row per capture, name the columns id= and time=. "
            "A column of whole histories should be named ch."
        )
    stem = usual[0] if len(usual) == 1 else next(iter(found))
    columns = found[stem]
    _check_run(cells, columns)
    if stem in ("v", "x") and len(names[columns[0]]) < 4:
        _check_edges(cells, columns)
    return columns


def unnamed_occasions(cells: Cells, options: Options) -> tuple[int | None, list[int], list[int]]:
    """The identifier, the occasions, and the frequencies and covariates, of a grid without a header."""
    ids = None if isinstance(options.id, bool | None) else cells.find(options.id, "id")
    if options.id is None and _holds_names(cells):
        ids = 0
    freq = [] if isinstance(options.freq, bool | None) else [cells.find(options.freq, "freq")]
    chosen = None if options.occasions is None else _chosen(cells, options.occasions)
    ids = None if chosen and ids in chosen else ids
    free = [k for k in range(cells.grid.shape[1]) if k != ids and k not in freq]
    if chosen is None:
        groups = len(next(iter(options.groups.values()))) if isinstance(options.groups, dict) and options.groups else 0
        chosen = free[: max(len(free) - (len(options.covariates) or _groups_at_end(cells, free)) - groups, 0)]
        if len(chosen) > 2 and not freq and not groups and options.freq is not False:
            _check_edges(cells, chosen)
    rest = [k for k in free if k not in chosen]
    if options.occasions is not None and len(rest) > len(options.covariates) and not options.groups:
        raise InputError(f"{cells.title(rest[0])} is not an occasion. Say what it is with freq=, id= or covariates=.")
    return ids, chosen, freq + rest


def _groups_at_end(cells: Cells, columns: list[int]) -> int:
    """How many of the last columns hold words, the first of which are too long to be the codes of states."""
    for count in range(mark.count_worded(cells, columns), 0, -1):
        if not all(map(is_event, pd.unique(cells.grid[:, columns[-count]]))):
            return count
    return 0


def _chosen(cells: Cells, keys: Any) -> list[int]:
    if isinstance(keys, slice):
        keys = range(cells.grid.shape[1])[keys]
    columns = [cells.find(key, "occasions") for key in (keys if np.ndim(keys) else [keys])]
    if not columns or len(set(columns)) < len(columns):
        raise InputError(f"occasions= must name each occasion's column once, not {keys!r}.")
    return columns


def _holds_events(block: np.ndarray) -> bool:
    """Mostly short codes, with zeros or gaps among them; measurements have neither."""
    texts = block.ravel().tolist()
    codes = {code_of(text) for text in set(texts)}
    short = {text: is_event(text) for text in set(texts)}
    sparse = "0" in codes or len(codes) <= 4 or all(len(code) == 1 or code.lower() in MISSING for code in codes)
    return sum(map(short.__getitem__, texts)) >= 0.8 * len(texts) and sparse


def _check_run(cells: Cells, columns: list[int]) -> None:
    names = cells.names or ()
    own = [names[k] for k in columns]
    labels = times_from(own) or ()
    if all(text.isdigit() for text in labels) and (np.diff([int(text) for text in labels]) <= 0).any():
        raise InputError(f"The occasions ({listing(own, 20)}) are out of order. List them in order with occasions=.")
    for k in range(max(columns[0] - 1, 0), min(columns[-1] + 2, len(names))):
        inside = columns[0] < k < columns[-1]
        stray = bool(re.search(r"(19|20)[0-9]{2}", names[k])) and len(labels) > 0 and len(labels[0]) == 4
        alone = sum(re.sub("[0-9]", "", name) == re.sub("[0-9]", "", names[k]) for name in names) == 1
        if k not in columns and (inside or stray) and alone and _holds_events(cells.grid[:2000, [k]]):
            raise InputError(f"{cells.title(k)} stands among the occasions, and may be one. List them with occasions=.")


def _holds_names(cells: Cells) -> bool:
    texts = cells.grid[:, 0].tolist()
    texts = [text for text in texts if not is_error(text)] or texts
    if len(set(texts)) < len(texts) or cells.grid.shape[1] < 3:
        return False
    elsewhere = set(cells.grid[:2000, 1:].ravel())
    return all(not is_event(text) for text in texts) or ("0" not in texts and len(set(texts) - elsewhere) >= 3)


def _check_edges(cells: Cells, columns: list[int]) -> None:
    """Ask about a first or last column that looks unlike the other occasions."""
    for edge in (columns[-1], columns[0]):
        own = {code_of(text) for text in pd.unique(cells.grid[:, edge])}
        others = {code_of(text) for text in pd.unique(cells.grid[:, [k for k in columns if k != edge]].ravel())}
        own = {code for code in own if code.lower() not in MISSING and code != "." and not is_error(code)}
        foreign = own - others - {"0", "1"}
        odd = len(foreign) > 1 or any(len(code) > 1 or code.isalpha() != max(others).isalpha() for code in foreign)
        full = bool(own) and "0" not in own and "0" in others and (bool(foreign) or len(cells.grid) >= 8)
        if odd or (full and edge == columns[-1]):
            raise InputError(
                f"{cells.title(edge)} ({listing(cells.grid[:5, edge])}, from {cells.where(0)}) does not look like an "
                f"occasion. Pass freq={edge} if it counts animals, id={edge} if it names them, covariates=['name'] for "
                f"a last column of covariates, format='m-array' for an m-array, or occasions=range({columns[0]}, "
                f"{columns[-1] + 1}) if it is an occasion."
            )
