"""`fit`, `mle` and the likelihood: a model and its data, joined to the engine."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax._errors import ConvergenceWarning, InputError, fraction, warn, whole
from cmrjax._progress import Progress
from cmrjax._threads import one_blas_thread
from cmrjax.binding import population
from cmrjax.binding.inputs import check_model
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import EXACT, Route, first_route
from cmrjax.data import limits
from cmrjax.data.pooling import Data, as_sets
from cmrjax.engine import devices, drivers
from cmrjax.engine.chains import Settings
from cmrjax.engine.kernel import BUFFER, STATS
from cmrjax.engine.optimise import Optimum, maximise
from cmrjax.models.base import Model
from cmrjax.results.fit import Fit, Run
from cmrjax.results.mle import MLE
from cmrjax.results.result import Result
from cmrjax.sampling import sample

TARGET_ACCEPT = 0.9


@one_blas_thread()
def fit(
    model: Model,
    data: Data,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int | None = None,
    device: str | None = None,
    progress: bool | None = None,
    target_accept: float = TARGET_ACCEPT,
    vectorize: bool | None = None,
) -> Fit:
    """Sample a model's posterior with NUTS.

    Parameters
    ----------
    model : a model such as `CJS`
    data : Histories, MArray, or a list of them that share the parameters
    chains, draws : int
        The number of chains, and of draws kept from each.
    warmup : int, optional
        Iterations of tuning per chain. By default, as many as the tuning needs; chains that fall short of an ESS of
        400 or an R-hat of 1.01 then also run up to 8 times as long, and are thinned to `draws`.
    seed : int, optional
        The same seed gives the same draws on the same machine and versions.
    device : {'cpu', 'gpu'}, optional
        By default a GPU, if there is one and the model is large enough for it to pay.
    progress : bool, optional
        By default a bar appears on long fits in a terminal or notebook.
    target_accept : float
        Raise it towards 1 for smaller steps and fewer divergences.
    vectorize : bool, optional
        Run the chains as one vectorised computation, the default on a GPU, instead of in threads.

    Warns
    -----
    ConvergenceWarning
        If the result should not be trusted as it stands.
    """
    settings, seed = checked_settings(chains, draws, warmup, target_accept), checked_seed(seed)
    problem = Problem(model, data)
    if not problem.design.size:
        raise InputError("The model has nothing to estimate from these data: every value is fixed or never used.")
    check_room(settings, len(problem.design.labels))
    route = first_route(problem)
    place = devices.choose(device, vectorize, route.workload() * chains)
    with Progress(progress, "compiling", 1) as bar:

        def run(jobs: Sequence[drivers.Job]) -> list[Any]:
            if place.vectorize:
                return drivers.in_lanes_aside(jobs, place, place.lanes(route.workload(), chains), bar)
            return [drivers.in_threads(jobs[0], place, chains, bar)]

        (found,) = sample([route], [np.random.default_rng(seed)], settings, run, place.vectorize)
    if isinstance(found, Exception):
        raise found
    augment = found.problem.target.augment
    record = Run(seed, found.draws.warmup, found.draws.seconds, None if augment is None else augment.tolist())
    result = Fit(model, problem.sets, found.labelled, found.draws.stats, record)
    result._problem = found.problem
    if found.checks is not None:
        result._checks = found.checks
    _warn(result)
    return result


@one_blas_thread()
def mle(model: Model, data: Data, *, starts: int = 5, seed: int | None = 0) -> MLE:
    """Maximise the likelihood from several `starts`. Priors play no part.

    Warns
    -----
    ConvergenceWarning
        If parameters are confounded, or the maximum is in doubt.
    """
    check_model(model)
    starts, rng = whole("starts", starts, 1), np.random.default_rng(checked_seed(seed))
    limits.check("starts", starts, "Lower starts=.")
    problem = Problem(model._for_mle(), data)
    design = problem.design
    if effects := [
        name.split("[")[0].replace(":re(", " has (1 | ") for name, kind in design.kinds.items() if kind == "effect"
    ]:
        raise InputError(f"{effects[0]}, and mle integrates only random effects of id. Use cmr.fit, or a fixed effect.")
    if design.size:
        density = Route(problem, EXACT).for_one_thread(blocks=False)
        optimum = maximise(density, design.centre, design.spread, starts * (1 + problem.process.joint), rng)
    else:
        optimum = Optimum(
            design.centre, problem.log_likelihood(design.values(design.generic())), np.zeros((0, 0)), True, 1, 1
        )
    result = MLE(model, problem, optimum)
    _warn(result)
    return result


def log_likelihood(model: Model, data: Data, values: Mapping[str, Any]) -> float:
    """The log-likelihood at `values`, without multinomial constants.

    `values` maps labels to numbers. A parameter's name takes one number for all its cells, or a list or matrix of them.
    Jolly-Seber takes `inclusion` or `gamma` for the augmented likelihood, or `N_super` for the one that `mle` uses.
    """
    check_model(model)
    problem = Problem(model._for_values(values) if isinstance(values, Mapping) else model, data)
    return problem.log_likelihood(population.values_of(problem, values))


def likelihood(model: Model, data: Data) -> Callable[[Mapping[str, Any]], jax.Array]:
    """The log-likelihood as a pure function of the values, which `jit`, `grad` and `vmap` accept.

    It takes the values as `log_likelihood` does, and its attribute `labels` lists them. Being part of your own JAX
    program, it computes in that program's precision: enable `jax_enable_x64` for float64.
    """
    check_model(model)
    sets, bound = as_sets(data), dict[tuple[Model, bool], tuple[Problem, Any]]()

    def in_this_precision(variant: Model) -> tuple[Problem, Any]:
        """Each precision has arrays of its own, since JAX remembers the one in which it first met an array."""
        double = bool(jax.dtypes.canonicalize_dtype(float) == np.float64)
        if (variant, double) not in bound:
            problem = Problem(variant, sets)
            # The pooled route multiplies along whole pieces of history, which would underflow in single precision.
            density = Route(problem, EXACT).density if double else problem.target
            bound[variant, double] = problem, jax.tree.map(np.array, density)
        return bound[variant, double]

    def function(values: Mapping[str, Any]) -> jax.Array:
        problem, density = in_this_precision(model._for_values(values) if isinstance(values, Mapping) else model)
        return density.log_likelihood(problem.design.split(jnp.asarray(population.values_of(problem, values), float)))

    function.labels = in_this_precision(model)[0].design.labels  # type: ignore[attr-defined]
    return function


def checked_settings(chains: Any, draws: Any, warmup: Any, target_accept: Any = TARGET_ACCEPT) -> Settings:
    """The sampler's options, checked."""
    warmup = None if warmup is None else whole("warmup", warmup, 0)
    chains, draws = whole("chains", chains, 1), whole("draws", draws, 1)
    limits.check("chains", chains, "Lower chains=; 4 is usual.")
    limits.check("warm-up iterations", warmup or 0, "Lower warmup=, or leave it out.")
    settings = Settings(
        chains=chains, draws=draws, warmup=warmup, target_accept=fraction("target_accept", target_accept)
    )
    check_room(settings, labels=1)
    return settings


def check_room(settings: Settings, labels: int) -> None:
    """Refuse more draws than memory could hold."""
    numbers = settings.chains * max(settings.draws, BUFFER) * (labels + len(STATS))
    limits.check("numbers drawn", numbers, "Lower chains= or draws=.")


def checked_seed(seed: Any) -> int:
    """The seed given, or a fresh one."""
    return secrets.randbits(32) if seed is None else whole("seed", seed, 0)


def _warn(result: Result) -> None:
    if doubts := result._doubts():
        warn("\n".join(doubts), ConvergenceWarning)
