"""A fit as the DataTree that ArviZ reads."""

import importlib
import itertools
import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from cmrjax.binding.problem import Problem
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.design.regression import Regression, simplex_variables
from cmrjax.summaries.findings import Estimates
from cmrjax.summaries.joint import Joint
from cmrjax.summaries.posterior import Posterior

Levels = tuple[str, ...]


class Stored(NamedTuple):
    """Where a label is in the group `posterior`."""

    variable: str
    position: int  # among its cells, flattened


def tree(posterior: Posterior | Joint) -> tuple[Any, dict[str, Stored]]:
    """The tree, and the place in it of each label, or of each of a joint model's sites."""
    import xarray as xr

    if isinstance(posterior, Joint):
        return _of_joint(posterior)
    steps = {"chain": np.arange(posterior.shape[0]), "draw": np.arange(posterior.shape[1])}
    variables, places = dict[str, Any](), dict[str, Stored]()
    for stem, members in _families(posterior.labelled):
        name = _free_name(stem, variables)
        axes = _axes(posterior.problem, stem, list(members.values()))
        coords = steps | {re.sub(r"\W+", "_", f"{name}_{title}"): levels for title, levels in axes.items()}
        draws = np.array([posterior.labelled[label] for label in members]).T
        variables[name] = xr.DataArray(draws.reshape(*posterior.shape, *map(len, axes.values())), coords, list(coords))
        places |= {label: Stored(variable=name, position=k) for k, label in enumerate(members)}
    stats = {name: (("chain", "draw"), values.copy()) for name, values in posterior.stats.items()}
    groups = {
        "posterior": xr.Dataset(variables, attrs={"inference_library": "cmrjax"}),
        "sample_stats": xr.Dataset(stats, steps),
        "observed_data": observed_data(posterior.sets),
    }
    return xr.DataTree.from_dict(groups), {label: places[label] for label in posterior.labelled}


def with_likelihood(posterior: Posterior, logs: np.ndarray, rows: np.ndarray) -> Any:
    """The tree, with log-likelihoods (draw, animal) of the animals in these rows of the data."""
    import xarray as xr

    found = tree(posterior)[0]
    coords = {
        "chain": np.arange(posterior.shape[0]),
        "draw": np.arange(posterior.shape[1]),
        "animal": np.arange(len(rows)),
    }
    history = xr.DataArray(logs.reshape(*posterior.shape, -1), coords, list(coords))
    found["log_likelihood"] = xr.Dataset({"history": history.assign_coords(data_row=("animal", rows))})
    return found


def _of_joint(joint: Joint) -> tuple[Any, dict[str, Stored]]:
    import xarray as xr

    steps = {"chain": np.arange(joint.shape[0]), "draw": np.arange(joint.shape[1])}
    variables, observed, places = dict[str, Any](), dict[str, Any](), dict[str, Stored]()
    for part, posterior in joint.parts.items():
        own, stored = tree(posterior)
        shown = dict.fromkeys(stored[label].variable for label in stored if f"{part}.{label}" in joint.shown)
        for group, names, found in (("posterior", shown, variables), ("observed_data", own["observed_data"], observed)):
            for name in names:
                array = own[group][name]
                renamed = {dim: _free_name(f"{part}.{dim}", ()) for dim in array.dims if dim not in steps}
                found[_free_name(f"{part}.{name}", found)] = array.rename(renamed)
    for site, draws in joint.sites.items():
        name = _free_name(site, {*variables, *steps})
        dims = [*steps, *(f"{name}_dim_{axis}" for axis in range(draws.ndim - 1))]
        variables[name] = xr.DataArray(draws.reshape(*joint.shape, *draws.shape[1:]).copy(), steps, dims)
        places[site] = Stored(variable=name, position=0)
    for site, values in joint.observed.items():
        name = _free_name(site, observed)
        observed[name] = xr.DataArray(np.array(values), dims=[f"{name}_dim_{axis}" for axis in range(values.ndim)])
    groups = {
        "posterior": xr.Dataset(variables, attrs={"inference_library": "cmrjax"}),
        "sample_stats": xr.Dataset({name: (list(steps), own.copy()) for name, own in joint.stats.items()}, steps),
        "observed_data": xr.Dataset(observed),
    }
    return xr.DataTree.from_dict(groups), places


def _free_name(wanted: str, taken: Container[str]) -> str:
    """A name that netCDF allows."""
    name = re.sub(r"[/\x00-\x1f]", "_", wanted)
    while name in taken:
        name += "_by"
    return name


def for_arviz(data: Any) -> Any:
    """A tree, in the form that the installed ArviZ takes."""
    if not version("arviz").startswith("0."):
        return data
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # it announces version 1 on import
        arviz = _old_arviz()
    return arviz.InferenceData(**{name: group.to_dataset() for name, group in data.children.items()})


def _old_arviz() -> Any:
    """Its import notes the date in the user's cache folder, and fails if that is read-only. It then gets another."""
    try:
        return importlib.import_module("arviz")
    except OSError:
        from unittest import mock

        with tempfile.TemporaryDirectory() as folder, mock.patch("platformdirs.user_cache_dir", return_value=folder):
            return importlib.import_module("arviz")


def cells(found: Estimates, name: str, shape: tuple[int, int]) -> Any:
    """A parameter's draws as a DataArray (chain, draw, cell)."""
    import xarray as xr

    draws, dims = found.columns().T.reshape(*shape, -1), ("chain", "draw", "cell")
    coords: dict[str, Any] = {dim: np.arange(size) for dim, size in zip(dims, draws.shape, strict=True)}
    for variable, values in found.cells.items():
        coords[f"{variable}_" if variable in dims else str(variable)] = ("cell", values.to_numpy())
    return xr.DataArray(draws, coords, dims, name=name, attrs={"random": found.levels} if found.levels else {})


def suffix(sets: int, number: int) -> str:
    """What tells one data set's variables from another's."""
    return f"_{number + 1}" if sets > 1 else ""


def _families(labels: Iterable[str]) -> list[tuple[str, dict[str, Levels]]]:
    """The labels with one stem and one number of levels. Of a stem's families, that with fewest keeps its name."""
    families: dict[tuple[str, int], dict[str, Levels]] = defaultdict(dict)
    for label in labels:
        match = re.fullmatch(r"([^\[\]]+)\[([^\[\]]*)\]", label)
        stem, levels = (match[1], tuple(match[2].split(","))) if match else (label, ())
        families[stem, len(levels)][label] = levels

    def has_simpler(family: tuple[str, int]) -> bool:
        return any(stem == family[0] and depth < family[1] for stem, depth in families)

    return [(stem, families[stem, depth]) for stem, depth in sorted(families, key=has_simpler)]


def _axes(problem: Problem, stem: str, cells: list[Levels]) -> dict[str, list[str]]:
    """The levels along each dimension. If some combinations are absent, one dimension lists the others."""
    levels = [list(dict.fromkeys(column)) for column in zip(*cells, strict=True)]
    titles = _dimension_names(problem, stem, len(levels))
    if list(itertools.product(*levels)) == cells:
        return dict(zip(titles, levels, strict=True))
    return {"_".join(titles): [",".join(cell) for cell in cells]}


def _dimension_names(problem: Problem, stem: str, depth: int) -> list[str]:
    options = []
    for layout in (layout for layout in problem.design.layouts if layout.name == stem):
        named = [part.variables[0] for part in layout.grid.spec.formula.components]
        options.append(named)
        if isinstance(layout, Regression):
            options.append(list(dict.fromkeys(named + simplex_variables(layout.grid))))
    if stem in problem.frame.reported:
        variables = list(next(iter(problem.frame.cells(problem, stem).values())))
        options += [variables, [name for name in variables if name == "time"]]  # by group, and for all together
    fitting = (names for names in options if len(names) == len(set(names)) == depth)
    return next(fitting, ["level"] if depth == 1 else [f"level{k + 1}" for k in range(depth)])


def observed_data(sets: Sequence[Histories | MArray]) -> Any:
    """The arrays of some data sets."""
    import xarray as xr

    found = {}
    for number, data in enumerate(sets):
        end = suffix(len(sets), number)
        if isinstance(data, MArray):
            frame = data.to_frame()
            coords = {f"released{end}": list(frame.index), f"next_seen{end}": list(frame.columns)}
            found[f"counts{end}"] = xr.DataArray(np.array(data.counts), coords, list(coords))
        else:
            meaning = {"codes": "0 not seen, -1 not surveyed, and from 1: " + ", ".join(data.states)}
            dims = (f"row{end}", f"time{end}")
            found[f"events{end}"] = xr.DataArray(
                np.array(data._events.array), {dims[1]: list(data.times)}, dims, attrs=meaning
            )
            found[f"freq{end}"] = xr.DataArray(np.array(data.freq), dims=dims[:1])
    return xr.Dataset(found)
