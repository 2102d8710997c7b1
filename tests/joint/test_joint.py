"""Joint models: `observe`, `given`, and what their fits offer."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracle
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import cmrjax as cmr

VALUES = {"phi:Intercept": 0.5, "phi:mass": 0.6, "p": 0.6}
MASS = np.random.default_rng(0).normal(size=200)
DATA = cmr.simulate(cmr.CJS("~ mass"), VALUES, occasions=6, releases=40, covariates={"mass": MASS}, seed=1)
RINGS = cmr.simulate(cmr.Recovery(), {"s": 0.62, "r": 0.2}, occasions=6, releases=100, seed=1)
SEEN, BY_TIME = DATA.events == "1", np.linspace(0.4, 0.8, 5)
COUNTS = np.array([205, 212, 205, 231, 240])


def traced(model, data, given):
    """The sites of one observation whose coordinates are at their centre, and what it returns."""
    found = []
    function = numpyro.handlers.substitute(
        lambda: found.append(cmr.observe("it", model, data, given=given)),
        substitute_fn=lambda site: jnp.zeros(site["fn"].shape()) if "_coordinates" in site["name"] else None,
    )
    with jax.enable_x64(True):
        return numpyro.handlers.trace(function).get_trace(), found[0]


BY_ANIMAL = special.expit(MASS[:, None] + BY_TIME)
FORMS = {
    "a number": ("~ mass", {"phi": 0.7}, 0.7),
    "cells": ("~ time", {"phi": BY_TIME}, BY_TIME),
    "a mapping": ("~ time", {"phi": dict(enumerate(BY_TIME, 1))}, BY_TIME),
    "intervals": ("~ 1", {"phi": BY_TIME}, BY_TIME),
    "estimates": ("~ (1 | time)", {"phi": BY_TIME}, BY_TIME),
    "animals": ("~ 1", {"phi": BY_ANIMAL[:, :1]}, BY_ANIMAL[:, :1]),
    "animals and intervals": ("~ 1", {"phi": BY_ANIMAL}, BY_ANIMAL),
    "coefficients": ("~ mass", {"phi:Intercept": 0.4, "phi:mass": 1.0}, BY_ANIMAL[:, :1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_given_values_have_the_likelihood_worked_by_hand(form):
    formula, given, phi = FORMS[form]
    trace, _ = traced(cmr.CJS(formula), DATA, given | {"p": BY_TIME[::-1]})
    orphans = 5 * np.log(0.25) if form == "a mapping" else 0  # single cells keep their coordinates and priors
    assert trace["it"]["fn"].log_factor == pytest.approx(oracle.cjs(SEEN, phi, BY_TIME[::-1]).sum() + orphans)


def test_a_movement_matrix_can_be_given_by_interval():
    case = oracle.CASES["multistate"]
    data = cmr.simulate(case.model, case.values, occasions=4, releases=30, seed=1)
    trace, found = traced(case.model, data, case.values | {"psi": np.array([oracle.PSI] * 3)})
    assert trace["it"]["fn"].log_factor == pytest.approx(cmr.log_likelihood(case.model, data, case.values))
    assert np.array(found["phi"]) == pytest.approx([0.8, 0.6]) and found["p[B]"] == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (cmr.CJS(), {"phi": np.ones(7)}, r"'it'.*shape \(7,\).*\(200, 5\)"),
        (cmr.CJS(), {"s": 0.5}, "'it'.*Unknown parameter or label 's'"),
        (cmr.CJS("~ mass"), {"phi:mass": [1, 2]}, "'it'.*one number"),
        (cmr.CJS(priors={"phi": dist.Beta(2, 2)}), {"phi": 0.5}, "'it'.*cannot also"),
        (cmr.JollySeber(), {"phi": BY_ANIMAL}, "'it'.*never caught"),
    ],
)
def test_what_cannot_be_given_is_refused(model, given, message):
    with pytest.raises(cmr.InputError, match=message):
        cmr.fit(lambda: cmr.observe("it", model, DATA, given=given))


def latent_count():
    numpyro.sample("young", dist.Poisson(3.0))


def typo():
    return numpyro.sample("young", dist.Normal()).lenght


def wrong_length():
    numpyro.sample("counts", dist.Poisson(numpyro.sample("rate", dist.Exponential().expand([3]))), obs=COUNTS)


def in_a_plate():
    with numpyro.plate("years", 3):
        cmr.observe("marks", cmr.CJS(), DATA)


def not_a_number():
    numpyro.sample("counts", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=np.array([1, np.nan]))


def out_of_range():
    cmr.observe("marks", cmr.CJS(), DATA, given={"phi": 1 + numpyro.sample("more", dist.Exponential())})


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (latent_count, "'young'.*continuous approximation"),
        (typo, "after the site 'young'.*lenght"),
        (wrong_length, r"'counts'.*\(3,\).*\(5,\)"),
        (in_a_plate, "'marks'.*plate"),
        pytest.param(not_a_number, "'counts' is not finite", marks=pytest.mark.slow),
        pytest.param(out_of_range, "'marks'.*phi must lie between", marks=pytest.mark.slow),
    ],
)
def test_a_mistake_names_its_site(function, message):
    with pytest.raises(cmr.InputError, match=message):
        cmr.fit(function)


def population():
    marks = cmr.observe("marks", cmr.CJS(phi="~ (1 | time)"), DATA)
    cmr.observe("rings", cmr.Recovery(), RINGS, given={"s": marks["phi"]})
    young = numpyro.sample("young", dist.Uniform(0, 2))
    size = numpyro.deterministic("size", 200 * jnp.cumprod(marks["phi"] + young))
    numpyro.sample("counts", dist.Poisson(size), obs=COUNTS)


@pytest.fixture(scope="module")
def joint():
    return cmr.fit(population, seed=1)


@pytest.mark.slow
def test_a_joint_fit_offers_everything_and_agrees_with_numpyro(joint, tmp_path):
    summary, marks = joint.summary(), joint.part("marks")
    assert {"marks.phi:Intercept", "rings.r", "young", "size[0]"} <= set(summary.index)
    phi = marks.predict("phi").to_numpy()
    assert joint.draws("size") == pytest.approx(200 * np.cumprod(phi + joint.draws("young")[..., None], 2))
    assert joint.part("rings").predict("s").to_numpy() == pytest.approx(phi)
    growth = joint.derive({"growth": lambda v: v["marks.phi"][0] + v["young"], "first": lambda v: v["size"][0] / 200})
    assert growth["mean"]["growth"] == pytest.approx(growth["mean"]["first"])
    assert joint.idata.posterior["size"].shape == (4, 1000, 5) and "marks.p" in joint.idata.posterior

    joint.save(tmp_path / "joint.nc")
    loaded = cmr.load(tmp_path / "joint.nc")
    assert loaded.summary().equals(summary) and loaded.parts == ("marks", "rings")
    assert loaded.part("rings").states(draws=9).equals(joint.part("rings").states(draws=9))
    loaded.part("rings").save(tmp_path / "part.nc")
    assert cmr.load(tmp_path / "part.nc").summary().equals(joint.part("rings").summary())
    loaded.report(tmp_path / "joint.html")
    assert 'alt="Estimates of size"' in (tmp_path / "joint.html").read_text("utf-8")

    with jax.enable_x64(True):
        nuts = numpyro.infer.NUTS(population, dense_mass=True)
        sampler = numpyro.infer.MCMC(nuts, num_warmup=400, num_samples=1500, progress_bar=False)
        sampler.run(jax.random.key(1))
        theirs = {label: float(draws.mean()) for label, draws in sampler.get_samples().items()}
    for label in ("marks.p", "rings.r", "young"):
        assert theirs[label] == pytest.approx(summary["mean"][label], abs=0.2 * summary.sd[label])


@pytest.mark.slow
def test_a_function_that_only_observes_gives_the_plain_fit():
    model = cmr.JollySeber(entry="~ 1")
    plain = cmr.fit(model, DATA, seed=1).summary()
    found = cmr.fit(lambda: cmr.observe("marks", model, DATA), seed=1).part("marks").summary()
    assert list(found.index) == list(plain.index) and "N[3]" in found.index
    assert (abs(found["mean"] - plain["mean"]) <= 0.1 * plain.sd).all()


@pytest.mark.slow
def test_discrete_sites_are_summed_out_and_drawn_and_scans_work():
    choices = np.array([0.6, 0.66])

    def function():
        high = numpyro.sample("high", dist.Bernoulli(0.3))
        cmr.observe("marks", cmr.CJS(), DATA, given={"phi": jnp.asarray(choices)[high], "p": 0.6})
        numpyro.sample("other", dist.Normal())

    logs = [oracle.cjs(SEEN, phi, 0.6).sum() for phi in choices] + np.log([0.7, 0.3])
    fit = cmr.fit(function, seed=1)
    assert fit.draws("high").mean() == pytest.approx(special.softmax(logs)[1], abs=0.03)
    assert fit.part("marks").draws("phi") == pytest.approx(choices[fit.draws("high")])

    def walk():
        scan(lambda before, _: (numpyro.sample("at", dist.Normal(before, 1)), None), 100.0, None, length=3)

    steps = cmr.fit(walk, seed=1, vectorize=True).summary()
    assert steps["mean"].to_numpy() == pytest.approx(100, abs=0.15)
    assert steps.upper.to_numpy() == pytest.approx(stats.norm.ppf(0.975, 100, np.sqrt([1, 2, 3])), abs=0.3)


@pytest.mark.slow
def test_survival_by_animal_gives_the_posterior_of_the_formula():
    def function():
        standard = (MASS - MASS.mean()) / MASS.std(ddof=1)
        eta = numpyro.sample("a", dist.Logistic()) + numpyro.sample("b", dist.Normal(0, 1.5)) * standard
        cmr.observe("marks", cmr.CJS(), DATA, given={"phi": jax.nn.sigmoid(eta)[:, None] * np.ones(5)})

    fit, plain = cmr.fit(function, seed=1), cmr.fit(cmr.CJS("~ mass"), DATA, seed=1)
    assert list(fit.summary().index) == ["marks.p", "a", "b"]
    assert fit.part("marks").states(draws=400).to_numpy() == pytest.approx(plain.states().to_numpy(), abs=0.02)


def test_stored_joint_fits_open():
    fixtures = Path(__file__).parents[1] / "fixtures"
    joint, part = cmr.load(fixtures / "joint-v1.nc"), cmr.load(fixtures / "fit-v2.nc")
    assert joint.part("rings").summary().equals(part.summary())
    assert part.predict("s").to_numpy() == pytest.approx(joint.part("marks").predict("phi").to_numpy())


@pytest.mark.slow
def test_the_models_of_size_and_of_fates_can_be_observed_together():
    closed = cmr.simulate(cmr.Closed(), {"p": 0.3}, occasions=5, superpopulation=200, seed=1)
    growing = cmr.simulate(cmr.Pradel(), {"phi": 0.7, "p": 0.5, "f": 0.4}, occasions=5, superpopulation=300, seed=1)
    radios = cmr.simulate(cmr.KnownFate(), {"s": 0.7}, occasions=5, releases=20, seed=1)

    def together():
        cmr.observe("closed", cmr.Closed(), closed)
        marks = cmr.observe("marks", cmr.Pradel(), growing)
        cmr.observe("radios", cmr.KnownFate(), radios, given={"s": marks["phi"]})

    fit = cmr.fit(together, seed=1)
    table = fit.summary()
    for label, truth in {"closed.N": 200, "marks.lambda": 1.1, "marks.phi": 0.7}.items():
        assert abs(table["mean"][label] - truth) < 3 * table.sd[label]
    assert fit.part("radios").predict("cumulative")[..., -1].to_numpy() == pytest.approx(fit.draws("marks.phi") ** 4)
