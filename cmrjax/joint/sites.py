"""Reading a user's function: its sites, where its chains start, and what is wrong with it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.primitives import Messenger

from cmrjax._arrays import Array
from cmrjax._errors import InputError, listing
from cmrjax.data.pooling import Data
from cmrjax.joint.given import Shape
from cmrjax.joint.observing import Host, hosted_by
from cmrjax.joint.part import Part, on_device
from cmrjax.models.base import Model

Site = dict[str, Any]


class Sites(NamedTuple):
    """What a function holds. Chains start within `spread` of `centre`, on the unconstrained scale."""

    parts: dict[str, Part]
    centre: dict[str, np.ndarray]  # by continuous site
    spread: dict[str, np.ndarray]
    discrete: tuple[str, ...]
    reported: tuple[str, ...]  # the sampled and deterministic sites, in order
    observed: dict[str, np.ndarray]
    plates: int  # the most axes that a site has for plates


class _AtCentre(Host):
    """Binds each part, and holds it at the middle of its starting region."""

    def __init__(self) -> None:
        self.parts: dict[str, Part] = {}
        self.faults: dict[str, Mapping[str, Array]] = {}

    def part(self, name: str, model: Model, data: Data, shapes: Mapping[str, Shape]) -> Part:
        if name in self.parts:
            raise InputError("Another data set has that name. Give each its own.")
        with jax.ensure_compile_time_eval():
            self.parts[name] = Part(model, data, shapes)
        return self.parts[name]

    def density(self, name: str, part: Part) -> Any:
        return on_device(part.problem.target)

    def coordinates(self, name: str, part: Part) -> Array:
        return jnp.asarray(part.centre)

    def record(self, name: str, part: Part, values: list[Array], faults: Mapping[str, Array]) -> None:
        self.faults[name] = faults


class _Bookmark(Messenger):
    """Remembers how far a function has come."""

    where = "before its first site"

    def process_message(self, message: Site) -> None:
        if message["type"] in ("sample", "deterministic"):
            self.where = f"at the site {message['name']!r}"

    def postprocess_message(self, message: Site) -> None:
        if message["type"] in ("sample", "deterministic"):
            self.where = f"after the site {message['name']!r}"


@contextmanager
def naming_the_site() -> Iterator[_Bookmark]:
    """Turn whatever goes wrong in a user's function into an error that says where."""
    bookmark = _Bookmark()
    try:
        with bookmark:
            yield bookmark
    except InputError:
        raise
    except Exception as error:
        message = str(error).strip().split("\n")[0]
        raise InputError(f"The model's function fails {bookmark.where}. {type(error).__name__}: {message}") from error


def read(function: Callable[[], Any]) -> Sites:
    """Run the function with every site at a typical value. It is compiled, since NumPyro is slow to run eagerly."""
    host, found = _AtCentre(), dict[str, Any]()

    def starts() -> tuple[dict[str, Array], ...]:
        with naming_the_site() as bookmark:
            trace = _at_centre(function, host)
            centre, spread, observed = {}, {}, {}
            for name, site in _sampled(trace).items():
                bookmark.where = f"at the site {name!r}"
                _check_shape(name, site)
                if site["is_observed"] and site["value"].size:
                    observed[name] = site["value"]
                elif not site["is_observed"] and not site["fn"].support.is_discrete:
                    centre[name], spread[name] = _region(site)
        latent = [name for name, site in _sampled(trace).items() if not site["is_observed"]]
        found["discrete"] = tuple(name for name in latent if name not in centre)
        found["reported"] = tuple(n for n, site in trace.items() if n in latent or site["type"] == "deterministic")
        dims = [frame.dim or 0 for site in _sampled(trace).values() for frame in site["cond_indep_stack"]]
        found["plates"] = -min(dims, default=0)
        return centre, spread, observed

    centre, spread, observed = jax.device_get(jax.jit(starts)())
    return Sites(parts=host.parts, centre=centre, spread=spread, observed=observed, **found)


def why_no_start(function: Callable[[], Any]) -> InputError:
    """Name the first site whose density is not finite at the start, or whose gradient is not."""
    host = _AtCentre()
    with naming_the_site():
        trace = _at_centre(function, host)
    for name, site in _sampled(trace).items():
        if broken := [rule for rule, fault in host.faults.get(name, {}).items() if fault]:
            return InputError(f"At the site {name!r}, a given value is out of range at the start: {listing(broken)}.")
        if not np.isfinite(_log_density(site)):
            return InputError(
                f"The density of the site {name!r} is not finite where the chains start. Check that its data hold no "
                "NaN and lie within its support, and that its arguments are valid at the means of the priors."
            )

    def by_site(values: dict[str, Array]) -> dict[str, Array]:
        moved = _sampled(_at_centre(handlers.substitute(function, values), _AtCentre()))
        return {name: _log_density(site) for name, site in moved.items()}

    free = {n: s["value"] for n, s in _sampled(trace).items() if not (s["is_observed"] or s["fn"].support.is_discrete)}
    slopes = jax.grad(lambda values: sum(by_site(values).values()))(free)
    bad = [name for name, slope in slopes.items() if not np.isfinite(slope).all()]
    return InputError(
        f"The gradient is not finite where the chains start, for {listing(map(repr, bad or host.parts))}. Look for a "
        "square root, logarithm or division that meets 0, also in the branch of a jnp.where that is not taken."
    )


def _at_centre(function: Callable[[], Any], host: Host) -> dict[str, Site]:
    with hosted_by(host):
        seeded = handlers.seed(function, 0)
        return dict(handlers.trace(handlers.substitute(seeded, substitute_fn=_typical)).get_trace())


def _sampled(trace: Mapping[str, Site]) -> dict[str, Site]:
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    return {name: site | {"value": jnp.asarray(site["value"])} for name, site in sites.items()}


def _log_density(site: Site) -> Array:
    return site["fn"].log_prob(site["value"]).sum()


def _typical(site: Site) -> Array | None:
    """A site's mean, or where it has none the middle of its support."""
    if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
        return None
    prior = site["fn"]
    shape = (*site["kwargs"].get("sample_shape", ()), *prior.shape())
    if prior.support.is_discrete:
        if not prior.has_enumerate_support:
            raise InputError(
                f"The site {site['name']!r} is discrete and has no upper bound, so it cannot be summed out. For a "
                "latent count, use the usual continuous approximation: a normal with the same mean and variance, "
                "such as TruncatedNormal(mean, sqrt(mean), low=0) for a Poisson."
            )
        middle = jnp.round(_moment(prior, "mean", 0.0))
        return jnp.broadcast_to(jnp.nan_to_num(middle), shape).astype(int)
    onto = biject_to(prior.support)
    mean = onto.inv(jnp.broadcast_to(_moment(prior, "mean", np.nan), shape))
    return onto(jnp.where(jnp.isfinite(mean), mean, 0))


def _moment(prior: Any, name: str, otherwise: float) -> Array:
    """A truncated or expanded distribution that lacks it takes that of its base."""
    with suppress(NotImplementedError):
        return getattr(prior, name)
    base = getattr(prior, "base_dist", None)
    return otherwise if base is None or hasattr(prior, "transforms") else _moment(base, name, otherwise)


def _region(site: Site) -> tuple[Array, Array]:
    """The centre and spread of a site's starts: half its standard deviation, within bounds."""
    onto, value = biject_to(site["fn"].support), site["value"]
    centre = onto.inv(value)
    if centre.shape != value.shape or onto.domain.event_dim:
        return centre, jnp.full(centre.shape, 0.5)
    sd = jnp.sqrt(_moment(site["fn"], "variance", np.inf)) / jnp.exp(onto.log_abs_det_jacobian(centre, value))
    widest = jnp.maximum(1, abs(centre) / 10)
    return centre, jnp.broadcast_to(jnp.where(sd > 0, jnp.minimum(sd, widest), 1) / 2, centre.shape)


def _check_shape(name: str, site: Site) -> None:
    try:
        np.broadcast_shapes(site["fn"].shape(), site["value"].shape)
    except ValueError:
        raise InputError(
            f"At the site {name!r}, the distribution has the shape {site['fn'].shape()}, but the data have "
            f"{site['value'].shape}."
        ) from None
    _log_density(site)
