"""`simulate`: data from the same matrices that the likelihood uses."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from cmrjax._arrays import in_float64
from cmrjax._axes import TIME, at_time
from cmrjax._errors import InputError, whole
from cmrjax.binding.assembly import build
from cmrjax.binding.inputs import check_model
from cmrjax.binding.problem import Problem
from cmrjax.binding.variables import DESIGN_VARIABLES, axis_variables
from cmrjax.data import limits
from cmrjax.data.events import Events
from cmrjax.data.histories import Histories
from cmrjax.data.reading.parsed import Parsed
from cmrjax.fitting import checked_seed
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.sampling import Animals, follow
from cmrjax.models.base import Model, Process, StatesFromData, Study
from cmrjax.studies import releases as designs
from cmrjax.studies.incomplete import Incomplete


def simulate(
    model: Model,
    values: Mapping[str, Any],
    *,
    occasions: int,
    releases: Any = None,
    superpopulation: Any = None,
    groups: Mapping[str, Any] | None = None,
    covariates: Any = None,
    missing: Mapping[str, float] | None = None,
    time_covariates: Any = None,
    times: Any = None,
    intervals: Any = None,
    initial_age: float | str = 0,
    seed: int | None = None,
) -> Histories:
    """Simulate capture histories, one row per animal.

    Parameters
    ----------
    model : a model such as `CJS`
    values : mapping
        As for `log_likelihood`. Random effects are drawn unless they are given.
    occasions : int
    releases : int, list or mapping
        The animals newly marked at each occasion but the last, or a list by occasion. They are shared evenly among the
        states and groups, unless a mapping gives the numbers by state, by group, or by (state, group).
    superpopulation : int or mapping
        For the models of population size and growth, in place of `releases`: all the animals that are ever present, or
        a mapping by group. In `RobustDesign` they are all there from the start.
    groups : mapping, optional
        The levels of each grouping factor, as in ``{'sex': ['male', 'female']}``. By default, those that
        the releases or the values' labels name.
    covariates : mapping, optional
        For each: a value per animal (or per animal and occasion), a NumPyro distribution, or
        ``{'mean': 90, 'sd': 3}`` for normal values. Animals are in order of state, group, then occasion.
        One in the model's `impute` is drawn from its formula where it is left out or NaN. Under '~ previous', give its
        value at first capture; the data then hold it at captures only.
    missing : mapping, optional
        The share of a covariate's values to lose at random, as in ``{'mass': 0.3}``.
    time_covariates, times, intervals, initial_age
        As for `Histories`.
    seed : int, optional
    """
    design = {"time_covariates": time_covariates, "times": times, "intervals": intervals, "initial_age": initial_age}
    simulator = Simulator(model, values, occasions, releases, superpopulation, groups, covariates, missing, **design)
    return simulator.run(np.random.default_rng(checked_seed(seed)))[0]


class Simulator:
    """A design, checked once and run many times. Its template holds every animal's first capture and nothing else."""

    def __init__(
        self,
        model: Model,
        values: Mapping[str, Any],
        occasions: int,
        releases: Any = None,
        superpopulation: Any = None,
        groups: Any = None,
        covariates: Any = None,
        missing: Any = None,
        **options: Any,
    ) -> None:
        check_model(model)
        if not hasattr(values, "items") or not (covariates is None or hasattr(covariates, "items")):
            raise InputError("values and covariates must be mappings, as in {'phi': 0.7, 'p': 0.5}.")
        limits.check("occasions", whole("occasions", occasions, 2))
        model, self.values = model._for_simulation(values)
        self.incomplete = Incomplete(model, self.values, missing)
        self.model = self.incomplete.model
        self.options, self.covariates = options, {} if covariates is None else dict(covariates.items())
        animals = {"releases": releases, "superpopulation": superpopulation}
        given = {name: number for name, number in animals.items() if number is not None}
        process, groups = self._states_and_groups(next(iter(given.values()), None), groups)
        argument = process.frame.simulated_by
        if list(given) != [argument]:
            raise InputError(f"{type(model).__name__} needs {argument}=, and only that.")
        self._lay_out(process, given[argument], occasions, groups)
        self._random = any(map(_is_random, self.covariates.values())) or bool(self.incomplete.names)
        self.problem = self._bind(np.random.default_rng(0))
        self.values = process.frame.values_to_simulate(self.problem, self.values)
        self._matrices(self.problem, np.random.default_rng(0))

    def run(self, rng: np.random.Generator) -> tuple[Histories, dict[str, float]]:
        """One data set, and the true value of every label."""
        problem = self._bind(rng) if self._random else self.problem
        pool, (values, matrices) = problem.pool, self._matrices(problem, rng)
        unit = pool.unit[pool.inverse]
        node = rng.choice(len(problem.quadrature), len(unit), p=problem.quadrature.weights)
        arrived = problem.frame.arrive(matrices, Animals(unit=unit, node=node, first=self.first), rng)
        caught = np.flatnonzero(arrived.first < pool.n_occasions)
        if not len(caught):
            raise InputError(f"No simulated animal was caught. Raise {problem.frame.simulated_by} or p.")
        animals = Animals(unit=unit, node=node, first=arrived.first).take(caught)
        allowed, states = self.allowed[..., caught], arrived.states
        if states is not None:
            allowed = allowed & (np.arange(len(allowed))[:, None, None] == states[caught, animals.first])
        lives = follow(matrices, animals, allowed, pool.n_occasions, rng)
        if states is not None:
            states[caught] = np.where(
                np.arange(pool.n_occasions) < animals.first[:, None], states[caught], lives.states
            )
        truth = problem.frame.truth(problem, values, unit, states) | problem.of_quantities(values)

        template = pool.sets[0]
        given = {name: each for name, each in self.covariates.items() if not _is_random(each)}
        recorded = self.incomplete.recorded(problem, values, given, caught, lives.events > 0, rng)
        paired = template._occasions.live_dead
        parsed = problem.frame.recorded(Parsed(Events(lives.events, problem.process.codes), covariates=recorded))
        data = Histories(parsed, intervals=template.intervals, initial_age=template.initial_age)
        data._occasions = replace(template._occasions, live_dead=paired or parsed.live_dead)
        return data, {label: float(value[0]) for label, value in problem.design.shown(truth).items()}

    def _lay_out(self, process: Process, given: Any, occasions: int, groups: Mapping[str, tuple[str, ...]]) -> None:
        """Give each animal its first capture, the states and events `allowed` then, and its groups."""
        allowed, usual = _first_captures(process)
        length = 1 if process.frame.models_arrival else occasions  # a frame that brings the animals in times them too
        states = [name for name in allowed if name]
        batches = designs.batches(process.frame.simulated_by, given, length, groups, states, usual)
        counts = np.concatenate([batch.counts for batch in batches])
        limits.check("cells of data", counts.sum() * occasions, "Simulate fewer animals.")
        batch_of, self.first = np.divmod(np.repeat(np.arange(len(counts)), counts), length)
        self.allowed = np.stack([allowed[batch.state] for batch in batches], -1)[..., batch_of]
        events = np.zeros((len(batch_of), occasions), np.int8)
        events[np.arange(len(events)), self.first] = self.allowed.any(0).argmax(0) + 1
        self.template, self.paired = Events(events, process.codes), process.marking.paired
        for k, (factor, levels) in enumerate(groups.items()):
            codes = np.array([levels.index(batch.levels[k]) for batch in batches])
            self.covariates[factor] = pd.Categorical.from_codes(codes[batch_of], levels)

    def _states_and_groups(self, given: Any, groups: Any) -> tuple[Process, dict[str, tuple[str, ...]]]:
        """Tell from the values, the keys of the releases and the formulas which states and groups there are."""
        model, count = self.model, designs.count_states(self.model, self.values)
        states = designs.named_levels(model, self.values, designs.STATE_VARIABLES)
        process = model._process(Study(model._simulated_codes(states, count)))
        known = {
            *DESIGN_VARIABLES,
            *self.covariates,
            *self.incomplete.names,
            *dict(self.options.get("time_covariates") or {}),
        }
        known |= {name for spec in process.parameters for name in axis_variables(spec)}
        unnamed = list(
            dict.fromkeys(name for f in model._formulas.values() for name in f.variables if name not in known)
        )
        if isinstance(model, StatesFromData):
            keys = [key[0] for key in designs.key_parts(given) if len(key) > 1 or not (unnamed or groups)]
            if len(set(keys)) == count and not states:  # lists of values follow the releases' own names
                count = 0
            process = model._process(Study(model._simulated_codes(states + keys, count)))
        groups = designs.find_groups(groups, given, process.states + process.codes, unnamed)
        labelled = {name: tuple(designs.named_levels(model, self.values, [name])) for name in unnamed}
        return process, groups | {name: levels for name, levels in labelled.items() if levels and name not in groups}

    def _bind(self, rng: np.random.Generator) -> Problem:
        covariates = {name: _drawn(each, len(self.first), rng) for name, each in self.covariates.items()}
        occasions = self.template.array.shape[1]
        return self._bound_to(self.incomplete.completed(covariates, self.first, occasions, self._bound_to, rng))

    def _bound_to(self, covariates: dict[str, Any]) -> Problem:
        template = Histories(Parsed(self.template, live_dead=self.paired), covariates=covariates, **self.options)
        return Problem(self.model, template, template=True)

    def _matrices(self, problem: Problem, rng: np.random.Generator) -> tuple[np.ndarray, Matrices]:
        values = problem.values_of(self.values, rng)
        matrices = problem.matrices(values)
        die = at_time(matrices.die, slice(-1)) if matrices.die.shape[TIME] > 1 else matrices.die
        if (die < 0).any():
            raise InputError("At these values a row of the transition matrix sums to more than 1 (such as s + f).")
        return values, matrices


def _first_captures(process: Process) -> tuple[dict[str | None, np.ndarray], list[Any]]:
    """The (state, event) pairs that a release under each name allows, and the names released by default."""
    move, _, first = build(
        process, {spec.name: np.full((1,) * (len(spec.axes) + 4), 0.4) for spec in process.parameters}
    )
    possible = first.reshape(*first.shape[:2], -1).any(2)
    possible &= process.frame.models_first_code | move.reshape(len(move), -1).any(1)[:, None]
    allowed: dict[str | None, np.ndarray] = {None: possible}
    allowed |= {code: possible & (np.arange(len(process.codes)) == k) for k, code in enumerate(process.codes)}
    allowed |= {state: possible & (np.arange(len(possible)) == k)[:, None] for k, state in enumerate(process.states)}
    allowed = {name: own for name, own in allowed.items() if own.any()}
    if process.frame.models_arrival:
        return {None: possible}, [None]
    if process.frame.models_first_code:
        return allowed, [None]
    return allowed, [code for code in process.marking.simulated or process.codes if code in allowed]


def _is_random(covariate: Any) -> bool:
    return isinstance(covariate, Mapping) or hasattr(covariate, "log_prob")


def _drawn(covariate: Any, count: int, rng: np.random.Generator) -> Any:
    if isinstance(covariate, Mapping):
        if set(covariate) != {"mean", "sd"}:
            raise InputError(f"A normal covariate is given as {{'mean': ..., 'sd': ...}}, not {covariate!r}.")
        return rng.normal(covariate["mean"], covariate["sd"], count)
    if _is_random(covariate):
        with in_float64():
            return np.asarray(covariate.sample(jax.random.key(rng.integers(2**31)), (count,)))
    return covariate
