"""Ranking models fitted to the same data: by PSIS-LOO for posteriors, and by AICc for maxima."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cmrjax._errors import ConvergenceWarning, InputError, listing, warn
from cmrjax.binding.problem import Problem
from cmrjax.checks.loo import leave_one_out
from cmrjax.data.events import spelled
from cmrjax.data.pooling import Pool
from cmrjax.summaries.findings import Findings
from cmrjax.summaries.maximum import Maximum
from cmrjax.summaries.posterior import Posterior


class _Animals(NamedTuple):
    """The rows of a result's data in the order of their histories, which does not depend on the model."""

    tally: dict[str, float]
    history: np.ndarray  # each row's place in the pool
    ends: np.ndarray  # the animals up to and including each row

    @classmethod
    def of(cls, pool: Pool) -> "_Animals":
        freq = np.concatenate([data.freq for data in pool.sets])
        names = pd.Series([text for data in pool.sets for text in spelled(data._events)]) + np.where(freq < 0, "-", "")
        rows = names[freq != 0].sort_values(kind="stable").index.to_numpy()
        tally = pd.Series(abs(freq[rows])).groupby(names[rows].to_numpy()).sum().round(6)
        return cls(tally=tally.to_dict(), history=pool.inverse[rows], ends=np.cumsum(abs(freq[rows])).round(6))

    def history_at(self, counts: np.ndarray) -> np.ndarray:
        """The history of the animal that brings the count to each of these."""
        return self.history[np.minimum(np.searchsorted(self.ends, counts), len(self.ends) - 1)]


def by_aicc(maxima: Mapping[str, Maximum]) -> pd.DataFrame:
    """The best first."""
    _comparable(maxima, maximised=True)
    rows = {name: (found.aicc, found.redundancy.rank, found.optimum.value) for name, found in maxima.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["aicc", "n_parameters", "loglik"]).sort_values("aicc")
    table.insert(1, "delta_aicc", table.aicc - table.aicc.min())
    table.insert(2, "weight", np.exp(-table.delta_aicc / 2) / np.exp(-table.delta_aicc / 2).sum())
    return table.rename_axis("model")


def by_loo(posteriors: Mapping[str, Posterior], progress: bool | None) -> pd.DataFrame:
    """The best first."""
    animals = _comparable(posteriors, maximised=False)
    # Cut the animals into runs that every model treats alike, so that differences are animal by animal.
    ends = np.unique(np.concatenate([ordered.ends for ordered in animals.values()]))
    weight, rows, scores = np.diff(ends, prepend=0), {}, {}

    def total_and_error(values: np.ndarray) -> tuple[float, float]:
        return weight @ values, np.sqrt(weight @ (values - np.average(values, weights=weight)) ** 2)

    for name, posterior in posteriors.items():
        history = animals[name].history_at(ends)
        left_out, left_in, pareto_k = (values[history] for values in leave_one_out(posterior, progress))
        scores[name] = left_out
        rows[name] = (*total_and_error(left_out), weight @ (left_in - left_out), pareto_k.max())
        _warn_if_unreliable(name, pareto_k, weight, draws=int(np.prod(posterior.shape)))
    table = pd.DataFrame.from_dict(rows, "index", columns=["elpd", "se", "p_loo", "pareto_k"])
    table = table.sort_values("elpd", ascending=False)
    gaps = [total_and_error(scores[table.index[0]] - scores[name]) for name in table.index]
    table[["elpd_diff", "dse"]] = gaps
    return table[["elpd", "se", "p_loo", "elpd_diff", "dse", "pareto_k"]].rename_axis("model")


def _comparable(results: Mapping[str, Findings], maximised: bool) -> dict[str, _Animals]:
    """Each result's animals, if all the likelihoods are of the same events."""
    animals = {name: _Animals.of(found.problem.pool) for name, found in results.items()}
    scopes = {name: _scope(found.problem, maximised) for name, found in results.items()}
    first, *others = results
    for name in others:
        if animals[name].tally != animals[first].tally:
            raise InputError(f"{first!r} and {name!r} were fitted to different data, so they cannot be compared.")
        if scopes[name] != scopes[first]:
            raise InputError(
                f"{first!r} is {scopes[first]}, but {name!r} is {scopes[name]}. Their likelihoods are of "
                "different events, and cannot be compared."
            )
    return animals


def _scope(problem: Problem, maximised: bool) -> str:
    """A maximised likelihood holds the values of the imputed covariates too. LOO takes them as given."""
    scope, imputed = problem.frame.scope(problem, maximised), sorted(problem.model._imputed)
    return f"{scope}, with a model for {listing(imputed)}" if maximised and imputed else scope


def _warn_if_unreliable(name: str, pareto_k: np.ndarray, animals: np.ndarray, draws: int) -> None:
    high = pareto_k > min(0.7, 1 - 1 / np.log10(max(draws, 11)))
    if high.any():
        warn(
            f"For {name!r}, {animals[high].sum():g} animals have a high Pareto k (up to {pareto_k.max():.2f}), "
            "so its elpd is unreliable. Single animals drive some parameter: simplify the model, or raise draws=.",
            ConvergenceWarning,
        )
