"""Simulation, and simulation studies."""

import json
import os
import signal
import warnings

import calibration
import numpy as np
import numpyro.distributions as dist
import oracle
import pytest

import cmrjax as cmr
from cmrjax.engine import compiler
from cmrjax.studies import folder, sweeps

LOW = {"values": {"phi": 0.7, "p": 0.3}, "occasions": 7, "releases": 50}
HIGH = LOW | {"values": {"phi": 0.7, "p": 0.8}}
QUICK = {"chains": 2, "draws": 300, "seed": 1}


def test_values_may_name_groups_and_classes_beyond_the_design():
    values = {"phi[male,0]": 0.3, "phi[male,1+]": 1, "phi[female,0]": 0.2, "phi[female,1+]": 0, "p": 1}
    data = cmr.simulate(cmr.CJS("~ sex:bins(Age, 0, 1)"), values, occasions=2, releases=2, initial_age=1)
    assert data.to_frame()[["ch", "sex"]].to_numpy().tolist() == [["11", "male"], ["10", "female"]]
    robust = {"occasions": 4, "superpopulation": 50, "intervals": [0, 1, 0], "seed": 1}
    full, short = (
        cmr.simulate(cmr.JollySeber(), LOW["values"] | {"b": b}, **robust) for b in ([0.6, 0, 0.4, 0], [0.6, 0.4])
    )
    assert full == short


def test_releases_by_state_group_and_occasion():
    releases = {("A", "F"): [3, 0, 1], "B": 4}
    values = {"phi[F]": 0.5, "phi[M]": 0.6, "p": 0.5, "psi[A,B]": 0.2, "psi[B,A]": 0.1}
    data = cmr.simulate(
        cmr.Multistate("~ sex"), values, occasions=4, releases=releases, groups={"sex": ["F", "M"]}, seed=1
    )
    frame = data.to_frame()
    first = frame.groupby([frame.ch.str.extract("(0*[AB])")[0], "sex"], observed=True).size().to_dict()
    assert first == {("A", "F"): 3, ("00A", "F"): 1} | {(mark, sex): 2 for mark in ("B", "0B", "00B") for sex in "FM"}
    sick = cmr.simulate(cmr.Disease(), oracle.DISEASE, occasions=2, releases={"healthy": 50}, seed=1)
    assert set(sick.events[:, 0]) == {"1"}
    drawn = cmr.simulate(
        cmr.CJS(), LOW["values"], occasions=3, releases=500, covariates={"x": dist.Uniform(2, 3)}, seed=1
    )
    assert drawn.covariates.x.between(2, 3).all() and len(drawn) == 1000


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (cmr.CJS(), {"releases": [1, 2]}, "one per occasion"),
        (cmr.Disease(), {"values": oracle.DISEASE | {"pi": [1, 0]}, "releases": {"infected": 5}}, "impossible"),
        (cmr.CJS(), {"releases": -1}, "whole numbers"),
        (cmr.CJS(), {"releases": {"male": 3}}, "groups="),
        (cmr.CJS(), {"releases": 10**9}, "Too many"),
        (cmr.CJS(), {"releases": None, "superpopulation": 50}, "needs releases"),
        (cmr.JollySeber(), {}, "needs superpopulation"),
        (cmr.CJS(), {"values": {"phi": 0.5}}, "no value for: p"),
        (cmr.Multistate(), {"values": oracle.TWO | {"psi": [[0.5, 0.6], [0.5, 0.5]]}}, "must sum to 1"),
        (cmr.Recovery(parameterization="brownie"), {"values": {"s": 0.8, "f": 0.5}}, "more than 1"),
    ],
)
def test_bad_designs_are_refused(model, options, message):
    with pytest.raises(cmr.InputError, match=message):
        cmr.simulate(model, **LOW | options)


@pytest.mark.slow
def test_intervals_cover_over_400_replicates_with_one_compilation(monkeypatch):
    cmr.sweep(cmr.CJS(), {"low": LOW}, replicates=1, **QUICK)
    monkeypatch.setattr(compiler, "_build", lambda *_: pytest.fail("compiled again"))
    study = cmr.sweep(cmr.CJS(), {"low": LOW}, replicates=400, **QUICK)
    table, rows = study.summary().loc["low"], study.replicates.query("label == 'phi'")
    assert table.coverage.between(0.92, 0.98).all() and (table.failed == 0).all()
    error = rows["mean"] - 0.7
    expected = [0.7, error.mean(), error.std() / 20, (error**2).mean() ** 0.5, (rows.upper - rows.lower).mean()]
    assert table.loc["phi", ["truth", "bias", "bias_mcse", "rmse", "width"]].tolist() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*are damaged")
def test_a_replicate_depends_only_on_seed_scenario_and_index(tmp_path, monkeypatch):
    both = cmr.sweep(cmr.CJS(), {"high": HIGH, "low": LOW}, replicates=6, **QUICK).replicates
    expected = both[both.scenario == "low"].reset_index(drop=True)
    add, stored = folder.Folder.add, []

    def dying(self, record, versions):
        if len(stored) == 2:
            raise KeyboardInterrupt
        stored.append(add(self, record, versions))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folder.Folder, "add", dying)
        cmr.sweep(cmr.CJS(), {"low": LOW}, replicates=4, out=tmp_path, **QUICK)
    kept, damaged = (tmp_path / "replicates").iterdir()
    damaged.write_text("{")
    run, made = sweeps.run_batch, []
    monkeypatch.setattr(sweeps, "run_batch", lambda plan, batch, stop: made.extend(batch[1]) or run(plan, batch, stop))
    resumed = cmr.sweep(cmr.CJS(), {"low": LOW}, replicates=6, out=tmp_path, **QUICK | {"seed": None})
    assert resumed.replicates.equals(expected) and cmr.load(tmp_path).replicates.equals(expected)
    assert set(range(6)) - set(made) == {json.loads(kept.read_text())["replicate"]}


def test_a_folder_with_another_study_is_refused_untouched(tmp_path):
    cmr.sweep(cmr.CJS(), {"low": LOW}, replicates=1, out=tmp_path / "study", **QUICK)
    (tmp_path / "notes.txt").write_text("mine")
    before = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    for model, scenario, change in [
        (cmr.CJS(), HIGH, {}),
        (cmr.CJS("~ time"), LOW, {}),
        (cmr.CJS(), LOW, {"seed": 2}),
        (cmr.CJS(), LOW, {"draws": 9}),
        (cmr.CJS(), LOW, {"out": tmp_path}),
        (cmr.CJS(), LOW, {"out": tmp_path / "notes.txt"}),
    ]:
        with pytest.raises(cmr.InputError, match="different study|not a study"):
            cmr.sweep(model, {"low": scenario}, replicates=2, **QUICK | {"out": tmp_path / "study"} | change)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*.*")} == before


def test_a_wrong_model_shows_its_bias_and_failures_are_counted():
    scenario = {"values": {"phi": 0.7, "p": [0.8, 0.2]}, "occasions": 7, "releases": 100}
    others = {"plain": cmr.CJS(), "impossible": cmr.CJS(fixed={"p": 1})}
    with pytest.warns(cmr.ConvergenceWarning, match="10 of 30 fits failed.*impossible"):
        study = cmr.sweep(cmr.TrapResponse(), {"trap": scenario}, replicates=10, fit_with=others, **QUICK)
    table = study.summary().loc["trap"]
    assert table.bias["plain", "phi"] < -0.05 < table.bias["true", "phi"]
    assert table.loc["impossible"].failed.tolist() == [10]
    assert [tick.get_text() for tick in study.plot().axes[3].get_yticklabels()] == ["p[seen]", "p[unseen]"]
    with pytest.warns(cmr.ConvergenceWarning, match="ESS"):
        table = cmr.sweep(cmr.CJS(), {"low": LOW}, replicates=3, chains=2, draws=8, seed=1).summary()
    assert table.failed.tolist() == table.replicates.tolist() == [3, 3]
    with pytest.raises(cmr.InputError, match="Unknown variable"):
        cmr.sweep(cmr.CJS(), {"low": LOW}, fit_with={"typo": cmr.CJS("~ tim")})
    with pytest.raises(cmr.InputError, match="Unknown keyword 'release'"):
        cmr.sweep(cmr.CJS(), {"low": LOW | {"release": 3}})


def test_counts_are_judged_against_each_replicates_truth():
    scenario = {"values": {"phi": 0.7, "p": 0.5, "b": [0.34] + [0.11] * 6}, "occasions": 7, "superpopulation": 400}
    study = cmr.sweep(cmr.JollySeber(), {"grouse": scenario}, replicates=30, **QUICK)
    assert study.replicates.query("label == 'N[4]'").truth.nunique() > 10
    table = study.summary().loc["grouse"]
    assert table.truth["N_super"] == 400 and np.isnan(table.truth["inclusion"])
    assert table.coverage[[f"N[{t}]" for t in range(1, 8)]].mean() > 0.88


@pytest.mark.slow
def test_dask_gives_the_same_study_though_a_worker_is_killed(monkeypatch):
    from distributed import Client, LocalCluster

    expected = cmr.sweep(cmr.CJS(), {"low": LOW}, replicates=80, **QUICK).replicates
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with warnings.catch_warnings(action="ignore"), LocalCluster(**options) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def update(self, done=None, title=None):
            if done and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(sweeps.Progress, "update", update)
        found = cmr.sweep(cmr.CJS(), {"low": LOW}, replicates=80, client=client, **QUICK).replicates
    assert not victims and found.equals(expected)


# The others compile again for most data sets, and are left to bench/calibration.py.
QUICK_FAMILIES = ("closed", "robust_design", "pradel", "known_fate")
CALIBRATED = calibration.FAMILIES | {
    each.__name__: each for each in calibration.SIZES_AND_FATES if each.__name__ in QUICK_FAMILIES
}


@pytest.mark.parametrize("family", CALIBRATED.values(), ids=CALIBRATED)
@pytest.mark.slow
def test_calibration(family):
    assert calibration.p_value(calibration.ranks(family, 100)) > 0.005


@pytest.mark.slow
def test_calibration_fails_for_a_wrong_likelihood():
    assert calibration.p_value(calibration.ranks(calibration.cjs, 100, spoil=calibration.with_wrong_intervals)) < 1e-4
