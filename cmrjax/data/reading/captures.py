"""Capture records: one row per capture, as a field database exports them, or one per animal and survey."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing, warn
from cmrjax.data import limits
from cmrjax.data.covariates import ID_NAMES, check_names
from cmrjax.data.events import UNSURVEYED, Events, code_of
from cmrjax.data.factors import Factor, as_factor, group_rows
from cmrjax.data.reading import outcomes, periods
from cmrjax.data.reading.cells import Cells
from cmrjax.data.reading.numbers import MISSING, is_error
from cmrjax.data.reading.parsed import Options, Parsed

_TIME = re.compile(r"(?i)(capture[ _.]?)?(occasion|occ|session|year|time|date)")
_STATE = re.compile(r"(?i)state")


def fits(cells: Cells) -> bool:
    """Whether a table names an animal and a time, and has no run of numbered columns that could be occasions."""
    names = cells.names or ()
    numbered = sum(bool(re.search(r"[0-9]$", name)) for name in names)
    return numbered < 2 and any(map(ID_NAMES.fullmatch, names)) and any(map(_TIME.fullmatch, names))


def interpret(cells: Cells, options: Options) -> Parsed:
    """Build one history per animal."""
    who, when = column_for(cells, options, "id", ID_NAMES), column_for(cells, options, "time", _TIME)
    names = cells.names or tuple(str(k) for k in range(cells.grid.shape[1]))
    has_state = options.state is not False and (options.state is not None or any(map(_STATE.fullmatch, names)))
    what = column_for(cells, options, "state", _STATE) if has_state else None
    everywhere = np.ones(len(cells.grid), bool)
    check_filled(cells, who, everywhere)
    check_filled(cells, when, everywhere)
    animal, ids = animals_in(cells, who)
    time = periods.occasions(cells, when, options)
    limits.check("cells of data", len(ids) * len(time.levels))
    if len(time.levels) < 2:
        raise InputError("Histories need at least 2 occasions, but every capture falls on the same one.")

    others = [k for k in range(len(names)) if k not in (who, when) and names[k]]
    said_in = outcomes.find(cells, others, outcomes.Rows(animal=animal, time=time.codes), options)
    outcome = everywhere * outcomes.MET if said_in is None else outcomes.read(cells, said_in, options, said_in == what)
    met, unsurveyed = outcome == outcomes.MET, outcome == outcomes.NOT_SURVEYED
    state = _states(cells, what, met)
    events = np.zeros((len(ids), len(time.levels)), np.int8)
    events[:, _unsurveyed_occasions(time, options)] = UNSURVEYED
    events[animal[unsurveyed], time.codes[unsurveyed]] = UNSURVEYED
    events[animal[met], time.codes[met]] = state.codes + 1
    if (clash := events[animal[met], time.codes[met]] != state.codes + 1).any():
        row = int(np.flatnonzero(met)[clash.argmax()])
        raise InputError(
            f"{cells.where(row)}: animal {ids[animal[row]]} has two states on occasion "
            f"{time.levels[time.codes[row]]}. Keep one."
        )

    columns: list[tuple[str, Any]] = []
    for k in (k for k in others if k not in (what, said_in)):
        columns += by_animal(names[k], cells.covariate(k), animal, time, len(ids))
    check_names([name for name, _ in columns])
    table = pd.DataFrame(dict(columns), index=range(len(ids)))
    return Parsed(Events(events, state.levels), covariates=table, times=time.levels, ids=ids)


def column_for(cells: Cells, options: Options, option: str, pattern: re.Pattern[str]) -> int:
    """The column that an option names, or else the only one whose name matches."""
    key, names = getattr(options, option), cells.names or ()
    if key is not None and key is not False:
        return cells.find(key, option)
    found = [k for k, name in enumerate(names) if pattern.fullmatch(name) and name not in options.covariates]
    if len(found) != 1 or key is False:
        raise InputError(f"Name the column that holds the {option} with {option}=: {listing(names)}.")
    return found[0]


def check_filled(cells: Cells, column: int, rows: np.ndarray) -> None:
    """Refuse a missing value in these rows of a column."""
    for text in pd.unique(cells.grid[rows, column]):
        if text.lower() in MISSING or is_error(text):
            row = int(((cells.grid[:, column] == text) & rows).argmax())
            found = f"the spreadsheet error {text}" if is_error(text) else "no value"
            raise InputError(f"{cells.where(row)} has {found} in {cells.title(column)}. Fill it in, or drop the row.")


def animals_in(cells: Cells, column: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's animal, and the animals' names."""
    animal, ids = pd.factorize(cells.grid[:, column])
    if len({text.casefold() for text in ids}) < len(ids):
        twins = ids[pd.Index([text.casefold() for text in ids]).duplicated(keep=False)]
        raise InputError(f"Identifiers differ only in letter case: {listing(twins, 6)}. Spell each animal one way.")
    if rounded := [text for text in ids if re.fullmatch(r"[0-9][.,][0-9]+[eE]\+[0-9]{2}", text)]:
        warn(
            f"{cells.title(column)} holds {rounded[0]}. A spreadsheet has turned a long identifier into a number, so "
            "different animals may have become one. Format the column as text, and enter or import it again."
        )
    return animal, ids


def _states(cells: Cells, column: int | None, met: np.ndarray) -> Factor:
    """The state in each row that is an encounter."""
    if column is None:
        return Factor(np.zeros(met.sum(), int), ("1",))
    check_filled(cells, column, met)
    state = as_factor(np.array([code_of(text) for text in cells.grid[met, column]], object))
    limits.check("states", len(state.levels))
    if {"0", "."} & set(state.levels):
        raise InputError(
            f"{cells.title(column)} holds 0 or '.', which mean not caught. If they mean that here, pass "
            f"detected={cells.key(column)!r}. If not, give that state another code."
        )
    return state


def _unsurveyed_occasions(time: Factor, options: Options) -> np.ndarray:
    """An occasion without a row had no survey, or one in which nothing was caught, and only the user knows which."""
    empty = np.bincount(time.codes, minlength=len(time.levels)) == 0
    if empty.any() and options.missing is None and options.times is None:
        warn(
            f"No row falls on {listing(np.array(time.levels)[empty], 6)} ({empty.sum()} of {len(empty)} occasions), "
            "which was taken as surveyed with nothing caught. If that is so, pass missing='0'. If there was no "
            "survey then, pass missing='.', or list the surveys with times= and give their intervals=."
        )
    return empty & (options.missing == ".")


def by_animal(name: str, values: pd.Series, animal: np.ndarray, time: Factor, count: int) -> list[tuple[str, Any]]:
    """One column if each animal has one value; otherwise one per occasion, from its first record there."""
    known = np.flatnonzero(values.notna())
    _, first = group_rows([animal[known], time.codes[known]], len(known))
    rows = known[first]
    grid = np.full((count, len(time.levels)), np.nan, object)
    if values.groupby(animal).nunique().max() <= 1:
        grid[animal[rows], 0] = values.to_numpy()[rows]
        return [(name, grid[:, 0])]
    grid[animal[rows], time.codes[rows]] = values.to_numpy()[rows]
    return [(f"{name}{level}", grid[:, t]) for t, level in enumerate(time.levels)]
