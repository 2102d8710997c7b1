"""The part of the likelihood that missing covariates add. With f the density of an animal's covariates x,

    a complete animal adds      log f(x)
    an incomplete animal adds   log of the sum over its candidates c of f(x[c]) * P(history | x[c])

f is a product of one model for each covariate. Those of the missing ones are scaled to sum to 1 over the candidates.
"""

from collections.abc import Sequence

import numpy as np

from cmrjax._arrays import Array, Gather, log_mean, pytree, safe_log, static, xp
from cmrjax._axes import NODE
from cmrjax.binding.missing.changing import Changing, Values, normal_log_density
from cmrjax.design.layout import Filler
from cmrjax.frames.base import UNSEEN


@pytree
class Shares:
    """A group's model."""

    filler: Filler
    member: Array  # (level, 1, unit)
    name: str = static()

    def chances(self, values: Values) -> Array:
        """(level, draw or 1, unit or 1)."""
        grid = self.filler(values[self.name], None)
        return grid.reshape(-1, *grid.shape[NODE:])

    def log_density(self, values: Values) -> Array:
        """(draw, unit)."""
        return (safe_log(self.chances(values)) * self.member).sum(0)


@pytree
class Normal:
    """A number's model."""

    filler: Filler
    values: Array  # by unit
    name: str = static()
    sd: int = static()  # its row among the values

    def moments(self, values: Values) -> tuple[Array, Array]:
        """The mean and standard deviation, each (draw, unit or 1)."""
        grid = self.filler(values[self.name], None)
        return grid.reshape(grid.shape[NODE:]), values[self.name][self.sd][:, None]

    def log_density(self, values: Values) -> Array:
        """(draw, unit)."""
        return normal_log_density(self.values, *self.moments(values))


@pytree
class Incomplete:
    """Histories that lack the same covariates. Its arrays lie on (history, an axis for each of those)."""

    unit: Gather
    animals: Array
    missing: tuple[str, ...] = static()
    shape: tuple[int, ...] = static()

    def log_weights(self, densities: dict[str, Array]) -> Array:
        """log f for each candidate, with the draws last."""
        total: Array = 0.0
        for name, by_unit in densities.items():
            logs = self.unit(by_unit)
            if name in self.missing:
                axis = 1 + self.missing.index(name)
                logs = logs - xp(logs).expand_dims(log_mean(logs, 1.0, axis), axis)
            total = total + logs
        return total

    def summed(self, logs: Array) -> Array:
        """The log of a sum over each history's candidates, (history, draw)."""
        logs = xp(logs).broadcast_to(logs, (*self.shape, logs.shape[-1]))
        return log_mean(logs.reshape(self.shape[0], -1, logs.shape[-1]), 1.0, 1)


@pytree
class Unseen:
    """For each group, the candidates of an animal that was never caught."""

    strangers: Incomplete
    candidate: Gather  # that stands for each unit
    possible: Array  # where one does

    def shares(self, densities: dict[str, Array]) -> Array:
        """Each unit's share of its group, (draw, unit)."""
        logs = self.strangers.log_weights(densities)
        numpy, draws = xp(logs), logs.shape[-1]
        weights = numpy.exp(numpy.broadcast_to(logs, (*self.strangers.shape, draws))).reshape(-1, draws)
        return self.candidate(weights).T * self.possible


@pytree
class Missing:
    """The covariates' models, and the animals that they describe."""

    models: tuple[Shares | Normal | Changing, ...]
    complete: Array  # the animals in each unit that have no candidates
    incomplete: tuple[Incomplete, ...]
    unseen: Unseen | None

    def densities(self, values: Values) -> dict[str, Array]:
        """By covariate, the log density of each unit's value, (unit, draw)."""
        draws = next(iter(values.values())).shape[1]
        found = {model.name: model.log_density(values).T for model in self.models}
        return {name: xp(logs).broadcast_to(logs, (len(self.complete), draws)) for name, logs in found.items()}

    def by_batch(self, logs: Array) -> list[Array]:
        """The log-likelihoods of all the candidates, (draw, candidate), as each of `incomplete` lays them out."""
        ends = np.cumsum([np.prod(batch.shape) for batch in self.incomplete], dtype=int)
        parts = xp(logs).split(logs.T, ends[:-1])
        return [part.reshape(*batch.shape, -1) for part, batch in zip(parts, self.incomplete, strict=False)]

    def __call__(self, values: Values, candidates: Sequence[Array]) -> Array:
        """What one draw gains, given the candidates' log-likelihoods by batch."""
        densities = self.densities(values)
        total = sum((self.complete[:, None] * logs).sum() for logs in densities.values())
        for batch, logs in zip(self.incomplete, candidates, strict=True):
            total = total + (batch.animals[:, None] * batch.summed(batch.log_weights(densities) + logs)).sum()
        return total

    def grids(self, values: Values, nodes: Values) -> dict[str, Array]:
        """The grids of the parameters that depend on a sampled covariate, or else the shares of the unseen."""
        if self.unseen is not None:
            return {UNSEEN: self.unseen.shares(self.densities(values))}
        changing = [model for model in self.models if isinstance(model, Changing)]
        return {name: grid for model in changing for name, grid in model.grids(values, nodes).items()}


def collapsed(array: np.ndarray, axes: int) -> np.ndarray:
    """An array with size 1 on each of its first so many axes along which it does not vary."""
    for axis in range(axes):
        if (array == array.take([0], axis)).all():
            array = array.take([0], axis)
    return array
