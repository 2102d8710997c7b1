"""Simulation-based calibration: with the truth drawn from the prior, its rank among posterior draws is uniform.

    python bench/calibration.py [replicates] [NAME ...]

The priors are drawn here by hand, so that they check the library's priors too. One line fits a likelihood that is wrong
on purpose, and must fail. The last lines set the long tail of the red kites' posterior against importance sampling.
"""

import sys
import warnings

import numpy as np
from calibration_families import SIZES_AND_FATES, simulate
from calibration_terms import TERMS
from scipy import special, stats

import cmrjax as cmr

KEPT = 99  # draws per fit after thinning, so ranks run from 0 to 99
BINS = 10


def cjs(rng):
    values = {"phi:Intercept": rng.logistic(), "phi:flood": rng.normal(0, 1.5), "p": rng.random()}
    flood = np.array([0, 1, 1, 0, 1.0])
    design = {"time_covariates": {"flood": (flood - flood.mean()) / flood.std(ddof=1)}}
    return cmr.CJS(phi="~ flood"), values, {"occasions": 6, "releases": 30, **design}


def covariate(rng):
    """Enough animals for their masses to be pooled by interpolation."""
    values = {"phi:Intercept": rng.logistic(), "phi:mass": rng.normal(0, 1.5), "p": rng.random()}
    mass = stats.zscore(np.random.default_rng(0).normal(size=600), ddof=1)
    return cmr.CJS(phi="~ mass"), values, {"occasions": 7, "releases": 100, "covariates": {"mass": mass}}


def individual(rng):
    """The whole range of the prior on the standard deviation, so that the quadrature is often refined."""
    values = {"phi": rng.random(), "p:Intercept": rng.logistic(), "p:sd(id)": rng.uniform(0, 5)}
    return cmr.CJS(p="~ (1 | id)"), values, {"occasions": 5, "releases": 60}


def multistate(rng):
    values = {f"{name}[{state}]": rng.random() for name in ("phi", "p") for state in "ABC"}
    for origin in "ABC":
        values |= {f"psi[{origin},{to}]": share for to, share in zip("ABC", rng.dirichlet([1, 1, 1]), strict=True)}
    return cmr.Multistate(), values, {"occasions": 5, "releases": 45}


def recovery(rng):
    values = {"s[0]": rng.random(), "s[1+]": rng.random(), "r": rng.random()}
    return cmr.Recovery(s="~ bins(Age, 0, 1)"), values, {"occasions": 7, "releases": 40}


def multievent(rng):
    names = ["phi", "p", "beta", "psi[healthy,infected]", "psi[infected,healthy]", "pi[infected]"]
    return cmr.Disease(phi="~ 1", p="~ 1"), {name: rng.random() for name in names}, {"occasions": 4, "releases": 30}


def jolly_seber(rng):
    values = {"phi": rng.random(), "p": rng.random(), "inclusion": rng.random()}
    values |= {f"b[{t + 1}]": share for t, share in enumerate(rng.dirichlet(np.ones(4)))}
    values["N_super"] = rng.binomial(150, values["inclusion"])
    return cmr.JollySeber(), values, {"occasions": 4, "superpopulation": values["N_super"]}


FAMILIES = {each.__name__: each for each in (cjs, covariate, individual, multistate, recovery, multievent, jolly_seber)}


def ranks(family, replicates, seed=0, spoil=None):
    """Each label's ranks. `spoil` changes the data before they are fitted."""
    rng, found = np.random.default_rng(seed), []
    while len(found) < replicates:
        model, values, design = family(rng)
        try:
            data, values = simulate(model, values, design, rng)
        except cmr.InputError:  # nobody was caught; a choice that looks only at the data leaves the ranks uniform
            continue
        if isinstance(model, cmr.JollySeber):
            model = model._with(augment=150 - len(data))
        with warnings.catch_warnings(action="ignore", category=cmr.ConvergenceWarning):
            fit = cmr.fit(
                model, spoil(data) if spoil else data, chains=2, draws=5 * KEPT, seed=len(found), progress=False
            )
        if not set(values) <= set(fit.summary().index):  # a level that these data lack
            continue
        kept = {name: fit.draws(name).ravel()[::10] for name in values}
        found.append([(kept[k] < v).sum() + rng.integers((kept[k] == v).sum() + 1) for k, v in values.items()])
    return dict(zip(values, np.array(found).T, strict=True))


def p_value(by_label):
    """The smallest p-value of uniformity over the labels, multiplied by their number."""
    counts = [np.bincount(own * BINS // (KEPT + 1), minlength=BINS) for own in by_label.values()]
    return min(1.0, len(counts) * min(stats.chisquare(own).pvalue for own in counts))


def with_wrong_intervals(data):
    """Makes the likelihood raise survival to the power 1.3."""
    return cmr.Histories(data.events, intervals=data.intervals * 1.3, time_covariates=data.time_covariates)


def kite_quantiles(shares, count=4_000_000):
    """Quantiles of s[0] by importance sampling, in coordinates that straighten the posterior's ridge."""
    rng = np.random.default_rng(0)
    s0, s1, s2, found, later = rng.uniform([0, 0.3, 0.65, 0.015, 0.015], [1, 0.95, 0.99, 0.05, 0.07], (count, 5)).T
    x = np.array([s0, s1, s2, found / (1 - s0), later / s0])
    x = x[:, (x < 1).all(0)]
    log_weight = -np.log(x[0] * (1 - x[0]))
    for data in cmr.red_kites():
        alive, never = 1.0, 1.0
        for age, recovered in enumerate(data.counts[0, :-1], int(data.initial_age)):
            s, r = x[min(age, 2)], x[3 + min(age, 1)]
            cell, alive = alive * (1 - s) * r, alive * s
            log_weight, never = log_weight + recovered * np.log(cell), never - cell
        log_weight += data.counts[0, -1] * np.log(never)
    return np.quantile(x[0], shares, weights=special.softmax(log_weight), method="inverted_cdf")


def kite_tail(fits):
    """Print the share of default fits' draws of s[0] that lie above its true upper quantiles."""
    model = cmr.Recovery("~ bins(Age, 0, 1, 2)", "~ bins(Age, 0, 1)")
    with warnings.catch_warnings(action="ignore", category=cmr.ConvergenceWarning):
        draws = np.array([cmr.fit(model, cmr.red_kites(), seed=seed).draws("s[0]").ravel() for seed in range(fits)])
    for share, bound in zip((2.5, 0.5), kite_quantiles([0.975, 0.995]), strict=True):
        above = 100 * (draws > bound).mean(1)
        print(f"red kites, s[0] above {bound:.3f}: {above.mean():.2f}% +- {stats.sem(above):.2f}, of a true {share}%")


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    chosen = sys.argv[2:]
    for name, family in (FAMILIES | {each.__name__: each for each in (*SIZES_AND_FATES, *TERMS)}).items():
        if name in chosen or not chosen:
            print(f"{name:28} p = {p_value(ranks(family, count)):.3g}", flush=True)
    if not chosen:
        print(f"{'cjs, wrong on purpose':28} p = {p_value(ranks(cjs, count, spoil=with_wrong_intervals)):.3g}")
        kite_tail(count)
