"""Goodness of fit, the predictive check, identifiability and model comparison."""

import arviz_base
import arviz_stats
import numpy as np
import oracle
import pytest

import cmrjax as cmr
from cmrjax.binding.problem import Problem
from cmrjax.binding.redundancy import find_redundancy
from cmrjax.binding.routes import Route
from cmrjax.checks import predictive

CJS, DESIGN = {"phi": 0.7, "p": 0.5}, {"occasions": 7, "releases": 200, "seed": 1}
PLAIN = cmr.simulate(cmr.CJS(), CJS, **DESIGN)
TRANSIENTS = cmr.simulate(cmr.CJS(phi="~ bins(Age, 0, 1)"), {"phi": [0.4, 0.8], "p": 0.5}, **DESIGN)
TRAPPED = cmr.simulate(cmr.TrapResponse(), {"phi": 0.8, "p": [0.75, 0.25]}, **DESIGN)


def test_r2ucare_figures(dippers, path):
    table = cmr.goodness_of_fit(dippers, by="sex")[["statistic", "df"]]
    for key, expected in {
        ("male", "3.SR"): (6.778, 5),
        ("female", "2.CT"): (3.250, 4),
        ("female", "3.SM"): (2.041, 3),
    }.items():
        assert table.loc[key].tolist() == pytest.approx(expected, abs=1e-3)
    assert table.loc["all"].to_numpy() == pytest.approx((table.loc["male"] + table.loc["female"]).to_numpy())
    geese = cmr.goodness_of_fit(cmr.read(path("mark/geese.inp")))
    assert geese.loc["3G.SR", ["statistic", "df"]].tolist() == pytest.approx([117.753, 12], abs=1e-3)
    assert geese.loc["WBWA", ["statistic", "df"]].tolist() == pytest.approx([472.855, 20], abs=1e-3)
    assert "Memory" in geese.suggests["WBWA"]
    assert geese.loc["3G.SM", ["statistic", "df"]].tolist() == pytest.approx([302.769, 119], abs=1e-3)
    for test, expected in {"M.ITEC": (68.222, 27), "M.LTEC": (20.990, 19), "total": (982.592, 197)}.items():
        assert geese.loc[test, ["statistic", "df"]].tolist() == pytest.approx(expected, abs=0.1)


def test_details_add_up_and_signs_point_the_right_way():
    for data in (TRANSIENTS, cmr.whooper_swans()):
        table, details = cmr.goodness_of_fit(data), cmr.goodness_of_fit(data, details=True)
        sums = details[["statistic", "df"]].groupby("test", sort=False).sum()
        assert sums.to_numpy() == pytest.approx(table[["statistic", "df"]][:-1].to_numpy())
    assert details.index[0] == ("3G.SR", "1980", "elsewhere")
    assert cmr.goodness_of_fit(TRANSIENTS).signed["3.SR"] > 5 and cmr.goodness_of_fit(TRAPPED).signed["2.CT"] < -5


@pytest.mark.parametrize(("sites", "releases"), [(3, 400), (9, 200)])
def test_the_multistate_test_passes_sound_data_and_finds_a_trap_response(sites, releases):
    values = {"phi": [0.8] * sites, "p": 0.5, "psi": np.full((sites, sites), 0.2 / sites) + 0.8 * np.eye(sites)}
    design = {"occasions": 8, "releases": releases}
    tables = [cmr.goodness_of_fit(cmr.simulate(cmr.Multistate(), values, seed=seed, **design)) for seed in range(4)]
    assert 0.6 < np.mean([table.c_hat["total"] for table in tables]) < 1.2
    trapped = cmr.simulate(cmr.Multistate(p="~ trap"), values | {"p": [0.7, 0.3]}, seed=1, **design)
    assert cmr.goodness_of_fit(trapped).p_value["M.ITEC"] < 1e-4


def test_a_table_by_hand_leaves_out_the_removed():
    data = cmr.Histories(["111", "110", "011", "010", "110"], freq=[30, 10, 20, 40, -25])
    table = cmr.goodness_of_fit(data)
    assert table.loc["3.SR", ["statistic", "df"]].tolist() == pytest.approx([100 * 1000**2 / (40 * 60 * 50 * 50), 1])
    assert table.df.tolist() == [1, 0, 0, 0, 1]


def test_contingency_tests_find_transients_and_trap_response():
    plain, transients, trapped = map(cmr.goodness_of_fit, (PLAIN, TRANSIENTS, TRAPPED))
    assert list(plain.index) == ["3.SR", "3.SM", "2.CT", "2.CL", "total"]
    assert plain.p_value.min() > 0.01 and plain.c_hat["total"] == pytest.approx(
        plain.statistic["total"] / plain.df["total"]
    )
    assert (
        transients.p_value["3.SR"] < 1e-6 < transients.p_value["2.CT"] and "transients" in transients.suggests["3.SR"]
    )
    assert trapped.p_value["2.CT"] < 1e-6 < trapped.p_value["3.SR"] and "TrapResponse" in trapped.suggests["2.CT"]
    assert cmr.goodness_of_fit(TRAPPED.marray()).loc["2.CT"].equals(trapped.loc["2.CT"])


def test_a_code_for_the_dead_is_not_tested_as_a_state():
    with pytest.raises(cmr.InputError, match="after code 2"):
        cmr.goodness_of_fit(cmr.simulate(*oracle.CASES["live dead"][:2], **DESIGN))


def test_predictive_check_finds_them_too():
    plain, transients, trapped = (
        cmr.fit(cmr.CJS(), data, seed=1).predictive_check() for data in (PLAIN, TRANSIENTS, TRAPPED)
    )
    assert max(transients.p_value, trapped.p_value) < 0.01 and 0.05 < plain.p_value < 0.95


JOLLY_SEBER = cmr.JollySeber(p="~ (1 | id)"), {"phi": 0.7, "p": 0.5, "p:sd(id)": 1, "b": 0.2, "inclusion": 0.5}


@pytest.mark.parametrize("name", [*oracle.CASES, "jolly-seber"])
@pytest.mark.slow
def test_predictive_check_is_calibrated_at_the_truth(name):
    """Data from the model stray from the expected m-array just as far as its replicates do."""
    model, values = oracle.CASES[name][:2] if name in oracle.CASES else JOLLY_SEBER
    size, checks = {"releases": 2000} if name in oracle.CASES else {"superpopulation": 8000}, []
    for seed in range(12):
        problem = Problem(model, cmr.simulate(model, values, occasions=5, seed=seed, **size))
        checks.append(
            predictive.check(Route(problem), np.repeat(problem.values_of(values), 20, 1), np.random.default_rng(seed))
        )
    assert 0.25 < np.mean([check.p_value for check in checks]) < 0.75


def confounded(model, data):
    return find_redundancy(Problem(model, data)).groups


def test_known_redundancies():
    assert confounded(cmr.CJS("~ time", "~ time"), PLAIN) == [["phi[6]", "p[7]"]]
    assert confounded(cmr.CJS("~ time", "~ trap * time"), TRAPPED)
    assert confounded(cmr.TrapResponse("~ time", "~ trap * time"), TRAPPED)
    assert not confounded(cmr.TrapResponse(p="~ trap + time"), TRAPPED)
    assert not confounded(cmr.CJS("~ (1 | time)", "~ time"), PLAIN)
    by_age = cmr.Recovery("~ bins(Age, 0, 1)", "~ bins(Age, 0, 1)")
    assert confounded(by_age, cmr.red_kites()[0]) == [["s[0]", "r[0]", "r[1+]"]]
    assert not confounded(cmr.Recovery("~ bins(Age, 0, 1, 2)", "~ bins(Age, 0, 1)"), cmr.red_kites())
    flooded = cmr.Histories(PLAIN.events, covariates={"x": 3.0}, time_covariates={"flood": [0, 1, 0, 0, 0, 0]})
    assert confounded(cmr.CJS("~ time + flood"), flooded) == [["phi:time[2]", "phi:flood"]]
    assert confounded(cmr.CJS("~ x"), flooded) == [["phi:Intercept", "phi:x"]]
    for model in (cmr.JollySeber("~ time", "~ time"), cmr.JollySeber("~ time", "~ time")._for_mle()):
        found = find_redundancy(Problem(model, PLAIN))
        assert found.null.shape[1] == 2
        assert {"p[1]", "b[1]", "phi[6]", "p[7]"} <= set(sum(found.groups, []))
        assert not {"phi[3]", "p[3]"} & set(sum(found.groups, []))


def test_sparse_data_are_not_mistaken_for_redundancy():
    assert not confounded(cmr.CJS("~ time"), cmr.Histories(["100000", "110000"]))


def test_users_hear_of_confounding_without_asking():
    with pytest.warns(cmr.ConvergenceWarning, match=r"confounded.*phi\[6\], p\[7\]"):
        table = cmr.fit(cmr.CJS("~ time", "~ time"), PLAIN, seed=1).identifiability()
    assert list(table.index[table.confounded]) == ["phi[6]", "p[7]"] and table.confounded_with["p[7]"] == "phi[6]"
    assert table.weak["p[7]"] and not table.weak["p[4]"]


def test_overlap_of_two_known_densities():
    fit = cmr.fit(cmr.CJS(fixed={"p": 1}), cmr.Histories(["11"]), draws=4000, seed=1)
    assert fit.identifiability().overlap["phi"] == pytest.approx(0.75, abs=0.02)


def test_marks_figures(dippers):
    with pytest.warns(cmr.ConvergenceWarning, match="confounded"):
        full = cmr.mle(cmr.CJS("~ time", "~ time"), dippers)
    assert (-2 * full.loglik, full.n_parameters) == (pytest.approx(656.9502, abs=1e-4), 11)
    assert list(full.summary().index[full.summary().se.isna()]) == ["phi[6]", "p[7]"] and not full.boundary
    table = cmr.compare({"time": full, "constant": cmr.mle(cmr.CJS(), dippers)})
    assert table.aicc.iloc[0] == pytest.approx(670.866, abs=1e-3) and table.index[0] == "constant"
    assert table.weight.sum() == pytest.approx(1)


@pytest.mark.slow
def test_loo_on_pooled_histories_equals_arviz_on_single_ones():
    data = cmr.simulate(cmr.CJS(), CJS, occasions=4, releases=40, groups={"sex": ["F", "M"]}, seed=1)
    fits, expected = {formula: cmr.fit(cmr.CJS(formula), data, seed=1) for formula in ("~ 1", "~ sex")}, {}
    for formula, fit in fits.items():
        rows = []
        for history, sex in data.to_frame()[["ch", "sex"]].to_numpy():
            phi, p = fit.draws("phi" if formula == "~ 1" else f"phi[{sex}]"), fit.draws("p")
            alive, dead = 1, 0
            for code in history.lstrip("0")[1:]:
                alive, dead = alive * phi * (p if code == "1" else 1 - p), (dead + alive * (1 - phi)) * (code == "0")
            rows.append(np.log(alive + dead))
        tree = arviz_base.from_dict({"posterior": {"p": p}, "log_likelihood": {"y": np.stack(rows, -1)}})
        expected[formula] = arviz_stats.loo(tree, pointwise=True, reff=fit.summary().ess_bulk.mean() / p.size)
    table = cmr.compare(fits)
    for formula, loo in expected.items():
        se = float(loo.elpd_i.std()) * len(data) ** 0.5  # versions of ArviZ differ on dividing by n or n - 1
        assert table.loc[formula, ["elpd", "se", "p_loo"]].tolist() == pytest.approx([loo.elpd, se, loo.p], rel=1e-8)
    gaps = (expected["~ 1"].elpd_i - expected["~ sex"].elpd_i).to_numpy()
    assert table[["elpd_diff", "dse"]].iloc[1].tolist() == pytest.approx(
        [abs(gaps.sum()), gaps.std() * len(gaps) ** 0.5]
    )


@pytest.mark.slow
def test_loo_prefers_the_true_model_and_warns_of_influential_animals():
    fits = {"plain": cmr.fit(cmr.CJS(), TRAPPED, seed=1), "trap": cmr.fit(cmr.TrapResponse(), TRAPPED, seed=1)}
    table = cmr.compare(fits)
    assert table.index[0] == "trap" and table.elpd_diff["plain"] > 3 * table.dse["plain"]
    lonely = cmr.fit(cmr.CJS(fixed={"p": 1}), cmr.Histories(["1111111111", "1000000000"], freq=[1, 1]), seed=1)
    with pytest.warns(cmr.ConvergenceWarning, match="Pareto k"):
        cmr.compare({"lonely": lonely})


@pytest.mark.slow
def test_compare_refuses_what_cannot_be_compared():
    fit = cmr.fit(cmr.CJS(), PLAIN, seed=1)
    for other, message in [
        (cmr.fit(cmr.CJS(), TRAPPED, seed=1), "different data"),
        (cmr.fit(cmr.JollySeber(), PLAIN, seed=1), "unconditional"),
        (cmr.mle(cmr.CJS(), PLAIN), "all from mle"),
    ]:
        with pytest.raises(cmr.InputError, match=message):
            cmr.compare({"one": fit, "other": other})
