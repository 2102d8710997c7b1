"""Posterior draws, with the model and the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cmrjax._errors import fraction, listing, unknown, whole
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Inspector, Route
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.engine import diagnostics
from cmrjax.engine.diagnostics import ESS, R_HAT
from cmrjax.frames.base import Labelled
from cmrjax.models.base import Model
from cmrjax.summaries.findings import Findings

Convergence = dict[str, dict[str, float]]  # `r_hat` and `ess_bulk`, each by label


@dataclass(frozen=True)
class Run:
    """How a fit was sampled. `room` is whatever size its frame chose."""

    seed: int
    warmup: int
    seconds: Mapping[str, float]
    room: Sequence[float] | None
    versions: Mapping[str, str] | None = None  # of the libraries, once it has been stored


class Posterior(Findings):
    """Each label's draws run through the chains in turn. `problem` and `convergence` save work, if they are at hand."""

    _REBUILT = ("problem", "route")

    def __init__(
        self,
        model: Model,
        sets: Sequence[Histories | MArray],
        labelled: Labelled,
        stats: dict[str, np.ndarray],
        run: Run,
        problem: Problem | None = None,
        convergence: Convergence | None = None,
    ) -> None:
        super().__init__(model, sets, labelled, problem)
        self.stats, self.run = stats, run
        self.shape: tuple[int, int] = stats["diverging"].shape  # (chain, draw)
        if convergence is not None:
            self.convergence = convergence

    @property
    def values(self) -> np.ndarray:
        return np.array([self.labelled[label] for label in self.problem.design.labels])

    @property
    def divergences(self) -> int:
        """The number of divergent transitions among the draws."""
        return int(self.stats["diverging"].sum())

    @cached_property
    def convergence(self) -> Convergence:
        """Of the design's labels."""
        return diagnostics.by_label(self.problem.design.labelled(self.values), self.shape)

    @cached_property
    def prior(self) -> Labelled:
        """Prior draws of the labels that have a prior or follow from one."""
        design = self.problem.design
        drawn = design.labelled(design.values(design.draw(np.random.default_rng(0), 20_000)))
        return {
            label: draws
            for label, draws in drawn.items()
            if label not in design.constants and design.kinds.get(label) != "effect"
        }

    @cached_property
    def route(self) -> Route:
        """The coarsest route that is accurate over the draws."""
        return Inspector(self.problem).adequate(Route(self.problem), self.values)

    def draws(self, label: str) -> np.ndarray:
        """A copy of the draws of one label, (chain, draw)."""
        found = self.labelled if label in self.labelled else self.labelled | self.problem.derived(self.labelled)
        if label not in found:
            raise unknown("label", label, found)
        return np.array(found[label]).reshape(self.shape)

    def thinned(self, draws: int | None) -> np.ndarray:
        """`values` at no more than so many draws, evenly spaced."""
        values = self.values
        count = values.shape[1] if draws is None else min(whole("draws", draws, 1), values.shape[1])
        return values[:, np.linspace(0, values.shape[1] - 1, count).round().astype(int)]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        draws = np.array(list(self.labelled.values()))
        table = self._describe(draws, (), fraction("level", level))
        table = table.assign(**diagnostics.convergence(draws.reshape(-1, *self.shape)))
        return table.set_axis(pd.Index(list(self.labelled), name="label"))

    def heading(self) -> str:
        (chains, draws), seconds = self.shape, sum(self.run.seconds.values())
        return f"{self._title()}\n{chains} chains of {draws} draws, {self.divergences} divergences, {seconds:.1f} s"

    def doubts(self) -> list[str]:
        of_frame = self.problem.frame.doubts(self.problem, self.labelled)
        return [*self._sampling_doubts(), *of_frame.values(), *self._confounding()]

    def _sampling_doubts(self) -> list[str]:
        design, found = self.problem.design, []
        labels = np.array([label for label in design.labels if label not in design.constants])
        r_hat = np.array([self.convergence["r_hat"][label] for label in labels])
        ess = np.array([self.convergence["ess_bulk"][label] for label in labels])
        if self.shape[1] < 4 or not all(np.ptp(self.labelled[label]) for label in labels):
            found.append(
                "There are too few distinct draws to judge convergence (R-hat, ESS). Raise draws= and warmup=."
            )
        if (high := r_hat > R_HAT).any():
            found.append(
                f"The chains disagree: R-hat reaches {r_hat[high].max():.3f} for {listing(labels[high], 5)}. "
                "Raise draws= and warmup=, and look at fit.plot(..., kind='trace') for separate modes."
            )
        if (low := ess < ESS).any():
            found.append(
                f"The effective sample size (ESS) is as low as {ess[low].min():.0f} for "
                f"{listing(labels[low], 5)}; {ESS} is the least to report. Raise draws=."
            )
        if self.divergences:
            found.append(
                f"{self.divergences} transitions were divergent, so part of the posterior may have been missed. "
                "Try target_accept=0.99, a more informative prior, or a simpler model."
            )
        return found

    def _bind(self) -> Problem:
        return Problem(self.model, self.sets, room=None if self.run.room is None else np.array(self.run.room))

    def _describe(self, columns: np.ndarray, kinds: Sequence[str], level: float) -> pd.DataFrame:
        return pd.DataFrame(diagnostics.describe(columns, level))
