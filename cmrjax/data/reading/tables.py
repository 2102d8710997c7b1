"""Tables of cells: finding the header, and telling RMark tables, HEADED files, records and grids apart."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from cmrjax._errors import InputError
from cmrjax.data.covariates import ID_NAMES, check_names
from cmrjax.data.events import code_of
from cmrjax.data.reading import captures, grids, mark
from cmrjax.data.reading.cells import MISSING, Cells, is_number
from cmrjax.data.reading.parsed import Options, Parsed

_HISTORY = re.compile(r"(?i)ch|(capture|encounter)?[ _.]?histor(y|ies)")
_COUNT = re.compile(r"(?i)n|counts?|number|num|nb|animals|individuals|effectifs?|freqs")


def interpret(cells: Cells, options: Options, comments: Mapping[int, str] | None = None, form: str = "") -> Parsed:
    """Read a table in whichever form it has, or in the `form` given."""
    cells = with_header(cells, options.header, form == "mark")
    names = cells.names
    if names is None:
        if form == "mark" or (not form and options.occasions is options.id is None and _holds_records(cells, options)):
            return mark.interpret(cells, options, comments or {})
        return _unnamed_grid(_rectangular(cells), options)
    cells = _rectangular(cells)
    if any(name.upper().startswith("H:") for name in names):
        return _headed(cells, options)
    column = [k for k, name in enumerate(names) if _HISTORY.fullmatch(name)][:1]
    if column and options.occasions is None and form != "grid":
        return _with_named(Parsed(mark.histories_in(cells, column[0])), cells, column, options)
    if form == "captures" or options.time is not None or (options.occasions is None and captures.fits(cells)):
        return captures.interpret(cells, options)
    columns = grids.named_occasions(cells, options)
    if len(columns) == 1:
        return _with_named(Parsed(mark.histories_in(cells, columns[0])), cells, columns, options)
    times = grids.times_from([names[k] for k in columns])
    return _with_named(Parsed(grids.events_in(cells, columns, options), times=times), cells, columns, options)


def with_header(cells: Cells, header: bool | None, records: bool = False) -> Cells:
    """Drop the title lines, and move the header, if there is one, into `names`."""
    if cells.names is not None:
        return cells
    cells = cells.below(_count_titles(cells))
    if records and header is None and not any(map(_HISTORY.fullmatch, cells.grid[0])):
        # Among MARK records, a first line without a number is a title.
        return cells.below(int(len(cells.grid) > 1 and not any(map(is_number, cells.grid[0]))))
    width = int(cells.widths.max())
    cells = replace(cells, grid=cells.grid[:, :width])
    if not (_is_header(cells) if header is None else header):
        return cells
    if len(cells.grid) == 1:
        raise InputError(f"{cells.where(0)} is a header with no data below it.")
    names = tuple(cells.grid[0, : cells.widths[0]])
    # R writes no name above its row names.
    short = len(names) == width - 1 and (cells.widths[1:] == width).all()
    return replace(cells.below(1), names=("", *names) if short else tuple(cells.grid[0]))


def _count_titles(cells: Cells) -> int:
    top = cells.grid[:200]
    filled = (top != "").sum(1)
    usual = int(np.median(filled[len(filled) // 2 :]))
    width = int(np.median(cells.widths[:200][len(filled) // 2 :]))
    for row in range(min(len(top) - 1, 50)):
        words = [text for text in top[row] if text]
        if any(_HISTORY.fullmatch(text) or text.upper().startswith("H:") for text in words) and (
            abs(cells.widths[row] - width) <= 1 and not any(_HISTORY.fullmatch(text) for text in top[row + 1])
        ):
            return row
        prose = any(
            re.search(r"[^\W\d_]{3}", text) and not re.fullmatch(r"[A-Z0-9.]*0[A-Z0-9.]*", text) for text in words
        )
        numeric = len(words) > 1 and all(is_number(text) or len(text) == 1 for text in words[1:])
        narrow = filled[row] <= max(1, usual / 3) and usual > 1
        misfit = not width - 1 <= cells.widths[row] <= width or _is_header(cells.below(row + 1))
        if not prose or not (narrow or (misfit and not (numeric and len(words) > 3))):
            return row
    return min(len(top) - 1, 50)


def _is_header(cells: Cells) -> bool:
    first, body = [text for text in cells.grid[0] if text], cells.grid[1:2000]
    if any(_HISTORY.fullmatch(text) or text.upper().startswith("H:") for text in first):
        return True
    if not len(body):
        return sum(bool(re.search(r"[^\W\d_]{2}", text)) for text in first) > 1
    shift = int(cells.widths[0] == cells.grid.shape[1] - 1 and (cells.widths[1:] == cells.grid.shape[1]).all())
    pairs = [(text, set(body[:, k + shift])) for k, text in enumerate(cells.grid[0, : cells.widths[0]]) if text]
    coded = [(text, below) for text, below in pairs if all(map(grids.is_event, below))]
    seen = {code_of(text) for _, below in coded for text in below} | {"0", "1", "."}
    novel = [text for text, _ in coded if code_of(text) not in seen and text.lower() not in MISSING]
    numbers = [int(text) for text, _ in coded if re.fullmatch(r"[0-9]{1,9}", text)]
    if len(numbers) >= 3 and (numbers[0] or novel) and numbers == list(range(numbers[0], numbers[0] + len(numbers))):
        if not novel and all(is_number(text) for text in first):
            raise InputError(
                f"{cells.where(0)} ({' '.join(first[:8])}) could number the occasions or be an animal's history. "
                "Pass header=True or header=False."
            )
        return True
    unsorted = len(numbers) == len(first) and numbers != sorted(numbers) and min(numbers) < 1000
    if len(set(novel)) >= max(2, len(coded) / 2) and not unsorted:
        return True
    worded = [(text, below) for text, below in pairs if re.search(r"[^\W\d_]{2}", text) and text not in below]
    above_numbers = [text for text, below in worded if all(map(is_number, below)) and text.lower() not in MISSING]
    return len(worded) == len(pairs) > 1 or (bool(above_numbers) and not any(map(is_number, first)))


def _rectangular(cells: Cells) -> Cells:
    usual = int(np.bincount(cells.widths).argmax())
    for row in np.flatnonzero(cells.widths != usual).tolist():
        if cells.widths[row] < usual or cells.grid[row, usual:].any():
            raise InputError(
                f"{cells.where(row)} has {cells.widths[row]} cells, where other rows have {usual}. "
                "Complete the row, or remove it if it is a note."
            )
    if cells.names and any(cells.names[usual:]):
        raise InputError(f"The header names {len(cells.names)} columns, but {cells.where(0)} has {usual} cells.")
    last = [text for text in cells.grid[-1] if text]
    if re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", last[0] if last else ""):
        raise InputError(f"{cells.where(len(cells.grid) - 1)} is a row of totals, not an animal. Remove it.")
    return replace(cells, grid=cells.grid[:, :usual], names=cells.names and cells.names[:usual])


def _holds_records(cells: Cells, options: Options) -> bool:
    """Whether the first column holds whole histories, rather than one occasion or the animals' names."""
    texts = cells.grid[:2000, 0].tolist()
    if all(map(grids.is_event, texts)) and (max(map(len, texts)) == 1 or re.search(r"[.,]0+\b|\+00", " ".join(texts))):
        return False
    if cells.grid.shape[1] <= 2:
        return True
    if np.median([len(text) for text in texts]) < 2 or not all(map(is_number, cells.grid[0, 1 : cells.widths[0]])):
        return False
    codes = set("".join(texts))
    historic = len(set(texts)) < len(texts) or codes <= set("01.") or ("0" in codes and options.groups is not None)
    # Equal lengths of few codes could be names, such as A01, but must not be taken for them without asking.
    few = cells.grid.shape[1] <= 4 or (len(texts) >= 8 and len(codes - set("0.")) <= 4)
    historic = historic or (few and "0" in codes and len(set(map(len, texts))) == 1)
    return historic or not all(grids.is_event(text) for text in set(cells.grid[:2000, 1:3].ravel()))


def _unnamed_grid(cells: Cells, options: Options) -> Parsed:
    ids, columns, rest = grids.unnamed_occasions(cells, options)
    names = None if ids is None else cells.grid[:, ids]
    parsed = Parsed(grids.events_in(cells, columns, options), ids=names, lines=cells.lines)
    return mark.with_trailing(parsed, cells, rest, options)


def _with_named(
    parsed: Parsed, cells: Cells, taken: list[int], options: Options, sizes: tuple[int, ...] = ()
) -> Parsed:
    """Add the columns beside the histories: the frequency, the identifier, and the rest as covariates."""
    names = cells.names or ()
    rest = [k for k in range(len(names)) if k not in taken and (names[k] or cells.grid[:, k].any())]
    counts = list(sizes) or _frequency(cells, rest, options)
    rest = [k for k in rest if k not in counts]
    named = [k for k in rest if ID_NAMES.fullmatch(names[k])]
    row_names = [k for k in rest[:1] if k == 0 and names[0] in ("", "X", "...1")]
    identity = [cells.find(options.id, "id")] if options.id is not None else (named + row_names)[:1]
    rest = [k for k in rest if k not in identity + row_names]
    if blank := [k for k in rest if not names[k]]:
        raise InputError(f"{cells.title(blank[0])} has values but no name in the header. Name it or remove it.")
    if absent := [name for name in options.covariates if name not in names]:
        cells.find(absent[0], "covariates")
    check_names([names[k] for k in rest])
    table = pd.DataFrame({names[k]: cells.covariate(k) for k in rest}, index=range(len(cells.grid)))
    lines = cells.lines if cells.unit == "line" else None
    parsed = replace(parsed, covariates=table, ids=cells.grid[:, identity[0]] if identity else None, lines=lines)
    default = {"group": [names[k][2:] or str(n + 1) for n, k in enumerate(counts)]} if len(counts) > 1 else None
    groups = mark.group_table(options.groups or default)
    if not groups.columns.empty and len(groups) != len(counts):
        raise InputError(
            f"groups= names {len(groups)} frequency columns, but this table has {len(counts)}. "
            "A table's text columns are groups already: leave groups= out."
        )
    return mark.by_group(parsed, [cells.counts(k) for k in counts], groups) if counts else parsed


def _frequency(cells: Cells, rest: list[int], options: Options) -> list[int]:
    names = cells.names or ()
    if options.freq is not None:
        return [] if options.freq is False else [cells.find(options.freq, "freq")]
    if found := [k for k in rest if names[k].lower() in ("freq", "frequency")]:
        return found[:1]
    for k in rest:
        if _COUNT.fullmatch(names[k]) and is_number(cells.grid[0, k]):
            raise InputError(
                f"{cells.title(k)} may count the animals in each row. Pass freq={names[k]!r} if it does, "
                "or freq=False if it is a covariate."
            )
    return []


def _headed(cells: Cells, options: Options) -> Parsed:
    """E-SURGE's HEADED form: H: marks the history, S: a frequency, RC: a removal, and $COV: a covariate."""
    names = cells.names or ()

    def marked(prefix: str) -> list[int]:
        return [k for k, name in enumerate(names) if name.upper().startswith(prefix)]

    columns, censored = marked("H:"), marked("RC:")
    labels = [names[k][2:].strip() for k in columns]
    cells = replace(cells, names=tuple(re.sub(r"(?i)^\$?COV:", "", name) for name in names))
    events = mark.histories_in(cells, columns[0]) if len(columns) == 1 else grids.events_in(cells, columns, options)
    times = grids.times_from(labels) if len(columns) > 1 and all(labels) else None
    parsed = _with_named(Parsed(events, times=times), cells, columns + censored, options, tuple(marked("S:")))
    if censored and cells.numbers(censored[0], "a number").any():
        raise InputError("An RC: column marks removals. Remove it, and give those rows a negative frequency in S:.")
    return parsed
