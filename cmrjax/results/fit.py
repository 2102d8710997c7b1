"""Bayesian results."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmrjax._errors import unknown, whole
from cmrjax._threads import one_blas_thread
from cmrjax.checks import loo, overlap, predictive, states
from cmrjax.output import inference_data
from cmrjax.results.result import Result
from cmrjax.results.sampled import Sampled
from cmrjax.summaries.posterior import Posterior

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_KINDS = ("estimates", "trace", "prior")


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck(predictive.Distances):
    """Freeman-Tukey distances from the expected m-array, draw by draw, of the `observed` and a `replicated` one."""

    def plot(self) -> "Figure":
        """One distance against the other."""
        from cmrjax.output import draw_plots

        return draw_plots.predictive(self)


class Fit(Result[Posterior], Sampled):
    """The result of `fit`: posterior draws, with the model and the data."""

    @property
    def augment(self) -> int | None:
        """The all-zero histories that were added, over all groups, in a model that adds any."""
        room = self._findings.run.room
        return None if room is None else int(sum(room))

    def predict(self, parameter: str, at: Any = None, *, random: Any = "known", seed: int = 0) -> "xarray.DataArray":
        """The draws behind `estimates`, as (chain, draw, cell), with each cell's variables as coordinates.

        With ``random='new'`` and one `seed`, all the parameters meet the same new level.
        """
        found = self._findings.estimates(parameter, at, random, whole("seed", seed, 0))
        return inference_data.cells(found, parameter, self._findings.shape)

    @one_blas_thread()
    def states(self, *, draws: int | None = None, progress: bool | None = None) -> pd.DataFrame:
        """The probability of each state (columns) for each animal and occasion (rows), given its whole history.

        Animals are known by their names if they have them, and otherwise by their row, counted from 0.
        `draws` thins the posterior, to save time. `progress` is as in `fit`.
        """
        return states.table(self._findings.route, self._findings.thinned(draws), progress)

    @one_blas_thread()
    def predictive_check(
        self, *, draws: int = 500, seed: int | None = 0, progress: bool | None = None
    ) -> PredictiveCheck:
        """Compare the m-array with m-arrays replicated from the posterior, by the Freeman-Tukey distance."""
        values, rng = self._findings.thinned(draws), np.random.default_rng(seed)
        found = predictive.check(self._findings.route, values, rng, progress)
        return PredictiveCheck(observed=found.observed, replicated=found.replicated)

    @one_blas_thread()
    def pointwise(self) -> Any:
        """`idata` with a `log_likelihood` group that has a column for each animal, for `arviz.loo` and `compare`."""
        return inference_data.for_arviz(inference_data.with_likelihood(self._findings, *loo.by_animal(self._findings)))

    def identifiability(self) -> pd.DataFrame:
        """What the data can tell about each label.

        `confounded` marks those that the design cannot estimate separately from the labels in `confounded_with`.
        `overlap` is the share of the posterior that overlaps the prior, and `weak` marks where it is above 0.35.
        """
        return overlap.identifiability(self._findings.prior, self._findings.labelled, self._findings.redundancy.groups)

    def plot(
        self, parameter: str | None = None, *, kind: str = "estimates", x: str | None = None, level: float = 0.95
    ) -> "Figure":
        """A Matplotlib figure of a parameter.

        Parameters
        ----------
        parameter : str, optional
            Such as 'phi', 'psi' (the movement matrix) or 'N'. For a trace or a prior, also a single label.
            By default the model's main result.
        kind : {'estimates', 'trace', 'prior'}
            Its estimates with intervals, its chains, or its prior against its posterior.
        x : str, optional
            The variable on the horizontal axis; by default its time, age, covariate or state.
        """
        from cmrjax.output import draw_plots

        if kind not in _KINDS:
            raise unknown("kind", kind, _KINDS)
        if kind == "estimates":
            return super().plot(parameter, x=x, level=level)
        labels = draw_plots.labels_of(self._findings, parameter or self._findings.problem.design.layouts[0].name)
        return (
            draw_plots.traces(self._findings, labels) if kind == "trace" else draw_plots.priors(self._findings, labels)
        )
