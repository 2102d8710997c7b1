"""An integrated population model, and simulated data for it."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special

import cmrjax as cmr

YEARS, NESTS = 25, 30
SURVIVAL = cmr.CJS(phi="~ bins(Age, 0, 1) + (1 | time)")

rng = np.random.default_rng(1)
true_phi = special.expit(np.array([[-0.85], [0.2]]) + rng.normal(0, 0.2, YEARS - 1))
true_brood = np.exp(rng.normal(np.log(3.1), 0.1, YEARS - 1))
true_females = [np.array([90, 110])]
for (first_year, adult), size in zip(true_phi.T, true_brood, strict=True):
    total = true_females[-1].sum()
    true_females.append(np.array([rng.poisson(total * first_year * size / 2), rng.binomial(total, adult)]))
counts = rng.poisson(np.sum(true_females, 1))
fledged = rng.poisson(NESTS * true_brood)


def marked(model, survival, values, releases, seed):
    """A data set of birds marked as young, and one of adults."""
    sets = []
    for age, cells in enumerate([[*true_phi[0], *true_phi[1, 1:]], true_phi[1]]):
        design = {"occasions": YEARS, "releases": releases, "initial_age": age, "seed": seed + age}
        sets.append(cmr.simulate(model, {survival: cells, **values}, **design))
    return sets


recaptures = marked(cmr.CJS("~ bins(Age, 0, 1):time"), "phi", {"p": 0.6}, releases=60, seed=1)
recoveries = marked(cmr.Recovery("~ bins(Age, 0, 1):time"), "s", {"r": 0.15}, releases=100, seed=3)


def one_year(females, rates):
    """Yearlings and older females. Poisson recruits and binomial survivors are approximated by normals."""
    phi, brood = rates
    mean = females.sum() * jnp.array([phi[0] * brood / 2, phi[1]])
    variance = mean * jnp.array([1, 1 - phi[1]])
    females = numpyro.sample("later", dist.Normal(mean, jnp.sqrt(variance)).to_event(1))
    return females, females


def population():
    marks = cmr.observe("marks", SURVIVAL, recaptures)
    cmr.observe("rings", cmr.Recovery(s="~ bins(Age, 0, 1):time"), recoveries, given={"s": marks["phi"]})
    phi = marks["phi"].reshape(2, YEARS - 1)  # first-year and adult survival, by year
    counted(phi)


def counted(phi):
    """The brood sizes and the counts."""
    usual = numpyro.sample("log_brood", dist.Normal(1, 1))
    spread = numpyro.sample("brood_sd", dist.HalfNormal(0.5))
    years = numpyro.sample("brood_years", dist.Normal().expand([YEARS - 1]))
    brood = numpyro.deterministic("brood", jnp.exp(usual + spread * years))
    numpyro.sample("fledged", dist.Poisson(NESTS * brood), obs=fledged)

    start = numpyro.sample("start", dist.LogNormal(np.log(100), 0.5).expand([2]))
    _, later = scan(one_year, start, (phi.T, brood))
    females = numpyro.deterministic("females", jnp.vstack([start, later]))
    numpyro.sample("counts", dist.Poisson(females.sum(1)), obs=counts)
