"""The vectorised path that GPUs take, and the cache of compiled code."""

import os
import pickle
import subprocess
import sys
import textwrap
from unittest import mock

import jax
import numpy as np
import pytest
from lowering import assert_lowers_for_cuda
from studies import STUDIES

import cmrjax as cmr
from cmrjax import spreading
from cmrjax.binding.pooled import Pooled
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Route
from cmrjax.engine import compiler, disk, optimise

SCENARIO = {"values": {"phi": 0.7, "p": 0.5}, "occasions": 7, "releases": 50}
DATA = cmr.simulate(cmr.CJS(), seed=1, **SCENARIO)


@pytest.mark.slow
def test_vectorised_chains_agree_with_threads():
    threads, lanes = (cmr.fit(cmr.CJS("~ time"), DATA, seed=1, vectorize=choice).summary() for choice in (False, True))
    assert (abs(lanes["mean"] - threads["mean"]) < 0.1 * threads.sd).all()
    assert lanes.sd.to_numpy() == pytest.approx(threads.sd.to_numpy(), rel=0.1)


@pytest.mark.slow
def test_vectorised_sweeps_agree_with_threads_and_do_not_depend_on_the_batch():
    def run(count, vectorize):
        return cmr.sweep(cmr.CJS(), {"a": SCENARIO}, replicates=count, seed=1, vectorize=vectorize).replicates

    threads, lanes, fewer = run(6, False), run(6, True), run(3, True)
    assert (abs(lanes["mean"] - threads["mean"]) < 0.15 * threads.sd).all()
    assert fewer.equals(lanes.iloc[:6])


@pytest.mark.parametrize("name", ["swans", "frailty", "dolphins", "seabirds_incomplete"])
@pytest.mark.slow
def test_the_pooled_route_lowers_for_cuda(name):
    density = Route(Problem(*STUDIES[name]())).density
    assert isinstance(density, Pooled)
    assert_lowers_for_cuda(density)


@pytest.mark.slow
def test_the_pooled_route_runs_vectorised():
    threads, lanes = (cmr.fit(*STUDIES["swans"](), seed=1, vectorize=choice).summary() for choice in (False, True))
    assert (abs(lanes["mean"] - threads["mean"]) < 0.1 * threads.sd).all()


def run_python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_jolly_seber_works_after_arviz_has_loaded_numpyro_lazily():
    script = """
        import arviz, numpyro.distributions, cmrjax as cmr
        values = {"phi": 1.0, "p": 0.5, "b": [1.0, 0.0], "inclusion": 0.5}
        print(cmr.likelihood(cmr.JollySeber(augment=0), cmr.Histories(["11"]))(values))
    """
    assert float(run_python(script)) == pytest.approx(np.log(0.125))


@pytest.mark.slow
def test_lanes_spread_over_several_devices():
    script = f"""
        import cmrjax as cmr
        from cmrjax.engine import compiler
        fit = cmr.fit(cmr.CJS(), cmr.simulate(cmr.CJS(), seed=1, **{SCENARIO}), chains=5, seed=1, vectorize=True)
        (kernel,) = compiler._compiled.values()
        print(len(kernel.output_shardings.device_set), fit.draws("phi").mean())
    """
    count, mean = run_python(script, XLA_FLAGS="--xla_force_host_platform_device_count=3").split()
    assert int(count) == 3
    assert float(mean) == pytest.approx(cmr.fit(cmr.CJS(), DATA, seed=1).draws("phi").mean(), abs=0.004)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_an_absent_gpu_says_how_to_install_it():
    with pytest.raises(cmr.InputError, match=r"cmrjax\[cuda\]"):
        cmr.fit(cmr.CJS(), DATA, device="gpu")
    with pytest.raises(cmr.InputError, match=r"cmrjax\[cuda\]"):
        cmr.sweep(cmr.CJS(), {"a": SCENARIO}, device="gpu")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty disk cache, and a process that has compiled nothing."""
    monkeypatch.setenv("CMRJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiler, "_compiled", type(compiler._compiled)())
    return tmp_path / "cache" / "compiled"


@pytest.mark.slow
def test_another_process_reuses_the_disk_cache(cache):
    mean = cmr.fit(cmr.CJS(), DATA, seed=1).draws("phi").mean()
    script = f"""
        import sys, cmrjax as cmr
        fit = cmr.fit(cmr.CJS(), cmr.simulate(cmr.CJS(), seed=1, **{SCENARIO}), seed=1)
        print(fit.draws("phi").mean(), "blackjax" in sys.modules)
    """
    assert run_python(script) == f"{mean} False\n"
    assert cache.stat().st_mode & 0o077 == 0


def test_models_of_one_shape_do_not_share_code_that_differs(cache):
    def model(power):
        return cmr.Multievent(
            states=["alive", "dead"],
            events=[0, 1],
            parameters={"phi": "~ 1", "p": "~ 1"},
            transition=lambda phi: [[phi**power, 1 - phi**power], [0, 1]],
            observation=lambda p: [[1 - p, p], [1, 0]],
        )

    square, cube = (cmr.mle(model(power), DATA).summary().estimate["phi"] for power in (2, 3))
    assert square**2 == pytest.approx(cube**3)


def test_a_damaged_unwritable_or_open_cache_only_costs_time(cache, monkeypatch):
    def fresh():
        compiler._compiled.clear()
        return cmr.mle(cmr.CJS(), DATA).loglik

    expected = fresh()
    (entry,) = cache.iterdir()
    entry.write_bytes(entry.read_bytes()[:-50] + bytes(50))
    assert disk.load(entry.stem) is None and fresh() == expected and disk.load(entry.stem)
    cache.chmod(0o777)
    assert disk.folder() is None
    for setting in (str(entry / "below a file"), "off"):
        monkeypatch.setenv("CMRJAX_CACHE", setting)
        assert disk.folder() is None and fresh() == expected


def test_the_cache_drops_what_was_used_least_recently(cache, monkeypatch):
    monkeypatch.setenv("CMRJAX_CACHE_MB", "0.0025")
    for age, key in enumerate("ab"):
        disk.store(key, bytes(1000))
        os.utime(cache / f"{key}.bin", (age, age))
    disk.load("a")
    disk.store("c", bytes(1000))
    assert sorted(entry.stem for entry in cache.iterdir()) == ["a", "c"]


def test_a_lopsided_design_has_a_gradient_without_scatters():
    sites = ["big"] * 300 + [f"s{k}" for k in range(100)]
    data = cmr.simulate(
        cmr.CJS(),
        SCENARIO["values"],
        occasions=3,
        releases=200,
        covariates={"site": sites, "x": np.arange(400)},
        seed=1,
    )
    target = Problem(cmr.CJS("~ x + (1 | site)"), data).target
    gradient = jax.jit(jax.grad(lambda x, density: density(x))).lower(np.zeros(target.shape), target)
    assert "scatter" not in gradient.as_text()
    function, x = (
        compiler.compiled(optimise.value_and_gradient, target, [target.shape], None, jax.devices("cpu")),
        np.full(target.shape, 0.2),
    )
    with jax.enable_x64(True):
        assert float(function(jax.tree.leaves(target), x)[0]) == pytest.approx(target.flat(x))


def test_fits_need_no_cpu_backend(monkeypatch):
    """With JAX_PLATFORMS=cuda, asking for the CPU raises this error, and the default devices are the cards."""
    local_devices = jax.local_devices

    def without_cpu(*arguments, backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return local_devices(*arguments, backend=backend)

    expected = cmr.mle(cmr.CJS(), DATA).summary().estimate
    monkeypatch.setattr(jax, "local_devices", without_cpu)
    assert cmr.mle(cmr.CJS(), DATA).summary().estimate.equals(expected)
    assert list(cmr.fit(cmr.CJS(), DATA, seed=1).summary()["mean"]) == pytest.approx(list(expected), abs=0.02)
    with pytest.raises(cmr.InputError, match="JAX_PLATFORMS"):
        cmr.fit(cmr.CJS(), DATA, device="cpu")


def test_a_cluster_of_cards_gets_batches_that_fill_them(monkeypatch):
    sent = []

    def as_finished(work, batches, client, on_gpu):
        sent.extend(batches)
        raise KeyboardInterrupt

    monkeypatch.setattr(spreading, "as_finished", as_finished)
    with pytest.raises(KeyboardInterrupt):
        cmr.sweep(cmr.CJS(), {"a": SCENARIO}, replicates=1000, device="gpu", client=mock.Mock())
    assert [len(indices) for _, indices in sent] == [512, 488]


def test_a_worker_does_not_claim_most_of_its_card(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with mock.patch.dict(os.environ):
        assert spreading._on_worker(pickle.dumps(os.getenv), "XLA_PYTHON_CLIENT_PREALLOCATE") == "false"


@pytest.mark.slow
def test_unusual_settings_and_missing_features_of_jax_cost_only_speed(tmp_path):
    script = f"""
        import sys, warnings, jax, numpyro, cmrjax as cmr
        sys.modules.update(dict.fromkeys(["jax.experimental.xla_metadata", "jax.experimental.serialize_executable"]))
        data = cmr.simulate(cmr.CJS(), seed=1, **{SCENARIO})
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = cmr.fit(cmr.JollySeber(p="~ time"), data, chains=1, draws=50, warmup=50, seed=1)
        print(sum("does not offer" in str(each.message) for each in caught), fit.idata.posterior.sizes["draw"])
        likelihood = cmr.likelihood(cmr.CJS(), data)
        print(cmr.mle(cmr.CJS(), data).loglik, jax.grad(lambda p: likelihood(dict(phi=0.7, p=p)))(0.5))
    """
    (tmp_path / "file").touch()
    unwritable = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "file" / "home"))
    warned, draws, loglik, slope = run_python(script, JAX_NUMPY_RANK_PROMOTION="raise", **unwritable).split()
    assert (warned, draws) == ("2", "50") and np.isfinite(float(slope))
    assert float(loglik) == pytest.approx(cmr.mle(cmr.CJS(), DATA).loglik)


@pytest.mark.slow
def test_processes_give_the_same_study_and_need_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        textwrap.dedent(f"""
        import cmrjax as cmr
        from cmrjax import spreading
        from cmrjax.engine import devices
        devices.cores, spreading._WORTH_PROCESSES, collect, remote = lambda: 2, 0, spreading._Here._collect, []
        def noting(self, future):
            remote.append(future in self.in_processes and future.exception() is None)
            return collect(self, future)
        spreading._Here._collect = noting
        study = cmr.sweep(cmr.CJS(), {{"a": {SCENARIO}}}, replicates=16, seed=1)
        print(any(remote), study.replicates["mean"].sum())
    """)
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=True)
    expected = cmr.sweep(cmr.CJS(), {"a": SCENARIO}, replicates=16, seed=1).replicates["mean"].sum()
    assert (done.stdout, done.stderr) == (f"True {expected}\n", "")
