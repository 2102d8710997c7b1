"""Capture records: one row per capture, as a field database exports them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing, unknown
from cmrjax.data import limits
from cmrjax.data.covariates import ID_NAMES, check_names
from cmrjax.data.events import Events, code_of
from cmrjax.data.factors import Factor, as_factor, group_rows, label, relevel
from cmrjax.data.reading.cells import MISSING, Cells, is_number
from cmrjax.data.reading.parsed import Options, Parsed

_TIME = re.compile(r"(?i)(capture[ _.]?)?(occasion|occ|session|year|time|date)")
_PERIODS = {"year": "Y", "month": "M", "week": "W", "day": "D"}


def fits(cells: Cells) -> bool:
    """Whether a table names an animal and a time, and has no run of numbered columns that could be occasions."""
    names = cells.names or ()
    numbered = sum(bool(re.search(r"[0-9]$", name)) for name in names)
    return numbered < 2 and any(map(ID_NAMES.fullmatch, names)) and any(map(_TIME.fullmatch, names))


def interpret(cells: Cells, options: Options) -> Parsed:
    """Build one history per animal."""
    who, when = _column(cells, options.id, "id", ID_NAMES), _column(cells, options.time, "time", _TIME)
    names = cells.names or tuple(str(k) for k in range(cells.grid.shape[1]))
    wanted = options.state is not False and (options.state is not None or "state" in map(str.lower, names))
    what = [_column(cells, options.state, "state", re.compile("(?i)state"))] if wanted else []
    for column in (who, when, *what):
        if gaps := [text for text in pd.unique(cells.grid[:, column]) if text.lower() in MISSING]:
            row = int((cells.grid[:, column] == gaps[0]).argmax())
            raise InputError(f"{cells.where(row)} has no value in {cells.title(column)}. Fill it in, or drop the row.")
    animal, ids = pd.factorize(cells.grid[:, who])
    if len({text.casefold() for text in ids}) < len(ids):
        twins = ids[pd.Index([text.casefold() for text in ids]).duplicated(keep=False)]
        raise InputError(f"Identifiers differ only in letter case: {listing(twins, 6)}. Spell each animal one way.")
    time = _occasions(cells, when, options)
    limits.check("cells of data", len(ids) * len(time.levels))
    if len(time.levels) < 2:
        raise InputError("Histories need at least 2 occasions, but every capture falls on the same one.")
    codes = [code_of(text) for text in cells.grid[:, what[0]]] if what else ["1"] * len(animal)
    state = as_factor(np.array(codes, object))
    limits.check("states", len(state.levels))
    if {"0", "."} & set(state.levels):
        raise InputError(f"{cells.title(what[0])} holds 0 or '.', which mean not caught. Give that state another code.")
    events = np.zeros((len(ids), len(time.levels)), np.int8)
    events[animal, time.codes] = state.codes + 1
    if (clash := events[animal, time.codes] != state.codes + 1).any():
        row = int(clash.argmax())
        raise InputError(
            f"{cells.where(row)}: animal {ids[animal[row]]} has two states on occasion "
            f"{time.levels[time.codes[row]]}. Keep one."
        )
    columns: list[tuple[str, Any]] = []
    for k in (k for k in range(len(names)) if k not in (who, when, *what) and names[k]):
        columns += _covariate(names[k], cells.covariate(k), animal, time)
    check_names([name for name, _ in columns])
    table = pd.DataFrame(dict(columns), index=range(len(ids)))
    return Parsed(Events(events, state.levels), covariates=table, times=time.levels, ids=ids)


def _column(cells: Cells, key: Any, option: str, pattern: re.Pattern[str]) -> int:
    if key is not None:
        return cells.find(key, option)
    found = [k for k, name in enumerate(cells.names or ()) if pattern.fullmatch(name)]
    if len(found) != 1:
        raise InputError(f"Name the column that holds the {option} with {option}=: {listing(cells.names or ())}.")
    return found[0]


def _occasions(cells: Cells, column: int, options: Options) -> Factor:
    """Each capture's occasion, among all the occasions from the first to the last."""
    time = as_factor(cells.grid[:, column])
    if options.period is None and all(map(is_number, time.levels)):
        values = cells.numbers(column, "an occasion")
        time = as_factor(values)
        if options.times is None and (values == values.round()).all():
            limits.check("occasions", np.ptp(values), "Give dates as 2001-05-31, or list the occasions with times=.")
            return relevel(time, tuple(map(str, range(int(values.min()), int(values.max()) + 1))))
    elif options.period is not None or options.times is None:
        time = _dated(cells, column, time, options.period)
        if options.times is None:
            return time
    if options.times is None:
        raise InputError(f"{cells.title(column)} does not hold whole numbers. List every occasion with times=.")
    listed = relevel(time, tuple(map(label, options.times)))
    if (bad := listed.codes < 0).any():
        row = int(bad.argmax())
        raise unknown("occasion", time.levels[time.codes[row]], listed.levels, f" in {cells.where(row)}")
    return listed


def _dated(cells: Cells, column: int, time: Factor, period: str | None) -> Factor:
    dates = pd.to_datetime(list(time.levels), format="ISO8601", errors="coerce", utc=True).tz_localize(None)
    if (bad := np.asarray(dates.isna())[time.codes]).any():
        raise InputError(
            f"{cells.where(int(bad.argmax()))}: {cells.grid[bad.argmax(), column]!r} is neither a whole number nor a "
            "date written as 2001-05-31. Rewrite the dates, or list every occasion in order with times=."
        )
    if period is None and not dates.year.is_unique:
        raise InputError(
            f"{cells.title(column)} holds dates. Say how long an occasion is with period='year', 'month', 'week' or "
            "'day', or list the survey dates with times=."
        )
    if (period or "year") not in _PERIODS:
        raise unknown("period", period, _PERIODS)
    periods = dates.to_period(_PERIODS[period or "year"])
    limits.check("occasions", np.ptp(periods.asi8), "Choose a longer period=.")
    names = tuple(str(each).split("/")[0] for each in pd.period_range(periods.min(), periods.max()))
    return Factor((periods.asi8 - periods.asi8.min())[time.codes], names)


def _covariate(name: str, values: pd.Series, animal: np.ndarray, time: Factor) -> list[tuple[str, Any]]:
    """One column if each animal has one value; otherwise one per occasion, from its first record there."""
    known = np.flatnonzero(values.notna())
    _, first = group_rows([animal[known], time.codes[known]], len(known))
    rows = known[first]
    grid = np.full((animal.max() + 1, len(time.levels)), np.nan, object)
    if values.groupby(animal).nunique().max() <= 1:
        grid[animal[rows], 0] = values.to_numpy()[rows]
        return [(name, grid[:, 0])]
    grid[animal[rows], time.codes[rows]] = values.to_numpy()[rows]
    return [(f"{name}{level}", grid[:, t]) for t, level in enumerate(time.levels)]
