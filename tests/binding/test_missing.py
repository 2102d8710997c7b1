"""Missing covariates, against sums and integrals worked by hand."""

import numpy as np
import oracle
import pytest
from scipy import special, stats

import cmrjax as cmr
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import EXACT, Resolution, Route

MODEL = cmr.CJS("~ sex + mass", impute={"sex": "~ 1", "mass": "~ sex"})
VALUES = {"phi:Intercept": -4, "phi:sex[male]": 0.3, "phi:mass": 0.25, "p": 0.6, "sex[female]": 0.4, "sex[male]": 0.6}
VALUES |= {"mass:Intercept": 20, "mass:sex[male]": 2, "mass:sd": 2}
CHANGING = cmr.CJS("~ mass", impute={"mass": "~ previous"})
COURSE = {"phi:Intercept": 0.8, "phi:mass": 0.6, "p": 0.6, "mass:Intercept": 0.1, "mass:previous": 0.7, "mass:sd": 0.7}
AT_MARKING = {"mass": {"mean": 0, "sd": 1}}
FINE = np.linspace(5, 37, 321)


def simulated(**missing):
    return cmr.simulate(MODEL, VALUES, occasions=6, releases=60, missing=missing, seed=1)


def joint_by_hand(data):
    """The density of each animal's history, sex and mass, as (animal, sex, mass on FINE)."""
    sex, mass = data.covariates.sex, data.covariates.mass.to_numpy()[:, None]
    points = np.where(np.isnan(mass), FINE, mass)
    width = np.where(np.isnan(mass), FINE[1] - FINE[0], 1 / len(FINE))
    found = []
    for male, name in enumerate(["female", "male"]):
        logs = [
            oracle.cjs(data.events == "1", special.expit(-4 + 0.3 * male + 0.25 * x[:, None]), 0.6) for x in points.T
        ]
        possible = ((sex == name) | sex.isna()).to_numpy()[:, None]
        found.append(np.exp(logs).T * stats.norm.pdf(points, 20 + 2 * male, 2) * [0.4, 0.6][male] * possible * width)
    return np.stack(found, 1)


@pytest.mark.parametrize("missing", [{}, {"sex": 0.3}, {"mass": 0.3}, {"sex": 0.4, "mass": 0.4}])
def test_missing_values_are_summed_and_integrated_by_every_route(missing):
    data = simulated(**missing)
    expected = np.log(joint_by_hand(data).sum((1, 2))).sum()
    assert cmr.log_likelihood(MODEL, data, VALUES) == pytest.approx(expected, abs=1e-4)
    problem = Problem(MODEL, data)
    values = problem.design.split(problem.values_of(VALUES))
    for density in (problem.target, *(Route(problem, each).pooling.density for each in (EXACT, Resolution(1)))):
        assert density.log_likelihood(values) == pytest.approx(expected, abs=1e-3)


def test_effects_of_id_and_missing_values_are_integrated_together():
    data, values = simulated(sex=0.3, mass=0.3), {k: v for k, v in VALUES.items() if k != "p"}
    problem = Problem(MODEL._with(p="~ (1 | id)"), data).with_quadrature_for(1.3)
    given = problem.values_of(values | {"p:Intercept": special.logit(0.6), "p:sd(id)": 1e-6})
    assert problem.log_likelihood(given) == pytest.approx(cmr.log_likelihood(MODEL, data, VALUES), abs=1e-6)
    given = problem.values_of(values | {"p:Intercept": 0.2, "p:sd(id)": 1.0})
    pooled = Route(problem, EXACT._replace(points=1)).pooling.density
    assert pooled.log_likelihood(problem.design.split(given)) == pytest.approx(problem.log_likelihood(given), abs=1e-3)


def test_imputed_gives_the_posterior_of_each_missing_value():
    data = simulated(sex=0.4, mass=0.4)
    fixed = {label: value for label, value in VALUES.items() if label != "sex[male]"}
    result, joint = cmr.mle(MODEL._with(fixed=fixed), data), joint_by_hand(data)
    joint /= joint.sum((1, 2), keepdims=True)
    sex, mass = result.imputed("sex"), result.imputed("mass")
    assert list(sex.index) == list(np.flatnonzero(data.covariates.sex.isna()))
    assert sex.to_numpy() == pytest.approx(joint[sex.index].sum(2), abs=1e-5)
    density = joint[mass.index].sum(1)
    assert mass["mean"].to_numpy() == pytest.approx(density @ FINE, abs=1e-4)
    assert mass.upper.to_numpy() == pytest.approx(
        [np.interp(0.975, each.cumsum(), FINE + 0.05) for each in density], abs=0.03
    )


def test_a_number_with_two_values_is_a_group():
    data = cmr.Histories(["110", "100", "101", "111"], covariates={"male": [0, 1, np.nan, 1]})
    assert {"male[0]", "male[1]"} < set(cmr.likelihood(cmr.CJS("~ male", impute={"male": "~ 1"}), data).labels)


def test_a_changing_number_follows_its_autoregression():
    mass = np.array([[0.5, np.nan, -0.3, np.nan], [np.nan, 1.0, 0.2, np.nan]])
    data = cmr.Histories(["1010", "0110"], covariates={"mass": mass})
    noise = {"mass:noise[1]": 0.4, "mass:noise[2]": -1.0, "mass:noise[3]": 0.3}
    model = CHANGING._with(phi="~ mass + I(mass**2)")
    mass[0, 1], mass[1, 0] = 0.1 + 0.7 * 0.5 + 0.7 * 0.4, 0
    phi = special.expit(0.8 + 0.6 * mass[:, :3] - 0.2 * mass[:, :3] ** 2)
    expected = oracle.cjs(data.events == "1", phi, 0.6).sum()
    expected += stats.norm.logpdf([-0.3, 0.2], 0.1 + 0.7 * np.array([mass[0, 1], 1.0]), 0.7).sum()
    square = next(label for label in cmr.likelihood(model, data).labels if "I(" in label)
    assert cmr.log_likelihood(model, data, COURSE | noise | {square: -0.2}) == pytest.approx(expected)


@pytest.mark.slow
def test_with_nothing_missing_impute_leaves_the_other_posteriors():
    data = simulated()
    plain = cmr.fit(cmr.CJS("~ sex + mass"), data, seed=1).summary()
    found = cmr.fit(MODEL, data, seed=1).summary().loc[plain.index]
    assert (abs(found["mean"] - plain["mean"]) < 0.1 * plain.sd).all()
    assert found.sd.to_numpy() == pytest.approx(plain.sd, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lost", "changing"])
def test_intervals_cover_the_slope(kind):
    values = {label: COURSE[label] for label in COURSE if kind == "changing" or label != "mass:previous"}
    model = CHANGING if kind == "changing" else cmr.CJS("~ mass", impute={"mass": "~ 1"})
    design = {"covariates": AT_MARKING} if kind == "changing" else {"missing": {"mass": 0.3}}
    scenario = {"values": values, "occasions": 5, "releases": 40, **design}
    study = cmr.sweep(model, {"a": scenario}, replicates=20, chains=1, draws=200, seed=1)
    slope = study.summary().xs("phi:mass", level="label").iloc[0]
    assert slope.coverage >= 0.8 and abs(slope.bias) < 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "impute="),
        ({"impute": {"mass": "~ sex", "sex": "~ mass"}}, "circle"),
        ({"impute": {"weight": "~ 1"}}, "mass"),
        ({"impute": {"mass": "~ previous"}}, "no previous one"),
        ({"impute": {"mass": "~ time"}}, "takes only these"),
        ({"impute": {"mass": "~ sex"}}, "sex is missing"),
    ],
)
def test_what_cannot_be_imputed_is_refused(options, message):
    with pytest.raises(cmr.InputError, match=message):
        Problem(cmr.CJS("~ mass", **options), simulated(sex=0.3, mass=0.3))


def test_a_changing_number_is_refused_where_it_cannot_be_sampled():
    data = cmr.simulate(CHANGING, COURSE, occasions=4, releases=20, covariates=AT_MARKING, seed=1)
    assert (data.covariates.notna().to_numpy() == (data.events == "1")).all()
    with pytest.raises(cmr.InputError, match="only by its powers"):
        Problem(CHANGING._with(phi="~ exp(mass)"), data)
    with pytest.raises(cmr.InputError, match=r"Use cmr\.fit"):
        cmr.mle(CHANGING, data)


def test_likelihoods_with_and_without_the_covariate_are_not_compared():
    data = simulated()
    with pytest.raises(cmr.InputError, match="with a model for mass, sex"):
        cmr.compare({"a": cmr.mle(MODEL, data, starts=1), "b": cmr.mle(cmr.CJS(), data, starts=1)})
