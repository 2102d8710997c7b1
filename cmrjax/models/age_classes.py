"""Age classes as states."""

from collections.abc import Mapping

import numpy as np

from cmrjax._arrays import Array
from cmrjax._errors import InputError
from cmrjax.likelihoods.matrices import constant
from cmrjax.models.base import ByName, Fixed, Priors, Process, StatesFromData, Study, transients


class AgeClasses(StatesFromData):
    """The codes are age classes in ascending order. A survivor moves up one class, and stays in the last."""

    _can_close = False

    def __init__(
        self,
        phi: str = "~ state",
        p: str = "~ 1",
        *,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        super().__init__({"phi": phi, "p": p}, priors, fixed, links, impute)

    def _process(self, study: Study) -> Process:
        classes, axis = study.codes, {"state": study.codes}
        if len(classes) < 2:
            raise InputError(
                "AgeClasses needs a code for each of at least two classes. For age since marking in histories of "
                "0 and 1, use CJS(phi='~ bins(Age, 0, 1)')."
            )
        same = np.eye(len(classes))
        older = constant(same[np.minimum(np.arange(len(classes)) + 1, len(classes) - 1)])

        return Process(
            states=classes,
            codes=classes,
            parameters=(self._survival("phi", axis), self._spec("p", axis, at="recapture")),
            transition=lambda v: v.phi[:, None] * older,
            observation=lambda v: v.p[:, None] * constant(same),
            first=lambda v: constant(same),
        )

    def _derived(self, labelled: Mapping[str, Array], states: tuple[str, ...]) -> dict[str, Array]:
        found = transients(labelled)
        if len(states) == 2:
            found |= transients(labelled, new=f"phi[{states[0]}]", resident=f"phi[{states[1]}]")
        return found
