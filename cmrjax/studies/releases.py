"""Reading a simulation's design: how many animals of which state and group are released when."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmrjax._errors import InputError, unknown
from cmrjax.data import limits
from cmrjax.data.factors import label
from cmrjax.design.formulas import parameter_of
from cmrjax.models.base import Model

STATE_VARIABLES = ("state", "to", "previous")


class Batch(NamedTuple):
    """Animals released alike: their state or code (None for any), their levels of the groups, and how many when."""

    state: str | None
    levels: tuple[str, ...]
    counts: np.ndarray


def key_parts(given: Any) -> list[tuple[str, ...]]:
    """The keys of a mapping of releases, each as a tuple of labels. 'A,male' is ('A', 'male')."""
    keys = given if isinstance(given, Mapping) else ()
    return [tuple(map(label, key if isinstance(key, tuple) else label(key).split(","))) for key in keys]


def named_levels(model: Model, values: Mapping[str, Any], variables: Sequence[str]) -> list[str]:
    """The levels of some variables that the values' labels name."""
    levels = []
    for key, value in values.items():
        name = parameter_of(str(key))
        cells = key_parts(value)
        if not cells and str(key).startswith(f"{name}["):
            cells = [tuple(key[len(name) + 1 : -1].split(","))]
        pairs = (pair for cell in cells for pair in zip(_parts(model, name), cell, strict=False))
        levels += [level for part, level in pairs if part in variables]
    return list(dict.fromkeys(levels))


def count_states(model: Model, values: Mapping[str, Any]) -> int:
    """The number of states that values given as lists imply; otherwise 2."""
    for name, value in values.items():
        parts = _parts(model, name)
        if parts and set(parts) <= set(STATE_VARIABLES) and isinstance(value, Sequence | np.ndarray) and len(value):
            return len(value) if np.ndim(value[0]) else round(len(value) ** (1 / len(parts)))
    return 2


def _parts(model: Model, name: str) -> list[str]:
    return [part.text for part in model._formulas[name].components] if name in model._formulas else []


def find_groups(groups: Any, given: Any, states: Sequence[str], unnamed: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The groups as given, or else the keys that are not states, as levels of the formulas' unknown variable."""
    if groups is not None:
        if not isinstance(groups, Mapping) or any(np.ndim(each) != 1 or not len(each) for each in groups.values()):
            raise InputError("groups must map a name to its levels, as in {'sex': ['male', 'female']}.")
        return {str(name): tuple(dict.fromkeys(map(label, levels))) for name, levels in groups.items()}
    levels = tuple(dict.fromkeys(key[-1] for key in key_parts(given) if key[-1] not in states))
    if levels and len(unnamed) != 1:
        raise unknown("state", levels[0], states, " (for a group, add groups={'name': [...]})")
    return {unnamed[0]: levels} if levels else {}


def batches(
    name: str, given: Any, length: int, groups: Mapping[str, Sequence[str]], states: Sequence[str], usual: Sequence[Any]
) -> list[Batch]:
    """Share each number among the groups and the `usual` states that its key leaves open.

    With `length` 1 the numbers are of whole superpopulations; otherwise of releases at each of `length` occasions.
    """
    found = []
    entries = zip(key_parts(given), given.values(), strict=True) if isinstance(given, Mapping) else [((), given)]
    for key, value in entries:
        for part in key:
            if part not in states and not any(part in levels for levels in groups.values()):
                raise unknown("state or group", part, [*states, *itertools.chain(*groups.values())], f" in {name}")
        own = (
            [key[0]]
            if key
            and key[0] in states
            and (len(key) > len(groups) or not any(key[0] in each for each in groups.values()))
            else []
        )
        options = [[level for level in levels if level in key[len(own) :]] or levels for levels in groups.values()]
        kinds, counts = list(itertools.product(own or usual, *options)), _counts(name, value, length)
        for k, (state, *levels) in enumerate(kinds):
            found.append(Batch(state, tuple(levels), (counts + len(kinds) - 1 - k) // len(kinds)))
    total = sum(int(batch.counts.sum()) for batch in found)
    limits.check("rows", total, "Simulate fewer animals.")
    if not total:
        raise InputError(f"{name} holds no animals.")
    return found


def _counts(name: str, value: Any, length: int) -> np.ndarray:
    counts = np.asarray(value, object)
    if counts.ndim > 1 or not all(
        isinstance(n, int | float | np.number) and 0 <= n < 1e12 and n == int(n) for n in counts.ravel()
    ):
        raise InputError(f"{name} must be whole numbers of animals, not {value!r}.")
    if counts.ndim and len(counts) not in (length, length - 1):
        raise InputError(f"{name} has {len(counts)} numbers. Give one, or one per occasion ({length - 1} or {length}).")
    counts = counts if counts.ndim else np.full(max(length - 1, 1), value)
    return np.pad(counts.astype(np.int64), (0, length - len(counts)))
