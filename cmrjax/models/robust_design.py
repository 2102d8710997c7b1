"""The robust design with temporary emigration (Kendall, Nichols and Hines)."""

from typing import Any

import numpy as np

from cmrjax._arrays import Array
from cmrjax.design.grid import Spec
from cmrjax.frames.closed.frame import OPENS
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import ByName, Fixed, Priors, Process, Study, one_code
from cmrjax.models.catching import ClosedPeriods, by_levels

# Where a first capture changes p, the state of an animal that is present says how it has fared in this period.
_PHASES = _CAUGHT_NOW, _CAUGHT_BEFORE, _NOT_YET = ("caught now", "caught before", "not yet caught")
_OUT = ("out", -1)


class RobustDesign(ClosedPeriods):
    """Survival `phi` between closed periods, and the number `N` present in each. Intervals of 0 mark the periods.

    Parameters
    ----------
    away : str or None
        The chance of being away in the next period. '~ state' lets it differ between animals that are `in` and `out`,
        '~ 1' makes it random, and None rules it out.
    p, classes, conditional, pi
        As in `Closed`. `capture` and an animal's class start anew in each period.
    """

    def __init__(
        self,
        phi: str = "~ 1",
        p: str = "~ 1",
        away: str | None = "~ state",
        *,
        conditional: bool = False,
        classes: int = 1,
        pi: str = "~ state",
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        formulas = {"phi": phi, "p": p} | ({} if away is None else {"away": away})
        absent = {"away": None} if away is None else {}
        super().__init__(formulas, pi, classes, conditional, priors, fixed, links, impute, **absent)

    def _shown(self) -> dict[str, Any]:
        return self._options

    def _process(self, study: Study) -> Process:
        responds = "capture" in self._formulas["p"].variables and "capture" not in study.taken
        classes = range(len(self._classes))
        present = [(phase, k) for phase in (_PHASES if responds else ("in",)) for k in classes]
        states = [*present, _OUT] if "away" in self._formulas else present
        frame = self._frame(robust=True, away=len(present) if _OUT in states else None)

        def transition(v: Any) -> Array:
            return matrix(
                [[chances[to] for to in states] for chances in (_onward(v, state, responds) for state in states)]
            )

        def observation(v: Any) -> Array:
            return matrix([[v.p[k, 0] if phase == "in" else phase == _CAUGHT_NOW] for phase, k in states])

        specs = [self._survival("phi"), *self._catching(study, frame)]
        if _OUT in states:
            specs.insert(1, self._spec("away", {"state": ("in", "out")}, closed=0.0))
        specs.append(Spec(name=OPENS, formula=by_levels([]), known=lambda _: np.ones((1, 1, 1)), closed=0.0))
        return Process(
            states=tuple("out" if k < 0 else self._classes[k] for _, k in states),
            codes=one_code(study),
            parameters=tuple(specs),
            transition=transition,
            observation=observation,
            first=lambda v: matrix([[number < len(classes)] for number in range(len(states))]),
            frame=frame,
        )


def _onward(v: Any, state: tuple[str, int], responds: bool) -> dict[tuple[str, int], Array]:
    """The chance of each state at the next occasion."""
    (phase, own), opens = state, getattr(v, OPENS)
    away = v.away[int(state == _OUT)] if hasattr(v, "away") else 0.0
    chances = {_OUT: opens * v.phi * away + (1 - opens) * (state == _OUT)}
    for k, share in enumerate(getattr(v, "pi", [1.0])):
        returns, stays = opens * v.phi * (1 - away) * share, (1 - opens) * (own == k)
        if not responds:
            chances["in", k] = returns + stays
            continue
        fresh, known = (returns + stays, 0.0) if phase == _NOT_YET else (returns, stays)
        first, again = v.p[k]
        chances[_CAUGHT_NOW, k] = fresh * first + known * again
        chances[_CAUGHT_BEFORE, k] = known * (1 - again)
        chances[_NOT_YET, k] = fresh * (1 - first)
    return chances
