"""States that are not always recorded."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmrjax._arrays import Array
from cmrjax._errors import InputError
from cmrjax.frames.first_capture import FirstCapture
from cmrjax.likelihoods.matrices import constant
from cmrjax.models.base import ByName, Fixed, Priors, Process, StatesFromData, Study, state_names


class UnknownState(StatesFromData):
    """A seen animal's state is recorded with `delta`; otherwise the code `unknown` is.

    The state at first capture is drawn from `pi`. With ``psi=None`` it never changes, as with uncertain sex.
    """

    def __init__(
        self,
        unknown: str | int,
        phi: str = "~ state",
        p: str = "~ state",
        psi: str | None = "~ state:to",
        delta: str = "~ state",
        pi: str = "~ state",
        *,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        if len(codes := state_names("unknown", unknown)) != 1:
            raise InputError(f"unknown must be the one code that stands for an unknown state, not {unknown!r}.")
        formulas = {"phi": phi, "p": p, "psi": psi, "delta": delta, "pi": pi}
        options = {"unknown": codes[0]} | ({"psi": None} if psi is None else {})
        super().__init__(
            {name: text for name, text in formulas.items() if name not in options},
            priors,
            fixed,
            links,
            impute,
            **options,
        )

    def _shown(self) -> dict[str, Any]:
        return {"unknown": None} | self._options

    def _process(self, study: Study) -> Process:
        code, moves = self._options["unknown"], "psi" in self._formulas
        states = tuple(each for each in study.codes if each != code)
        if code not in study.codes or not states:
            raise InputError(
                f"The data must hold the code unknown={code!r} and others, but hold: {', '.join(study.codes)}."
            )
        count, axis = len(states), {"state": states}
        own, other = constant(np.eye(count, count + 1)), constant(np.arange(count + 1) == count)

        def assignment(v: Any) -> Array:
            return v.delta[:, None] * own + (1 - v.delta[:, None]) * other

        return Process(
            states=states,
            codes=(*states, code),
            parameters=(
                self._survival("phi", axis),
                self._spec("p", axis, at="recapture"),
                *([self._movement("psi", states)] if moves else []),
                self._spec("delta", axis, at="occasion"),
                self._spec("pi", axis, at="occasion", simplex="state"),
            ),
            transition=lambda v: v.phi[:, None] * (v.psi if moves else constant(np.eye(count))),
            observation=lambda v: v.p[:, None] * assignment(v),
            first=lambda v: v.pi[:, None] * assignment(v),
            frame=FirstCapture(models_first_code=True),
        )

    def _simulated_codes(self, states: Sequence[str], count: int) -> tuple[str, ...]:
        code = self._options["unknown"]
        own = super()._simulated_codes([state for state in states if state != code], count)
        if code in own:
            raise InputError(f"The values imply the states {', '.join(own)}, but {code!r} is the code for unknown.")
        return (*own, code)
