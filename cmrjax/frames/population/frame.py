"""The frame that conditions on nothing: animals enter a population, and some are never caught."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmrjax._arrays import Array
from cmrjax._errors import InputError
from cmrjax.data.pooling import Pool
from cmrjax.design.formulas import Formula, parameter_of
from cmrjax.design.values import read_values
from cmrjax.frames import sampled
from cmrjax.frames.base import Arrived, Bound, Labelled
from cmrjax.frames.groups import Groups, label
from cmrjax.frames.population import abundance, inputs, labels
from cmrjax.frames.population.term import INCLUSION, Entry, Uncaught
from cmrjax.frames.sampled import CAUGHT, Sampled
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.sampling import Animals

_FIRST_AUGMENT, _LEAST_AUGMENT = 2, 50  # all-zero histories for each animal caught, and for each group
_AUGMENT_FACTOR = 4  # by which they grow when a fit shows that more are needed


@dataclass(frozen=True)
class Population(Sampled):
    """An open population whose model has `p` by state and capture. Its `room` is the augmentation of each group."""

    entry: str  # the parameter that says when animals enter
    shares: bool  # it holds shares of the superpopulation, beside INCLUSION or CAUGHT
    augmented: bool  # or else N_super is a parameter, as in maximum likelihood
    augment: int | None  # as the user chose it
    grouped_by: tuple[str, ...]
    states: tuple[str, ...]  # none, unless there are several
    introduced: str | None  # the covariate that marks such animals
    imputed: tuple[str, ...]

    before_first = "not entered"
    reported = labels.REPORTED
    counts = labels.COUNTS

    def check_pool(self, model: str, pool: Pool, formulas: Sequence[Formula]) -> None:
        super().check_pool(model, pool, formulas)
        sampled.check_whole(model, pool)
        remedy = "Give it a model with impute=, or use CJS, or (1 | id)."
        sampled.check_known("Jolly-Seber", pool, formulas, self.grouped_by, remedy)
        if shared := set(self.states) & set(self.groups(pool).names):
            raise InputError(f"{min(shared)} names both a state and a group, so N would be ambiguous. Rename one.")

    def groups(self, pool: Pool) -> Groups:
        return Groups.of(pool, self.grouped_by)

    def wild(self, pool: Pool) -> np.ndarray:
        """(1, unit): where the animals enter by themselves."""
        return inputs.wild_units(pool, self.introduced)[None]

    def were_caught(self, problem: Bound) -> np.ndarray:
        return self.wild(problem.pool)[0]

    def typical_uncaught(self, pool: Pool) -> np.ndarray:
        wild = np.flatnonzero(self.wild(pool)[0, pool.unit])
        return wild[np.unique(self.groups(pool).of_unit[pool.unit[wild]], return_index=True)[1]]

    def first_room(self, pool: Pool) -> np.ndarray | None:
        if not self.augmented:
            return None
        caught = self._caught(pool)
        room = np.maximum(_FIRST_AUGMENT * caught, _LEAST_AUGMENT) if self.augment is None else float(self.augment)
        return np.where(caught > 0, room, 0)

    def term(self, pool: Pool, room: np.ndarray | None) -> Uncaught:
        groups = self.groups(pool)
        return Uncaught(
            caught=self._caught(pool),
            augment=room,
            member=None if np.array_equal(groups.of_unit, np.arange(pool.n_units)) else groups.member,
            wild=None if self.introduced is None else self.wild(pool)[0] * 1.0,
            entry=self.entry,
            shares=self.shares,
        )

    def read_values(self, problem: Bound, given: Any, rng: np.random.Generator | None) -> Array:
        if not hasattr(given, "items"):
            return super().read_values(problem, given, rng)
        values, results = inputs.as_parameters(problem, self.groups(problem.pool), given)
        return read_values(problem.design, values, results, rng)

    def labelled(self, problem: Bound, values: np.ndarray, rng: np.random.Generator | None = None) -> Labelled:
        designed, labeller = problem.design.labelled(values), self._labeller(problem.pool)
        shown = {name: draws for name, draws in designed.items() if parameter_of(name) != CAUGHT}
        sizes = abundance.expected(problem, values) if rng is None else abundance.drawn(problem, values, rng)
        derived = labeller.of_entry(sizes.arrive, self.augmented)
        derived |= labeller.of_counts(sizes.alive, sizes.entering, sizes.introduced)
        return shown | {name: draws for name, draws in derived.items() if name not in shown}

    def on_request(self, problem: Bound, labelled: Mapping[str, np.ndarray]) -> Labelled:
        return self._labeller(problem.pool).of_stay(labelled)

    def cells(self, problem: Bound, quantity: str) -> dict[str, dict[str, str]]:
        return self._labeller(problem.pool).cells(quantity)

    def least(self, problem: Bound) -> dict[str, float]:
        """The superpopulation holds at least the animals in the data."""
        groups = self.groups(problem.pool)
        known = problem.term.caught + inputs.introduced_by_group(problem, groups)
        return {label("N_super", group): float(animals) for group, animals in groups.with_total(known).items()}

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
        within = f" within groups of {', '.join(sorted(self.grouped_by))}" if maximised and self.grouped_by else ""
        unless = "" if self.introduced is None else f", unless {self.introduced}"
        return f"unconditional (it models first captures{within}{unless})"

    def log_chance_in_data(self, problem: Bound, values: np.ndarray) -> np.ndarray:
        """The animals left out are those caught, whatever the augmentation."""
        parts = [problem.quadrature.by_draw(1 - entry.never, draws) for entry, draws in self._entries(problem, values)]
        with np.errstate(divide="ignore"):
            return np.where(self.wild(problem.pool), np.log(np.concatenate(parts)), 0)

    def log_expected_catch(self, problem: Bound, values: np.ndarray) -> np.ndarray:
        means = [
            problem.quadrature.by_draw(problem.term.by_group((1 - entry.never) * entry.share) * entry.size, draws)
            for entry, draws in self._entries(problem, values)
        ]
        return np.log(np.concatenate(means).T[problem.term.caught > 0])

    def states_before_capture(self, problem: Bound, matrices: Matrices) -> np.ndarray:
        wild = self.wild(problem.pool)[0, problem.pool.unit]
        return matrices.arrival.unmarked.before_capture(problem.filter) * wild

    def arrive(self, matrices: Matrices, animals: Animals, rng: np.random.Generator) -> Arrived:
        """Let a whole superpopulation enter. An introduced animal is released when the design says."""
        entry: Entry = matrices.arrival
        first, states = entry.unmarked.follow(animals, rng)
        if entry.wild is not None and states is not None:
            released = np.flatnonzero(entry.wild[animals.unit] == 0)
            first[released], states[released] = animals.first[released], -1
            states[released, first[released]] = rng.integers(len(entry.unmarked.p), size=len(released))
        return Arrived(first=first, states=states)

    def values_to_simulate(self, problem: Bound, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every simulated animal is real, so any inclusion will do."""
        if INCLUSION not in problem.design.transform.names:
            return dict(given)
        values = {name: value for name, value in given.items() if parameter_of(name) != INCLUSION}
        return values | {name: 0.5 for name in problem.design.labels if parameter_of(name) == INCLUSION}

    def truth(self, problem: Bound, values: np.ndarray, unit: np.ndarray, states: np.ndarray | None) -> Labelled:
        """Inclusion and gamma have no true value, since they depend on the augmentation."""
        assert states is not None
        pool, designed, labeller = problem.pool, problem.design.labelled(values), self._labeller(problem.pool)
        found = {name: value for name, value in designed.items() if parameter_of(name) not in (INCLUSION, "gamma")}
        found |= labeller.of_entry(abundance.entry_chances(problem, problem.matrices(values).arrival, 1), False)
        alive = np.arange(max(len(self.states), 1))[:, None, None] == states.T  # (state, occasion, animal)
        new, wild = alive & (alive.any(0).cumsum(0) == 1), self.wild(pool)[0, unit]
        counts = [(chosen @ labeller.groups.member[unit])[:, :, None] for chosen in (alive, new & wild, new & ~wild)]
        return found | labeller.of_counts(*counts)

    def _caught(self, pool: Pool) -> np.ndarray:
        """By group, without the animals introduced."""
        return np.bincount(self.groups(pool).of_unit[pool.unit], pool.weight * self.wild(pool)[0, pool.unit]).round()

    def _labeller(self, pool: Pool) -> labels.Labeller:
        return labels.Labeller(groups=self.groups(pool), occasions=pool.sets[0]._occasions, states=self.states)

    def _entries(self, problem: Bound, values: np.ndarray) -> Iterator[tuple[Entry, int]]:
        """Blocks of draws, each with its size."""
        return ((problem.matrices(block).arrival, block.shape[1]) for block in problem.blocks(values, 1))

    def _crowded(self, problem: Bound, labelled: Labelled) -> np.ndarray:
        """For each group, whether N_super comes near the number of histories, so that `augment` holds it down."""
        names, least = [label("N_super", group) for group in self.groups(problem.pool).names], self.least(problem)
        unseen = np.stack([np.ravel(labelled[name]) - least[name] for name in names], 1)
        return np.asarray((unseen >= 0.9 * problem.term.augment).mean(0) > 0.001) & (problem.term.caught > 0)
