"""Jolly-Seber with states, a response to capture, introductions and imputed covariates, against sums over paths."""

import itertools

import jax
import numpy as np
import oracle
import pytest

import cmrjax as cmr
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import EXACT, Route
from cmrjax.checks import states

B, PI, PHI, PSI = [0.4, 0.1, 0.3, 0.2], [0.7, 0.3], [0.8, 0.6], oracle.PSI
FIRST, AGAIN, INCLUSION, AUGMENT = [0.3, 0.5], [0.6, 0.4], 0.8, 6
MODEL = cmr.JollySeber("~ state", "~ state:capture", psi="~ state:to", introduced="put_in", augment=AUGMENT)
VALUES = {"b": B, "pi": PI, "phi": PHI, "psi": PSI, "p": np.transpose([FIRST, AGAIN]), "inclusion": INCLUSION}
HISTORIES, PUT_IN = ["A00B", "0B00", "AB0A", "00BA", "B0A0", "000A", "0A0B", "00B0"], [0, 0, 0, 0, 0, 0, 1, 1]
DATA = cmr.Histories(HISTORIES, covariates={"put_in": PUT_IN})


def paths(history, put_in):
    """Each life, as its state at every occasion (-1 for absent), with its joint chance with the history."""
    first = next((t for t, code in enumerate(history) if code != "0"), 4)
    if first == 4:
        yield np.full(4, -1), 1 - INCLUSION
    for enters, leaves in itertools.combinations(range(5), 2):
        if set(history[:enters] + history[leaves:]) - {"0"} or (put_in and enters != first):
            continue
        for path in itertools.product(range(2), repeat=leaves - enters):
            chance = 1.0 if put_in else INCLUSION * B[enters] * PI[path[0]]
            chance *= np.prod([PHI[a] * PSI[a][b] for a, b in itertools.pairwise(path)])
            for t, state in enumerate(path, enters):
                p = 1 if put_in and t == first else (AGAIN if t > first else FIRST)[state]
                chance *= 1 - p if history[t] == "0" else p * (history[t] == "AB"[state])
            yield (
                np.pad(path, (enters, 4 - leaves), constant_values=-1),
                chance * (1 - PHI[path[-1]] if leaves < 4 else 1),
            )


def given(history, put_in):
    """The chance of a history, and that of each (state, occasion) given it."""
    lives, chances = map(np.array, zip(*paths(history, put_in), strict=True))
    return chances.sum(), np.array([chances @ (lives == state) for state in range(2)]) / chances.sum()


def test_the_likelihood_equals_the_sum_over_paths_with_and_without_enumeration():
    expected = sum(np.log(given(*animal)[0]) for animal in zip(HISTORIES, PUT_IN, strict=True))
    expected += AUGMENT * np.log(given("0000", 0)[0])
    assert cmr.log_likelihood(MODEL, DATA, VALUES) == pytest.approx(expected)
    with jax.enable_x64(True):
        assert jax.jit(cmr.likelihood(MODEL, DATA))(
            VALUES | {"b": np.array(B), "pi": np.array(PI), "phi": np.array(PHI), "psi": np.array(PSI)}
        ) == pytest.approx(expected)


def test_sizes_by_state_and_states_have_the_exact_conditional_means():
    problem = Problem(MODEL, DATA)
    by_animal = np.array([given(*animal)[1] for animal in zip(HISTORIES, PUT_IN, strict=True)])
    drawn = problem.labelled(problem.values_of(VALUES).repeat(20_000, 1), np.random.default_rng(0))
    found = [[drawn[f"N[{state},{t}]"].mean() for t in range(1, 5)] for state in "AB"]
    assert found == pytest.approx(by_animal.sum(0) + AUGMENT * given("0000", 0)[1], abs=0.04)
    assert (drawn["N_super"] == 2 + sum(drawn[f"B[{t}]"] for t in range(1, 5))).all()
    table = states.table(Route(problem, EXACT), problem.values_of(VALUES))
    assert table[["A", "B"]].to_numpy() == pytest.approx(by_animal.swapaxes(1, 2).reshape(-1, 2))


def test_an_imputed_covariate_is_summed_over_for_the_animals_never_caught():
    model = cmr.JollySeber(p="~ sex", impute={"sex": "~ 1"}, augment=AUGMENT)
    data = cmr.Histories(["1101", "0110", "0011", "1000"], covariates={"sex": ["F", "M", None, "F"]})
    values = {"b": B, "phi": 0.8, "p": [0.3, 0.6], "sex[F]": 0.45, "sex[M]": 0.55, "inclusion": INCLUSION}

    def chances(history):
        return [0.45, 0.55] * np.array(
            [oracle.jolly_seber(history, B, INCLUSION, [0.8] * 3, [p] * 4) for p in (0.3, 0.6)]
        )

    known = chances("1101")[0] * chances("0110")[1] * chances("0011").sum() * chances("1000")[0]
    expected, problem = np.log(known) + AUGMENT * np.log(chances("0000").sum()), Problem(model, data)
    assert cmr.log_likelihood(model, data, values) == pytest.approx(expected)
    assert Route(problem, EXACT).pooling.density.log_likelihood(
        problem.design.split(problem.values_of(values))
    ) == pytest.approx(expected)


@pytest.mark.slow
def test_a_covariates_model_describes_the_population_and_not_the_catch():
    model = cmr.JollySeber(p="~ mass", impute={"mass": "~ 1"})
    values = {"phi": 0.8, "b": 0.2, "p:Intercept": -1, "p:mass": 1, "mass:Intercept": 0, "mass:sd": 1}
    data = cmr.simulate(model, values, occasions=5, superpopulation=1500, seed=1)
    table = cmr.mle(model, data, starts=1).summary()
    assert (
        data.covariates.mass.mean() > 0.3
        and abs(table.estimate["mass:Intercept"]) < 3 * table.se["mass:Intercept"] < 0.3
    )
    assert table.lower["N_super"] < 1500 < table.upper["N_super"]


def test_the_mean_stay_is_the_time_present_for_each_animal():
    values = {"phi": 0.6, "p": 0.6, "b": [0.5, 0.3, 0.2, 0, 0, 0, 0, 0, 0, 0, 0, 0]}
    data = cmr.simulate(cmr.JollySeber(), values, occasions=12, superpopulation=3000, intervals=[2] * 11, seed=1)
    stay = cmr.mle(cmr.JollySeber(), data, starts=1).estimates("stay").iloc[0]
    assert stay.lower < 2 / (1 - 0.6**2) < stay.upper < 1.1 * stay.lower
