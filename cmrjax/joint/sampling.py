"""Sampling a joint model until the answer stands, as `cmrjax.sampling` does a single one."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from cmrjax._arrays import in_float64
from cmrjax._errors import InputError
from cmrjax._progress import Progress
from cmrjax.binding.routes import first_route
from cmrjax.engine import devices, diagnostics, drivers
from cmrjax.engine.chains import NoStart, Settings
from cmrjax.engine.geometry import hierarchy_of
from cmrjax.engine.schedule import Draws, Referee, schedule
from cmrjax.joint import sites
from cmrjax.joint.density import JointDensity, Program
from cmrjax.sampling import Refining, Runner, Sampled, check_room, posterior_of, runner
from cmrjax.summaries.joint import Joint
from cmrjax.summaries.posterior import Run

_AT_ONCE = 250  # draws

ByName = dict[str, np.ndarray]


def sample_jointly(
    function: Callable[[], Any],
    settings: Settings,
    seed: int,
    device: str | None,
    vectorize: bool | None,
    progress: bool | None,
) -> Joint:
    """The posterior of a user's function."""
    with in_float64():
        program = Program(function=function, sites=sites.read(function))
    size = len(program.region()[0])
    if not size:
        raise InputError("The function has nothing to estimate: it has no continuous site, and every value is given.")
    check_room(settings, size + sum(len(part.design.labels) for part in program.sites.parts.values()))
    attempts = _Attempts(program, np.random.default_rng(seed))
    workload = size + sum(part.route.workload() for part in attempts.parts.values())
    place = devices.choose(device, vectorize, workload * settings.chains)
    with Progress(progress, "compiling", 1) as bar:
        run = runner(place, workload, settings.chains, bar)
        while (joint := attempts.attempt(run, settings, seed, place.vectorize)) is None:
            pass
    return joint


class _Attempts(Referee):
    """There is usually one. Another follows if a part takes a finer route, or more room."""

    def __init__(self, program: Program, rng: np.random.Generator) -> None:
        self.program, self.rng, self.seconds = program, rng, Counter[str]()
        routes = {name: replace(first_route(part.problem), shared=False) for name, part in program.sites.parts.items()}
        self.parts = {name: Refining(route) for name, route in routes.items()}
        self._plain = JointDensity(parts={n: part.route.density for n, part in self.parts.items()}, program=program)
        began, block = time.perf_counter(), np.zeros((_AT_ONCE, *self._plain.shape))
        with in_float64():
            draw = jax.jit(jax.vmap(JointDensity.draw, (None, 0, 0)))
            self._draw = draw.lower(self._plain, block, np.zeros((_AT_ONCE, 2), np.uint32)).compile()
        self.seconds["compile"] = time.perf_counter() - began  # type: ignore[assignment]

    def attempt(self, run: Runner, settings: Settings, seed: int, vectorized: bool) -> Joint | None:
        """The result, or None if it must be sampled again."""
        draws = self._sample(run, settings, vectorized)
        self.seconds.update(draws.seconds)
        if not draws.stats:
            return None
        draws = draws._replace(seconds=dict(self.seconds))
        values, by_site = self._values(draws.x)
        if sum(part.refine(values[name]) for name, part in self.parts.items()):
            return None
        labelled = {name: part.route.problem.labelled(values[name], self.rng) for name, part in self.parts.items()}
        if sum(part.enlarge(labelled[name]) for name, part in self.parts.items()):
            return None
        posteriors = {
            name: posterior_of(
                Sampled(problem=part.route.exact, draws=draws, labelled=labelled[name], checks=None), seed
            )
            for name, part in self.parts.items()
        }
        return Joint(
            name=getattr(self.program.function, "__name__", "model"),
            parts=posteriors,
            sites=by_site,
            sampled=list(self.program.sites.centre),
            observed=self.program.sites.observed,
            stats=draws.stats,
            run=Run(seed=seed, warmup=draws.warmup, seconds=draws.seconds, room=None),
        )

    def suits(self, x: np.ndarray) -> bool:
        if not any(part.route.approximates for part in self.parts.values()):
            return True
        values, _ = self._values(x)
        return not sum(part.refine(values[name], early=True) for name, part in self.parts.items())

    def convergence(self, x: np.ndarray) -> dict[str, np.ndarray]:
        values, by_site = self._values(x)
        rows = [draws.reshape(len(draws), -1).T for draws in by_site.values()]
        for name, part in self.program.sites.parts.items():
            labelled = part.design.shown(part.design.labelled(values[name]))
            rows += [draws[None] for draws in labelled.values()]
        return diagnostics.convergence(np.concatenate(rows, dtype=float).reshape(-1, *x.shape[:2]), tails=False)

    def _sample(self, run: Runner, settings: Settings, vectorized: bool) -> Draws:
        parts = {name: part.density(vectorized) for name, part in self.parts.items()}
        density = JointDensity(parts=parts, program=self.program)
        plan = schedule(*self.program.region(), settings, self.rng, hierarchy_of(density), referee=self)
        try:
            (draws,) = run([drivers.Job(density=density, schedule=plan)])
            if isinstance(draws, Exception):
                raise draws
        except NoStart:
            with in_float64():
                raise sites.why_no_start(self.program.function) from None
        return draws

    def _values(self, x: np.ndarray) -> tuple[ByName, ByName]:
        """Each part's values (label, draw), and each site's (draw, ...)."""
        points, blocks = x.reshape(-1, x.shape[-1]), []
        with in_float64():
            for start in range(0, len(points), _AT_ONCE):
                block = np.resize(points[start : start + _AT_ONCE], (_AT_ONCE, points.shape[1]))
                keys = self.rng.integers(2**32, size=(_AT_ONCE, 2), dtype=np.uint32)
                blocks.append(jax.device_get(self._draw(self._plain, block, keys)))
        values, by_site = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *blocks)
        return {name: own.T for name, own in values.items()}, {n: by_site[n] for n in self.program.sites.reported}
