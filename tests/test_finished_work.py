"""No failure loses a fit or a file, and nothing that is stored or cached costs more than time."""

import json
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracle
import pytest
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, ExpTransform, SigmoidTransform

import cmrjax as cmr
from cmrjax.engine import drivers
from cmrjax.models.descriptions import bounds, from_plain, to_plain
from cmrjax.studies import sweeps

FIXTURES = Path(__file__).parent / "fixtures"
VALUES = {"phi": 0.7, "p": 0.5}
SCENARIO = {"values": VALUES, "occasions": 7, "releases": 50}
DATA = cmr.simulate(cmr.CJS(), seed=1, **SCENARIO)


def run_python(script, *arguments, **environment):
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
@pytest.mark.slow
def test_a_full_disk_raises_and_leaves_the_old_file(tmp_path):
    (tmp_path / "fit.nc").write_text("precious")
    script = """
        import resource, sys, cmrjax as cmr
        fit = cmr.load(sys.argv[1])
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        try:
            fit.save(sys.argv[2])
        except OSError as error:
            print(error)
    """
    done = run_python(script, FIXTURES / "kites-v1.nc", tmp_path / "fit.nc")
    assert done.returncode == 0 and "File too large" in done.stdout and "fit.nc" in done.stdout
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"fit.nc": "precious"}


@pytest.mark.parametrize("way", ["save", "report", "write"])
def test_a_private_file_stays_private_and_a_read_only_one_is_left(bird_fit, tmp_path, way):
    file, write = tmp_path / "a.txt", getattr(DATA if way == "write" else bird_fit, way)
    file.write_text("precious")
    file.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        write(file)
    assert file.read_text() == "precious"
    file.chmod(0o640)
    write(file)
    assert file.stat().st_mode & 0o777 == 0o640 and file.stat().st_size > 100


@pytest.mark.slow
def test_jaxs_own_cache_cannot_spoil_ours(tmp_path):
    script = f"import cmrjax as cmr; print(cmr.mle(cmr.CJS(), cmr.simulate(cmr.CJS(), seed=1, **{SCENARIO})).loglik)"
    caches = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "CMRJAX_CACHE": str(tmp_path / "ours")}
    caches["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    first = run_python(script, **caches)
    shutil.rmtree(tmp_path / "ours")
    assert [run_python(script, **caches).stdout for _ in range(2)] == [first.stdout] * 2
    assert float(first.stdout) < 0


@pytest.mark.slow
def test_a_label_that_the_terminal_cannot_show_loses_nothing(tmp_path):
    cmr.Histories(DATA.events, covariates={"sex": ["♂", "♀"] * 150}).write(tmp_path / "a.csv")
    words = ["fit", tmp_path / "a.csv", "--formula", "phi ~ sex", "--out", tmp_path / "out"]
    done = run_python("from cmrjax.cli import main; main()", *words, PYTHONIOENCODING="cp1252")
    assert done.returncode == 0 and r"phi[\u2642]" in done.stdout
    assert "phi[♂]" in cmr.load(tmp_path / "out" / "fit.nc").summary().index


RESCALED = dist.TransformedDistribution(
    dist.Beta(2.0, 3.0), AffineTransform(0.2, 0.7, domain=constraints.unit_interval)
)
PRIORS = [
    RESCALED,
    dist.TransformedDistribution(dist.Normal(), AffineTransform(0.5, 0.1, domain=constraints.interval(-5, 5))),
    dist.TransformedDistribution(
        dist.Normal(), [SigmoidTransform(), AffineTransform(0, 0.5, constraints.unit_interval)]
    ),
    dist.TransformedDistribution(dist.Exponential(1), AffineTransform(0.1, 2, domain=constraints.positive)),
    dist.TransformedDistribution(dist.Uniform(-3, 0), ExpTransform(domain=constraints.interval(-3, 0))),
    dist.ImproperUniform(constraints.positive, (), ()),
    dist.TruncatedNormal(0.5, 0.1, low=0, high=1),
    dist.TruncatedDistribution(dist.StudentT(3), low=0),
    dist.FoldedDistribution(dist.StudentT(3)),
    dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), dist.Beta(np.array([2, 9]), np.array([9, 2]))),
    dist.LogNormal(0, 1),
    dist.LogUniform(0.1, 1),
    dist.Kumaraswamy(2, 3),
    dist.BetaProportion(0.3, 8),
    dist.InverseGamma(2, 1),
    dist.HalfCauchy(1),
]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
@pytest.mark.slow
def test_a_prior_keeps_its_range_and_density_in_storage(prior):
    plain = json.loads(json.dumps(to_plain(prior)))
    again = from_plain(plain)
    assert bounds(again.support) == pytest.approx(bounds(prior.support)) and to_plain(again) == plain
    with jax.enable_x64(True):
        assert float(again.log_prob(0.4)) == pytest.approx(float(prior.log_prob(0.4)), rel=1e-5)


def test_a_fit_with_a_rescaled_prior_prints_once_loaded(tmp_path):
    fit = cmr.fit(cmr.CJS(priors={"phi": RESCALED}), DATA, seed=1)
    fit.save(tmp_path / "fit.nc")
    assert repr(cmr.load(tmp_path / "fit.nc")) == repr(fit)
    assert "domain" not in json.dumps(fit.model._plain())  # so this is also what files of version 1 have always held


@pytest.mark.parametrize("name", ["mean", "sd", "se", "lower", "upper", "estimate", "to", "state", "chain"])
@pytest.mark.slow
def test_a_covariate_may_have_the_name_of_a_statistic(name, tmp_path):
    for values in (["a", "b"] * 150, np.arange(300) % 3):
        data = cmr.Histories(DATA.events, covariates={name: values})
        for result in (cmr.mle(cmr.CJS(f"~ {name}"), data), fit := cmr.fit(cmr.CJS(f"~ {name}"), data, seed=1)):
            table = result.estimates("phi")
            assert table.columns.is_unique and table.columns[0] in (name, f"{name}_")
            assert result.plot("phi").axes[0].get_xlabel() == name
    if name in ("mean", "to"):
        fit.report(tmp_path / "a.html")
        assert f"phi:{name}" in (tmp_path / "a.html").read_text()


def test_resuming_under_other_versions_warns_then_and_afterwards(tmp_path, monkeypatch):
    cmr.sweep(cmr.CJS(), {"a": SCENARIO}, replicates=1, seed=1, out=tmp_path)
    installed = sweeps.versions()
    monkeypatch.setattr(sweeps, "versions", lambda: installed | {"jax": "99.0"})
    with pytest.warns(UserWarning, match=r"different versions \(jax .* and 99.0\)"):
        cmr.sweep(cmr.CJS(), {"a": SCENARIO}, replicates=2, out=tmp_path)
    with pytest.warns(UserWarning, match="different versions"):
        assert cmr.load(tmp_path).summary().replicates.tolist() == [2, 2]


@pytest.mark.parametrize(
    "damage",
    [
        lambda fit: fit["values"][0].pop(),
        lambda fit: fit["values"].pop(),
        lambda fit: fit["labels"].pop(),
        lambda fit: fit.pop("status"),
        lambda fit: fit["values"][1].__setitem__(0, "x"),
    ],
)
def test_a_damaged_replicate_is_named_and_made_again(tmp_path, damage):
    whole = cmr.sweep(cmr.CJS(), {"a": SCENARIO}, replicates=2, seed=1, out=tmp_path).replicates
    file = tmp_path / "replicates" / "0-1.json"
    record = json.loads(file.read_text())
    damage(record["fits"]["true"])
    file.write_text(json.dumps(record))
    with pytest.warns(UserWarning, match="0-1.json"):
        assert cmr.sweep(cmr.CJS(), {"a": SCENARIO}, replicates=2, out=tmp_path).replicates.equals(whole)


OPEN = {"phi": 0.7, "p": 0.5, "b": 1 / 7, "inclusion": 0.5}


@pytest.mark.slow
def test_jolly_sebers_sites_stay_out_of_the_callers_model():
    from numpyro.contrib.funsor import config_enumerate, enum, log_density

    likelihood = cmr.likelihood(cmr.JollySeber(), DATA)

    def model():
        numpyro.sample("entry", dist.Bernoulli(0.3))  # a name that the likelihood uses too
        numpyro.factor("marks", likelihood(OPEN | {"phi": numpyro.sample("phi", dist.Uniform(0, 1))}))

    assert list(numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()) == ["entry", "phi", "marks"]
    summed = jax.jit(lambda phi: log_density(enum(config_enumerate(model), -1), (), {}, {"phi": phi})[0])
    assert float(summed(0.7)) == pytest.approx(cmr.log_likelihood(cmr.JollySeber(), DATA, OPEN), rel=1e-5)


@pytest.mark.parametrize("name", [*oracle.CASES, "individual effects"])
@pytest.mark.slow
def test_one_likelihood_can_be_jitted_in_both_precisions(name):
    model, values = (
        oracle.CASES[name][:2] if name in oracle.CASES else (cmr.CJS(p="~ (1 | id)"), VALUES | {"p:sd(id)": 1})
    )
    data = cmr.simulate(model, values, occasions=4, releases=20, seed=1)
    likelihood, kept = cmr.likelihood(model, data), []
    for double in (False, True):
        with jax.enable_x64(double):
            kept.append(jax.jit(lambda zero: likelihood(jax.tree.map(lambda value: value + zero, values))))
            found = kept[-1](0.0)
        assert found.dtype == (np.float64 if double else np.float32)
        assert float(found) == pytest.approx(cmr.log_likelihood(model, data, values), rel=1e-5)


def test_a_large_mle_compiles_without_an_error_from_xla(capfd):
    values, x = {"phi:Intercept": 0.5, "phi:x": 0.3, "p": 0.5}, {"x": {"mean": 0, "sd": 1}}
    data = cmr.simulate(cmr.CJS("~ x"), values, occasions=7, releases=3400, covariates=x, seed=1)
    assert cmr.mle(cmr.CJS("~ x"), data, starts=1).summary().estimate["phi:x"] == pytest.approx(0.3, abs=0.05)
    assert "LLVM" not in capfd.readouterr().err


@pytest.mark.parametrize("options", [{"chains": 10**9}, {"draws": 10**12}, {"warmup": 10**12}, {"chains": 10**400}])
def test_absurd_sizes_are_refused(options):
    with pytest.raises(cmr.InputError, match="Too many"):
        cmr.fit(cmr.CJS(), DATA, **options)
    with pytest.raises(cmr.InputError, match="Too many"):
        cmr.sweep(cmr.CJS(), {"a": SCENARIO}, **options)


@pytest.mark.slow
def test_vectorised_draws_do_not_depend_on_the_pieces_that_keep_ctrl_c_quick(monkeypatch):
    whole = cmr.fit(cmr.CJS(), DATA, seed=1, vectorize=True).draws("phi")
    monkeypatch.setattr(drivers, "_PATIENCE", 1e-3)
    assert (cmr.fit(cmr.CJS(), DATA, seed=1, vectorize=True).draws("phi") == whole).all()


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signal")
def test_ctrl_c_stops_a_vectorised_fit_and_its_thread(monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    piece, calls = drivers._LaneRunner._piece, []

    def interrupting(self, requests):
        calls.append(threading.current_thread())
        if len(calls) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            self.stop.wait(60)
        return piece(self, requests)

    monkeypatch.setattr(drivers._LaneRunner, "_piece", interrupting)
    with pytest.raises(KeyboardInterrupt):
        cmr.fit(cmr.CJS(), DATA, seed=1, vectorize=True)
    calls[0].join(60)
    assert len(calls) == 5 and not calls[0].is_alive()
