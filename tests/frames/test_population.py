"""Jolly-Seber: the enumerated density, the latent counts, and the published posteriors."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import special, stats

import cmrjax as cmr
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import EXACT, Route
from cmrjax.checks import states

HISTORIES, FREQ = ["1010", "0110", "0001", "1100", "0102", "1200", "0110"], [3, 5, 7, 2, 4, 2, -3]
VALUES = {"phi": [0.8, 0.6, 0.7], "p": [0.3, 0.5, 0.6, 0.4], "b": [0.4, 0.3, 0.1, 0.2], "inclusion": 0.6, "r": 0.25}


def shares(gamma):
    entering = gamma * jnp.cumprod(jnp.append(1, 1 - gamma[:-1]))
    return {"b": entering / entering.sum(), "inclusion": entering.sum()}


@pytest.mark.slow
def test_enumerated_density_and_gradient_equal_a_sum_written_by_hand():
    data, found = cmr.Histories(HISTORIES, freq=FREQ), {}

    def by_hand(values):
        own = {k: v for k, v in values.items() if k != "gamma"} | (shares(values["gamma"]) if "gamma" in values else {})
        rows = zip([*HISTORIES, "0000"], [*FREQ, 40], strict=True)
        return sum(abs(n) * jnp.log(oracle.jolly_seber(history, **own, removed=n < 0, xp=jnp)) for history, n in rows)

    for form in ("superpopulation", "occupancy", "multistate"):
        model = cmr.JollySeber("~ time", "~ time", r="~ 1", parameterization=form, augment=40)
        given = (
            VALUES
            if form == "superpopulation"
            else {k: VALUES[k] for k in ("phi", "p", "r")} | {"gamma": [0.2, 0.3, 0.1, 0.25]}
        )
        with jax.enable_x64(True):
            values = {name: jnp.array(each) for name, each in given.items()}
            found[form], gradient = jax.jit(jax.value_and_grad(cmr.likelihood(model, data)))(values)
            expected, slopes = jax.jit(jax.value_and_grad(by_hand))(values)
        assert float(found[form]) == pytest.approx(float(expected), rel=1e-12)
        assert cmr.log_likelihood(model, data, given) == pytest.approx(float(expected), rel=1e-12)
        for own in (gradient, slopes):  # b sums to 1, so only differences between its slopes mean anything
            own |= {"b": np.diff(own["b"])} if "b" in own else {}
        for name in values:
            assert np.asarray(gradient[name]) == pytest.approx(np.asarray(slopes[name]), rel=1e-9)
    assert float(found["occupancy"]) == pytest.approx(float(found["multistate"]), rel=1e-14)


@pytest.mark.slow
def test_fit_goes_through_numpyros_enumeration(monkeypatch):
    import numpyro

    sites, sample = set(), numpyro.sample
    monkeypatch.setattr(
        numpyro, "sample", lambda name, *more, **options: sites.add(name) or sample(name, *more, **options)
    )
    with pytest.warns(cmr.ConvergenceWarning):
        cmr.fit(cmr.JollySeber(entry="~ Time"), cmr.Histories(["110", "011", "101"]), draws=10, warmup=10, seed=1)
    assert {"inclusion", "entry"} <= sites


def test_an_all_zero_history_by_hand():
    values, data = {"phi": 1, "p": 0.5, "b": [1, 0, 0], "inclusion": 0.5}, cmr.Histories(["111"])
    none, one = (cmr.log_likelihood(cmr.JollySeber(augment=k), data, values) for k in (0, 1))
    assert np.exp(one - none) == pytest.approx(0.5625)


def test_all_histories_sum_to_one_and_the_simulator_agrees():
    model = cmr.JollySeber("~ time", "~ time", r="~ 1", augment=0)
    every = ["".join(codes) for codes in itertools.product("012", repeat=4)]
    valid = [h for h in every if "1" in h and ("2" not in h or (h.count("2") == 1 and h.rstrip("0").endswith("2")))]
    problem = Problem(model, cmr.Histories(valid))
    values = problem.values_of(VALUES | {"inclusion": 1})
    chances = np.append(
        np.exp(problem.pointwise(values)[0])[problem.pool.inverse], problem.matrices(values).arrival.never
    )
    assert chances.sum() == pytest.approx(1)
    data = cmr.simulate(model, VALUES, occasions=4, superpopulation=50_000, seed=1)
    counts = Counter(data.to_frame().ch)
    assert stats.chisquare([*(counts[h] for h in valid), 50_000 - len(data)], 50_000 * chances).pvalue > 1e-3


def alive_given(history, removed, p=VALUES["p"]):
    """P(history, and alive at each occasion), and P(history)."""
    live, alive = [t for t, code in enumerate(history) if code == "1"], np.zeros(4)
    for entry, last in itertools.combinations_with_replacement(range(4), 2):
        fits = all(entry <= t <= last for t in live) and ("2" not in history or last == history.index("2") - 1)
        if fits and (not removed or last == live[-1]):
            chance = 0.6 * VALUES["b"][entry] * np.prod(VALUES["phi"][entry:last])
            chance *= np.prod([p[t] if t in live else 1 - p[t] for t in range(entry, last + 1)])
            if last < 3 and not removed:
                chance *= (1 - VALUES["phi"][last]) * (0.25 if "2" in history else 0.75 if live else 1)
            alive[entry : last + 1] += chance
    return alive, oracle.jolly_seber(history, **VALUES | {"p": p}, removed=removed)


@pytest.mark.parametrize("sd", [0, 1.5])
def test_counts_and_states_have_the_exact_conditional_means(sd):
    model = cmr.JollySeber("~ time", "~ (1 | id)" if sd else "~ 1", r="~ 1", augment=40)
    problem = Problem(model, cmr.Histories(HISTORIES, freq=FREQ))
    values = problem.values_of(VALUES | {"p": 0.4} | ({"p:sd(id)": sd} if sd else {}))
    nodes, weights = special.roots_hermitenorm(40 if sd else 1)
    expected = []
    for history, n in zip([*HISTORIES, "0000"], [*FREQ, 40], strict=True):
        parts = [alive_given(history, n < 0, [special.expit(special.logit(0.4) + sd * z)] * 4) for z in nodes]
        expected.append(weights @ [part[0] for part in parts] / (weights @ [part[1] for part in parts]))
    assert states.table(Route(problem, EXACT), values).alive.to_numpy().reshape(-1, 4) == pytest.approx(
        np.array(expected[:-1]), abs=1e-5
    )
    drawn = problem.labelled(np.repeat(values, 4000, 1), np.random.default_rng(0))
    for t, mean in enumerate(np.abs([*FREQ, 40]) @ np.array(expected)):
        assert abs(drawn[f"N[{t + 1}]"].mean() - mean) < 4 * drawn[f"N[{t + 1}]"].std() / np.sqrt(4000)


def by_time(fit, name, times):
    return np.array([fit.draws(f"{name}[{time}]") for time in times])


def test_counts_respect_the_data_in_every_draw():
    values = {"phi": 0.7, "p": 0.5, "b": [0.34] + [0.11] * 6}
    data = cmr.simulate(cmr.JollySeber(), values, occasions=7, superpopulation=400, seed=1)
    fit, seen = cmr.fit(cmr.JollySeber(), data, seed=1), data.events == "1"
    known = (np.maximum.accumulate(seen, 1) & np.maximum.accumulate(seen[:, ::-1], 1)[:, ::-1]).sum(0)
    alive, entering = by_time(fit, "N", data.times), by_time(fit, "B", data.times)
    assert (alive >= known[:, None, None]).all() and (alive == alive.round()).all()
    assert (entering.sum(0) == fit.draws("N_super")).all()
    assert fit.draws("f[2]") == pytest.approx(entering[2] / alive[1])
    assert fit.draws("lambda[2]") == pytest.approx(alive[2] / alive[1])
    b, inclusion = by_time(fit, "b", data.times), fit.draws("inclusion")
    assert fit.draws("gamma[3]") == pytest.approx(inclusion * b[2] / (1 - inclusion * b[:2].sum(0)))
    assert list(fit.estimates("N").time) == list(data.times)
    with pytest.warns(cmr.ConvergenceWarning, match="Raise augment"):
        cmr.fit(cmr.JollySeber(augment=40), data, seed=1)


def test_with_certain_detection_the_population_is_the_catch():
    data = cmr.simulate(cmr.JollySeber(), {"phi": 0.7, "p": 1, "b": 0.25}, occasions=4, superpopulation=100, seed=1)
    fit = cmr.fit(cmr.JollySeber(fixed={"p": 1}), data, seed=1)
    assert (by_time(fit, "N", data.times) == (data.events == "1").sum(0)[:, None, None]).all()


def test_automatic_augmentation_grows_as_needed():
    values = {"phi": 0.9, "p": 0.05, "b": [0.4] + [0.1] * 6}
    data = cmr.simulate(cmr.JollySeber(), values, occasions=7, superpopulation=8000, seed=1)
    fit = cmr.fit(cmr.JollySeber(), data, seed=1)
    assert fit.augment > 2 * len(data)
    assert fit.draws("N_super").max() < len(data) + fit.augment
    assert abs(fit.draws("N_super").mean() - 8000) < 3 * fit.draws("N_super").std()


@pytest.mark.parametrize(
    ("model", "values", "design", "truth"),
    [
        (
            cmr.JollySeber(phi="~ sex"),
            {"phi[male]": 0.75, "phi[female]": 0.5, "p": 0.4, "b": [0.3] + [0.1] * 7},
            {"occasions": 8, "superpopulation": {"male": 300, "female": 300}},
            {"N_super[male]": 300, "N_super[female]": 300, "N_super": 600, "b[male,2]": 0.1},
        ),
        (
            cmr.JollySeber(entry="~ bins(Time, 0, 1)"),
            {"phi": 0.5, "p": 0.6, "b": [0.4] + [0.1] * 6},
            {"occasions": 7, "superpopulation": 500},
            {"N_super": 500, "b[1]": 0.4, "b[5]": 0.1},
        ),
        (
            cmr.JollySeber(r="~ 1"),
            {"phi": 0.5, "p": 0.6, "r": 0.2, "b": [0.1] * 10},
            {"occasions": 10, "superpopulation": 500},
            {"N_super": 500},
        ),
        (
            cmr.JollySeber(p="~ period"),
            {"phi": 0.7, "p": [0.3, 0.4, 0.5], "b": [0.5, 0.3, 0.2]},
            {"occasions": 9, "superpopulation": 500, "intervals": [0, 0, 1, 0, 0, 2, 0, 0]},
            {"N_super": 500, "p[1]": 0.3, "b[4]": 0.3, "N[1]": 250},
        ),
        (
            cmr.JollySeber(p="~ sex", entry="~ bins(Time, 0, 1)", parameterization="occupancy"),
            {"phi": 0.7, "p[F]": 0.4, "p[M]": 0.6, "entry": [0.2, 0.1, 0.2, 0.1]},
            {"occasions": 6, "superpopulation": {"F": 200, "M": 400}},
            {"N_super[F]": 200, "N_super[M]": 400},
        ),
    ],
    ids=["two sexes", "constant entry", "recoveries", "robust design", "occupancy by sex"],
)
@pytest.mark.slow
def test_studies_recover_their_truth(model, values, design, truth):
    table = cmr.fit(model, cmr.simulate(model, values, seed=2, **design), seed=1).summary()
    for label, value in ({k: v for k, v in values.items() if np.isscalar(v)} | truth).items():
        assert abs(table["mean"][label] - value) < 3.3 * table.sd[label] < max(0.5 * value, 0.15), label


GROUSE = {
    "phi": (0.693, 0.028),
    "p": (0.494, 0.039),
    "N_super": (416, 21),
    "N[1]": (138.6, 16.5),
    "N[7]": (147.2, 15.3),
}


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        (
            "bats.txt",
            {"parameterization": "occupancy", "phi": "~ (1 | time)", "augment": 300},
            {
                "p": (0.725, 0.030),
                "phi:Intercept": (0.743, 0.039),
                "phi:sd(time)": (0.477, 0.350),
                "N_super": (205.9, 6.6),
            },
        ),
        ("grouse.csv", {"parameterization": "occupancy", "augment": 500}, GROUSE),
        ("grouse.csv", {"parameterization": "multistate", "augment": 500}, GROUSE),
        (
            "grouse.csv",
            {"augment": 500},
            {"phi": (0.691, 0.027), "p": (0.506, 0.036), "inclusion": (0.512, 0.03), "N_super": (407, 19)},
        ),
        (
            "woodpeckers.csv",
            {"p": "~ (1 | id)", "augment": 300},
            {"phi": (0.762, 0.022), "p:Intercept": (0.62, 0.06), "p:sd(id)": (0.79, 0.43), "N_super": (295, 24)},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:N_super presses")  # the woodpeckers' long tail reaches the book's 300 on some seeds
@pytest.mark.slow
def test_published_posteriors(path, file, options, expected):
    fit = cmr.fit(cmr.JollySeber(**options), cmr.read(path(f"book/{file}")), seed=1)
    for label, (mean, sd) in expected.items():
        draws = fit.draws(label)
        draws = special.expit(draws) if "Intercept" in label else draws**2 if "sd(time)" in label else draws
        assert abs(draws.mean() - mean) < 0.2 * sd, label


def test_mle_keeps_the_superpopulation_above_the_catch():
    values = {"phi": 0.6, "p": 0.95, "b": 0.2}
    data = cmr.simulate(cmr.JollySeber(), values, occasions=5, superpopulation=200, groups={"sex": ["F", "M"]}, seed=1)
    plain, grouped = cmr.mle(cmr.JollySeber(), data), cmr.mle(cmr.JollySeber("~ sex"), data)
    assert len(data) < plain.summary().lower["N_super"] < plain.summary().estimate["N_super"]
    assert cmr.log_likelihood(cmr.JollySeber(), data, plain.summary().estimate.to_dict()) == pytest.approx(plain.loglik)
    with pytest.raises(cmr.InputError, match="groups of sex"):
        cmr.compare({"plain": plain, "grouped": grouped})


def test_what_cannot_be_known_of_uncaught_animals_is_refused():
    with pytest.raises(cmr.InputError, match="never caught"):
        cmr.JollySeber(phi="~ bins(Age, 0, 1)")
    for data, message in [
        (cmr.Histories(["110", "011"], covariates={"x": [1.5, 2]}), "never caught"),
        (cmr.Histories(["1.1", "011"], covariates={"x": ["a", "a"]}), "unsurveyed"),
        (cmr.Histories(["101"], freq=[1.5], covariates={"x": ["a"]}), "whole animals"),
        (cmr.MArray([[1, 2, 3]], covariates={"x": "a"}), "first caught"),
    ]:
        with pytest.raises(cmr.InputError, match=message):
            cmr.fit(cmr.JollySeber(phi="~ x"), data)
