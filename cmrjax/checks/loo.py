"""Leaving one animal out, by Pareto-smoothed importance sampling."""

from collections.abc import Iterator

import numpy as np

from cmrjax._errors import InputError
from cmrjax._progress import Progress
from cmrjax.binding.routes import Route, exact_by_history
from cmrjax.checks import imputed, psis
from cmrjax.checks.psis import Scores
from cmrjax.data import limits
from cmrjax.engine import diagnostics
from cmrjax.summaries.posterior import Posterior

_BLOCK = 16_000_000  # log-likelihoods held at once
_SMOOTHED = 100_000  # and smoothed at once


def leave_one_out(posterior: Posterior, bar: Progress) -> Scores:
    """An animal's probability is taken given that it is in the data."""
    problem, values = posterior.problem, posterior.values
    if (draws := values.shape[1]) < 50:
        raise InputError(f"PSIS-LOO needs at least 50 draws, but a fit has {draws}. Raise draws=.")
    ess = diagnostics.convergence(values.reshape(-1, *posterior.shape), tails=False)["ess_bulk"]
    parts, scored = [], []
    for histories, table in by_history(exact_by_history(problem, values), values):
        scored.append(histories)
        for logs in np.array_split(table.T, -(-table.size // _SMOOTHED)):
            parts.append(psis.scores(np.ascontiguousarray(logs), efficiency=np.nanmean(ess) / draws))
            bar.advance(len(logs))
    # A candidate for missing covariates takes the score of the first of its kind.
    position = np.searchsorted(np.concatenate(scored), np.arange(problem.pool.n_histories), "right") - 1
    return Scores(*(np.concatenate(scores)[position] for scores in zip(*parts, strict=True)))


def by_animal(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihoods (draw, animal), and each animal's row in the data."""
    pool, values = posterior.problem.pool, posterior.values
    freq = abs(np.concatenate([data.freq for data in pool.sets]))
    if (fractional := freq != freq.round()).any():
        raise InputError(f"ArviZ takes whole animals, but {pool.name(int(fractional.argmax()))} has a fraction.")
    limits.check("numbers drawn", freq.sum() * values.shape[1], "Use cmr.compare, which needs no such table.")
    rows = np.repeat(np.arange(len(freq)), freq.astype(int))
    table, history = np.empty((values.shape[1], len(rows))), pool.inverse[rows]
    for histories, logs in by_history(exact_by_history(posterior.problem, values), values):
        among = np.isin(history, histories)
        table[:, among] = logs[:, np.searchsorted(histories, history[among])]
    return table, rows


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
