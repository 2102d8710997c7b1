"""Known fates, nests, resightings and causes of death, against estimators and sums written by hand."""

import itertools

import numpy as np
import oracle
import pandas as pd
import pytest
from calibration_families import every_third_day
from scipy import integrate, special, stats

import cmrjax as cmr
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Route
from cmrjax.checks import predictive


def in_pairs(histories, **columns):
    return cmr.read(pd.DataFrame({"ch": histories} | columns), format="live-dead")


def nests(records, **columns):
    table = pd.DataFrame(records, columns=["FirstFound", "LastPresent", "LastChecked", "Fate"])
    return cmr.read(table.assign(**columns))


def test_survival_by_time_is_kaplan_and_meiers_with_staggered_entry():
    rng = np.random.default_rng(0)
    start = rng.integers(0, 8, 300)
    death, lost = start + rng.geometric(0.15, 300), np.minimum(start + rng.geometric(0.1, 300), 12)
    table = pd.DataFrame(
        {"id": range(300), "start": start, "end": np.minimum(death, lost), "fate": 1 * (death <= lost)}
    )
    at_risk = np.array([((table.start < t) & (t <= table.end)).sum() for t in range(1, 13)])
    deaths = np.array([table.fate[table.end == t].sum() for t in range(1, 13)])
    curve = cmr.mle(cmr.KnownFate("~ time"), cmr.read(table)).estimates("cumulative")
    expected = np.cumprod(1 - deaths / at_risk)
    greenwood = expected * np.sqrt(np.cumsum(deaths / at_risk / (at_risk - deaths)))
    assert list(curve.time) == [str(t) for t in range(13)]
    assert list(curve.estimate) == pytest.approx([1, *expected], abs=1e-6)
    assert list(curve.se[1:]) == pytest.approx(greenwood, rel=1e-3)


def test_known_fates_count_only_the_intervals_at_risk():
    data = in_pairs(["10001011", "00101000", "10101010", "00000011"])
    s, model = [0.9, 0.8, 0.7, 0.6], cmr.KnownFate("~ time")
    expected = np.log([0.9 * 0.7 * 0.4, 0.8 * 0.7, 0.9 * 0.8 * 0.7 * 0.6, 0.4]).sum()
    assert cmr.log_likelihood(model, data, {"s": s}) == pytest.approx(expected)

    def of_one_animal(lived, died):
        return integrate.quad(
            lambda z: stats.norm.pdf(z) * special.expit(1 + z) ** lived * special.expit(-1 - z) ** died, -9, 9
        )[0]

    expected = np.log([of_one_animal(2, 1), of_one_animal(2, 0), of_one_animal(4, 0), of_one_animal(0, 1)]).sum()
    assert cmr.log_likelihood(cmr.KnownFate("~ (1 | id)"), data, {"s:Intercept": 1, "s:sd(id)": 1}) == pytest.approx(
        expected
    )


def test_a_nest_is_summed_over_the_days_on_which_it_could_have_failed():
    records, ages = [(1, 3, 7, 1), (2, 8, 8, 0), (4, 4, 5, 1), (3, 5, 8, 0)], [2, 0, 5, 1]
    expected = 0.0
    for (found, active, checked, failed), age in zip(records, ages, strict=True):
        s = special.expit(1 + 0.1 * (age + np.arange(checked - found)))
        on_each_day = [s[:day].prod() * (1 - s[day]) for day in range(active - found, checked - found)]
        expected += np.log(sum(on_each_day) if failed else s[: active - found].prod())
    found = cmr.log_likelihood(
        cmr.NestSurvival("~ Age"), nests(records, AgeFound=ages), {"s:Intercept": 1, "s:Age": 0.1}
    )
    assert found == pytest.approx(expected)


@pytest.mark.slow
def test_success_is_the_product_of_daily_survival_over_the_period(path):
    data = cmr.read(path("families/mallard.txt"))
    result = cmr.mle(cmr.NestSurvival("~ Age + PpnGrass", period=35), data)
    daily = result.estimates("s", at={"Age": range(35), "PpnGrass": [0.5]}).estimate
    assert result.estimates("success", at={"PpnGrass": [0.5, 0.9]}).estimate[0] == pytest.approx(daily.prod())
    constant = cmr.mle(cmr.NestSurvival(period=35), data).summary().estimate
    assert constant["success"] == pytest.approx(constant["s"] ** 35)
    dated = cmr.mle(cmr.NestSurvival("~ Time", period=35), data)
    assert dated.estimates("success").estimate[2] == pytest.approx(dated.estimates("s").estimate[2:37].prod())


def barker(history, s=0.7, p=0.4, r=0.3, resight=0.5, resight_dead=0.2, fidelity=(0.8, 0.25)):
    """The sum over being in, out or dead at each occasion."""
    pairs = [history[k : k + 2] for k in range(history.index("1"), len(history), 2)]
    total = 0.0
    for path in itertools.product(["in", "out", "dead"], repeat=len(pairs)):
        chance = 1.0
        for k, (before, after, (caught, fate)) in enumerate(zip(("in", *path), path, pairs, strict=False)):
            if k:
                chance *= (p if caught == "1" else 1 - p) if before == "in" else caught == "0"
            if before == "dead":
                chance *= after == "dead" and fate == "0"
            elif after == "dead":
                chance *= (1 - s) * {"1": r, "2": (1 - r) * resight_dead, "0": (1 - r) * (1 - resight_dead)}[fate]
            else:
                stays = fidelity[before == "out"]
                chance *= s * {"1": 0, "2": resight, "0": 1 - resight}[fate] * (stays if after == "in" else 1 - stays)
        total += chance
    return total


def test_barkers_model_equals_the_sum_over_paths(tmp_path):
    every = map("".join, itertools.product("1", "012", *["01", "012"] * 3))
    chances = {history: chance for history in every if (chance := barker(history))}
    values = {"s": 0.7, "p": 0.4, "r": 0.3, "resight": 0.5, "resight_dead": 0.2, "fidelity": [0.8, 0.25]}
    data = in_pairs(list(chances))
    assert sum(chances.values()) == pytest.approx(1)
    assert cmr.log_likelihood(cmr.Barker(), data, values) == pytest.approx(np.log(list(chances.values())).sum())
    data.write(tmp_path / "pairs.inp")
    assert cmr.read(tmp_path / "pairs.inp") == data
    for model in (cmr.Recovery(), cmr.LiveDead(), cmr.KnownFate()):
        with pytest.raises(cmr.InputError, match="fate '2'.*Barker"):
            cmr.mle(model, data)


CAUSES = {"s": 0.6, "share": [0.25, 0.75], "r": [0.8, 0.2]}


def test_causes_of_death_equal_the_sum_over_paths():
    dying = [0.4 * 0.25, 0.4 * 0.75]
    move = [[0.45, 0.15, *dying, 0], [0, 0.6, *dying, 0], *[[0, 0, 0, 0, 1]] * 3]
    for model, p, values in (
        (cmr.LiveDead(r="~ cause", causes={"shot": 2, "other": 3}), 0.5, CAUSES | {"p": 0.5, "fidelity": 0.75}),
        (cmr.Recovery(r="~ cause", causes={"shot": 2, "other": 3}), 0, CAUSES),
    ):
        see = [[1 - p, p, 0, 0], [1, 0, 0, 0], [0.2, 0, 0.8, 0], [0.8, 0, 0, 0.2], [1, 0, 0, 0]]
        chances = oracle.possible(
            oracle.Case(model, values, "123", "1", oracle.certain(5, "1"), lambda _, see=see: (move, see)), 4
        )
        found = cmr.log_likelihood(model, cmr.Histories(list(chances)), values)
        assert found == pytest.approx(np.log(list(chances.values())).sum())


def test_each_cause_has_its_mortality():
    data = in_pairs(["1010", "1011", "1200", "101H"], freq=[50, 10, 5, 5])
    table = cmr.mle(cmr.KnownFate(causes={"predator": 1, "human": [2, "H"]}), data).summary()
    assert list(table.estimate[["mortality[predator]", "mortality[human]", "s"]]) == pytest.approx(
        [10 / 135, 10 / 135, 115 / 135]
    )
    assert table.se["mortality[human]"] == pytest.approx(np.sqrt(10 * 125 / 135**3), rel=1e-4)


@pytest.mark.slow
def test_seasonal_survival_needs_marking_in_both_seasons():
    model = cmr.Recovery("~ season", "~ season")
    values = {"s[summer]": 0.85, "s[winter]": 0.6, "r[summer]": 0.1, "r[winter]": 0.3}
    design = {"occasions": 9, "time_covariates": {"season": ["summer", "winter"] * 4}, "seed": 1}
    table = cmr.mle(model, cmr.simulate(model, values, releases=3000, **design)).summary()
    assert all(abs(table.estimate[label] - value) < 3 * table.se[label] for label, value in values.items())
    with pytest.warns(cmr.ConvergenceWarning, match=r"confounded.*s\[summer\], s\[winter\]"):
        cmr.mle(model, cmr.simulate(model, values, releases=[3000, 0] * 4, **design))
    by_cause = cmr.Recovery(r="~ cause", causes={"shot": 2, "other": 3})
    with pytest.warns(cmr.ConvergenceWarning, match=r"confounded.*mortality\[shot\]"):
        cmr.mle(by_cause, cmr.simulate(by_cause, CAUSES, occasions=5, releases=500, seed=1))


@pytest.mark.parametrize("model", [cmr.NestSurvival(), cmr.NestSurvival("~ (1 | id)")])
def test_the_predictive_check_of_nests_is_calibrated_at_the_truth(model):
    values, found = {"s": 0.9} | ({"s:sd(id)": 1.5} if model != cmr.NestSurvival() else {}), []
    for seed in range(12):
        problem = Problem(model, every_third_day(cmr.simulate(model, values, occasions=13, releases=40, seed=seed)))
        draws = problem.values_of(values).repeat(20, 1)
        found.append(predictive.check(Route(problem), draws, np.random.default_rng(seed)).p_value)
    assert 0.25 < np.mean(found) < 0.75
