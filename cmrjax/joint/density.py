"""A user's function as a density for the engine. Its coordinates are those of each part, then of each site."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.contrib.funsor import config_enumerate, enum, infer_discrete
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy

from cmrjax._arrays import Array, pytree, static
from cmrjax._errors import InputError
from cmrjax.data.pooling import Data
from cmrjax.design.transform import Group, Scatter, Transform
from cmrjax.joint.given import Shape
from cmrjax.joint.observing import Host, hosted_by
from cmrjax.joint.part import Part, moved
from cmrjax.joint.sites import Sites, naming_the_site
from cmrjax.models.base import Model


@dataclass(frozen=True, eq=False)
class Program:
    """No two are equal, so no fit takes another's compiled code from memory: a function's data may have changed."""

    function: Callable[[], Any]
    sites: Sites

    @cached_property
    def spans(self) -> dict[str, slice]:
        """The coordinates of each part and site."""
        sizes = {name: len(part.centre) for name, part in self.sites.parts.items()}
        sizes |= {name: centre.size for name, centre in self.sites.centre.items()}
        ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

    def region(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and spread of the chains' starts."""
        parts, sites = self.sites.parts.values(), self.sites
        centre = [*(part.centre for part in parts), *map(np.ravel, sites.centre.values())]
        spread = [*(part.spread for part in parts), *map(np.ravel, sites.spread.values())]
        return np.concatenate([np.zeros(0), *centre]), np.concatenate([np.zeros(0), *spread])


class _AtPoint(Host):
    """Gives each part its share of one point's coordinates, and keeps its values."""

    def __init__(self, density: "JointDensity", x: Array) -> None:
        self.program, self.densities, self.x = density.program, density.parts, x
        self.values: dict[str, Array] = {}

    def part(self, name: str, model: Model, data: Data, shapes: Mapping[str, Shape]) -> Part:
        part = self.program.sites.parts.get(name)
        if part is None or part.model != model:
            raise InputError("The function observes another model than it did before. It must do the same each time.")
        return part

    def density(self, name: str, part: Part) -> Any:
        return self.densities[name]

    def coordinates(self, name: str, part: Part) -> Array:
        return self.x[self.program.spans[name]]

    def record(self, name: str, part: Part, values: list[Array], faults: Mapping[str, Array]) -> None:
        self.values[name] = jax.numpy.concatenate(values)[:, 0]


@dataclass(frozen=True)
class Hierarchies:
    """The random effects of all the parts, for the engine to centre."""

    transforms: list[tuple[slice, Transform]]
    may_be_entangled = True

    @property
    def groups(self) -> list[Group]:
        return [moved(group, np.arange(span.start, span.stop)) for span, own in self.transforms for group in own.groups]

    def scatters(self, x: Array) -> list[Scatter]:
        return [scatter for span, own in self.transforms for scatter in own.scatters(x[span])]


@pytree
class JointDensity:
    """The parts' arrays are arguments of the compiled code, and the function's own are constants in it."""

    parts: dict[str, Any]
    program: Program = static()

    @property
    def shape(self) -> tuple[int]:
        """The shape of the sampler's coordinates."""
        return (max(span.stop for span in self.program.spans.values()),)

    @property
    def transform(self) -> Hierarchies:
        """What the engine knows of its random effects."""
        spans, parts = self.program.spans, self.program.sites.parts
        return Hierarchies([(spans[name], part.hierarchy(self.parts[name].transform)) for name, part in parts.items()])

    def __call__(self, x: Array) -> Array:
        """The log posterior density, summed over the discrete sites."""
        sites, function = self.program.sites, self.program.function
        if sites.discrete:
            function = enum(config_enumerate(function), first_available_dim=-sites.plates - 1)
        with hosted_by(_AtPoint(self, x)), naming_the_site() as bookmark:
            energy = potential_energy(function, (), {}, self._unconstrained(x), enum=bool(sites.discrete))
            bookmark.where = "in summing out its discrete sites"
        return -energy

    def draw(self, x: Array, key: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """Each part's values and each site's at a point. Discrete sites are drawn given the others."""
        sites, unconstrained, host = self.program.sites, self._unconstrained(x), _AtPoint(self, x)

        def constrained(site: dict[str, Any]) -> Array | None:
            if site["type"] != "sample" or site["name"] not in unconstrained:
                return None
            value = unconstrained[site["name"]]
            step = site["infer"].get("_scan_current_index")
            onto = biject_to(site["fn"].support)
            if step is not None and value.ndim > len(onto.inverse_shape(site["fn"].shape())):
                value = value[step]
            return onto(value)

        function = handlers.substitute(self.program.function, substitute_fn=constrained)
        if sites.discrete:
            function = infer_discrete(config_enumerate(function), -sites.plates - 1, temperature=1, rng_key=key)
        with hosted_by(host), naming_the_site():
            trace = handlers.trace(function).get_trace()
        return host.values, {name: trace[name]["value"] for name in sites.reported}

    def _unconstrained(self, x: Array) -> dict[str, Array]:
        centres, spans = self.program.sites.centre, self.program.spans
        return {name: x[spans[name]].reshape(centre.shape) for name, centre in centres.items()}
