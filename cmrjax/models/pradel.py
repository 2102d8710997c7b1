"""Population growth, recruitment and seniority (Pradel)."""

from cmrjax._errors import InputError
from cmrjax.design.grid import Spec
from cmrjax.design.links import Rate
from cmrjax.design.quantities import Combination
from cmrjax.frames.growth import Growth
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import ByName, Fixed, Model, Priors, Process, Study, one_code
from cmrjax.models.catching import refuse_ages

_FOLLOWING = {
    "f": (
        Combination("lambda", ("phi", "f"), lambda phi, f: phi + f, kind="rate"),
        Combination("seniority", ("phi", "f"), lambda phi, f: phi / (phi + f), at="recapture"),
    ),
    "lambda": (
        Combination("f", ("phi", "lambda"), lambda phi, growth: growth - phi, kind="rate"),
        Combination("seniority", ("phi", "lambda"), lambda phi, growth: phi / growth, at="recapture"),
    ),
    "seniority": (
        Combination("f", ("phi", "seniority"), lambda phi, old: phi / old - phi, kind="rate"),
        Combination("lambda", ("phi", "seniority"), lambda phi, old: phi / old, kind="rate"),
    ),
}


class Pradel(Model):
    """Survival `phi`, detection `p`, and the growth `lambda` = `phi` + `f` of a population, without its size.

    Give a formula for one of the recruits per animal `f`, the `growth`, and the `seniority`, which is the chance that
    an animal was there before. Results hold all three. `f` and `growth` have log links.
    """

    def __init__(
        self,
        phi: str = "~ 1",
        p: str = "~ 1",
        f: str | None = "~ 1",
        *,
        growth: str | None = None,
        seniority: str | None = None,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        named = {"f": None if f == "~ 1" else f, "growth": growth, "seniority": seniority}
        chosen = {name: formula for name, formula in named.items() if formula is not None} or {"f": "~ 1"}
        if len(chosen) > 1:
            raise InputError(f"{' and '.join(chosen)} follow from each other and phi. Give a formula for only one.")
        super().__init__({"phi": phi, "p": p} | chosen, priors, fixed, links, impute)
        refuse_ages(self)

    def _process(self, study: Study) -> Process:
        if "f" in self._formulas:
            third = self._spec("f", link=Rate(), closed=0.0, of_frame=True, start=-1.0)
        elif "growth" in self._formulas:  # chains start above any survival
            third = Spec("lambda", self._formulas["growth"], link=Rate(), closed=1.0, of_frame=True, start=1.0)
        else:
            third = self._spec("seniority", at="recapture", closed=1.0, of_frame=True)
        return Process(
            states=("alive",),
            codes=one_code(study),
            parameters=(self._survival("phi"), self._spec("p", at="occasion", detection=True), third),
            transition=lambda v: matrix([[v.phi]]),
            observation=lambda v: matrix([[v.p]]),
            first=lambda v: matrix([[1]]),
            frame=Growth(parameter=third.name, maximised=self._maximised, imputed=tuple(self._imputed)),
            quantities=_FOLLOWING[third.name],
        )

    def _for_mle(self) -> Model:
        return self._as_maximised()
