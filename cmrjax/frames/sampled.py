"""What the frames that model first captures share: their demands on the data, and their check of those captures."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from cmrjax._arrays import Array, log_factorial, ratio
from cmrjax._errors import InputError, listing
from cmrjax.data.factors import Factor, is_missing, raw
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.data.pooling import Pool
from cmrjax.design.formulas import Formula
from cmrjax.frames.base import Bound, Frame, Rows
from cmrjax.frames.groups import Groups
from cmrjax.likelihoods.matrices import Matrices

CAUGHT = "_caught"  # the parameter n / N, by which maximum likelihood estimates a size N


class Sampled(Frame):
    """The animals in the data are a sample, caught from a population."""

    models_arrival = True
    simulated_by = "superpopulation"
    internal: tuple[str, ...] = (CAUGHT,)
    imputed: tuple[str, ...]  # the covariates in `impute`

    def check_data(self, model: str, data: Histories | MArray) -> None:
        if isinstance(data, MArray):
            raise InputError(
                f"{model} cannot use this m-array, which does not say when animals were first caught. "
                "Give it the histories."
            )

    def check_pool(self, model: str, pool: Pool, formulas: Sequence[Formula]) -> None:
        if len({(data.times, tuple(data.intervals)) for data in pool.sets}) > 1:
            raise InputError(f"{model} takes a list of data sets as one study, so they must have the same occasions.")

    def groups(self, pool: Pool) -> Groups:
        """Those in which animals are counted: by default, the factors that are known for every animal."""
        covariates = pool.units.covariates.items()
        lasting = [name for name, values in covariates if isinstance(values, Factor) and len(values.codes) == 1]
        return Groups.of(pool, [name for name in lasting if name not in self.imputed])

    def predictive_rows(self, problem: Bound, matrices: Matrices, draws: int, place: np.ndarray) -> Rows:
        """A row for each group and spell: when, and with which code, its animals were first caught."""
        pool, spells, groups = problem.pool, self.spells(problem), self.groups(problem.pool)
        counts = np.zeros((pool.n_codes, pool.n_occasions, pool.n_units))
        code = pool.events[np.arange(pool.n_histories), pool.first] - 1
        np.add.at(counts, (code, pool.first, pool.unit), pool.weight * self.were_caught(problem)[pool.unit])
        chances = problem.quadrature.by_draw(matrices.first.sum(0), draws)  # (code, occasion, draw, unit)
        observed, expected = [], []
        for spell in spells:
            within, animals = chances * spell[:, None, None], counts * spell[:, None]
            by_unit = ratio(within, within.sum((0, 1))) * animals.sum((0, 1))
            observed.append((animals @ groups.member).reshape(-1, len(groups.levels)).T)
            expected.append((by_unit @ groups.member).reshape(-1, draws, len(groups.levels)).transpose(1, 2, 0))
        means = np.concatenate(expected, 1)
        return Rows(observed=np.concatenate(observed).round(9), shares=ratio(means, means.sum(2, keepdims=True)))

    def were_caught(self, problem: Bound) -> np.ndarray:
        """For each unit, whether its animals came into the data by being caught."""
        return np.ones(problem.pool.n_units, bool)


def captures(pool: Pool) -> float:
    """The number of all captures."""
    return float(pool.weight @ (pool.events > 0).sum(1))


def log_unseen(size: Array, caught: Array, log_never: Array) -> Array:
    """log N! - log (N - n)! + (N - n) log P(never caught)."""
    unseen = size - caught
    return log_factorial(size) - log_factorial(unseen) + unseen * log_never


def share_caught(name: str, given: Mapping[str, Any], caught: float) -> Any:
    """The value of CAUGHT, from the size that a user gives under this name."""
    if name not in given or np.ndim(given[name]):
        raise InputError(f"The values need one number for {name}.")
    if isinstance(given[name], float | int) and not given[name] >= caught:
        raise InputError(f"{name} cannot be {given[name]}: {caught:g} animals were caught.")
    return caught / given[name] if caught else 1.0


def check_whole(model: str, pool: Pool) -> None:
    """Refuse fractions of animals."""
    fractional = pool.weight != pool.weight.round()
    if fractional.any():
        row = pool.name(pool.row[fractional.argmax()])
        raise InputError(f"{model} counts whole animals, but {row} has a fraction.")


def check_known(model: str, pool: Pool, formulas: Sequence[Formula], groups: Collection[str], remedy: str) -> None:
    """All that the parameters depend on must be known for the animals never caught: their groups, and the surveys."""
    predictors = [part for formula in formulas for part in formula.predictors]
    as_numbers = {name for part in predictors if part.function not in ("factor", "C") for name in part.variables}
    for name in groups:
        values = pool.units.covariates[name]
        changes_with_time = len(raw(values)) > 1
        if changes_with_time or (name in as_numbers and not isinstance(values, Factor)):
            raise InputError(
                f"The individual covariate {name} is unknown for the animals never caught, and {model} models them "
                f"too. {remedy} If it codes a few lasting groups, write factor({name})."
            )
        if (missing := is_missing(values)).any():
            row = pool.name(pool.units.row[missing.argmax()])
            raise InputError(f"{name} is missing in {row}. Fill it in. {remedy}")
    group = Groups.of(pool, list(groups)).of_unit
    leader = np.unique(group, return_index=True)[1][group]
    if (differs := (pool.units.surveyed != pool.units.surveyed[:, leader]).any(0)).any():
        rows = pool.units.row[[leader[differs.argmax()], differs.argmax()]]
        raise InputError(
            f"{listing(map(pool.name, rows))} differ in their unsurveyed occasions, so it is unknown which apply "
            f"to the animals never caught. In {model}, '.' must fill an occasion for a whole group."
        )
