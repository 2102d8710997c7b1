"""`fit`, `mle` and the likelihood: a model and its data, joined to the engine."""

import secrets
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax._errors import ConvergenceWarning, InputError, fraction, whole
from cmrjax._progress import Progress
from cmrjax._threads import one_blas_thread
from cmrjax.binding import population
from cmrjax.binding.inputs import check_model
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import EXACT, Route, first_route
from cmrjax.data.pooling import Data
from cmrjax.engine import devices, drivers
from cmrjax.engine.chains import Settings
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
    route = first_route(problem)
    place = devices.choose(device, vectorize, route.workload() * chains)
    with Progress(progress, "compiling", 1) as bar:

        def run(jobs: Sequence[drivers.Job]) -> list[Any]:
            if place.vectorize:
                return drivers.in_lanes(jobs, place, place.lanes(route.workload(), chains), bar)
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
    routes = {model: Route(Problem(model, data), EXACT)}

    def function(values: Mapping[str, Any]) -> jax.Array:
        variant = model._for_values(values) if isinstance(values, Mapping) else model
        if variant not in routes:
            routes[variant] = Route(Problem(variant, data), EXACT)
        problem = routes[variant].problem
        numbers = jnp.asarray(population.values_of(problem, values))
        # The pooled route multiplies along whole pieces of history, which would underflow in single precision.
        density = routes[variant].density if numbers.dtype == np.float64 else problem.target
        return density.log_likelihood(problem.design.split(numbers))

    function.labels = routes[model].problem.design.labels  # type: ignore[attr-defined]
    return function


def checked_settings(chains: Any, draws: Any, warmup: Any, target_accept: Any = TARGET_ACCEPT) -> Settings:
    """The sampler's options, checked."""
    warmup = None if warmup is None else whole("warmup", warmup, 0)
    return Settings(
        whole("chains", chains, 1), whole("draws", draws, 1), warmup, fraction("target_accept", target_accept)
    )


def checked_seed(seed: Any) -> int:
    """The seed given, or a fresh one."""
    return secrets.randbits(32) if seed is None else whole("seed", seed, 0)


def _warn(result: Result) -> None:
    if doubts := result._doubts():
        warnings.warn("\n".join(doubts), ConvergenceWarning, stacklevel=4)
