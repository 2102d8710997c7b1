"""Studies of the size that people publish. Each function returns a model and its data.

The swans are real. The others are simulated, to the designs of typical field programmes.
"""

import numpy as np

import cmrjax as cmr

_MASS = {"mass": {"mean": 0, "sd": 1}}


def _movement(sites, staying):
    """Those that leave a site go to any other alike."""
    psi = np.full((sites, sites), (1 - staying) / (sites - 1))
    np.fill_diagonal(psi, staying)
    return psi.tolist()


def swans():
    """6,950 whooper swans over 31 years, by age and site, with a trap response."""
    data = cmr.whooper_swans()
    model = cmr.Multistate(
        phi="~ state:bins(Age, 0, 1, 2)", p="~ state:bins(Age, 1, 2):trap", psi="~ state:to:bins(Age, 0, 1, 2)"
    )
    return model, data


def seabirds():
    """5,070 birds over 40 years: age, mass, a trap response and year effects."""
    truth = cmr.CJS(phi="~ mass + (1 | time)", p="~ (1 | time)")
    values = {"phi:Intercept": 1.8, "phi:mass": 0.3, "phi:sd(time)": 0.4, "p:Intercept": 0.0, "p:sd(time)": 0.6}
    data = cmr.simulate(truth, values, occasions=40, releases=130, covariates=_MASS, seed=1)
    return cmr.CJS(phi="~ bins(Age, 0, 1) + mass + (1 | time)", p="~ trap + (1 | time)"), data


def colonies():
    """10,080 birds that move among 8 colonies, with detection by colony and year."""
    values = {"phi": 0.85, "p": 0.4, "psi": _movement(sites=8, staying=0.79)}
    data = cmr.simulate(cmr.Multistate(), values, occasions=15, releases=720, seed=1)
    return cmr.Multistate(p="~ state + time"), data


def heterogeneity():
    """1,900 animals that differ in detection, over 20 years."""
    model = cmr.CJS(phi="~ (1 | time)", p="~ (1 | id)")
    values = {"phi:Intercept": 1.5, "phi:sd(time)": 0.3, "p:Intercept": 0.0, "p:sd(id)": 1.0}
    return model, cmr.simulate(model, values, occasions=20, releases=100, seed=1)


def frailty():
    """1,100 animals that differ in survival, by their mass and beyond it."""
    model = cmr.CJS(phi="~ mass + (1 | id)")
    values = {"phi:Intercept": 1.2, "phi:mass": 0.4, "phi:sd(id)": 0.8, "p": 0.6}
    return model, cmr.simulate(model, values, occasions=12, releases=100, covariates=_MASS, seed=1)


def breeders():
    """3,800 animals in 3 states that are not always recorded, over 20 years."""
    values = {"phi": 0.85, "p": 0.5, "psi": _movement(sites=3, staying=0.7), "delta": 0.7, "pi": [0.4, 0.3, 0.3]}
    data = cmr.simulate(cmr.UnknownState(4), values, occasions=20, releases=200, seed=1)
    return cmr.UnknownState(4, p="~ state + time"), data


def ringing():
    """196,000 ringed birds and 50 years of dead recoveries."""
    truth = cmr.Recovery(s="~ (1 | time)", r="~ Time")
    values = {"s:Intercept": 0.5, "s:sd(time)": 0.3, "r:Intercept": -2.5, "r:Time": -0.02}
    data = cmr.simulate(truth, values, occasions=50, releases=4000, seed=1)
    return cmr.Recovery(s="~ bins(Age, 0, 1, 2) + (1 | time)", r="~ Time"), data


def stations():
    """21,000 birds at 150 constant-effort stations."""
    rng = np.random.default_rng(1)
    site = rng.integers(150, size=21_000)
    on_survival, on_detection = rng.normal(0, 0.5, (2, 150))
    truth = cmr.CJS(phi="~ a + (1 | time)", p="~ b")
    values = {"phi:Intercept": 0.1, "phi:a": 1, "phi:sd(time)": 0.3, "p:Intercept": -0.4, "p:b": 1}
    effects = {"a": on_survival[site], "b": on_detection[site]}
    simulated = cmr.simulate(truth, values, occasions=15, releases=1500, covariates=effects, seed=1)
    data = cmr.Histories(simulated.events, covariates={"site": [f"s{number}" for number in site]})
    return cmr.CJS(phi="~ (1 | site) + (1 | time)", p="~ (1 | site)"), data


def weekly():
    """3,100 tagged fish, read weekly for three years."""
    values = {"phi": 0.97, "p:Intercept": -1.0, "p:sd(time)": 0.7}
    data = cmr.simulate(cmr.CJS(p="~ (1 | time)"), values, occasions=156, releases=20, seed=1)
    return cmr.CJS(phi="~ ns(Time, df=6)", p="~ (1 | time)"), data


def dolphins():
    """The size of a population of 600 over 20 years, with detection by year and animal."""
    model = cmr.JollySeber(p="~ (1 | time) + (1 | id)")
    values = {"phi": 0.9, "p:Intercept": -0.3, "p:sd(time)": 0.4, "p:sd(id)": 0.8, "b": [0.43] + [0.03] * 19}
    return model, cmr.simulate(model, values, occasions=20, superpopulation=600, seed=1)


def nine_sites():
    """6,840 birds at 9 sites over 20 years, by age, with a trap response."""
    values = {"phi": 0.8, "p": 0.35, "psi": _movement(sites=9, staying=0.88)}
    data = cmr.simulate(cmr.Multistate(), values, occasions=20, releases=360, seed=1)
    return cmr.Multistate(phi="~ state + bins(Age, 0, 1)", p="~ state + trap"), data


def site_years():
    """7,200 birds at 2 sites over 25 years, with year effects on survival and detection."""
    model = cmr.Multistate(phi="~ state + (1 | time)", p="~ state + (1 | time)")
    values = {"phi:Intercept": 1.2, "phi:state[2]": -0.4, "phi:sd(time)": 0.4, "psi": _movement(sites=2, staying=0.8)}
    values |= {"p:Intercept": 0.3, "p:state[2]": -0.6, "p:sd(time)": 0.7}
    return model, cmr.simulate(model, values, occasions=25, releases=300, seed=1)


def condition():
    """29,000 ringed birds over 30 years: recoveries by age and by body condition at ringing."""
    model = cmr.Recovery(s="~ bins(Age, 0, 1, 2) * mass + (1 | time)", r="~ bins(Age, 0, 1)")
    values = {"s:Intercept": 0.4, "s:mass": 0.3, "s:sd(time)": 0.3, "r": 0.15}
    truth = cmr.Recovery(s="~ mass + (1 | time)")
    return model, cmr.simulate(truth, values, occasions=30, releases=1000, covariates=_MASS, seed=1)


def seabirds_correlated():
    """The seabirds, with the two year effects correlated."""
    _, data = seabirds()
    return cmr.CJS(phi="~ bins(Age, 0, 1) + mass + (1 |y| time)", p="~ trap + (1 |y| time)"), data


def seabirds_incomplete():
    """The seabirds, a tenth of them never weighed."""
    model, data = seabirds()
    mass = data.covariates.mass.mask(np.random.default_rng(1).random(len(data)) < 0.1)
    return cmr.CJS(**model.formulas, impute={"mass": "~ 1"}), cmr.Histories(data.events, covariates={"mass": mass})


_WITH_STAN = (swans, seabirds, colonies, heterogeneity, frailty, breeders, ringing, stations, weekly, dolphins)
_OTHERS = (nine_sites, site_years, condition, seabirds_correlated, seabirds_incomplete)
STUDIES = {study.__name__: study for study in (*_WITH_STAN, *_OTHERS)}
