"""What kind of model each covariate in `impute` gets, and whether its formula can be used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from cmrjax._errors import InputError, unknown
from cmrjax.data.factors import Factor, is_missing, label, raw
from cmrjax.data.pooling import Pool
from cmrjax.design.formulas import Expression, Formula
from cmrjax.design.grid import Spec
from cmrjax.design.links import Identity

PREVIOUS = "previous"
_OF_MARKING = ("cohort", "Cohort")
_OF_OCCASIONS = ("time", "Time", "age", "Age", "period", PREVIOUS)


@dataclass(frozen=True)
class Covariate:
    """An individual covariate with a model. It is a group if it has `levels`, and otherwise a number."""

    name: str
    formula: Formula
    levels: tuple[str, ...]
    stored: np.ndarray  # what its array holds for each level
    changes: bool
    mean: float  # of a number's known values
    sd: float

    def spec(self, latent: int = 0) -> Spec:
        """Its model, as a parameter. `latent` values are sampled."""
        if self.levels:
            axis = {self.name: self.levels}
            return Spec(name=self.name, formula=self._by_level(), at="study", axes=(axis,), simplex="state")
        return Spec(
            name=self.name,
            formula=self.formula,
            at="occasion" if self.changes else "study",
            link=Identity(),
            response=(self.mean, self.sd),
            latent=latent,
        )

    def first_spec(self) -> Spec:
        """The model of a changing number at first capture."""
        constant = Formula(text="~ 1", terms=((),), components=())
        return replace(self.spec(), name=first_name(self.name), formula=constant, at="study")

    def _by_level(self) -> Formula:
        """Each level has its own coefficients. Of two levels, the second's are simply the formula's."""
        formula, own = self.formula, Expression(self.name)
        saturated = formula.is_plain and any(len(term) == len(formula.components) for term in formula.terms)
        if len(self.levels) == 2 and not saturated:
            return formula
        crossed = [*formula.terms, *((*term, own) for term in formula.terms)]
        return replace(formula, terms=tuple(sorted(crossed, key=len)), components=(*formula.components, own))


def first_name(name: str) -> str:
    """The name of a changing number's model at first capture."""
    return f"first({name})"


def in_order(imputed: Mapping[str, Formula]) -> list[str]:
    """The names, each after those that its formula uses."""
    uses = {name: [other for other in formula.variables if other in imputed] for name, formula in imputed.items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        raise InputError(
            f"The formulas in impute go round in a circle: {' on '.join(error.args[1])}. Give one of them '~ 1'. "
            "For a number that depends on its own last value, write '~ previous'."
        ) from None


def describe(imputed: Mapping[str, Formula], formulas: Sequence[Formula], pool: Pool) -> list[Covariate]:
    """The covariates, each after those that it depends on. `formulas` are those of the model's parameters."""
    every = [*formulas, *imputed.values()]
    as_factors = [part.arguments[0] for each in every for part in each.predictors if part.function in ("factor", "C")]
    grouping = {part.text for part in [*as_factors, *(part for each in every for part in each.groupings)]}
    found = [_covariate(name, imputed[name], pool, name in grouping) for name in in_order(imputed)]
    for covariate in found:
        _check_formula(covariate, pool)
    return found


def _covariate(name: str, formula: Formula, pool: Pool, is_grouping: bool) -> Covariate:
    values = pool.units.covariates[name]
    known, changes = raw(values)[~is_missing(values)], len(raw(values)) > 1
    stored = np.unique(known)
    if len(stored) < 2:
        raise InputError(f"All the known values of {name} are alike, so they say nothing of the missing ones.")
    if isinstance(values, Factor):
        levels = tuple(values.levels[code] for code in stored)
    else:  # a number with two values, such as a sex of 0 or 1, is no normal variable
        levels = tuple(map(label, stored)) if is_grouping or len(stored) == 2 else ()
    if levels and changes:
        raise InputError(
            f"{name} is a group that changes with time, which is a state. Put it in the histories, and use Multistate "
            "or UnknownState."
        )
    return Covariate(
        name=name, formula=formula, levels=levels, stored=stored, changes=changes, mean=known.mean(), sd=known.std()
    )


def _check_formula(covariate: Covariate, pool: Pool) -> None:
    name, formula = covariate.name, covariate.formula
    valid = [other for other, values in pool.units.covariates.items() if len(raw(values)) == 1]
    valid += _OF_MARKING
    if covariate.changes:
        valid += [*_OF_OCCASIONS, *(other for data in pool.sets for other in data._occasions.covariates)]
    if PREVIOUS in formula.variables and PREVIOUS not in valid:
        raise InputError(
            f"{name} has one value for each animal, so it has no previous one. Give it a value for each occasion, "
            f"with NaN where it is unknown, or write impute={{{name!r}: '~ 1'}}."
        )
    if strangers := [variable for variable in formula.variables if variable not in valid]:
        raise unknown("variable", strangers[0], valid, f" in the formula for {name}, which takes only these")
    if not covariate.levels and () not in formula.terms:
        raise InputError(f"The formula for {name} needs its intercept: {formula.text!r} has none.")
