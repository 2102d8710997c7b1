"""The frame that conditions on nothing: animals enter a population, and some are never caught."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmrjax._arrays import Array, ratio
from cmrjax._errors import InputError
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.data.pooling import Pool
from cmrjax.design.formulas import Formula, parameter_of
from cmrjax.design.values import read_values
from cmrjax.frames.base import Arrived, Bound, Frame, Labelled, Rows
from cmrjax.frames.population import abundance, inputs, labels
from cmrjax.frames.population.term import CAUGHT, INCLUSION, Entry, Uncaught
from cmrjax.likelihoods.matrices import Matrices, pick
from cmrjax.likelihoods.sampling import Animals, choose

_FIRST_AUGMENT, _LEAST_AUGMENT = 2, 50  # all-zero histories for each animal caught, and for each group
_AUGMENT_FACTOR = 4  # by which they grow when a fit shows that more are needed


@dataclass(frozen=True)
class Population(Frame):
    """An open population whose model has the parameters `phi` and `p`. Its `room` is the augmentation of each group."""

    entry: str  # the parameter that says when animals enter
    shares: bool  # it holds shares of the superpopulation, beside INCLUSION or CAUGHT
    augmented: bool  # or else N_super is a parameter, as in maximum likelihood
    augment: int | None  # as the user chose it

    models_arrival = True
    simulated_by = "superpopulation"
    before_first = "not entered"
    reported = labels.REPORTED
    counts = labels.COUNTS
    internal = (CAUGHT,)

    def check_data(self, model: str, data: Histories | MArray) -> None:
        if isinstance(data, MArray):
            raise InputError(
                f"{model} cannot use this m-array, which does not say when animals were first caught. "
                "Give it the histories."
            )

    def check_pool(self, model: str, pool: Pool, formulas: Sequence[Formula]) -> None:
        inputs.check_pool(model, pool, formulas)

    def first_room(self, animals: np.ndarray) -> np.ndarray | None:
        if not self.augmented:
            return None
        if self.augment is None:
            return np.maximum(_FIRST_AUGMENT * animals, _LEAST_AUGMENT)
        return np.full(len(animals), float(self.augment))

    def term(self, animals: np.ndarray, room: np.ndarray | None) -> Uncaught:
        return Uncaught(caught=animals, augment=room, entry=self.entry, shares=self.shares)

    def read_values(self, problem: Bound, given: Any, rng: np.random.Generator | None) -> Array:
        if not hasattr(given, "items"):
            return super().read_values(problem, given, rng)
        values, results = inputs.as_parameters(problem, given)
        return read_values(problem.design, values, results, rng)

    def labelled(self, problem: Bound, values: np.ndarray, rng: np.random.Generator | None = None) -> Labelled:
        designed = problem.design.labelled(values)
        shown = {name: draws for name, draws in designed.items() if parameter_of(name) != CAUGHT}
        sizes = abundance.expected(problem, values) if rng is None else abundance.drawn(problem, values, rng)
        derived = labels.of_entry(problem.pool, sizes.arrive, self.augmented)
        derived |= labels.of_counts(problem.pool, sizes.alive, sizes.entering)
        return shown | {name: draws for name, draws in derived.items() if name not in shown}

    def cells(self, problem: Bound, quantity: str) -> dict[str, dict[str, str]]:
        return labels.cells(problem.pool, quantity)

    def least(self, problem: Bound) -> dict[str, float]:
        """The superpopulation holds at least the animals caught."""
        caught = dict(zip(labels.group_names(problem.pool), problem.term.caught, strict=True))
        caught[labels.ALL] = problem.term.caught.sum()
        return {labels.label("N_super", group): animals for group, animals in caught.items()}

    def plotted(self, parameters: list[str]) -> list[str]:
        return [name for name in parameters if name != INCLUSION] + ["N"]

    def more_room(self, problem: Bound, labelled: Labelled) -> np.ndarray | None:
        crowded = self._crowded(problem, labelled)
        if self.augment is not None or not crowded.any():
            return None
        return np.asarray(problem.term.augment * np.where(crowded, _AUGMENT_FACTOR, 1))

    def doubts(self, problem: Bound, labelled: Labelled) -> dict[str, str]:
        if not self._crowded(problem, labelled).any():
            return {}
        remedy = "Raise augment, or leave it as None."
        if self.augment is None:
            remedy = "The automatic search stops there: these data may not bound it. Simplify p, or give it a prior."
        limit = f"N_super presses against the limit set by augment ({int(problem.term.augment.sum())})"
        return {"augment too small": f"{limit}, so it is too low. {remedy}"}

    def remarks(self, problem: Bound) -> list[str]:
        return [f"The data were augmented with {int(problem.term.augment.sum())} all-zero histories."]

    def scope(self, problem: Bound, maximised: bool) -> str:
        # The term for the animals never caught differs with the groups that they are counted in.
        groups = ", ".join(sorted(problem.pool.units.covariates))
        if maximised and groups:
            return f"unconditional (it models first captures within groups of {groups})"
        return "unconditional (it models first captures)"

    def log_chance_in_data(self, problem: Bound, values: np.ndarray) -> np.ndarray:
        """The animals left out are those caught, whatever the augmentation."""
        parts = []
        for block in problem.blocks(values, 1):
            with np.errstate(divide="ignore"):
                log_caught = np.log(problem.matrices(block).arrival.first_capture.sum(0))
                parts.append(problem.quadrature.integrate(log_caught, block.shape[1]))
        return np.concatenate(parts)

    def log_exposed(self, problem: Bound, values: np.ndarray) -> np.ndarray:
        if self.augmented:
            return super().log_exposed(problem, values)
        sizes = [
            problem.matrices(block).arrival.size[:: len(problem.quadrature)] for block in problem.blocks(values, 1)
        ]
        return np.log(np.concatenate(sizes))

    def alive_before_capture(self, problem: Bound, matrices: Matrices) -> np.ndarray:
        enters = problem.filter.enters
        present = problem.filter.by_history(abundance.was_present(matrices.arrival))
        alive = np.zeros(np.broadcast_shapes(present.shape, enters.shape))
        for t in reversed(range(len(alive) - 1)):
            alive[t] = (alive[t + 1] + enters[t + 1]) * present[t + 1]
        return alive

    def predictive_rows(self, problem: Bound, matrices: Matrices, draws: int) -> Rows:
        """A row for each group: when its animals were first caught."""
        pool, quadrature = problem.pool, problem.quadrature
        observed = np.zeros((pool.n_units, pool.n_occasions))
        np.add.at(observed, (pool.unit, pool.first), pool.weight)
        by_node = np.broadcast_to(
            matrices.arrival.first_capture, (pool.n_occasions, draws * len(quadrature), pool.n_units)
        )
        chances = np.einsum(
            "tdnu,n->dut", by_node.reshape(pool.n_occasions, draws, len(quadrature), -1), quadrature.weights
        )
        return Rows(observed=observed, shares=ratio(chances, chances.sum(2, keepdims=True)))

    def arrive(self, matrices: Matrices, animals: Animals, rng: np.random.Generator) -> Arrived:
        """Let a whole superpopulation enter, and follow each animal until it is first caught."""
        entry: Entry = matrices.arrival
        occasions, count = len(entry.p), len(animals.unit)

        def happens(chances: np.ndarray, t: int) -> np.ndarray:
            return np.asarray(rng.random(count) < pick(chances, t, animals.node, animals.unit))

        weights = pick(entry.arrive, np.arange(occasions)[:, None], animals.node, animals.unit)
        enters = np.minimum(choose(weights / weights.sum(0), rng), occasions - 1)
        alive, first = np.zeros((count, occasions), bool), np.full(count, occasions)
        for t in range(occasions):
            alive[:, t] = enters == t
            if t > 0:
                alive[:, t] |= alive[:, t - 1] & (first == occasions) & happens(entry.phi, t - 1)
            first[alive[:, t] & happens(entry.p, t)] = t
        return Arrived(first=first, alive=alive)

    def values_to_simulate(self, problem: Bound, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every simulated animal is real, so any inclusion will do."""
        if INCLUSION not in problem.design.transform.names:
            return dict(given)
        values = {name: value for name, value in given.items() if parameter_of(name) != INCLUSION}
        return values | {name: 0.5 for name in problem.design.labels if parameter_of(name) == INCLUSION}

    def truth(self, problem: Bound, values: np.ndarray, unit: np.ndarray, alive: np.ndarray | None) -> Labelled:
        """Inclusion and gamma have no true value, since they depend on the augmentation."""
        assert alive is not None
        pool, designed = problem.pool, problem.design.labelled(values)
        found = {name: value for name, value in designed.items() if parameter_of(name) not in (INCLUSION, "gamma")}
        arrive = abundance.entry_chances(problem, problem.matrices(values).arrival, draws=1)
        in_unit = (unit[:, None] == np.arange(pool.n_units)) * 1.0
        entering = alive & (alive.cumsum(1) == 1)
        found |= labels.of_entry(pool, arrive, augmented=False)
        return found | labels.of_counts(pool, (alive.T @ in_unit)[:, None], (entering.T @ in_unit)[:, None])

    def _crowded(self, problem: Bound, labelled: Labelled) -> np.ndarray:
        """For each group, whether N_super comes near the number of histories, so that `augment` holds it down."""
        names = [labels.label("N_super", group) for group in labels.group_names(problem.pool)]
        unseen = np.stack([np.ravel(labelled[name]) for name in names], 1) - problem.term.caught
        return np.asarray((unseen >= 0.9 * problem.term.augment).mean(0) > 0.001)
