"""Formulas, labels, priors and fixed values."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import cmrjax as cmr
from cmrjax.binding.problem import Problem

COVARIATES = {
    "sex": ["M", "F", "M", "F", "F", "M"],
    "mass": [10, 14, 9, 20, 12, 17.5],
    "wing.length": [3, 1, 4, 1, 5, 9],
}
DATA = cmr.Histories(
    ["1101", "1011", "1100", "0110", "0101", "0011"], covariates=COVARIATES, time_covariates={"flood": [0, 1, 0]}
)
SITES = cmr.Histories(["ABCA", "BA0B", "CC0A", "0ABC"], covariates={"sex": ["M", "F", "M", "F"]})


def labels(model, data=DATA, name="phi"):
    return [label for label in Problem(model, data).design.labels if label.split("[")[0].split(":")[0] == name]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("~ 1", "phi"),
        ("phi ~ time", "phi[1] phi[2] phi[3]"),
        ("~ 0 + sex", "phi[F] phi[M]"),
        ("~ sex * time", "phi[F,1] phi[F,2] phi[F,3] phi[M,1] phi[M,2] phi[M,3]"),
        ("~ time:sex", "phi[1,F] phi[1,M] phi[2,F] phi[2,M] phi[3,F] phi[3,M]"),
        ("~ bins(Age, 0, 1, 3)", "phi[0] phi[1-2]"),
        ("~ age", "phi[0] phi[1] phi[2]"),
        ("~ cohort", "phi[1] phi[2] phi[3]"),
        ("~ factor(flood)", "phi[0] phi[1]"),
        ("~ sex + time", "phi:Intercept phi:sex[M] phi:time[2] phi:time[3]"),
        ("~ mass + I(mass**2)", "phi:Intercept phi:mass phi:I(mass**2)"),
        ("~ sex * mass", "phi:Intercept phi:sex[M] phi:mass phi:sex[M]:mass"),
        ("~ sex:mass - 1", "phi:sex[F]:mass phi:sex[M]:mass"),
        ("~ wing.length + scale(`mass`)", "phi:Intercept phi:wing.length phi:scale(mass)"),
        ("~ ns(mass, df=2)", "phi:Intercept phi:ns(mass,df=2)[1] phi:ns(mass,df=2)[2]"),
        (
            "~ flood + (1 | sex) + (1 | id)",
            "phi:Intercept phi:flood phi:sd(id) phi:sd(sex) phi:re(sex)[F] phi:re(sex)[M]",
        ),
    ],
)
def test_labels(formula, expected):
    assert [label.replace(" ", "") for label in labels(cmr.CJS(phi=formula))] == expected.split()


def test_unused_cells_are_not_parameters():
    assert labels(cmr.CJS(p="~ time"), name="p") == ["p[2]", "p[3]", "p[4]"]
    assert labels(cmr.CJS(p="~ time:trap"), name="p")[:2] == ["p[2,seen]", "p[3,seen]"]
    recovered = cmr.Histories(["1001", "0110", "0011"])
    assert labels(cmr.Recovery(s="~ time", parameterization="brownie"), recovered, "s") == ["s[1]", "s[2]"]
    assert labels(cmr.Multistate(unobservable=["U"]), SITES, "p") == ["p[A]", "p[B]", "p[C]"]
    assert labels(cmr.CJS(p="~ time"), cmr.Histories(["1.1", "1.0"]), "p") == ["p[3]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phi": "~ Sex"}, "Unknown variable 'Sex'.*Did you mean 'sex'"),
        ({"phi": "~ state"}, "Unknown variable 'state'"),
        ({"phi": "~ __import__('os')"}, "cannot be read"),
        ({"phi": "~ eval(mass)"}, "Unknown function 'eval'"),
        ({"phi": "~ mass +"}, "cannot be read"),
        ({"phi": "~ mass^2"}, r"inside I\(\)"),
        ({"phi": "~ (1 |y| time)"}, "at least two"),
        ({"phi": "p ~ time"}, "only phi may stand"),
        ({"phi": 0.5}, "fixed="),
        ({"phi": "~ id"}, r"\(1 \| id\)"),
        ({"phi": "~ log(flood)"}, "not finite"),
        ({"phi": "~ bins(age, 0, 1)"}, "Use Age"),
        ({"phi": "~ bins(mass, 10, 15)"}, "no class for the value in row 3"),
        ({"fixed": {"p[1]": 0.5}, "p": "~ time"}, r"Unknown label 'p\[1\]'.*p\[2\], p\[3\], p\[4\]"),
        ({"fixed": {"p": 1.5}}, "between 0 and 1"),
        ({"fixed": {"p": 1}}, r"row \d .*impossible"),
        ({"priors": {"Phi": dist.Beta(2, 2)}}, "Unknown label 'Phi'"),
        ({"priors": {"phi": dist.Normal()}}, "lies between 0 and 1"),
        ({"priors": {"phi": (2, 2)}}, "NumPyro distribution"),
        ({"priors": {"p": dist.Beta(2, 2)}, "fixed": {"p": 0.5}}, "is fixed"),
    ],
)
def test_bad_models_are_refused(options, message):
    with pytest.raises(cmr.InputError, match=message):
        Problem(cmr.CJS(**options), DATA)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (cmr.CJS(), cmr.Histories(["110", "120"]), "code '2' in row 2"),
        (cmr.Recovery(), cmr.Histories(["110", "111"]), "row 2.*at most one recovery"),
        (cmr.LiveDead(), cmr.Histories(["110", "121"]), "row 2.*impossible"),
        (cmr.AgeClasses(), cmr.Histories(["120", "110"]), "row 2.*impossible"),
        (cmr.Recruitment(), cmr.Histories(["1222"]), "row 1.*impossible"),
        (cmr.Multistate(fixed={"psi[A,B]": 0.7, "psi[A,C]": 0.6}), SITES, "sum to 1.3"),
        (cmr.CJS(phi="~ age"), DATA.marray(), "age is unknown"),
        (cmr.Mixture(), DATA.marray(), "hidden state"),
        (cmr.CJS(phi="~ age"), cmr.Histories(["11"], covariates={"age": [3]}), "Rename the covariate"),
        (cmr.CJS(phi="~ sex"), cmr.Histories(["11", "10"], covariates={"sex": ["m", "M"]}), "letter case"),
        (cmr.CJS(phi="~ x"), cmr.Histories(["11"] * 4, covariates={"x": ["1", "2", "3", "4g"]}), "looks numeric"),
        (cmr.CJS, DATA, r"CJS\(\)"),
        (cmr.CJS(), ["101"], "cmr.read"),
    ],
)
def test_data_that_do_not_suit_the_model_are_refused(model, data, message):
    with pytest.raises(cmr.InputError, match=message):
        Problem(model, data)


def test_regressions_are_in_original_units():
    values = {"phi:Intercept": 2.0, "phi:sex[M]": -0.5, "phi:mass": -0.1, "phi:sex[M]:mass": 0.04, "p": 1.0}
    data = cmr.Histories(["11"] * 6, covariates=COVARIATES)
    male, mass = np.array(COVARIATES["sex"]) == "M", np.array(COVARIATES["mass"])
    expected = np.log(special.expit(2 - 0.5 * male - 0.1 * mass + 0.04 * male * mass)).sum()
    assert cmr.log_likelihood(cmr.CJS(phi="~ sex * mass"), data, values) == pytest.approx(expected)


def test_movement_regression_has_staying_as_reference_and_keeps_structural_zeros():
    model = cmr.Multistate(phi="~ 1", p="~ 1", psi="~ sex + to", fixed={"psi[A,C]": 0, "phi": 1, "p": 1})
    data = cmr.Histories(["AB", "BC", "CA"], covariates={"sex": ["M", "F", "F"]})
    values = {"psi:Intercept": -1.0, "psi:sex[M]": 0.5, "psi:to[B]": 0.2, "psi:to[C]": 0.7}
    expected = special.softmax([0, -0.3])[1] * special.softmax([-1, 0, -0.3])[2] * special.softmax([-1, -0.8, 0])[0]
    assert cmr.log_likelihood(model, data, values) == pytest.approx(np.log(expected))


def test_a_movement_formula_without_to_gives_every_move_one_probability():
    values = {"phi": 1, "p": 1, "psi": 0.2}
    found = cmr.log_likelihood(cmr.Multistate(psi="~ 1"), cmr.Histories(["AAB", "CBB"]), values)
    assert found == pytest.approx(np.log(0.6 * 0.2 * 0.2 * 0.6))


def prior_draws(model, data):
    """Draws from the density that the sampler sees, by importance sampling, and from the library's own generator."""
    design, rng = Problem(model, data).design, np.random.default_rng(0)
    x = stats.t(4, scale=1.8).rvs((design.size, 400_000), rng)
    with jax.enable_x64(True):
        density = np.asarray(jax.jit(lambda x: design.transform.values(x)[1])(x))
    weights = special.softmax(np.nan_to_num(density, nan=-np.inf) - stats.t(4, scale=1.8).logpdf(x).sum(0))
    return design.labelled(design.values(x[:, rng.choice(len(weights), 20_000, p=weights)])), design.labelled(
        design.values(design.draw(rng, 20_000))
    )


ONLY_PSI = {"phi": 0.9, "p": 0.5}
ROW_A = cmr.Histories(["AB", "AC"])


@pytest.mark.parametrize(
    ("model", "data", "expected"),
    [
        (cmr.CJS(), DATA, {"phi": stats.uniform()}),
        (
            cmr.CJS(phi="~ sex", priors={"phi": dist.Beta(4, 2), "phi[M]": dist.Uniform(0.2, 0.6)}),
            DATA,
            {"phi[F]": stats.beta(4, 2), "phi[M]": stats.uniform(0.2, 0.4)},
        ),
        (cmr.CJS(phi="~ (1 | id)"), DATA, {"phi:Intercept": stats.logistic(), "phi:sd(id)": stats.uniform(0, 5)}),
        (cmr.CJS(phi="~ mass"), DATA, {"phi:mass": stats.norm(0, 1.5 / np.std(COVARIATES["mass"], ddof=1))}),
        (
            cmr.CJS(
                phi="~ mass + (1 | id)",
                priors={"phi:Intercept": dist.Normal(1, 0.5), "phi:sd(id)": dist.HalfNormal(2.0)},
            ),
            DATA,
            {"phi:Intercept": stats.norm(1, 0.5), "phi:sd(id)": stats.halfnorm(0, 2)},
        ),
        (cmr.Multistate(fixed=ONLY_PSI), ROW_A, {"psi[A,A]": stats.beta(1, 2), "psi[A,C]": stats.beta(1, 2)}),
        (cmr.Multistate(fixed=ONLY_PSI | {"psi[A,B]": 0.5}), ROW_A, {"psi[A,C]": stats.uniform(0, 0.5)}),
        (cmr.Multistate(fixed=ONLY_PSI, priors={"psi[A,B]": dist.Beta(3, 5)}), ROW_A, {"psi[A,B]": stats.beta(3, 5)}),
        (
            cmr.Multistate(fixed=ONLY_PSI, priors={"psi[A]": dist.Dirichlet(np.array([4.0, 2, 1]))}),
            ROW_A,
            {"psi[A,B]": stats.beta(2, 5)},
        ),
        (cmr.Mixture(fixed={"phi": 0.9}), DATA, {"p[1]": stats.beta(1, 2), "p[2]": stats.beta(2, 1)}),
    ],
)
@pytest.mark.slow
def test_priors_are_the_stated_distributions(model, data, expected):
    for draws in prior_draws(model, data):
        for label, distribution in expected.items():
            assert stats.kstest(draws[label], distribution.cdf).statistic < 0.025


def test_models_are_immutable_and_pickle():
    model = cmr.Multistate(p="~ state + time", priors={"phi": dist.Beta(2, 2)}, fixed={"psi[A,C]": 0})
    assert pickle.loads(pickle.dumps(model)) == model != cmr.Multistate()
    assert "priors={'phi': Beta(2, 2)}" in repr(model)
    with pytest.raises(AttributeError):
        model.p = "~ 1"
    with pytest.raises(TypeError):
        model.fixed["p"] = 1


def test_too_large_a_design_is_refused():
    data = cmr.Histories(["1" * 200] * 100, covariates={"site": [f"s{k}" for k in range(100)]})
    for formula in ("~ site:time", "~ site:time + Time:site"):
        with pytest.raises(cmr.InputError, match="Too many parameters"):
            Problem(cmr.CJS(phi=formula), data)
