"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), for all labels at once.

They agree with ArviZ's, which takes longer to import than most fits take to run.
"""

from collections.abc import Mapping
from functools import lru_cache
from statistics import NormalDist

import numpy as np

R_HAT, ESS = 1.01, 400  # the limits for a result to report


def convergence(draws: np.ndarray, tails: bool = True) -> dict[str, np.ndarray]:
    """`ess_bulk`, `ess_tail` and `r_hat` of (label, chain, draw). NaN for constants, and for under 4 draws."""
    found = {name: np.full(len(draws), np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")}
    flat = draws.reshape(len(draws), -1)
    varying = np.flatnonzero(np.isfinite(flat).all(1) & (np.ptp(flat, axis=1) > 1e-14) & (draws.shape[2] >= 4))
    half, step = draws.shape[2] // 2, max(1, 100_000 // flat.shape[1])
    for rows in (varying[start : start + step] for start in range(0, len(varying), step)):
        split = np.concatenate([draws[rows, :, :half], draws[rows, :, -half:]], 1)
        scores, median = _normal_scores(split)
        folded, _ = _normal_scores(abs(split - median[:, None, None]))
        with np.errstate(all="ignore"):
            found["ess_bulk"][rows] = effective_size(scores)
            found["r_hat"][rows] = np.fmax(_r_hat(scores), _r_hat(folded))
            if tails:
                ends = np.quantile(flat[rows], [0.05, 0.95], axis=1)[..., None, None]
                found["ess_tail"][rows] = np.minimum(*(effective_size((split <= end).astype(float)) for end in ends))
    return found


def by_label(labelled: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> dict[str, dict[str, float]]:
    """`ess_bulk` and `r_hat` for each label, whose draws have this shape (chain, draw)."""
    found = convergence(np.array(list(labelled.values())).reshape(-1, *shape), tails=False)
    return {name: dict(zip(labelled, found[name], strict=True)) for name in ("ess_bulk", "r_hat")}


@lru_cache(maxsize=8)
def _scores_by_rank(count: int) -> np.ndarray:
    """The normal score of every rank that ties can give: 1, 1.5, 2, ..., count."""
    inverse = NormalDist().inv_cdf
    return np.array([inverse((rank - 0.375) / (count + 0.25)) for rank in np.arange(2, 2 * count + 1) / 2])


def _normal_scores(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws replaced by the normal scores of their ranks, and their medians."""
    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    order = (flat.argsort(1) + np.arange(len(flat))[:, None] * count).ravel()
    ranked = flat.ravel()[order]
    opens = np.append(True, ranked[1:] != ranked[:-1])
    opens[::count] = True
    first = np.flatnonzero(opens)
    ties = np.diff(first, append=len(ranked))
    scores = np.empty(len(ranked))
    scores[order] = np.repeat(_scores_by_rank(count)[2 * (first % count) + ties - 1], ties)
    return scores.reshape(draws.shape), (ranked[count // 2 :: count] + ranked[(count - 1) // 2 :: count]) / 2


def _r_hat(draws: np.ndarray) -> np.ndarray:
    count = draws.shape[2]
    return np.sqrt(draws.mean(2).var(1, ddof=1) / draws.var(2, ddof=1).mean(1) + (count - 1) / count)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The ESS of (label, chain, draw) as they are, by Geyer's initial monotone sequence of paired autocorrelations."""
    _, chains, count = draws.shape
    means = draws.mean(2, keepdims=True)
    spectrum = np.fft.rfft(draws - means, 2 * count)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1))[:, :count] / count
    within = covariance[:, :1] * count / (count - 1)
    rho = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1))
    rho[:, 0] = 1
    # Sum the pairs while they are positive, each no larger than the one before, and then half of the next.
    many = max((count - 1) // 2, 1)
    pairs = rho[:, 0 : 2 * many : 2] + rho[:, 1 : 2 * many : 2]
    last = np.where((pairs <= 0).any(1), (pairs <= 0).argmax(1), many - 1)
    summed = (np.minimum.accumulate(pairs, 1) * (np.arange(many) < last[:, None])).sum(1)
    even, pair = rho[np.arange(len(rho)), 2 * last], pairs[np.arange(len(rho)), last]
    tau = -1 + 2 * summed + np.where(pair >= 0, even, np.maximum(even, 0))
    return chains * count / np.where(covariance[:, 0] > 0, np.maximum(tau, 1 / np.log10(chains * count)), 1)


def describe(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, sd and equal-tailed interval of (label, draw), over the draws in which a label has a value."""
    ranked, count = np.sort(draws, 1), (~np.isnan(draws)).sum(1)
    with np.errstate(all="ignore"):
        mean = np.where(ranked[:, 0] == ranked[:, -1], ranked[:, 0], np.nansum(draws, 1) / count)
        found = {"mean": mean, "sd": np.sqrt(np.nansum((draws - mean[:, None]) ** 2, 1) / (count - 1))}
    for name, share in (("lower", (1 - level) / 2), ("upper", (1 + level) / 2)):
        place, rows = share * np.maximum(count - 1, 0), np.arange(len(draws))
        below, above = ranked[rows, np.floor(place).astype(int)], ranked[rows, np.ceil(place).astype(int)]
        found[name] = below + (above - below) * (place % 1)
    return found
