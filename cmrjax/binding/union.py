"""One set of rows for a parameter of several models of the same data: each combination of all their variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmrjax._errors import InputError
from cmrjax.binding import derived
from cmrjax.binding.asking import Asked, Chosen, choose_rows
from cmrjax.binding.problem import Problem
from cmrjax.binding.query import Query
from cmrjax.design.formulas import Expression
from cmrjax.design.grid import Spec
from cmrjax.design.quantities import Combination


class Rows:
    """They are chosen on the grid of a model that has every variable, and then found on each model's own."""

    def __init__(self, problems: Sequence[Problem], name: str, at: Any, random: Any, seed: int) -> None:
        self.name, self.random, self.seed = name, random, seed
        if len({tuple(tuple(data.freq) for data in problem.pool.sets) for problem in problems}) > 1:
            raise InputError("The models' data hold their animals in other rows. Fit them all to one data set.")
        every = [(problem, asked) for problem in problems for asked in self._members(problem)]
        base, widest = max(every, key=lambda pair: np.prod(pair[1].grid.spec.sizes))
        for _, asked in every:
            _check_axes(asked.grid.spec, widest.grid.spec)
        terms = dict.fromkeys(term for _, asked in every for part in asked.parts for term in _terms(part, asked))
        key = next(key for key, own in base.model._formulas.items() if own is widest.grid.spec.formula)
        imputed = {covariate: own for problem in problems for covariate, own in problem.model._imputed.items()}
        model = base.model._with_variables(key, "~ " + (" + ".join(terms) or "1"), imputed)
        self.wide = Problem(model, base.sets)
        asked = Asked(self.wide, widest.layout.name)
        self.chosen = choose_rows([asked], at)
        query, quantity = Query(asked, self.chosen), base.quantities.get(name)
        self.frame = derived.timed_frame(query, quantity.at) if isinstance(quantity, Combination) else query.frame
        # A row of the data does not tell which value was filled in.
        filled = query.columns({each: asked.variables[each] for each in imputed if each in asked.variables})
        self.chosen.new.update({each: filled[each].to_numpy()[:: query.width] for each in filled})

    def query(self, problem: Problem) -> Query | derived.Combined:
        """One model's values at the rows."""
        *within, unit = self.chosen.places
        own_unit = problem.pool.unit[problem.pool.inverse[self.wide.pool.units.row[unit]]]
        together, quantity = self._members(problem), problem.quantities.get(self.name)
        absent = [np.zeros_like(unit)] * max(asked.grid.used.ndim - len(self.chosen.places) for asked in together)
        assert quantity is None or isinstance(quantity, Combination)
        return derived.at_rows(together, quantity, Chosen(places=(*absent, *within, own_unit), new=self.chosen.new))

    def _members(self, problem: Problem) -> list[Asked]:
        quantity = problem.quantities.get(self.name)
        random = self.random if quantity else derived.own_choices(problem, self.name, self.random)
        return derived.members(problem, self.name, quantity, random, self.seed)


def _terms(part: Expression, asked: Asked) -> list[str]:
    """The plainest terms that tell apart the rows which an expression does."""
    if part.function == "bins":
        return [part.text]
    quoted = {name: name if name.isidentifier() else f"`{name}`" for name in part.variables}
    return [f"factor({text})" if name in asked.coded else text for name, text in quoted.items()]


def _check_axes(own: Spec, widest: Spec) -> None:
    named = {name for axis in own.axes for name in axis} & {*own.formula.variables}
    pairs = zip(own.axes, own.sizes, widest.axes, strict=False)
    alike = len(own.axes) == len(widest.axes) and all(size == 1 or axis == other for axis, size, other in pairs)
    is_elsewhere = not own.axes and any(name in own.formula.variables for axis in widest.axes for name in axis)
    if is_elsewhere or (not alike and (named or own.simplex)):
        raise InputError(f"{own.name} has other states in some of these models, so it cannot be averaged over them.")
