"""Giving an incomplete history one candidate history for each value that its covariates could have.

A group's candidates are its levels. A number's lie on an even lattice, where the trapezoid rule integrates a normal
density to about 2 exp(-2 pi^2 sd^2 / spacing^2). The rest of the library sees candidates as ordinary histories.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import bucket
from cmrjax.binding.missing.covariates import Covariate
from cmrjax.data import limits
from cmrjax.data.factors import Factor, group_rows, is_missing, mapped, raw
from cmrjax.data.pooling import Pool, Units
from cmrjax.design.formulas import Expression
from cmrjax.design.grid import Spec

_REACH = 5.5  # residual standard deviations to each side
_SPACING = 0.5
_FINE_SPACING = 1 / 3  # an animal has many trials of detection or movement, which say more of it than its one death


class Lattice(NamedTuple):
    """A number's candidates are its rough prediction plus `steps`."""

    steps: np.ndarray
    positive: bool  # a formula takes its log or root


class Batch(NamedTuple):
    """Incomplete histories that lack the same covariates."""

    missing: tuple[str, ...]
    histories: np.ndarray  # the candidates, (incomplete history, an axis for each of `missing`)
    animals: np.ndarray

    def padded(self) -> "Batch":
        """With histories of no animals added, so that data sets of about one size share compiled code."""
        size = bucket(len(self.animals), bits=3 if len(self.animals) > 128 else 2)
        histories = self.histories[np.arange(size) % len(self.animals)]
        return self._replace(histories=histories, animals=np.pad(self.animals, (0, size - len(self.animals))))


@dataclass(frozen=True)
class Candidates:
    """A pool with the complete histories first. Candidates share their animals evenly; `inverse` names the first."""

    pool: Pool
    complete: int
    batches: tuple[Batch, ...]
    source: np.ndarray  # for each unit, one in the original pool that it came from
    filled: dict[str, np.ndarray]  # by number: the units whose value is a candidate
    lattices: dict[str, Lattice]


def with_strangers(pool: Pool, like: np.ndarray, lacking: Sequence[str]) -> Pool:
    """The pool with copies of some histories, which hold no animals and lack these covariates."""
    histories = np.concatenate([np.arange(pool.n_histories), like])
    source = np.concatenate([np.arange(pool.n_units), pool.unit[like]])
    covariates = {
        name: mapped(values, lambda array: array[:, source]) for name, values in pool.units.covariates.items()
    }
    for name in lacking:
        raw(covariates[name])[:, pool.n_units :] = -1 if isinstance(covariates[name], Factor) else np.nan
    units = replace(
        pool.units,
        row=pool.units.row[source],
        dataset=pool.units.dataset[source],
        surveyed=pool.units.surveyed[:, source],
        covariates=covariates,
    )
    copied = {name: getattr(pool, name)[histories] for name in ("events", "removed", "first", "last", "row")}
    unit = np.concatenate([pool.unit, pool.n_units + np.arange(len(like))])
    return replace(pool, weight=np.pad(pool.weight, (0, len(like))), unit=unit, units=units, **copied)


def expand(pool: Pool, covariates: Sequence[Covariate], specs: Sequence[Spec], apart: bool) -> Candidates:
    """Expand by the covariates that never change. With `apart`, the candidates of different units never share one."""
    lacks = np.array([is_missing(pool.units.covariates[each.name])[0, pool.unit] for each in covariates], bool)
    lacks = lacks.reshape(len(covariates), pool.n_histories)
    lattices = {each.name: _lattice(pool, each, specs) for each in covariates if not each.levels}
    complete = np.flatnonzero(~lacks.any(0))
    origins, batches = [complete], []
    columns = {each.name: [raw(pool.units.covariates[each.name])[0, pool.unit[complete]]] for each in covariates}
    pattern, leaders = group_rows(lacks, pool.n_histories)
    for number in np.flatnonzero(lacks[:, leaders].any(0)):
        histories = np.flatnonzero(pattern == number)
        missing = [each for each, lacking in zip(covariates, lacks[:, histories[0]], strict=True) if lacking]
        shape = (len(histories), *(len(each.levels or lattices[each.name].steps) for each in missing))
        limits.check("design cells", np.prod(shape, dtype=float) * pool.n_occasions, "Impute fewer numbers at once.")
        values = _values(pool, histories, missing, lattices)
        for name, parts in columns.items():
            parts.append(np.broadcast_to(values[name], shape).ravel())
        rows = sum(map(len, origins)) + np.arange(np.prod(shape)).reshape(shape)
        batches.append(Batch(tuple(each.name for each in missing), histories=rows, animals=pool.weight[histories]))
        origins.append(histories.repeat(rows[0].size))

    origin = np.concatenate(origins)
    units, unit, leader = _units(pool, origin, {name: np.concatenate(parts) for name, parts in columns.items()}, apart)
    first_candidate = np.unique(origin, return_index=True)[1]
    expanded = replace(
        pool,
        events=pool.events[origin],
        weight=(pool.weight / np.bincount(origin))[origin],
        removed=pool.removed[origin],
        first=pool.first[origin],
        last=pool.last[origin],
        unit=unit,
        row=pool.row[origin],
        inverse=np.where(pool.inverse >= 0, first_candidate[pool.inverse], -1),
        units=units,
    )
    source = pool.unit[origin[leader]]
    return Candidates(
        pool=expanded,
        complete=len(complete),
        batches=tuple(batches),
        source=source,
        filled={name: is_missing(pool.units.covariates[name])[:, source] for name in lattices},
        lattices=lattices,
    )


def _values(
    pool: Pool, histories: np.ndarray, missing: Sequence[Covariate], lattices: dict[str, Lattice]
) -> dict[str, np.ndarray]:
    """Every covariate of these histories, as (history, an axis for each of `missing`)."""
    shape = (-1, *(1,) * len(missing))
    values = {name: raw(each)[0, pool.unit[histories]].reshape(shape) for name, each in pool.units.covariates.items()}
    for axis, covariate in enumerate(missing, 1):
        along = [-1 if k == axis else 1 for k in range(len(shape))]
        if covariate.levels:
            values[covariate.name] = covariate.stored.reshape(along)
            continue
        lattice, regression = lattices[covariate.name], _RoughRegression(pool, covariate)
        points = regression.predict(values) + lattice.steps.reshape(along)
        if lattice.positive:  # shift the lattice, so that it stays even
            spacing = lattice.steps[1] - lattice.steps[0]
            points = points + np.maximum(spacing / 2 - points.min(axis, keepdims=True), 0)
        values[covariate.name] = points
    return values


def _lattice(pool: Pool, covariate: Covariate, specs: Sequence[Spec]) -> Lattice:
    users = [spec for spec in specs if covariate.name in spec.formula.variables]
    spacing = _SPACING if all(spec.survival or spec.at == "study" for spec in users) else _FINE_SPACING
    regression = _RoughRegression(pool, covariate)
    reach = _REACH * (1 + 3 / regression.freedom)  # few values leave the mean and the spread in doubt
    half = int(np.ceil(reach / spacing - 0.25))
    positive = any(_needs_positive(part, covariate.name) for spec in users for part in spec.formula.predictors)
    return Lattice(steps=np.arange(-half, half + 1) * spacing * regression.sd, positive=positive)


def _needs_positive(part: Expression, name: str) -> bool:
    if part.function in ("log", "sqrt") and part.arguments[0].text == name:
        return True
    return any(_needs_positive(argument, name) for argument in part.arguments)


class _RoughRegression:
    """Least squares on the individual covariates in a formula, added together. It only places the lattice."""

    def __init__(self, pool: Pool, covariate: Covariate) -> None:
        every = pool.units.covariates
        self.predictors = {name: every[name] for name in covariate.formula.variables if name in every}
        known = ~np.any([is_missing(every[name])[0] for name in (covariate.name, *self.predictors)], 0)
        columns = self._columns({name: raw(values)[0, known] for name, values in self.predictors.items()})
        root_weight = np.sqrt(np.bincount(pool.unit, pool.weight)[known])
        design = np.stack([column * root_weight for column in columns], 1)
        response = raw(every[covariate.name])[0, known] * root_weight
        self.coefficients, _, rank, _ = np.linalg.lstsq(design, response)
        self.freedom = max((root_weight**2).sum() - rank, 1)
        residual = np.sqrt(((response - design @ self.coefficients) ** 2).sum() / self.freedom)
        self.sd = residual if residual > 1e-6 * covariate.sd else covariate.sd

    def predict(self, values: dict[str, np.ndarray]) -> np.ndarray:
        pairs = zip(self.coefficients, self._columns(values), strict=True)
        return np.asarray(sum(coefficient * column for coefficient, column in pairs))

    def _columns(self, values: dict[str, np.ndarray]) -> list[np.ndarray]:
        columns = [np.ones(1)]
        for name, like in self.predictors.items():
            if isinstance(like, Factor):
                columns += [(values[name] == code) * 1.0 for code in range(len(like.levels))]
            else:
                columns.append(np.nan_to_num(values[name]))
        return columns


def _units(
    pool: Pool, origin: np.ndarray, columns: dict[str, np.ndarray], apart: bool
) -> tuple[Units, np.ndarray, np.ndarray]:
    """The new histories' units, the unit of each, and a history in each unit."""
    old, came_from = pool.units, pool.unit[origin]
    others = [column for name, values in old.covariates.items() if name not in columns for column in raw(values)]
    others += [old.dataset, *old.surveyed, *(array for array in (old.cohort, old.age) if array is not None)]
    kind = np.arange(pool.n_units) if apart else group_rows(others, pool.n_units)[0]
    unit, leader = group_rows([kind[came_from], *columns.values()], len(origin))
    source = came_from[leader]
    covariates = {name: mapped(values, lambda array: array[:, source]) for name, values in old.covariates.items()}
    for name, column in columns.items():
        covariates[name] = mapped(covariates[name], lambda _, column=column: column[None, leader])
    units = Units(
        row=old.row[source],
        dataset=old.dataset[source],
        surveyed=old.surveyed[:, source],
        cohort=None if old.cohort is None else old.cohort[source],
        age=None if old.age is None else old.age[source],
        covariates=covariates,
    )
    return units, unit, leader
