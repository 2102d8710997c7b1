"""`compare`: ranking results."""

from collections.abc import Mapping

import pandas as pd

from cmrjax._errors import InputError
from cmrjax._threads import one_blas_thread
from cmrjax.checks import ranking
from cmrjax.results.fit import Fit
from cmrjax.results.mle import MLE
from cmrjax.results.result import findings_of


@one_blas_thread()
def compare(results: Mapping[str, Fit] | Mapping[str, MLE], *, progress: bool | None = None) -> pd.DataFrame:
    """Rank models fitted to the same data, the best first.

    For fits: `elpd` (the expected log predictive density of an animal left out, summed over animals) with its `se`,
    `p_loo`, the gap to the best model `elpd_diff` with its standard error `dse`, and the largest `pareto_k`.
    For `mle` results: `aicc`, `delta_aicc`, `weight`, `n_parameters` and `loglik`. `progress` is as in `fit`.
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError("compare takes a dict of results by name, as in {'constant': fit_a, 'time': fit_b}.")
    posteriors = {name: findings_of(result) for name, result in results.items() if isinstance(result, Fit)}
    maxima = {name: findings_of(result) for name, result in results.items() if isinstance(result, MLE)}
    if len(posteriors) == len(results):
        return ranking.by_loo(posteriors, progress)
    if len(maxima) == len(results):
        return ranking.by_aicc(maxima)
    raise InputError("compare takes results that all come from fit, or all from mle.")
