"""Nests: MARK's file, RMark's table, and a table of visits.

Each nest comes to the day that it was found, the last day that it was known to be active, its last check and its fate.
Its history has a 1 on the first two of those, and a 2 on the last check if it had failed.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, warn
from cmrjax.data import limits
from cmrjax.data.covariates import ID_NAMES, check_names
from cmrjax.data.events import Events
from cmrjax.data.factors import Factor
from cmrjax.data.reading import captures, fates, mark, named
from cmrjax.data.reading.cells import Cells
from cmrjax.data.reading.parsed import Options, Parsed

OPENING = re.compile(r"(?im)^[ \t]*nest\s+survival\s+group\s*=\s*([0-9]{1,4})\s*;")
_DAYS = ("firstfound", "lastpresent", "lastchecked")
_NEST = re.compile(rf"(?i)nest([ _.-]?(id|no\.?|nr|number|code))?|{ID_NAMES.pattern.removeprefix('(?i)')}")
_VISIT = re.compile(r"(?i)((visit|check)[ _.]?)?(date|day)|time")
_AGE_FOUND, _AGE_ON_DAY_ONE = "AgeFound", "AgeDay1"


def fits(cells: Cells) -> bool:
    """Whether a table has RMark's columns."""
    return set(_DAYS) <= set(_plain_names(cells))


def from_records(text: str, options: Options, comments: Mapping[int, str]) -> Parsed:
    """MARK's records: three days, the fate, the frequency and the covariates, below a line that names their group."""
    openings = [(text.count("\n", 0, match.start(1)) + 1, int(match[1])) for match in OPENING.finditer(text)]
    cells = mark.split_records(OPENING.sub(lambda match: "\n" * match[0].count("\n"), text))
    cells = cells.below(int(np.searchsorted(cells.lines, openings[0][0])) if openings else 0)  # without any title
    if not len(cells.grid):
        raise InputError("There are no nests below the line that opens their group.")
    usual = int(np.bincount(cells.widths).argmax())
    fates.refuse(cells, cells.widths != usual, f"the record does not have {usual} values, as the others do")
    if usual != 5 + len(options.covariates):
        raise InputError(
            f"{cells.where(0)} has {usual} values. A nest has five (found, last active, last checked, fate, frequency)"
            f", and covariates= names {len(options.covariates)} more. Name each one after those, as in "
            f"covariates={[f'x{k + 1}' for k in range(usual - 5)]}."
        )
    cells = replace(
        cells,
        grid=cells.grid[:, :usual],
        names=("FirstFound", "LastPresent", "LastChecked", "Fate", "Freq", *options.covariates),
    )
    parsed = from_table(cells, replace(options, groups=None, freq="Freq", id=False))
    names = np.array([comments.get(line, "") for line in cells.lines], object)
    parsed = replace(parsed, ids=names if (names != "").mean() > 0.5 else None)
    return _with_groups(parsed, openings, options.groups) if openings else parsed


def from_table(cells: Cells, options: Options) -> Parsed:
    """RMark's table, or else one with a row for each visit."""
    ages = {name.lower(): name for name in (_AGE_FOUND, _AGE_ON_DAY_ONE)}
    spelled = [ages.get(plain, name) for plain, name in zip(_plain_names(cells), cells.names or (), strict=True)]
    cells = replace(cells, names=tuple(spelled))
    options = replace(options, covariates=tuple(ages.get(name.lower(), name) for name in options.covariates))
    if not fits(cells):
        return _from_visits(cells, options)
    columns = [_plain_names(cells).index(name) for name in _DAYS]
    fate, days = captures.column_for(cells, options, "fate", fates.FATE), fates.days_in(cells, columns)
    failed, (found, active, checked) = fates.deaths_in(cells, fate, options), days.number
    fates.refuse(cells, active < found, "the nest is last active before it was found")
    fates.refuse(cells, checked < active, "the last check is before the last day that the nest was active")
    fates.refuse(
        cells,
        failed & (checked == active),
        "the nest failed, yet was active at its last check, so it had no time to fail in",
    )
    names = [name for name in cells.names or () if _NEST.fullmatch(name)]
    if options.id is None and names:
        options = replace(options, id=names[0])
    parsed = named.with_other_columns(_histories(days, failed), cells, [*columns, fate], options)
    return _with_age(parsed, cells, None if days.dated else found)


def _from_visits(cells: Cells, options: Options) -> Parsed:
    roles = {"id": _NEST, "time": _VISIT, "fate": fates.FATE}
    taken = who, when, status = [captures.column_for(cells, options, role, pattern) for role, pattern in roles.items()]
    captures.check_filled(cells, who, np.ones(len(cells.grid), bool))
    (nest, ids), days = captures.animals_in(cells, who), fates.days_in(cells, [when])
    failed, day = fates.deaths_in(cells, status, options, of_visits=True), pd.Series(days.number[0])
    found, active, ended = (
        day.groupby(nest).min(),
        day.mask(failed).groupby(nest).max(),
        day.where(failed).groupby(nest).min(),
    )
    fates.refuse(cells, failed & (day == found[nest].to_numpy()), "the nest had already failed when it was found")
    fates.refuse(cells, ~failed & (day >= ended[nest].to_numpy()), "the nest is active after it has failed")
    summary = np.array([found, active, ended.fillna(active)], np.int64)
    parsed = _histories(days._replace(number=summary), ended.notna().to_numpy())
    assert parsed.times is not None
    time = Factor(np.minimum(day.to_numpy() - found.min(), len(parsed.times) - 1), parsed.times)
    first_visit, columns = day.groupby(nest).idxmin().to_numpy(), list[tuple[str, Any]]()
    for k, name in enumerate(cells.names or ()):
        if name.lower() in ("age", _AGE_FOUND.lower()):
            columns.append((_AGE_FOUND, cells.covariate(k).to_numpy()[first_visit]))
        elif name and k not in taken:
            columns += captures.by_animal(name, cells.covariate(k), nest, time, len(ids))
    check_names([name for name, _ in columns])
    table = pd.DataFrame(dict(columns), index=range(len(ids)))
    return _with_age(replace(parsed, covariates=table, ids=ids, lines=cells.lines[first_visit]), cells, None)


def _histories(days: fates.Days, failed: np.ndarray) -> Parsed:
    times = days.labels(days.number.min(), max(days.number.max(), days.number.min() + 1))
    limits.check("cells of data", len(failed) * len(times))
    (found, active, checked), nest = days.number - days.number.min(), np.arange(len(failed))
    events = np.zeros((len(failed), len(times)), np.int8)
    events[nest, found] = events[nest, active] = 1
    events[nest[failed], checked[failed]] = 2
    return Parsed(Events(events, ("1", "2")), times=times)


def _with_age(parsed: Parsed, cells: Cells, found: np.ndarray | None) -> Parsed:
    """A nest's age when it was found is its initial age. As in RMark, its age on day 1 goes before that."""
    table = parsed.covariates
    assert table is not None
    if _AGE_ON_DAY_ONE in table and found is not None and table[_AGE_ON_DAY_ONE].dtype.kind == "f":
        age = table[_AGE_ON_DAY_ONE] + found - 1
        fates.refuse(cells, (age < 0).to_numpy(), f"{_AGE_ON_DAY_ONE} makes the nest's age below 0 when it was found")
        if _AGE_FOUND in table and (differs := (table[_AGE_FOUND] != age) & age.notna()).any():
            warn(
                f"{cells.where(int(differs.argmax()))}: {_AGE_FOUND} disagrees with {_AGE_ON_DAY_ONE}, which was used."
            )
        table = table.assign(**{_AGE_FOUND: age})
    return replace(parsed, covariates=table, initial_age=_AGE_FOUND if _AGE_FOUND in table else None)


def _with_groups(parsed: Parsed, openings: list[tuple[int, int]], groups: Any) -> Parsed:
    lines, numbers = np.array(openings).T
    table = mark.group_table(groups or ({"group": range(1, numbers.max() + 1)} if len(set(numbers)) > 1 else None))
    if table.columns.empty:
        return parsed
    if not set(numbers) <= set(range(1, len(table) + 1)):
        raise InputError(
            f"groups= names {len(table)} groups, but the file's run from {numbers.min()} to {numbers.max()}."
        )
    assert parsed.lines is not None
    own = table.iloc[numbers[np.searchsorted(lines, parsed.lines, "right") - 1] - 1].reset_index(drop=True)
    return replace(parsed, covariates=pd.concat([own, parsed.covariates], axis=1))


def _plain_names(cells: Cells) -> list[str]:
    return [re.sub(r"[ _.]", "", name).lower() for name in cells.names or ()]
