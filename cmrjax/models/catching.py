"""What the models of first captures share: detection by class and capture, and what is unknown before marking."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmrjax._axes import GRID_TIME
from cmrjax._errors import InputError, whole
from cmrjax.data import limits
from cmrjax.design.formulas import Expression, Formula, parameter_of
from cmrjax.design.grid import Spec
from cmrjax.frames.closed.frame import Periods
from cmrjax.frames.sampled import CAUGHT
from cmrjax.models.base import ByName, Fixed, Model, Priors, Study

CAPTURES = ("first", "again")


def refuse_ages(model: Model) -> None:
    """Age counts from marking, so it cannot describe an animal before then."""
    for name, formula in (model._formulas | model._imputed).items():
        if aged := [each for each in formula.variables if each.lower() in ("age", "cohort")]:
            raise InputError(
                f"The formula for {name} uses {aged[0]}, which is unknown for the animals never caught, and "
                f"{type(model).__name__} models them too. Leave it out, or estimate survival by age with CJS."
            )


def by_levels(names: Sequence[str]) -> Formula:
    """The formula with a free value for each combination of these variables."""
    factors = tuple(Expression(name, "factor", (Expression(name),)) for name in names)
    return Formula(text="~ " + (":".join(names) or "1"), terms=(factors,), components=factors)


def detection(model: Model, study: Study, states: tuple[str, ...], anew: bool = False, **options: Any) -> Spec:
    """`p` on the axes (state, capture), each of length 1 unless it matters. With `anew`, each period starts afresh."""
    responds = "capture" in model._formulas["p"].variables and "capture" not in study.taken

    def known(variables: Any) -> np.ndarray:
        """Nobody can be caught again at the start."""
        clock = variables["period" if anew else "time"].codes
        starts = np.diff(clock, axis=GRID_TIME, prepend=-1) != 0 if anew else clock == clock.min()
        return np.where(starts & (variables["capture"].codes == 1), 0, np.nan)

    by_state = {"state": states} if len(states) > 1 else {"_state": states}
    by_capture = {"capture": CAPTURES} if responds else {"_capture": CAPTURES[:1]}
    return model._spec(
        "p", by_state, by_capture, at="occasion", detection=True, known=known if responds else None, **options
    )


class ClosedPeriods(Model):
    """A model with closed periods, in which animals may fall in hidden classes."""

    _is_tested = False

    def __init__(
        self,
        formulas: dict[str, Any],
        pi: str,
        classes: int,
        conditional: bool,
        priors: Priors,
        fixed: Fixed,
        links: ByName,
        impute: ByName,
        **options: Any,
    ) -> None:
        limits.check("states", whole("classes", classes, 1))
        if not isinstance(conditional, bool | np.bool_):
            raise InputError(f"conditional must be True or False, not {conditional!r}.")
        formulas = formulas | ({"pi": pi} if classes > 1 else {})
        super().__init__(
            formulas, priors, fixed, links, impute, classes=int(classes), conditional=bool(conditional), **options
        )
        refuse_ages(self)
        if (classes > 1) != ("state" in self._formulas["p"].variables):
            raise InputError("Classes of catchability need both classes=2 or more, and state in the formula for p.")
        if self._imputed and not conditional:
            raise InputError("impute= describes the animals that were caught, so it needs conditional=True.")
        if sized := [label for label in (*self._priors, *self._fixed) if parameter_of(label) == "N"]:
            raise InputError(f"{sized[0]} follows from p, with the prior 1 / N. It cannot be fixed or have another.")

    @property
    def _classes(self) -> tuple[str, ...]:
        count = self._options["classes"]
        return tuple(str(k + 1) for k in range(count)) if count > 1 else ("in",)

    def _frame(self, robust: bool, away: int | None = None) -> Periods:
        return Periods(
            robust=robust,
            conditional=self._options["conditional"],
            maximised=self._maximised,
            imputed=tuple(self._imputed),
            away=away,
        )

    def _catching(self, study: Study, frame: Periods) -> list[Spec]:
        """`p`, and where they are needed `pi` and the parameter behind N."""
        classes = self._classes
        specs = [detection(self, study, classes, anew=frame.robust, ordered=len(classes) > 1)]
        if len(classes) > 1:
            specs.append(self._spec("pi", {"state": classes}, at="occasion", simplex="state", relevant=frame.openings))
        if self._maximised and not frame.conditional:
            formula = by_levels([*study.groups, "period"] if frame.robust else study.groups)
            specs.append(Spec(name=CAUGHT, formula=formula, at="occasion", relevant=frame.openings))
        return specs

    def _for_mle(self) -> Model:
        return self._as_maximised()

    def _for_values(self, values: Mapping[str, Any]) -> Model:
        """Without N among the values, it is summed out under its prior."""
        return self._for_mle() if any(parameter_of(str(name)) == "N" for name in values) else self

    def _for_simulation(self, values: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
        return self, dict(values.items())
