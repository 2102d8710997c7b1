"""`read`: from a file or a DataFrame, in whichever form, to data."""

import gc
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from cmrjax._errors import InputError, unknown
from cmrjax._files import PathLike
from cmrjax.data.covariates import ID_NAMES
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.data.reading import cells, mark, tables, text, triangles
from cmrjax.data.reading.parsed import Options
from cmrjax.data.writing import HEADER

FORMATS = ("mark", "live-dead", "rmark", "headed", "grid", "m-array", "captures")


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
) -> Histories | MArray | list[MArray]:
    """Read capture data, detecting the form from the content.

    Parameters
    ----------
    path : path or DataFrame
    format : str, optional
        'live-dead' and 'm-array' must be named. 'mark', 'rmark', 'headed', 'grid' and 'captures' are detected.
    groups : mapping, optional
        The level of each frequency column of MARK records, as in ``{'sex': ['male', 'female']}``.
    covariates : list, mapping, DataFrame or path, optional
        Names for the columns after the frequencies, or a table to join by identifier.
    time_covariates, times, intervals, initial_age
        As for `Histories`.
    occasions, freq, id : column names or positions from 0, optional
        The columns of the occasions, the frequency (False for none) and the identifier.
    missing : {'0', '.'}, optional
        Whether an empty cell in an occasion means not seen or not surveyed.
    header : bool, optional
        Whether the first row names the columns.
    sheet : str, optional
        The sheet of a workbook.
    time, state, period : optional
        For one row per capture: see `Histories.from_captures`.
    states : sequence, optional
        The states of a multistate m-array.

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
    if missing is not None and str(missing) not in ("0", "."):
        raise InputError(f"missing must be '0' (not seen) or '.' (not surveyed), not {missing!r}.")
    source, comments = _open(path, sheet)
    saved = _saved_options(comments.get(1, ""))
    format, groups = format or saved.get("format"), groups or saved.get("groups")
    listed = isinstance(covariates, list | tuple)
    names = tuple(map(str, covariates if listed else saved.get("covariates", ())))
    given = {"time_covariates": time_covariates, "times": times, "intervals": intervals}
    shared: dict[str, Any] = {key: saved.get(key) if value is None else value for key, value in given.items()}
    shared["initial_age"] = initial_age or saved.get("initial_age", 0)
    shared["covariates"] = None if listed else _table(covariates)
    blank = None if missing is None else str(missing)
    options = Options(groups, names, occasions, freq, blank, header, id, time, state, period, times)

    if isinstance(source, str):
        if triangles.OPENING.search(source):
            return _recoveries(source, groups, shared)
        records = format != "m-array" and mark.has_records(source)
        with _collector_paused():
            source = mark.split_records(source) if records else cells.from_text(source)
        form = "mark" if records else ""
    else:
        form = ""
    if format == "m-array":
        return MArray(triangles.count_grid(source, options), states=states, **shared)
    if states is not None:
        raise InputError("states= is for format='m-array'. The states of histories are their codes.")
    form = format if format in ("mark", "grid", "captures") else form
    parsed = tables.interpret(source, options, comments, form)
    table = shared["covariates"]
    if (
        isinstance(table, pd.DataFrame)
        and parsed.ids is None
        and any(ID_NAMES.fullmatch(str(name)) for name in [*table, table.index.name])
    ):
        raise InputError("The histories have no identifiers to join the covariates by. Name their column with id=.")
    if format == "live-dead":
        parsed = mark.unpair(parsed)
        shared["times"] = _with_closing_label(shared["times"], parsed.events.array.shape[1])
    return Histories(parsed, **shared)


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


def _open(path: Any, sheet: str | None) -> tuple[str | cells.Cells, dict[int, str]]:
    """Text without its comments, or cells where the source is a table already; and the comments by line."""
    if isinstance(path, pd.DataFrame):
        return cells.from_frame(path), {}
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read takes a path or a DataFrame, not {type(path).__name__}. See also cmr.Histories.")
    content = text.load(path)
    if text.is_workbook(content):
        return cells.from_workbook(content, sheet), {}
    return text.without_comments(text.decode(content))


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


def _table(covariates: Any) -> Any:
    """Covariates given as a path, read into a DataFrame."""
    if not isinstance(covariates, str | os.PathLike):
        return covariates
    if isinstance(covariates, str) and not os.path.exists(os.path.expanduser(covariates)):
        raise InputError(f"There is no file {covariates!r}. To name a column, pass covariates=[{covariates!r}].")
    source, _ = _open(covariates, None)
    table = tables.with_header(cells.from_text(source) if isinstance(source, str) else source, True)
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
