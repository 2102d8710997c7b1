"""Live encounters with dead recoveries (Burnham)."""

from typing import Any

from cmrjax._arrays import Array
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import ByName, Fixed, Model, Priors, Process, Study


class LiveDead(Model):
    """Codes 1 seen alive, 2 found dead. True survival `s`, detection `p`, recovery `r`, and site `fidelity`."""

    def __init__(
        self,
        s: str = "~ 1",
        p: str = "~ 1",
        r: str = "~ 1",
        fidelity: str = "~ 1",
        *,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        super().__init__({"s": s, "p": p, "r": r, "fidelity": fidelity}, priors, fixed, links, impute)

    def _process(self, study: Study) -> Process:
        def transition(v: Any) -> Array:
            found = (1 - v.s) * v.r
            return matrix([[v.s * v.fidelity, v.s * (1 - v.fidelity), found], [0, v.s, found], [0, 0, 0]])

        return Process(
            states=("inside", "outside", "recovered"),
            codes=("1", "2"),
            parameters=(
                self._survival("s"),
                self._spec("p", at="recapture", detection=True),
                self._spec("r", closed=0.0),
                self._spec("fidelity", closed=1.0),
            ),
            transition=transition,
            observation=lambda v: matrix([[v.p, 0], [0, 0], [0, 1]]),
            first=lambda v: matrix([[1, 0], [0, 0], [0, 0]]),
        )
