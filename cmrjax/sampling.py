"""Sampling problems until the answer stands: again by a finer route, or with more room for the frame, if need be."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cmrjax._progress import Progress
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Inspector, Route
from cmrjax.data import limits
from cmrjax.engine import compiler, devices, diagnostics, drivers
from cmrjax.engine.chains import Settings
from cmrjax.engine.geometry import hierarchy_of
from cmrjax.engine.schedule import Draws, Referee, schedule
from cmrjax.summaries.posterior import Posterior, Run

_MOST_ENLARGEMENTS = 3
Runner = Callable[[Sequence[drivers.Job]], Sequence[Draws | Exception]]


class Sampled(NamedTuple):
    """A problem, as it was in the end, with its draws. `checks` has R-hat and ESS by label, if they were needed."""

    problem: Problem
    draws: Draws
    labelled: dict[str, np.ndarray]
    checks: dict[str, dict[str, float]] | None


def sample(
    routes: Sequence[Route], rngs: Sequence[np.random.Generator], settings: Settings, run: Runner, vectorized: bool
) -> list[Sampled | Exception]:
    """Sample each problem. `run` is given jobs that share their compiled code."""
    attempts = [_Attempts(route, rng) for route, rng in zip(routes, rngs, strict=True)]
    while waiting := [attempt for attempt in attempts if attempt.result is None]:
        alike: dict[Any, list[tuple[_Attempts, drivers.Job]]] = defaultdict(list)
        for attempt in waiting:
            job = attempt.job(settings, vectorized)
            alike[compiler.signature(job.density)].append((attempt, job))
        for batch in alike.values():
            for (attempt, _), draws in zip(batch, run([job for _, job in batch]), strict=True):
                attempt.receive(draws)
    return [attempt.result for attempt in attempts if attempt.result is not None]


class Refining:
    """A problem's route, which changes when the draws show that it is too coarse, or that its frame lacks room."""

    def __init__(self, route: Route) -> None:
        self.route, self._inspector, self._enlargements = route, Inspector(route.exact), 0

    def density(self, vectorized: bool) -> Any:
        """The log posterior, arranged for lanes or for threads."""
        return self.route.density if vectorized else self.route.for_one_thread()

    def refine(self, values: np.ndarray, early: bool = False) -> bool:
        """Take a finer route if this one is off over these draws."""
        before = self.route
        self.route = self._inspector.adequate(before, values, early)
        return self.route is not before

    def enlarge(self, labelled: dict[str, np.ndarray]) -> bool:
        """Take more room, if the frame finds that the draws had too little."""
        problem = self.route.exact
        room = problem.frame.more_room(problem, labelled)
        if room is None or self._enlargements == _MOST_ENLARGEMENTS:
            return False
        larger = Problem(problem.model, problem.sets, room)
        self.route, self._inspector = replace(self.route, exact=larger), Inspector(larger)
        self._enlargements += 1
        return True


class _Attempts(Refining, Referee):
    """One problem's attempts, of which there is usually one. `result` is None while another is due."""

    def __init__(self, route: Route, rng: np.random.Generator) -> None:
        super().__init__(route)
        self.rng = rng
        self.result: Sampled | Exception | None = None
        self.checks: dict[str, dict[str, float]] | None = None
        self.seconds = Counter[str]()

    def job(self, settings: Settings, vectorized: bool) -> drivers.Job:
        """The next attempt."""
        self.checks = None
        design, density = self.route.problem.design, self.density(vectorized)
        plan = schedule(design.centre, design.spread, settings, self.rng, hierarchy_of(density), referee=self)
        return drivers.Job(density=density, schedule=plan)

    def suits(self, x: np.ndarray) -> bool:
        return not self.route.approximates or not self.refine(self._values(x), early=True)

    def convergence(self, x: np.ndarray) -> dict[str, np.ndarray]:
        design = self.route.problem.design
        self.checks = diagnostics.by_label(design.shown(design.labelled(self._values(x))), x.shape[:2])
        return {name: np.array(list(by_label.values())) for name, by_label in self.checks.items()}

    def receive(self, draws: Draws | Exception) -> None:
        """Take an attempt's draws as the result, or prepare for another."""
        if isinstance(draws, Exception):
            self.result = draws
            return
        self.seconds.update(draws.seconds)
        values = self._values(draws.x)
        if not draws.stats or self.refine(values):
            return
        labelled = self.route.problem.labelled(values, self.rng)
        if not self.enlarge(labelled):
            draws = draws._replace(seconds=dict(self.seconds))
            self.result = Sampled(problem=self.route.exact, draws=draws, labelled=labelled, checks=self.checks)

    def _values(self, x: np.ndarray) -> np.ndarray:
        return self.route.problem.design.values(x.reshape(-1, x.shape[-1]).T)


def runner(place: devices.Place, workload: int, chains: int, bar: Progress) -> Runner:
    """What carries out a single fit, on all the cores or as the lanes of one call."""

    def run(jobs: Sequence[drivers.Job]) -> list[Any]:
        if place.vectorize:
            return drivers.in_lanes_aside(jobs, place, place.lanes(workload, chains), bar)
        return [drivers.in_threads(jobs[0], place, chains, bar)]

    return run


def runner_among_others(place: devices.Place, lanes: int, stop: threading.Event) -> Runner:
    """What carries out fits on the calling thread, while other cores have fits of their own."""

    def run(jobs: Sequence[drivers.Job]) -> list[Draws | Exception]:
        if place.vectorize:
            return drivers.in_lanes(jobs, place, lanes, stop)
        return [drivers.in_turn(job, place, stop) for job in jobs]

    return run


def posterior_of(found: Sampled, seed: int) -> Posterior:
    """The draws with their model and data."""
    problem, draws = found.problem, found.draws
    room = None if problem.room is None else problem.room.tolist()
    return Posterior(
        model=problem.model,
        sets=problem.sets,
        labelled=found.labelled,
        stats=draws.stats,
        run=Run(seed=seed, warmup=draws.warmup, seconds=draws.seconds, room=room),
        problem=problem,
        convergence=found.checks,
    )


def check_room(settings: Settings, labels: int) -> None:
    """Refuse more draws than memory could hold."""
    limits.check("numbers drawn", settings.numbers(labels), "Lower chains= or draws=.")
