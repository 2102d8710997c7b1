"""`read`: from a file or a DataFrame, in whichever form, to data."""

import gc
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from cmrjax._errors import InputError, unknown
from cmrjax._files import PathLike
from cmrjax.data.covariates import ID_NAMES
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.data.reading import cells, delimited, doubts, jobs, mark, nests, tables, text, triangles, workbooks
from cmrjax.data.reading.parsed import Options
from cmrjax.data.writing import HEADER

_NEST_RECORD = re.compile(r"(?m)^[ \t]*([0-9]+[ \t]+){4}[^;\n]+;")
FORMATS = ("mark", "live-dead", "rmark", "headed", "grid", "m-array", "captures", "telemetry", "nest")


def read(
    path: PathLike | pd.DataFrame,
    *,
    format: str | None = None,
    groups: Any = None,
    covariates: Any = None,
    time_covariates: Any = None,
    times: Any = None,
    intervals: Any = None,
    initial_age: float | str = 0,
    occasions: Any = None,
    freq: Any = None,
    missing: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    id: Any = None,
    time: Any = None,
    state: Any = None,
    period: str | None = None,
    states: Any = None,
    detected: Any = None,
    year_starts: int | str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    comments: bool | None = None,
    start: Any = None,
    end: Any = None,
    fate: Any = None,
    alive: Any = None,
) -> Histories | MArray | list[MArray]:
    """Read capture data, detecting the form from the content.

    Parameters
    ----------
    path : path or DataFrame
    format : str, optional
        'live-dead' and 'm-array' must be named, and 'nest' for a table of visits. 'mark', 'rmark', 'headed', 'grid',
        'captures', 'telemetry' and MARK's or RMark's 'nest' are detected.
    groups : mapping, optional
        The level of each frequency column of MARK records, as in ``{'sex': ['male', 'female']}``.
    covariates : list, mapping, DataFrame or path, optional
        Names for the columns after the frequencies, or a table to join by identifier.
    time_covariates, times, intervals, initial_age
        As for `Histories`.
    occasions, freq, id : column names or positions from 0, optional
        The columns of the occasions, the frequency and the identifier; False for none. `freq=True` vouches for
        frequencies that look like measurements.
    missing : {'0', '.'}, optional
        Whether an empty cell in an occasion, or an occasion without a capture record, means
        not seen or not surveyed.
    header : bool, optional
        Whether the first row names the columns.
    sheet : str, optional
        The sheet of a workbook.
    time, state, period, detected, year_starts : optional
        For one row per capture: see `Histories.from_captures`.
    states : sequence, optional
        The states of a multistate m-array.
    encoding : str, optional
        The code page of a text file, such as 'cp1251'. UTF-8, UTF-16 and Windows-1252 are detected.
    decimal : {'.', ','}, optional
        The decimal mark, where a number such as 1,250 leaves doubt.
    comments : bool, optional
        Whether lines that start with '# ' are comments, where they look like data.
    start, end, fate : column names or positions from 0, optional
        The columns of a telemetry table, if their names do not tell. A table of nests has a `fate` too.
    alive : list, optional
        The fates that are no death, such as ``['alive', 'collar lost']``. Each of the others is a cause of death.

    Returns
    -------
    Histories or MArray
        A file of several recovery matrices gives a list, with one MArray per group.

    Raises
    ------
    InputError
        If the file is damaged or ambiguous. The message names the line and the option that settles it.
    """
    if format is not None and format not in FORMATS:
        raise unknown("format", format, FORMATS)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    source, notes = _open(path, sheet, encoding)
    source, job = jobs.separate(source) if isinstance(source, str) else (source, jobs.Job())
    saved = _saved_options(notes.get(1, ""))
    format, listed = format or saved.get("format"), isinstance(covariates, list | tuple)
    options = Options(
        groups=groups or saved.get("groups") or job.groups or None,
        covariates=tuple(map(str, covariates if listed else saved.get("covariates", job.covariates))),
        occasions=occasions,
        freq=True if freq is None and (saved or job.groups) else freq,
        missing=None if missing is None else str(missing),
        header=header,
        id=id,
        time=time,
        state=state,
        period=period,
        times=times,
        detected=detected,
        year_starts=year_starts,
        start=start,
        end=end,
        fate=fate,
        alive=alive,
    )
    shared: dict[str, Any] = {
        "time_covariates": saved.get("time_covariates") if time_covariates is None else time_covariates,
        "times": saved.get("times") if times is None else times,
        "intervals": saved.get("intervals", job.intervals) if intervals is None else intervals,
        "initial_age": initial_age or saved.get("initial_age", 0),
        "covariates": None if listed else _table(covariates, encoding, decimal),
    }

    form = format if format in ("mark", "grid", "captures", "telemetry", "nest") else ""
    if isinstance(source, str):
        if triangles.OPENING.search(source):
            return _recoveries(source, options.groups, shared)
        if nests.OPENING.search(source[:100_000]) or (format == "nest" and _NEST_RECORD.search(source[:100_000])):
            return Histories(nests.from_records(source, options, notes), **shared)
        records = format not in ("m-array", "nest", "telemetry") and mark.has_records(source)
        with _collector_paused():
            source = mark.split_records(source) if records else delimited.read(source, comments)
        form = form or ("mark" if records else "")
    source = replace(source, decimal="." if saved else decimal)
    if format == "m-array":
        return MArray(triangles.count_grid(source, options), states=states, **shared)
    if states is not None:
        raise InputError("states= is for format='m-array'. The states of histories are their codes.")

    parsed = tables.interpret(source, options, notes, form)
    if parsed.ids is None and _names_animals(shared["covariates"]):
        raise InputError("The histories have no identifiers to join the covariates by. Name their column with id=.")
    length = parsed.events.array.shape[1]
    if job.occasions not in (None, length, length / 2):
        raise InputError(f"proc chmatrix says occasions={job.occasions}, but the histories have {length}. Mend one.")
    if not parsed.live_dead and (format == "live-dead" or (format is None and job.occasions == length / 2)):
        parsed = mark.unpair(parsed)
        shared["times"] = _with_closing_label(shared["times"], parsed.events.array.shape[1])
    elif format is None and job.occasions is None and parsed.times is None:
        doubts.warn_if_paired(parsed)
    return Histories(parsed, **shared)


def _names_animals(table: Any) -> bool:
    names = [*table, table.index.name] if isinstance(table, pd.DataFrame) else []
    return any(ID_NAMES.fullmatch(str(name)) for name in names)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Python's garbage collector would walk a million rows again and again while they are being split."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def _open(path: Any, sheet: str | None, encoding: str | None) -> tuple[str | cells.Cells, dict[int, str]]:
    """Text without its comments, or cells where the source is a table already; and the comments by line."""
    if isinstance(path, pd.DataFrame):
        return cells.from_frame(path), {}
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read takes a path or a DataFrame, not {type(path).__name__}. See also cmr.Histories.")
    content = text.load(path)
    if text.is_workbook(content):
        return workbooks.read(content, sheet), {}
    return text.without_comments(text.decode(content, encoding))


def _saved_options(comment: str) -> dict[str, Any]:
    if not comment.startswith(HEADER):
        return {}
    try:
        saved = json.loads(comment.removeprefix(HEADER))
        kinds = {"format": str, "groups": dict, "covariates": list, "times": list, "time_covariates": dict}
        if all(isinstance(saved[key], kind) for key, kind in kinds.items()):
            return dict(saved)
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError("line 1: the comment that describes this file is damaged. Remove it, and pass the options.")


def _table(covariates: Any, encoding: str | None, decimal: str | None) -> Any:
    """Covariates given as a path, read into a DataFrame."""
    if not isinstance(covariates, str | os.PathLike):
        return covariates
    if isinstance(covariates, str) and not os.path.exists(os.path.expanduser(covariates)):
        raise InputError(f"There is no file {covariates!r}. To name a column, pass covariates=[{covariates!r}].")
    source, _ = _open(covariates, None, encoding)
    table = tables.with_header(delimited.read(source) if isinstance(source, str) else source, True)
    table = replace(table, decimal=decimal)
    return pd.DataFrame(
        {
            name: table.grid[:, k] if ID_NAMES.fullmatch(name) else table.covariate(k)
            for k, name in enumerate(table.names or ())
        }
    )


def _with_closing_label(times: Any, count: int) -> Any:
    """T labels for T live-dead pairs leave the occasion that closes the last interval unnamed."""
    if times is None or not hasattr(times, "__len__") or len(times) != count - 1:
        return times
    last = list(times)[-1]
    return [*times, int(last) + 1 if str(last).isdigit() else "end"]


def _recoveries(source: str, groups: Any, shared: dict[str, Any]) -> MArray | list[MArray]:
    matrices = triangles.recovery_matrices(source)
    default = {"group": list(range(1, len(matrices) + 1))} if len(matrices) > 1 else None
    table = mark.group_table(groups or default)
    if len(table) != len(matrices):
        raise InputError(f"groups= names {len(table)} groups, but the file has {len(matrices)} recovery matrices.")
    found = []
    for k, counts in enumerate(matrices):
        own = {name: table[name].iloc[[k] * len(counts)] for name in table}
        options = shared | {"times": _with_closing_label(shared["times"], counts.shape[1])}
        options["covariates"] = own | dict({} if shared["covariates"] is None else shared["covariates"])
        found.append(MArray(counts, **options))
        found[-1]._traits = frozenset(["recoveries"])
    return found if len(found) > 1 else found[0]
