"""A fit's chains, and the steps that move and tune them.

Each step is a generator that yields a `Round` for all chains and is sent their `Run`. It neither knows nor cares
whether threads or one vectorised call carry that out, or whether other fits share the call.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from cmrjax.engine import curvature, metric
from cmrjax.engine.geometry import Geometry
from cmrjax.engine.kernel import BUFFER, NOWHERE, STATS, TUNING, Request, Run, tuning_at

_LOG_DENSITY = STATS.index("lp")
_AVERAGE_STEP = TUNING.index("log_x_avg")
_STARTS = 30


@dataclass(frozen=True)
class Settings:
    """With `warmup` None, warm-up lasts until the metric settles, and slow chains run longer and are thinned."""

    chains: int
    draws: int
    warmup: int | None
    target_accept: float

    def numbers(self, labels: int) -> int:
        """How many numbers a fit with so many labels holds."""
        return self.chains * max(self.draws, BUFFER) * (labels + len(STATS))


class Round(NamedTuple):
    """What the chains should do next, and the share of the whole fit that is done after it."""

    request: Request
    done: float
    sampling: bool


T = TypeVar("T")
Steps = Generator[Round, Run, T]


class NoStart(RuntimeError):
    """The density is not finite anywhere near the starting region."""


class Chains:
    """The chains' positions, and the tuning that they share."""

    def __init__(self, geometry: Geometry, settings: Settings, expected_warmup: int, rng: np.random.Generator) -> None:
        size = geometry.factor.shape[1]
        self.geometry, self.settings, self.expected_warmup, self.rng = geometry, settings, expected_warmup, rng
        self.keys = rng.integers(2**32, size=(settings.chains, 2))
        self.x = np.zeros((settings.chains, size))
        self.recent = self.x[:, None]  # (chain, draw, coordinate): the draws from which the metric last learnt
        self.step_size = 0.5 / size**0.25
        self.iteration = 0
        self.drawn = 0  # the iterations since sampling began

    def start(self, centre: np.ndarray, spread: np.ndarray) -> Steps[None]:
        """Scatter the chains within `spread` of `centre`, and draw in any that land where there is no density."""
        lost = np.ones(len(self.x), bool)
        for attempt in range(_STARTS):
            self.x[lost] = centre + spread * self.rng.uniform(-1, 1, self.x[lost].shape) * 0.8**attempt
            log_density, gradients = yield from self._evaluate(self.geometry, self.x)
            lost = (log_density <= NOWHERE) | ~np.isfinite(gradients).all(1)
            if not lost.any():
                self.geometry = replace(self.geometry, factor=metric.initial(spread, gradients))
                return
        raise NoStart("The log density is not finite at any starting point. Check the priors and fixed values.")

    def run(self, count: int, gain: float = 0.0, sampling: bool = False) -> Steps[Run]:
        """Advance every chain, adapting the step size with this `gain`. The run leaves out the starting points."""
        request = self._request(self.geometry, self.geometry.to_z(self.x), count, gain)
        run = yield Round(request=request, done=self._share_done(count, sampling), sampling=sampling)
        self.x = self.geometry.to_x(run.z[:, -1])
        self.iteration += count
        if gain:
            self.step_size = float(np.exp(run.tuning[:, -1, _AVERAGE_STEP].mean()))
        return Run(*(array[:, 1:] for array in run))

    def window(self, count: int, early: bool) -> Steps[float]:
        """Adapt the step size, then the metric. Returns the factor by which the metric changed most."""
        runs = []
        for done in range(0, count, BUFFER):
            runs.append((yield from self.run(min(BUFFER, count - done), gain=10 if early else 5)))
        run = Run.joined(runs)
        if early:
            z, gradient = run.z[:, count // 3 :], run.gradient[:, count // 3 :]
        else:
            # A chain far below the best is in a mode with no mass worth having, or has not arrived: it starts again
            # from another chain's past. Modes of comparable height stay, for R-hat to report.
            level = run.stats[:, count // 2 :, _LOG_DENSITY].mean(1)
            good = level > level.max() - 20 - 3 * np.sqrt(run.z.shape[2])
            self.x[~good] = self.geometry.to_x(run.z[level.argmax(), count // 2])
            z, gradient = run.z[good], run.gradient[good]
        self.recent = self.geometry.to_x(z)
        factor, change = metric.refined(self.geometry.factor, z, gradient)
        self.geometry = replace(self.geometry, factor=factor)
        if change > 3:
            self._reset_step_size()
        return change

    def recentre(self) -> Steps[None]:
        """Fit the form of the random effects to the recent draws."""
        hierarchy, size = self.geometry.hierarchy, self.x.shape[1]
        if hierarchy is None:
            return
        draws = self.recent.reshape(-1, size).T
        probe, plain = curvature.probe(hierarchy, draws, self.rng), Geometry.identity(size, hierarchy)
        _, gradients = yield from self._evaluate(plain, probe.points)
        first_time = not self.geometry.centring.any()
        self.geometry = replace(self.geometry, centring=curvature.fitted(hierarchy, draws, probe, gradients))
        if first_time:  # the coordinates have changed too much to keep the metric
            geometry = replace(self.geometry, factor=plain.factor)
            z = geometry.to_z(draws.T)
            _, gradients = yield from self._evaluate(geometry, z)
            factor, _ = metric.refined(plain.factor, z[None], np.nan_to_num(gradients)[None])
            self.geometry = replace(geometry, factor=factor)
            self._reset_step_size()

    def _evaluate(self, geometry: Geometry, z: np.ndarray) -> Steps[tuple[np.ndarray, np.ndarray]]:
        """The log density and its gradient at each point, a point to each chain at a time."""
        runs = []
        for first in range(0, len(z), len(self.x)):
            request = self._request(
                geometry, np.resize(z[first : first + len(self.x)], self.x.shape), count=0, gain=0.0
            )
            runs.append((yield Round(request=request, done=self._share_done(0, sampling=False), sampling=False)))
        log_density = np.concatenate([run.stats[:, 0, _LOG_DENSITY] for run in runs])
        return log_density[: len(z)], np.concatenate([run.gradient[:, 0] for run in runs])[: len(z)]

    def _request(self, geometry: Geometry, z: np.ndarray, count: int, gain: float) -> Request:
        return Request(
            z=z,
            key=self.keys,
            tuning=tuning_at(self.step_size)[None].repeat(len(z), 0),
            geometry=geometry.packed,
            start=self.iteration,
            length=count,
            target=self.settings.target_accept,
            gain=gain,
        )

    def _share_done(self, count: int, sampling: bool) -> float:
        warmup = self.expected_warmup
        done = warmup + self.drawn + count if sampling else min(self.iteration + count, warmup)
        return min(done / (warmup + self.settings.draws), 1)

    def _reset_step_size(self) -> None:
        self.step_size = 0.8 / self.x.shape[1] ** 0.25
