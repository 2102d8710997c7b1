"""Fitting, and the tables of its results."""

import os
import pickle
import signal
import subprocess
import sys
import textwrap

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import oracle
import pytest
from scipy import special, stats

import cmrjax as cmr
from cmrjax.engine import compiler, diagnostics, schedule

CJS = {"phi": 0.7, "p": 0.5}


def simulated(seed=1, releases=50):
    return cmr.simulate(cmr.CJS(), CJS, occasions=7, releases=releases, seed=seed)


def test_posterior_is_the_conjugate_one():
    model = cmr.CJS(fixed={"p": 1}, priors={"phi": dist.Beta(2, 3)})
    fit = cmr.fit(model, cmr.Histories(["11", "10"], freq=[7, 3]), draws=5000, seed=1)
    assert stats.kstest(fit.draws("phi").ravel()[::10], stats.beta(9, 6).cdf).pvalue > 0.01
    assert fit.summary().loc["p", ["mean", "sd", "lower", "upper"]].tolist() == [1, 0, 1, 1]


def test_a_seed_repeats_a_fit_and_a_second_fit_compiles_nothing(monkeypatch):
    first = cmr.fit(cmr.CJS(), simulated())
    monkeypatch.setattr(compiler, "_build", lambda *_: pytest.fail("compiled again"))
    assert (cmr.fit(cmr.CJS(), simulated(), seed=first.seed).draws("phi") == first.draws("phi")).all()
    other = cmr.fit(cmr.CJS(priors={"p": dist.Beta(2, 2)}), simulated(2, 5000), chains=2, draws=700, warmup=300, seed=1)
    assert other.draws("phi").shape == (2, 700)
    assert set(other.seconds) == {"compile", "warmup", "sample"}
    assert not jax.config.jax_enable_x64


def test_bad_input_is_refused_before_compiling(monkeypatch):
    monkeypatch.setattr(compiler, "compiled", lambda *_: pytest.fail("compiled"))
    for options in [
        {"chains": 0},
        {"draws": 1.5},
        {"warmup": -1},
        {"seed": "a"},
        {"device": "tpu"},
        {"target_accept": 1},
    ]:
        with pytest.raises(cmr.InputError, match=next(iter(options))):
            cmr.fit(cmr.CJS(), simulated(), **options)
    with pytest.raises(cmr.InputError, match="nothing to estimate"):
        cmr.fit(cmr.CJS(fixed=CJS), simulated())
    with pytest.raises(cmr.InputError, match="random effects of time"):
        cmr.mle(cmr.CJS(phi="~ (1 | time)"), simulated())


def test_a_poor_fit_warns_and_says_what_to_try(monkeypatch):
    monkeypatch.setattr(schedule, "_RETRIES", 0)
    with pytest.warns(cmr.ConvergenceWarning, match="ESS.*Raise draws"):
        cmr.fit(cmr.CJS(), simulated(), draws=20, seed=1)
    with pytest.warns(cmr.ConvergenceWarning, match="(?s)R-hat.*divergent.*target_accept"):
        fit = cmr.fit(cmr.CJS(), simulated(), target_accept=0.01, draws=30, seed=1)
    assert fit.divergences == int(fit.idata.sample_stats.diverging.sum()) > 0


def test_diagnostics_agree_with_arviz():
    from arviz_stats.base import array_stats

    noise = np.random.default_rng(0).normal(size=(4, 4, 501))
    draws = np.array([noise[0], noise[1].cumsum(1), (2 * noise[2]).round(), noise[3] - 0.7 * np.roll(noise[3], 1, 1)])
    found = diagnostics.convergence(draws)
    assert found["r_hat"] == pytest.approx(array_stats.rhat(draws), rel=1e-9)
    assert found["ess_bulk"] == pytest.approx(array_stats.ess(draws, method="bulk"), rel=1e-9)
    assert found["ess_tail"] == pytest.approx(array_stats.ess(draws, method="tail", prob=(0.05, 0.95)), rel=1e-9)


def test_summary_and_idata(bird_fit):
    table = bird_fit.summary()
    assert list(table.columns) == ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
    assert table.loc["phi:mass", ["lower", "upper"]].tolist() == pytest.approx(
        np.quantile(bird_fit.draws("phi:mass"), [0.025, 0.975])
    )
    assert table.lower["phi:mass"] < 0.045 < table.upper["phi:mass"]
    assert (bird_fit.idata.posterior["p"].sel(p_sex="M", p_time="2003") == bird_fit.draws("p[M,2003]")).all()
    assert bird_fit.idata.observed_data.events.shape == (400, 6)
    assert arviz.summary(bird_fit.idata, round_to="none")["mean"].astype(float).to_numpy() == pytest.approx(
        table["mean"].to_numpy(), abs=1e-2
    )
    assert "400 animals" in repr(bird_fit)
    assert pickle.loads(pickle.dumps(bird_fit)).estimates("p").equals(bird_fit.estimates("p"))
    with pytest.raises(cmr.InputError, match=r"p\[F,2002\]"):
        bird_fit.draws("p[F,2001]")


def test_estimates_at_observed_and_new_values(bird_fit):
    table = bird_fit.estimates("p")
    assert table[["sex", "time"]].iloc[-1].tolist() == ["M", "2006"]
    assert table["mean"].tolist() == pytest.approx(bird_fit.summary()["mean"].iloc[2:].tolist())
    assert len(bird_fit.estimates("phi")) == 400
    assert bird_fit.estimates("p", at={"sex": "M"})["mean"].tolist() == table["mean"].tolist()[5:]
    new = bird_fit.estimates("phi", at={"mass": [60, 150]})
    expected = [
        special.expit(bird_fit.draws("phi:Intercept") + mass * bird_fit.draws("phi:mass")).mean() for mass in (60, 150)
    ]
    assert new.mass.tolist() == [60, 150] and new["mean"].tolist() == pytest.approx(expected)
    for at, message in [
        ({"Mass": [1]}, "Unknown variable"),
        ({"sex": ["X"]}, "Unknown level"),
        ({"time": [2001]}, "nothing"),
    ]:
        with pytest.raises(cmr.InputError, match=message):
            bird_fit.estimates("p", at=at)


def test_splines_and_scale_keep_their_basis_at_new_values():
    model = cmr.CJS(phi="~ x + I(x**2)")
    values = {"phi:Intercept": 1.5, "phi:x": 0, "phi:I(x**2)": -1, "p": 0.8}
    data = cmr.simulate(
        model, values, occasions=5, releases=1500, covariates={"x": np.resize(np.linspace(-2, 2, 41), 6000)}, seed=1
    )
    for formula in ("~ bs(x, df=4)", "~ ns(x, 4)", "~ scale(x) + I(scale(x)**2)"):
        result = cmr.mle(cmr.CJS(phi=formula), data)
        new = result.estimates("phi", at={"x": [-1, 0.5]}).estimate.to_numpy()
        assert new == pytest.approx(special.expit([0.5, 1.25]), abs=0.03)
        assert new == pytest.approx(result.estimates("phi").estimate.to_numpy()[[10, 25]])


def test_movement_estimates_with_a_regression_and_a_fixed_cell():
    data = cmr.simulate(
        oracle.CASES["one way"].model,
        oracle.CASES["one way"].values,
        occasions=5,
        releases=200,
        groups={"sex": ["F", "M"]},
        seed=1,
    )
    result = cmr.mle(cmr.Multistate(psi="~ state:to + sex", fixed=dict(oracle.CASES["one way"].model.fixed)), data)
    table = result.estimates("psi").set_index(["state", "to", "sex"]).estimate
    assert table.groupby(["state", "sex"]).sum().tolist() == pytest.approx([1] * 6)
    assert table["A", "C", "M"] == 0 and table["C", "C", "F"] == 1
    assert table["A", "B", "M"] == pytest.approx(result.summary().estimate["psi[A,B,M]"]) == pytest.approx(0.4, abs=0.1)


def test_the_share_of_transients():
    model = cmr.CJS(phi="~ bins(Age, 0, 1)")
    fit = cmr.fit(model, cmr.simulate(model, {"phi": [0.4, 0.8], "p": 0.6}, occasions=7, releases=200, seed=1), seed=1)
    assert fit.draws("transients") == pytest.approx(1 - fit.draws("phi[0]") / fit.draws("phi[1+]"))
    assert fit.estimates("transients").lower[0] < 0.5 < fit.estimates("transients").upper[0]
    assert fit.estimates("phi").Age.tolist() == ["0", "1+"]


def test_states_average_over_the_posterior():
    fit = cmr.fit(cmr.CJS(), cmr.Histories(["110", "011", "100", "101"], freq=[20, 20, -3, 10]), seed=1)
    table, phi, p = fit.states(), fit.draws("phi"), fit.draws("p")
    assert table.loc[(0, "3"), "alive"] == pytest.approx((phi * (1 - p) / (1 - phi * p)).mean())
    assert table.loc[(1, "1"), "unmarked"] == table.loc[(2, "2"), "removed"] == table.loc[(3, "2"), "alive"] == 1
    assert table.sum(axis=1).to_numpy() == pytest.approx(1)


def test_mle_of_a_binomial():
    result = cmr.mle(cmr.CJS(fixed={"p": 1}), cmr.Histories(["11", "10"], freq=[70, 30]))
    row = result.summary().loc["phi"]
    assert [row.estimate, row.se] == pytest.approx([0.7, (0.21 / 100) ** 0.5], rel=1e-6)
    assert row.upper == pytest.approx(special.expit(special.logit(0.7) + 1.959964 / 21**0.5), rel=1e-6)
    assert result.aicc == pytest.approx(-2 * (70 * np.log(0.7) + 30 * np.log(0.3)) + 2 + 4 / 98)


def test_mle_flags_a_boundary():
    result = cmr.mle(cmr.CJS(), cmr.Histories(["111", "110", "100"], freq=[30, 20, 50]))
    assert result.boundary == ["p"] and "On a boundary: p" in repr(result)
    assert result.n_parameters == 2
    assert result.summary().se.isna().tolist() == [False, True]
    assert result.summary().se["phi"] == pytest.approx((80 * 70 / 150**3) ** 0.5, rel=1e-3)


def test_progress_goes_to_standard_error_only_when_wanted(capsys):
    cmr.fit(cmr.CJS(), simulated(), seed=1)
    assert capsys.readouterr() == ("", "")
    cmr.fit(cmr.CJS(), simulated(), seed=1, progress=True)
    shown = capsys.readouterr()
    assert shown.out == "" and "100%" in shown.err


def test_ctrl_c_stops_a_fit_that_would_run_for_days():
    script = """
        import signal, cmrjax as cmr
        from cmrjax._progress import Progress
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
        data = cmr.simulate(cmr.CJS(), {"phi": 0.7, "p": 0.5}, occasions=7, releases=50, seed=1)
        Progress.update = lambda self, done=None, title=None: title == "sampling" or done and print("going", flush=True)
        try:
            cmr.fit(cmr.CJS(), data, warmup=10**9)
        except KeyboardInterrupt:
            print("stopped")
    """
    with subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script)], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline() == "going\n"
            os.kill(process.pid, signal.SIGINT)
            assert process.communicate(timeout=120)[0].endswith("stopped\n")
        finally:
            process.kill()
