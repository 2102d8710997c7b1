"""Reading the values that a user gives for a model's labels."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from cmrjax._arrays import Array, logit, xp
from cmrjax._errors import InputError, listing, unknown
from cmrjax.data.factors import label as label_of
from cmrjax.design.design import Design
from cmrjax.design.fixing import check_value
from cmrjax.design.layout import Layout
from cmrjax.design.regression import Regression


def read_values(
    design: Design, given: Any, ignored: Collection[str] = (), rng: np.random.Generator | None = None
) -> Array:
    """One value per label, as (label, 1).

    A parameter's name takes one number for all its cells, or a list, matrix or mapping of them. One cell of a row that
    sums to 1 may be left out. With `rng`, random effects that are not given are drawn. Traced values are checked for
    their shapes alone.
    """
    if not hasattr(given, "items"):
        raise InputError(
            f"Values must map labels to numbers, as in {{'phi': 0.8}}. The labels are: {listing(design.labels)}."
        )
    known = {*design.labels, *design.constants, *(name for names in design.every.values() for name in names)}
    layouts = {layout.name: layout for layout in design.layouts}
    found: dict[str, Any] = {}
    for name, value in given.items():
        if name in layouts and (name not in known or isinstance(value, Mapping)):
            found = _spread(design, layouts[name], value) | found
        elif name in known:
            found[name] = _numbers(name, value, [1])[0]
        elif name not in ignored and not _names_an_absent_class(layouts, str(name)):
            raise unknown("label", name, design.labels, " in the values")
    for name, value in found.items():
        if name not in known:
            raise unknown("label", name, design.labels, " in the values")
        if not _traced(value):
            check_value(name, design.kinds.get(name, "probability"), np.asarray(value))
            if abs(design.constants.get(name, value) - value) > 1e-6:
                raise InputError(
                    f"The model fixes {name} at {design.constants[name]:g}, but the values give it {value}."
                )
    found = design.constants | found
    for layout in design.layouts:
        _complete_rows(layout, found)
    for name, kind in design.kinds.items():
        if kind == "effect" and rng is not None and (sd := name.split(")[")[0].replace(":re(", ":sd(") + ")") in found:
            found.setdefault(name, rng.normal(0, found[sd]))
    if missing := [name for name in design.labels if name not in found]:
        raise InputError(f"There is no value for: {listing(missing)}.")
    values = [found[name] for name in design.labels]
    return xp(*values).asarray(values, float).reshape(-1, 1)


def _names_an_absent_class(layouts: Mapping[str, Layout], label: str) -> bool:
    """Whether a label is of a class of bins() that these data lack, so that young and adults can share values."""
    layout = layouts.get(label.split("[")[0])
    if layout is None or layout.cells is None or "[" not in label:
        return False
    parts, levels = layout.grid.spec.formula.components, label.partition("[")[2].removesuffix("]").split(",")
    if len(parts) != len(levels):
        return False
    factors = [layout.evaluator.factor(part, layout.grid) for part in parts]
    return any(part.function == "bins" for part in parts) and all(
        level in (factor.levels if part.function == "bins" else [factor.levels[k] for k in codes])
        for part, factor, level, codes in zip(parts, factors, levels, layout.cells.codes, strict=True)
    )


def _traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _numbers(name: str, value: Any, sizes: list[int]) -> Array:
    try:
        array = (jax.numpy if any(map(_traced, jax.tree.leaves(value))) else np).asarray(value, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"The value of {name} must be numbers, not {value!r}.") from None
    if array.size not in sizes or (array.size == 1 < sizes[0] and np.ndim(value)):
        raise InputError(f"{name} needs {sizes[0]} value(s), but has {array.size}.")
    return array


def _spread(design: Design, layout: Layout, value: Any) -> dict[str, Any]:
    """The values that a parameter's name was given, by label."""
    name, every = layout.name, design.every[layout.name]
    if isinstance(value, Mapping):
        keys = [",".join(map(label_of, key if isinstance(key, tuple) else (key,))) for key in value]
        return {f"{name}[{key}]": _numbers(name, each, [1])[0] for key, each in zip(keys, value.values(), strict=True)}
    if isinstance(layout, Regression):
        coefficients = [each for each, kind in zip(layout.labels, layout.kinds, strict=True) if kind == "coefficient"]
        if coefficients != [f"{name}:Intercept"]:
            raise InputError(
                f"The formula for {name} has coefficients. Give, on the logit scale: {listing(coefficients)}."
            )
        number = _numbers(name, value, [1])[0]
        if not _traced(number) and not 0 < number < 1:
            raise InputError(f"{name} must lie strictly between 0 and 1, not {number}.")
        return {coefficients[0]: logit(number)}
    if not every:
        return {}
    try:
        array = _numbers(name, value, [len(every), len(layout.labels), 1])
    except InputError as error:
        raise InputError(f"{error} Its labels are: {listing(every)}.") from None
    if array.size == 1:
        return dict.fromkeys(layout.labels or every, array[0])
    return dict(zip(every if array.size == len(every) else layout.labels, array, strict=True))


def _complete_rows(layout: Layout, found: dict[str, Any]) -> None:
    for cells, counts, mass in layout.rows():
        share = {layout.labels[k]: int(count) for k, count in zip(cells, counts, strict=True)}
        absent = [name for name in share if name not in found]
        total = sum(count * found[name] for name, count in share.items() if name in found)
        if len(absent) <= 1 and not _traced(total) and (total > mass + 1e-6 or (not absent and total < mass - 1e-6)):
            raise InputError(f"{listing(share)} must sum to {mass:g}, but the values given sum to {total:.8g}.")
        if len(absent) == 1:
            found[absent[0]] = xp(total).maximum(mass - total, 0) / share[absent[0]]
