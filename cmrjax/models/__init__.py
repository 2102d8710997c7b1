"""One file per model: its parameters, its matrices and its frame. Naming it here makes it known everywhere."""

import importlib
from typing import Any

from cmrjax._errors import InputError

FILES = {
    "CJS": "cjs",
    "Multistate": "multistate",
    "Recovery": "recovery",
    "AgeClasses": "age_classes",
    "TrapResponse": "trap_response",
    "TemporaryEmigration": "temporary_emigration",
    "Recruitment": "recruitment",
    "LiveDead": "live_dead",
    "UnknownState": "unknown_state",
    "Disease": "disease",
    "Mixture": "mixture",
    "Memory": "memory",
    "JollySeber": "jolly_seber",
    "Closed": "closed",
    "RobustDesign": "robust_design",
    "Pradel": "pradel",
    "KnownFate": "known_fate",
    "NestSurvival": "nest_survival",
    "Barker": "barker",
    "Multievent": "multievent",
}


def named(name: str) -> Any:
    """The model class of this name. Its file is imported only now, so that listing the names never waits for JAX."""
    if name not in FILES:
        raise InputError(f"{name!r} is not a model of this version of cmrjax.")
    return getattr(importlib.import_module(f"{__name__}.{FILES[name]}"), name)
