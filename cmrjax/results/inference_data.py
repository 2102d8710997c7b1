"""A fit as the DataTree that ArviZ reads."""

import itertools
import re
import warnings
from collections import defaultdict
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from cmrjax.binding import population
from cmrjax.data.marray import MArray
from cmrjax.design.regression import Regression, simplex_variables

if TYPE_CHECKING:
    from cmrjax.results.fit import Fit


def tree(fit: "Fit") -> tuple[Any, dict[str, tuple[str, int]]]:
    """The tree, and for each label its variable in `posterior` and its flat position there."""
    import xarray as xr

    steps = {"chain": np.arange(fit._shape[0]), "draw": np.arange(fit._shape[1])}
    families: dict[tuple[str, int], dict[str, tuple[str, ...]]] = defaultdict(dict)
    for label in fit._labelled:
        match = re.fullmatch(r"([^\[\]]+)\[([^\[\]]*)\]", label)
        levels = tuple(match[2].split(",")) if match else ()
        families[match[1] if match else label, len(levels)][label] = levels
    posterior, places = dict[str, Any](), dict[str, tuple[str, int]]()
    for (stem, depth), members in sorted(
        families.items(), key=lambda item: item[0][1] > min(d for s, d in families if s == item[0][0])
    ):
        name = re.sub(r"[/\x00-\x1f]", "_", stem)
        while name in posterior:
            name += "_by"
        axes = [list(dict.fromkeys(levels[k] for levels in members.values())) for k in range(depth)]
        titles = _dimension_names(fit, stem, depth)
        if list(itertools.product(*axes)) != list(members.values()):  # some cells are absent: list the others
            axes, titles = [[",".join(levels) for levels in members.values()]], ["_".join(titles)]
        coords = steps | {
            re.sub(r"\W+", "_", f"{name}_{title}"): axis for title, axis in zip(titles, axes, strict=True)
        }
        draws = np.array([fit._labelled[label] for label in members]).T.reshape(*fit._shape, *map(len, axes))
        posterior[name] = xr.DataArray(draws, coords, list(coords))
        places |= {label: (name, k) for k, label in enumerate(members)}
    stats = {name: (("chain", "draw"), values.copy()) for name, values in fit._stats.items()}
    groups = {
        "posterior": xr.Dataset(posterior),
        "sample_stats": xr.Dataset(stats, steps),
        "observed_data": _observed(fit),
    }
    groups["posterior"].attrs["inference_library"] = "cmrjax"
    return xr.DataTree.from_dict(groups), {label: places[label] for label in fit._labelled}


def for_arviz(data: Any) -> Any:
    """A tree in the form that the installed ArviZ takes."""
    if not version("arviz").startswith("0."):
        return data
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # it announces version 1 on import
        import arviz
    return arviz.InferenceData(**{name: group.to_dataset() for name, group in data.children.items()})


def suffix(sets: int, number: int) -> str:
    """What tells one data set's variables from another's."""
    return f"_{number + 1}" if sets > 1 else ""


def _dimension_names(fit: "Fit", stem: str, depth: int) -> list[str]:
    problem, options = fit._problem, []
    for layout in (layout for layout in problem.design.layouts if layout.name == stem):
        own = [part.variables[0] for part in layout.grid.spec.formula.components]
        options += [own, list(dict.fromkeys(own + simplex_variables(layout.grid)))][
            : 1 + isinstance(layout, Regression)
        ]
    if problem.population and stem in population.REPORTED:
        groups = list(problem.pool.units.covariates)
        options += [groups] if stem in ("N_super", "inclusion") else [[*groups, "time"], ["time"]]
    fitting = (own for own in options if len(own) == len(set(own)) == depth)
    return next(fitting, ["level"] if depth == 1 else [f"level{k + 1}" for k in range(depth)])


def _observed(fit: "Fit") -> Any:
    import xarray as xr

    found = {}
    for number, data in enumerate(fit._sets):
        end = suffix(len(fit._sets), number)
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
