"""For the calibration: a model for each kind of term in a formula, with values drawn by hand from its priors."""

import numpy as np
from scipy import special, stats

import cmrjax as cmr

DESIGN = {"occasions": 6, "releases": 40}
MASS = stats.zscore(np.random.default_rng(0).normal(size=200), ddof=1)
WEIGHED = DESIGN | {"covariates": {"mass": MASS}}


def _usual(rng):
    return {"phi:Intercept": rng.logistic(), "p": rng.random()}


def random_slope(rng):
    values = _usual(rng) | {"phi:sd(site)": rng.uniform(0, 5), "phi:sd(site)[mass]": rng.uniform(0, 5)}
    values["phi:cor(site)[Intercept,mass]"] = rng.uniform(-1, 1)
    covariates = {"mass": MASS, "site": np.resize(list("abcde"), len(MASS))}
    return cmr.CJS("~ (mass | site)"), values, DESIGN | {"covariates": covariates}


def by_group(rng):
    values = _usual(rng) | {f"phi:sd(time)[{sex}]": rng.uniform(0, 5) for sex in ("female", "male")}
    return cmr.CJS("~ (0 + sex || time)"), values, DESIGN | {"groups": {"sex": ["female", "male"]}}


def nested(rng):
    values = _usual(rng) | {"phi:sd(region)": rng.uniform(0, 5), "phi:sd(region:site)": rng.uniform(0, 5)}
    return cmr.CJS("~ (1 | region/site)"), values, DESIGN | {"groups": {"region": ["n", "s"], "site": ["a", "b"]}}


def between_formulas(rng):
    values = {f"{name}:Intercept": rng.logistic() for name in ("phi", "p")}
    values |= {f"{name}:sd(time)": rng.uniform(0, 5) for name in ("phi", "p")}
    values["cor(time)[phi,p]"] = rng.uniform(-1, 1)
    return cmr.CJS("~ (1 |y| time)", "~ (1 |y| time)"), values, DESIGN


def autoregression(rng):
    values = _usual(rng) | {"phi:sd(time)": rng.uniform(0, 5), "phi:rho(time)": rng.uniform(-1, 1)}
    return cmr.CJS("~ ar1(time)"), values, DESIGN


def random_walk(rng):
    return cmr.CJS("~ rw(time)"), _usual(rng) | {"phi:sd(time)": rng.uniform(0, 5)}, DESIGN


def spline(rng):
    values = _usual(rng) | {"phi:mass": rng.normal(0, 1.5), "phi:sd(s(mass))": rng.uniform(0, 5)}
    return cmr.CJS("~ s(mass)"), values, WEIGHED


def probit(rng):
    values = {"phi:Intercept": special.ndtri(rng.random()), "phi:mass": rng.normal(0, 1.5), "p": rng.random()}
    return cmr.CJS("~ mass", links={"phi": "probit"}), values, WEIGHED


def hazards(rng):
    """The log of a rate of Exponential(1) makes a uniform chance. The log efforts average 0."""
    values = {"phi:mass": rng.normal(0, 1.5)} | {
        f"{name}:Intercept": np.log(rng.exponential()) for name in ("phi", "p")
    }
    model = cmr.CJS("~ mass", "~ offset(log(effort))", links={"phi": "hazard", "p": "hazard"})
    timing = {"intervals": [1, 0.5, 2, 1, 1], "time_covariates": {"effort": [1, 2, 0.5, 1, 1]}}
    return model, values, WEIGHED | timing


def selection(rng):
    included = rng.integers(2)
    values = _usual(rng) | {"phi:mass": included * rng.normal(0, 1.5), "phi:included(mass)": included}
    return cmr.CJS("~ select(mass)"), values, WEIGHED


def unknown_sex(rng):
    values = {name: rng.random() for name in ("phi[female]", "phi[male]", "p", "sex[male]")}
    values["sex[female]"] = 1 - values["sex[male]"]
    return cmr.CJS("~ sex", impute={"sex": "~ 1"}), values, DESIGN | {"missing": {"sex": 0.3}}


TERMS = (
    random_slope, by_group, nested, between_formulas, autoregression, random_walk, spline, probit, hazards, selection,
    unknown_sex,
)  # fmt: skip
