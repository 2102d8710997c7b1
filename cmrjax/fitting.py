"""`fit`, `mle` and the likelihood: a model and its data, joined to the engine."""

import secrets
import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax import sets
from cmrjax._arrays import broadcasting
from cmrjax._errors import ConvergenceWarning, InputError, fraction, warn, whole
from cmrjax._progress import Progress
from cmrjax._threads import one_blas_thread
from cmrjax.binding.inputs import check_model
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import EXACT, Route, first_route
from cmrjax.binding.uniform import to_maximise
from cmrjax.data import limits
from cmrjax.data.pooling import Data, as_sets
from cmrjax.engine import devices
from cmrjax.engine.chains import Settings
from cmrjax.engine.optimise import Optimum, maximise
from cmrjax.models.base import Model
from cmrjax.results.failure import Failure
from cmrjax.results.fit import Fit
from cmrjax.results.joint import JointFit
from cmrjax.results.mle import MLE
from cmrjax.sampling import check_room, posterior_of, runner, runner_among_others, sample
from cmrjax.summaries.findings import Findings
from cmrjax.summaries.joint import Joint
from cmrjax.summaries.maximum import Maximum
from cmrjax.summaries.posterior import Posterior

TARGET_ACCEPT = 0.9


@one_blas_thread()
def fit(
    model: Model | Mapping[str, Model] | Callable[[], Any],
    data: Data | None = None,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int | None = None,
    device: str | None = None,
    progress: bool | None = None,
    target_accept: float = TARGET_ACCEPT,
    vectorize: bool | None = None,
    client: Any = None,
) -> Any:
    """Sample a model's posterior with NUTS.

    Parameters
    ----------
    model : a model such as `CJS`, which gives a `Fit`
        Or models by name, as from `candidates`, which gives a dict of fits.
        Or a NumPyro model without arguments, in which `observe` adds marked animals. That gives a `JointFit`.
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
    client : dask.distributed.Client, optional
        The cluster on which to fit a set of models.

    Warns
    -----
    ConvergenceWarning
        If the result should not be trusted as it stands.
    """
    settings, seed = checked_settings(chains, draws, warmup, target_accept), checked_seed(seed)
    if isinstance(model, Mapping):
        on_gpu = client is None and devices.choose(device, vectorize, 0).devices[0].platform != "cpu"
        estimate = partial(_posterior, as_sets(data), settings, seed, device, vectorize, False)
        return _results(Fit, sets.estimate_all(model, estimate, client, on_gpu, progress))
    _check_alone(client)
    if callable(model) and not isinstance(model, type):
        if data is not None:
            raise InputError("A NumPyro model holds its own data. Give it its arguments with functools.partial.")
        from cmrjax.joint.sampling import sample_jointly

        joint = sample_jointly(model, settings, seed, device, vectorize, progress)
        _warn(joint)
        return JointFit(joint)
    posterior = _posterior(data, settings, seed, device, vectorize, progress, cast(Model, model))
    _warn(posterior)
    return Fit(posterior)


@one_blas_thread()
def _posterior(
    data: Any,
    settings: Settings,
    seed: int,
    device: str | None,
    vectorize: bool | None,
    progress: bool | None,
    model: Model,
    stop: threading.Event | None = None,
) -> Posterior:
    """With `stop`, it is one of many fits, and keeps to the calling thread."""
    problem, chains = Problem(model, data), settings.chains
    if not problem.design.size:
        raise InputError("The model has nothing to estimate from these data: every value is fixed or never used.")
    check_room(settings, len(problem.design.labels))
    route = first_route(problem)
    place = devices.choose(device, vectorize, route.workload() * chains)
    with Progress(progress, "compiling", 1) as bar:
        run = runner(place, route.workload(), chains, bar)
        if stop is not None:
            run = runner_among_others(place, place.lanes(route.workload(), chains), stop)
        (found,) = sample([route], [np.random.default_rng(seed)], settings, run, place.vectorize)
    if isinstance(found, Exception):
        raise found
    return posterior_of(found, seed)


@one_blas_thread()
def mle(
    model: Model | Mapping[str, Model],
    data: Data,
    *,
    starts: int = 5,
    seed: int | None = 0,
    progress: bool | None = None,
    client: Any = None,
) -> Any:
    """Maximise the likelihood from several `starts`. Priors play no part.

    A model gives an `MLE`. Models by name, as from `candidates`, give a dict of them, in which one that could not be
    fitted has only `model` and `error`. `progress` and `client` are for such a set, as in `fit`.

    Warns
    -----
    ConvergenceWarning
        If parameters are confounded, or the maximum is in doubt.
    """
    starts, seed = whole("starts", starts, 1), checked_seed(seed)
    limits.check("starts", starts, "Lower starts=.")
    if isinstance(model, Mapping):
        estimate = partial(_maximum, as_sets(data), starts, seed)
        return _results(MLE, sets.estimate_all(model, estimate, client, on_gpu=False, progress=progress))
    _check_alone(client)
    maximum = _maximum(data, starts, seed, model)
    _warn(maximum)
    return MLE(maximum)


@one_blas_thread()
def _maximum(data: Any, starts: int, seed: int, model: Model, stop: threading.Event | None = None) -> Maximum:
    check_model(model)
    problem = Problem(model._for_mle(), data)
    _check_maximisable(problem)
    return Maximum.at(model, problem, _optimum(problem, starts, np.random.default_rng(seed)))


def _results(kind: Callable[[Any], Any], found: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each if isinstance(each, Failure) else kind(each) for name, each in found.items()}


def _check_alone(client: Any) -> None:
    if client is not None:
        raise InputError("client= shares out a set of models. Leave it out for one, or pass {'name': model}.")


def _check_maximisable(problem: Problem) -> None:
    for layout in problem.design.layouts:
        for source in (effect.source for effect in layout.effects if not effect.source.of_animals):
            instead = "ns() in place of s()" if source.kind == "s" else "a fixed effect"
            raise InputError(
                f"{layout.name} has random effects of {source.name}, and mle integrates only random effects of id. "
                f"Use cmr.fit, or {instead}."
            )
        if layout.selected:
            raise InputError(f"{layout.name} has select(), which needs priors. Use cmr.fit, or compare models by AICc.")
        if layout.grid.spec.latent:
            raise InputError(f"{layout.name} changes with time, so its missing values must be sampled. Use cmr.fit.")


def _optimum(problem: Problem, starts: int, rng: np.random.Generator) -> Optimum:
    design = problem.design
    if not design.size:
        value = problem.log_likelihood(design.values(design.generic()))
        return Optimum(x=design.centre, value=value, information=np.zeros((0, 0)), converged=True, agree=1, starts=1)
    if problem.frame.models_first_code:  # hidden states at marking often give several maxima
        starts *= 2
    return maximise(to_maximise(problem), design.centre, design.spread, starts, rng)


def log_likelihood(model: Model, data: Data, values: Mapping[str, Any]) -> float:
    """The log-likelihood at `values`, without multinomial constants.

    `values` maps labels to numbers. A parameter's name takes one number for all its cells, or a list or matrix of them.
    Jolly-Seber takes `inclusion` or `gamma` for the augmented likelihood, or `N_super` for the one that `mle` uses.
    The full closed and robust models take `N`; without it, they sum it out under its prior, as `fit` does.
    """
    check_model(model)
    problem = Problem(model._for_values(values) if isinstance(values, Mapping) else model, data)
    return problem.log_likelihood(problem.values_of(values))


def likelihood(model: Model, data: Data) -> Callable[[Mapping[str, Any]], jax.Array]:
    """The log-likelihood as a pure function of the values, which `jit`, `grad` and `vmap` accept.

    It takes the values as `log_likelihood` does, and its attribute `labels` lists them. Being part of your own JAX
    program, it computes in that program's precision: enable `jax_enable_x64` for float64.
    """
    check_model(model)
    given, bound = as_sets(data), dict[tuple[Model, bool], tuple[Problem, Any]]()

    def in_this_precision(variant: Model) -> tuple[Problem, Any]:
        """Each precision has arrays of its own, since JAX remembers the one in which it first met an array."""
        double = bool(jax.dtypes.canonicalize_dtype(float) == np.float64)
        if (variant, double) not in bound:
            problem = Problem(variant, given)
            # The pooled route multiplies along whole pieces of history, which would underflow in single precision.
            density = Route(problem, EXACT).density if double else problem.target
            bound[variant, double] = problem, jax.tree.map(np.array, density)
        return bound[variant, double]

    @broadcasting()
    def function(values: Mapping[str, Any]) -> jax.Array:
        problem, density = in_this_precision(model._for_values(values) if isinstance(values, Mapping) else model)
        return density.log_likelihood(problem.design.split(jnp.asarray(problem.values_of(values), float)))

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


def checked_seed(seed: Any) -> int:
    """The seed given, or a fresh one."""
    return secrets.randbits(32) if seed is None else whole("seed", seed, 0)


def _warn(findings: Findings | Joint) -> None:
    if doubts := findings.doubts():
        warn("\n".join(doubts), ConvergenceWarning)
