"""Multistate (Arnason-Schwarz)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmrjax._errors import InputError
from cmrjax.data import limits
from cmrjax.likelihoods.matrices import constant
from cmrjax.models.base import ByName, Fixed, Model, Priors, Process, StatesFromData, Study, state_names


class Multistate(StatesFromData):
    """Survival `phi` in a state, then movement `psi` to another, and detection `p` there.

    Parameters
    ----------
    states : sequence, optional
        The states in order. By default they are the codes in the data.
    unobservable : sequence
        States in which no animal is ever seen.
    """

    def __init__(
        self,
        phi: str = "~ state",
        p: str = "~ state",
        psi: str = "~ state:to",
        *,
        states: Sequence[Any] | None = None,
        unobservable: Sequence[Any] = (),
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        named = None if states is None else state_names("states", states)
        hidden = state_names("unobservable", unobservable)
        if named is not None and set(named) <= set(hidden):
            raise InputError("states must name at least one state in which animals can be seen.")
        super().__init__(
            {"phi": phi, "p": p, "psi": psi}, priors, fixed, links, impute, states=named, unobservable=hidden
        )

    def _process(self, study: Study) -> Process:
        hidden = self._options["unobservable"]
        states = tuple(dict.fromkeys((self._options["states"] or study.codes) + hidden))
        codes = tuple(state for state in states if state not in hidden)
        return moving(self, states, codes, codes)


def moving(model: Model, states: tuple[str, ...], visible: tuple[str, ...], codes: tuple[str, ...]) -> Process:
    """Survive, move, and be seen in the `visible` states, each under its code."""
    limits.check("states", len(states))
    shows = constant([[state == each for each in visible] for state in states]).reshape(len(states), -1, 1, 1, 1, 1)
    never = np.where([state in visible for state in states], np.nan, 0)[:, None, None, None]
    axis = {"state": states}
    return Process(
        states=states,
        codes=codes,
        parameters=(
            model._survival("phi", axis),
            model._spec("p", axis, at="recapture", known=None if visible == states else lambda _: never),
            model._movement("psi", states),
        ),
        transition=lambda v: v.phi[:, None] * v.psi,
        observation=lambda v: v.p[:, None] * shows,
        first=lambda v: shows,
    )
