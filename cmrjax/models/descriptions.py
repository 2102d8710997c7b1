"""NumPyro distributions as plain data: for a repr, and for storage without pickle."""

import inspect
from typing import Any

import numpy as np

from cmrjax._arrays import in_float64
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
    accepted = inspect.signature(type(value)).parameters
    names = [name for name in accepted if name not in ("validate_args", "domain", "support")]
    arguments = {name: getattr(value, name, getattr(value, _ATTRIBUTES.get(name, ""), None)) for name in names}
    plain: dict[str, Any] = {
        "class": type(value).__name__,
        "arguments": {name: to_plain(each) for name, each in arguments.items()},
    }
    if "support" in accepted and (accepted["support"].default is accepted["support"].empty or _given_support(value)):
        plain["support"] = bounds(value.support)
    if "transforms" in accepted:
        # A domain is left out where it is what the transform is fed, or was not given.
        fed = value.base_dist.support
        for transform, own in zip(value.transforms, plain["arguments"]["transforms"], strict=True):
            if _takes_domain(type(transform)) and bounds(transform.domain) not in (bounds(fed), [None, None]):
                own["domain"] = bounds(transform.domain)
            fed = transform.codomain
    return plain


def from_plain(value: Any, fed: Any = None) -> Any:
    """The inverse of `to_plain`. Only NumPyro's distributions and transforms can be named.

    `fed` is the range of the values that a transform is given.
    """
    if isinstance(value, list):
        return [from_plain(each) for each in value] if value and isinstance(value[0], dict) else np.array(value)
    if not isinstance(value, dict):
        return value
    import numpyro.distributions as dist

    kind = getattr(dist, value["class"], None) or getattr(dist.transforms, value["class"], None)
    if not (isinstance(kind, type) and issubclass(kind, dist.Distribution | dist.transforms.Transform)):
        raise InputError(f"{value['class']!r} is not a NumPyro distribution.")
    with in_float64():
        arguments = {name: from_plain(each) for name, each in value["arguments"].items() if name != "transforms"}
        arguments |= {name: tuple(each.tolist()) for name, each in arguments.items() if name.endswith("_shape")}
        if "transforms" in value["arguments"]:
            arguments["transforms"], passed = [], arguments["base_distribution"].support
            for each in value["arguments"]["transforms"]:
                arguments["transforms"].append(from_plain(each, fed=passed))
                passed = arguments["transforms"][-1].codomain
        if "support" in value:
            arguments["support"] = _constraint(*value["support"])
        if _takes_domain(kind) and ("domain" in value or fed is not None):
            arguments["domain"] = _constraint(*value.get("domain", bounds(fed)))
        return kind(**arguments)


def bounds(constraint: Any) -> list[float | None]:
    """A constraint's lower and upper bound, each None if there is none."""
    ends = [float(getattr(constraint, name, np.inf)) for name in ("lower_bound", "upper_bound")]
    return [end if np.isfinite(end) else None for end in ends]


def _constraint(low: float | None, high: float | None) -> Any:
    from numpyro.distributions import constraints

    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than(low) if high is None else constraints.interval(low, high)


def _takes_domain(kind: type) -> bool:
    return "domain" in inspect.signature(kind).parameters


def _given_support(distribution: Any) -> bool:
    return getattr(distribution, "_support", None) is not None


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
