"""Finite mixtures (Pledger)."""

import numpy as np

from cmrjax._errors import InputError, whole
from cmrjax.data import limits
from cmrjax.frames.first_capture import FirstCapture
from cmrjax.likelihoods.matrices import constant
from cmrjax.models.base import ByName, Fixed, Model, Priors, Process, Study, one_code


class Mixture(Model):
    """Hidden classes 1..K that never change, drawn from `pi`, in ascending order of the first parameter to differ."""

    def __init__(
        self,
        phi: str = "~ 1",
        p: str = "~ state",
        pi: str = "~ state",
        *,
        classes: int = 2,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        super().__init__(
            {"phi": phi, "p": p, "pi": pi}, priors, fixed, links, impute, classes=whole("classes", classes, 2)
        )
        limits.check("states", classes)
        if not self._differing():
            raise InputError("The classes of a Mixture must differ: add state to the formula for phi or p.")

    def _differing(self) -> list[str]:
        return [name for name in ("phi", "p") if any(part.text == "state" for part in self._formulas[name].components)]

    def _process(self, study: Study) -> Process:
        classes = tuple(str(k + 1) for k in range(self._options["classes"]))
        axis, ordered = {"state": classes}, self._differing()[0]
        return Process(
            states=classes,
            codes=one_code(study),
            parameters=(
                self._survival("phi", axis, ordered=ordered == "phi"),
                self._spec("p", axis, at="recapture", ordered=ordered == "p"),
                self._spec("pi", axis, at="occasion", simplex="state"),
            ),
            transition=lambda v: v.phi[:, None] * constant(np.eye(len(classes))),
            observation=lambda v: v.p[:, None],
            first=lambda v: v.pi[:, None],
            frame=FirstCapture(models_first_code=True),
        )
