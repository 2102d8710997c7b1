"""Comparing models: PSIS-LOO for fits, AICc for maximum likelihood."""

import importlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmrjax._arrays import log_mean
from cmrjax._errors import ConvergenceWarning, InputError, warn
from cmrjax._progress import Progress
from cmrjax._threads import one_blas_thread
from cmrjax.binding.routes import exact_by_history
from cmrjax.data.events import spelled
from cmrjax.engine import diagnostics
from cmrjax.results.fit import Fit
from cmrjax.results.mle import MLE
from cmrjax.results.result import Result

_BLOCK = 16_000_000  # log-likelihoods held at once
_SMOOTHED = 500_000  # and smoothed at once


class _Animals(NamedTuple):
    """The rows of a result's data in the order of their histories, which does not depend on the model."""

    tally: dict[str, float]
    history: np.ndarray  # each row's place in the pool
    ends: np.ndarray  # the animals up to and including each row


@one_blas_thread()
def compare(results: Mapping[str, Fit] | Mapping[str, MLE], *, progress: bool | None = None) -> pd.DataFrame:
    """Rank models fitted to the same data, the best first.

    For fits: `elpd` (the expected log predictive density of an animal left out, summed over animals) with its `se`,
    `p_loo`, the gap to the best model `elpd_diff` with its standard error `dse`, and the largest `pareto_k`.
    For `mle` results: `aicc`, `delta_aicc`, `weight`, `n_parameters` and `loglik`. `progress` is as in `fit`.
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError("compare takes a dict of results by name, as in {'constant': fit_a, 'time': fit_b}.")
    if not any(all(isinstance(each, kind) for each in results.values()) for kind in (Fit, MLE)):
        raise InputError("compare takes results that all come from fit, or all from mle.")
    animals = {name: _animals(result) for name, result in results.items()}
    (first, leader), *others = results.items()
    for name, result in others:
        if animals[name].tally != animals[first].tally:
            raise InputError(f"{first!r} and {name!r} were fitted to different data, so they cannot be compared.")
        if _scope(result) != _scope(leader):
            raise InputError(
                f"{first!r} is {_scope(leader)}, but {name!r} is {_scope(result)}. Their likelihoods are of "
                "different events, and cannot be compared."
            )
    table = _by_loo(results, animals, progress) if isinstance(leader, Fit) else _by_aicc(results)
    return table.rename_axis("model")


def _scope(result: Result) -> str:
    process = result._problem.process
    if process.arrive is not None:
        # The term for the animals never caught differs with the groups that they are counted in.
        groups = ", ".join(sorted(result._problem.pool.units.covariates)) if isinstance(result, MLE) else ""
        return "unconditional (it models first captures" + (f" within groups of {groups})" if groups else ")")
    modelled = process.joint and len(process.codes) > 1
    return "conditional on the time of first capture" + ("" if modelled else " and on the code then")


def _animals(result: Result) -> _Animals:
    pool = result._problem.pool
    freq = np.concatenate([data.freq for data in pool.sets])
    names = pd.Series([text for data in pool.sets for text in spelled(data._events)]) + np.where(freq < 0, "-", "")
    rows = names[freq != 0].sort_values(kind="stable").index.to_numpy()
    tally = pd.Series(abs(freq[rows])).groupby(names[rows].to_numpy()).sum().round(6)
    return _Animals(tally.to_dict(), pool.inverse[rows], np.cumsum(abs(freq[rows])).round(6))


def _by_aicc(results: Mapping[str, Any]) -> pd.DataFrame:
    rows = {name: (each.aicc, each.n_parameters, each.loglik) for name, each in results.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["aicc", "n_parameters", "loglik"]).sort_values("aicc")
    table.insert(1, "delta_aicc", table.aicc - table.aicc.min())
    table.insert(2, "weight", np.exp(-table.delta_aicc / 2) / np.exp(-table.delta_aicc / 2).sum())
    return table


def _by_loo(results: Mapping[str, Any], animals: Mapping[str, _Animals], progress: bool | None) -> pd.DataFrame:
    # Cut the animals into runs that every model treats alike, so that differences are animal by animal.
    ends = np.unique(np.concatenate([each.ends for each in animals.values()]))
    weight, rows, scores = np.diff(ends, prepend=0), {}, {}

    def total(values: np.ndarray) -> tuple[float, float]:
        return weight @ values, np.sqrt(weight @ (values - np.average(values, weights=weight)) ** 2)

    for name, fit in results.items():
        history = animals[name].history[
            np.minimum(np.searchsorted(animals[name].ends, ends), len(animals[name].ends) - 1)
        ]
        scores[name], fitted, shape = leave_one_out(fit, progress)[:, history]
        rows[name] = (*total(scores[name]), weight @ (fitted - scores[name]), shape.max())
        if (doubtful := shape > min(0.7, 1 - 1 / np.log10(max(np.prod(fit._shape), 11)))).any():
            warn(
                f"For {name!r}, {weight[doubtful].sum():g} animals have a high Pareto k (up to {shape.max():.2f}), "
                "so its elpd is unreliable. Single animals drive some parameter: simplify the model, or raise draws=.",
                ConvergenceWarning,
            )
    table = pd.DataFrame.from_dict(rows, "index", columns=["elpd", "se", "p_loo", "pareto_k"]).sort_values(
        "elpd", ascending=False
    )
    gaps = np.array([total(scores[table.index[0]] - scores[name]) for name in table.index])
    return table.assign(elpd_diff=gaps[:, 0], dse=gaps[:, 1])[["elpd", "se", "p_loo", "elpd_diff", "dse", "pareto_k"]]


def leave_one_out(fit: Fit, progress: bool | None = False) -> np.ndarray:
    """For one animal with each distinct history: its log predictive density left out and left in, and Pareto k."""
    problem, values = fit._problem, fit._values
    pool, draws = problem.pool, values.shape[1]
    if draws < 50:
        raise InputError(f"PSIS-LOO needs at least 50 draws, but a fit has {draws}. Raise draws=.")
    efficiency = np.nanmean(diagnostics.convergence(values.reshape(-1, *fit._shape), tails=False)["ess_bulk"]) / draws
    caught = np.zeros((1, len(pool.units.row)))
    if problem.population:  # the animals are those caught, whatever the augmentation
        with np.errstate(divide="ignore"):
            parts = [
                problem.target.mixed(np.log(problem.matrices(own).first[0, 0].sum(0)), own.shape[1])
                for own in problem.blocks(values, 1)
            ]
        caught = np.concatenate(parts)
    found, histories = [], np.arange(len(pool.weight))
    with Progress(progress, "leaving animals out", len(histories)) as bar:
        route = exact_by_history(problem, values)
        for rows in np.array_split(histories, -(-len(histories) * draws // _BLOCK)):
            table = route.by_history(values, rows)
            table -= caught[:, pool.unit[rows]]
            for like in np.array_split(table.T, -(-table.size // _SMOOTHED)):
                found.append(_smoothed(np.ascontiguousarray(like), efficiency))
                bar.advance(len(like))
    return np.concatenate(found, 1)


def _smoothed(like: np.ndarray, efficiency: float) -> np.ndarray:
    """The three rows of `leave_one_out`, from log-likelihoods (history, draw)."""
    importlib.import_module("numpyro")  # before ArviZ 1 loads it lazily, which breaks users' own NumPyro models
    from arviz_stats.base import array_stats

    draws, varies = like.shape[1], np.ptp(like, axis=1) > 1e-12
    weights, shape = np.full(like.shape, -np.log(draws)), np.zeros(len(like))
    if varies.any():
        weights[varies], shape[varies] = array_stats.psislw(like[varies], r_eff=efficiency, axis=-1)
    return np.array([log_mean(like + weights, 1.0, 1), log_mean(like, 1 / draws, 1), np.nan_to_num(shape, posinf=0)])
