"""Jolly-Seber by data augmentation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cmrjax._axes import GRID_TIME
from cmrjax._errors import InputError, unknown, whole
from cmrjax.design.formulas import Expression, Formula, parameter_of
from cmrjax.design.grid import Spec
from cmrjax.frames.population.frame import Population
from cmrjax.frames.population.term import CAUGHT, INCLUSION
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import ByName, Fixed, Model, Priors, Process, Study, one_code

_FORMS = ("superpopulation", "occupancy", "multistate")


class JollySeber(Model):
    """Survival, recruitment and population size, from whole histories.

    Parameters
    ----------
    entry : str
        The formula for `b` in the superpopulation form, and for `gamma` in the others.
    parameterization : {'superpopulation', 'occupancy', 'multistate'}
    augment : int, optional
        The all-zero histories added to each group. By default it is raised until it does not matter.
    r : str, optional
        A formula for the recovery of marked animals. Code 2 then means found dead.
    """

    _augmented = True

    def __init__(
        self,
        phi: str = "~ 1",
        p: str = "~ 1",
        entry: str = "~ time",
        *,
        parameterization: str = "superpopulation",
        augment: int | None = None,
        r: str | None = None,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        if parameterization not in _FORMS:
            raise unknown("parameterization", parameterization, _FORMS)
        formulas = {"phi": phi, "p": p, "entry": entry} | ({} if r is None else {"r": r})
        augment = None if augment is None else whole("augment", augment, 0)
        super().__init__(formulas, priors, fixed, links, impute, parameterization=parameterization, augment=augment)
        for name, formula in self._formulas.items():
            if aged := [each for each in formula.variables if each.lower() in ("age", "cohort")]:
                raise InputError(
                    f"The formula for {name} uses {aged[0]}, which is unknown for the animals never caught, and "
                    "Jolly-Seber models them too. Leave it out, or estimate survival by age with CJS."
                )
        if odd := {"id", "trap"} & set(self._formulas["entry"].variables):
            raise InputError(f"Entry cannot depend on {odd.pop()}: an animal enters once, before it can be caught.")

    def _identity(self) -> tuple[Any, ...]:
        return *super()._identity(), self._augmented

    def _compiled_options(self) -> dict[str, Any]:
        """The amount of augmentation is data, but whether there is any shapes the code."""
        return self._options | {"augment": self._augmented}

    def _process(self, study: Study) -> Process:
        shares = self._options["parameterization"] == "superpopulation"
        groups = tuple(Expression(name, "factor", (Expression(name),)) for name in study.groups)
        by_group = Formula(text="~ " + (":".join(study.groups) or "1"), terms=(groups,), components=groups)
        entry = self._entry(by_group)
        frame = Population(entry=entry.name, shares=shares, augmented=self._augmented, augment=self._options["augment"])
        marked = [self._survival("phi"), self._spec("p", at="occasion", detection=True)]
        arriving = [entry]
        if shares:
            arriving.append(Spec(name=INCLUSION if self._augmented else CAUGHT, formula=by_group, at="study"))

        if "r" not in self._formulas:
            return Process(
                states=("alive",),
                codes=one_code(study),
                parameters=(*marked, *arriving),
                transition=lambda v: matrix([[v.phi]]),
                observation=lambda v: matrix([[v.p]]),
                first=lambda v: matrix([[1]]),
                frame=frame,
            )
        return Process(
            states=("alive", "recovered"),
            codes=("1", "2"),
            parameters=(*marked, self._spec("r", closed=0.0), *arriving),
            transition=lambda v: matrix([[v.phi, (1 - v.phi) * v.r], [0, 0]]),
            observation=lambda v: matrix([[v.p, 0], [0, 1]]),
            first=lambda v: matrix([[1, 0], [0, 0]]),
            frame=frame,
        )

    def _entry(self, by_group: Formula) -> Spec:
        """Entry is labelled `b` or `gamma` when it has a free value per occasion, and `entry` otherwise."""
        formula, shares = self._formulas["entry"], self._options["parameterization"] == "superpopulation"
        groups = [part.text for part in by_group.components]
        if not shares and (absent := [part for part in by_group.components if part.text not in formula.variables]):
            # gamma sets the size of the superpopulation, so every group needs its own.
            crossed = [(*own, *term) for own in ((), absent) for term in formula.terms]
            formula = replace(formula, terms=tuple(sorted(crossed, key=len)), components=(*absent, *formula.components))
        plain = [part.variables[0] for part in formula.components if part.function in ("", "factor", "C")]
        free = "time" in plain and set(plain) <= {"time", *groups} and len(plain) == len(formula.components)
        free = free and formula.is_plain and any(len(term) == len(plain) for term in formula.terms)
        name = ("b" if shares else "gamma") if free else "entry"

        def known(variables: Any) -> np.ndarray:
            opens = np.diff(variables["Time"], axis=GRID_TIME, prepend=-1) > 0
            return np.where(opens, np.nan, 0)

        return Spec(name, formula, "occasion", simplex="time" if shares else "", known=known, start=0 if shares else -2)

    def _shares(self, keep: Sequence[str], **changes: Any) -> "JollySeber":
        """The superpopulation form, without priors, and with the fixed values of the parameters to `keep`."""
        fixed = {name: value for name, value in self._fixed.items() if parameter_of(name) in keep}
        return self._with(parameterization="superpopulation", priors=None, fixed=fixed, **changes)

    def _for_mle(self) -> "JollySeber":
        keep = ["phi", "p", "r"]
        if self._options["parameterization"] == "superpopulation":
            keep += ["b", "entry"]
        if lost := [name for name in self._fixed if parameter_of(name) not in keep]:
            raise InputError(f"This likelihood is written with b and N_super, so {lost[0]} cannot be fixed in it.")
        model = self._shares(keep)
        model.__dict__["_augmented"] = False
        return model

    def _for_simulation(self, values: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
        """The superpopulation is part of a simulation's design, so its value is passed over."""
        return super()._for_simulation(
            {name: value for name, value in values.items() if parameter_of(str(name)) != "N_super"}
        )

    def _for_values(self, values: Mapping[str, Any]) -> "JollySeber":
        named = {parameter_of(str(name)) for name in values}
        shares, model = self._options["parameterization"] == "superpopulation", self
        if "entry" not in named and not (named & {"gamma"} and not shares):
            if "b" in named and (not shares or "time" not in self._formulas["entry"].variables):
                model = self._shares(("phi", "p", "r"), entry="~ time")
            elif "gamma" in named and "b" not in named:
                return self._with(parameterization="occupancy", entry="~ time", priors=None)
        sized = "N_super" in named and "inclusion" not in named
        return model._for_mle() if sized and model._options["parameterization"] == "superpopulation" else model
