"""Leaving one animal out, by Pareto-smoothed importance sampling."""

import importlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import log_mean
from cmrjax._errors import InputError
from cmrjax._progress import Progress
from cmrjax.binding.routes import Route, exact_by_history
from cmrjax.checks import imputed
from cmrjax.engine import diagnostics
from cmrjax.summaries.posterior import Posterior

_BLOCK = 16_000_000  # log-likelihoods held at once
_SMOOTHED = 500_000  # and smoothed at once


class Scores(NamedTuple):
    """For one animal with each distinct history."""

    left_out: np.ndarray  # its log predictive density
    left_in: np.ndarray
    pareto_k: np.ndarray


def leave_one_out(posterior: Posterior, progress: bool | None = False) -> Scores:
    """An animal's probability is taken given that it is in the data."""
    problem, values = posterior.problem, posterior.values
    pool, draws = problem.pool, values.shape[1]
    if draws < 50:
        raise InputError(f"PSIS-LOO needs at least 50 draws, but a fit has {draws}. Raise draws=.")
    ess = diagnostics.convergence(values.reshape(-1, *posterior.shape), tails=False)["ess_bulk"]
    parts, scored = [], []
    with Progress(progress, "leaving animals out", len(np.unique(pool.inverse[pool.inverse >= 0]))) as bar:
        route = exact_by_history(problem, values)
        for histories, table in by_history(route, values):
            scored.append(histories)
            for logs in np.array_split(table.T, -(-table.size // _SMOOTHED)):
                parts.append(_smoothed(np.ascontiguousarray(logs), efficiency=np.nanmean(ess) / draws))
                bar.advance(len(logs))
    # A candidate for missing covariates takes the score of the first of its kind.
    position = np.searchsorted(np.concatenate(scored), np.arange(pool.n_histories), "right") - 1
    return Scores(*(np.concatenate(scores)[position] for scores in zip(*parts, strict=True)))


def by_history(route: Route, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of the histories that rows of the data have, with their log chances (draw, history) among all those."""
    problem = route.exact
    complete, in_data = problem.complete.n_histories, problem.frame.log_chance_in_data(problem, values)
    for histories in np.array_split(np.arange(complete), -(-complete * values.shape[1] // _BLOCK)) if complete else ():
        yield histories, route.by_history(values, histories) - in_data[:, problem.pool.unit[histories]]
    if problem.imputation is not None and len(leaders := np.intersect1d(problem.pool.inverse, problem.candidates)):
        blocks = [block.log_likelihood[:, leaders - complete] for block in imputed.weighed(route, values)]
        table = np.concatenate(blocks)
        if in_data.any():
            in_data = problem.imputation.weigh(values, in_data[:, problem.pool.unit[problem.candidates]]).log_likelihood
            table -= in_data[:, leaders - complete]
        yield leaders, table


def _smoothed(logs: np.ndarray, efficiency: float) -> Scores:
    """From log-likelihoods (history, draw)."""
    importlib.import_module("numpyro")  # before ArviZ 1 loads it lazily, which breaks users' own NumPyro models
    from arviz_stats.base import array_stats

    draws, varies = logs.shape[1], np.ptp(logs, axis=1) > 1e-12
    log_weights, pareto_k = np.full(logs.shape, -np.log(draws)), np.zeros(len(logs))
    if varies.any():
        log_weights[varies], pareto_k[varies] = array_stats.psislw(logs[varies], r_eff=efficiency, axis=-1)
    return Scores(
        left_out=log_mean(logs + log_weights, 1.0, 1),
        left_in=log_mean(logs, 1 / draws, 1),
        pareto_k=np.nan_to_num(pareto_k, posinf=0),
    )
