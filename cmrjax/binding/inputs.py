"""Checking that data suit a model, and pooling them as it needs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cmrjax._errors import InputError, listing, unknown
from cmrjax.binding.variables import DESIGN_VARIABLES, axis_variables
from cmrjax.data import pooling
from cmrjax.data.events import first_and_last
from cmrjax.data.factors import Factor, group_rows, in_order, is_missing, raw
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.data.pooling import Pool
from cmrjax.design.formulas import Expression
from cmrjax.models.base import Model, Process, Study


def check_model(model: Any) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        hint = f" Did you mean {model.__name__}()?" if isinstance(model, type) else " The model comes before the data."
        raise InputError(f"model must be a model such as cmr.CJS(), not {type(model).__name__}.{hint}")


def process_of(model: Model, study: Study) -> Process:
    """The model's matrices, keyed so that equal ones share compiled code."""
    process = model._process(study)
    options = {name: value for name, value in model._options.items() if name != "augment"}
    return replace(process, key=repr((type(model).__module__, type(model).__qualname__, options, study, process.key)))


def prepare(model: Model, given: Sequence[Histories | MArray]) -> tuple[Process, Pool]:
    """The model's matrices for these data, and the data pooled by the variables in its formulas."""
    sets = [_as_histories(model, data) for data in given]
    named = list(dict.fromkeys(name for formula in model._formulas.values() for name in formula.variables))
    individual = list(dict.fromkeys(name for data in sets for name in pooling.covariate_names(data)))
    codes = sets[0].states if len(sets) == 1 else in_order(code for data in sets for code in data.states)
    groups = tuple(name for name in named if name in individual and name not in DESIGN_VARIABLES)
    process = process_of(model, Study(codes, groups))
    _check_variables(process, sets, individual)
    aged = process.ages is not None or any(
        name.lower() in ("age", "cohort") and name in DESIGN_VARIABLES for name in named
    )
    for data in given:
        _check_data(model, process, data, aged)
    events = pooling.stack_events(sets, process.codes, process.recoveries)
    ages = pooling.initial_ages(sets) if aged else None
    if ages is not None and process.ages is not None:
        ages = process.ages(np.maximum(events[np.arange(len(events)), first_and_last(events)[0]], 0), ages)
    pool = pooling.pool(sets, events, groups, ages, whole=process.arrive is not None)
    if process.arrive is not None:
        _check_population(model, pool)
    return process, pool


def _as_histories(model: Model, data: Histories | MArray) -> Histories:
    if isinstance(data, Histories):
        return data
    hidden = model._options.get("unobservable", ())
    states = tuple(state for state in model._options.get("states") or () if state not in hidden)
    if "unobservable" in model._options and states:
        data = data._with_states(states)
    return data._as_histories()


def _check_variables(process: Process, sets: Sequence[Histories], individual: list[str]) -> None:
    covariates = list(dict.fromkeys([*individual, *(name for data in sets for name in data._occasions.covariates)]))
    ages = [data.initial_age for data in sets]
    for spec in process.parameters:
        own = [*DESIGN_VARIABLES, *axis_variables(spec)]
        for name in spec.formula.variables:
            if name not in own + covariates:
                raise unknown("variable", name, own + covariates, f" in the formula for {spec.name}")
            if name in own and name in covariates and name not in (*ages, "id"):
                raise InputError(
                    f"The formula for {spec.name} names {name}, which is both a design variable and a covariate of "
                    "these data. Rename the covariate."
                )
        parts = [*spec.formula.components, *(part for term in spec.formula.random if len(term) > 1 for part in term)]
        if any("id" in part.variables for part in parts):
            raise InputError(f"In the formula for {spec.name}, id can only stand in the random effect (1 | id).")


def _check_data(model: Model, process: Process, data: Histories | MArray, aged: bool) -> None:
    name = type(model).__name__
    if (data.intervals == 0).any() and not process.closes:
        raise InputError(
            f"{name} changes state at every occasion, so it cannot take intervals of 0. Merge those occasions."
        )
    if (data.intervals != 1).any() and not any(spec.survival for spec in process.parameters):
        raise InputError("The intervals are unequal, but no parameter is a survival. Use Parameter(kind='survival').")
    if isinstance(data, Histories):
        if process.recoveries and data._occasions.live_dead:
            again = ((data._events.array == 1).sum(1) > 1) & (data.freq != 0)
            if again.any():
                raise InputError(f"The animal in {data._name(int(again.argmax()))} is seen alive twice. Use LiveDead.")
        return
    individual = any(term == (Expression("id"),) for spec in process.parameters for term in spec.formula.random)
    for fault, cause in (
        (process.arrive is not None, "does not say when animals were first caught"),
        (process.joint, "does not hold what earlier encounters say of a hidden state"),
        (individual and not process.recoveries, "does not follow individuals, as (1 | id) needs"),
        ("gaps" in data._traits, "has lost which occasions were not surveyed"),
        ("rereleases" in data._traits and aged, "mixes the cohorts, so age is unknown"),
        ("rereleases" in data._traits and process.recoveries, "releases the dead again (see marray(recoveries=True))"),
        ("recoveries" in data._traits and not process.recoveries, "holds dead recoveries, which Recovery fits"),
    ):
        if fault:
            raise InputError(f"{name} cannot use this m-array, which {cause}. Give it the histories.")


def _check_population(model: Model, pool: Pool) -> None:
    """Everything that the parameters depend on must be known for the animals never caught."""
    if len({(data.times, tuple(data.intervals)) for data in pool.sets}) > 1:
        raise InputError("JollySeber takes a list of data sets as one study, so they must have the same occasions.")
    if (odd := pool.weight != pool.weight.round()).any():
        raise InputError(f"JollySeber counts whole animals, but {pool.name(pool.row[odd.argmax()])} has a fraction.")
    parts = [part for formula in model._formulas.values() for part in formula.components]
    for name, values in pool.units.covariates.items():
        numeric = not isinstance(values, Factor) and any(
            name in p.variables and p.function not in ("factor", "C") for p in parts
        )
        if numeric or len(raw(values)) > 1:
            raise InputError(
                f"The individual covariate {name} is unknown for the animals never caught, and Jolly-Seber models "
                f"them too. Use CJS for it, or (1 | id). If it codes a few lasting groups, write factor({name})."
            )
        if is_missing(values).any():
            raise InputError(
                f"{name} is missing in {pool.name(pool.units.row[is_missing(values).argmax()])}. Fill it in."
            )
    group, first = group_rows((raw(values)[0] for values in pool.units.covariates.values()), len(pool.units.row))
    if len(first) < len(group):
        rows = pool.units.row[group == np.bincount(group).argmax()][:2]
        raise InputError(
            f"{listing(map(pool.name, rows))} differ in their unsurveyed occasions, so it is unknown which apply "
            "to the animals never caught. In Jolly-Seber, '.' must fill an occasion for a whole group."
        )
