"""What tables of telemetry and of nests share: columns of days, and a column that says who died."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing
from cmrjax.data import dates, limits
from cmrjax.data.events import code_of
from cmrjax.data.reading import numbers, periods
from cmrjax.data.reading.captures import check_filled
from cmrjax.data.reading.cells import Cells
from cmrjax.data.reading.parsed import Options

FATE = re.compile(
    r"(?i)(nest[ _.]?)?(fate|status|outcome)|event|dead|died|death|mortality|failed|censor(ed)?|alive|active|survived"
)
_ONE_MEANS_DEAD = re.compile(r"(?i)(nest[ _.]?)?fate|status|event|dead|died|death|mortality|failed")
_ONE_MEANS_ALIVE = re.compile(r"(?i)censored|alive|active|survived")
_ALIVE = re.compile(
    r"(?i)a?live|living|surviv(ed|or)|(right[ _.-]?)?censor(ed)?|lost[ _.-](signal|contact)|end[ _.-]of[ _.-]study"
    r"|(collar|radio|tag|transmitter)[ _.-]?(fail(ed|ure)|lost|loss|dropped|shed)|active|success(ful)?|fledged|hatched"
)
DEAD = re.compile(r"(?i)dead|died|death|mort(ality)?|killed|fail(ed|ure)?|unsuccessful")
_A_CAUSE = re.compile(
    r"(?i)(de)?predat(ed|ion|or)|harvest(ed)?|hunt(ed|er|ing)|shot|starv(ed|ation)|abandoned|deserted"
)


class Days(NamedTuple):
    """Several columns of days, as (column, row)."""

    number: np.ndarray  # since 1970, if they are dates
    dated: bool

    def labels(self, first: int, last: int) -> tuple[str, ...]:
        """Those of a run of days."""
        limits.check(
            "occasions", last - first, "Look for a mistyped date. Count each season's days from its own start."
        )
        days = np.arange(first, last + 1)
        return tuple(map(str, days.astype("datetime64[D]") if self.dated else days))


def days_in(cells: Cells, columns: Sequence[int]) -> Days:
    """Whole numbers, or dates that can be read in only one way."""
    for column in columns:
        check_filled(cells, column, np.ones(len(cells.grid), bool))
    index, texts = pd.factorize(cells.grid[:, list(columns)].T.ravel())
    values = numbers.parse(texts, cells.decimal)
    dated = np.isnan(values).mean() > 0.5 or dates.expanded(list(texts)) is not None
    if dated:
        found = periods.as_written(list(texts))
        with_years = all(len(re.findall(r"[0-9]+|[^\W\d_]+", text)) > 2 for text in texts)
        if found.isna().all() and with_years and len(readings := dates.every_reading(list(texts))) == 1:
            found = pd.DatetimeIndex(readings[0])
        values = np.where(found.isna(), np.nan, found.to_numpy().astype("datetime64[D]").astype(float))
    if (bad := ~((values == values.round()) & (abs(values) < 1e9))[index].reshape(len(columns), -1)).any():
        row, column = np.argwhere(bad.T)[0]
        raise InputError(
            f"{cells.where(row)}, {cells.title(columns[column])}: {cells.grid[row, columns[column]]!r} is not a day "
            "that can be read in just one way. Give every day as a whole number, or every one as 2001-05-31."
        )
    return Days(number=values[index].reshape(len(columns), -1).astype(np.int64), dated=bool(dated))


def deaths_in(cells: Cells, column: int, options: Options, of_visits: bool = False) -> np.ndarray:
    """For each row, whether it records a death. In a table of visits, a 1 could as well mean active."""
    check_filled(cells, column, np.ones(len(cells.grid), bool))
    index, texts = pd.factorize(cells.grid[:, column])
    fates, name = [code_of(text).casefold() for text in texts], cells.names[column] if cells.names else "fate"
    if options.alive is not None:
        given = options.alive if isinstance(options.alive, list | tuple | set) else [options.alive]
        alive = [code_of(fate).casefold() for fate in given]
        if strangers := [fate for fate in alive if fate not in fates]:
            raise InputError(f"alive= names {strangers[0]!r}, but {cells.title(column)} holds: {listing(texts, 12)}.")
    elif set(fates) <= {"0", "1"} and _ONE_MEANS_ALIVE.fullmatch(name):
        alive = ["1"]
    elif set(fates) <= {"0", "1"} and _ONE_MEANS_DEAD.fullmatch(name) and not (of_visits and name.lower() == "status"):
        alive = ["0"]
    else:
        alive = [fate for fate in fates if _ALIVE.fullmatch(fate)]
        for text, fate in zip(texts, fates, strict=True):
            if fate not in alive and not (DEAD.fullmatch(fate) or _A_CAUSE.fullmatch(fate)):
                raise InputError(
                    f"{cells.place(column, text)}: it is not plain whether {text!r} is a death. Of {listing(texts, 12)}"
                    ", list those that are none with alive=[...]."
                )
    return ~np.isin(fates, alive)[index]


def refuse(cells: Cells, bad: np.ndarray, fault: str) -> None:
    """Name the first of the rows that cannot be."""
    if bad.any():
        more = f" So it is in {bad.sum() - 1} more." if bad.sum() > 1 else ""
        raise InputError(f"{cells.where(int(bad.argmax()))}: {fault}.{more}")
