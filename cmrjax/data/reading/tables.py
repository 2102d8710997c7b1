"""Tables of cells: finding the header, and telling RMark tables, HEADED files, records and grids apart."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cmrjax._errors import InputError
from cmrjax.data.events import code_of
from cmrjax.data.reading import captures, fates, grids, mark, named, nests, telemetry
from cmrjax.data.reading.cells import Cells
from cmrjax.data.reading.numbers import MISSING, is_error, is_number
from cmrjax.data.reading.parsed import Options, Parsed

_HISTORY = re.compile(r"(?i)ch|(capture|encounter)?[ _.]?histor(y|ies)")


def interpret(cells: Cells, options: Options, comments: Mapping[int, str] | None = None, form: str = "") -> Parsed:
    """Read a table in whichever form it has, or in the `form` given."""
    if cells.names is None and (form in ("nest", "telemetry") or options.start is not None):
        filled = (cells.grid[:50] != "").sum(1)
        cells = _below_header(cells.below(int((filled >= max(filled.max() - 1, 3)).argmax())))
    cells = with_header(cells, options.header, form == "mark")
    names = cells.names
    if names is None:
        no_grid_options = options.occasions is None and (options.id is None or options.id is False)
        if form == "mark" or (not form and no_grid_options and _holds_records(cells, options)):
            return mark.interpret(cells, options, comments or {})
        return _unnamed_grid(_rectangular(cells), options)
    cells = _rectangular(cells)
    unasked = not form and options.occasions is None and options.time is None
    if form == "nest" or (unasked and nests.fits(cells)):
        return nests.from_table(cells, options)
    if form == "telemetry" or options.start is not None or (unasked and telemetry.fits(cells)):
        return telemetry.interpret(cells, options)
    if any(name.upper().startswith("H:") for name in names):
        return named.headed(cells, options)
    column = [k for k, name in enumerate(names) if _HISTORY.fullmatch(name)][:1]
    if column and options.occasions is None and form != "grid":
        return named.with_other_columns(Parsed(mark.histories_in(cells, column[0])), cells, column, options)
    asked_for = form == "captures" or options.time is not None or options.detected not in (None, False)
    if asked_for or (options.occasions is None and captures.fits(cells)):
        return captures.interpret(cells, options)
    columns = grids.named_occasions(cells, options)
    if len(columns) == 1:
        return named.with_other_columns(Parsed(mark.histories_in(cells, columns[0])), cells, columns, options)
    times = grids.times_from([names[k] for k in columns])
    return named.with_other_columns(
        Parsed(grids.events_in(cells, columns, options), times=times), cells, columns, options
    )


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
    return _below_header(cells) if (_is_header(cells) if header is None else header) else cells


def _below_header(cells: Cells) -> Cells:
    width = cells.grid.shape[1]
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
        words = [text for text in top[row] if text and not is_error(text)]
        if any(_HISTORY.fullmatch(text) or text.upper().startswith("H:") for text in words) and (
            abs(cells.widths[row] - width) <= 1 and not any(_HISTORY.fullmatch(text) for text in top[row + 1])
        ):
            return row
        if len(words) >= max(usual, 3) and any(map(fates.FATE.fullmatch, words)) and not any(map(is_number, words)):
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
    first, body = [text for text in cells.grid[0] if text and not is_error(text)], cells.grid[1:2000]
    if any(_HISTORY.fullmatch(text) or text.upper().startswith("H:") for text in first):
        return True
    codes = [code_of(text) for text in first]
    if max(codes.count("0"), codes.count("1")) > 1:  # no header names two columns so
        return False
    if not len(body):
        return sum(bool(re.search(r"[^\W\d_]{2}", text)) for text in first) > 1 and not first[0].startswith("0")
    shift = int(cells.widths[0] == cells.grid.shape[1] - 1 and (cells.widths[1:] == cells.grid.shape[1]).all())
    pairs = [
        (text, set(body[:, k + shift])) for k, text in enumerate(cells.grid[0, : cells.widths[0]]) if text in first
    ]
    pairs = [(text, {each for each in below if not is_error(each)}) for text, below in pairs]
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
    texts = [text for text in cells.grid[:2000, 0] if not is_error(text)] or [""]
    if all(map(grids.is_event, texts)) and (max(map(len, texts)) == 1 or re.search(r"[.,]0+\b|\+00", " ".join(texts))):
        return False
    if cells.grid.shape[1] <= 2:
        return True
    after = list(range(1, cells.widths[0]))
    numeric = cells.grid[0, after[: len(after) - mark.count_worded(cells, after)]]
    if np.median([len(text) for text in texts]) < 2 or not all(is_number(text) or is_error(text) for text in numeric):
        return False
    if len(numeric) < len(after) and not (len(set(map(len, texts))) == 1 and len(numeric) <= 1):
        return set("".join(texts)) <= set("01.")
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
