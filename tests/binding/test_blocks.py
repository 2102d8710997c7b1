"""The log posterior taken a block of animals at a time, against the same taken at once."""

import jax
import numpy as np
import pytest
from oracle import TWO

import cmrjax as cmr
from cmrjax.binding import blocks
from cmrjax.binding.problem import Problem
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.marray import Lags, Margins


def animals(model=None, values=None, releases=23, seed=1, levels=None):
    """Histories with removals and covariates; `x` takes only so many `levels`, if they are given."""
    rng = np.random.default_rng(seed)
    plain = cmr.simulate(
        model or cmr.CJS(), values or {"phi": 0.7, "p": 0.5}, occasions=5, releases=releases, seed=seed
    )
    count = len(plain)
    covariates = {
        "x": rng.normal(size=count) if levels is None else rng.integers(levels, size=count) / 3,
        "sex": rng.choice(["F", "M"], count),
        "site": [f"s{k}" for k in rng.integers(20, size=count)],
    } | {f"w{t}": rng.normal(size=count) for t in range(1, 5)}
    freq = rng.choice([1, 2, -1], count, p=[0.7, 0.2, 0.1])
    return cmr.Histories(plain.to_frame().ch, freq=freq, covariates=covariates)


def two_studies(model=None, values=None):
    first, second = (animals(model, values, seed=seed) for seed in (1, 2))
    gaps = [h[:2] + "." + h[3:] if h[2] == "0" else h for h in second.to_frame().ch]
    return [first, cmr.Histories(gaps, covariates=second.covariates, intervals=[1, 2, 0.5, 1])]


CASES = {
    "slope": (cmr.CJS("~ x"), animals, Margins),
    "groups and time": (cmr.CJS("~ time + x", "~ sex"), animals, Margins),
    "in detection only": (cmr.CJS(p="~ x + trap"), animals, Margins),
    "changing covariate": (cmr.CJS("~ w", "~ time", fixed={"p[3]": 0.4}), animals, Margins),
    "random sites": (cmr.CJS("~ x + (1 | site)"), animals, Margins),
    "lookups only": (cmr.CJS("~ site", "~ sex"), animals, Margins),
    "two studies": (cmr.CJS("~ x"), two_studies, Margins),
    "individual effects": (cmr.CJS("~ x + (1 | id)", "~ (1 | sex)"), animals, Filter),
    "sites": (cmr.Multistate("~ state + x", psi="~ state:to + x"), lambda: animals(cmr.Multistate(), TWO), Filter),
    "sites, two studies": (
        cmr.Multistate("~ state + x", "~ state:sex"), lambda: two_studies(cmr.Multistate(), TWO), Filter,
    ),
    "sites, pooled": (cmr.Multistate("~ x"), lambda: animals(cmr.Multistate(), TWO, 2000, levels=17), Lags),
    "mixture, pooled": (cmr.Mixture("~ x + (1 | sex)", pi="~ x"), lambda: animals(levels=17), Filter),
}  # fmt: skip


@pytest.fixture
def narrow(monkeypatch):
    monkeypatch.setattr(blocks, "_CELLS", 1)
    monkeypatch.setattr(blocks, "_NARROWEST", 7)


@pytest.mark.parametrize(("model", "data", "route"), CASES.values(), ids=CASES)
@pytest.mark.slow
def test_blocks_give_the_same_density_and_gradient(narrow, model, data, route):
    problem = Problem(model, data())
    cut, x = blocks.in_blocks(problem), problem.design.generic(3)[:, 0]
    assert isinstance(cut, blocks.Blocks)
    assert isinstance(problem.target.form, route)
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(lambda x, density: density(x)))
        (value, slope), (expected, expected_slope) = both(x, cut), both(x, problem.target)
        alone = jax.jit(lambda density: density(x))(cut)
    assert [float(value), float(alone)] == pytest.approx([float(expected)] * 2, rel=1e-12)
    assert np.asarray(slope) == pytest.approx(np.asarray(expected_slope), rel=1e-9, abs=1e-9)


def test_small_data_are_left_whole():
    problem = Problem(cmr.CJS("~ x"), animals())
    assert blocks.in_blocks(problem) is problem.target


@pytest.mark.slow
def test_a_fit_in_blocks_agrees_with_the_maximum_likelihood():
    """This model's kernel also has an argument that XLA finds to be unused only late, which can abort a process."""
    model, data = cmr.Multistate("~ state + x"), animals(cmr.Multistate(), TWO, 300)
    assert isinstance(blocks.in_blocks(Problem(model, data)), blocks.Blocks)
    found, best = cmr.fit(model, data, draws=500, seed=1).summary(), cmr.mle(model, data, starts=1).summary()
    assert (abs(found["mean"] - best.estimate) < 0.4 * found.sd).all()
    assert found.sd.to_numpy() == pytest.approx(best.se[found.index].to_numpy(), rel=0.15)
