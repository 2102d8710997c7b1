"""The pooled route against the plain filter, over random formulas and data for every model."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from oracle import CASES, own_disease

import cmrjax as cmr
from cmrjax._progress import Progress
from cmrjax.binding import pointwise
from cmrjax.binding.pooled import pooling_of
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import EXACT, Route
from cmrjax.likelihoods.smoothing import smooth

TERMS = ["time", "Time", "sex", "mass", "mass:sex", "bins(Age, 0, 1, 3)", "(1 | time)", "(1 | id)"]
OPEN_TERMS = ["time", "Time", "sex", "(1 | time)", "(1 | id)"]

# For each case whose data are borrowed: the model, given extra terms for survival and for being met.
MODELS = {
    "cjs": lambda a, b: cmr.CJS(f"~ {a}", f"~ {b}"),
    "cjs by trap": lambda a, b: cmr.CJS(f"~ {a}", f"~ trap + {b}", fixed={"phi:Intercept": 0.4}),
    "multistate": lambda a, b: cmr.Multistate(f"~ state + {a}", f"~ state + trap + {b}", "~ state:to + sex"),
    "one way": lambda a, b: cmr.Multistate(f"~ {a}", f"~ {b}", states=list("ABC"), fixed=CASES["one way"].model.fixed),
    "unobservable": lambda a, b: cmr.Multistate(f"~ {a}", f"~ {b}", states=["A"], unobservable=["U"]),
    "seber": lambda a, b: cmr.Recovery(f"~ {a}", f"~ {b}"),
    "emigration": lambda a, b: cmr.TemporaryEmigration(phi=f"~ {a}", p=f"~ {b}"),
    "live dead": lambda a, b: cmr.LiveDead(s=f"~ {a}", p=f"~ {b}"),
    "unknown state": lambda a, b: cmr.UnknownState("U", f"~ {a}", delta=f"~ state + {b}", pi="~ state + sex"),
    "uncertain sex": lambda a, b: cmr.UnknownState("U", f"~ state + {a}", f"~ {b}", psi=None),
    "disease": lambda a, b: cmr.Disease(phi=f"~ {a}", p=f"~ state + {b}"),
    "mixture": lambda a, b: cmr.Mixture(f"~ {a}", f"~ state + {b}"),
    "memory": lambda a, b: cmr.Memory(phi=f"~ {a}", p=f"~ {b}"),
    "multievent": lambda a, b: own_disease(),
    "brownie": lambda a, b: CASES["brownie"].model,
    "age classes": lambda a, b: CASES["age classes"].model,
    "recruitment": lambda a, b: CASES["recruitment"].model,
    "jolly-seber": lambda a, b: cmr.JollySeber(f"~ {a}", f"~ {b}", augment=40),
}
SEEDS = range(4)


def random_problem(name, seed):
    """Random formulas, and data with removals, weights, groups, and at random a gap and unequal intervals."""
    rng, whole = np.random.default_rng([seed, list(MODELS).index(name)]), name == "jolly-seber"
    terms = rng.choice(OPEN_TERMS if whole else TERMS, 4, replace=False)
    model, case = MODELS[name](" + ".join(terms[:2]), " + ".join(terms[2:])), CASES["cjs" if whole else name]
    occasions = int(rng.integers(5, 9))
    histories = cmr.simulate(case.model, case.values, occasions=occasions, releases=30, seed=seed).to_frame().ch
    if seed % 2 and "trap" not in repr(model) and not whole:
        histories = [h[:2] + "." + h[3:] for h in histories if h[2] == "0"]
    count = len(histories)
    data = cmr.Histories(
        histories,
        freq=rng.choice([1, 3, -1], count, p=[0.7, 0.2, 0.1]),
        covariates={"sex": rng.choice(["F", "M"], count), "mass": rng.normal(50, 5, count)},
        intervals=rng.choice([0.5, 1, 2], occasions - 1) if seed > 1 and name != "recruitment" else None,
    )
    return Problem(model, data).with_quadrature_for(1.0)


def filtered(problem):
    return replace(problem.target, form=problem.filter, animals=problem.pool.weight)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", MODELS)
def test_the_density_each_history_and_its_states_are_those_of_the_filter(name, seed):
    problem = random_problem(name, seed)
    x = np.concatenate([problem.design.generic(k) for k in range(3)], 1)
    values, pooling = problem.design.values(x), pooling_of(problem)
    assert pooling.density(x[:, 0]) == pytest.approx(filtered(problem)(x[:, 0]), rel=1e-11)

    histories = np.arange(len(problem.pool.weight))
    assert pointwise.log_likelihoods(pooling, values, histories) == pytest.approx(problem.pointwise(values), abs=1e-10)
    assert pointwise.state_probabilities(pooling, values, lambda _: None) == pytest.approx(
        states_by_filter(problem, values), abs=1e-10
    )


def states_by_filter(problem, values):
    total = 0
    for own in values.T:
        m = problem.matrices(own[:, None])
        weights = problem.node_weights(m, 1)[0] if problem.quadrature.nodes else 1
        total = total + (smooth(problem.filter, m)[:-1] * weights).sum(2)
    return total / values.shape[1]


@pytest.mark.parametrize("name", ["cjs", "multistate", "seber", "unknown state", "multievent", "jolly-seber"])
@pytest.mark.slow
def test_the_hand_written_gradient_is_the_slope_of_the_filter(name):
    problem = random_problem(name, seed=2)
    density, x = pooling_of(problem).density, problem.design.generic(1)[:, 0]
    plain = filtered(problem)
    slopes = [(plain(x + step) - plain(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    for form in (density, replace(density, pieces=density.pieces.one_at_a_time())):
        with jax.enable_x64(True):
            value, gradient = jax.jit(jax.value_and_grad(lambda x, density: density(x)))(x, form)
        assert float(value) == pytest.approx(plain(x), rel=1e-11)
        assert np.asarray(gradient) == pytest.approx(slopes, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("names", [["mass"], ["mass", "wing"]], ids=" and ".join)
@pytest.mark.parametrize("name", ["cjs", "multistate", "seber", "unknown state", "mixture"])
def test_interpolating_covariates_converges_on_the_filter(name, names):
    rng, case = np.random.default_rng(1), CASES[name]
    events = cmr.simulate(case.model, case.values, occasions=5, releases=40, seed=1).to_frame().ch
    covariates = {"mass": rng.normal(50, 5, len(events)), "wing": rng.gamma(4, size=len(events))}
    covariates["mass"][0], covariates["sex"] = 110, rng.choice(["F", "M"], len(events))
    model = MODELS[name]("sex * mass" + (" + (1 | id)" if names == ["mass"] else " + log(wing)"), "time + mass")
    problem = Problem(model, cmr.Histories(events, covariates=covariates)).with_quadrature_for(1.0)
    x = problem.design.generic(2)
    values, pooling = problem.design.values(x), pooling_of(problem, names, 32)
    histories = np.arange(len(problem.pool.weight))
    assert pooling.density(x[:, 0]) == pytest.approx(filtered(problem)(x[:, 0]), abs=1e-6)
    assert pointwise.log_likelihoods(pooling, values, histories) == pytest.approx(problem.pointwise(values), abs=1e-6)
    assert pointwise.state_probabilities(pooling, values, Progress(False, "", 1).advance) == pytest.approx(
        states_by_filter(problem, values), abs=1e-6
    )


def test_data_sets_of_different_lengths_and_an_marray_pool_together():
    values = {"phi": 0.7, "p": 0.5}
    short, long = (cmr.simulate(cmr.CJS(), values, occasions=count, releases=40, seed=1) for count in (5, 8))
    problem = Problem(cmr.CJS("~ time", "~ trap"), [short.marray(), long])
    x = problem.design.generic(1)[:, 0]
    assert pooling_of(problem).density(x) == pytest.approx(filtered(problem)(x), rel=1e-12)


def test_pieces_so_long_that_they_could_underflow_are_left_to_the_filter():
    problem = Problem(cmr.Mixture(), cmr.Histories(["1" * 300, "10" * 150]))
    assert Route(problem).pooling is None and Route(problem, EXACT).density is problem.target


def test_the_likelihood_does_not_underflow_in_single_precision():
    values = {"phi": 0.99, "p": [0.02, 0.03], "pi": [0.5, 0.5]}
    data = cmr.simulate(cmr.Mixture(), values | {"p": [0.8, 0.9]}, occasions=40, releases=20, seed=1)
    found = cmr.likelihood(cmr.Mixture(), data)(values)
    assert found.dtype == np.float32
    assert float(found) == pytest.approx(cmr.log_likelihood(cmr.Mixture(), data, values), rel=1e-5)
