"""Known fates, as from telemetry."""

from cmrjax.design.quantities import Course
from cmrjax.frames.followed import Followed, through_gaps
from cmrjax.models import causes as causes_of_death
from cmrjax.models.base import ByName, Fixed, Marking, Model, Priors, Process, Study


class KnownFate(Model):
    """Survival `s` of animals whose fate is known in every interval at risk. `cumulative` is its product over time.

    Parameters
    ----------
    causes : mapping, optional
        The code, or codes, of each cause of death, as in ``{'shot': 2, 'other': 3}``. In live-dead pairs these are
        what the second place holds. The causes' shares of the deaths follow the formula `share`.
    """

    _can_close = False

    def __init__(
        self,
        s: str = "~ 1",
        *,
        causes: causes_of_death.Given = None,
        share: str = "~ cause",
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        formulas, options = causes_of_death.checked(causes, share)
        super().__init__({"s": s} | formulas, priors, fixed, links, impute, **options)

    def _process(self, study: Study) -> Process:
        frame, causes = Followed(paired=True), causes_of_death.Causes(self, "dead", paired=True)
        aliases = causes.aliases
        if "causes" not in self._options:  # a digit could be a resighting, but a word for a fate is a death
            aliases = {code: causes.codes[0] for code in study.codes if not code[0].isdigit()}
        return Process(
            states=("alive", *causes.names),
            codes=("1", *causes.codes),
            parameters=(
                self._survival("s", known=through_gaps, relevant=frame.at_risk, start=2.0),
                *causes.parameters(relevant=frame.at_risk),
            ),
            transition=lambda v: causes.transition([[v.s, *causes.deaths(v)]]),
            observation=lambda v: causes.observation([1]),
            first=lambda v: causes.first(living=1),
            frame=frame,
            marking=Marking(aliases=aliases),
            quantities=(Course("cumulative", "s"), *causes.quantities),
        )
