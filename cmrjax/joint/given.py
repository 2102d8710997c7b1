"""The option `given`: which labels each array of a user's supplies.

A parameter that is given gets a formula with a label for each value, so that the model stays an ordinary one.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from cmrjax._arrays import Array
from cmrjax._errors import InputError, listing, unknown
from cmrjax.binding.problem import Problem
from cmrjax.binding.query import Query
from cmrjax.binding.variables import axis_variables
from cmrjax.data.factors import label as label_of
from cmrjax.design.formulas import parameter_of
from cmrjax.design.layout import Layout
from cmrjax.design.regression import Regression, simplex_variables
from cmrjax.design.values import spread

Shape = tuple[int, ...]


class Form(NamedTuple):
    """The formula for a given parameter, and the variable along each axis of its array; none for a list of cells."""

    formula: str
    axes: tuple[str, ...] = ()


def as_arrays(given: Any) -> dict[str, Array]:
    """An array under each name. A mapping of cells becomes their labels."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError("given must map parameters or labels to values, as in {'phi': survival}.")
    found = {}
    for name, value in (given or {}).items():
        cells = {name: value}
        if isinstance(value, Mapping):
            keys = (",".join(map(label_of, key if isinstance(key, tuple) else (key,))) for key in value)
            cells = {f"{name}[{key}]": number for key, number in zip(keys, value.values(), strict=True)}
        for label, numbers in cells.items():
            try:
                found[label] = jnp.asarray(numbers, float)
            except (TypeError, ValueError):
                raise InputError(f"The given value of {label} must be numbers, not {numbers!r}.") from None
    return found


def with_given(plain: Problem, shapes: Mapping[str, Shape]) -> tuple[Problem, dict[str, np.ndarray]]:
    """The problem in which arrays of these shapes are given, and by whole parameter each label's place in its array."""
    design = plain.design
    forms = {name: _form(plain, design.layout(name), shape) for name, shape in shapes.items() if _is_whole(plain, name)}
    singles = [name for name in shapes if name not in forms]
    _check_singles(plain, {name: shapes[name] for name in singles}, list(forms))
    _check_unclaimed(plain, forms, singles)
    if not shapes:
        return plain, {}
    formulas = {name: form.formula for name, form in forms.items()} | dict.fromkeys(singles, "")
    problem = Problem(plain.model._with_given(formulas), plain.sets)
    return problem, {name: _places(problem, name, form, shapes[name]) for name, form in forms.items()}


def _is_whole(problem: Problem, name: str) -> bool:
    return any(spec.name == name for spec in problem.process.parameters)


def _form(problem: Problem, layout: Layout, shape: Shape) -> Form:
    spec, size = layout.grid.spec, int(np.prod(shape))
    if not layout.labels:
        raise InputError(f"{spec.name} is fixed or never used in these data, so it cannot be given.")
    rows = sum(len(data.freq) for data in problem.pool.sets)
    times = len(problem.calendar.levels) - (spec.at != "occasion")
    states = tuple(next(iter(axis)) for axis in spec.axes)
    if shape[:2] == (rows, times) and shape != spec.sizes and shape[2:] in ((), spec.sizes):
        return _by_axes(problem, layout, ("id", "time", *states), shape)

    query = Query.of(problem, spec.name)
    if not isinstance(layout, Regression):
        if not shape or size in (len(layout.labels), len(problem.design.every[spec.name])):
            return Form(formula=spec.formula.text)
    elif size == len(query.frame):
        return Form(formula=query.crossed())
    if not shape:
        return _by_axes(problem, layout, (), shape)
    if shape[:1] == (times,) and shape[1:] in ((), spec.sizes):
        return _by_axes(problem, layout, ("time", *states), shape)
    if len(shape) > 1 and shape[0] in (1, rows) and shape[1] in (1, times) and shape[2:] in ((), spec.sizes):
        return _by_axes(problem, layout, ("id", "time", *states), shape)
    step = "occasion" if spec.at == "occasion" else "interval"
    more = f" The last two may be followed by its states, {spec.sizes}." if states else ""
    raise InputError(
        f"{spec.name} is given with the shape {shape}. It takes one number, the {len(query.frame)} of its formula, "
        f"one for each {step} ({times},), or an array (animal, {step}) of ({rows}, {times}).{more}"
    )


def _by_axes(problem: Problem, layout: Layout, axes: tuple[str, ...], shape: Shape) -> Form:
    spec, axes = layout.grid.spec, axes[: len(shape)]
    varying = [name for name, size in zip(axes, shape, strict=True) if size > 1]
    if "id" in varying and problem.frame.models_arrival:
        raise InputError(f"{spec.name} cannot be given by animal, since this model needs it for those never caught.")
    if spec.simplex and not set(simplex_variables(layout.grid)) <= set(varying):
        raise InputError(f"The rows of {spec.name} sum to 1, so give all their cells, and not the shape {shape}.")
    return Form(formula="~ " + (":".join(varying) or "1"), axes=axes)


def _places(problem: Problem, name: str, form: Form, shape: Shape) -> np.ndarray:
    layout = problem.design.layout(name)
    if not form.axes:
        by_label = spread(problem.design, layout, np.arange(np.prod(shape)).reshape(shape))
        return np.array([by_label[label] for label in layout.labels], int)
    assert layout.cells is not None
    spec = layout.grid.spec
    codes = dict(zip((part.text for part in spec.formula.components), layout.cells.codes, strict=False))
    if "time" in codes and spec.at == "recapture":
        codes["time"] = codes["time"] - 1
    for levels in (axis[variable] for axis in spec.axes for variable in axis if variable in codes):
        if len(set(levels)) < len(levels):
            raise InputError(
                f"Give {name} by the cells of its formula: its states are {listing(axis_variables(spec))}."
            )
    index = [codes.get(axis, np.zeros(len(layout.labels), int)) for axis in form.axes]
    return np.asarray(np.ravel_multi_index(index, shape))


def _check_singles(problem: Problem, shapes: Mapping[str, Shape], whole: list[str]) -> None:
    design = problem.design
    valid = [label for label, kind in design.kinds.items() if kind not in ("latent", "indicator")]
    for label, shape in shapes.items():
        if label not in valid:
            parameters = [spec.name for spec in problem.process.parameters]
            raise unknown("parameter or label", label, dict.fromkeys([*parameters, *valid]), " in given")
        if np.prod(shape) != 1:
            raise InputError(f"{label} is one number, but is given with the shape {shape}.")
        if parameter_of(label) in whole:
            raise InputError(f"{label} is given, and so is all of {parameter_of(label)}. Leave one out.")
    for layout in design.layouts:
        for row in layout.rows():
            labels = [layout.labels[k] for k in row.positions]
            if 0 < sum(label in shapes for label in labels) < len(labels):
                raise InputError(f"{listing(labels)} sum to {row.mass:g}, so give all of them or none.")


def _check_unclaimed(problem: Problem, forms: Mapping[str, Form], singles: list[str]) -> None:
    """A parameter that keeps its cells may keep some fixed."""
    model = problem.model
    for label in (*model.priors, *model.fixed):
        name = parameter_of(label)
        keeps_cells = name in forms and forms[name].formula == problem.design.layout(name).grid.spec.formula.text
        if label in singles or (name in forms and not (keeps_cells and label in model.fixed)):
            raise InputError(f"{label} is given, so it cannot also be fixed or have a prior. Remove one or the other.")
