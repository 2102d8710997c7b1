"""From the values of a model's labels to its matrices."""

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, pytree, static, xp
from cmrjax._axes import TIME, TRAP, after_missed, at_time, at_units
from cmrjax.binding.missing.term import Missing
from cmrjax.design.transform import Transform
from cmrjax.frames.base import Arrival, Setting, Term
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.quadrature import Quadrature
from cmrjax.models.base import Process

Grids = dict[str, Array]  # by parameter, (state axes, trap, time, node, unit)


class Built(NamedTuple):
    """A model's three matrices, as its own functions give them."""

    transition: Array
    observation: Array
    first: Array


@pytree
class Surveys:
    """Arrays (interval, 1, unit). Either is None if it is 1 throughout, which spares the arithmetic."""

    intervals: Array | None
    surveyed: Array | None  # at the end of the interval

    @classmethod
    def of(cls, intervals: np.ndarray, surveyed: np.ndarray) -> "Surveys":
        """From arrays (interval, unit)."""
        if (surveyed == surveyed[:, :1]).all():
            surveyed = surveyed[:, :1]
        return cls(
            intervals=None if (intervals == 1).all() else intervals[:, None],
            surveyed=None if surveyed.all() else surveyed[:, None],
        )

    def of_units(self, units: np.ndarray) -> "Surveys":
        """The same for just these units."""

        def take(array: Array | None) -> Array | None:
            return None if array is None else at_units(array, units)

        return Surveys(intervals=take(self.intervals), surveyed=take(self.surveyed))


@pytree
class Assembly:
    """Values are lists with one (label, draw) array per parameter. The node axis runs over draws, then quadrature."""

    transform: Transform
    surveys: Surveys
    quadrature: Quadrature
    term: Term  # the frame's
    missing: Missing | None  # the covariates' own models
    process: Process = static()
    occasions: int = static()

    def with_fillers(self, fillers: Sequence[Array]) -> "Assembly":
        """The same, with other maps from values to grids."""
        return replace(self, transform=replace(self.transform, fillers=tuple(fillers)))

    def grids(self, values: Sequence[Array]) -> Grids:
        """The parameters on their grids."""
        draws, nodes = values[0].shape[1], self.quadrature.nodes
        if nodes and draws > 1:
            values = [np.repeat(labelled, len(self.quadrature), 1) for labelled in values]
            nodes = {name: np.tile(points, draws) for name, points in nodes.items()}
        grids = self.transform.grids(values, nodes)
        return grids if self.missing is None else grids | self.missing.grids(self.transform.named(values), nodes)

    def matrices(self, values: Sequence[Array]) -> Matrices:
        """The model's matrices at these values."""
        return self.matrices_on(self.grids(values))

    def matrices_on(self, grids: Grids) -> Matrices:
        """The model's matrices, from the parameters' grids."""
        built, arrival = self._built(grids)
        return Matrices.of(
            move=built.transition,
            see=built.observation,
            first=built.first if arrival is None else built.first * arrival.first_capture,
            surveyed=self.surveys.surveyed,
            arrival=arrival,
        )

    def arrival(self, values: Sequence[Array]) -> Arrival | None:
        """The frame's part of the matrices alone."""
        return None if type(self.term) is Term else self._built(self.grids(values))[1]

    def uncaught(self, arrival: Arrival | None) -> Array:
        """What the frame adds to the log-likelihood of one draw."""
        return self.term.uncaught(arrival, self.quadrature)

    def _built(self, per_time: Grids) -> tuple[Built, Arrival | None]:
        grids = self._over_intervals(per_time)
        built = build(self.process, grids)
        setting = Setting(
            occasions=self.occasions,
            quadrature=self.quadrature,
            move=built.transition,
            per_time=per_time,
            intervals=self.surveys.intervals,
        )
        return built, self.term.arrival(grids, setting)

    def _over_intervals(self, grids: Grids) -> Grids:
        """Survival and rates of moving are per unit of time."""
        grids, intervals = _with_state_axes(self.process, grids), self.surveys.intervals
        if intervals is None:
            return grids
        timed = [spec for spec in self.process.parameters if spec.is_per_time]
        return grids | {spec.name: spec.over(grids[spec.name], intervals) for spec in timed}


def build(process: Process, grids: Grids) -> Built:
    """Call the model's own functions. Within an interval, a parameter of occasions takes its value at the end."""
    grids, in_interval = _with_state_axes(process, grids), {}
    for spec in process.parameters:
        grid = grids[spec.name]
        by_occasion = spec.at == "occasion" and grid.shape[TIME] > 1
        in_interval[spec.name] = at_time(grid, slice(1, None)) if by_occasion else grid
    return Built(
        transition=process.transition(SimpleNamespace(**in_interval)),
        observation=process.observation(SimpleNamespace(**in_interval)),
        first=after_missed(process.first(SimpleNamespace(**grids))),  # an unmarked animal was not seen before
    )


def _with_state_axes(process: Process, grids: Grids) -> Grids:
    full = dict(grids)
    for spec in process.parameters:
        grid = grids[spec.name]
        full[spec.name] = xp(grid).broadcast_to(grid, spec.sizes + grid.shape[TRAP:])
    return full
