"""The course of one fit: dispersed starts, warm-up, and sampling.

`schedule` is a generator that yields a `Request` for all chains and is sent their `Run`. It neither knows nor cares
whether threads or one vectorised call carry them out, or whether other fits share that call.
"""

import time
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmrjax.engine import metric
from cmrjax.engine.diagnostics import convergence, effective_size
from cmrjax.engine.kernel import BUFFER, NOWHERE, STATS, TUNING, Request, Run, tuning_at

_LP, _DIVERGED, _STEPS = (STATS.index(name) for name in ("lp", "diverging", "n_steps"))
_AVERAGE = TUNING.index("log_x_avg")
_WINDOWS = (10, 15, 25, 50, 75)
_MORE_WINDOWS = (125, 250, 250)
_SETTLE = 50
_RETRIES, _SHRINK = 2, 0.6
# Acceptance judges a step size by the bulk of a posterior, and one that suits the bulk cannot enter a narrowing tail.
# This is about the smallest with which seven steps still make half an orbit, and so costs no more gradients.
_CAREFUL_STEP = 0.48
_POOR, _MOST_THIN = 0.16, 4  # effective draws per iteration
_COSTLY = 64  # gradients per iteration past which the user decides whether to wait for more


@dataclass(frozen=True)
class Settings:
    """With `warmup` None, warm-up lasts until the metric settles, and slow chains run longer and are thinned."""

    chains: int
    draws: int
    warmup: int | None
    target_accept: float


class Draws(NamedTuple):
    """Coordinates (chain, draw, coordinate), and the sampler's statistics (chain, draw)."""

    x: np.ndarray
    stats: dict[str, np.ndarray]
    warmup: int
    seconds: dict[str, float]


class Round(NamedTuple):
    """What the chains should do next, and the share of the whole fit that is done after it."""

    request: Request
    done: float
    sampling: bool


Schedule = Generator[Round, Run, Draws]


class NoStart(RuntimeError):
    """The density is not finite anywhere near the starting region."""


class _Chains:
    """The chains' positions, and the tuning that they share."""

    def __init__(self, centre: np.ndarray, spread: np.ndarray, settings: Settings, rng: np.random.Generator) -> None:
        self.settings, self.keys = settings, rng.integers(2**32, size=(settings.chains, 2))
        self.x = centre + spread * rng.uniform(-1, 1, (settings.chains, len(centre)))
        self.factor = metric.initial(np.ones(len(centre)), np.zeros((1, len(centre))))
        self.step_size, self.iteration, self.drawn = 0.5 / len(centre) ** 0.25, 0, 0
        self.expected = sum(_WINDOWS) + _SETTLE if settings.warmup is None else settings.warmup

    def run(self, count: int, gain: float = 0.0, sampling: bool = False) -> Generator[Round, Run, Run]:
        """Advance every chain. Returns their run, without the starting points unless `count` is 0."""
        z, tuning = metric.to_z(self.factor, self.x), tuning_at(self.step_size)[None].repeat(len(self.x), 0)
        request = Request(z, self.keys, tuning, self.factor, self.iteration, count, self.settings.target_accept, gain)
        done = self.expected + self.drawn + count if sampling else min(self.iteration + count, self.expected)
        run = yield Round(request, min(done / (self.expected + self.settings.draws), 1), sampling)
        self.x, self.iteration = metric.to_x(self.factor, run.z[:, -1]), self.iteration + count
        if gain:
            self.step_size = float(np.exp(run.tuning[:, -1, _AVERAGE].mean()))
        return Run(*(each[:, count > 0 :] for each in run))

    def window(self, count: int, early: bool) -> Generator[Round, Run, float]:
        """Adapt the step size, then the metric. Returns the factor by which the metric changed most."""
        runs = []
        for at in range(0, count, BUFFER):
            runs.append((yield from self.run(min(BUFFER, count - at), gain=10 if early else 5)))
        z, gradient, stats = (np.concatenate([run[k] for run in runs], 1) for k in range(3))
        if early:
            z, gradient = z[:, count // 3 :], gradient[:, count // 3 :]
        else:
            # A chain far below the best is in a mode with no mass worth having, or has not arrived: it starts again
            # from another chain's past. Modes of comparable height stay, for R-hat to report.
            level = stats[:, count // 2 :, _LP].mean(1)
            good = level > level.max() - 20 - 3 * np.sqrt(z.shape[2])
            self.x[~good] = metric.to_x(self.factor, z[level.argmax(), count // 2])
            z, gradient = z[good], gradient[good]
        before, self.factor = self.factor, metric.refined(self.factor, z, gradient)
        change = (
            np.linalg.svd(np.linalg.solve(before, self.factor), compute_uv=False)
            if before.ndim == 2
            else self.factor / before
        )
        most = float(np.exp(abs(np.log(change)).max()))
        if most > 3:
            self.step_size = 0.8 / z.shape[2] ** 0.25
        return most


def schedule(centre: np.ndarray, spread: np.ndarray, settings: Settings, rng: np.random.Generator) -> Schedule:
    """Warm up, then sample. After a divergence, sampling starts again with a smaller step size, twice at most."""
    began, chains = time.perf_counter(), _Chains(centre, spread, settings, rng)
    for attempt in range(1, 31):
        start = yield from chains.run(0)
        lost = (start.stats[:, 0, _LP] <= NOWHERE) | ~np.isfinite(start.gradient[:, 0]).all(1)
        if not lost.any():
            break
        chains.x[lost] = centre + spread * rng.uniform(-1, 1, chains.x[lost].shape) * 0.8**attempt
    else:
        raise NoStart("The log density is not finite at any starting point. Check the priors and fixed values.")
    chains.factor = metric.initial(spread, start.gradient[:, 0])

    windows, settle = _plan(settings.warmup)
    change = 1.0
    for number, count in enumerate(windows):
        change = yield from chains.window(count, early=number < 3)
    for count in _MORE_WINDOWS if settings.warmup is None else ():
        if change > 1.5 + 2 * np.sqrt(3 * len(centre) / (settings.chains * chains.iteration)):  # more than noise
            change = yield from chains.window(count, early=False)
    gaussian = False
    if settle:
        last = yield from chains.run(settle, gain=2.5)
        if not (gaussian := metric.gaussian(last.z, last.gradient)):
            chains.step_size = min(chains.step_size, _CAREFUL_STEP)
    warmup, middle = chains.iteration, time.perf_counter()

    runs: list[Run] = []
    retries, thin = _RETRIES * bool(settle), 1
    judged = gaussian or settings.warmup is not None or settings.draws < 100  # whether the thinning is decided
    while chains.drawn < thin * settings.draws:
        runs.append((yield from chains.run(min(BUFFER, thin * settings.draws - chains.drawn), sampling=True)))
        chains.drawn += runs[-1].z.shape[1]
        if retries and runs[-1].stats[..., _DIVERGED].any():
            runs, retries, chains.drawn, chains.step_size = [], retries - 1, 0, chains.step_size * _SHRINK
            warmup, middle = chains.iteration, time.perf_counter()
        elif chains.drawn == settings.draws and not judged:
            thin, judged = (
                _thinning(metric.to_x(chains.factor, np.concatenate([run.z for run in runs], 1)), runs[-1]),
                True,
            )
    z, table = (np.concatenate([run[k] for run in runs], 1) for k in (0, 2))
    diverged = table[..., _DIVERGED].reshape(len(table), -1, thin).any(2)
    z, table = z[:, thin - 1 :: thin], table[:, thin - 1 :: thin]
    table[..., _DIVERGED] = diverged
    kinds = {"diverging": bool, "n_steps": int, "tree_depth": int}
    stats: dict[str, np.ndarray] = {name: table[..., k].astype(kinds.get(name, float)) for k, name in enumerate(STATS)}
    stats["step_size"] = np.full(table.shape[:2], chains.step_size)
    seconds = {"warmup": middle - began, "sample": time.perf_counter() - middle}
    return Draws(metric.to_x(chains.factor, z), stats, warmup, seconds)


def _thinning(x: np.ndarray, last: Run) -> int:
    """How many iterations to run per draw kept, so that slowly mixing chains still give a usable sample."""
    x, total = np.ascontiguousarray(x.transpose(2, 0, 1)), x.shape[0] * x.shape[1]
    with np.errstate(all="ignore"):
        suspects = x[effective_size(x) < 2 * _POOR * total] if x.shape[1] > 1 else x  # quicker than ranking them all
    share = convergence(suspects, tails=False)["ess_bulk"].min() / total if len(suspects) else 1.0
    if not share < _POOR or last.stats[..., _STEPS].mean() > _COSTLY:
        return 1
    return int(min(np.ceil(2 * _POOR / share), _MOST_THIN))


def _plan(warmup: int | None) -> tuple[list[int], int]:
    """The lengths of the metric's windows, and of the last stretch that tunes only the step size."""
    if warmup is None:
        return list(_WINDOWS), _SETTLE
    settle = min(max(warmup // 5, min(warmup, 10)), BUFFER)
    windows, left = list[int](), warmup - settle
    while left >= 5:
        count = _WINDOWS[len(windows)] if len(windows) < len(_WINDOWS) else 2 * windows[-1]
        windows.append(left if left < 2 * count else count)
        left -= windows[-1]
    return windows, settle + left
