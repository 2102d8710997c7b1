"""A model and its data, checked and ready to evaluate."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cmrjax._arrays import Array, bucket
from cmrjax._errors import InputError
from cmrjax.binding import derived
from cmrjax.binding.assembly import Assembly, Surveys
from cmrjax.binding.inputs import check_model, prepare
from cmrjax.binding.missing.imputation import Imputation
from cmrjax.binding.structure import Structure
from cmrjax.binding.target import Target
from cmrjax.binding.variables import Calendar, grid_of
from cmrjax.data import limits
from cmrjax.data.marray import MArray
from cmrjax.data.pooling import Pool, as_sets
from cmrjax.design.design import Design
from cmrjax.design.formulas import parameter_of
from cmrjax.design.priors import LARGEST_SD
from cmrjax.design.quantities import Quantity
from cmrjax.frames.base import Labelled, Term
from cmrjax.likelihoods.encounters import Reveal, Tally
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.marray import Lags, Margins
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.quadrature import Quadrature, coarse_rule, rule
from cmrjax.models.base import Model

_BLOCK = 1_000_000  # the most numbers in one working array: small enough to stay in cache
_FEW_UNITS = 16  # past this, counts kept by history and unit are mostly zeros
_LONGEST_LAG = 60  # an m-array's cells are not rescaled, and could underflow past this


class Problem:
    """Values here are NumPy arrays (label, draw), in the order of `design.labels`.

    `room` is whatever size the frame needs chosen, if not its first choice. A `template` holds only first captures,
    for simulation: it is not checked against the model, and has no `target`.
    """

    imputation: Imputation | None

    def __init__(self, model: Model, data: Any, room: np.ndarray | None = None, template: bool = False) -> None:
        check_model(model)
        self.model, self.sets = model, as_sets(data)
        self.process, self.pool = prepare(model, self.sets, template)
        self.frame, self.imputation = self.process.frame, None
        if model._imputed:
            uncaught = self.frame.typical_uncaught(self.pool)
            self.imputation = Imputation(model._imputed, self.process.parameters, self.pool, uncaught)
            self.pool = self.imputation.pool
        self.calendar = Calendar(self.pool)
        cells = self.n_states**2 * self.pool.n_occasions * self.pool.n_units
        limits.check("design cells", cells, "Use fewer states or covariates.")

        animals = self._animals_by_unit()
        if self.imputation is None:
            grids = [grid_of(spec, self.calendar, animals) for spec in self.process.parameters]
        else:
            grids = self.imputation.grids(self.calendar, animals)
        self.structure = Structure(self.process, self.pool)
        given = [label for label, formula in model._given.items() if not formula]
        self.design = Design(grids, self.structure.mark_used, model._priors, model._fixed, given)
        self.room = self.frame.first_room(self.pool) if room is None else room
        self.assembly = Assembly(
            transform=self.design.transform,
            surveys=Surveys.of(self.calendar.intervals, self.pool.units.surveyed[1:]),
            quadrature=self._exact_quadrature(),
            term=self.frame.term(self.pool, self.room),
            missing=None if self.imputation is None else self.imputation.bind(self.design),
            process=self.process,
            occasions=self.pool.n_occasions,
        )
        if not template:
            matrices = self.matrices(self.design.values(self.design.generic()))
            self._check_possible(matrices)
            self.target = self.plain_form(self.assembly, matrices)
            if self.imputation is not None and len(self.candidates):
                self.target = replace(self.target, candidates=Filter.of(self.pool, rows=self.imputation.padded_rows))

    @property
    def n_states(self) -> int:
        """The number of states, not counting the implicit dead one."""
        return len(self.process.states)

    @property
    def quadrature(self) -> Quadrature:
        """Over the random effects of id."""
        return self.assembly.quadrature

    @property
    def term(self) -> Term:
        """The frame's part of the likelihood."""
        return self.assembly.term

    @property
    def candidates(self) -> np.ndarray:
        """The histories that stand for possible values of missing covariates. They come last."""
        return np.zeros(0, int) if self.imputation is None else self.imputation.rows

    @property
    def complete(self) -> Pool:
        """The pool without the candidates."""
        return self.pool.first_histories(self.pool.n_histories - len(self.candidates))

    @cached_property
    def filter(self) -> Filter:
        """The forward filter over every distinct history."""
        return Filter.of(self.pool)

    @cached_property
    def arrives_by_state(self) -> bool:
        """Whether the frame's chances of first capture differ by state."""
        arrival = self.assembly.arrival(self.design.split(self.design.values(self.design.generic())))
        return arrival is not None and arrival.first_capture.ndim > 3

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """What follows from the parameters, by name."""
        return {quantity.name: quantity for quantity in self.process.quantities}

    def with_quadrature_for(self, sd: float) -> "Problem":
        """A copy whose quadrature is sized for random effects of id with standard deviations up to `sd`."""
        if not self.quadrature.nodes:
            return self
        nodes, weights = coarse_rule(self.quadrature.dimensions, self.pool.n_occasions, sd)
        if len(weights) >= len(self.quadrature):
            return self
        coarse = copy(self)
        quadrature = Quadrature.of(self.quadrature.nodes, nodes, weights)
        coarse.assembly = replace(self.assembly, quadrature=quadrature)
        coarse.target = replace(self.target, assembly=coarse.assembly)
        return coarse

    def values_of(self, given: Any, rng: np.random.Generator | None = None) -> Array:
        """A user's values as (label, 1). With `rng`, random effects that are not given are drawn."""
        if hasattr(given, "items"):
            given = {name: value for name, value in given.items() if parameter_of(str(name)) not in self.quantities}
        return self.frame.read_values(self, given, rng)

    def labelled(self, values: np.ndarray, rng: np.random.Generator | None = None) -> Labelled:
        """Every label of a result: the design's, the frame's, and those of the quantities."""
        return self.frame.labelled(self, values, rng) | self.of_quantities(values)

    def of_quantities(self, values: np.ndarray) -> Labelled:
        """The labels of those quantities that have a few cells, all named by levels."""
        found: Labelled = {}
        for quantity in self.quantities.values():
            found |= derived.labelled(self, quantity, values)
        return found

    def kind_of(self, label: str) -> str:
        """What a label is, as `Design.kind_of` says. A count is like an sd, in that it is only known to be positive."""
        name = parameter_of(label)
        if name in self.frame.counts:
            return "sd"
        return self.quantities[name].kind if name in self.quantities else self.design.kind_of(label)

    def derived(self, labelled: Mapping[str, Array]) -> dict[str, Array]:
        """Quantities that are reported only when asked for by name."""
        return self.model._derived(labelled, self.process.states) | self.frame.on_request(self, labelled)

    def matrices(self, values: np.ndarray) -> Matrices:
        """The matrices, with the draws on the node axis."""
        return self.assembly.matrices(self.design.split(values))

    def blocks(
        self, values: np.ndarray, histories: int | None = None, units: int | None = None
    ) -> Iterator[np.ndarray]:
        """The draws in blocks small enough to filter at once, over so many histories and units if not all."""
        pool = self.pool
        columns = max(pool.n_units if units is None else units, pool.n_histories if histories is None else histories)
        per_draw = columns * pool.n_occasions * len(self.quadrature) * self.n_states * pool.n_codes
        size = max(1, _BLOCK // per_draw)
        return (values[:, start : start + size] for start in range(0, values.shape[1], size))

    def pointwise(self, values: np.ndarray, histories: Filter | None = None) -> np.ndarray:
        """The log-likelihood of one animal with each history, (draw, history)."""
        if histories is None:
            histories = self.filter
        blocks = self.blocks(values, len(histories))
        return np.concatenate([self._filtered(histories, self.matrices(block), block.shape[1]) for block in blocks])

    def node_weights(self, matrices: Matrices, draws: int) -> np.ndarray:
        """The posterior probability of each quadrature node for each history, (draw, node, history)."""
        form = self.filter if len(self.candidates) else self.target.form
        logs = form(matrices)[:, : self.pool.n_histories].reshape(draws, len(self.quadrature), -1)
        return self.quadrature.posterior(logs)

    def animals(self, values: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """Those with each (draw or 1, history). Animals that lack covariates are shared out, or with `rng` dealt."""
        if self.imputation is None or not len(self.candidates):
            return self.pool.weight[None]
        shares = self.imputation.weigh(values, self.pointwise(values, Filter.of(self.pool, rows=self.candidates))).share
        animals = np.tile(self.pool.weight, (values.shape[1], 1))
        for batch in self.imputation.candidates.batches:
            rows = batch.histories.reshape(len(batch.animals), -1)
            own = shares[:, rows - self.candidates[0]]
            whole = batch.animals.round().astype(np.int64)
            animals[:, rows] = (
                own * batch.animals[:, None] if rng is None else rng.multinomial(whole, own / own.sum(2, keepdims=True))
            )
        return animals

    def log_likelihood(self, values: np.ndarray) -> float:
        """The log-likelihood of one draw, by the forward filter."""
        matrices = self.matrices(values)
        logs, complete = self._filtered(self.filter, matrices, draws=1), self.complete
        marked = logs[0, : complete.n_histories] @ complete.weight
        if self.imputation is not None:
            missing = self.imputation.term
            marked += missing(self.design.by_name(values), missing.by_batch(logs[:, complete.n_histories :]))
        return float(marked + np.sum(self.assembly.uncaught(matrices.arrival)))

    def released(self) -> np.ndarray:
        """Which encounters, (history, occasion), put an animal at large with a later occasion to come."""
        pool, reveal, time = self.pool, self.structure.reveal, np.arange(self.pool.n_occasions)
        met_alive = pool.events > 0
        if reveal is not None:
            met_alive &= (reveal.later < reveal.live)[pool.events]
        final = np.array([data.n_occasions - 1 for data in pool.sets])[pool.units.dataset[pool.unit]]
        has_future = time < np.where(pool.removed, pool.last, final)[:, None]
        return has_future & (met_alive | (time == pool.first[:, None]))

    def sample_size(self) -> float:
        """The n of AICc, which is the number of releases unless the frame says otherwise."""
        return self.frame.sample_size(self, releases=float(self.pool.weight @ self.released().sum(1)))

    def _animals_by_unit(self) -> np.ndarray:
        """An animal first caught on the last occasion tells nothing, unless something of that capture is modelled."""
        pool = self.pool
        tells = pool.first < pool.n_occasions - 1
        if self.frame.models_arrival or self.frame.models_first_code:
            tells[:] = True
        return np.bincount(pool.unit, pool.weight * tells, pool.n_units)

    def _exact_quadrature(self) -> Quadrature:
        effects = [effect for layout in self.design.layouts for effect in layout.effects if effect.source.of_animals]
        if not effects:
            return Quadrature.none()
        dimensions = 1 + max(effect.dimension or 0 for effect in effects)
        largest_sd = max(self.model._fixed.get(effect.sd, LARGEST_SD / effect.unit) * effect.unit for effect in effects)
        nodes, weights = rule(dimensions, self.pool.n_occasions, min(max(largest_sd, 1.0), 4 * LARGEST_SD))
        cells = len(weights) * self.pool.events.size * self.n_states
        limits.check("design cells", cells, "Use (1 | id) in one formula only, or round the covariates.")
        return Quadrature.of([effect.parameter for effect in effects], nodes, weights)

    def _filtered(self, histories: Filter, matrices: Matrices, draws: int) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.quadrature.integrate(histories(matrices), draws)

    def _check_possible(self, matrices: Matrices) -> None:
        possible = np.isfinite(self._filtered(self.filter, matrices, draws=1)[0])
        rows = np.setdiff1d(self.pool.row, self.pool.row[possible])  # one possible candidate is enough
        if not len(rows):
            return
        message = f"The history in {self.pool.name(rows.min())} is impossible under {type(self.model).__name__}"
        message += " with these fixed values." if self.model._fixed else "."
        if len(rows) > 1:
            message += f" So are {len(rows) - 1} other histories."
        hint = "Recovery takes a mark and at most one recovery" if self.process.marking.any_code else "Check its codes"
        raise InputError(f"{message} {hint}, or change the model.")

    def plain_form(self, assembly: Assembly, matrices: Matrices) -> Target:
        """An m-array wherever it is sufficient and not far larger, and otherwise the filter."""
        pool, reveal = self.complete, self.structure.reveal
        if reveal is None and any(isinstance(data, MArray) for data in self.sets):
            raise InputError("An m-array is not enough for a model with hidden states. Give it the histories.")
        # Padding the histories lets data sets of about one size share compiled code.
        padded = bucket(max(pool.n_histories, 16)) if pool.n_histories > pool.n_units else pool.n_histories
        animals = np.pad(pool.weight, (0, padded - pool.n_histories))
        if reveal is not None and (marray := self._marray(matrices, reveal, padded)) is not None:
            return Target(assembly=assembly, form=marray, animals=animals if self.quadrature.nodes else None)
        histories = Filter.of(pool, rows=np.resize(np.arange(pool.n_histories), padded))
        return Target(assembly=assembly, form=histories, animals=animals)

    def _marray(self, matrices: Matrices, reveal: Reveal, histories: int) -> Margins | Lags | None:
        by_history, intervals = bool(self.quadrature.nodes), self.pool.n_occasions - 1
        if by_history and matrices.units > _FEW_UNITS:
            return None
        tally = Tally(pool=self.complete, reveal=reveal, histories=histories if by_history else None)
        if self.structure.hidden is not None:
            return Margins.of(tally, matrices, self.structure.hidden)
        cells = np.prod(Lags.shape(matrices, reveal.live, intervals)) * (histories**0.5 if by_history else 1)
        filter_steps = histories * intervals * self.n_states
        return Lags.of(tally, matrices) if intervals <= _LONGEST_LAG and cells <= filter_steps else None
