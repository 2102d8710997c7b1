"""Jolly-Seber by data augmentation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cmrjax._axes import GRID_TIME
from cmrjax._errors import InputError, unknown, whole
from cmrjax.data.pooling import Pool
from cmrjax.design.formulas import Formula, parameter_of
from cmrjax.design.grid import Spec
from cmrjax.frames.population.frame import Population
from cmrjax.frames.population.term import INCLUSION
from cmrjax.frames.sampled import CAUGHT
from cmrjax.likelihoods.matrices import constant, matrix
from cmrjax.models.base import ByName, Fixed, Model, Priors, Process, StatesFromData, Study, one_code
from cmrjax.models.catching import by_levels, detection, refuse_ages

_OF_MARKED = ("phi", "p", "r", "psi", "pi")  # and of states: the parameters that all the forms share
_FORMS = ("superpopulation", "occupancy", "multistate")


class JollySeber(StatesFromData):
    """Survival, recruitment and population size, from whole histories.

    Parameters
    ----------
    p : str
        It may name `capture`, which is `first` up to an animal's first capture and `again` after it.
    entry : str
        The formula for `b` in the superpopulation form, and for `gamma` in the others.
    parameterization : {'superpopulation', 'occupancy', 'multistate'}
    augment : int, optional
        The all-zero histories added to each group. By default it is raised until it does not matter.
    r : str, optional
        A formula for the recovery of marked animals. Code 2 then means found dead.
    psi, pi : str, optional
        A formula for movement makes each code a state. Animals then enter the states in the shares `pi`.
    introduced : str, optional
        A covariate that is 1 for the animals that were put into the population, at their first capture.
    """

    def __init__(
        self,
        phi: str = "~ 1",
        p: str = "~ 1",
        entry: str = "~ time",
        *,
        parameterization: str = "superpopulation",
        augment: int | None = None,
        r: str | None = None,
        psi: str | None = None,
        pi: str = "~ state",
        introduced: str | None = None,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        if parameterization not in _FORMS:
            raise unknown("parameterization", parameterization, _FORMS)
        if r is not None and psi is not None:
            raise InputError("With psi every code is a live state, so none is left for the recoveries of r. Drop one.")
        formulas = {"phi": phi, "p": p, "entry": entry} | ({} if r is None else {"r": r})
        formulas |= {} if psi is None else {"psi": psi, "pi": pi}
        options: dict[str, Any] = {"parameterization": parameterization}
        options["augment"] = None if augment is None else whole("augment", augment, 0)
        if introduced is not None:
            options["introduced"] = str(introduced)
        super().__init__(formulas, priors, fixed, links, impute, **options)
        refuse_ages(self)
        for name in {"entry", "pi"} & set(formulas):
            if odd := {"id", "trap"} & set(self._formulas[name].variables):
                raise InputError(f"Entry cannot depend on {odd.pop()}: an animal enters once, before it can be caught.")

    def _compiled_options(self) -> dict[str, Any]:
        """The amount of augmentation is data."""
        return self._options | {"augment": None}

    def _covariates(self) -> tuple[str, ...]:
        return (self._options["introduced"],) if "introduced" in self._options else ()

    def _process(self, study: Study) -> Process:
        groups = tuple(name for name in study.groups if name not in (*self._imputed, *self._covariates()))
        entry = self._entry(by_levels(groups))
        frame = Population(
            entry=entry.name,
            shares=self._options["parameterization"] == "superpopulation",
            augmented=not self._maximised,
            augment=self._options["augment"],
            grouped_by=groups,
            states=study.codes if "psi" in self._formulas else (),
            introduced=self._options.get("introduced"),
            imputed=tuple(self._imputed),
        )
        arriving = [replace(entry, relevant=frame.wild)]
        if frame.shares:
            name = CAUGHT if self._maximised else INCLUSION
            arriving.append(Spec(name=name, formula=by_levels(groups), at="study", relevant=frame.wild))
        marked = self._in_states(study, frame) if frame.states else self._in_one_state(study)
        return replace(marked, parameters=(*marked.parameters, *arriving), frame=frame)

    def _in_one_state(self, study: Study) -> Process:
        """A marked animal is caught with the last of the `p` by capture."""
        parameters = (self._survival("phi"), detection(self, study, ("alive",)))
        if "r" not in self._formulas:
            return Process(
                states=("alive",),
                codes=one_code(study),
                parameters=parameters,
                transition=lambda v: matrix([[v.phi]]),
                observation=lambda v: matrix([[v.p[0, -1]]]),
                first=lambda v: matrix([[1]]),
            )
        return Process(
            states=("alive", "recovered"),
            codes=("1", "2"),
            parameters=(*parameters, self._spec("r", closed=0.0)),
            transition=lambda v: matrix([[v.phi, (1 - v.phi) * v.r], [0, 0]]),
            observation=lambda v: matrix([[v.p[0, -1], 0], [0, 1]]),
            first=lambda v: matrix([[1, 0], [0, 0]]),
        )

    def _in_states(self, study: Study, frame: Population) -> Process:
        states, axis = frame.states, {"state": frame.states}
        if len(states) < 2:
            raise InputError(f"psi needs several states, but the only code in these data is {states[0]}.")
        shows = constant(np.eye(len(states)))

        def where_animals_enter(pool: Pool) -> np.ndarray:
            return pool.sets[0]._occasions.opens[:, None] & frame.wild(pool)

        return Process(
            states=states,
            codes=states,
            parameters=(
                self._survival("phi", axis),
                detection(self, study, states),
                self._movement("psi", states),
                self._spec("pi", axis, at="occasion", simplex="state", relevant=where_animals_enter),
            ),
            transition=lambda v: v.phi[:, None] * v.psi,
            observation=lambda v: v.p[:, -1:] * shows,
            first=lambda v: shows,
        )

    def _simulated_codes(self, states: Sequence[str], count: int) -> tuple[str, ...]:
        return super()._simulated_codes(states, count) if "psi" in self._formulas else ("1",)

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
        keep = [*_OF_MARKED, *self._imputed]
        if self._options["parameterization"] == "superpopulation":
            keep += ["b", "entry"]
        if lost := [name for name in self._fixed if parameter_of(name) not in keep]:
            raise InputError(f"This likelihood is written with b and N_super, so {lost[0]} cannot be fixed in it.")
        return self._shares(keep)._as_maximised()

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
                model = self._shares((*_OF_MARKED, *self._imputed), entry="~ time")
            elif "gamma" in named and "b" not in named:
                return self._with(parameterization="occupancy", entry="~ time", priors=None)
        sized = "N_super" in named and "inclusion" not in named
        return model._for_mle() if sized and model._options["parameterization"] == "superpopulation" else model
