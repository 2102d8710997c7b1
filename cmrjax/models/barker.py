"""Captures, resightings between them, and recoveries (Barker)."""

from typing import Any

import numpy as np

from cmrjax._arrays import Array
from cmrjax.data import pairs
from cmrjax.data.pooling import Pool
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import ByName, Fixed, Marking, Model, Priors, Process, Study


class Barker(Model):
    """Live-dead pairs whose second place holds 1 for reported dead, and 2 for resighted alive.

    In an interval an animal survives with `s`, and is then resighted with `resight`. One that dies is reported with
    `r`, or else has been resighted first with `resight_dead`. It is at risk of the next capture, `p`, with
    `fidelity[in]` if it was at risk of the last, and `fidelity[out]` if not.
    """

    _can_close = False

    def __init__(
        self,
        s: str = "~ 1",
        p: str = "~ 1",
        r: str = "~ 1",
        resight: str = "~ 1",
        resight_dead: str = "~ 1",
        fidelity: str = "~ state",
        *,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        formulas = {"s": s, "p": p, "r": r, "resight": resight, "resight_dead": resight_dead, "fidelity": fidelity}
        super().__init__(formulas, priors, fixed, links, impute)

    def _process(self, study: Study) -> Process:
        def transition(v: Any) -> Array:
            dying = [(1 - v.s) * v.r, (1 - v.s) * (1 - v.r) * v.resight_dead]
            return matrix([*([v.s * stays, v.s * (1 - stays), *dying] for stays in v.fidelity), [0] * 4, [0] * 4])

        def observation(v: Any) -> Array:
            at_risk = [v.p * (1 - v.resight), 0, (1 - v.p) * v.resight, v.p * v.resight]
            return matrix([at_risk, [0, 0, v.resight, 0], [0, 1, 0, 0], [0, 0, 1, 0]])

        return Process(
            states=("in", "out", "recovered", "dead"),  # the last was resighted before it died
            codes=(pairs.CAPTURED, pairs.DEAD, pairs.RESIGHTED, pairs.RESIGHTED_AND_CAPTURED),
            parameters=(
                self._survival("s"),
                self._spec("p", at="recapture", detection=True),
                self._spec("r"),
                self._spec("resight"),
                self._spec("resight_dead"),
                self._spec("fidelity", {"state": ("in", "out")}, relevant=_before_a_capture),
            ),
            transition=transition,
            observation=observation,
            first=lambda v: matrix([[1, 0, 0, 0], [0] * 4, [0] * 4, [0] * 4]),
            marking=Marking(paired=True),
        )


def _before_a_capture(pool: Pool) -> np.ndarray:
    """Fidelity matters only if a capture can follow, and none follows the last interval."""
    return (np.arange(pool.n_occasions - 1) < pool.n_occasions - 2)[:, None]
