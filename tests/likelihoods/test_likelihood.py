"""Every model's likelihood, simulator and state probabilities against sums over paths, and values worked by hand."""

from collections import Counter
from dataclasses import replace

import jax
import numpy as np
import oracle
import pytest
from oracle import CASES
from scipy import integrate, special, stats

import cmrjax as cmr
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Route
from cmrjax.checks import states
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.marray import Lags, Margins

every_model = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def by_row(model, data, values):
    problem = Problem(model, data)
    return np.exp(problem.pointwise(problem.values_of(values))[0])[problem.pool.inverse]


@every_model
def test_filter_is_the_sum_over_paths_and_all_histories_sum_to_one(case):
    expected = oracle.possible(case, 4)
    found = by_row(case.model, cmr.Histories(list(expected)), case.values)
    assert found == pytest.approx(list(expected.values()), rel=1e-12)
    assert found.sum() == pytest.approx(1 if case.joint else len(case.marks), abs=1e-12)


@every_model
def test_simulated_frequencies_match_the_likelihood(case):
    releases = [30_000, 0, 0] if case.joint else dict.fromkeys(case.marks, [30_000, 0, 0])
    counts = Counter(cmr.simulate(case.model, case.values, occasions=4, releases=releases, seed=3).to_frame().ch)
    expected = oracle.possible(case, 4)
    assert set(counts) <= set(expected)
    test = stats.chisquare([counts[history] for history in expected], 30_000 * np.array(list(expected.values())))
    assert test.pvalue > 1e-3


@every_model
def test_the_fast_route_handles_cohorts_removals_and_gaps(case):
    rng = np.random.default_rng(0)
    histories = [history for start in range(4) for history in oracle.possible(case, 4, start)]
    if "trap" not in repr(case.model):
        histories += [h[:2] + "." + h[3] for h in histories if h[2] == "0" and h[:2] != "00"]
    freq = rng.integers(1, 9, 2 * len(histories)) * np.repeat([1, -1], len(histories))
    expected = sum(
        abs(n) * np.log(oracle.probability(case, h, n < 0)) for h, n in zip(2 * histories, freq, strict=True)
    )
    data = cmr.Histories(2 * histories, freq=freq)
    assert cmr.log_likelihood(case.model, data, case.values) == pytest.approx(expected, rel=1e-12)
    problem = Problem(case.model, data)
    fast = problem.target.log_likelihood(problem.design.split(problem.values_of(case.values)))
    assert fast == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", ["cjs", "one way", "emigration", "live dead", "disease", "mixture", "memory"])
def test_state_probabilities_match_enumeration(name):
    case = CASES[name]
    histories = list(oracle.possible(case, 4))
    problem = Problem(case.model, cmr.Histories(histories))
    table = states.table(Route(problem), problem.values_of(case.values))
    for row, history in enumerate(histories):
        expected = np.zeros((4, table.shape[1] - 1))
        for path, chance in oracle.paths(case, history):
            expected[range(4), path] += chance
        expected /= expected[0].sum()
        assert table.loc[row].to_numpy()[:, 1:] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "model", "route"),
    [
        ("cjs", cmr.CJS(phi="~ time + mass", p="~ sex * trap"), Margins),
        ("cjs", cmr.CJS(phi="~ age", p="~ cohort + Time"), Margins),
        ("seber", cmr.Recovery(s="~ bins(Age, 0, 1) + mass", r="~ sex:time"), Margins),
        ("cjs", cmr.CJS(phi="~ sex + (1 | id)", p="~ trap + time"), Margins),
        ("multistate", cmr.Multistate(p="~ state + (1 | id)"), Lags),
        ("multistate", cmr.Multistate(phi="~ state + own"), Lags | Filter),
        ("cjs", cmr.CJS(phi="~ own"), Margins),
        ("seber", cmr.Recovery(s="~ bins(Age, 0, 1)", r="~ sex"), Margins),
        ("trap response", cmr.TrapResponse(p="~ trap + time"), Margins),
        ("multistate", cmr.Multistate(phi="~ state:time", p="~ state + trap", psi="~ state:to + sex"), Lags),
        ("one way", CASES["one way"].model, Lags),
        ("live dead", cmr.LiveDead(s="~ (1 | time)", p="~ sex"), Lags),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
@pytest.mark.slow
def test_marray_equals_filter_in_value_and_gradient(name, model, route):
    rng = np.random.default_rng(1)
    events = cmr.simulate(CASES[name].model, CASES[name].values, occasions=6, releases=300, seed=1).events
    covariates = {"sex": rng.choice(["F", "M"], 1500), "mass": rng.normal(50, 5, 1500).round(1)}
    covariates["own"] = rng.permutation(1500) // 2
    data = cmr.Histories(
        events, freq=rng.choice([1, 2.5, -1], 1500), covariates=covariates, intervals=[1, 2, 0.5, 1, 1]
    )
    problem = Problem(model, data)
    assert isinstance(problem.target.form, route)
    assert_route_is_the_filter(problem)


def test_single_cohorts_need_only_their_own_chance_of_never_being_seen_again():
    problem = Problem(cmr.Recovery("~ bins(Age, 0, 1, 2)", "~ bins(Age, 0, 1)"), cmr.red_kites())
    assert problem.target.form.encounters.since is not None
    assert_route_is_the_filter(problem)


def assert_route_is_the_filter(problem):
    filtered = replace(problem.target, form=problem.filter, animals=problem.pool.weight)
    with jax.enable_x64(True):
        x = problem.design.generic(5)[:, 0]
        one, other = (jax.jit(jax.value_and_grad(lambda x, t: t(x)))(x, t) for t in (problem.target, filtered))
    assert float(one[0]) == pytest.approx(float(other[0]), rel=1e-12)
    assert np.asarray(one[1]) == pytest.approx(np.asarray(other[1]), rel=1e-8, abs=1e-8)
    # The gradient of a gather is written by hand, so check it against differences as well.
    steps = 1e-6 * np.eye(len(x))[:, :: max(len(x) // 6, 1)]
    slopes = [(problem.target(x + step) - problem.target(x - step)) / 2e-6 for step in steps.T]
    assert np.asarray(one[1]) @ (steps / 1e-6) == pytest.approx(slopes, rel=1e-4, abs=1e-4)


def test_an_marray_gives_the_likelihood_of_its_histories():
    for name in ("cjs", "cjs by trap", "multistate", "emigration"):
        case = CASES[name]
        data = cmr.simulate(case.model, case.values, occasions=6, releases=100, seed=2)
        expected = cmr.log_likelihood(case.model, data, case.values)
        assert cmr.log_likelihood(case.model, data.marray(), case.values) == pytest.approx(expected)
        assert cmr.log_likelihood(case.model, cmr.MArray(data.marray().counts), case.values) == pytest.approx(expected)
    case = CASES["seber"]
    data = cmr.simulate(case.model, case.values, occasions=6, releases=100, seed=2)
    found = cmr.log_likelihood(case.model, data.marray(recoveries=True), case.values)
    assert found == pytest.approx(cmr.log_likelihood(case.model, data, case.values))
    with pytest.raises(cmr.InputError, match="releases the dead again"):
        cmr.log_likelihood(case.model, data.marray(), case.values)


CJS = {"phi": 0.8, "p": 0.5}


def test_values_worked_by_hand():
    assert cmr.log_likelihood(cmr.CJS(), cmr.Histories(["100"]), CJS) == pytest.approx(np.log(0.44))
    assert cmr.log_likelihood(cmr.CJS(), cmr.Histories(["100", "001"]), CJS) == pytest.approx(np.log(0.44))
    spaced = cmr.Histories(["101"], intervals=[2, 0.5])
    assert cmr.log_likelihood(cmr.CJS(), spaced, CJS) == pytest.approx(np.log(0.8**2.5 * 0.25))
    middle = 0.8 * 0.7 * 0.8 * 0.7 + 0.8 * 0.3 * 0.6 * 0.4
    found = cmr.log_likelihood(CASES["multistate"].model, cmr.Histories(["A.A"]), oracle.TWO)
    assert found == pytest.approx(np.log(middle * 0.7))


def test_a_last_occasion_release_changes_neither_labels_nor_priors():
    def density(histories, mass):
        problem = Problem(cmr.CJS(phi="~ mass", p="~ cohort"), cmr.Histories(histories, covariates={"mass": mass}))
        return problem.design.labels, problem.target(np.full(problem.design.size, 0.3))

    labels, value = density(["110", "011", "100"], [1, 2, 4])
    assert density(["110", "011", "100", "001", "001"], [1, 2, 4, 90, np.nan]) == (labels, pytest.approx(value))


def test_an_occasion_without_releases_keeps_its_place():
    problem = Problem(
        cmr.CJS(phi="~ time", p="~ time"), cmr.Histories(["0101", "0001", "0100"], times=range(2001, 2005))
    )
    assert problem.design.labels == ("phi[2002]", "phi[2003]", "p[2003]", "p[2004]")


def test_three_hundred_occasions_do_not_underflow():
    data, values = cmr.Histories(["1" + "01" * 149 + "1"]), {"phi": 0.1, "p": 0.01}
    expected = 299 * np.log(0.1) + 150 * np.log(0.01) + 149 * np.log(0.99)
    assert cmr.log_likelihood(cmr.CJS(), data, values) == pytest.approx(expected)
    mixed = values | {"p": [0.01, 0.01], "pi": [0.5, 0.5]}
    with jax.enable_x64(True):
        assert float(cmr.likelihood(cmr.CJS(), data)(values)) == pytest.approx(expected)
        assert float(cmr.likelihood(cmr.Mixture(), data)(mixed)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "histories"),
    [
        (CASES["one way"].model, ["A0C0", "AB00"]),
        (cmr.CJS(p="~ time", fixed={"p[2]": 0, "p[3]": 1}), ["1010", "1011", "1000"]),
        (cmr.Disease(fixed={"p": 1, "psi[infected,healthy]": 0, "phi[healthy]": 1}), ["1120", "1221"]),
        (cmr.JollySeber(fixed={"p": 1, "b[2]": 0}), ["1100", "0011"]),
    ],
)
@pytest.mark.slow
def test_fixed_zeros_and_ones_leave_a_finite_gradient(model, histories):
    problem = Problem(model, cmr.Histories(histories, intervals=[0.5, 1, 1]))
    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(problem.target.flat))(problem.design.generic()[:, 0])
    assert float(value) == pytest.approx(problem.log_likelihood(problem.design.values(problem.design.generic())))
    assert np.isfinite(gradient).all()


def test_a_covariate_may_be_missing_before_first_capture():
    mass = np.array([[1.0, 2, np.nan], [np.nan, 3, np.nan]])
    data, values = (
        cmr.Histories(["111", "011"], covariates={"mass": mass}),
        {"phi:Intercept": 0, "phi:mass": 0.5, "p": 1},
    )
    assert cmr.log_likelihood(cmr.CJS(phi="~ mass"), data, values) == pytest.approx(
        np.log(special.expit([0.5, 1, 1.5])).sum()
    )
    with pytest.raises(cmr.InputError, match=r"mass is missing in row 2 .* at occasion 1"):
        cmr.log_likelihood(cmr.CJS(phi="~ mass"), cmr.Histories(["111", "101"], covariates={"mass": mass}), values)


def test_ten_tenths_sum_to_one():
    values = {"phi": 0.8, "p": 0.5, "psi": np.full((10, 10), 0.1)}
    found = cmr.log_likelihood(cmr.Multistate(states=list("ABCDEFGHIJ")), cmr.Histories(["AJ"]), values)
    assert found == pytest.approx(np.log(0.04))


@pytest.mark.parametrize("phi", [[0.5, 0.5], [0.5] * 4, [0.5], 1.2, np.nan, "high"])
def test_wrong_values_are_refused_by_likelihood_and_simulator_alike(phi):
    model, values = cmr.CJS(phi="~ time"), {"phi": phi, "p": 0.5}
    with pytest.raises(cmr.InputError, match="phi"):
        cmr.log_likelihood(model, cmr.Histories(["1011"]), values)
    with pytest.raises(cmr.InputError, match="phi"):
        cmr.simulate(model, values, occasions=4, releases=5)


@pytest.mark.parametrize("sd", [0.1, 4])
def test_quadrature_matches_brute_force(sd):
    histories = ["1" * 12, "1" + "0" * 11, "101101001110", "100000000001"]

    def integrand(z, history):
        case = CASES["cjs"]._replace(step=lambda _: oracle.sites([0.8], [special.expit(0.3 + sd * z)], [[1]]))
        move, see = case.step(0)
        alive = np.array([1.0, 0])
        for code in history[1:]:
            alive = alive @ move * see[:, int(code)]
        return alive.sum() * stats.norm.pdf(z)

    expected = [
        integrate.quad(integrand, -9, 9, (h,), epsabs=0, epsrel=1e-11, points=[-1, 0, 1], limit=200)[0]
        for h in histories
    ]
    found = by_row(cmr.CJS(p="~ (1 | id)"), cmr.Histories(histories), {"phi": 0.8, "p:Intercept": 0.3, "p:sd(id)": sd})
    assert found == pytest.approx(expected, rel=1e-7)


def test_two_effects_of_id_are_independent():
    values = {"phi:Intercept": 1.0, "phi:sd(id)": 1.0, "p:Intercept": 0.0, "p:sd(id)": 2.0}

    def moment(mean, sd):
        return integrate.quad(lambda z: special.expit(mean + sd * z) ** 2 * stats.norm.pdf(z), -9, 9)[0]

    found = by_row(cmr.CJS(phi="~ (1 | id)", p="~ (1 | id)"), cmr.Histories(["111"]), values)
    assert found == pytest.approx([moment(1, 1) * moment(0, 2)], rel=1e-7)


def test_models_that_must_agree():
    data = cmr.Histories(["1.011", "11010", "0110.", "10001"], freq=[3, -2, 5, 1])
    values = {"phi": 0.7, "p": [0.8, 0.3]}
    assert cmr.log_likelihood(cmr.TrapResponse(), data, values) == pytest.approx(
        cmr.log_likelihood(cmr.CJS(p="~ trap"), data, values)
    )

    values = {"phi": [0.3, 0.7], "p": 0.4}
    aged = cmr.Histories(["1011", "0110", "1101"], covariates={"first": [0, 0, 1]}, initial_age="first")
    by_class = cmr.log_likelihood(cmr.AgeClasses(), cmr.Histories(["1022", "0120", "2202"]), values)
    assert by_class == pytest.approx(cmr.log_likelihood(cmr.CJS(phi="~ bins(Age, 0, 1)"), aged, values))

    data = cmr.Histories(["1021", "2201", "0120"])
    forgetful = cmr.log_likelihood(cmr.Memory(psi="~ state:to"), data, oracle.TWO | {"pi": [[0.2, 0.8], [0.6, 0.4]]})
    assert forgetful == pytest.approx(cmr.log_likelihood(cmr.Multistate(), data, oracle.TWO))


def test_data_sets_share_parameters_by_label():
    early = cmr.Histories(["110", "101"], times=[2001, 2002, 2003], time_covariates={"rain": [1, 2]})
    late = cmr.Histories(["1101", "0110"], times=range(2002, 2006), time_covariates={"rain": [2, 5, 3]})
    phi = {"phi[2001]": 0.5, "phi[2002]": 0.6, "phi[2003]": 0.7, "phi[2004]": 0.8}
    p = {"p:Intercept": 0.1, "p:rain": 0.2, "p:Time": -0.3}
    model = cmr.CJS(phi="~ time", p="~ rain + Time")
    apart = cmr.log_likelihood(model, early, {"phi": [0.5, 0.6]} | p)
    apart += cmr.log_likelihood(model, late, {"phi": [0.6, 0.7, 0.8]} | p | {"p:Intercept": 0.1 - 0.3})
    assert cmr.log_likelihood(model, [late, early], phi | p) == pytest.approx(apart)


def test_a_closed_period_has_no_death_or_movement():
    data = cmr.Histories(["AABB", "A00B"], intervals=[0, 1, 0])
    expected = 0.7 * 0.8 * 0.3 * 0.4 * 0.4 * 0.3 * 0.8 * 0.3 * 0.6 * 0.4
    assert cmr.log_likelihood(cmr.Multistate(), data, oracle.TWO) == pytest.approx(np.log(expected))
    with pytest.raises(cmr.InputError, match="row 1.*impossible"):
        cmr.log_likelihood(cmr.Multistate(), cmr.Histories(["ABBB"], intervals=[0, 1, 0]), oracle.TWO)


@pytest.mark.slow
def test_likelihood_is_a_pure_jax_function():
    data = cmr.simulate(cmr.Multistate(), oracle.TWO, occasions=5, releases=40, seed=1)
    function = cmr.likelihood(cmr.Multistate(), data)
    assert function.labels[:2] == ("phi[1]", "phi[2]")

    def of_phi(phi):
        return function(oracle.TWO | {"phi": [phi, 0.6]})

    def exact(phi):
        return cmr.log_likelihood(cmr.Multistate(), data, oracle.TWO | {"phi": [phi, 0.6]})

    points = np.array([0.5, 0.7])
    assert np.asarray(jax.jit(jax.vmap(of_phi))(points)) == pytest.approx([exact(0.5), exact(0.7)], rel=1e-5)
    with jax.enable_x64(True):
        assert float(jax.grad(of_phi)(0.7)) == pytest.approx((exact(0.70001) - exact(0.69999)) / 2e-5, rel=1e-6)
        assert float(jax.hessian(of_phi)(0.7)) < 0


@pytest.mark.slow
def test_likelihood_inside_an_integrated_population_model():
    import numpyro
    import numpyro.distributions as dist

    function = cmr.likelihood(
        cmr.CJS(), cmr.simulate(cmr.CJS(), {"phi": 0.6, "p": 0.5}, occasions=7, releases=150, seed=1)
    )
    counts = np.random.default_rng(1).poisson(500 * 1.05 ** np.arange(8))

    def integrated():
        phi, p, young = (numpyro.sample(name, dist.Uniform()) for name in ("phi", "p", "young"))
        numpyro.factor("marks", function({"phi": phi, "p": p}))
        numpyro.sample("counts", dist.Poisson(500 * (phi + young) ** np.arange(8)), obs=counts)

    sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(integrated), num_warmup=300, num_samples=500, progress_bar=False)
    sampler.run(jax.random.key(0))
    for name, truth in {"phi": 0.6, "p": 0.5, "young": 0.45}.items():
        draws = np.asarray(sampler.get_samples()[name])
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.1
