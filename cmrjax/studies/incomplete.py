"""Simulating the covariates in `impute`: drawing them from their models, and then hiding some of their values."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, unknown
from cmrjax.binding.missing.changing import Changing
from cmrjax.binding.missing.covariates import PREVIOUS, first_name, in_order
from cmrjax.binding.missing.term import Normal, Shares
from cmrjax.binding.problem import Problem
from cmrjax.data.covariates import typed, varying
from cmrjax.design.formulas import parameter_of
from cmrjax.likelihoods.sampling import choose
from cmrjax.models.base import Model
from cmrjax.studies.releases import key_parts

Covariates = dict[str, Any]


class Incomplete:
    """`model` is the one to simulate from: it keeps only those of the covariates' models that have values."""

    def __init__(self, model: Model, values: Mapping[str, Any], missing: Any) -> None:
        self.values, self.missing = values, _checked({} if missing is None else missing)
        self.changing = [name for name, formula in model._imputed.items() if PREVIOUS in formula.variables]
        valued = {parameter_of(str(label)) for label in values}
        kept = {name: formula.text for name, formula in model._imputed.items() if name in valued}
        if len(kept) < len(model._imputed):
            dropped = {each for name in model._imputed if name not in kept for each in (name, first_name(name))}
            fixed = {label: value for label, value in model._fixed.items() if parameter_of(label) not in dropped}
            model = model._with(impute=kept, priors=None, fixed=fixed)
        self.model, self.names = model, in_order(model._imputed)

    def completed(
        self, given: Covariates, first: np.ndarray, occasions: int, bind: Callable[[Covariates], Problem], rng: Any
    ) -> Covariates:
        """The covariates with every lasting value drawn, for animals marked at the occasions `first`."""
        covariates, absent = dict(given), {}
        for name in self.names:
            if name in self.changing or np.ndim(given.get(name, 0)) == 2:
                covariates[name] = self._at_marking(name, given.get(name), first, occasions)
            else:
                column = typed(given.get(name, np.full(len(first), np.nan)))
                absent[name] = column.isna().to_numpy()
                covariates[name] = self._with_stand_ins(name, column, rng)
        for name in (name for name, rows in absent.items() if rows.any()):
            covariates[name] = covariates[name].mask(absent[name], self._drawn(name, bind(covariates), rng))
        return covariates

    def recorded(
        self, problem: Problem, values: np.ndarray, given: Covariates, caught: np.ndarray, seen: np.ndarray, rng: Any
    ) -> pd.DataFrame:
        """The covariates of the animals `caught`, as the data hold them. `seen` is (animal, occasion)."""
        template, pool = problem.pool.sets[0], problem.pool
        table = template._covariates.iloc[caught].copy()
        columns = varying(list(table), template.times)
        for model in problem.imputation.term.models if problem.imputation else ():
            if isinstance(model, Changing):
                course = model.course(problem.design.by_name(values))[0][:, 0, pool.unit[pool.inverse[caught]]]
                table = table.assign(**{name: x for name, x in zip(columns[model.name], course, strict=True) if name})
            elif model.name in given:
                table[model.name] = table[model.name].mask(typed(given[model.name]).isna().to_numpy()[caught])
        for name in (name for name in columns if name in {*self.changing, *self.names}):
            for column, is_seen in zip(columns[name], seen.T, strict=True):
                table = table if column is None else table.assign(**{column: table[column].where(is_seen)})
        for name, share in self.missing.items():
            if name not in table and name not in columns:
                raise unknown("covariate", name, [*table], " in missing")
            for column in filter(None, columns.get(name, [name])):
                table[column] = table[column].mask(rng.permutation(len(table)) < round(share * len(table)))
        return table

    def _at_marking(self, name: str, given: Any, first: np.ndarray, occasions: int) -> np.ndarray:
        """A changing number as (animal, occasion). What is NaN there follows from its model."""
        if np.ndim(given) == 2:
            return np.asarray(given, float)
        if given is None:
            raise InputError(
                f"Give {name} at first capture in covariates, as in covariates={{{name!r}: {{'mean': 0, 'sd': 1}}}}."
            )
        return np.where(np.arange(occasions) == first[:, None], np.asarray(given, float)[..., None], np.nan)

    def _with_stand_ins(self, name: str, column: pd.Series, rng: Any) -> pd.Series:
        """Arbitrary values in the gaps, so that the model can be bound."""
        levels = self._levels(name)
        if levels and column.isna().all():
            return pd.Series(pd.Categorical(np.resize(levels, len(column)), levels))
        known = column.dropna().to_numpy()
        return column.mask(column.isna(), np.resize(known, len(column)) if len(known) else rng.normal(size=len(column)))

    def _levels(self, name: str) -> list[str]:
        """Those that the values name, as in sex[male]."""
        levels = [key[-1] for key in key_parts(self.values.get(name))]
        cells = [label[len(name) + 1 : -1] for label in self.values if label.startswith(f"{name}[")]
        levels += [cell.split(",")[-1] for cell in cells]
        if len(set(levels)) == 1:
            raise InputError(f"The values name just one level of {name}. Give the share of each.")
        return list(dict.fromkeys(levels))

    def _drawn(self, name: str, problem: Problem, rng: Any) -> np.ndarray:
        """A value for each animal from the covariate's model."""
        assert problem.imputation is not None
        position, unit = self.names.index(name), problem.pool.unit[problem.pool.inverse]
        model, covariate = problem.imputation.term.models[position], problem.imputation.covariates[position]
        values = problem.design.by_name(problem.values_of(problem.frame.values_to_simulate(problem, self.values), rng))
        if isinstance(model, Normal):
            mean, sd = model.moments(values)
            return np.asarray(rng.normal(np.broadcast_to(mean[0], problem.pool.n_units)[unit], sd[0]))
        assert isinstance(model, Shares)
        chances = np.broadcast_to(model.chances(values)[:, 0], (len(covariate.levels), problem.pool.n_units))
        level = np.minimum(choose(chances[:, unit], rng), len(chances) - 1)
        return covariate.stored[level] if covariate.stored.dtype.kind == "f" else np.array(covariate.levels)[level]


def _checked(missing: Any) -> dict[str, float]:
    shares = missing.values() if isinstance(missing, Mapping) else [None]
    if not all(isinstance(share, int | float) and 0 <= share < 1 for share in shares):
        raise InputError(f"missing must give shares below 1 by covariate, as in {{'mass': 0.3}}, not {missing!r}.")
    return dict(missing)
