"""A user's program, written against the first release: every name and argument in its reference, and its example of a
new model. It must keep working, so add to it and never change what is here.
"""

import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import cmrjax as cmr
from cmrjax.cli import main
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import Model, Process, one_code

VALUES = {"phi": 0.7, "p": 0.5}
SCENARIO = {"values": VALUES, "occasions": 7, "releases": 50}


def marked():
    return cmr.simulate(cmr.CJS(), seed=1, **SCENARIO)


def data(folder):
    histories = cmr.Histories(
        ["1101", "0110", "10.1"], freq=[12, -1, 3], covariates={"sex": ["F", "M", "F"], "age": [0, 1, 1]},
        time_covariates={"flood": [0, 1, 0]}, times=[2001, 2002, 2004, 2005], intervals=[1, 2, 1], initial_age="age",
    )  # fmt: skip
    assert (len(histories), histories.n_occasions, histories.states) == (16, 4, ("1",))
    assert histories.events[2].tolist() == list("10.1") and histories.freq.tolist() == [12, -1, 3]
    assert histories.times[2] == "2004" and histories.intervals.tolist() == [1, 2, 1] and histories.initial_age == "age"
    assert list(histories.covariates) == ["sex", "age"] and histories.time_covariates["flood"].tolist() == [0, 1, 0]
    assert list(histories.to_frame()) == ["ch", "freq", "sex", "age"]
    assert histories.marray(recoveries=False).counts[0].tolist() == [12, 0, 3, 0]
    histories.write(folder / "a.txt", format="mark")
    assert cmr.read(folder / "a.txt") == histories

    marray = cmr.MArray(
        [[42, 18, 1388], [0, 9, 50]], states=["1"], covariates={"sex": "F"}, time_covariates={"flood": [0, 1]},
        times=[1, 2, 3], intervals=[1, 1], initial_age=0,
    )  # fmt: skip
    assert marray.to_frame().never.tolist() == [1388, 50] and (marray.n_occasions, marray.initial_age) == (3, 0)
    assert [len(each) > 0 for each in cmr.red_kites()] == [True, True]

    records = pd.DataFrame(
        {"ring": list("aba"), "day": ["2001-05-01", "2002-05-01", "2002-06-01"], "site": list("NSS")}
    )
    by_year = cmr.Histories.from_captures(
        records, id="ring", time="day", state="site", period="year", times=[2001, 2002]
    )
    assert by_year == cmr.read(records, id="ring", time="day", state="site", period="year") and len(by_year) == 2

    (folder / "a.inp").write_text("0110 2 0 1.5;\n1001 0 1 2.5;")
    named = cmr.read(
        folder / "a.inp", format="mark", groups={"sex": ["M", "F"]}, covariates=["mass"], times=range(4),
        time_covariates={"flood": [0, 1, 0]}, intervals=[1, 2, 1], initial_age=1,
    )  # fmt: skip
    assert named.covariates.to_dict("list") == {"sex": ["M", "F"], "mass": [1.5, 2.5]}
    pd.DataFrame({"who": ["a"], "b": [1], "c": [None], "n": [3]}).to_excel(
        folder / "a.xlsx", sheet_name="s", index=False
    )
    grid = cmr.read(folder / "a.xlsx", sheet="s", header=True, occasions=["b", "c"], freq="n", id="who", missing=".")
    assert grid.to_frame().to_dict("list") == {"ch": ["1."], "freq": [3], "id": ["a"]}
    (folder / "m.csv").write_text("5,1,20\n2,4,30")
    assert cmr.read(folder / "m.csv", format="m-array", states=["A", "B"]).states == ("A", "B")


def models(folder):
    one, state, move, common = "~ 1", "~ state", "~ state:to", {"priors": None, "fixed": None}
    pairs = [
        (cmr.CJS(), cmr.CJS(phi=one, p=one, **common)),
        (cmr.Multistate(), cmr.Multistate(phi=state, p=state, psi=move, states=None, unobservable=(), **common)),
        (cmr.Recovery(), cmr.Recovery(s=one, r=one, parameterization="seber", f=None, **common)),
        (cmr.AgeClasses(), cmr.AgeClasses(phi=state, p=one, **common)),
        (cmr.TrapResponse(), cmr.TrapResponse(phi=one, p="~ trap", **common)),
        (cmr.TemporaryEmigration(), cmr.TemporaryEmigration(phi=one, p=one, psi=move, **common)),
        (
            cmr.Recruitment(),
            cmr.Recruitment(phi="~ bins(Age, 0, 1, 2)", alpha="~ age", p="~ status", breeds_by=3, **common),
        ),
        (cmr.LiveDead(), cmr.LiveDead(s=one, p=one, r=one, fidelity=one, **common)),
        (
            cmr.UnknownState(3),
            cmr.UnknownState(unknown=3, phi=state, p=state, psi=move, delta=state, pi=state, **common),
        ),
        (cmr.Disease(), cmr.Disease(phi=state, p=state, psi=move, beta=one, pi=state, **common)),
        (cmr.Mixture(), cmr.Mixture(phi=one, p=state, pi=state, classes=2, **common)),
        (cmr.Memory(), cmr.Memory(phi=state, p=state, psi="~ previous:state:to", pi="~ state:previous", **common)),
        (
            cmr.JollySeber(),
            cmr.JollySeber(phi=one, p=one, entry="~ time", parameterization="superpopulation", augment=None, r=None),
        ),
    ]
    assert all(default == spelled_out for default, spelled_out in pairs)
    model = cmr.CJS("~ time", priors={"p": dist.Beta(2, 2)}, fixed={"phi[1]": 0.5})
    assert (model.formulas["phi"], list(model.priors), dict(model.fixed)) == ("~ time", ["p"], {"phi[1]": 0.5})

    own = cmr.Multievent(
        states=["alive", "dead"],
        events=[0, 1],
        parameters={"phi": cmr.Parameter(formula=one, kind="survival", states=None, at="interval"), "p": one},
        transition=lambda phi: [[phi, 1 - phi], [0, 1]],
        observation=lambda p: [[1 - p, p], [1, 0]],
        initial=lambda: [1, 0],
        assignment=lambda: [[0, 1], [1, 0]],
        **common,
    )
    expected = cmr.log_likelihood(model=cmr.CJS(), data=marked(), values=VALUES)
    assert np.isclose(cmr.log_likelihood(own, marked(), VALUES), expected)
    assert np.isclose(jax.jit(cmr.likelihood(model=cmr.CJS(), data=marked()))(VALUES), expected)
    assert issubclass(cmr.InputError, ValueError) and issubclass(cmr.ConvergenceWarning, Warning)


class Handling(Model):
    def __init__(self, phi="~ 1", harm="~ 1", p="~ 1", *, priors=None, fixed=None):
        super().__init__({"phi": phi, "harm": harm, "p": p}, priors, fixed)

    def _process(self, study):
        def transition(v):
            return matrix([[s * v.p, s * (1 - v.p)] for s in (v.phi * (1 - v.harm), v.phi)])

        return Process(
            states=("caught", "free"),
            codes=one_code(study),
            parameters=(self._survival("phi"), self._spec("harm"), self._spec("p", at="recapture", detection=True)),
            transition=transition,
            observation=lambda v: matrix([[1], [0]]),
            first=lambda v: matrix([[1], [0]]),
        )


def a_model_of_ones_own(folder):
    animals = cmr.simulate(Handling(), {"phi": 0.8, "harm": 0.1, "p": 0.5}, occasions=8, releases=500, seed=1)
    assert abs(cmr.mle(Handling(fixed={"p": 0.5}), animals).summary().estimate["phi"] - 0.8) < 0.05


def results(folder):
    fit = cmr.fit(
        model=cmr.CJS(), data=marked(), chains=4, draws=1000, warmup=None, seed=1, device=None, progress=None,
        target_accept=0.9, vectorize=None,
    )  # fmt: skip
    best = cmr.mle(model=cmr.CJS(), data=marked(), starts=5, seed=0)
    assert isinstance(fit, cmr.Fit) and isinstance(best, cmr.MLE)
    assert list(fit.summary(level=0.9)) == ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
    assert list(best.summary(level=0.9)) == ["estimate", "se", "lower", "upper"]
    for result in (fit, best, pickle.loads(pickle.dumps(fit)), pickle.loads(pickle.dumps(best))):
        assert abs(result.estimates(parameter="phi", at=None, level=0.9).iloc[0, 0] - 0.7) < 0.1
        assert result.plot(parameter="phi", x=None, level=0.9).axes and "phi" in repr(result)
        assert result.model == cmr.CJS() and result.data == marked()

    assert fit.draws(label="phi").shape == fit.idata["posterior"]["phi"].shape == (4, 1000)
    assert (fit.divergences, fit.seed, fit.augment) == (0, 1, None)
    assert set(fit.seconds) == {"compile", "warmup", "sample"}
    assert list(fit.states(draws=10)) == ["unmarked", "alive", "dead"]
    check = fit.predictive_check(draws=50, seed=0)
    assert 0 < check.p_value < 1 and check.observed.shape == check.replicated.shape == (50,) and check.plot().axes
    assert list(fit.identifiability()) == ["confounded", "confounded_with", "overlap", "weak"]
    assert fit.plot("phi", kind="trace").axes and fit.plot("phi", kind="prior").axes
    fit.report(path=folder / "fit.html")
    fit.save(path=folder / "fit.nc")
    assert "Estimates" in (folder / "fit.html").read_text("utf-8")
    assert cmr.load(path=folder / "fit.nc").summary().equals(fit.summary())

    assert (best.n_parameters, best.confounded, best.boundary) == (2, [], []) and best.aicc > -2 * best.loglik
    assert list(cmr.compare(results={"a": fit})) == ["elpd", "se", "p_loo", "elpd_diff", "dse", "pareto_k"]
    assert list(cmr.compare({"a": best})) == ["aicc", "delta_aicc", "weight", "n_parameters", "loglik"]
    assert list(cmr.goodness_of_fit(data=marked(), by=None).index) == ["3.SR", "3.SM", "2.CT", "2.CL", "total"]


def studies(folder):
    animals = cmr.simulate(
        model=cmr.CJS("~ sex"), values=VALUES, occasions=3, releases=10, groups={"sex": ["F", "M"]},
        covariates={"mass": {"mean": 0, "sd": 1}}, time_covariates={"flood": [0, 1]}, times=[1, 2, 4], intervals=[1, 2],
        initial_age=1, seed=1,
    )  # fmt: skip
    assert len(animals) == 20 and list(animals.covariates) == ["mass", "sex"]
    assert 0 < len(cmr.simulate(cmr.JollySeber(), VALUES | {"b": 0.25}, occasions=4, superpopulation=100, seed=1)) < 100
    study = cmr.sweep(
        model=cmr.CJS(), scenarios={"a": SCENARIO}, replicates=2, seed=1, fit_with=None, out=folder / "study",
        client=None, chains=4, draws=1000, warmup=None, device=None, progress=None, vectorize=None,
    )  # fmt: skip
    assert isinstance(study, cmr.Study) and study.seed == 1 and len(study.replicates) == 4 and study.plot().axes
    assert cmr.load(folder / "study").summary().equals(study.summary())


def commands(folder):
    def run(*words):
        before, sys.argv = sys.argv, ["cmrjax", *map(str, words)]
        try:
            main()
        except SystemExit as end:
            return end.code
        finally:
            sys.argv = before

    inp, grid, records, study = (folder / name for name in ("a.inp", "grid.csv", "records.csv", "study.toml"))
    inp.write_text("".join(f"{ch} {k % 2} {1 - k % 2} {k};\n" for k, ch in enumerate(marked().to_frame().ch)))
    grid.write_text("who,a,b,c,n\nx,1,,1,3\ny,1,1,0,2\n")
    records.write_text("ring,day,site\na,2001-05-01,N\na,2002-05-01,S\nb,2002-06-01,N\n")
    study.write_text(
        '[model]\nname = "cjs"\n[scenarios.a]\noccasions = 7\nreleases = 50\nvalues = {phi = 0.7, p = 0.5}\n'
    )
    reading = [inp, "--format", "mark", "--groups", "sex=male,female", "--covariates", "mass", "--initial-age", 1]
    reading += ["--times", "1,2,3,4,5,6,7", "--intervals", "1,1,1,1,1,1", "--time-covariate", "flood=0,1,0,0,0,0"]
    sampling = ["--chains", 4, "--draws", 1000, "--warmup", 200, "--seed", 1, "--device", "cpu"]

    assert run("--version") == run("fit", "--help") == run("example", "red-kites", "--seed", 1) == 0
    assert run("check", *reading, "--by", "sex") == 0
    assert run("check", grid, "--occasions", "a,b,c", "--freq", "n", "--id", "who", "--missing", "0", "--header") == 0
    assert run("check", records, "--id", "ring", "--time", "day", "--state", "site", "--period", "year") == 0
    assert run("check", grid, "--occasions", "a,b,c", "--freq", "none", "--missing", "0", "--recoveries") == 0
    assert run("fit", *reading, "--model", "cjs", "--prior", "p=Beta(2,2)", *sampling, "--out", folder / "out") == 0
    assert {file.name for file in (folder / "out").iterdir()} == {"fit.nc", "summary.csv", "report.html"}
    assert run("fit", *reading, "--formula", "phi ~ sex", "--fixed", "p=0.5", "--mle") == 0
    assert run("sweep", study, "--out", folder / "study", "--replicates", 2, "--device", "cpu") == 0
    assert run("fit", *reading, "--model", "mixture", "--option", "classes=1") == 2
    assert run("check", folder / "absent.xlsx", "--sheet", "birds") == 2


PARTS = (data, models, a_model_of_ones_own, results, studies, commands)

if __name__ == "__main__":
    warnings.simplefilter("error", cmr.ConvergenceWarning)
    for part in PARTS:
        (place := Path(sys.argv[1]) / part.__name__).mkdir(parents=True)
        part(place)
