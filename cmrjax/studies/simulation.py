"""`simulate`: data from the same matrices that the likelihood uses."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from cmrjax._errors import InputError, whole
from cmrjax.binding import population
from cmrjax.binding.inputs import check_model
from cmrjax.binding.problem import Problem
from cmrjax.binding.structure import build
from cmrjax.binding.variables import DESIGN_VARIABLES, axis_variables
from cmrjax.data import limits
from cmrjax.data.events import Events
from cmrjax.data.histories import Histories
from cmrjax.data.reading.parsed import Parsed
from cmrjax.design.design import parameter_of
from cmrjax.fitting import checked_seed
from cmrjax.likelihoods import sampling
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.models.base import Model, Process, StatesFromData, Study
from cmrjax.studies import releases as designs


def simulate(
    model: Model,
    values: Mapping[str, Any],
    *,
    occasions: int,
    releases: Any = None,
    superpopulation: Any = None,
    groups: Mapping[str, Any] | None = None,
    covariates: Any = None,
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
        For `JollySeber`, in place of `releases`: all the animals that are ever present, or a mapping by group.
    groups : mapping, optional
        The levels of each grouping factor, as in ``{'sex': ['male', 'female']}``. By default, those that
        the releases or the values' labels name.
    covariates : mapping, optional
        For each: a value per animal (or per animal and occasion), a NumPyro distribution, or
        ``{'mean': 90, 'sd': 3}`` for normal values. Animals are in order of state, group, then occasion.
    time_covariates, times, intervals, initial_age
        As for `Histories`.
    seed : int, optional
    """
    design = {"time_covariates": time_covariates, "times": times, "intervals": intervals, "initial_age": initial_age}
    simulator = Simulator(model, values, occasions, releases, superpopulation, groups, covariates, **design)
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
        **options: Any,
    ) -> None:
        check_model(model)
        if not hasattr(values, "items") or not (covariates is None or hasattr(covariates, "items")):
            raise InputError("values and covariates must be mappings, as in {'phi': 0.7, 'p': 0.5}.")
        limits.check("occasions", whole("occasions", occasions, 2))
        self.values = {name: value for name, value in values.items() if parameter_of(str(name)) != "N_super"}
        self.model, self.options = model._for_values(self.values), options
        self.covariates = {} if covariates is None else dict(covariates.items())
        given = superpopulation if releases is None else releases
        process, groups = self._states_and_groups(given, groups)
        if (process.arrive is None) == (releases is None) or (releases is None) == (superpopulation is None):
            raise InputError(
                f"{type(model).__name__} needs {'superpopulation' if process.arrive else 'releases'}=, and only that."
            )
        allowed, usual = _first_captures(process)
        name, length = ("superpopulation", 1) if process.arrive else ("releases", occasions)
        batches = designs.batches(name, given, length, groups, [each for each in allowed if each], usual)
        counts = np.concatenate([batch.counts for batch in batches])
        limits.check("cells of data", counts.sum() * occasions, "Simulate fewer animals.")
        batch, self.first = np.divmod(np.repeat(np.arange(len(counts)), counts), length)
        self.allowed = np.stack([allowed[each.state] for each in batches], -1)[..., batch]
        events = np.zeros((len(batch), occasions), np.int8)
        events[np.arange(len(batch)), self.first] = self.allowed.any(0).argmax(0) + 1
        self.template = Events(events, process.codes)
        for k, (factor, levels) in enumerate(groups.items()):
            codes = np.array([levels.index(each.levels[k]) for each in batches])
            self.covariates[factor] = pd.Categorical.from_codes(codes[batch], levels)
        self._random = any(map(_is_random, self.covariates.values()))
        self.problem = self._bind(np.random.default_rng(0))
        if process.arrive and "inclusion" in self.problem.design.transform.names:
            self.values = {k: v for k, v in self.values.items() if parameter_of(k) != "inclusion"}
            self.values |= {name: 0.5 for name in self.problem.design.labels if parameter_of(name) == "inclusion"}
        self._matrices(self.problem, np.random.default_rng(0))

    def run(self, rng: np.random.Generator) -> tuple[Histories, dict[str, float]]:
        """One data set, and the true value of every label."""
        problem = self._bind(rng) if self._random else self.problem
        values, m = self._matrices(problem, rng)
        template, count = problem.pool.sets[0], problem.calendar.count
        unit, first = problem.pool.unit[problem.pool.inverse], self.first
        node = rng.choice(len(problem.target.weights), len(unit), p=problem.target.weights)
        if m.entry is not None:
            alive, first = sampling.arrive(m.entry, unit, node, rng)
        rows = np.flatnonzero(first < count)
        if not len(rows):
            raise InputError("No simulated animal was caught. Raise superpopulation or p.")
        animals = sampling.release(m, unit[rows], node[rows], first[rows], self.allowed[..., rows], rng)
        events, states = sampling.follow(m, animals, count, rng)
        truth = problem.design.labelled(values)
        if m.entry is not None:
            alive[rows] |= states == 0
            member = unit[:, None] == np.arange(len(problem.pool.units.row))
            present, entering = (each.T * 1.0 @ member for each in (alive, alive & (alive.cumsum(1) == 1)))
            truth = {name: own for name, own in truth.items() if parameter_of(name) not in ("inclusion", "gamma")}
            truth |= population.entry_labels(problem, population.arrivals(problem, m, 1), augmented=False)
            truth |= population.count_labels(problem, present[:, None], entering[:, None])
        parsed = Parsed(Events(events, problem.process.codes), covariates=template._covariates.iloc[rows])
        data = Histories(parsed, intervals=template.intervals, initial_age=template.initial_age)
        data._occasions = template._occasions
        return data, {name: float(own[0]) for name, own in truth.items()}

    def _states_and_groups(self, given: Any, groups: Any) -> tuple[Process, dict[str, tuple[str, ...]]]:
        """Tell from the values, the keys of the releases and the formulas which states and groups there are."""
        model, count = self.model, designs.count_states(self.model, self.values)
        states = designs.named_levels(model, self.values, designs.STATE_VARIABLES)
        process = model._process(Study(model._simulated_codes(states, count)))
        known = {*DESIGN_VARIABLES, *self.covariates, *dict(self.options.get("time_covariates") or {})}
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
        return Problem(
            self.model, Histories(Parsed(self.template), covariates=covariates, **self.options), template=True
        )

    def _matrices(self, problem: Problem, rng: np.random.Generator) -> tuple[np.ndarray, Matrices]:
        values = population.values_of(problem, self.values, rng)
        m = problem.matrices(values)
        if (m.die[..., :-1, :, :] < 0).any() if m.die.shape[-3] > 1 else (m.die < 0).any():
            raise InputError("At these values a row of the transition matrix sums to more than 1 (such as s + f).")
        return values, m


def _first_captures(process: Process) -> tuple[dict[str | None, np.ndarray], list[Any]]:
    """The (state, event) pairs that a release under each name allows, and the names released by default."""
    move, _, first = build(
        process, {spec.name: np.full((1,) * (len(spec.axes) + 4), 0.4) for spec in process.parameters}
    )
    possible = first.reshape(*first.shape[:2], -1).any(2)
    possible &= process.joint | move.reshape(len(move), -1).any(1)[:, None]
    allowed: dict[str | None, np.ndarray] = {None: possible}
    allowed |= {code: possible & (np.arange(len(process.codes)) == k) for k, code in enumerate(process.codes)}
    allowed |= {state: possible & (np.arange(len(possible)) == k)[:, None] for k, state in enumerate(process.states)}
    allowed = {name: own for name, own in allowed.items() if own.any()}
    return allowed, [None] if process.joint else [code for code in process.marked or process.codes if code in allowed]


def _is_random(covariate: Any) -> bool:
    return isinstance(covariate, Mapping) or hasattr(covariate, "log_prob")


def _drawn(covariate: Any, count: int, rng: np.random.Generator) -> Any:
    if isinstance(covariate, Mapping):
        if set(covariate) != {"mean", "sd"}:
            raise InputError(f"A normal covariate is given as {{'mean': ..., 'sd': ...}}, not {covariate!r}.")
        return rng.normal(covariate["mean"], covariate["sd"], count)
    if _is_random(covariate):
        with jax.enable_x64(True):
            return np.asarray(covariate.sample(jax.random.key(rng.integers(2**31)), (count,)))
    return covariate
