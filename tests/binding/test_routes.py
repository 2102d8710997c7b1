"""Whole fits of the size of real studies: the published swans, and routes that must refine themselves."""

import numpy as np
import pytest
from scipy import special

import cmrjax as cmr
from cmrjax import sampling
from cmrjax.binding import covariates
from cmrjax.binding.pooled import Pooled
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import TOLERANCE, Route, exact_by_history
from cmrjax.engine import centring
from cmrjax.engine.geometry import hierarchy_of
from cmrjax.results.result import findings_of


def with_masses(slope, mass):
    values = {"phi:Intercept": 0.5, "phi:mass": slope, "p": 0.7}
    data = cmr.simulate(cmr.CJS("~ mass"), values, occasions=11, releases=200, covariates={"mass": mass}, seed=1)
    return cmr.CJS("~ mass"), data


def steep_slope():
    return with_masses(6.0, np.random.default_rng(1).normal(size=2000))


def outlying_covariate():
    mass = np.random.default_rng(1).standard_t(2, 2000)
    mass[:2] = 300, -80
    return with_masses(2.0, mass)


def large_deviation():
    model, values = cmr.CJS(p="~ (1 | id)"), {"phi": 0.9, "p:Intercept": 0.0, "p:sd(id)": 4.7}
    return model, cmr.simulate(model, values, occasions=10, releases=100, seed=1)


@pytest.fixture
def routes(monkeypatch):
    """The route of each attempt at sampling."""
    taken, job = [], sampling._Attempts.job
    monkeypatch.setattr(sampling._Attempts, "job", lambda self, *rest: taken.append(self.route) or job(self, *rest))
    return taken


@pytest.mark.parametrize("study", [steep_slope, outlying_covariate, large_deviation])
@pytest.mark.slow
def test_a_route_that_is_too_coarse_for_the_draws_is_refined(study, routes):
    fit = cmr.fit(*study(), seed=1)
    problem, values = findings_of(fit).problem, findings_of(fit).values[:, ::20]
    exact = np.array([problem.log_likelihood(own[:, None]) for own in values.T])
    first, last = (np.ptp(route.log_likelihoods(values) - exact) for route in (routes[0], routes[-1]))
    assert first > TOLERANCE > last
    histories = np.arange(len(problem.pool.weight))
    for_loo = exact_by_history(problem, findings_of(fit).values).by_history(values, histories)
    assert for_loo == pytest.approx(problem.pointwise(values), abs=1e-7)


def test_a_route_that_passes_after_warmup_is_checked_again_on_the_draws(routes, monkeypatch):
    monkeypatch.setattr(sampling._Attempts, "suits", lambda *_: True)
    cmr.fit(*steep_slope(), seed=1)
    assert len(routes) > 1 and routes[-1].interpolated[1] > routes[0].interpolated[1]


@pytest.mark.slow
def test_a_mild_slope_is_sampled_once_on_a_few_points_and_its_maximum_is_exact(routes):
    model, data = with_masses(0.4, np.random.default_rng(1).normal(size=2000))
    found, best = cmr.fit(model, data, seed=1).summary(), cmr.mle(model, data, starts=1)
    assert [route.interpolated for route in routes] == [(["mass"], 16)]
    assert best.loglik == pytest.approx(cmr.log_likelihood(model, data, best.summary().estimate.to_dict()), abs=1e-8)
    assert (abs(found["mean"] - best.summary().estimate) < 0.15 * found.sd).all()


def test_the_work_with_one_covariate_does_not_grow_with_the_animals():
    def workload(releases):
        values, mass = {"phi:Intercept": 0.5, "phi:mass": 0.4, "p": 0.7}, {"mass": {"mean": 0, "sd": 1}}
        data = cmr.simulate(cmr.CJS("~ mass"), values, occasions=8, releases=releases, covariates=mass, seed=1)
        route = Route(Problem(cmr.CJS("~ mass"), data))
        assert isinstance(route.density, Pooled)
        return route.workload()

    assert workload(5000) == workload(500)


def test_centring_is_an_exact_change_of_variables():
    data = cmr.simulate(
        cmr.CJS(), {"phi": 0.7, "p": 0.5}, occasions=5, releases=9, groups={"site": list("abc")}, seed=1
    )
    target = Problem(cmr.CJS("~ Time + (1 | site) + (1 | time)", "~ (1 | time)"), data).target
    hierarchy, (size,), rng = hierarchy_of(target), target.shape, np.random.default_rng(0)
    parts = centring.unpacked(hierarchy, rng.uniform(0.1, 2, (centring.rows(hierarchy, size), size)))
    u = rng.normal(size=(size, 1))
    x, log_jacobian = centring.to_x(hierarchy, parts, u)
    assert centring.to_u(hierarchy, parts, x) == pytest.approx(u)
    ahead, behind = (centring.to_x(hierarchy, parts, u + step * np.eye(size))[0] for step in (1e-6, -1e-6))
    assert np.linalg.slogdet((ahead - behind) / 2e-6)[1] == pytest.approx(log_jacobian[0], abs=1e-5)


@pytest.mark.parametrize("releases", [6, 20_000], ids=["little data", "much data"])
@pytest.mark.slow
def test_year_effects_mix_well_and_match_numerical_integration(releases):
    """With p = 1 the years are independent binomials, so the posterior of the sd is a sum over a grid."""
    model = cmr.CJS("~ (1 | time)", fixed={"p": 1.0})
    data = cmr.simulate(model, {"phi:Intercept": 0.3, "phi:sd(time)": 0.6}, occasions=13, releases=releases, seed=2)
    present = data.events == "1"
    at_risk, survived = present[:, :-1].sum(0), (present[:, :-1] & present[:, 1:]).sum(0)
    logit = np.linspace(-6, 6, 4001)
    log_like = survived[:, None] * logit - at_risk[:, None] * np.logaddexp(0, logit)
    like = np.exp(log_like - log_like.max(1, keepdims=True))
    intercepts, deviations = np.linspace(-2, 2.5, 181), np.arange(0.01, 3, 0.02)
    prior = special.expit(intercepts) * special.expit(-intercepts)
    density = np.array(
        [prior @ (np.exp(-0.5 * ((logit - intercepts[:, None]) / sd) ** 2) / sd @ like.T).prod(1) for sd in deviations]
    )
    mean = np.average(deviations, weights=density)
    spread = np.sqrt(np.average((deviations - mean) ** 2, weights=density))

    fit = cmr.fit(model, data, seed=1)
    found = fit.summary()
    assert found.ess_bulk.min() > 1000 and fit.idata["sample_stats"]["n_steps"].mean() < 16
    assert found["mean"]["phi:sd(time)"] == pytest.approx(mean, abs=0.1 * spread)
    assert found.sd["phi:sd(time)"] == pytest.approx(spread, rel=0.1)


def test_the_predictive_check_hardly_changes_when_covariates_are_rounded(monkeypatch):
    model, data = with_masses(1.0, np.random.default_rng(1).standard_t(4, 2000))
    fit = cmr.fit(model, data, seed=1)
    assert covariates.rounded(findings_of(fit).problem)[1].max() < 200
    rounded = fit.predictive_check(draws=50)
    monkeypatch.setattr(covariates, "_WORTH_ROUNDING", np.inf)
    assert rounded.observed == pytest.approx(fit.predictive_check(draws=50).observed, abs=0.02)
