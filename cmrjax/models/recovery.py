"""Dead recoveries."""

from typing import Any

from cmrjax._arrays import Array
from cmrjax._errors import InputError, unknown
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models import causes as causes_of_death
from cmrjax.models.base import ByName, Fixed, Marking, Model, Priors, Process, Study


class Recovery(Model):
    """Survival `s` of marked animals that are only ever met again dead.

    In Seber's parameterization a dead animal is found with `r`. Brownie's has `f = (1 - s) r` in its place, whose
    formula is `f` (or `r`).

    Parameters
    ----------
    causes : mapping, optional
        The code, or codes, of each cause of death, as in ``{'shot': 2, 'other': 3}``. In live-dead pairs these are
        what the second place holds. The causes' shares of the deaths follow the formula `share`.
        `r` may then name `cause`, and the code of marking is 1.
    """

    def __init__(
        self,
        s: str = "~ 1",
        r: str = "~ 1",
        *,
        parameterization: str = "seber",
        f: str | None = None,
        causes: causes_of_death.Given = None,
        share: str = "~ cause",
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        if parameterization not in ("seber", "brownie"):
            raise unknown("parameterization", parameterization, ("seber", "brownie"))
        if f is not None and (parameterization == "seber" or r != "~ 1"):
            raise InputError("f takes the place of r in Brownie's form: Recovery(f=..., parameterization='brownie').")
        found = {"r": r} if parameterization == "seber" else {"f": r if f is None else f}
        if causes is not None and parameterization == "brownie":
            raise InputError("Brownie's f does not separate dying from being found, so causes= needs Seber's form.")
        formulas, options = causes_of_death.checked(causes, share)
        super().__init__(
            {"s": s} | found | formulas, priors, fixed, links, impute, parameterization=parameterization, **options
        )

    def _process(self, study: Study) -> Process:
        if "causes" in self._options:
            return self._by_cause(causes_of_death.Causes(self, "recovered", study.paired))
        seber = "r" in self._formulas

        def transition(v: Any) -> Array:
            return matrix([[v.s, (1 - v.s) * v.r if seber else v.f], [0, 0]])

        return Process(
            states=("alive", "recovered"),
            codes=("1",),
            # Chains start where s + f is below 1.
            parameters=(
                self._survival("s"),
                self._spec("r", closed=0.0) if seber else self._spec("f", closed=0.0, start=-3),
            ),
            transition=transition,
            observation=lambda v: matrix([[0], [1]]),
            first=lambda v: matrix([[1], [0]]),
            marking=Marking(any_code=True),
        )

    def _by_cause(self, causes: causes_of_death.Causes) -> Process:
        return Process(
            states=("alive", *causes.names),
            codes=("1", *causes.codes),
            parameters=(self._survival("s"), self._spec("r", *causes.axes, closed=0.0), *causes.parameters()),
            transition=lambda v: causes.transition([[v.s, *causes.deaths(v, reported=v.r)]]),
            observation=lambda v: causes.observation([0]),
            first=lambda v: causes.first(living=1),
            marking=Marking(aliases=causes.aliases),
            quantities=causes.quantities,
        )
