"""Checking that data suit a model, and pooling them as it needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmrjax._errors import InputError, unknown
from cmrjax.binding.variables import DESIGN_VARIABLES, axis_variables
from cmrjax.data import pooling
from cmrjax.data.events import first_and_last
from cmrjax.data.factors import in_order
from cmrjax.data.histories import Histories, from_marray
from cmrjax.data.marray import MArray
from cmrjax.data.pairs import fate_of
from cmrjax.data.pooling import Pool
from cmrjax.models.base import Model, Process, Study

_NEWER_VARIABLES = ("capture",)  # which give way to a covariate of the same name
_OF_AGE = {"age", "Age", "cohort", "Cohort"}


def check_model(model: Any) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        hint = f" Did you mean {model.__name__}()?" if isinstance(model, type) else " The model comes before the data."
        raise InputError(f"model must be a model such as cmr.CJS(), not {type(model).__name__}.{hint}")


def prepare(model: Model, given: Sequence[Histories | MArray], template: bool) -> tuple[Process, Pool]:
    """The model's matrices for these data, and the data pooled by the variables in its formulas."""
    sets = [_as_histories(model, data) for data in given]
    formulas = [*model._formulas.values(), *model._imputed.values()]
    named = list(dict.fromkeys([*(name for formula in formulas for name in formula.variables), *model._imputed]))
    named += [name for name in model._covariates() if name not in named]
    individual = list(dict.fromkeys(name for data in sets for name in pooling.covariate_names(data)))
    for name in (name for name in model._imputed if name not in individual or name in DESIGN_VARIABLES):
        raise unknown("covariate", name, individual, " in impute, which takes covariates of animals")
    for name in (name for name in model._covariates() if name not in individual):
        raise unknown("covariate", name, individual, f" among the options of {type(model).__name__}")
    codes = sets[0].states if len(sets) == 1 else in_order(code for data in sets for code in data.states)
    groups = tuple(name for name in named if name in individual and name not in DESIGN_VARIABLES)
    taken = tuple(
        name
        for name in _NEWER_VARIABLES
        if any(name in data._occasions.covariates for data in sets) or name in individual
    )
    process = model._bound_process(
        Study(codes=codes, groups=groups, paired=all(data._occasions.live_dead for data in sets), taken=taken)
    )

    needs_age = process.marking.age is not None or bool(_OF_AGE & set(named))
    _check_variables(process, sets, individual)
    for data in given:
        _check_intervals(model, process, data)
        process.frame.check_data(type(model).__name__, data)
        if isinstance(data, MArray):
            _check_marray(type(model).__name__, process, data, needs_age)
        elif data._occasions.live_dead:
            _check_pairs(type(model).__name__, process, data)
        elif process.marking.paired and not template:
            raise InputError(f"{type(model).__name__} needs data that were read with format='live-dead'.")
    if not template:
        sets = [process.frame.recast(type(model).__name__, data) for data in sets]

    changing = any(name not in data._covariates for name in model._imputed for data in sets)
    if changing and process.frame.models_arrival:
        raise InputError(
            f"{type(model).__name__} cannot impute a covariate that changes with time, since nothing tells its course "
            "before first capture. Use one value for each animal, or CJS."
        )
    events = pooling.stack_events(sets, process.codes, process.marking.any_code, process.marking.aliases)
    pool = pooling.pool(
        sets,
        events,
        codes=len(process.codes),
        names=groups,
        ages=_ages_at_marking(process, sets, events) if needs_age else None,
        whole=process.frame.models_arrival,
        apart=changing or any(spec.given_by_animal for spec in process.parameters),
    )
    process.frame.check_pool(type(model).__name__, pool, formulas)
    return process, pool


def _as_histories(model: Model, data: Histories | MArray) -> Histories:
    if isinstance(data, Histories):
        return data
    if "unobservable" in model._options:  # such a model may name the states that an m-array only numbers
        visible = [state for state in model._options["states"] or () if state not in model._options["unobservable"]]
        data = data._with_states(tuple(visible)) if visible else data
    return from_marray(data)


def _ages_at_marking(process: Process, sets: Sequence[Histories], events: np.ndarray) -> np.ndarray:
    ages = pooling.initial_ages(sets)
    if process.marking.age is None:
        return ages
    first, _ = first_and_last(events)
    first_event = np.maximum(events[np.arange(len(events)), first], 0)
    return process.marking.age(first_event, ages)


def _check_variables(process: Process, sets: Sequence[Histories], individual: list[str]) -> None:
    covariates = list(dict.fromkeys([*individual, *(name for data in sets for name in data._occasions.covariates)]))
    may_be_both = {"id", *(data.initial_age for data in sets)}
    for spec in process.parameters:
        built_in = [*DESIGN_VARIABLES, *axis_variables(spec)]
        for name in spec.formula.variables:
            if name not in built_in + covariates:
                raise unknown("variable", name, built_in + covariates, f" in the formula for {spec.name}")
            if name in built_in and name in covariates and name not in may_be_both:
                raise InputError(
                    f"The formula for {spec.name} names {name}, which is both a design variable and a covariate of "
                    "these data. Rename the covariate."
                )
        others = [each for each in spec.formula.random if not (each.of_animals and each.kind == "independent")]
        groupings = [part for each in others for part in each.grouping]
        if not spec.given and any("id" in part.variables for part in [*spec.formula.predictors, *groupings]):
            raise InputError(f"In the formula for {spec.name}, id can only stand in the random effect (1 | id).")


def _check_intervals(model: Model, process: Process, data: Histories | MArray) -> None:
    if (data.intervals == 0).any() and not model._can_close:
        raise InputError(
            f"{type(model).__name__} changes state at every occasion, so it cannot take intervals of 0. "
            "Merge those occasions."
        )
    if (
        (data.intervals != 1).any()
        and model._has_mortality
        and not any(spec.is_per_time for spec in process.parameters)
    ):
        raise InputError("The intervals are unequal, but no parameter is a survival. Use Parameter(kind='survival').")


def _check_pairs(model: str, process: Process, data: Histories) -> None:
    known = {*process.codes, *process.marking.aliases, "1", "2"}
    if strangers := [
        k for k, code in enumerate(data.states, 1) if code not in known and (data._events.array == k).any()
    ]:
        row = int((data._events.array == strangers[0]).any(1).argmax())
        raise InputError(
            f"{model} does not know the fate {fate_of(data.states[strangers[0] - 1])!r} in {data._name(row)}. If it is "
            "a cause of death, name it in causes=. If it is a resighting, use Barker."
        )
    if not process.marking.any_code:
        return
    seen_again = ((data._events.array == 1).sum(1) > 1) & (data.freq != 0)
    if seen_again.any():
        raise InputError(f"The animal in {data._name(int(seen_again.argmax()))} is seen alive twice. Use LiveDead.")


def _check_marray(model: str, process: Process, data: MArray, needs_age: bool) -> None:
    of_recoveries, mixes_cohorts = process.marking.any_code, "rereleases" in data._traits
    follows_individuals = any("id" in spec.formula.variables for spec in process.parameters)
    if process.frame.models_first_code:
        fault = "does not hold what earlier encounters say of a hidden state"
    elif follows_individuals and not of_recoveries:
        fault = "does not follow individuals, as (1 | id) needs"
    elif "gaps" in data._traits:
        fault = "has lost which occasions were not surveyed"
    elif mixes_cohorts and needs_age:
        fault = "mixes the cohorts, so age is unknown"
    elif mixes_cohorts and of_recoveries:
        fault = "releases the dead again (see marray(recoveries=True))"
    elif "recoveries" in data._traits and not of_recoveries:
        fault = "holds dead recoveries, which Recovery fits"
    else:
        return
    raise InputError(f"{model} cannot use this m-array, which {fault}. Give it the histories.")
