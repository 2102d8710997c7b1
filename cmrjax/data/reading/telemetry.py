"""Telemetry: a row for each spell that an animal was followed, with its start, its end and its fate."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import listing, warn
from cmrjax.data import limits, pairs
from cmrjax.data.covariates import ID_NAMES, check_names
from cmrjax.data.events import Events, code_of
from cmrjax.data.factors import Factor, as_factor
from cmrjax.data.reading import captures, fates, numbers, periods
from cmrjax.data.reading.cells import Cells
from cmrjax.data.reading.parsed import Options, Parsed

_DATE = r"(?i)((date|day)[ _.-]?)?({})([ _.-]?(date|day|time))?"
_START = re.compile(_DATE.format("start|begin|entry|enter(ed)?|deploy(ed|ment)?|capture[d]?|tagged|collared|released?"))
_END = re.compile(_DATE.format("end|stop|exit|last|final") + r"|(fate|censor)[ _.-]?date")
_CAUSE = re.compile(r"(?i)cause([ _.-]?of[ _.-]?death)?")


def fits(cells: Cells) -> bool:
    """Whether a table names a start, an end and a fate, and nothing that could be a history."""
    names = cells.names or ()
    has_histories = sum(bool(re.search(r"(?i)[0-9]$|histor", name)) for name in names) > 1 or "ch" in names
    return not has_histories and all(any(map(pattern.fullmatch, names)) for pattern in (_START, _END, fates.FATE))


def interpret(cells: Cells, options: Options) -> Parsed:
    """Live-dead pairs, one history for each animal. It is at risk from its start, and up to its end."""
    roles = {"start": _START, "end": _END, "fate": fates.FATE}
    taken = [captures.column_for(cells, options, role, pattern) for role, pattern in roles.items()]
    names, days = cells.names or (), fates.days_in(cells, taken[:2])
    (start, end), died = days.number, fates.deaths_in(cells, taken[2], options)
    fates.refuse(cells, end < start, "the end is before the start")
    animal, ids = np.arange(len(start)), None
    if options.id is not False and (options.id is not None or any(map(ID_NAMES.fullmatch, names))):
        taken.append(captures.column_for(cells, options, "id", ID_NAMES))
        captures.check_filled(cells, taken[-1], np.ones(len(start), bool))
        animal, ids = captures.animals_in(cells, taken[-1])
    _check_sequence(cells, animal, start, end, died)
    first, stop, times = _intervals(cells, days, died, options)
    causes = [k for k, name in enumerate(names) if _CAUSE.fullmatch(name) and k not in taken][:1]
    code = as_factor(np.array([pairs.CAPTURED, *_causes(cells, (causes or taken[2:])[0], died)], object))
    limits.check("states", len(code.levels))
    limits.check("cells of data", len(start) * len(times))
    row, time = np.nonzero((np.arange(len(times)) >= first[:, None]) & (np.arange(len(times)) < stop[:, None]))
    events = np.zeros((animal.max() + 1, len(times)), np.int8)
    events[animal[row], time] = code.codes[0] + 1
    events[animal[died], stop[died]] = code.codes[1:] + 1
    if (idle := np.count_nonzero(events, axis=1) == 0).any():
        lines = listing((cells.where(int(k)) for k in np.flatnonzero(idle[animal])), 3)
        warn(f"{idle.sum()} animals ({lines}) were not followed for a whole interval, so they count for nothing.")
    columns: list[tuple[str, Any]] = []
    for k in (k for k, name in enumerate(names) if name and k not in taken + causes):
        values = cells.covariate(k)
        if values.groupby(animal).nunique().max() > 1:  # it differs between an animal's spells, and holds through each
            columns += captures.by_animal(
                names[k], values[row].reset_index(drop=True), animal[row], Factor(time, times), len(events)
            )
        else:
            columns.append((names[k], values.groupby(animal).first().to_numpy()))
    check_names([name for name, _ in columns])
    return Parsed(
        Events(events, code.levels),
        freq=~idle * 1.0,
        covariates=pd.DataFrame(dict(columns), index=range(len(events))),
        times=times,
        ids=ids,
        lines=cells.lines[np.unique(animal, return_index=True)[1]],
        live_dead=True,
    )


def _check_sequence(cells: Cells, animal: np.ndarray, start: np.ndarray, end: np.ndarray, died: np.ndarray) -> None:
    order, before = np.lexsort([end, start, animal]), np.full(len(animal), -1)
    before[order[1:]] = np.where(animal[order[1:]] == animal[order[:-1]], order[:-1], -1)
    fates.refuse(cells, (before >= 0) & died[before], "the animal is followed again after its death")
    fates.refuse(cells, (before >= 0) & (start < end[before]), "the animal's spells overlap. Keep one row for each")


def _intervals(
    cells: Cells, days: fates.Days, died: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Each spell's first interval, the one after its last, and the occasions' labels.

    With a `period`, an animal is at risk in the one that it enters and the one that it dies in, but not in the one
    that it is lost in.
    """
    start, end = days.number
    if options.period in (None, "day") and options.year_starts is None:
        fates.refuse(
            cells, died & (end == start), "the animal dies on the day that it starts. Give it a day, or drop it"
        )
        limits.check("occasions", end.max() - start.min(), "Choose a longer interval, as with period='week'.")
        return start - start.min(), end - start.min(), days.labels(start.min(), max(end.max(), start.min() + 1))
    fates.refuse(cells, np.array([not days.dated]), "period= needs dates, but the days are numbers")
    both = np.concatenate([start, np.maximum(end - died, start)]).astype("datetime64[D]")
    found = periods.in_periods(pd.DatetimeIndex(both), options.period or "year", options.year_starts)
    first, last = (found.asi8 - found.asi8.min()).reshape(2, -1)
    return first, last + died, periods.names(found.min(), found.min() + max(int((last + died).max()), 1))


def _causes(cells: Cells, column: int, died: np.ndarray) -> list[str]:
    """The code of each death. A cause keeps its name, unless it is the only one and a mere digit."""
    texts = [code_of(text) for text in cells.grid[died, column]]
    one_digit = len(set(texts)) == 1 and texts[0].isdigit()
    plain = {
        text
        for text in set(texts)
        if one_digit or text == "0" or numbers.is_missing(text) or fates.DEAD.fullmatch(text)
    }
    return [pairs.DEAD if text in plain else pairs.code_of_fate(text) for text in texts]
