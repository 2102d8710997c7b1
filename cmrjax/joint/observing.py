"""`observe`: marked animals inside a NumPyro model."""

import sys
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.funsor import enum

from cmrjax._arrays import Array, broadcasting
from cmrjax._errors import InputError
from cmrjax.binding.inputs import check_model
from cmrjax.binding.routes import EXACT, Route
from cmrjax.data.pooling import Data, as_sets
from cmrjax.joint.given import Shape, as_arrays
from cmrjax.joint.part import Part, Values, on_device
from cmrjax.models.base import Model

# ArviZ 1 loads NumPyro lazily, which leaves its package without this attribute. numpyro.factor needs it.
dist.distribution = sys.modules["numpyro.distributions.distribution"]

_REMEMBERED = 32


class Host:
    """Where `observe` finds its coordinates and its density. This one serves NumPyro's own samplers."""

    def __init__(self) -> None:
        self._bound: OrderedDict[Any, tuple[Part, dict[bool, Any]]] = OrderedDict()

    def part(self, name: str, model: Model, data: Data, shapes: Mapping[str, Shape]) -> Part:
        """The model bound to its data. A sampler calls the user's function many times, so it is remembered."""
        key = (name, model, tuple(map(id, as_sets(data))), tuple(shapes))
        known = self._bound.get(key)
        if known is None or (known[0].shapes != shapes and not _is_active(enum)):
            with jax.ensure_compile_time_eval():
                self._bound[key] = Part(model, data, shapes), {}
        self._bound.move_to_end(key)
        if len(self._bound) > _REMEMBERED:
            self._bound.popitem(last=False)
        return self._bound[key][0]

    def density(self, name: str, part: Part) -> Any:
        """The log posterior, whose `transform` and `log_likelihood` are used."""
        by_precision = next(densities for bound, densities in self._bound.values() if bound is part)
        double = bool(jax.dtypes.canonicalize_dtype(float) == np.float64)
        if double not in by_precision:  # the pooled route would underflow in single precision
            with jax.ensure_compile_time_eval():
                by_precision[double] = Route(part.problem, EXACT).density if double else part.problem.target
        return on_device(by_precision[double])

    def coordinates(self, name: str, part: Part) -> Array:
        """Samplers start between -2 and 2, so the site is scaled to make that the library's own starting region."""
        if not len(part.centre):
            return jnp.zeros(0)
        site = dist.ImproperUniform(dist.constraints.real, (), part.centre.shape)
        return part.centre + part.spread * numpyro.sample(f"{name}._coordinates", site) / 2

    def record(self, name: str, part: Part, values: list[Array], faults: Mapping[str, Array]) -> None:
        """Make the labels sites, so that they are among the draws."""
        shown = part.design.shown(dict.fromkeys(part.design.labels))
        for layout, own in zip(part.design.layouts, values, strict=True):
            for k, label in enumerate(layout.labels):
                if label in shown and label not in part.design.given:
                    numpyro.deterministic(f"{name}.{label}", own[k, 0])


_host: ContextVar[Host | None] = ContextVar("host", default=None)
_FOR_NUMPYRO = Host()


@contextmanager
def hosted_by(host: Host) -> Iterator[None]:
    """Within this block, `observe` turns to another host."""
    token = _host.set(host)
    try:
        yield
    finally:
        _host.reset(token)


@broadcasting()
def observe(name: str, model: Model, data: Data, *, given: Mapping[str, Any] | None = None) -> Mapping[str, jax.Array]:
    """Add marked animals to a NumPyro model, with the model's own formulas and priors.

    Parameters
    ----------
    name : str
        The site's name. Its labels become 'name.label'.
    model, data
        As for `fit`.
    given : mapping, optional
        Values from your own code, in place of the model's. They are as for `likelihood`; a parameter also takes its
        cells in the order of `estimates`, a value per interval, or an array (animal, interval) with a row for each row
        of the data. Axes of states come last.

    Returns
    -------
    mapping
        Each label's value, and under a parameter's name its probabilities in the order of `estimates`.
    """
    if not isinstance(name, str) or not name:
        raise InputError(f"observe takes a name first, as in observe('marks', model, data), not {name!r}.")
    host = _host.get() or _FOR_NUMPYRO
    try:
        check_model(model)
        if _is_active(numpyro.plate):
            raise InputError("It is inside a plate, which would count its animals many times. Move it out.")
        arrays = as_arrays(given)
        part = host.part(name, model, data, {key: array.shape for key, array in arrays.items()})
    except InputError as error:
        raise type(error)(f"At the site {name!r}: {error}") from None
    density, x = host.density(name, part), host.coordinates(name, part)

    def at(arrays: Mapping[str, Array]) -> tuple[Array, list[Array], dict[str, Array]]:
        values, log_prior = part.evaluate(density.transform, x, arrays)
        faults = part.faults(values, arrays)
        broken = jnp.any(jnp.array(list(faults.values()), bool))
        return jnp.where(broken, -jnp.inf, density.log_likelihood(values) + log_prior), values, faults

    # A given value that depends on an enumerated site has an axis in front for each such site.
    batch = np.broadcast_shapes(*(array.shape[: array.ndim - len(part.shapes[key])] for key, array in arrays.items()))
    if batch:
        flat = {
            key: jnp.broadcast_to(arrays[key], batch + shape).reshape(-1, *shape) for key, shape in part.shapes.items()
        }
        logs, by_choice, _ = jax.vmap(at)(flat)
        log_density, values = logs.reshape(batch), [each[0] for each in by_choice]
    else:
        log_density, values, faults = at(arrays)
        host.record(name, part, values, faults)
    numpyro.factor(name, log_density)
    return Values(name, part, values, varies=arrays if batch else ())


def _is_active(handler: type) -> bool:
    kinds = (handler, numpyro.contrib.funsor.plate) if handler is numpyro.plate else handler
    return any(isinstance(each, kinds) for each in numpyro.primitives._PYRO_STACK)
