"""`compare` and `average`: what a set of results comes to."""

import numbers
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cmrjax._errors import InputError, warn
from cmrjax._files import PathLike
from cmrjax._threads import one_blas_thread
from cmrjax.checks import ranking
from cmrjax.output import text
from cmrjax.results.failure import Failure
from cmrjax.results.fit import Fit
from cmrjax.results.mle import MLE
from cmrjax.results.result import Estimating, findings_of
from cmrjax.summaries.averaged import Averaged
from cmrjax.summaries.maximum import Maximum


class Comparison(pd.DataFrame):
    """The table that `compare` gives: a DataFrame that can also write a report."""

    _metadata = ["_averaged"]
    _averaged: Averaged

    @one_blas_thread()
    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML file, with this table and the estimates averaged over the models."""
        from cmrjax.output import report

        report.write_comparison(self, self._averaged, path)


class Average(Estimating[Averaged]):
    """The result of `average`."""

    @property
    def weights(self) -> pd.Series:
        """Each model's, the largest first."""
        return self._findings.weights.copy()

    def __repr__(self) -> str:
        return text.of_average(self._findings)


@one_blas_thread()
def compare(results: Mapping[str, Any], *, c_hat: float | None = None, progress: bool | None = None) -> Comparison:
    """Rank models fitted to the same data, the best first. The table also has `report(path)`.

    For fits: `elpd` (the expected log predictive density of an animal left out, summed over animals) with its `se`,
    `p_loo`, the gap to the best model `elpd_diff` with its standard error `dse`, and the largest `pareto_k`.
    For `mle` results: `aicc`, `delta_aicc`, `weight`, `n_parameters` and `loglik`. With `c_hat` they are ranked and
    weighted by `qaicc`. A model that could not be fitted comes last, with its `error`. `progress` is as in `fit`.
    """
    table, averaged = _ranked(results, c_hat, progress)
    if errors := {name: result.error for name, result in results.items() if isinstance(result, Failure)}:
        table = table.reindex([*table.index, *errors])
        table["error"] = [errors.get(name, "") for name in table.index]
    comparison = Comparison(table)
    comparison._averaged = averaged
    return comparison


@one_blas_thread()
def average(results: Mapping[str, Any], *, c_hat: float | None = None, progress: bool | None = None) -> Average:
    """Average over models fitted to the same data. The result has `estimates`, `plot` and `weights`.

    `mle` results are weighted by AICc, or with `c_hat` by QAICc, and get unconditional standard errors. Fits are
    weighted by stacking, and their draws are mixed in those shares. Models that could not be fitted have no weight.
    """
    return Average(_ranked(results, c_hat, progress)[1])


def _ranked(results: Mapping[str, Any], c_hat: float | None, progress: bool | None) -> tuple[pd.DataFrame, Averaged]:
    if not isinstance(results, Mapping) or not results:
        raise InputError("The results must be a dict by name, as in {'constant': fit_a, 'time': fit_b}.")
    fitted = {name: result for name, result in results.items() if not isinstance(result, Failure)}
    if {type(result) for result in fitted.values()} not in ({Fit}, {MLE}):
        raise InputError("The results must all come from fit, or all from mle.")
    found = {name: findings_of(result) for name, result in fitted.items()}
    if isinstance(next(iter(found.values())), Maximum):
        table = ranking.by_aicc(found, _checked(c_hat))
        method = "AICc" if c_hat is None else f"QAICc with a c-hat of {c_hat:.4g}"
        return table, Averaged(found, table.weight, c_hat or 1.0, method)
    if c_hat is not None:
        raise InputError(
            "c_hat adjusts AICc, so it is for mle results. In a fit, random effects take up overdispersion."
        )
    left_out = ranking.LeftOut.of(found, progress)
    return left_out.table(), Averaged(found, left_out.stacking(), 1.0, "stacking")


def _checked(c_hat: Any) -> float | None:
    if c_hat is None:
        return None
    if isinstance(c_hat, bool) or not isinstance(c_hat, numbers.Real) or not 0 < float(c_hat) < float("inf"):
        raise InputError(f"c_hat must be a number of 1 or more, not {c_hat!r}.")
    if c_hat < 1:
        warn(f"A c_hat of {c_hat:.3g} makes the results look more precise than they are. Use 1 for any value below it.")
    return float(c_hat)
