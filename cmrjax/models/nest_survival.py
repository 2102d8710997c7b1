"""Nest survival (Dinsmore, White and Knopf)."""

from cmrjax._errors import whole
from cmrjax.design.quantities import Course
from cmrjax.frames.followed import Followed
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import ByName, Fixed, Marking, Model, Priors, Process, Study


class NestSurvival(Model):
    """Daily survival `s` of nests, or of animals, that are checked now and then. Codes 1 active, 2 found failed.

    Parameters
    ----------
    period : int, optional
        The days from a nest's start to its success. Results then hold `success`, the chance of living through them.
    """

    _can_close = False

    def __init__(
        self,
        s: str = "~ 1",
        *,
        period: int | None = None,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        period = None if period is None else whole("period", period, 1)
        super().__init__({"s": s}, priors, fixed, links, impute, period=period)

    def _process(self, study: Study) -> Process:
        frame, period = Followed(paired=False), self._options["period"]
        success = [] if period is None else [Course("success", "s", period)]
        return Process(
            states=("active", "failed"),
            codes=("1", "2"),
            parameters=(self._survival("s", relevant=frame.at_risk, start=2.0),),
            transition=lambda v: matrix([[v.s, 1 - v.s], [0, 1]]),
            observation=lambda v: matrix([[1, 0], [0, 1]]),
            first=lambda v: matrix([[1, 0], [0, 0]]),
            frame=frame,
            marking=Marking(simulated=("1",)),
            quantities=(*success, Course("cumulative", "s")),
            dead="failed",
        )
