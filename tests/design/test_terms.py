"""Each kind of term has the posterior density of the same model written by hand in NumPyro."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracle
import pytest
from jax.nn import sigmoid
from numpyro.infer.util import log_density
from scipy import special, stats

import cmrjax as cmr
from cmrjax.binding.problem import Problem

RNG = np.random.default_rng(0)
SEEN = RNG.random((60, 6)) < 0.5
SEEN[:, 0] = True
MASS, MALE, SITE = stats.zscore(RNG.normal(size=60), ddof=1), np.arange(60) % 2, np.arange(60) // 15
EFFORT, INTERVALS = np.array([1, 2, 0.5, 1, 1.0]), np.array([1, 0.5, 2, 1, 1.0])
COVARIATES = {
    "mass": MASS,
    "sex": np.array(["female", "male"])[MALE],
    "site": np.array(list("abcd"))[SITE],
    "region": np.array(["north", "south"])[SITE // 2],
}
DATA = cmr.Histories(SEEN.astype(int), covariates=COVARIATES, time_covariates={"effort": EFFORT})


def intercept(name):
    return numpyro.sample(f"{name}:Intercept", dist.Logistic(0, 1))


def slope(label):
    return numpyro.sample(label, dist.Normal(0, 1.5))


def sd(label):
    return numpyro.sample(label, dist.Uniform(0, 5))


def uniform(label):
    return numpyro.sample(label, dist.Uniform(0, 1))


def normal(label, scale, count):
    return numpyro.sample(label, dist.Normal(0, scale).expand([count]))


def correlated(scales, correlations, labels, count):
    """Effects (level, effect), with the uniform prior on their correlation matrix that LKJ(1) is."""
    matrix, size = jnp.eye(len(scales)), len(scales)
    for label, (a, b) in zip(correlations, itertools.combinations(range(size), 2), strict=True):
        rho = numpyro.sample(label, dist.Uniform(-1, 1))
        matrix = matrix.at[a, b].set(rho).at[b, a].set(rho)
    effects = jnp.stack([free(label, count) for label in labels], 1)
    covariance = matrix * jnp.outer(jnp.array(scales), jnp.array(scales))
    numpyro.factor(labels[0] + " prior", dist.MultivariateNormal(0, covariance).log_prob(effects).sum())
    return effects


def free(label, count):
    return numpyro.sample(label, dist.ImproperUniform(dist.constraints.real, (), (count,)))


def random_slope():
    scales = [sd("phi:sd(site)"), sd("phi:sd(site)[mass]")]
    effects = correlated(scales, ["phi:cor(site)[Intercept,mass]"], ["phi:re(site)[", "phi:re(site)[mass,"], 4)[SITE]
    return sigmoid(intercept("phi") + effects[:, 0] + (slope("phi:mass") + effects[:, 1]) * MASS)[:, None], uniform("p")


def by_sex():
    scales = [sd("phi:sd(time)[female]"), sd("phi:sd(time)[male]")]
    effects = correlated(scales, ["phi:cor(time)[female,male]"], ["phi:re(time)[female,", "phi:re(time)[male,"], 5)
    return sigmoid(intercept("phi") + effects.T[MALE]), uniform("p")


def by_sex_independent():
    effects = [normal(f"phi:re(time)[{sex},", sd(f"phi:sd(time)[{sex}]"), 5) for sex in ("female", "male")]
    return sigmoid(intercept("phi") + jnp.stack(effects)[MALE]), uniform("p")


def crossed():
    effects = normal("phi:re(site:time)[", sd("phi:sd(site:time)"), 20).reshape(4, 5)
    return sigmoid(intercept("phi") + effects[SITE]), uniform("p")


def nested():
    regions = normal("phi:re(region)[", sd("phi:sd(region)"), 2)
    sites = normal("phi:re(region:site)[", sd("phi:sd(region:site)"), 4)
    return sigmoid(intercept("phi") + regions[SITE // 2] + sites[SITE])[:, None], uniform("p")


def between_formulas():
    scales = [sd("phi:sd(time)"), sd("p:sd(time)")]
    effects = correlated(scales, ["cor(time)[phi,p]"], ["phi:re(time)[", "p:re(time)["], 6)
    return sigmoid(intercept("phi") + effects[:-1, 0]), sigmoid(intercept("p") + effects[1:, 1])


def three_correlated():
    scales = [sd("phi:sd(site)"), sd("phi:sd(site)[mass]"), sd("p:sd(site)")]
    pairs = ["phi:cor(site)[Intercept,mass]", "cor(site)[phi,p]", "cor(site)[phi:mass,p]"]
    effects = correlated(scales, pairs, ["phi:re(site)[", "phi:re(site)[mass,", "p:re(site)["], 4)[SITE]
    phi = sigmoid(intercept("phi") + effects[:, 0] + effects[:, 1] * MASS)
    return phi[:, None], sigmoid(intercept("p") + effects[:, 2])[:, None]


def autoregression():
    rho, effects = numpyro.sample("phi:rho(time)", dist.Uniform(-1, 1)), free("phi:re(time)[", 5)
    covariance = sd("phi:sd(time)") ** 2 * rho ** abs(np.arange(5)[:, None] - np.arange(5))
    numpyro.factor("prior", dist.MultivariateNormal(0, covariance).log_prob(effects))
    return sigmoid(intercept("phi") + effects), uniform("p")


def walk():
    effects = free("phi:re(time)[", 5)
    numpyro.factor("prior", dist.Normal(0, sd("phi:sd(time)")).log_prob(jnp.diff(effects)).sum())
    return sigmoid(intercept("phi") + effects), uniform("p")


def probit():
    eta = numpyro.sample("phi:Intercept", dist.Normal(0, 1)) + slope("phi:mass") * MASS
    return jax.scipy.special.ndtr(eta)[:, None], uniform("p")


def hazards():
    """The log of an Exponential(1) rate is what makes its probability uniform."""
    log_rate = dist.TransformedDistribution(dist.Exponential(1.0), dist.transforms.ExpTransform().inv)
    death = jnp.exp(numpyro.sample("phi:Intercept", log_rate) + slope("phi:mass") * MASS)
    return jnp.exp(-death[:, None] * INTERVALS), 1 - jnp.exp(-jnp.exp(numpyro.sample("p:Intercept", log_rate)) * EFFORT)


HAZARDS = {"phi": "hazard", "p": "hazard"}
BY_HAND = {
    random_slope: cmr.CJS("~ mass + (mass | site)"),
    by_sex: cmr.CJS("~ (0 + sex | time)"),
    by_sex_independent: cmr.CJS("~ (0 + sex || time)"),
    crossed: cmr.CJS("~ (1 | site:time)"),
    nested: cmr.CJS("~ (1 | region/site)"),
    between_formulas: cmr.CJS("~ (1 |y| time)", "~ (1 |y| time)"),
    three_correlated: cmr.CJS("~ (mass |y| site)", "~ (1 |y| site)"),
    autoregression: cmr.CJS("~ ar1(time)"),
    walk: cmr.CJS("~ rw(time)"),
    probit: cmr.CJS("~ mass", links={"phi": "probit"}),
    hazards: cmr.CJS("~ mass", "~ offset(log(effort))", links=HAZARDS),
}


def assert_same_density(problem, by_hand):
    """At several points, the two log densities differ by one constant, once the change of variables is allowed for."""
    design = problem.design

    def whole():
        numpyro.factor("histories", oracle.cjs(SEEN, *by_hand(), xp=jnp).sum())

    def gap(x):
        def values(x):
            return jnp.concatenate(design.transform.values(x[:, None])[0])[:, 0]

        sites = {}
        for label, value in zip(design.labels, values(x), strict=True):
            if design.kinds[label] == "effect":  # a site for each column of effects
                has_column = "," in label and ":" not in label.split("(")[1]
                sites.setdefault(label[: label.index("," if has_column else "[") + 1], []).append(value)
            else:
                sites[label] = value
        jacobian = jax.jacfwd(values)(x)
        stretch = jnp.linalg.slogdet(jacobian.T @ jacobian)[1] / 2
        return (
            problem.target(x) - log_density(whole, (), {}, jax.tree.map(jnp.array, sites, is_leaf=is_list))[0] - stretch
        )

    with jax.enable_x64(True):
        gaps = jax.jit(jax.vmap(gap))(np.hstack([design.generic(seed) for seed in range(4)]).T)
    assert np.ptp(np.asarray(gaps)) < 1e-7


def is_list(node):
    return isinstance(node, list)


@pytest.mark.slow
@pytest.mark.parametrize("by_hand", BY_HAND, ids=lambda function: function.__name__)
def test_a_term_agrees_with_numpyro(by_hand):
    intervals = INTERVALS if by_hand is hazards else None
    data = cmr.Histories(DATA.events, covariates=COVARIATES, time_covariates={"effort": EFFORT}, intervals=intervals)
    assert_same_density(Problem(BY_HAND[by_hand], data), by_hand)


@pytest.mark.slow
def test_a_spline_is_a_line_and_normal_departures_from_it():
    problem = Problem(cmr.CJS("~ s(mass, df=4)"), DATA)
    layout = problem.design.layouts[0]
    basis = layout.evaluator.component(layout.effects[0].source.grouping[0], layout.grid)[:, 0, 0]
    basis = basis[:, problem.pool.unit[problem.pool.inverse]]
    assert basis @ np.column_stack([np.ones(60), MASS]) == pytest.approx(0, abs=1e-8)

    def by_hand():
        curve = normal("phi:re(s(mass))[", sd("phi:sd(s(mass))"), len(basis)) @ basis
        return sigmoid(intercept("phi") + slope("phi:mass") * MASS + curve)[:, None], uniform("p")

    assert_same_density(problem, by_hand)


def test_correlated_effects_of_animals_are_integrated():
    values = {"phi:Intercept": 0.8, "phi:sd(id)": 0.9, "p:Intercept": 0.1, "p:sd(id)": 1.2, "cor(id)[phi,p]": -0.6}
    axis = np.linspace(-6, 6, 49)
    points = np.array(list(itertools.product(axis, axis)))
    weights = stats.multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]]).pdf(points)
    by_point = [oracle.cjs(SEEN, special.expit(0.8 + 0.9 * a), special.expit(0.1 + 1.2 * b)) for a, b in points]
    expected = np.log(weights @ np.exp(by_point) / weights.sum()).sum()
    assert cmr.log_likelihood(cmr.CJS("~ (1 |a| id)", "~ (1 |a| id)"), DATA, values) == pytest.approx(
        expected, abs=1e-5
    )


def test_an_intercept_has_its_prior_at_the_mean_covariate_whatever_the_prior_of_the_slope():
    data = cmr.Histories(DATA.events, covariates={"mass": 50 + MASS})
    design = Problem(cmr.CJS("~ mass", priors={"phi:mass": dist.Normal(0.5, 0.1)}), data).design
    at_zero, slopes, _ = design.values(design.draw(np.random.default_rng(0), 4000))
    assert stats.kstest(special.expit(at_zero + 50 * slopes), "uniform").pvalue > 0.001


@pytest.mark.slow
def test_select_agrees_with_the_marginal_likelihoods_of_the_submodels():
    rng = np.random.default_rng(3)
    columns = stats.zscore(rng.normal(size=(3, 240)), axis=1, ddof=1)
    values = {"phi:Intercept": 0.8, "phi:a": 0.45, "phi:b": -0.3, "phi:c": 0.0, "p": 0.6}
    model = cmr.CJS("~ select(a + b + c)")
    data = cmr.simulate(
        model, values, occasions=5, releases=60, covariates=dict(zip("abc", columns, strict=True)), seed=2
    )
    subsets, evidence = np.array(list(itertools.product([0, 1], repeat=3)), bool), []
    for included in subsets:
        best = cmr.mle(cmr.CJS("~ " + " + ".join(["1", *np.array(list("abc"))[included]])), data, starts=1).summary()
        centre, scale = best.estimate.to_numpy().copy(), 1.3 * best.se.to_numpy()
        if not included.any():
            centre[0], scale[0] = special.logit(centre[0]), scale[0] / (centre[0] * (1 - centre[0]))
        draws = rng.normal(centre, scale, (3000, len(centre)))
        log_prior = stats.logistic.logpdf(draws[:, 0]) + stats.norm.logpdf(draws[:, 1:-1], 0, 1.5).sum(1)
        phi = special.expit(draws[:, :1] + draws[:, 1:-1] @ columns[included])
        logs = [oracle.cjs(data.events == "1", own[:, None], p).sum() for own, p in zip(phi, draws[:, -1], strict=True)]
        evidence.append(special.logsumexp(logs + log_prior - stats.norm.logpdf(draws, centre, scale).sum(1)))
    expected = special.softmax(evidence) @ subsets
    found = cmr.fit(model, data, seed=1).summary()["mean"][[f"phi:included({name})" for name in "abc"]]
    assert (abs(expected - 0.5) < 0.45).sum() >= 2
    assert found.to_numpy() == pytest.approx(expected, abs=0.05)


def test_under_hazards_an_unsurveyed_occasion_changes_nothing():
    model = cmr.Multistate(links={"phi": "hazard", "psi": "hazard"})
    values = {"phi": [0.8, 0.5], "p": [0.7, 0.4], "psi[A,B]": 0.6, "psi[B,A]": 0.2}
    whole = cmr.Histories(["AB0A", "A00B", "BBA0", "0A00"], intervals=[1, 2, 1])
    split = cmr.Histories(["AB.0A", "A0.0B", "BB.A0", "0A.00"], intervals=[1, 0.7, 1.3, 1])
    assert cmr.log_likelihood(model, split, values) == pytest.approx(cmr.log_likelihood(model, whole, values), abs=1e-9)
    from scipy.linalg import expm

    rates = np.array([[np.log(0.8) - 0.6, 0.6], [0.2, np.log(0.5) - 0.2]])
    found = cmr.log_likelihood(model, cmr.Histories(["AB"], intervals=[1.5]), values)
    assert found == pytest.approx(np.log(expm(1.5 * rates)[0, 1] * 0.4), abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phi": "~ (region | site)"}, "never changes within a level"),
        ({"phi": "~ ar1(sex)"}, "at least 3 levels"),
        ({"phi": "~ (1 | time) + ar1(time)"}, "two random effects"),
        ({"phi": "~ offset(sex)"}, "needs numbers"),
        ({"phi": "~ select(mass)", "fixed": {"phi:mass": 1}}, "Take it out of select"),
        ({"phi": "~ s(__import__('os'))"}, "formula"),
        ({"links": {"phi": "cloglog"}}, "hazard"),
        ({"links": {"survival": "hazard"}}, "phi"),
    ],
)
def test_a_formula_that_cannot_be_used_says_what_to_write(options, message):
    with pytest.raises(cmr.InputError, match=message):
        Problem(cmr.CJS(**options), DATA)
