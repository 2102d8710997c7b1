"""The course of one fit: dispersed starts, warm-up, and sampling until the draws are good enough."""

import time
from typing import NamedTuple

import numpy as np

from cmrjax.engine import metric
from cmrjax.engine.centring import Hierarchy
from cmrjax.engine.chains import Chains, Settings, Steps
from cmrjax.engine.diagnostics import ESS, R_HAT, convergence
from cmrjax.engine.geometry import Geometry
from cmrjax.engine.kernel import BUFFER, STATS, Run

MOST_THIN = 8  # iterations for each draw kept
_DIVERGED, _STEPS = STATS.index("diverging"), STATS.index("n_steps")
_WINDOWS = (10, 15, 25, 50, 75)
_EARLY = 3  # windows in which the chains are still arriving
_RECENTRE_BEFORE = (2, 4)  # windows
_MORE_WINDOWS = (125, 250, 250)
_SETTLE = 50
_RETRIES, _SHRINK = 3, 0.6
# Acceptance judges a step size by the bulk of a posterior, and one that suits the bulk cannot enter a narrowing tail.
# This is about the smallest with which seven steps still make half an orbit, and so costs no more gradients.
_CAREFUL_STEP = 0.48
# Here 7 steps make just under half an orbit and 15 just over a whole one, so that NUTS misses the turn and runs on.
_RESONANT = (0.41, 0.46)
_POOR = 0.16  # effective draws for each draw kept
_ENOUGH_TO_JUDGE = 2000  # draws in all; with fewer, even independent ones often miss the limits on R-hat and ESS
_MOST_GRADIENTS = 512  # for each draw kept; past this, the user decides whether to wait
_SEPARATE = 1.5  # an R-hat that shows separate modes, which more draws will not mend


class Referee:
    """What the caller can say of draws (chain, draw, coordinate) while a fit runs."""

    def suits(self, x: np.ndarray) -> bool:
        """Whether the density is accurate enough where warm-up has ended. If not, the schedule stops there."""
        return True

    def convergence(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """`ess_bulk` and `r_hat` of whatever will be reported."""
        return convergence(np.ascontiguousarray(x.transpose(2, 0, 1)), tails=False)


class Draws(NamedTuple):
    """Coordinates (chain, draw, coordinate), and the sampler's statistics (chain, draw).

    A fit that its referee stopped has no statistics, and `x` holds the end of its warm-up.
    """

    x: np.ndarray
    stats: dict[str, np.ndarray]
    warmup: int
    seconds: dict[str, float]


Schedule = Steps[Draws]


def schedule(
    centre: np.ndarray,
    spread: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    hierarchy: Hierarchy | None = None,
    referee: Referee | None = None,
) -> Schedule:
    """Warm up, then sample. After a divergence, sampling starts again with a smaller step size, a few times at most."""
    began, referee = time.perf_counter(), referee or Referee()
    windows, settle = _plan(settings.warmup)
    chains = Chains(Geometry.identity(len(centre), hierarchy), settings, sum(windows) + settle, rng)
    yield from chains.start(centre, spread)
    gaussian = yield from _warm_up(chains, windows, settle)
    warmup_seconds = time.perf_counter() - began
    if settings.warmup is None and not referee.suits(chains.recent):
        return Draws(x=chains.recent, stats={}, warmup=chains.iteration, seconds={"warmup": warmup_seconds})

    retries = _RETRIES if settle else 0
    while True:
        warmup, began = chains.iteration, time.perf_counter()
        found = yield from _sample(chains, referee, gaussian, stop_at_divergence=retries > 0)
        if found is not None:
            seconds = {"warmup": warmup_seconds, "sample": time.perf_counter() - began}
            return Draws(x=found[0], stats=_named(found[1], chains.step_size), warmup=warmup, seconds=seconds)
        warmup_seconds += time.perf_counter() - began
        chains.step_size *= _SHRINK
        retries -= 1


def _warm_up(chains: Chains, windows: list[int], settle: int) -> Steps[bool]:
    """Tune the chains. Returns whether the posterior looks Gaussian."""
    change, settings, size = 1.0, chains.settings, chains.x.shape[1]
    for number, count in enumerate(windows):
        if number in _RECENTRE_BEFORE:
            yield from chains.recentre()
        change = yield from chains.window(count, early=number < _EARLY)
    for count in _MORE_WINDOWS if settings.warmup is None else ():
        noise = 1.5 + 2 * np.sqrt(3 * size / (settings.chains * chains.iteration))
        if change > noise:
            yield from chains.recentre()
            change = yield from chains.window(count, early=False)
    if not settle:
        return False
    last = yield from chains.run(settle, gain=2.5)
    gaussian = metric.gaussian(last.z, last.gradient)
    if not gaussian:
        chains.step_size = min(chains.step_size, _CAREFUL_STEP)
    if _RESONANT[0] < chains.step_size < _RESONANT[1]:
        chains.step_size = _RESONANT[1]
    return gaussian


def _sample(
    chains: Chains, referee: Referee, gaussian: bool, stop_at_divergence: bool
) -> Steps[tuple[np.ndarray, np.ndarray] | None]:
    """The draws and their statistics, or None at a divergence. Chains that fall short run longer, and are thinned."""
    settings, thin, z, stats = chains.settings, 1, list[np.ndarray](), list[np.ndarray]()
    few = settings.chains * settings.draws < _ENOUGH_TO_JUDGE
    judged = settings.warmup is None and settings.draws >= 100 and not (few and gaussian)
    chains.drawn = 0
    while True:
        while chains.drawn < thin * settings.draws:
            run: Run = yield from chains.run(min(BUFFER, thin * settings.draws - chains.drawn), sampling=True)
            if stop_at_divergence and run.stats[..., _DIVERGED].any():
                return None
            z.append(run.z)
            stats.append(run.stats)
            chains.drawn += run.z.shape[1]
        x = chains.geometry.to_x(np.concatenate(z, 1)[:, thin - 1 :: thin])
        table = np.concatenate(stats, 1)
        wanted = _thinning(referee.convergence(x), thin, x.shape[0] * x.shape[1]) if judged else thin
        wanted = min(wanted, MOST_THIN, int(_MOST_GRADIENTS / table[..., _STEPS].mean()))
        if wanted <= thin:
            kept = table[:, thin - 1 :: thin].copy()
            kept[..., _DIVERGED] = table[..., _DIVERGED].reshape(len(table), -1, thin).any(2)
            return x, kept
        thin = wanted


def _thinning(checks: dict[str, np.ndarray], thin: int, draws: int) -> int:
    """The iterations to run for each draw kept, given the checks of so many draws at the present thinning."""
    ess, r_hat = np.nanmin(checks["ess_bulk"], initial=np.inf), np.nanmax(checks["r_hat"], initial=1)
    many = draws >= _ENOUGH_TO_JUDGE
    least = max(_POOR * draws, ESS) if many else _POOR * draws
    if r_hat > _SEPARATE:
        return thin
    if ess < least:
        return int(np.ceil(thin * min(1.5 * least / ess, 4)))
    return 2 * thin if many and r_hat > R_HAT else thin


def _named(table: np.ndarray, step_size: float) -> dict[str, np.ndarray]:
    kinds = {"diverging": bool, "n_steps": int, "tree_depth": int}
    stats: dict[str, np.ndarray] = {name: table[..., k].astype(kinds.get(name, float)) for k, name in enumerate(STATS)}
    return stats | {"step_size": np.full(table.shape[:2], step_size)}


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
