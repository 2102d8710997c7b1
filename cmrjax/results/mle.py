"""Maximum-likelihood results."""

import pandas as pd

from cmrjax._errors import InputError, warn
from cmrjax._files import PathLike
from cmrjax._threads import one_blas_thread
from cmrjax.checks import dispersion
from cmrjax.output import storage
from cmrjax.results.result import Result
from cmrjax.summaries.maximum import Maximum


class MLE(Result[Maximum]):
    """The result of `mle`."""

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood, without multinomial constants."""
        return self._findings.optimum.value

    @property
    def n_parameters(self) -> int:
        """The number of estimable parameters. One on a boundary counts; confounded ones count by their rank."""
        return self._findings.redundancy.rank

    @property
    def aicc(self) -> float:
        """AICc, with MARK's sample size: the number of releases, in most models."""
        return self._findings.aicc()

    @property
    def c_hat(self) -> float:
        """Fletcher's estimate of overdispersion. It is NaN, with a warning, where the data do not allow it."""
        try:
            return dispersion.fletcher(self._findings)
        except InputError as reason:
            warn(f"This result has no c_hat: {reason}. See goodness_of_fit, or a fit's predictive_check.")
            return float("nan")

    @property
    def confounded(self) -> list[list[str]]:
        """Groups of labels that the design cannot tell apart. They have no standard error."""
        return [list(group) for group in self._findings.redundancy.groups]

    @property
    def boundary(self) -> list[str]:
        """The labels estimated at a bound, such as 0 or 1. They have no standard error, but a profile interval."""
        return list(self._findings.boundary)

    @one_blas_thread()
    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per label: `estimate`, `se`, and an interval (Wald's on the link scale, or else a profile)."""
        return self._findings.summary(level)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `cmr.load` opens."""
        storage.save(self._findings, path)
