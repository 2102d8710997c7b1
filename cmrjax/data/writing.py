"""Writing histories as MARK records and RMark tables."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing, unknown
from cmrjax._files import PathLike, csv_text, write_text
from cmrjax.data import pairs
from cmrjax.data.events import Events, spelled
from cmrjax.data.factors import as_factor, group_rows
from cmrjax.data.occasions import Occasions
from cmrjax.data.reading import numbers

# A written .inp file opens with a comment that holds the options needed to read it back.
HEADER = "cmrjax format 1: "


class Rows(NamedTuple):
    """Histories, row by row."""

    events: Events
    freq: np.ndarray
    covariates: pd.DataFrame
    ids: np.ndarray | None


def as_frame(rows: Rows) -> pd.DataFrame:
    """An RMark table: `ch`, `freq`, `id` where animals have names, and the covariates."""
    columns = {"ch": spelled(rows.events), "freq": rows.freq} | ({} if rows.ids is None else {"id": rows.ids})
    return pd.concat([pd.DataFrame(columns), rows.covariates], axis=1)


def write(rows: Rows, occasions: Occasions, initial_age: float | str, path: PathLike, format: str | None) -> None:
    """Write the histories atomically."""
    format = format or ("mark" if Path(path).suffix.lower() == ".inp" else "rmark")
    if format not in ("mark", "rmark"):
        raise unknown("format", format, ("mark", "rmark"))
    if occasions.live_dead:
        rows = rows._replace(events=pairs.pair(rows.events))
    if long := [code for code in rows.events.codes if len(code) > 1 or not code.isascii()]:
        raise InputError(f"MARK needs one digit or letter per occasion. Recode the states {listing(long)}.")
    if format == "mark":
        write_text(path, _records(rows, occasions, initial_age))
    else:
        write_text(path, _table(rows, separator="," if str(path).endswith(".csv") else "\t"))


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _table(data: Rows, separator: str) -> str:
    frame = as_frame(data)
    if frame.columns.has_duplicates:
        raise InputError("A covariate is named ch, freq or id, as an RMark table's own columns are. Rename it.")
    for name, values in data.covariates.items():
        if values.dtype.kind != "f":
            frame[name] = _kept_as_text(values.astype(object))
    if (data.freq == data.freq.round()).all():
        frame["freq"] = data.freq.astype(np.int64)
    return csv_text(frame, separator)


def _kept_as_text(values: Any) -> Any:
    """Put an apostrophe before the names of groups that would be read as numbers or as missing, such as 01 or NA."""
    levels = values.dropna().unique()
    doubtful = [level for level in levels if numbers.looks_like_a_value(level)]
    return values.replace({level: "'" + level for level in doubtful})


def _records(data: Rows, occasions: Occasions, initial_age: float | str) -> str:
    table, rows = data.covariates, len(data.freq)
    if gaps := [name for name in table if table[name].isna().any()]:
        raise InputError(f"MARK records cannot hold the missing values in {listing(gaps)}. Use format='rmark'.")
    numeric = [name for name in table if table[name].dtype.kind == "f"]
    factors = {name: as_factor(table[name]) for name in table if name not in numeric}
    group, first = group_rows((factor.codes for factor in factors.values()), rows)
    options: dict[str, Any] = {
        "format": "live-dead" if occasions.live_dead else "mark",
        "groups": {name: [factor.levels[k] for k in factor.codes[first]] for name, factor in factors.items()},
        "covariates": numeric,
        **occasions.options(),
        "initial_age": initial_age,
    }
    lines = [f"/* {HEADER}{json.dumps(options).replace('*', chr(92) + 'u002a')} */"]
    values = table[numeric].to_numpy(float)
    for row, history in enumerate(spelled(data.events)):
        name = "" if data.ids is None else " ".join(data.ids[row].replace("*/", "* /").split())
        counts = ["0"] * len(first)
        counts[group[row]] = _number(data.freq[row])
        record = " ".join([history, *counts, *map(_number, values[row])])
        lines.append(f"/* {name} */ {record};" if name else f"{record};")
    return "\n".join(lines) + "\n"
