"""Posterior draws, with the model and the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cmrjax._errors import unknown, whole
from cmrjax.binding.problem import Problem
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.design.layout import DRAWN
from cmrjax.engine import diagnostics
from cmrjax.frames.base import Labelled
from cmrjax.models.base import Model
from cmrjax.summaries import chains
from cmrjax.summaries.chains import Convergence
from cmrjax.summaries.findings import Findings

_PRIOR_DRAWS, _BLOCK = 20_000, 5_000_000


@dataclass(frozen=True)
class Run:
    """How a fit was sampled. `room` is whatever size its frame chose."""

    seed: int
    warmup: int
    seconds: Mapping[str, float]
    room: Sequence[float] | None
    versions: Mapping[str, str] | None = None  # of the libraries, once it has been stored

    def describe(self, stats: Mapping[str, np.ndarray]) -> str:
        """One line, given the sampler's statistics."""
        (chains, draws), divergences = stats["diverging"].shape, stats["diverging"].sum()
        return f"{chains} chains of {draws} draws, {divergences} divergences, {sum(self.seconds.values()):.1f} s"


class Posterior(Findings):
    """Each label's draws run through the chains in turn. `problem` and `convergence` save work, if they are at hand."""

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
        design = self.problem.design
        return diagnostics.by_label(design.shown(design.labelled(self.values)), self.shape)

    @cached_property
    def prior(self) -> Labelled:
        """Prior draws of the labels that have a prior or follow from one."""
        design = self.problem.design
        rng, parts, settled = np.random.default_rng(0), [], {*design.constants, *design.given}
        for count in np.array_split(np.ones(_PRIOR_DRAWS), -(-_PRIOR_DRAWS * design.size // _BLOCK)):
            drawn = design.labelled(design.values(design.draw(rng, len(count))))
            wanted = [label for label in drawn if label not in settled and design.kind_of(label) not in DRAWN]
            parts.append({label: drawn[label].copy() for label in wanted})
        return {label: np.concatenate([part[label] for part in parts]) for label in parts[0]}

    def draws(self, label: str) -> np.ndarray:
        """A copy of the draws of one label, (chain, draw)."""
        found = self.labelled if label in self.labelled else self.labelled | self.problem.derived(self.labelled)
        if label not in found:
            raise unknown("label", label, found)
        return np.array(found[label]).reshape(self.shape)

    def thinned(self, draws: int | None) -> np.ndarray:
        values = self.values
        count = values.shape[1] if draws is None else min(whole("draws", draws, 1), values.shape[1])
        return values[:, np.linspace(0, values.shape[1] - 1, count).round().astype(int)]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        return self.rows(self.shown, level)

    def rows(self, labelled: Labelled, level: float) -> pd.DataFrame:
        return chains.summary(labelled, self.shape, level)

    def heading(self) -> str:
        return f"{self.title()}\n{self.run.describe(self.stats)}"

    def doubts(self) -> list[str]:
        design = self.problem.design
        judged = [label for label in design.shown(design.kinds) if label not in design.constants]
        stuck = not all(np.ptp(self.labelled[label]) for label in design.must_vary())
        return [*chains.doubts(self.convergence, judged, self.stats["diverging"], stuck), *self.doubts_of_model()]

    def doubts_of_model(self) -> list[str]:
        """Those that longer chains would not mend."""
        of_frame = self.problem.frame.doubts(self.problem, self.labelled)
        return [*of_frame.values(), *self._of_missing(self.values), *self._confounding(), *self._of_sizes()]

    def _bind(self) -> Problem:
        return Problem(self.model, self.sets, room=None if self.run.room is None else np.array(self.run.room))

    def _describe(self, columns: np.ndarray, kinds: Sequence[str], level: float) -> pd.DataFrame:
        return pd.DataFrame(diagnostics.describe(columns, level))
