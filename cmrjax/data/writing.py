"""Writing histories as MARK records and RMark tables."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cmrjax._errors import InputError, listing, unknown
from cmrjax._files import PathLike, csv_text, write_text
from cmrjax.data.events import Events, spelled
from cmrjax.data.factors import as_factor, group_rows
from cmrjax.data.reading import numbers

if TYPE_CHECKING:
    from cmrjax.data.histories import Histories

# A written .inp file opens with a comment that holds the options needed to read it back.
HEADER = "cmrjax format 1: "


def write(data: "Histories", path: PathLike, format: str | None) -> None:
    """Write `data` atomically."""
    format = format or ("mark" if Path(path).suffix.lower() == ".inp" else "rmark")
    if format not in ("mark", "rmark"):
        raise unknown("format", format, ("mark", "rmark"))
    if long := [code for code in data.states if len(code) > 1 or not code.isascii()]:
        raise InputError(f"MARK needs one digit or letter per occasion. Recode the states {listing(long)}.")
    write_text(path, _records(data) if format == "mark" else _table(data, "," if str(path).endswith(".csv") else "\t"))


def _histories(data: "Histories") -> list[str]:
    events = data._events
    if not data._occasions.live_dead:
        return spelled(events)
    text = data.events
    pairs = np.stack([text[:, :-1] == "1", text[:, 1:] == "2"], -1).reshape(len(text), -1)
    return spelled(Events(pairs.astype(np.int8), ("1",)))


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _table(data: "Histories", separator: str) -> str:
    frame = data.to_frame()
    if frame.columns.has_duplicates:
        raise InputError("A covariate is named ch, freq or id, as an RMark table's own columns are. Rename it.")
    for name, values in data._covariates.items():
        if values.dtype.kind != "f":
            frame[name] = _kept_as_text(values.astype(object))
    frame["ch"] = _histories(data)
    if (data.freq == data.freq.round()).all():
        frame["freq"] = data.freq.astype(np.int64)
    return csv_text(frame, separator)


def _kept_as_text(values: Any) -> Any:
    """Put an apostrophe before the names of groups that would be read as numbers or as missing, such as 01 or NA."""
    levels = values.dropna().unique()
    doubtful = [level for level in levels if numbers.looks_like_a_value(level)]
    return values.replace({level: "'" + level for level in doubtful})


def _records(data: "Histories") -> str:
    table, rows = data._covariates, len(data.freq)
    if gaps := [name for name in table if table[name].isna().any()]:
        raise InputError(f"MARK records cannot hold the missing values in {listing(gaps)}. Use format='rmark'.")
    numeric = [name for name in table if table[name].dtype.kind == "f"]
    factors = {name: as_factor(table[name]) for name in table if name not in numeric}
    group, first = group_rows((factor.codes for factor in factors.values()), rows)
    options: dict[str, Any] = {
        "format": "live-dead" if data._occasions.live_dead else "mark",
        "groups": {name: [factor.levels[k] for k in factor.codes[first]] for name, factor in factors.items()},
        "covariates": numeric,
        **data._occasions.options(),
        "initial_age": data.initial_age,
    }
    lines = [f"/* {HEADER}{json.dumps(options).replace('*', chr(92) + 'u002a')} */"]
    values = table[numeric].to_numpy(float)
    for row, history in enumerate(_histories(data)):
        name = "" if data._ids is None else " ".join(data._ids[row].replace("*/", "* /").split())
        counts = ["0"] * len(first)
        counts[group[row]] = _number(data.freq[row])
        record = " ".join([history, *counts, *map(_number, values[row])])
        lines.append(f"/* {name} */ {record};" if name else f"{record};")
    return "\n".join(lines) + "\n"
