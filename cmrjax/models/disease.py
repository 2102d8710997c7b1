"""Disease with false negatives."""

from typing import Any

from cmrjax._arrays import Array
from cmrjax.frames.first_capture import FirstCapture
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import ByName, Fixed, Model, Priors, Process, Study

_STATES = ("healthy", "infected")


class Disease(Model):
    """Codes 1 no disease recorded, 2 disease recorded. An infected animal is recorded as healthy with `beta`."""

    def __init__(
        self,
        phi: str = "~ state",
        p: str = "~ state",
        psi: str = "~ state:to",
        beta: str = "~ 1",
        pi: str = "~ state",
        *,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        super().__init__({"phi": phi, "p": p, "psi": psi, "beta": beta, "pi": pi}, priors, fixed, links, impute)

    def _process(self, study: Study) -> Process:
        def assignment(v: Any) -> Array:
            return matrix([[1, 0], [v.beta, 1 - v.beta]])

        axis = {"state": _STATES}
        return Process(
            states=_STATES,
            codes=("1", "2"),
            parameters=(
                self._survival("phi", axis),
                self._spec("p", axis, at="recapture"),
                self._movement("psi", _STATES),
                self._spec("beta", at="occasion"),
                self._spec("pi", axis, at="occasion", simplex="state"),
            ),
            transition=lambda v: v.phi[:, None] * v.psi,
            observation=lambda v: v.p[:, None] * assignment(v),
            first=lambda v: v.pi[:, None] * assignment(v),
            frame=FirstCapture(models_first_code=True),
        )
