"""What an open population asks of the data and the values that a user gives."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmrjax._errors import InputError, listing
from cmrjax.data.factors import Factor, group_rows, is_missing, raw
from cmrjax.data.pooling import Pool
from cmrjax.design.formulas import Formula, parameter_of
from cmrjax.frames.base import Bound
from cmrjax.frames.population import labels
from cmrjax.frames.population.term import CAUGHT


def check_pool(model: str, pool: Pool, formulas: Sequence[Formula]) -> None:
    """Everything that the parameters depend on must be known for the animals never caught."""
    if len({(data.times, tuple(data.intervals)) for data in pool.sets}) > 1:
        raise InputError(f"{model} takes a list of data sets as one study, so they must have the same occasions.")
    fractional = pool.weight != pool.weight.round()
    if fractional.any():
        raise InputError(
            f"{model} counts whole animals, but {pool.name(pool.row[fractional.argmax()])} has a fraction."
        )
    _check_covariates(pool, formulas)
    group, firsts = group_rows((raw(values)[0] for values in pool.units.covariates.values()), pool.n_units)
    if len(firsts) < pool.n_units:
        rows = pool.units.row[group == np.bincount(group).argmax()][:2]
        raise InputError(
            f"{listing(map(pool.name, rows))} differ in their unsurveyed occasions, so it is unknown which apply "
            "to the animals never caught. In Jolly-Seber, '.' must fill an occasion for a whole group."
        )


def _check_covariates(pool: Pool, formulas: Sequence[Formula]) -> None:
    as_numbers = {
        name
        for formula in formulas
        for part in formula.predictors
        if part.function not in ("factor", "C")
        for name in part.variables
    }
    for name, values in pool.units.covariates.items():
        changes_with_time = len(raw(values)) > 1
        if changes_with_time or (name in as_numbers and not isinstance(values, Factor)):
            raise InputError(
                f"The individual covariate {name} is unknown for the animals never caught, and Jolly-Seber models "
                f"them too. Use CJS for it, or (1 | id). If it codes a few lasting groups, write factor({name})."
            )
        missing = is_missing(values)
        if missing.any():
            raise InputError(f"{name} is missing in {pool.name(pool.units.row[missing.argmax()])}. Fill it in.")


def as_parameters(problem: Bound, given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """A user's values in the terms of this form's parameters, and the names among them to pass over."""
    values, parameters = dict(given.items()), problem.design.transform.names
    opens = problem.pool.sets[0]._occasions.opens
    for name in ("b", "gamma"):
        by_occasion = isinstance(values.get(name), list | np.ndarray) and len(values[name]) == len(opens)
        if by_occasion and not opens.all() and not np.asarray(values[name])[~opens].any():
            values[name] = np.asarray(values[name])[opens]  # nobody enters within a closed period
    if CAUGHT in parameters:
        values |= _shares_caught(problem, values)

    # A result reports entry for each group, also where the groups share one parameter.
    by_group = {parameter_of(name) for name in problem.design.labels if "," in name}

    def is_result(name: str) -> bool:
        parameter = parameter_of(name)
        is_shared = "," in name and parameter not in by_group
        return parameter in labels.REPORTED and (parameter not in parameters or is_shared)

    return values, [name for name in values if is_result(name)]


def _shares_caught(problem: Bound, given: Mapping[str, Any]) -> dict[str, Any]:
    shares = {}
    for group, caught in zip(labels.group_names(problem.pool), problem.term.caught, strict=True):
        name = labels.label("N_super", group)
        if name not in given or np.ndim(given[name]):
            raise InputError(f"The values need one number for {name}.")
        if isinstance(given[name], float | int) and not given[name] >= caught:
            raise InputError(f"{name} cannot be {given[name]}: {caught:g} animals were caught.")
        shares[labels.label(CAUGHT, group)] = caught / given[name]
    return shares
