"""Temporary emigration."""

from cmrjax.models.base import ByName, Fixed, Model, Priors, Process, Study, one_code
from cmrjax.models.multistate import moving


class TemporaryEmigration(Model):
    """Movement `psi` between the states `in`, where animals are seen with `p`, and the unobservable `out`."""

    def __init__(
        self,
        phi: str = "~ 1",
        p: str = "~ 1",
        psi: str = "~ state:to",
        *,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        super().__init__({"phi": phi, "p": p, "psi": psi}, priors, fixed, links, impute)

    def _process(self, study: Study) -> Process:
        return moving(self, ("in", "out"), ("in",), one_code(study))
