"""The vectorised path that GPUs take, and the cache of compiled code."""

import os
import subprocess
import sys
import textwrap

import jax
import numpy as np
import oracle
import pytest
from studies import STUDIES

import cmrjax as cmr
from cmrjax.binding.pooled import Pooled
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Route
from cmrjax.engine import compiler, disk, geometry, kernel, optimise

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


@pytest.mark.parametrize("name", ["cjs", "multistate", "seber", "multievent", "mixture", "jolly-seber"])
@pytest.mark.slow
def test_the_sampler_lowers_for_cuda_without_calls_to_the_host(name):
    if name in oracle.CASES:
        model, values = oracle.CASES[name][:2]
        target = Problem(model, cmr.simulate(model, values, occasions=5, releases=30, seed=1)).target
    else:
        target = Problem(cmr.JollySeber("~ (1 | time)", "~ (1 | id)"), DATA).target
    assert_lowers_for_cuda(target)


@pytest.mark.parametrize("name", ["swans", "frailty", "breeders", "dolphins"])
@pytest.mark.slow
def test_the_pooled_route_lowers_for_cuda(name):
    density = Route(Problem(*STUDIES[name]())).density
    assert isinstance(density, Pooled)
    assert_lowers_for_cuda(density)


@pytest.mark.slow
def test_the_pooled_route_runs_vectorised():
    threads, lanes = (cmr.fit(*STUDIES["swans"](), seed=1, vectorize=choice).summary() for choice in (False, True))
    assert (abs(lanes["mean"] - threads["mean"]) < 0.1 * threads.sd).all()


def assert_lowers_for_cuda(target):
    (size,) = target.shape
    with jax.enable_x64(True):
        leaves = [jax.ShapeDtypeStruct((8, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(target)]
        shapes = [(8, 1, size + kernel.CONTROLS), (8, *geometry.packed_shape(target))]
        others = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        exported = jax.export.export(jax.jit(compiler.program(kernel.advance, target, 8)), platforms=["cuda"])(
            leaves, *others
        )
    assert exported.platforms == ("cuda",) and exported.out_avals[0].dtype == np.float64
    assert "callback" not in exported.mlir_module()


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
