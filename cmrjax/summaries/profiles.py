"""Profile-likelihood intervals, for estimates on a boundary: all the values that a likelihood-ratio test would keep."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cmrjax.binding.problem import Problem
from cmrjax.binding.uniform import to_maximise
from cmrjax.engine.optimise import Optimum, profile_end
from cmrjax.summaries import intervals

_LIMITS = {"probability": (0.0, 1.0), "correlation": (-1.0, 1.0), "sd": (0.0, np.inf), "rate": (0.0, np.inf)}


class Profiler:
    """The intervals around one maximum."""

    def __init__(self, problem: Problem, optimum: Optimum) -> None:
        self.problem, self.optimum = problem, optimum

    @cached_property
    def _density(self) -> object:
        return to_maximise(self.problem)

    def interval(self, quantity: Callable[[np.ndarray], np.ndarray], kind: str, level: float) -> tuple[float, float]:
        """For a function of the values (label, column). One end is the boundary, and the other is NaN if not found."""
        design = self.problem.design

        def on_scale(x: np.ndarray) -> np.ndarray:
            return np.clip(intervals.linked(quantity(design.values(x)), [kind]), -40, 40)

        inwards = -np.sign(on_scale(self.optimum.x[:, None])[0])
        drop = intervals.quantile(level) ** 2 / 2
        x = profile_end(self._density, self.optimum, design.spread, lambda x: inwards * on_scale(x), drop)
        end = np.nan if x is None else float(quantity(design.values(x[:, None]))[0])
        low, high = _LIMITS.get(kind, (-np.inf, np.inf))
        return (low, end) if inwards > 0 else (end, high)
