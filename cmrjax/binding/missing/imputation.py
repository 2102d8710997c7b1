"""Binding the option `impute` to the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Gather, bucket
from cmrjax._errors import InputError, listing
from cmrjax.binding.missing import candidates, changing
from cmrjax.binding.missing.changing import Changing, Record
from cmrjax.binding.missing.covariates import PREVIOUS, Covariate, describe
from cmrjax.binding.missing.term import Incomplete, Missing, Normal, Shares, Unseen, collapsed
from cmrjax.binding.variables import Calendar, Variables, grid_of
from cmrjax.data.factors import raw
from cmrjax.data.pooling import Pool
from cmrjax.design.design import Design
from cmrjax.design.formulas import Formula
from cmrjax.design.grid import Grid, Spec


class Weighed(NamedTuple):
    """Arrays (draw, candidate)."""

    share: np.ndarray  # the candidate's posterior probability
    log_likelihood: np.ndarray  # of its incomplete history, given the covariates that are known


class Imputation:
    """Its `pool` takes the place of the data's. Call `grids`, build the design on them, and then call `bind`."""

    design: Design
    term: Missing

    def __init__(self, imputed: Mapping[str, Formula], specs: Sequence[Spec], pool: Pool, uncaught: np.ndarray) -> None:
        """Animals never caught are like the histories `uncaught`, but lack every imputed covariate."""
        self.specs = specs
        self.covariates = describe(imputed, [spec.formula for spec in specs], pool)
        if len(uncaught):
            pool = candidates.with_strangers(pool, uncaught, list(imputed))
        moving = [each for each in self.covariates if each.changes]
        _check_sampled(specs, moving)
        records = {each.name: Record.of(pool, each) for each in moving}
        lasting = [each for each in self.covariates if not each.changes]
        self.candidates = candidates.expand(pool, lasting, [*specs, *(each.spec() for each in lasting)], bool(moving))
        self.records = {name: record.at_units(self.candidates.source) for name, record in records.items()}
        pool = self.candidates.pool
        stand_ins = {name: record.values for name, record in self.records.items()}
        self.pool = replace(pool, units=replace(pool.units, covariates=pool.units.covariates | stand_ins))

    @property
    def rows(self) -> np.ndarray:
        """The histories that are candidates."""
        return np.arange(self.candidates.complete, self.pool.n_histories)

    @property
    def padded_rows(self) -> np.ndarray:
        """Those, with some repeated."""
        return np.concatenate([batch.padded().histories.ravel() for batch in self.candidates.batches])

    def grids(self, calendar: Calendar, animals: np.ndarray) -> list[Grid]:
        """Those of the model's parameters, and then those of the covariates' models."""
        grids = [grid_of(spec, calendar, animals) for spec in self.specs]
        everyone = np.bincount(self.pool.unit, self.pool.weight)
        for covariate in self.covariates:
            if covariate.changes:
                grids += self._of_changing(covariate, calendar, everyone)
            else:
                grids.append(grid_of(covariate.spec(), calendar, everyone))
        return [self._with_filled(grid, calendar) for grid in grids]

    def bind(self, design: Design) -> Missing:
        """Set `term`, and return it in the form to compile, which takes the candidates `padded_rows`."""
        pool, complete = self.pool, slice(self.candidates.complete)
        self.design = design
        self.term = Missing(
            models=tuple(self._model(covariate) for covariate in self.covariates),
            complete=np.bincount(pool.unit[complete], pool.weight[complete], pool.n_units),
            incomplete=tuple(self._incomplete(batch) for batch in self.candidates.batches),
            unseen=self._unseen(),
        )
        return replace(self.term, incomplete=tuple(self._incomplete(each.padded()) for each in self.candidates.batches))

    def weigh(self, values: np.ndarray, logs: np.ndarray) -> Weighed:
        """What draws (label, draw) make of the candidates, given their log-likelihoods (draw, candidate)."""
        densities, shares, given_known = self.term.densities(self.design.by_name(values)), [], []
        for batch, own in zip(self.term.incomplete, self.term.by_batch(logs), strict=True):
            weights = batch.log_weights(densities)
            total = batch.summed(weights + own)
            joint = (weights + own).reshape(len(total), -1, values.shape[1])
            shares.append(np.exp(joint - total[:, None]).reshape(-1, values.shape[1]))
            given_known.append((total - batch.summed(weights)).repeat(joint.shape[1], 0))
        return Weighed(share=np.concatenate(shares).T, log_likelihood=np.concatenate(given_known).T)

    def doubts(self, values: np.ndarray) -> list[str]:
        """Whether a number's estimated spread is one that its lattice cannot resolve."""
        found, integrated = [], {name for batch in self.candidates.batches for name in batch.missing}
        for name, lattice in self.candidates.lattices.items():
            sd = np.median(values[self.design.labels.index(f"{name}:sd")])
            if name in integrated and not 0.8 * (lattice.steps[1] - lattice.steps[0]) < sd < lattice.steps[-1] / 3.5:
                found.append(
                    f"{name}:sd is far from the spread about a plain regression of {name}, so its missing values were "
                    "integrated only roughly. Simplify its formula, or check its prior."
                )
        return found

    def _incomplete(self, batch: candidates.Batch) -> Incomplete:
        return Incomplete(
            unit=Gather.of(collapsed(self.pool.unit[batch.histories], 1), self.pool.n_units),
            animals=batch.animals,
            missing=batch.missing,
            shape=batch.histories.shape,
        )

    def _unseen(self) -> Unseen | None:
        for batch in (batch for batch in self.candidates.batches if not batch.animals.all()):
            strangers = batch._replace(
                histories=batch.histories[batch.animals == 0], animals=batch.animals[batch.animals == 0]
            )
            candidate = np.full(self.pool.n_units, -1)
            candidate[self.pool.unit[strangers.histories.ravel()]] = np.arange(strangers.histories.size)
            return Unseen(
                strangers=self._incomplete(strangers),
                candidate=Gather.of(candidate, strangers.histories.size),
                possible=candidate >= 0,
            )
        return None

    def _of_changing(self, covariate: Covariate, calendar: Calendar, animals: np.ndarray) -> list[Grid]:
        record = self.records[covariate.name]
        # A few idle noises let data sets of about one size share compiled code.
        grid = grid_of(covariate.spec(latent=bucket(int(record.latent.max()) + 1, bits=3)), calendar, animals)
        variables = {name: grid.variables[name] for name in grid.variables if name != PREVIOUS}
        variables[PREVIOUS] = np.roll(record.values, 1, 0)[None]
        grid = replace(grid, variables=variables, used=record.later[None], filled=~np.roll(record.known, 1, 0)[None])
        return [grid, grid_of(covariate.first_spec(), calendar, animals)] if record.lacks_first else [grid]

    def _with_filled(self, grid: Grid, calendar: Calendar) -> Grid:
        filled = self.candidates.filled | {name: ~record.known for name, record in self.records.items()}
        timed = Variables(grid.spec, calendar).timed
        for name in (name for name in grid.spec.formula.variables if name in filled):
            grid = replace(grid, filled=timed(filled[name]) | (False if grid.filled is None else grid.filled))
        return grid

    def _model(self, covariate: Covariate) -> Shares | Normal | Changing:
        name, layout = covariate.name, self.design.layout(covariate.name)
        if covariate.changes:
            return Changing.of(covariate, self.records[name], self.design)
        values, filler = raw(self.pool.units.covariates[name]), layout.filler(layout.grid)
        if covariate.levels:
            return Shares(filler=filler, member=values == covariate.stored[:, None, None], name=name)
        return Normal(filler=filler, values=values[0], name=name, sd=layout.labels.index(f"{name}:sd"))


def _check_sampled(specs: Sequence[Spec], moving: Sequence[Covariate]) -> None:
    for covariate in moving:
        changing.degree(covariate.formula, PREVIOUS)
    for spec in specs:
        named = [each.name for each in moving if each.name in spec.formula.variables]
        if len(named) > 1:
            raise InputError(f"A formula can hold one imputed number that changes; {spec.name} has {listing(named)}.")
        for name in named:
            changing.degree(spec.formula, name)
