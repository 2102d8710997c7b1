"""NumPyro distributions as plain data: for a repr, and for storage without pickle."""

import inspect
from typing import Any

import numpy as np

from cmrjax._errors import InputError

_ATTRIBUTES = {"base_distribution": "base_dist", "mixing_distribution": "_mixing_distribution"}


def to_plain(value: Any) -> Any:
    """A distribution or transform as its class name and arguments; arrays as lists."""
    if isinstance(value, list | tuple):
        return [to_plain(each) for each in value]
    if not type(value).__module__.startswith("numpyro.distributions"):
        array = np.asarray(value)
        if array.dtype == object and value is not None:
            raise InputError(f"A prior of class {type(value).__name__} cannot be stored. Use one of NumPyro's own.")
        return array.tolist()
    names = [
        name for name in inspect.signature(type(value)).parameters if name not in ("validate_args", "domain", "support")
    ]
    arguments = {name: getattr(value, name, getattr(value, _ATTRIBUTES.get(name, ""), None)) for name in names}
    return {"class": type(value).__name__, "arguments": {name: to_plain(each) for name, each in arguments.items()}}


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`. Only NumPyro's distributions and transforms can be named."""
    if isinstance(value, list):
        return [from_plain(each) for each in value] if value and isinstance(value[0], dict) else np.array(value)
    if not isinstance(value, dict):
        return value
    import jax
    import numpyro.distributions as dist

    kind = getattr(dist, value["class"], None) or getattr(dist.transforms, value["class"], None)
    if not (isinstance(kind, type) and issubclass(kind, dist.Distribution | dist.transforms.Transform)):
        raise InputError(f"{value['class']!r} is not a NumPyro distribution.")
    with jax.enable_x64(True):
        return kind(**{name: from_plain(each) for name, each in value["arguments"].items()})


def describe_prior(prior: Any) -> str:
    """A distribution much as it was written."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return f"{value['class']}({', '.join(map(text, value['arguments'].values()))})"
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return f"{value:.7g}" if isinstance(value, float) else str(value)

    try:
        return text(to_plain(prior))
    except InputError:
        return repr(prior)
