"""Closed populations (Otis and others; Huggins; Pledger)."""

import numpy as np

from cmrjax.likelihoods.matrices import constant
from cmrjax.models.base import ByName, Fixed, Priors, Process, Study, one_code
from cmrjax.models.catching import ClosedPeriods


class Closed(ClosedPeriods):
    """The size `N` of a population in which nobody dies or enters, from the chance of capture `p`.

    Parameters
    ----------
    p : str
        It may name `capture`, which is `first` up to an animal's first capture and `again` after it.
    classes : int
        Hidden classes of catchability. They are `state` in the formula for `p`, and `pi` holds their shares.
    conditional : bool
        Condition on being caught, as Huggins does. That allows individual covariates.
    """

    _has_mortality = False

    def __init__(
        self,
        p: str = "~ 1",
        *,
        classes: int = 1,
        conditional: bool = False,
        pi: str = "~ state",
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        super().__init__({"p": p}, pi, classes, conditional, priors, fixed, links, impute)

    def _process(self, study: Study) -> Process:
        frame, count = self._frame(robust=False), len(self._classes)
        return Process(
            states=self._classes if count > 1 else ("marked",),
            codes=one_code(study),
            parameters=tuple(self._catching(study, frame)),
            transition=lambda v: constant(np.eye(count)),
            observation=lambda v: v.p[:, -1:],
            first=lambda v: constant(np.ones((count, 1))),
            frame=frame,
            dead=None,
        )
