"""A model and its data, checked and ready to evaluate."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cmrjax._arrays import Array, bucket
from cmrjax._errors import InputError
from cmrjax.binding.inputs import check_model, prepare
from cmrjax.binding.structure import Structure
from cmrjax.binding.target import Target
from cmrjax.binding.variables import Calendar, grid_of
from cmrjax.data import limits
from cmrjax.data.marray import MArray
from cmrjax.data.pooling import as_sets
from cmrjax.design.design import Design
from cmrjax.design.priors import LARGEST_SD
from cmrjax.likelihoods import quadrature
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.marray import Lags, Margins, Tally
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.models.base import Model
from cmrjax.models.jolly_seber import CAUGHT

_BLOCK = 1_000_000  # the most numbers in one working array: small enough to stay in cache
_FEW_UNITS = 16  # past this, counts kept by history and unit are mostly zeros
_LONGEST_LAG = 60  # an m-array's cells are not rescaled, and could underflow past this
FIRST_AUGMENT = 2  # all-zero histories per animal caught, until a fit shows that more are needed


class Problem:
    """Values here are NumPy arrays (label, draw), in the order of `design.labels`.

    A `template` holds only first captures, for simulation, and is not checked against the model.
    """

    def __init__(self, model: Model, data: Any, augment: np.ndarray | None = None, template: bool = False) -> None:
        check_model(model)
        self.model, self.sets = model, as_sets(data)
        self.process, self.pool = process, pool = prepare(model, self.sets)
        self.calendar = calendar = Calendar(pool)
        self.population = process.arrive is not None
        units = len(pool.units.row)
        limits.check(
            "design cells", len(process.states) ** 2 * calendar.count * units, "Use fewer states or covariates."
        )
        counted = pool.weight * (process.joint or self.population or pool.first < calendar.count - 1)
        weights = np.bincount(pool.unit, counted, units)
        self.structure = Structure(process, pool)
        grids = [grid_of(spec, calendar, weights) for spec in process.parameters]
        self.design = Design(grids, self.structure.mark_used, model._priors, model._fixed)
        if not self.population or CAUGHT in self.design.transform.names:
            augment = None
        elif augment is None:
            given = model._options["augment"]
            augment = np.maximum(FIRST_AUGMENT * weights, 50) if given is None else np.full(units, float(given))
        surveyed = pool.units.surveyed[1:, None]
        self.target = Target(
            self.design.transform,
            None if (calendar.intervals == 1).all() else calendar.intervals[:, None],
            None if surveyed.all() else surveyed[..., :1] if (surveyed == surveyed[..., :1]).all() else surveyed,
            *self._quadrature(),
            None,
            None,
            weights if self.population else None,
            augment,
            process,
            calendar.count,
        )
        if not template:
            m = self.matrices(self.design.values(self.design.generic()))
            self._check_possible(m)
            self.target = self._route(m)

    @cached_property
    def filter(self) -> Filter:
        """The forward filter over every distinct history."""
        return Filter.of(self.pool, len(self.process.codes))

    def with_quadrature_for(self, sd: float) -> "Problem":
        """A copy whose quadrature is sized for random effects of id with standard deviations up to `sd`."""
        if not self.target.nodes:
            return self
        nodes, weights = quadrature.coarse_rule(len(self.target.nodes), self.calendar.count, sd)
        if len(weights) >= len(self.target.weights):
            return self
        coarse = copy(self)
        coarse.target = replace(self.target, nodes=dict(zip(self.target.nodes, nodes, strict=True)), weights=weights)
        return coarse

    def matrices(self, values: np.ndarray) -> Matrices:
        """The matrices, with the draws on the node axis."""
        return self.target.matrices(self.design.split(values))

    def blocks(
        self, values: np.ndarray, histories: int | None = None, units: int | None = None
    ) -> Iterator[np.ndarray]:
        """The draws in blocks small enough to filter at once."""
        width = max(units or len(self.pool.units.row), len(self.pool.weight) if histories is None else histories)
        cost = (
            width * self.calendar.count * len(self.target.weights) * len(self.process.states) * len(self.process.codes)
        )
        step = max(1, _BLOCK // cost)
        return (values[:, at : at + step] for at in range(0, values.shape[1], step))

    def pointwise(self, values: np.ndarray, histories: Filter | None = None) -> np.ndarray:
        """The log-likelihood of one animal with each history, (draw, history)."""
        over = self.filter if histories is None else histories
        blocks = self.blocks(values, len(over))
        return np.concatenate([self._filtered(over, self.matrices(own), own.shape[1]) for own in blocks])

    def node_weights(self, m: Matrices, draws: int) -> np.ndarray:
        """The posterior probability of each quadrature node for each history, (draw, node, history)."""
        assert self.target.route is not None
        like = self.target.route(m)[:, : len(self.pool.weight)].reshape(draws, len(self.target.weights), -1)
        share = np.exp(like - like.max(1, keepdims=True)) * self.target.weights[:, None]
        return share / share.sum(1, keepdims=True)

    def log_likelihood(self, values: np.ndarray) -> float:
        """The log-likelihood of one draw, by the forward filter."""
        m = self.matrices(values)
        rest = self.target.never_caught(self.design.split(values), m.entry)
        return float(self._filtered(self.filter, m, 1)[0] @ self.pool.weight + np.sum(rest))

    def released(self) -> np.ndarray:
        """Which encounters, (history, occasion), put an animal at large with a later occasion to come."""
        pool, reveal, time = self.pool, self.structure.reveal, np.arange(self.calendar.count)
        alive = np.ones(len(self.process.codes) + 1, bool) if reveal is None else reveal.later < reveal.live
        ends = np.array([data.n_occasions for data in pool.sets])[pool.units.dataset[pool.unit]] - 1
        before = time < np.where(pool.removed, pool.last, ends)[:, None]
        return before & ((time == pool.first[:, None]) | ((pool.events > 0) & alive[pool.events]))

    def releases(self) -> float:
        """The number of releases."""
        return float(self.pool.weight @ self.released().sum(1))

    def derived(self, labelled: Mapping[str, Array]) -> dict[str, Array]:
        """Quantities that are reported only when asked for by name."""
        return {} if self.process.derived is None else self.process.derived(labelled)

    def _quadrature(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        names = [layout.name for layout in self.design.layouts if layout.individual]
        if not names:
            return {}, np.ones(1)
        if len(names) > 2:
            raise InputError(f"(1 | id) can stand in at most two formulas, but is in those of {', '.join(names)}.")
        largest = max(max(self.model._fixed.get(f"{name}:sd(id)", LARGEST_SD), 1.0) for name in names)
        nodes, weights = quadrature.rule(len(names), self.calendar.count, min(largest, 4 * LARGEST_SD))
        size = len(weights) * self.pool.events.size * len(self.process.states)
        limits.check("design cells", size, "Use (1 | id) in one formula only, or round the covariates.")
        return dict(zip(names, nodes, strict=True)), weights

    def _filtered(self, histories: Filter, m: Matrices, draws: int) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.target.mixed(histories(m), draws)

    def _check_possible(self, m: Matrices) -> None:
        impossible = ~np.isfinite(self._filtered(self.filter, m, 1)[0])
        if impossible.any():
            rows = self.pool.row[impossible]
            more = f" So are {len(rows) - 1} other histories." if len(rows) > 1 else ""
            hint = "Recovery takes a mark and at most one recovery" if self.process.recoveries else "Check its codes"
            raise InputError(
                f"The history in {self.pool.name(rows.min())} is impossible under {type(self.model).__name__}"
                f"{' with these fixed values' * bool(self.model._fixed)}.{more} {hint}, or change the model."
            )

    def _route(self, m: Matrices) -> Target:
        """Take the m-array wherever it is sufficient, unless it has far more cells than the filter has steps."""
        pool, structure, intervals = self.pool, self.structure, self.calendar.count - 1
        if structure.reveal is None and any(isinstance(data, MArray) for data in self.sets):
            raise InputError("An m-array is not enough for a model with hidden states. Give it the histories.")
        # Padding the histories lets data sets of about one size share compiled code.
        padded = bucket(max(len(pool.weight), 16)) if len(pool.weight) > len(pool.units.row) else len(pool.weight)
        weight = np.pad(pool.weight, (0, padded - len(pool.weight)))
        if structure.reveal is not None and (not self.target.nodes or m.batch[1] <= _FEW_UNITS):
            tally = Tally(pool, structure.reveal, structure.varies, padded if self.target.nodes else None)
            target = replace(self.target, animals=weight if self.target.nodes else None)
            if structure.hidden is not None:
                return replace(target, route=Margins.of(tally, m, structure.hidden))
            cells = np.prod(Lags.shape(m, structure.reveal.live, intervals)) * (tally.histories or 1) ** 0.5
            if intervals <= _LONGEST_LAG and cells <= padded * intervals * len(m.move):
                return replace(target, route=Lags.of(tally, m))
        route = Filter.of(pool, len(self.process.codes), np.resize(np.arange(len(pool.weight)), padded))
        return replace(self.target, route=route, animals=weight)
