"""What an open population asks of the data and the values that a user gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmrjax._errors import InputError
from cmrjax.data.factors import as_factor
from cmrjax.data.pooling import Pool
from cmrjax.design.formulas import parameter_of
from cmrjax.frames.base import Bound
from cmrjax.frames.groups import Groups, label
from cmrjax.frames.population import labels
from cmrjax.frames.sampled import CAUGHT, share_caught

_INTRODUCED = {"0": 0, "false": 0, "1": 1, "true": 1}


def wild_units(pool: Pool, introduced: str | None) -> np.ndarray:
    """Which units hold animals that entered by themselves, by the covariate that marks the others."""
    if introduced is None:
        return np.ones(pool.n_units, bool)
    factor = as_factor(pool.units.covariates[introduced])
    meanings = np.array([_INTRODUCED.get(level.lower(), -1) for level in factor.levels] + [-1])[factor.codes]
    if len(meanings) > 1 or (meanings < 0).any():
        row = pool.name(int(pool.units.row[meanings.min(0).argmin()]))
        raise InputError(f"{introduced} must be one 0 or 1 for each animal, with 1 for those introduced. See {row}.")
    if meanings.all():
        raise InputError(f"{introduced} says that every animal was introduced, so none entered unseen. Use CJS.")
    return meanings[0] == 0


def introduced_by_group(problem: Bound, groups: Groups) -> np.ndarray:
    """The numbers introduced."""
    pool = problem.pool
    return (np.bincount(groups.of_unit[pool.unit], pool.weight) - problem.term.caught).round()


def as_parameters(problem: Bound, groups: Groups, given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """A user's values in the terms of this form's parameters, and the names among them to pass over."""
    values, parameters = dict(given.items()), problem.design.transform.names
    opens = problem.pool.sets[0]._occasions.opens
    for name in ("b", "gamma"):
        by_occasion = isinstance(values.get(name), list | np.ndarray) and len(values[name]) == len(opens)
        if by_occasion and not opens.all() and not np.asarray(values[name])[~opens].any():
            values[name] = np.asarray(values[name])[opens]  # nobody enters within a closed period
    if CAUGHT in parameters:
        counts = zip(groups.names, problem.term.caught, introduced_by_group(problem, groups), strict=True)
        for group, caught, introduced in (each for each in counts if each[1]):
            name = label("N_super", group)
            share_caught(name, values, caught + introduced)
            values[label(CAUGHT, group)] = caught / (values[name] - introduced)
    # A result reports entry for each group, also where the groups share one parameter.
    by_group = {parameter_of(name) for name in problem.design.labels if "," in name}

    def is_result(name: str) -> bool:
        parameter = parameter_of(name)
        is_shared = "," in name and parameter not in by_group
        return parameter in labels.REPORTED and (parameter not in parameters or is_shared)

    return values, [name for name in values if is_result(name)]
