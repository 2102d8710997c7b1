"""A fit in one netCDF file: ArviZ's groups, and a group `cmrjax` whose JSON holds everything else. No pickle."""

import hashlib
import json
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import cmrjax
from cmrjax._errors import InputError
from cmrjax._files import PathLike, write_bytes
from cmrjax.data.events import Events
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.data.reading.parsed import Parsed
from cmrjax.models.base import Model
from cmrjax.results import inference_data

if TYPE_CHECKING:
    from cmrjax.results.fit import Fit

FORMAT_VERSION = 1


def versions() -> dict[str, str]:
    """The libraries that decide a result."""
    return {"cmrjax": cmrjax.__version__} | {name: version(name) for name in ("jax", "blackjax", "numpyro", "numpy")}


def save(fit: "Fit", path: PathLike) -> None:
    """Write a fit atomically."""
    import xarray as xr

    tree, places = inference_data.tree(fit)
    run = replace(fit._run, seconds=dict(fit.seconds), versions=fit._run.versions or versions())
    record = {
        "model": fit.model._plain(),
        "data": [_plain(data) for data in fit._sets],
        "run": asdict(run),
        "labels": places,
    }
    text = np.frombuffer(json.dumps(record).encode(), np.uint8)
    tree["cmrjax"] = xr.Dataset({"json": ("byte", text)})
    tree.attrs.update(format="cmrjax fit", format_version=FORMAT_VERSION, model=repr(fit.model), seed=str(fit.seed))
    tree.attrs.update(
        {f"{name}_version": each for name, each in (run.versions or {}).items()}, checksum=_checksum(tree)
    )
    # HDF5 crashes the process when a write to disk fails, so it is given memory to write to.
    write_bytes(path, tree.to_netcdf(engine="h5netcdf"))


def load_parts(path: PathLike) -> tuple[Any, ...]:
    """The arguments of `Fit` from a file, the run as a mapping."""
    import xarray as xr

    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as opened:
            tree = opened.load()
        if tree.attrs.get("format") != "cmrjax fit":
            raise InputError(f"{path} was not written by fit.save. To read capture data, use cmr.read.")
        if (found := int(tree.attrs["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {found}, from a newer cmrjax; this one reads up to version "
                f"{FORMAT_VERSION}. Upgrade cmrjax to open it."
            )
        if tree.attrs["checksum"] != _checksum(tree):
            raise ValueError("its checksum does not match")
        record = json.loads(tree["cmrjax/json"].to_numpy().tobytes())
        stats = {name: each.to_numpy() for name, each in tree["sample_stats"].data_vars.items()}
        flat = {
            name: each.to_numpy().reshape(stats["diverging"].size, -1)
            for name, each in tree["posterior"].data_vars.items()
        }
        labelled = {label: np.array(flat[name][:, k]) for label, (name, k) in record["labels"].items()}
        ends = [inference_data.suffix(len(record["data"]), k) for k in range(len(record["data"]))]
        sets = [_data(plain, tree["observed_data"], end) for plain, end in zip(record["data"], ends, strict=True)]
        return Model._from_plain(record["model"]), sets, labelled, stats, record["run"]
    except InputError:
        raise
    except Exception as error:  # HDF5 and xarray raise many kinds of error for a damaged file
        raise InputError(
            f"{path} is damaged, or is not a saved fit ({error}). Restore it from a copy, or fit again."
        ) from None


def _checksum(tree: Any) -> str:
    digest = hashlib.sha256()
    for group in ("cmrjax", "observed_data", "posterior", "sample_stats"):
        for _, values in sorted(tree[group].data_vars.items()):
            digest.update(np.ascontiguousarray(values.to_numpy(), "<f8").tobytes())
    return digest.hexdigest()


def _column(values: pd.Series) -> dict[str, Any]:
    levels = list(values.cat.categories) if isinstance(values.dtype, pd.CategoricalDtype) else None
    return {"values": [None if pd.isna(each) else each for each in values.tolist()], "levels": levels}


def _series(column: dict[str, Any]) -> Any:
    return column["values"] if column["levels"] is None else pd.Categorical(column["values"], column["levels"])


def _plain(data: Histories | MArray) -> dict[str, Any]:
    """Everything about a data set but the arrays in `observed_data`."""
    own = (
        {"traits": sorted(data._traits)}
        if isinstance(data, MArray)
        else {"ids": None if data._ids is None else data._ids.tolist(), "live_dead": data._occasions.live_dead}
    )

    return own | {
        "states": data.states,
        "times": data.times,
        "intervals": data.intervals.tolist(),
        "initial_age": data.initial_age,
        "covariates": {name: _column(values) for name, values in data._covariates.items()},
        "time_covariates": {name: _column(values) for name, values in data._occasions.covariates.items()},
    }


def _data(plain: dict[str, Any], observed: Any, end: str) -> Histories | MArray:
    options = {name: plain[name] for name in ("times", "intervals", "initial_age")}
    options |= {
        key: {name: _series(each) for name, each in plain[key].items()} for key in ("covariates", "time_covariates")
    }
    if "traits" in plain:
        data = MArray(observed[f"counts{end}"].to_numpy(), states=plain["states"], **options)
        data._traits = frozenset(plain["traits"])
        return data
    events = Events(observed[f"events{end}"].to_numpy().astype(np.int8), tuple(plain["states"]))
    ids = None if plain["ids"] is None else np.array(plain["ids"], object)
    return Histories(
        Parsed(events, observed[f"freq{end}"].to_numpy(), ids=ids, live_dead=plain["live_dead"]), **options
    )
