"""Reading the values that a user gives for a model's labels."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from cmrjax._arrays import Array, xp
from cmrjax._errors import InputError, listing, unknown
from cmrjax.data.factors import label as label_of
from cmrjax.design import drawing
from cmrjax.design.design import Design
from cmrjax.design.fixing import check_value
from cmrjax.design.formulas import parameter_of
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
    found = _by_label(design, given, ignored)
    _check_ranges(design, found)
    found = design.constants | found
    for layout in design.layouts:
        _complete_rows(layout, found)
    if rng is not None:
        _draw_effects(design, found, rng)
    _fill_idle(design, found)
    if missing := [label for label in design.labels if label not in found]:
        raise InputError(f"There is no value for: {listing(missing)}.")
    values = [found[label] for label in design.labels]
    return xp(*values).asarray(values, float).reshape(-1, 1)


def _by_label(design: Design, given: Mapping[str, Any], ignored: Collection[str]) -> dict[str, Any]:
    """One number for each label named. A label's own value goes before that of its parameter."""
    known = {*design.labels, *design.constants, *(label for labels in design.every.values() for label in labels)}
    layouts = {layout.name: layout for layout in design.layouts}
    found: dict[str, Any] = {}
    for name, value in given.items():
        if name in layouts and (name not in known or isinstance(value, Mapping)):
            found = spread(design, layouts[name], value) | found
        elif name in known:
            found[name] = _numbers(name, value, [1])[0]
        elif name not in ignored and not _names_an_absent_class(layouts, str(name)):
            raise unknown("label", name, design.labels, " in the values")
    if strangers := [label for label in found if label not in known]:
        raise unknown("label", strangers[0], design.labels, " in the values")
    return found


def _check_ranges(design: Design, found: Mapping[str, Any]) -> None:
    for label, value in found.items():
        if _traced(value):
            continue
        check_value(label, design.kind_of(label), np.asarray(value))
        if abs(design.constants.get(label, value) - value) > 1e-6:
            raise InputError(f"The model fixes {label} at {design.constants[label]:g}, but the values give it {value}.")


def _draw_effects(design: Design, found: dict[str, Any], rng: np.random.Generator) -> None:
    latent = [label for label, kind in design.kinds.items() if kind == "latent" and label not in found]
    found.update(zip(latent, rng.normal(size=len(latent)), strict=True))
    for block in design.blocks:
        if all(label in found for label in block.spreads):
            drawn = drawing.of_every_level(block, {label: np.reshape(found[label], 1) for label in block.spreads}, rng)
            found.update({label: draws[0] for label, draws in drawn.items() if label not in found})


def _fill_idle(design: Design, found: dict[str, Any]) -> None:
    """Give values to the labels that the likelihood does not depend on, and that follow from the others."""
    for layout in design.layouts:
        for label in (label for effect in layout.effects for label in effect.unused):
            found.setdefault(label, 0.0)
        for indicator, coefficients in layout.selected.items():
            found.setdefault(indicator, (sum(abs(found.get(label, 0.0)) for label in coefficients) > 0) * 1.0)


def _names_an_absent_class(layouts: Mapping[str, Layout], label: str) -> bool:
    """Whether a label is of a class of bins() that these data lack, so that young and adults can share values."""
    layout = layouts.get(parameter_of(label))
    if layout is None or layout.cells is None:
        return False
    parts, options = layout.grid.spec.formula.components, []
    for part, codes in zip(parts, layout.cells.codes, strict=False):
        levels = layout.evaluator.factor(part, layout.grid).levels
        options.append(levels if part.function == "bins" else [levels[code] for code in np.unique(codes)])
    has_bins = any(part.function == "bins" for part in parts)
    return has_bins and any(label == f"{layout.name}[{','.join(cell)}]" for cell in itertools.product(*options))


def _traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _numbers(name: str, value: Any, sizes: list[int]) -> Array:
    try:
        array = (jax.numpy if any(map(_traced, jax.tree.leaves(value))) else np).asarray(value, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"The value of {name} must be numbers, not {value!r}.") from None
    list_of_one = array.size == 1 and np.ndim(value) > 0  # only a bare number stands for many
    if array.size not in sizes or (list_of_one and sizes[0] > 1):
        raise InputError(f"{name} needs {sizes[0]} value(s), but has {array.size}.")
    return array


def spread(design: Design, layout: Layout, value: Any) -> dict[str, Any]:
    """The values that a parameter's name was given, by label."""
    name, every = layout.name, design.every[layout.name]
    if isinstance(value, Mapping):
        keys = [",".join(map(label_of, key if isinstance(key, tuple) else (key,))) for key in value]
        return {
            f"{name}[{key}]": _numbers(name, number, [1])[0] for key, number in zip(keys, value.values(), strict=True)
        }
    if isinstance(layout, Regression):
        link = layout.grid.spec.link
        coefficients = [label for label, kind in zip(layout.labels, layout.kinds, strict=True) if kind == "coefficient"]
        if coefficients != [f"{name}:Intercept"]:
            raise InputError(
                f"The formula for {name} has coefficients. Give, on the {link.scale} scale: {listing(coefficients)}."
            )
        number = _numbers(name, value, [1])[0]
        with np.errstate(all="ignore"):
            intercept = link.predictor(number)
        if not _traced(number) and not np.isfinite(intercept):
            need = "lie strictly between 0 and 1" if link.kind == "probability" else "be above 0"
            raise InputError(f"{name} must {need}, not {number}.")
        return {coefficients[0]: intercept}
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
    """Check the rows that sum to 1, and fill in one cell of each if it was left out."""
    for row in layout.rows():
        counts = {layout.labels[k]: int(count) for k, count in zip(row.positions, row.counts, strict=True)}
        absent = [label for label in counts if label not in found]
        total = sum(count * found[label] for label, count in counts.items() if label in found)
        if len(absent) > 1:
            continue
        if not _traced(total) and (total > row.mass + 1e-6 or (not absent and total < row.mass - 1e-6)):
            raise InputError(f"{listing(counts)} must sum to {row.mass:g}, but the values given sum to {total:.8g}.")
        if absent:
            found[absent[0]] = xp(total).maximum(row.mass - total, 0) / counts[absent[0]]
