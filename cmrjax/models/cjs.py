"""Cormack-Jolly-Seber."""

from collections.abc import Mapping

from cmrjax._arrays import Array
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import ByName, Fixed, Model, Priors, Process, Study, one_code, transients


class CJS(Model):
    """Apparent survival `phi` and detection `p` of marked animals."""

    def __init__(
        self,
        phi: str = "~ 1",
        p: str = "~ 1",
        *,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        super().__init__({"phi": phi, "p": p}, priors, fixed, links, impute)

    def _process(self, study: Study) -> Process:
        return Process(
            states=("alive",),
            codes=one_code(study),
            parameters=(self._survival("phi"), self._spec("p", at="recapture")),
            transition=lambda v: matrix([[v.phi]]),
            observation=lambda v: matrix([[v.p]]),
            first=lambda v: matrix([[1]]),
        )

    def _derived(self, labelled: Mapping[str, Array], states: tuple[str, ...]) -> dict[str, Array]:
        return transients(labelled)
