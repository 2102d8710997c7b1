"""Labelled draws as a table, and the reasons not to trust them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cmrjax._errors import fraction, listing
from cmrjax.engine import diagnostics
from cmrjax.engine.diagnostics import ESS, R_HAT

Convergence = dict[str, dict[str, float]]  # `r_hat` and `ess_bulk`, each by label


def summary(labelled: Mapping[str, np.ndarray], shape: tuple[int, int], level: float) -> pd.DataFrame:
    """A row for each label, whose draws have this shape (chain, draw) once they are split into chains."""
    draws = np.array(list(labelled.values()))
    columns = diagnostics.describe(draws, fraction("level", level)) | diagnostics.convergence(draws.reshape(-1, *shape))
    return pd.DataFrame(columns, index=pd.Index(list(labelled), name="label"))


def doubts(convergence: Convergence, judged: Sequence[str], diverging: np.ndarray, stuck: bool) -> list[str]:
    """What is wrong with the chains of the `judged` labels. They are `stuck` if one that should move never did."""
    labels, found = np.array(judged), []
    r_hat = np.array([convergence["r_hat"][label] for label in labels])
    ess = np.array([convergence["ess_bulk"][label] for label in labels])
    if diverging.shape[1] < 4 or stuck:
        found.append("There are too few distinct draws to judge convergence (R-hat, ESS). Raise draws= and warmup=.")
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
    if diverging.any():
        found.append(
            f"{diverging.sum()} transitions were divergent, so part of the posterior may have been missed. "
            "Try target_accept=0.99, a more informative prior, or a simpler model."
        )
    return found
