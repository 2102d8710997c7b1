"""What the engine uses of JAX beyond its stable interface. If any of it goes, fits get slower and nothing else."""

import importlib
from functools import cache
from typing import Any

import jax

from cmrjax._errors import warn

_COSTS = {
    "xla_metadata": "small models sample several times more slowly",
    "serialize_executable": "compiled code is not kept between runs",
}


@cache
def module(name: str) -> Any:
    """A module of `jax.experimental`, or None with a warning."""
    try:
        return importlib.import_module(f"jax.experimental.{name}")
    except ImportError:
        warn_of_loss(name)
        return None


@cache
def warn_of_loss(name: str) -> None:
    """Once in a process."""
    warn(
        f"jax {jax.__version__} does not offer jax.experimental.{name} as cmrjax uses it, so {_COSTS[name]}. The "
        "results are right all the same. For full speed, install a version of jax that cmrjax asks for."
    )
