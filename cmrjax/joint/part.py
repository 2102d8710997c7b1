"""One observed data set in a joint model: from its own coordinates and what is given, to its values."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax._arrays import Array, Gather, broadcasting, with_rows
from cmrjax._errors import InputError, unknown
from cmrjax.binding.problem import Problem
from cmrjax.binding.query import Query
from cmrjax.design.design import cell_labels
from cmrjax.design.fixing import RANGES
from cmrjax.design.formulas import parameter_of
from cmrjax.design.regression import Regression
from cmrjax.design.transform import Group, Transform
from cmrjax.joint.given import Shape, with_given
from cmrjax.models.base import Model

_ROUNDING = 1e-5  # in the sum of a row, which may be in single precision


class Evaluated(NamedTuple):
    """At one draw."""

    values: list[Array]  # (label, 1), by parameter
    log_prior: Array  # of the coordinates


class Part:
    """Its coordinates are those of its problem, without the parameters that are given whole."""

    def __init__(self, model: Model, data: Any, shapes: Mapping[str, Shape]) -> None:
        self.model, self.shapes = model, dict(shapes)
        self.problem, self._places = with_given(Problem(model, data), shapes)
        self.design = design = self.problem.design
        kept = [np.full(len(layout.centre), not layout.grid.spec.given) for layout in design.layouts]
        self.kept = np.flatnonzero(np.concatenate(kept))
        self.centre, self.spread = design.centre[self.kept], design.spread[self.kept]
        self._queries: dict[str, Query] = {}

    def reduced(self, transform: Transform) -> Transform:
        """The problem's transform, on this part's coordinates."""
        pairs = zip(transform.names, transform.priors, strict=True)
        priors = tuple(None if name in self._places else prior for name, prior in pairs)
        position = np.searchsorted(self.kept, np.arange(self.design.size))
        groups = tuple(moved(group, position) for group in transform.groups)
        return Transform(priors=priors, fillers=(), names=transform.names, groups=groups)

    def hierarchy(self, transform: Transform) -> Transform:
        """`reduced`, with only the random effects whose spread follows from the coordinates."""
        reduced = self.reduced(transform)
        given = [any(label in self.design.given for label in layout.labels) for layout in self.design.layouts]
        groups = [group for group in reduced.groups if not any(given[each.parameter] for each in group.members)]
        return replace(reduced, groups=tuple(groups))

    def evaluate(self, transform: Transform, x: Array, given: Mapping[str, Array]) -> Evaluated:
        """The values at these coordinates."""
        reduced, layouts = self.reduced(transform), self.design.layouts
        stand_ins = {label: given[label].reshape(()) for label in self.design.stand_ins}
        priors = [
            layout.refixed(prior, stand_ins) if stand_ins and isinstance(layout, Regression) else prior
            for layout, prior in zip(layouts, reduced.priors, strict=True)
        ]
        values, log_prior = replace(reduced, priors=tuple(priors)).values(x[:, None])
        for k, layout in enumerate(layouts):
            if layout.name in self._places:
                numbers = given[layout.name].ravel()
                values[k] = on_device(Gather.of(self._places[layout.name], len(numbers)))(numbers)[:, None]
                continue
            for label in (label for label in layout.labels if label in given and label not in stand_ins):
                values[k] = with_rows(values[k], layout.labels.index(label), given[label].reshape(()))
        return Evaluated(values=values, log_prior=jnp.sum(log_prior))

    def faults(self, values: list[Array], given: Mapping[str, Array]) -> dict[str, Array]:
        """Each rule that the given values must keep, with whether they break it."""
        found = {}
        for layout, own in zip(self.design.layouts, values, strict=True):
            names = [layout.name] if layout.name in self._places else [n for n in layout.labels if n in given]
            for name in names:
                numbers = own if name in self._places else given[name]
                low, high, need = RANGES.get(self.design.kind_of(name), (-np.inf, np.inf, "be a finite number"))
                found[f"{name} must {need}"] = ~((low <= numbers) & (numbers <= high)).all()
            if names and (rows := layout.rows()):
                width = max(len(row.positions) for row in rows)
                cells = np.array([np.pad(row.positions, (0, width - len(row.positions))) for row in rows])
                counts = np.array([np.pad(row.counts, (0, width - len(row.counts))) for row in rows])
                sums = (jax.lax.stop_gradient(own)[cells, 0] * counts).sum(1)
                masses = np.array([row.mass for row in rows])
                found[f"each row of {layout.name} must sum to 1"] = (abs(sums - masses) > _ROUNDING).any()
        return found

    def query(self, parameter: str) -> Query:
        """The rows of a parameter's estimates."""
        if parameter not in self._queries:
            self._queries[parameter] = Query.of(self.problem, parameter)
        return self._queries[parameter]


class Values(Mapping[str, Array]):
    """What `observe` returns: a label's value, or under a parameter's name its cells in the order of `estimates`."""

    def __init__(self, name: str, part: Part, values: list[Array], varies: Iterable[str]) -> None:
        """What `varies` with an enumerated site has no one value, and nor has the rest of its parameter."""
        self._varies = set(map(parameter_of, varies))
        self._name, self._part, design = name, part, part.design
        self._by_parameter = design.transform.named(values)
        self._owners = {label: layout for layout in design.layouts for label in (*layout.labels, *cell_labels(layout))}
        used = [name for name, places in design.reach.items() if places.any()]
        self._names = dict.fromkeys([*design.shown(self._owners), *design.constants, *used])

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    @broadcasting()
    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise unknown("label or parameter", name, self._names, f" of {self._name!r}")
        if parameter_of(name) in self._varies:
            raise InputError(f"{name} of {self._name!r} is given from a discrete site. Use your own value of it.")
        if name in self._part.design.constants:
            return jnp.asarray(self._part.design.constants[name])
        if name not in self._owners:
            return self._part.query(name).of_one_draw(self._by_parameter[name])
        layout = self._owners[name]
        own = self._by_parameter[layout.name]
        if name in layout.labels:
            return own[layout.labels.index(name), 0]
        assert layout.cells is not None  # a cell that a regression implies
        place = np.argwhere(layout.cells.index == cell_labels(layout).index(name))[0]
        grid = on_device(layout.filler(layout.grid))(own, None)[..., 0, :]
        return jnp.broadcast_to(grid, layout.cells.index.shape)[tuple(place.tolist())]


def moved(group: Group, position: np.ndarray) -> Group:
    """A group of random effects whose coordinates have gone to these positions."""
    return group._replace(
        columns=tuple(range(position[span.start], position[span.start] + len(span)) for span in group.columns),
        intercepts=tuple(None if k is None else int(position[k]) for k in group.intercepts),
    )


def on_device(arrays: Any) -> Any:
    """Arrays as JAX's, in the caller's precision. A `Gather` then has a gradient without a scatter."""
    return jax.tree.map(lambda array: jnp.asarray(np.array(array)), arrays)
