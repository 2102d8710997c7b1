"""Movement that remembers the site before."""

from typing import Any

import numpy as np

from cmrjax._arrays import Array
from cmrjax.data import limits
from cmrjax.likelihoods.matrices import constant
from cmrjax.models.base import ByName, Fixed, Priors, Process, StatesFromData, Study


class Memory(StatesFromData):
    """Movement `psi` depends on the `previous` site as well. At first capture that site is drawn from `pi`."""

    _can_close = False

    def __init__(
        self,
        phi: str = "~ state",
        p: str = "~ state",
        psi: str = "~ previous:state:to",
        pi: str = "~ state:previous",
        *,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        super().__init__({"phi": phi, "p": p, "psi": psi, "pi": pi}, priors, fixed, links, impute)

    def _process(self, study: Study) -> Process:
        sites, count = study.codes, len(study.codes)
        limits.check("states", count**2, "Memory has a state for each pair of sites. Merge some sites.")
        previous, here, same = {"previous": sites}, {"state": sites}, constant(np.eye(count))

        def transition(v: Any) -> Array:
            move = (v.phi[:, :, None] * v.psi)[:, :, None] * same[:, :, None]
            return move.reshape(count**2, count**2, *move.shape[4:])

        def at_site(pairs: Array) -> Array:
            seen = pairs[:, :, None] * same
            return seen.reshape(count**2, *seen.shape[2:])

        return Process(
            states=tuple(f"{before},{site}" for before in sites for site in sites),
            codes=sites,
            parameters=(
                self._survival("phi", previous, here),
                self._spec("p", previous, here, at="recapture"),
                self._movement("psi", sites, previous),
                self._spec("pi", here, previous, at="occasion", simplex="state"),
            ),
            transition=transition,
            observation=lambda v: at_site(v.p),
            first=lambda v: at_site(v.pi.swapaxes(0, 1)),
        )
