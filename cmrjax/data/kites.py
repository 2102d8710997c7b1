"""The example data."""

from cmrjax.data.marray import MArray

CREDIT = "Swiss red kites, from Kéry & Schaub (2012), Bayesian Population Analysis using WinBUGS, chapter 8."


def red_kites() -> list[MArray]:
    """Dead recoveries of Swiss red kites by year since marking: of nestlings, and of adults aged 2 or more.

    The counts are from Kéry & Schaub (2012), *Bayesian Population Analysis using WinBUGS*, chapter 8.
    """
    return [
        MArray([[42, 18, 5, 7, 4, 3, 2, 1, 2, 2, 1, 0, 1, 3, 0, 0, 1, 1388]]),
        MArray([[3, 1, 1, 3, 0, 2, 1, 0, 1, 1, 0, 1, 1, 0, 0, 0, 0, 137]], initial_age=2),
    ]
