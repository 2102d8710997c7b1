"""M-arrays in files: MARK's recovery matrices, and grids of counts."""

import re

import numpy as np

from cmrjax._errors import InputError
from cmrjax.data import limits
from cmrjax.data.reading.cells import Cells
from cmrjax.data.reading.numbers import MISSING, is_number
from cmrjax.data.reading.parsed import Options

OPENING = re.compile(r"(?i)recovery\s+matrix\s+group\s*=\s*([0-9]{1,6})\s*;?")


def recovery_matrices(text: str) -> list[np.ndarray]:
    """Each group's triangle as an m-array, in the order of the groups' numbers."""
    openings, found = list(OPENING.finditer(text)), {}
    for opening, end in zip(openings, [*(each.start() for each in openings[1:]), len(text)], strict=True):
        line = text.count("\n", 0, opening.end()) + 1
        if int(opening[1]) in found:
            raise InputError(f"line {line}: a second recovery matrix for group {opening[1]}. Number them 1, 2, ...")
        found[int(opening[1])] = _triangle(text[opening.end() : end], line)
    return [found[group] for group in sorted(found)]


def _triangle(block: str, line: int) -> np.ndarray:
    rows = []
    for record in re.finditer(r"[^;\s][^;]*" if ";" in block else r"\S[^\n]*", block):
        at, words = line + block.count("\n", 0, record.start()), record[0].split()
        if bad := [word for word in words if not re.fullmatch(r"[0-9]{1,12}", word)]:
            raise InputError(f"line {at}: {bad[0]!r} is not a count, and a recovery matrix holds only counts.")
        rows.append((at, [int(word) for word in words]))
        limits.check("occasions", max(len(rows), len(words)))
    if len(rows) < 2:
        raise InputError(f"line {line}: a recovery matrix needs a row per cohort, and a last row of numbers released.")
    *cohorts, (last, released) = rows
    if len(released) != len(cohorts):
        raise InputError(
            f"line {last}: the last row needs the releases of {len(cohorts)} cohorts, not {len(released)}."
        )
    years = len(cohorts[0][1])
    counts = np.zeros((len(cohorts), years + 1))
    for cohort, (at, row) in enumerate(cohorts):
        if len(row) != years - cohort and (len(row) != years or any(row[:cohort])):
            raise InputError(f"line {at}: cohort {cohort + 1} needs {years - cohort} counts, but has {len(row)}.")
        if sum(row) > released[cohort]:
            raise InputError(f"line {at}: {sum(row)} recoveries, but only {released[cohort]} released (line {last}).")
        counts[cohort, years - len(row) :] = [*row, released[cohort] - sum(row)]
    return counts


def count_grid(cells: Cells, options: Options) -> np.ndarray:
    """A grid of counts, perhaps with titles, a header, row labels and an empty lower triangle."""
    names = cells.names
    while len(cells.grid) > 1 and cells.names is None and _is_heading(cells.grid[0], options.header and not names):
        names, cells = tuple(cells.grid[0]), cells.below(1)
    width = int(cells.widths.max())
    grid = cells.grid[:, :width].copy()
    # Row labels show themselves by filling the first column below the diagonal, or by being words.
    column = grid[:, 0]
    counted = [text.lower() in MISSING or text in ("-", ".") or is_number(text) for text in column]
    full = len(column) > 1 and (cells.widths == width).all() and all(text not in ("", "0") for text in column)
    named = bool(names and re.fullmatch(r"(?i)|releas.*|cohort|year|occasion|time", names[0]))
    labelled = not any(counted) or (full and (named or _are_years(column)))
    first = int(labelled)
    for row, filled in enumerate(cells.widths):
        if filled < width:
            if filled != width - row:
                raise InputError(f"{cells.where(row)} has {filled} cells, where the first row has {width}.")
            grid[row, first:] = [""] * row + list(grid[row, first:filled])
    counts = np.full((len(grid), width - first), np.nan)
    for (row, at), text in np.ndenumerate(grid[:, first:]):
        if re.fullmatch(r"[0-9]+([.,]([0-9]{1,2}|[0-9]{4,}))?|[0-9.]+[eE]\+[0-9]{2}", text) and is_number(text):
            counts[row, at] = float(text.replace(",", "."))
        elif at >= row or not (text.lower() in MISSING or text in ("-", ".")):
            raise InputError(f"{cells.where(row)}, column {at + first + 1}: {text!r} is not a plain count.")
    if names and re.search(r"(?i)total|releas|marked|ringed", names[-1]) and not re.search(r"(?i)not|never", names[-1]):
        raise InputError(f"The last column, {names[-1]!r}, must count the animals never seen again, not all released.")
    return counts


def _are_years(texts: np.ndarray) -> bool:
    if len(texts) < 2 or not all(re.fullmatch(r"(18|19|20)[0-9]{2}", text) for text in texts):
        return False
    return bool((np.diff(texts.astype(int)) == 1).all())


def _is_heading(row: np.ndarray, declared: bool | None) -> bool:
    filled = np.array([text for text in row if text], object)
    words = [not is_number(text) and text.lower() not in MISSING for text in filled]
    return bool(declared) or all(words) or sum(words) > 1 or words[-1] or _are_years(filled)
