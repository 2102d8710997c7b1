"""MARK records: a history, a frequency per group, then covariates. Also live-dead pairs."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing
from cmrjax.data import limits, pairs
from cmrjax.data.covariates import check_names
from cmrjax.data.events import Events, from_strings
from cmrjax.data.factors import label
from cmrjax.data.reading import doubts, numbers
from cmrjax.data.reading.cells import Cells, from_rows
from cmrjax.data.reading.parsed import Options, Parsed

_RECORD = re.compile(r"(?m)^[ \t]*[A-Za-z0-9.]{2,}(?:[ \t]+(?:[-+0-9.,eE]+|#[^\s;]+))+\s*;(?![ \t]*[^\s;]*;)")


def has_records(text: str) -> bool:
    """Whether text without comments holds records that end in a semicolon."""
    return bool(_RECORD.search(text.lstrip()[:100_000]))


def split_records(text: str) -> Cells:
    """The words of each record, which may share a line with others or run over several."""
    limits.check("rows", text.count(";"))
    rows, lines, line = [], [], 1
    for record in text.split(";"):
        if words := record.split():
            start = line + record.count("\n", 0, record.index(words[0]))
            if "\n" in record.strip():
                parts = [(start + k, part.split()) for k, part in enumerate(record.strip().split("\n"))]
                parts = [part for part in parts if part[1]]
                # A whole record on the last line means that those above it are titles, or lack their semicolon.
                if len(parts[-1][1]) > 1 and len(parts[-1][1][0]) > 1 and _RECORD.match(" ".join(parts[-1][1]) + ";"):
                    wrapped = len(parts[0][1]) == 1 and re.fullmatch(r"[0-9.A-Z]+", words[0])
                    if not wrapped:
                        lines += [part[0] for part in parts[:-1]]
                        rows += [part[1] for part in parts[:-1]]
                        start, words = parts[-1]
            rows.append(words)
            lines.append(start)
        line += record.count("\n")
    return from_rows(rows, lines)


def histories_in(cells: Cells, column: int) -> Events:
    """A column of whole histories, with a word about spreadsheets where one has spoilt them."""
    rows = cells.grid[:, column].tolist()
    if match := re.search(r"(?m)^[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+$", text := "\n".join(rows)):
        raise InputError(
            f"{cells.where(text.count(chr(10), 0, match.start()))}: a spreadsheet has turned a history into the "
            f"number {match[0]}. Format the column as text, and enter or import the histories again."
        )
    if "#" in text:
        for row in rows:
            cells.check_no_error(column, row)
    if len(rows) > 1 and all(re.fullmatch(r"[1-9][0-9]+\.0", row) for row in rows):
        raise InputError(
            f"{cells.where(0)}: the history {rows[0]} ends in .0, as all the others do, so they were stored as numbers "
            "and have lost any leading zeros. Keep the column as text, and export it again."
        )
    return from_strings([row.removeprefix("'") for row in rows] if "'" in text else rows, cells.where)


def interpret(cells: Cells, options: Options, comments: Mapping[int, str]) -> Parsed:
    """Records without a header: histories in the first column, and numbers after them."""
    if (odd := cells.widths != np.bincount(cells.widths).argmax()).any():
        row = int(odd.argmax())
        raise InputError(
            f"{cells.where(row)} has {cells.widths[row] - 1} values after its history "
            f"({listing(cells.grid[row, : cells.widths[row]], 8)}), where other records have "
            f"{np.bincount(cells.widths).argmax() - 1}. Mend the record, or put it inside /* */."
        )
    names = np.array([comments.get(line, "") for line in cells.lines], object) if comments else np.array([""])
    parsed = Parsed(histories_in(cells, 0), ids=names if (names != "").mean() > 0.5 else None, lines=cells.lines)
    return with_trailing(parsed, cells, list(range(1, cells.widths[0])), options)


def with_trailing(parsed: Parsed, cells: Cells, columns: list[int], options: Options) -> Parsed:
    """Add unnamed columns: a frequency per group, then the covariates that `options` names.

    Columns of words can only be groups, so they need no names.
    """
    groups, named = group_table(options.groups), list(options.covariates)
    if not named and (worded := count_worded(cells, columns)):
        named = ["group"] if worded == 1 and "group" not in groups else [f"group{k + 1}" for k in range(worded)]
    counted = len(columns) - len(named)
    if counted != len(groups) and not (counted == 0 and groups.columns.empty):
        raise _unexplained(cells, columns, options, accounted=len(groups) + len(named))
    check_names([*groups.columns, *named])
    table = {name: cells.covariate(column) for name, column in zip(named, columns[counted:], strict=True)}
    parsed = replace(parsed, covariates=pd.DataFrame(table, index=range(len(cells.grid))))
    if not counted:
        return parsed
    counts = [cells.counts(column) for column in columns[:counted]]
    if options.freq is None:
        doubts.check_groups(counts, cells.where(0))
    return by_group(parsed, counts, groups)


def count_worded(cells: Cells, columns: list[int]) -> int:
    """How many of the last columns hold words, such as Female, and no numbers."""

    def worded(column: int) -> bool:
        texts = [text for text in pd.unique(cells.grid[:, column]) if not numbers.is_missing(text)]
        return bool(texts) and all(re.search(r"[^\W\d_]", text) and not numbers.is_number(text) for text in texts)

    return next((count for count, column in enumerate(reversed(columns)) if not worded(column)), len(columns))


def _unexplained(cells: Cells, columns: list[int], options: Options, accounted: int) -> InputError:
    sample = " ".join(cells.grid[0, : cells.widths[0]])
    given = f" groups= and covariates= account for {accounted}." if options.groups or options.covariates else ""
    values = [numbers.parse(cells.grid[:2000, column], cells.decimal) for column in columns]
    ways = doubts.suggestions([np.nan_to_num(own, nan=0.5) for own in values]) if values else ""
    return InputError(
        f"{cells.where(0)} ({sample}) has {len(columns)} numbers after the history, and the file does not say what "
        f"they are.{given} {ways} Both options can be given. If this is a grid whose first column names the animals, "
        "pass id=0."
    )


def by_group(parsed: Parsed, counts: list[np.ndarray], groups: pd.DataFrame) -> Parsed:
    """One row for each history and group that has animals."""
    if groups.columns.empty:
        return replace(parsed, freq=counts[0])
    freq = np.stack(counts, 1)
    row, group = np.nonzero(freq)
    if not len(row):
        raise InputError("Every frequency is 0, so there are no animals.")
    parsed = parsed.take(row)
    table = pd.concat([groups.iloc[group].reset_index(drop=True), parsed.covariates], axis=1)
    return replace(parsed, freq=freq[row, group], covariates=table)


def group_table(groups: Any) -> pd.DataFrame:
    """One row per frequency column, with its level of each factor."""
    if groups is None or (isinstance(groups, Mapping) and not groups):
        return pd.DataFrame(index=range(1))
    if not isinstance(groups, Mapping) or any(np.ndim(levels) != 1 or not len(levels) for levels in groups.values()):
        raise InputError("groups must map a name to one level per frequency column: {'sex': ['male', 'female']}.")
    columns = {str(name): [label(level) for level in levels] for name, levels in groups.items()}
    rows = list(zip(*columns.values(), strict=False))
    if len({len(levels) for levels in columns.values()}) > 1 or len(set(rows)) < len(rows):
        raise InputError(
            "groups must give every frequency column its own level or levels, in the file's order, as in "
            "{'sex': ['M', 'F', 'M', 'F'], 'site': ['A', 'A', 'B', 'B']}."
        )
    return pd.DataFrame({name: pd.Categorical(each, list(dict.fromkeys(each))) for name, each in columns.items()})


def unpair(parsed: Parsed) -> Parsed:
    """Turn T live-dead pairs into T + 1 occasions."""
    events = pairs.unpair(parsed.events, lambda row: f"line {row + 1 if parsed.lines is None else parsed.lines[row]}")
    return replace(parsed, events=events, times=None, live_dead=True)
