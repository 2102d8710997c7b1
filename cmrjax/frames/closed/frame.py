"""The frame in which a population is closed: for the whole study, or within each primary period."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._arrays import Array
from cmrjax._axes import after_missed
from cmrjax._errors import InputError
from cmrjax.data.pooling import Pool
from cmrjax.design.formulas import Formula, parameter_of
from cmrjax.design.values import read_values
from cmrjax.frames import sampled
from cmrjax.frames.base import Arrived, Bound, Labelled
from cmrjax.frames.closed import sizes
from cmrjax.frames.closed.term import Closure
from cmrjax.frames.groups import Groups, label
from cmrjax.frames.sampled import CAUGHT, Sampled
from cmrjax.likelihoods.matrices import Matrices, pick
from cmrjax.likelihoods.sampling import Animals, choose

OPENS = "_opens"  # a known parameter of the robust design: 1 in the intervals between periods, and 0 within them


@dataclass(frozen=True)
class Periods(Sampled):
    """The model's first states are its classes, and the state `away`, if it has one, is for the animals absent."""

    robust: bool  # intervals of 0 mark the periods; otherwise the study is one
    conditional: bool
    maximised: bool  # N is then a parameter of the full form
    imputed: tuple[str, ...]
    away: int | None = None

    reported = counts = ("N",)
    internal = (CAUGHT, OPENS)
    lognormal = True

    def openings(self, pool: Pool) -> np.ndarray:
        """(occasion, 1): those that open a period."""
        return (pool.sets[0]._occasions.opens if self.robust else np.arange(pool.n_occasions) == 0)[:, None]

    def check_pool(self, model: str, pool: Pool, formulas: Sequence[Formula]) -> None:
        super().check_pool(model, pool, formulas)
        sampled.check_whole(model, pool)
        if self.robust and self.openings(pool).sum() in (1, pool.n_occasions):
            raise InputError(
                f"{model} needs several periods, with an interval of 0 between the occasions of each. For two periods "
                "of three occasions, read the data with intervals=[0, 0, 1, 0, 0]. For one period, use Closed."
            )
        if not self.conditional:
            sampled.check_known(model, pool, formulas, pool.units.covariates, "Use conditional=True.")

    def groups(self, pool: Pool) -> Groups:
        return super().groups(pool) if self.conditional else Groups.of(pool, list(pool.units.covariates))

    def spells(self, problem: Bound) -> np.ndarray:
        return self._within(problem.pool)

    def term(self, pool: Pool, room: np.ndarray | None) -> Closure:
        within = self._within(pool)
        sized = self.maximised and not self.conditional
        return Closure(
            within=within[..., None, None] * 1.0,
            opens=self.openings(pool)[..., None],
            animals=sizes.by_unit(pool, within, pool.weight[None]) if sized else None,
        )

    def read_values(self, problem: Bound, given: Any, rng: np.random.Generator | None) -> Array:
        if not hasattr(given, "items"):
            return super().read_values(problem, given, rng)
        values = dict(given.items())
        if problem.term.animals is not None:
            for group, caught in zip(self.groups(problem.pool).names, problem.term.animals[:, 0].T, strict=True):
                for period, animals in zip(self._names(problem.pool), caught, strict=True):
                    share = sampled.share_caught(label("N", group, period), values, animals)
                    values[label(CAUGHT, group, period)] = share
        return read_values(problem.design, values, [name for name in values if parameter_of(str(name)) == "N"], rng)

    def labelled(self, problem: Bound, values: np.ndarray, rng: np.random.Generator | None = None) -> Labelled:
        within, member = self._within(problem.pool), self.groups(problem.pool).member
        by_group = [sizes.sizes(problem, within, block, rng) @ member for block in problem.blocks(values)]
        designed = problem.design.labelled(values)
        shown = {name: draws for name, draws in designed.items() if parameter_of(name) != CAUGHT}
        return shown | self._label(problem.pool, np.concatenate(by_group, 1))

    def cells(self, problem: Bound, quantity: str) -> dict[str, dict[str, str]]:
        return {
            label("N", group, period): levels | ({"period": period} if self.robust else {})
            for group, levels in self.groups(problem.pool).cells(total=True).items()
            for period in self._names(problem.pool)
        }

    def least(self, problem: Bound) -> dict[str, float]:
        pool = problem.pool
        caught = sizes.by_unit(pool, self._within(pool), pool.weight[None]) @ self.groups(pool).member
        return {name: round(float(animals[0])) for name, animals in self._label(pool, caught).items()}

    def noise(self, problem: Bound, estimate: np.ndarray) -> Labelled:
        if problem.term.animals is not None:
            return {}
        pool = problem.pool
        sd = np.sqrt(sizes.variance(problem, self._within(pool), estimate) @ self.groups(pool).member)
        return self._label(pool, np.diag(sd.ravel()).reshape(*sd.shape, -1).swapaxes(1, 2))

    def plotted(self, parameters: list[str]) -> list[str]:
        return ["N", *parameters]

    def doubts_of_sizes(self, problem: Bound, table: pd.DataFrame) -> list[str]:
        heterogeneous = "p" in problem.quadrature.nodes or "pi" in problem.design.transform.names
        return sizes.doubts(table, pd.Series(self.least(problem)), heterogeneous)

    def remarks(self, problem: Bound) -> list[str]:
        return ["N has the prior 1 / N, and was drawn given each draw of the parameters."]

    def scope(self, problem: Bound, maximised: bool) -> str:
        periods = "each closed period" if self.robust else "a closed population"
        if self.conditional:
            return f"conditional on being caught in {periods}"
        groups = ", ".join(sorted(problem.pool.units.covariates))
        return f"the full likelihood of {periods}" + (f", within groups of {groups}" if maximised and groups else "")

    def sample_size(self, problem: Bound, releases: float) -> float:
        pool = problem.pool
        return sampled.captures(pool) if self.robust else float(pool.weight.sum() * pool.n_occasions)

    def log_share_expected(self, problem: Bound, estimate: np.ndarray) -> np.ndarray:
        """For the full closed model, MARK does not divide by the chance of being caught."""
        if self.robust or self.conditional:
            return super().log_share_expected(problem, estimate)
        return np.log(np.broadcast_to(problem.matrices(estimate).arrival.caught[0, 0], problem.pool.n_units))

    def log_expected_catch(self, problem: Bound, values: np.ndarray) -> np.ndarray:
        if problem.term.animals is None:
            return super().log_expected_catch(problem, values)
        catches = [(problem.matrices(block).arrival, block.shape[1]) for block in problem.blocks(values, 1)]
        means = [problem.quadrature.by_draw(catch.size * catch.caught, draws) for catch, draws in catches]
        expected = np.concatenate(means, 1).swapaxes(1, 2).reshape(-1, values.shape[1])
        return np.log(expected[expected.all(1)])

    def arrive(self, matrices: Matrices, animals: Animals, rng: np.random.Generator) -> Arrived:
        """All the animals are present in the first period, and none enters later."""
        grids = {name: after_missed(grid) for name, grid in matrices.arrival.grids.items()}
        count, occasions = len(animals.unit), matrices.first.shape[2]
        everyone, state = np.arange(count), np.zeros(count, int)
        states, first = np.full((count, occasions), -1, np.int8), np.full(count, occasions)

        def chances(name: str, t: int) -> np.ndarray:
            return pick(grids[name], t, animals.node, animals.unit)

        for t in range(occasions):
            if t == 0 or (self.robust and chances(OPENS, t - 1).all()):
                alive = (state >= 0) & (rng.random(count) < (chances("phi", t - 1) if t else 1))
                leaves = chances("away", t - 1)[(state == self.away) * 1, everyone] if t and self.away else 0
                state = choose(chances("pi", t)[:-1], rng) if "pi" in grids else np.zeros(count, int)
                state = np.where(alive, np.where(rng.random(count) < leaves, self.away or 0, state), -1)
            states[first == occasions, t] = state[first == occasions]
            present = (first == occasions) & (state >= 0) & (state != self.away)
            first[present & (rng.random(count) < chances("p", t)[state * present, 0, everyone])] = t
        return Arrived(first=first, states=states)

    def truth(self, problem: Bound, values: np.ndarray, unit: np.ndarray, states: np.ndarray | None) -> Labelled:
        assert states is not None
        present = ((states >= 0) & (states != self.away))[:, self.openings(problem.pool)[:, 0]]
        by_group = present.T @ self.groups(problem.pool).member[unit]
        return problem.design.labelled(values) | self._label(problem.pool, by_group[:, None])

    def _within(self, pool: Pool) -> np.ndarray:
        """(period, occasion)."""
        period = np.cumsum(self.openings(pool)) - 1
        return period == np.arange(period[-1] + 1)[:, None]

    def _names(self, pool: Pool) -> list[str]:
        return [str(number + 1) for number in range(self.openings(pool).sum())] if self.robust else [""]

    def _label(self, pool: Pool, by_group: np.ndarray) -> Labelled:
        """From (period, draw, group)."""
        return {
            label("N", group, period): draws
            for group, by_period in self.groups(pool).with_total(by_group).items()
            for period, draws in zip(self._names(pool), by_period, strict=True)
        }
