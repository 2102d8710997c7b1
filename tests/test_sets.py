"""Sets of models: fitting, ranking, overdispersion and averaging."""

import sys
import warnings

import arviz_stats
import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import optimize, stats

import cmrjax as cmr
from cmrjax.binding.problem import Problem
from cmrjax.binding.uniform import Uniform, to_maximise
from cmrjax.checks import psis
from cmrjax.cli import main
from cmrjax.engine import compiler

DATA = cmr.simulate(cmr.CJS("~ sex"), {"phi[F]": 0.75, "phi[M]": 0.65, "p": 0.5}, occasions=5, releases=100, seed=1)


@pytest.fixture(scope="module")
def example(path):
    models = cmr.candidates(cmr.CJS, phi=["~ sex + weight", "~ sex", "~ 1"], p=["~ time", "~ 1"])
    return cmr.mle(models, cmr.read(path("families/example.txt")))


def test_the_published_ranking_and_averages(example):
    assert list(cmr.compare(example).aicc) == pytest.approx(
        [1393.198, 1400.498, 1407.137, 1515.238, 1522.122, 1529.047], abs=0.01
    )
    quasi = cmr.compare(example, c_hat=2)
    assert [quasi.qaicc.iloc[0], *quasi.weight[:2]] == pytest.approx([702.640822, 0.7398191, 0.1978318], rel=1e-5)
    for c_hat, expected in ((None, [0.716679, 0.024733]), (2, [0.7170898, 0.0350684])):
        table = cmr.average(example, c_hat=c_hat).estimates("p").set_index("time")
        assert list(table.loc["4", ["estimate", "se"]]) == pytest.approx(expected, rel=1e-4)


def test_an_average_is_that_of_each_models_own_curve(example, tmp_path):
    average = cmr.average(example, c_hat=20)
    table, expected = average.estimates("phi", at={"weight": [2, 5]}), 0
    for name, weight in average.weights.items():
        at = {
            variable: table[variable]
            for variable in ("sex", "weight")
            if variable in example[name].model.formulas["phi"]
        }
        expected = expected + weight * example[name].estimates("phi", at=at or None).estimate.to_numpy()
    assert len(table) == 4 and list(table.estimate) == pytest.approx(expected)
    assert len(average.plot("phi").axes[0].lines) == 2 and "Apparent survival" in repr(average)
    cmr.compare(example).report(tmp_path / "set.html")
    assert "phi(~ sex + weight) p(~ time)" in (tmp_path / "set.html").read_text("utf-8")


def test_rows_of_an_average_are_combinations_that_occur():
    data = cmr.Histories(DATA.events, time_covariates={"flood": [0, 1, 1, 0]})
    models = {
        "flood": cmr.CJS("~ flood"),
        "time": cmr.CJS("~ time", fixed={"phi[2]": 0.7}),
        "age": cmr.CJS("~ bins(Age, 0, 1)"),
    }
    results = cmr.mle(models, data)
    average = cmr.average(results)
    table = average.estimates("phi").set_index(["time", "Age"])
    own = [results["flood"].estimates("phi").estimate[1], 0.7, results["age"].summary().estimate["phi[1+]"]]
    assert len(table) == 7 and table.estimate["2", "1+"] == pytest.approx(average.weights[list(models)] @ own)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("models", "values", "design", "name"),
    [
        (
            [cmr.Closed("~ sex"), cmr.Closed("~ sex + capture")],
            {"p[F]": 0.3, "p[M]": 0.4},
            {"superpopulation": 200},
            "N",
        ),
        (
            [cmr.Pradel(), cmr.Pradel(seniority="~ time")],
            {"phi": 0.7, "p": 0.6, "f": 0.4},
            {"superpopulation": 500},
            "lambda",
        ),
        ([cmr.Multistate(), cmr.Multistate(psi="~ state:to + Time")], oracle.TWO, {"releases": 200}, "psi"),
        ([cmr.NestSurvival(period=4), cmr.NestSurvival("~ Age", period=4)], {"s": 0.8}, {"releases": 50}, "success"),
    ],
)
def test_any_quantity_can_be_averaged(models, values, design, name):
    results = cmr.mle(
        dict(zip("ab", models, strict=True)), cmr.simulate(models[0], values, occasions=5, seed=1, **design)
    )
    average = cmr.average(results)
    table = average.estimates(name)
    cells, expected = table.drop(columns=["estimate", "se", "lower", "upper"]).assign(key=0), 0
    for model, result in results.items():
        expected += average.weights[model] * cells.merge(result.estimates(name).assign(key=0), how="left").estimate
    assert list(table.estimate) == pytest.approx(list(expected)) and (table.lower < table.estimate).all()


def test_fletchers_c_hat(path, dippers):
    mice = cmr.read(path("families/deer-mouse-nogroup.inp"))
    found = [
        cmr.mle(*job).c_hat for job in ((cmr.CJS(), dippers), (cmr.Closed(), mice), (cmr.Closed("~ capture"), mice))
    ]
    assert found == pytest.approx([1.2858881, 1.5866682, 1.3601608], rel=1e-5)


@pytest.mark.parametrize("name", ["multistate", "seber", "live dead", "disease"])
def test_c_hat_counts_the_possible_histories_and_finds_doubled_data(name):
    case = oracle.CASES[name]
    data = cmr.simulate(case.model, case.values, occasions=4, releases=[4000, 0, 0], seed=1)
    result = cmr.mle(case.model, cmr.Histories(data.events, freq=np.full(4000, 2)))
    chances = {
        history: np.exp(
            cmr.log_likelihood(case.model, [data, cmr.Histories([history])], result.summary().estimate.to_dict())
            - result.loglik / 2
        )
        for history in oracle.possible(case, 4)
    }
    counts = 2 * pd.Series(map("".join, data.events)).value_counts().reindex(chances, fill_value=0)
    cohort = np.zeros(len(counts)) if case.joint else counts.index.str[0]
    expected = counts.groupby(cohort).transform("sum") * pd.Series(chances)
    freedom = len(counts) - len(set(cohort)) - result.n_parameters
    assert result.c_hat == pytest.approx(
        ((counts - expected) ** 2 / expected).sum() / freedom / (counts / expected).mean(), rel=1e-5
    )


def test_an_estimate_on_a_boundary_has_a_profile_interval(tmp_path):
    """With 30 of 30 alive, the lower end is where 2 * 30 * log(1 / s) reaches the chi-square's quantile."""
    data = cmr.read(pd.DataFrame({"ch": ["1010", "1011"], "freq": [20, 10]}), format="live-dead")
    cmr.mle(cmr.KnownFate("~ time"), data).save(tmp_path / "fit.nc")
    result, lower = cmr.load(tmp_path / "fit.nc"), np.exp(-stats.chi2.ppf(0.95, 1) / 60)
    assert result.boundary == ["s[1]"]
    for row in (result.summary().loc["s[1]"], result.estimates("s").iloc[0]):
        assert [row.lower, row.upper] == pytest.approx([lower, 1], abs=1e-5) and np.isnan(row.se)


def test_a_size_on_its_boundary_has_one_too(path):
    mice = cmr.read(path("families/deer-mouse-nogroup.inp"))
    result = cmr.mle(cmr.Closed(), mice)

    def above_the_cut(size):
        return cmr.log_likelihood(cmr.Closed(), mice, {"N": size, "p": 120 / 6 / size}) - result.loglik + 1.920729

    assert list(result.summary().loc["N", ["lower", "upper"]]) == pytest.approx(
        [38, optimize.brentq(above_the_cut, 38, 60)], abs=1e-3
    )


@pytest.mark.parametrize("name", oracle.CASES)
def test_the_shared_form_equals_the_filter(name):
    model, values = oracle.CASES[name][:2]
    problem = Problem(model, cmr.simulate(model, values, occasions=5, releases=30, seed=1))
    density, x = to_maximise(problem), problem.design.generic(seed=5)
    assert isinstance(density, Uniform) or name == "mixture"  # whose order of classes is not linear
    assert density.flat(np.pad(x[:, 0], (0, density.shape[0] - len(x)))) == pytest.approx(
        problem.log_likelihood(problem.design.values(x))
    )


def test_models_of_one_family_share_compiled_code(monkeypatch):
    monkeypatch.setattr(compiler, "_compiled", type(compiler._compiled)())
    results = cmr.mle(cmr.candidates(cmr.CJS, phi=["~ sex", "~ sex + Time", "~ sex:time"], p=["~ 1", "~ sex"]), DATA)
    assert len(results) == 6 and len(compiler._compiled) == 1


def test_a_failure_is_a_row_and_loses_no_other_model():
    with pytest.warns(cmr.ConvergenceWarning, match="1 of 2 models could not be fitted.*Unknown variable 'sx'"):
        results = cmr.mle(cmr.candidates(cmr.CJS, phi=["~ sx", "~ sex"]), DATA)
    table = cmr.compare(results)
    assert list(table.index) == ["phi(~ sex)", "phi(~ sx)"] and table.error.iloc[1].startswith("Unknown variable")
    assert table.weight.iloc[0] == 1 == cmr.average(results).weights.sum()
    with pytest.raises(AttributeError, match="could not be fitted"):
        results["phi(~ sx)"].summary()


@pytest.fixture(scope="module")
def fits():
    return cmr.fit(cmr.candidates(cmr.CJS, phi=["~ 1", "~ sex", "~ time"]), DATA, seed=1)


def test_a_fit_in_a_set_is_the_fit_alone(fits):
    assert fits["phi(~ sex)"].summary().equals(cmr.fit(cmr.CJS("~ sex"), DATA, seed=1).summary())


def test_arviz_agrees_on_loo_and_stacking(fits):
    with warnings.catch_warnings(action="ignore"):
        import arviz

        theirs = arviz.compare(
            {name: fit.pointwise() for name, fit in fits.items()},
            **({} if arviz.__version__[0] == "0" else {"round_to": "none"}),
        )
    ours, average = cmr.compare(fits), cmr.average(fits)
    assert theirs.filter(regex="^elpd(_loo)?$").iloc[:, 0].to_dict() == pytest.approx(ours.elpd.to_dict(), abs=0.02)
    assert theirs.weight.to_dict() == pytest.approx(average.weights.to_dict(), abs=0.03)
    means = {name: fit.estimates("p")["mean"][0] for name, fit in fits.items()}
    assert average.estimates("p")["mean"][0] == pytest.approx(average.weights @ pd.Series(means), abs=2e-3)


def test_the_smoothing_is_arvizs():
    logs = -np.random.default_rng(0).standard_t(5, (30, 2000)) * np.geomspace(0.01, 2, 30)[:, None]
    weights, shape = arviz_stats.base.array_stats.psislw(logs, r_eff=0.8, axis=-1)
    found = psis.scores(logs, efficiency=0.8)
    assert found.pareto_k == pytest.approx(shape, abs=1e-6)
    assert found.left_out == pytest.approx(np.log(np.exp(logs + weights).sum(1)), abs=1e-6)


def test_the_command_line_fits_every_combination(tmp_path, monkeypatch, capsys):
    DATA.write(tmp_path / "data.inp")
    formulas = [word for formula in ("phi ~ 1", "phi ~ sex", "p ~ 1", "p ~ time") for word in ("--formula", formula)]
    monkeypatch.setattr(
        sys,
        "argv",
        ["cmrjax", "fit", str(tmp_path / "data.inp"), "--mle", "--c-hat", "1.5", "--out", str(tmp_path), *formulas],
    )
    with pytest.raises(SystemExit, match="^0$"):
        main()
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert len(table) == 4 and table.model[0] in capsys.readouterr().out
    assert (
        cmr.load(tmp_path / "fit.nc").aicc == pytest.approx(table.aicc[0]) and (tmp_path / "comparison.html").exists()
    )
