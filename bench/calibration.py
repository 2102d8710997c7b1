"""Simulation-based calibration: with the truth drawn from the prior, its rank among posterior draws is uniform.

    python bench/calibration.py [replicates]

The priors are drawn here by hand, so that they check the library's priors too. The last line fits a likelihood that is
wrong on purpose, and must fail.
"""

import sys
import warnings

import numpy as np
from scipy import stats

import cmrjax as cmr

KEPT = 99  # draws per fit after thinning, so ranks run from 0 to 99
BINS = 10


def cjs(rng):
    values = {"phi:Intercept": rng.logistic(), "phi:flood": rng.normal(0, 1.5), "p": rng.random()}
    flood = np.array([0, 1, 1, 0, 1.0])
    design = {"time_covariates": {"flood": (flood - flood.mean()) / flood.std(ddof=1)}}
    return cmr.CJS(phi="~ flood"), values, {"occasions": 6, "releases": 30, **design}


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


FAMILIES = {each.__name__: each for each in (cjs, multistate, recovery, multievent, jolly_seber)}


def ranks(family, replicates, seed=0, spoil=None):
    """Each label's ranks. `spoil` changes the data before they are fitted."""
    rng, found = np.random.default_rng(seed), []
    while len(found) < replicates:
        model, values, design = family(rng)
        try:
            data = cmr.simulate(model, values, seed=int(rng.integers(2**32)), **design)
        except cmr.InputError:  # nobody was caught; a choice that looks only at the data leaves the ranks uniform
            continue
        if isinstance(model, cmr.JollySeber):
            model = cmr.JollySeber(augment=150 - len(data))
        with warnings.catch_warnings(action="ignore", category=cmr.ConvergenceWarning):
            fit = cmr.fit(
                model, spoil(data) if spoil else data, chains=2, draws=5 * KEPT, seed=len(found), progress=False
            )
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


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    for name, family in FAMILIES.items():
        print(f"{name:28} p = {p_value(ranks(family, count)):.3g}", flush=True)
    print(f"{'cjs, wrong on purpose':28} p = {p_value(ranks(cjs, count, spoil=with_wrong_intervals)):.3g}")
