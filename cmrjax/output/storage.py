"""A fit in one netCDF file: ArviZ's groups, and a group `cmrjax` whose JSON holds everything else. No pickle."""

import hashlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cmrjax import models
from cmrjax._errors import InputError
from cmrjax._files import PathLike, write_bytes
from cmrjax._version import __version__
from cmrjax.data.events import Events
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.data.reading.parsed import Parsed
from cmrjax.output import inference_data
from cmrjax.summaries.posterior import Posterior, Run

FORMAT_VERSION = 1
_FORMAT = "cmrjax fit"
_ROOM = "augment"  # the name under which a frame's room is stored


def versions() -> dict[str, str]:
    """The libraries that decide a result."""
    return {"cmrjax": __version__} | {name: version(name) for name in ("jax", "blackjax", "numpyro", "numpy")}


def save(posterior: Posterior, path: PathLike) -> None:
    """Write a fit atomically."""
    import xarray as xr

    tree, places = inference_data.tree(posterior)
    run, made_with = posterior.run, posterior.run.versions or versions()
    record = {
        "model": posterior.model._plain(),
        "data": [_plain(data) for data in posterior.sets],
        "run": {
            "seed": run.seed,
            "warmup": run.warmup,
            "seconds": dict(run.seconds),
            _ROOM: run.room,
            "versions": made_with,
        },
        "labels": places,
    }
    tree["cmrjax"] = xr.Dataset({"json": ("byte", np.frombuffer(json.dumps(record).encode(), np.uint8))})
    tree.attrs.update(format=_FORMAT, format_version=FORMAT_VERSION, model=repr(posterior.model), seed=str(run.seed))
    tree.attrs.update({f"{library}_version": number for library, number in made_with.items()}, checksum=_checksum(tree))
    # HDF5 crashes the process when a write to disk fails, so it is given memory to write to.
    write_bytes(path, tree.to_netcdf(engine="h5netcdf"))


def load(path: PathLike) -> Posterior:
    """Read a fit."""
    import xarray as xr

    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as opened:
            tree = opened.load()
        _check_format(tree, path)
        return _from_tree(tree)
    except InputError:
        raise
    except Exception as error:  # HDF5 and xarray raise many kinds of error for a damaged file
        raise InputError(
            f"{path} is damaged, or is not a saved fit ({error}). Restore it from a copy, or fit again."
        ) from None


def _check_format(tree: Any, path: PathLike) -> None:
    if tree.attrs.get("format") != _FORMAT:
        raise InputError(f"{path} was not written by fit.save. To read capture data, use cmr.read.")
    if (found := int(tree.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, from a newer cmrjax; this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade cmrjax to open it."
        )
    if tree.attrs["checksum"] != _checksum(tree):
        raise ValueError("its checksum does not match")


def _from_tree(tree: Any) -> Posterior:
    record = json.loads(tree["cmrjax/json"].to_numpy().tobytes())
    stats = {name: values.to_numpy() for name, values in tree["sample_stats"].data_vars.items()}
    draws = stats["diverging"].size
    flat = {name: values.to_numpy().reshape(draws, -1) for name, values in tree["posterior"].data_vars.items()}
    run, sets = record["run"], record["data"]
    return Posterior(
        model=models.named(record["model"]["class"])._from_plain(record["model"]),
        sets=[_data(plain, tree["observed_data"], inference_data.suffix(len(sets), k)) for k, plain in enumerate(sets)],
        labelled={label: np.array(flat[name][:, k]) for label, (name, k) in record["labels"].items()},
        stats=stats,
        run=Run(
            seed=run["seed"], warmup=run["warmup"], seconds=run["seconds"], room=run[_ROOM], versions=run["versions"]
        ),
    )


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
        Parsed(events, freq=observed[f"freq{end}"].to_numpy(), ids=ids, live_dead=plain["live_dead"]), **options
    )
