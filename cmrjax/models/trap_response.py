"""Trap response."""

from typing import Any

from cmrjax._arrays import Array
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import ByName, Fixed, Model, Priors, Process, Study, one_code

_STATES = ("seen", "unseen")


class TrapResponse(Model):
    """Detection depends on whether the animal was seen at the occasion before: `p[seen]`, `p[unseen]`."""

    def __init__(
        self,
        phi: str = "~ 1",
        p: str = "~ trap",
        *,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        super().__init__({"phi": phi, "p": p}, priors, fixed, links, impute)

    def _process(self, study: Study) -> Process:
        def transition(v: Any) -> Array:
            return matrix([[phi * p, phi * (1 - p)] for phi, p in zip(v.phi, v.p, strict=True)])

        axis = {"trap": _STATES, "state": _STATES}
        return Process(
            states=_STATES,
            codes=one_code(study),
            parameters=(self._survival("phi", axis), self._spec("p", axis, at="recapture", detection=True)),
            transition=transition,
            observation=lambda v: matrix([[1], [0]]),
            first=lambda v: matrix([[1], [0]]),
        )
