"""Bayesian capture-mark-recapture on JAX.

The names listed in `__all__` are the public interface. The submodules are private, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cmrjax import models
from cmrjax._errors import ConvergenceWarning, InputError
from cmrjax._version import __version__ as __version__

if TYPE_CHECKING:
    from cmrjax.checks.goodness import goodness_of_fit
    from cmrjax.data.histories import Histories
    from cmrjax.data.kites import red_kites
    from cmrjax.data.marray import MArray
    from cmrjax.data.read import read
    from cmrjax.data.swans import whooper_swans
    from cmrjax.fitting import fit, likelihood, log_likelihood, mle
    from cmrjax.joint.observing import observe
    from cmrjax.loading import load
    from cmrjax.models.age_classes import AgeClasses
    from cmrjax.models.barker import Barker
    from cmrjax.models.cjs import CJS
    from cmrjax.models.closed import Closed
    from cmrjax.models.disease import Disease
    from cmrjax.models.jolly_seber import JollySeber
    from cmrjax.models.known_fate import KnownFate
    from cmrjax.models.live_dead import LiveDead
    from cmrjax.models.memory import Memory
    from cmrjax.models.mixture import Mixture
    from cmrjax.models.multievent import Multievent, Parameter
    from cmrjax.models.multistate import Multistate
    from cmrjax.models.nest_survival import NestSurvival
    from cmrjax.models.pradel import Pradel
    from cmrjax.models.recovery import Recovery
    from cmrjax.models.recruitment import Recruitment
    from cmrjax.models.robust_design import RobustDesign
    from cmrjax.models.temporary_emigration import TemporaryEmigration
    from cmrjax.models.trap_response import TrapResponse
    from cmrjax.models.unknown_state import UnknownState
    from cmrjax.results.comparison import average, compare
    from cmrjax.results.fit import Fit
    from cmrjax.results.joint import JointFit
    from cmrjax.results.mle import MLE
    from cmrjax.sets import candidates
    from cmrjax.studies.simulation import simulate
    from cmrjax.studies.study import Study
    from cmrjax.studies.sweeps import sweep

# Each name is imported when first used, so that reading a file or asking for --help never waits for JAX.
_HOMES = {
    "data.histories": ["Histories"],
    "data.kites": ["red_kites"],
    "data.marray": ["MArray"],
    "data.read": ["read"],
    "fitting": ["fit", "likelihood", "log_likelihood", "mle"],
    "joint.observing": ["observe"],
    "results.joint": ["JointFit"],
    "loading": ["load"],
    "models.multievent": ["Parameter"],
    "results.comparison": ["average", "compare"],
    "sets": ["candidates"],
    "data.swans": ["whooper_swans"],
    "results.fit": ["Fit"],
    "checks.goodness": ["goodness_of_fit"],
    "results.mle": ["MLE"],
    "studies.simulation": ["simulate"],
    "studies.study": ["Study"],
    "studies.sweeps": ["sweep"],
}

__all__ = [
    "CJS", "MLE", "AgeClasses", "ConvergenceWarning", "Disease", "Fit", "Histories", "InputError", "JollySeber",
    "LiveDead", "MArray", "Memory", "Mixture", "Multievent", "Multistate", "Parameter", "Recovery", "Recruitment",
    "Study", "TemporaryEmigration", "TrapResponse", "UnknownState", "compare", "fit", "goodness_of_fit",
    "likelihood", "load", "log_likelihood", "mle", "read", "red_kites", "simulate", "sweep", "JointFit", "observe",
    "Closed", "RobustDesign", "Pradel", "KnownFate", "NestSurvival", "Barker", "average", "candidates", "whooper_swans",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in models.FILES:
        return models.named(name)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"cmrjax.{home}"), name)
    raise AttributeError(f"module 'cmrjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
