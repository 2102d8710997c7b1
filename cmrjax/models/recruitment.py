"""Recruitment to breeding."""

from typing import Any

import numpy as np

from cmrjax._arrays import Array
from cmrjax._errors import whole
from cmrjax.likelihoods.matrices import constant, matrix
from cmrjax.models.base import ByName, Fixed, Marking, Model, Priors, Process, Study

_STATES = ("juvenile", "nonbreeder", "breeder")


class Recruitment(Model):
    """Codes 1 juvenile, 2 non-breeder, 3 breeder. A survivor starts to breed with `alpha`, surely at `breeds_by`.

    Age tells non-breeders apart: every breeder counts as the oldest class. One marked as a non-breeder is at least 1.
    """

    _can_close = False

    def __init__(
        self,
        phi: str = "~ bins(Age, 0, 1, 2)",
        alpha: str = "~ age",
        p: str = "~ status",
        *,
        breeds_by: int = 3,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        formulas = {"phi": phi, "alpha": alpha, "p": p}
        super().__init__(formulas, priors, fixed, links, impute, breeds_by=whole("breeds_by", breeds_by, 1))

    def _process(self, study: Study) -> Process:
        breeds_by = self._options["breeds_by"]
        parts = [part for formula in self._formulas.values() for part in formula.components]
        classes = [
            part.arguments[-1].number or 0 for part in parts if part.function == "bins" and part.variables == ("Age",)
        ]
        ages = (np.nan, np.nan, max([breeds_by, *classes]))

        def transition(v: Any) -> Array:
            young = [[0, v.phi[k] * (1 - v.alpha[k]), v.phi[k] * v.alpha[k]] for k in (0, 1)]
            return matrix([*young, [0, 0, v.phi[2]]])

        def surely(variables: Any) -> np.ndarray:
            return np.where(variables["Age"] >= breeds_by, 1, np.nan)

        axis = {"status": _STATES, "state": _STATES}
        return Process(
            states=_STATES,
            codes=("1", "2", "3"),
            parameters=(
                self._survival("phi", axis, ages=ages),
                self._spec("alpha", axis, at="recapture", known=surely),
                self._spec("p", axis, at="recapture", ages=ages),
            ),
            transition=transition,
            observation=lambda v: v.p[:, None] * constant(np.eye(3)),
            first=lambda v: constant(np.eye(3)),
            marking=Marking(simulated=("1",), age=_age_at_marking),
        )


def _age_at_marking(event: np.ndarray, age: np.ndarray) -> np.ndarray:
    """A non-breeder is at least 1. A breeder's own age plays no part, so all breeders can share one."""
    is_nonbreeder, is_breeder = event == 2, event == 3
    return np.where(is_breeder, 0, np.maximum(age, is_nonbreeder))
