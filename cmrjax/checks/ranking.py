"""Ranking models fitted to the same data: by PSIS-LOO for posteriors, and by AICc for maxima."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cmrjax._errors import ConvergenceWarning, InputError, listing, warn
from cmrjax._progress import Progress
from cmrjax.binding.problem import Problem
from cmrjax.checks.loo import leave_one_out
from cmrjax.checks.psis import Scores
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


def by_aicc(maxima: Mapping[str, Maximum], c_hat: float | None) -> pd.DataFrame:
    """The best first: by QAICc, if there is a `c_hat`."""
    _comparable(maxima, maximised=True)
    table = pd.DataFrame({"aicc": {name: found.aicc() for name, found in maxima.items()}})
    if c_hat is not None:
        table["qaicc"] = [found.aicc(c_hat) for found in maxima.values()]
    criterion = table.columns[-1]
    table[f"delta_{criterion}"] = gap = table[criterion] - table[criterion].min()
    table["weight"] = np.exp(-gap / 2) / np.exp(-gap / 2).sum()
    table["n_parameters"] = [found.redundancy.rank for found in maxima.values()]
    table["loglik"] = [found.optimum.value for found in maxima.values()]
    return table.sort_values(criterion, kind="stable").rename_axis("model")


class LeftOut(NamedTuple):
    """Scores (model, run). Every model treats the animals of a run alike, so differences are animal by animal."""

    names: list[str]
    animals: np.ndarray  # in each run
    scores: Scores

    @classmethod
    def of(cls, posteriors: Mapping[str, Posterior], progress: bool | None) -> "LeftOut":
        """It warns of scores that are unreliable."""
        ordered = _comparable(posteriors, maximised=False)
        ends = np.unique(np.concatenate([own.ends for own in ordered.values()]))
        animals, rows = np.diff(ends, prepend=0), []
        with Progress(
            progress, "leaving animals out", sum(len(np.unique(own.history)) for own in ordered.values())
        ) as bar:
            for name, posterior in posteriors.items():
                rows.append(
                    Scores(*(values[ordered[name].history_at(ends)] for values in leave_one_out(posterior, bar)))
                )
                _warn_if_unreliable(name, rows[-1].pareto_k, animals, draws=int(np.prod(posterior.shape)))
        return cls(names=list(posteriors), animals=animals, scores=Scores(*map(np.array, zip(*rows, strict=True))))

    def table(self) -> pd.DataFrame:
        """The best first."""
        left_out, left_in, pareto_k = self.scores
        elpd, se = self._total_and_error(left_out)
        gap, gap_se = self._total_and_error(left_out[elpd.argmax()] - left_out)
        columns = {
            "elpd": elpd,
            "se": se,
            "p_loo": (left_in - left_out) @ self.animals,
            "elpd_diff": gap,
            "dse": gap_se,
        }
        table = pd.DataFrame(columns | {"pareto_k": pareto_k.max(1)}, pd.Index(self.names, name="model"))
        return table.sort_values("elpd", ascending=False, kind="stable")

    def stacking(self) -> pd.Series:
        """The weights with which the models' mixture predicts the animals left out best (Yao and others 2018)."""
        from scipy.optimize import minimize

        chances, count = np.exp(self.scores.left_out - self.scores.left_out.max(0)), len(self.names)

        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            mixed = np.maximum(weights @ chances, 1e-300)
            return -np.log(mixed / weights.sum()) @ self.animals, self.animals.sum() / weights.sum() - chances @ (
                self.animals / mixed
            )

        total = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
        found = minimize(
            loss,
            np.full(count, 1 / count),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * count,
            constraints=total,
            options={"ftol": 1e-10, "maxiter": 1000},
        )
        weights = np.maximum(found.x, 0)
        return pd.Series(weights / weights.sum(), pd.Index(self.names, name="model"), name="weight").sort_values(
            ascending=False
        )

    def _total_and_error(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = values @ self.animals
        return total, np.sqrt((values - total[:, None] / self.animals.sum()) ** 2 @ self.animals)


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
