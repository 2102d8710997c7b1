"""`sweep`: many simulated data sets, each fitted, on this machine or a Dask cluster."""

import inspect
import itertools
import json
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from cmrjax import spreading
from cmrjax._errors import ConvergenceWarning, InputError, UnknownName, unknown, warn, whole
from cmrjax._files import PathLike
from cmrjax._progress import Progress
from cmrjax.binding.inputs import check_model
from cmrjax.binding.problem import Problem
from cmrjax.data import limits
from cmrjax.engine import devices
from cmrjax.fitting import checked_seed, checked_settings
from cmrjax.models.base import Model
from cmrjax.models.descriptions import to_plain
from cmrjax.output.storage import versions
from cmrjax.sampling import check_room
from cmrjax.studies.folder import Folder
from cmrjax.studies.replicates import TRUE_MODEL, Plan, run_batch
from cmrjax.studies.simulation import simulate
from cmrjax.studies.study import Study

_KEYWORDS = [name for name in inspect.signature(simulate).parameters if name not in ("model", "seed")]
_GPU_PAYS_FROM = 200  # fits
_DASK_BATCH = 8


def sweep(
    model: Model,
    scenarios: Mapping[str, Mapping[str, Any]],
    *,
    replicates: int = 100,
    seed: int | None = None,
    fit_with: Model | Mapping[str, Model] | Sequence[Model] | None = None,
    out: PathLike | None = None,
    client: Any = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    device: str | None = None,
    progress: bool | None = None,
    vectorize: bool | None = None,
) -> Study:
    """Simulate from a model many times, fit each data set, and judge the estimates against the truth.

    Parameters
    ----------
    model : a model such as `CJS`
    scenarios : mapping
        For each name, the keywords of `simulate`.
    replicates : int
        Data sets per scenario.
    seed : int, optional
        A replicate depends only on this, its scenario and its index. A resumed study keeps its own.
    fit_with : mapping of models, optional
        Other models to fit to the same data. The results then have a `model` level, in which `model` is 'true'.
    out : path, optional
        A folder in which each replicate is stored as it finishes. Run again to resume or extend the study.
    client : dask.distributed.Client, optional
        The cluster to run on.
    chains, draws, warmup, device, progress, vectorize
        As for `fit`.

    Warns
    -----
    ConvergenceWarning
        If any replicate failed or did not converge.
    """
    replicates, settings = whole("replicates", replicates, 1), checked_settings(chains, draws, warmup)
    spreading.check_client(client)
    earlier = None if out is None else Folder.at(out)
    seed = checked_seed(earlier.manifest["seed"] if seed is None and earlier else seed)
    models, scenarios = _models(model, fit_with), _scenarios(scenarios)
    # On a cluster it is the workers that must have the GPU.
    remote = client is not None and device == "gpu"
    many = replicates * len(scenarios) * len(models) >= _GPU_PAYS_FROM and client is None
    place = devices.choose(None if remote else device, vectorize, np.inf if many else 0)
    kind = "gpu" if remote or place.devices[0].platform != "cpu" else "cpu"
    plan = Plan(
        models=models,
        scenarios=scenarios,
        settings=settings,
        seed=seed,
        device=kind,
        vectorize=kind == "gpu" if vectorize is None else vectorize,
    )
    limits.check("replicates", replicates * len(scenarios), "Lower replicates=.")
    _rehearse(plan)
    identity = {"models": {name: each._plain() for name, each in models.items()}, "scenarios": _plain(scenarios)}
    manifest = json.loads(json.dumps(identity | {"settings": asdict(settings), "seed": seed, "versions": versions()}))
    folder = None if out is None else Folder.claim(out, manifest)
    records = {key: record for key, record in (folder.records() if folder else {}).items() if key[1] < replicates}

    size = _batch_size(plan, place, remote, on_cluster=client is not None)
    todo = {name: [k for k in range(replicates) if (name, k) not in records] for name in scenarios}
    batches = [(name, own[at : at + size]) for name, own in todo.items() for at in range(0, len(own), size)]
    if folder:
        folder.warn_if_mixed(records.values(), adding=manifest["versions"] if batches else None)
    finished = spreading.as_finished(partial(run_batch, plan), batches, client, on_gpu=kind == "gpu")
    with Progress(progress, "replicates", replicates * len(scenarios)) as bar, closing(finished):  # type: ignore[type-var]
        for done in finished:
            for record in itertools.chain(*done):
                if folder:
                    folder.add(record, manifest["versions"])
                records[record["scenario"], record["replicate"]] = record
            bar.update(len(records))
    study = Study(manifest, records.values())
    for message in study._failures():
        warn(f"{message}. See study.replicates.", ConvergenceWarning)
    return study


def _batch_size(plan: Plan, place: devices.Place, remote: bool, on_cluster: bool) -> int:
    """The replicates in one task. A worker's card takes fewer lanes at once if its memory is short."""
    if plan.vectorize:
        return max((devices.GPU_LANES if remote else place.lanes(1)) // plan.settings.chains, 1)
    return _DASK_BATCH if on_cluster else 1


def _models(model: Model, others: Any) -> dict[str, Model]:
    others = [] if others is None else [others] if isinstance(others, Model) else others
    if not isinstance(others, Mapping | list | tuple):
        raise InputError("fit_with must map names to models, as in {'constant': cmr.CJS()}.")
    named = (
        {str(name): each for name, each in others.items()}
        if isinstance(others, Mapping)
        else {repr(each): each for each in others}
    )
    for each in (model, *named.values()):
        check_model(each)
    if named.get(TRUE_MODEL, model) != model:
        raise InputError(f"In fit_with, the name {TRUE_MODEL!r} is kept for the model simulated from. Choose another.")
    return {TRUE_MODEL: model} | named


def _scenarios(scenarios: Any) -> dict[str, dict[str, Any]]:
    if (
        not isinstance(scenarios, Mapping)
        or not scenarios
        or not all(isinstance(each, Mapping) for each in scenarios.values())
    ):
        raise InputError(
            "scenarios must map names to keywords: {'low p': dict(values={...}, occasions=7, releases=50)}."
        )
    for name, keywords in scenarios.items():
        for key in keywords:
            if key not in _KEYWORDS:
                raise unknown("keyword", key, _KEYWORDS, f" in the scenario {name!r}")
        if absent := {"values", "occasions"} - set(keywords):
            raise InputError(f"The scenario {name!r} needs {' and '.join(sorted(absent))}.")
    return {str(name): dict(keywords) for name, keywords in scenarios.items()}


def _rehearse(plan: Plan) -> None:
    """Raise the errors that are the study's own. Those that depend on the data are left to the replicates."""
    for name in plan.scenarios:
        try:
            template = plan.simulator(name).problem.sets
        except InputError as error:
            raise InputError(f"In the scenario {name!r}: {error}") from None
        for model in plan.models.values():
            try:
                labels = Problem(model, template, template=True).design.labels
            except UnknownName:
                raise
            except InputError:
                continue
            check_room(plan.settings, len(labels))


def _plain(value: Any) -> Any:
    """A scenario as JSON can hold it, the same however it was typed."""
    if hasattr(value, "items") and not hasattr(value, "dtype"):
        return {
            ",".join(map(str, key)) if isinstance(key, tuple) else str(key): _plain(each) for key, each in value.items()
        }
    if hasattr(value, "log_prob"):
        return to_plain(value)
    if isinstance(value, str) or value is None:
        return value
    if np.iterable(value):
        return [_plain(each) for each in value]
    number = np.asarray(value).item()
    return number if isinstance(number, int | float) and number == number else str(number)
