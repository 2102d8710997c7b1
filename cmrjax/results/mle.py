"""Maximum-likelihood results."""

import pandas as pd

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
        """AICc, with the number of releases as the sample size, as in MARK."""
        return self._findings.aicc

    @property
    def confounded(self) -> list[list[str]]:
        """Groups of labels that the design cannot tell apart. They have no standard error."""
        return [list(group) for group in self._findings.redundancy.groups]

    @property
    def boundary(self) -> list[str]:
        """The labels estimated at a bound, such as 0 or 1. They have no standard error."""
        return self._findings.boundary

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per label: `estimate`, `se`, and a Wald interval on the link scale."""
        return self._findings.summary(level)
