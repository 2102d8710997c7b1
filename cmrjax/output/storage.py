"""A fit in one netCDF file: ArviZ's groups, and a group `cmrjax` whose JSON holds everything else. No pickle."""

import hashlib
import json
from collections.abc import Mapping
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
from cmrjax.engine.optimise import Optimum
from cmrjax.output import inference_data
from cmrjax.summaries.findings import Findings
from cmrjax.summaries.joint import Joint
from cmrjax.summaries.maximum import Maximum
from cmrjax.summaries.posterior import Posterior, Run

_FIT, _JOINT, _MLE = "cmrjax fit", "cmrjax joint fit", "cmrjax mle"
# The newest of each. Version 2 of a fit is for the part of a joint model that is given values; others are version 1.
FORMAT_VERSIONS = {_FIT: 2, _JOINT: 1, _MLE: 1}
_ROOM = "augment"  # the name under which a frame's room is stored


def versions() -> dict[str, str]:
    """The libraries that decide a result."""
    return {"cmrjax": __version__} | {name: version(name) for name in ("jax", "blackjax", "numpyro", "numpy")}


def made_with(findings: Findings | Joint) -> Mapping[str, str]:
    """The versions that gave a result."""
    stored = findings.run.versions if isinstance(findings, Posterior | Joint) else getattr(findings, "versions", None)
    return stored or versions()


def save(findings: Posterior | Joint | Maximum, path: PathLike) -> None:
    """Write a result atomically."""
    if isinstance(findings, Joint):
        tree, about = _joint_tree(findings), {"format": _JOINT, "format_version": 1, "model": findings.name}
    elif isinstance(findings, Maximum):
        tree, about = _maximum_tree(findings), {"format": _MLE, "format_version": 1, "model": repr(findings.model)}
    else:
        tree, number = _posterior_tree(findings), 2 if findings.model._given else 1
        about = {"format": _FIT, "format_version": number, "model": repr(findings.model)}
    about |= {f"{library}_version": number for library, number in made_with(findings).items()}
    if not isinstance(findings, Maximum):
        about["seed"] = str(findings.run.seed)
    tree.attrs.update(about, checksum=_checksum(tree))
    # HDF5 crashes the process when a write to disk fails, so it is given memory to write to.
    write_bytes(path, tree.to_netcdf(engine="h5netcdf"))


def _posterior_tree(posterior: Posterior) -> Any:
    tree, places = inference_data.tree(posterior)
    data = [_plain(data) for data in posterior.sets]
    return _with_record(tree, model=posterior.model._plain(), data=data, run=_plain_run(posterior.run), labels=places)


def _maximum_tree(maximum: Maximum) -> Any:
    """Results follow from the labels' columns. The optimiser's coordinates `x` serve only for profiles."""
    import xarray as xr

    optimum = maximum.optimum
    arrays = {
        "labelled": (("label", "column"), np.array(list(maximum.labelled.values()))),
        "designed": (("parameter", "column"), maximum.values),
        "information": ("axis", maximum.information),
        "x": ("coordinate", optimum.x),
        "curvature": (("coordinate", "other_coordinate"), optimum.information),
    }
    groups = {"maximum": xr.Dataset(arrays), "observed_data": inference_data.observed_data(maximum.sets)}
    return _with_record(
        xr.DataTree.from_dict(groups),
        model=maximum.model._plain(),
        data=[_plain(data) for data in maximum.sets],
        labels=list(maximum.labelled),
        designed=maximum.problem.design.labels,
        optimum={
            "value": optimum.value,
            "converged": bool(optimum.converged),
            "agree": int(optimum.agree),
            "starts": optimum.starts,
        },
        versions=maximum.versions or versions(),
    )


def _joint_tree(joint: Joint) -> Any:
    """Each part is stored as a fit is, in the group parts/0, parts/1 and so on."""
    tree, places = inference_data.tree(joint)
    for number, part in enumerate(joint.parts.values()):
        tree[f"parts/{number}"] = _posterior_tree(part)
    observed = {name: values.tolist() for name, values in joint.observed.items()}
    about = {"name": joint.name, "parts": list(joint.parts), "sampled": joint.sampled, "observed": observed}
    return _with_record(tree, run=_plain_run(joint.run), sites=places, **about)


def _with_record(tree: Any, **record: Any) -> Any:
    import xarray as xr

    tree["cmrjax"] = xr.Dataset({"json": ("byte", np.frombuffer(json.dumps(record).encode(), np.uint8))})
    return tree


def _record(tree: Any) -> Any:
    return json.loads(tree["cmrjax/json"].to_numpy().tobytes())


def _plain_run(run: Run) -> dict[str, Any]:
    return {
        "seed": run.seed,
        "warmup": run.warmup,
        "seconds": dict(run.seconds),
        _ROOM: run.room,
        "versions": run.versions or versions(),
    }


def _run(plain: dict[str, Any]) -> Run:
    return Run(
        seed=plain["seed"],
        warmup=plain["warmup"],
        seconds=plain["seconds"],
        room=plain[_ROOM],
        versions=plain["versions"],
    )


def load(path: PathLike) -> Posterior | Joint | Maximum:
    """Read a result."""
    import xarray as xr

    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as opened:
            tree = opened.load()
        _check_format(tree, path)
        readers: Any = {_FIT: _posterior_from, _JOINT: _joint_from, _MLE: _maximum_from}
        return readers[tree.attrs["format"]](tree)
    except InputError:
        raise
    except Exception as error:  # HDF5 and xarray raise many kinds of error for a damaged file
        raise InputError(
            f"{path} is damaged, or is not a saved fit ({error}). Restore it from a copy, or fit again."
        ) from None


def _check_format(tree: Any, path: PathLike) -> None:
    if tree.attrs.get("format") not in FORMAT_VERSIONS:
        raise InputError(f"{path} was not written by fit.save. To read capture data, use cmr.read.")
    newest = FORMAT_VERSIONS[tree.attrs["format"]]
    if (found := int(tree.attrs["format_version"])) > newest:
        raise InputError(
            f"{path} has format version {found}, from a newer cmrjax; this one reads up to version "
            f"{newest}. Upgrade cmrjax to open it."
        )
    if tree.attrs["checksum"] != _checksum(tree):
        raise ValueError("its checksum does not match")


def _arrays(tree: Any, group: str) -> dict[str, np.ndarray]:
    return {name: values.to_numpy() for name, values in tree[group].data_vars.items()}


def _posterior_from(tree: Any) -> Posterior:
    record, stats = _record(tree), _arrays(tree, "sample_stats")
    flat = {name: values.reshape(stats["diverging"].size, -1) for name, values in _arrays(tree, "posterior").items()}
    return Posterior(
        model=_model(record),
        sets=_sets(record, tree),
        labelled={label: np.array(flat[name][:, k]) for label, (name, k) in record["labels"].items()},
        stats=stats,
        run=_run(record["run"]),
    )


def _maximum_from(tree: Any) -> Maximum:
    record, arrays = _record(tree), _arrays(tree, "maximum")
    return Maximum(
        model=_model(record),
        sets=_sets(record, tree),
        labelled=dict(zip(record["labels"], arrays["labelled"], strict=True)),
        designed=dict(zip(record["designed"], arrays["designed"], strict=True)),
        information=arrays["information"],
        optimum=Optimum(x=arrays["x"], information=arrays["curvature"], **record["optimum"]),
        versions=record["versions"],
    )


def _joint_from(tree: Any) -> Joint:
    record, draws = _record(tree), _arrays(tree, "posterior")
    return Joint(
        name=record["name"],
        parts={name: _posterior_from(tree[f"parts/{number}"]) for number, name in enumerate(record["parts"])},
        sites={site: np.concatenate(draws[name]) for site, (name, _) in record["sites"].items()},
        sampled=record["sampled"],
        observed={name: np.array(values) for name, values in record["observed"].items()},
        stats=_arrays(tree, "sample_stats"),
        run=_run(record["run"]),
    )


def _model(record: dict[str, Any]) -> Any:
    return models.named(record["model"]["class"])._from_plain(record["model"])


def _sets(record: dict[str, Any], tree: Any) -> list[Histories | MArray]:
    sets = record["data"]
    return [_data(plain, tree["observed_data"], inference_data.suffix(len(sets), k)) for k, plain in enumerate(sets)]


def _checksum(tree: Any) -> str:
    digest = hashlib.sha256()
    for group in sorted(tree.subtree, key=lambda group: group.path):
        for _, values in sorted(group.data_vars.items()):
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
