"""Live encounters with dead recoveries (Burnham)."""

from typing import Any

from cmrjax._arrays import Array
from cmrjax.models import causes as causes_of_death
from cmrjax.models.base import ByName, Fixed, Marking, Model, Priors, Process, Study


class LiveDead(Model):
    """Codes 1 seen alive, 2 found dead. True survival `s`, detection `p`, recovery `r`, and site `fidelity`.

    Parameters
    ----------
    causes : mapping, optional
        The code, or codes, of each cause of death, as in ``{'shot': 2, 'other': 3}``. In live-dead pairs these are
        what the second place holds. The causes' shares of the deaths follow the formula `share`.
        `r` may then name `cause`.
    """

    def __init__(
        self,
        s: str = "~ 1",
        p: str = "~ 1",
        r: str = "~ 1",
        fidelity: str = "~ 1",
        *,
        causes: causes_of_death.Given = None,
        share: str = "~ cause",
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        formulas, options = causes_of_death.checked(causes, share)
        super().__init__(
            {"s": s, "p": p, "r": r, "fidelity": fidelity} | formulas, priors, fixed, links, impute, **options
        )

    def _process(self, study: Study) -> Process:
        causes = causes_of_death.Causes(self, "recovered", study.paired)

        def transition(v: Any) -> Array:
            found = causes.deaths(v, reported=v.r)
            return causes.transition([[v.s * v.fidelity, v.s * (1 - v.fidelity), *found], [0, v.s, *found]])

        return Process(
            states=("inside", "outside", *causes.names),
            codes=("1", *causes.codes),
            parameters=(
                self._survival("s"),
                self._spec("p", at="recapture", detection=True),
                self._spec("r", *causes.axes, closed=0.0),
                self._spec("fidelity", closed=1.0),
                *causes.parameters(),
            ),
            transition=transition,
            observation=lambda v: causes.observation([v.p, 0]),
            first=lambda v: causes.first(living=2),
            marking=Marking(aliases=causes.aliases),
            quantities=causes.quantities,
        )
