"""Every model, and every kind of term, works with everything. A new model joins by its entry in the oracle."""

import re
import sys
from typing import NamedTuple

import numpy as np
import pytest
from lowering import assert_lowers_for_cuda
from oracle import CASES, PSI

import cmrjax as cmr
from cmrjax import models
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Route
from cmrjax.cli import arguments, main
from cmrjax.output import words


class Trial(NamedTuple):
    model: object
    values: dict
    design: dict  # for simulate
    sizes: dict = {}  # what log_likelihood needs besides the values
    maximised: bool = True


RELEASES = {"occasions": 5, "releases": 150}
WEIGHED = {"occasions": 5, "releases": 20, "covariates": {"mass": {"mean": 0, "sd": 1}}}
TRIALS = {type(case.model).__name__: Trial(case.model, case.values, RELEASES) for case in reversed(CASES.values())}
TRIALS["JollySeber"] = Trial(
    cmr.JollySeber(), {"phi": 0.7, "p": 0.5, "b": 0.2}, {"occasions": 5, "superpopulation": 500}, {"N_super": 500}
)
CROWD, PAIRS = {"occasions": 5, "superpopulation": 300}, {"occasions": 5, "releases": 60}
PERIODS = {"occasions": 6, "superpopulation": 400, "intervals": [0, 1, 0, 1, 0]}
BARKER = {"s": 0.7, "p": 0.4, "r": 0.3, "resight": 0.5, "resight_dead": 0.2, "fidelity": [0.8, 0.25]}
TRIALS |= {
    "Closed": Trial(cmr.Closed("~ capture"), {"p": [0.3, 0.5]}, CROWD, {"N": 300}),
    "RobustDesign": Trial(
        cmr.RobustDesign(p="~ capture", away="~ 1", conditional=True),
        {"phi": 0.8, "p": [0.5, 0.6], "away": 0.2},
        PERIODS,
    ),
    "Pradel": Trial(cmr.Pradel(), {"phi": 0.7, "p": 0.5, "f": 0.4}, CROWD),
    "KnownFate": Trial(cmr.KnownFate(causes={"shot": 1, "other": 2}), {"s": 0.8, "share": [0.3, 0.7]}, PAIRS),
    "NestSurvival": Trial(cmr.NestSurvival("~ (1 | id)", period=4), {"s:Intercept": 2, "s:sd(id)": 1}, PAIRS),
    "Barker": Trial(cmr.Barker(), BARKER, RELEASES),
}
TERMS = {
    "states of a population": Trial(
        cmr.JollySeber(psi="~ state:to"),
        {"phi": 0.7, "p": 0.5, "b": 0.2, "psi": PSI, "pi": [0.6, 0.4]},
        CROWD,
        {"N_super": 300},
    ),
    "classes of catchability": Trial(
        cmr.Closed("~ state + mass", classes=2, conditional=True, impute={"mass": "~ 1"}),
        {"p:Intercept": -1, "p:state[2]": 2, "p:mass": 0.5, "pi": [0.5, 0.5], "mass:Intercept": 0, "mass:sd": 1},
        {"occasions": 5, "superpopulation": 80, "missing": {"mass": 0.05}},
    ),
    "random effects": Trial(
        cmr.CJS("~ s(mass) + (1 |y| time)", "~ select(mass) + (1 |y| time)"),
        {"phi:Intercept": 1, "phi:mass": 0.3, "phi:sd(s(mass))": 0.2, "phi:sd(time)": 0.3, "cor(time)[phi,p]": 0.5}
        | {"p:Intercept": 0, "p:mass": 0, "p:sd(time)": 0.3},
        WEIGHED,
        maximised=False,
    ),
    "hazards": Trial(
        cmr.Multistate(links={"phi": "hazard", "p": "probit", "psi": "hazard"}),
        {"phi": [0.8, 0.6], "p": [0.7, 0.4], "psi": [PSI[0][1], PSI[1][0]]},
        RELEASES,
    ),
    "imputation": Trial(
        cmr.CJS("~ mass", impute={"mass": "~ 1"}),
        {"phi:Intercept": 1, "phi:mass": 0.3, "p": 0.5, "mass:Intercept": 0, "mass:sd": 1},
        {"occasions": 5, "releases": 40, "missing": {"mass": 0.2}},
    ),
}
SHORT = {"chains": 2, "draws": 100, "warmup": 100, "seed": 1}


def command_line(model):
    """The words that name a model."""
    words = ["--model", type(model).__name__]
    for name, value in model._options.items():
        if name in model.formulas:
            words += ["--formula", f"{name} {value}"]
        elif name == "links":
            words += [word for pair in value.items() for word in ("--link", "=".join(pair))]
        elif name == "impute":
            words += [word for pair in value.items() for word in ("--impute", " ".join(pair))]
        elif name == "causes":
            words += ["--option", "causes=" + ",".join(f"{cause}:{codes[0]}" for cause, codes in value.items())]
        elif name in ("unknown", "classes", "conditional", "period"):
            words += ["--option", f"{name}={value}"]
    return words


def test_no_model_is_left_out():
    assert set(TRIALS) == set(models.FILES) <= set(cmr.__all__)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmrjax.ConvergenceWarning")  # the chains are short
@pytest.mark.parametrize("name", [*models.FILES, *TERMS])
def test_a_model_works_with_everything(name, tmp_path, monkeypatch, capsys):
    model, values, design, sizes, maximised = (TRIALS | TERMS)[name]
    data = cmr.simulate(model, values, seed=1, **design)

    fit = cmr.fit(model, data, **SHORT)
    found, first = fit.summary(), next(iter(model.formulas))
    assert np.isfinite(found[["mean", "sd"]].to_numpy()).all()
    assert fit.predict(first).mean(["chain", "draw"]).to_numpy() == pytest.approx(fit.estimates(first)["mean"])
    assert fit.states(draws=5).sum(axis=1).to_numpy() == pytest.approx(1)
    assert np.isfinite(fit.predictive_check(draws=20).observed).all() and cmr.compare({"it": fit}).elpd["it"] < 0
    fit.save(tmp_path / "fit.nc")
    loaded = cmr.load(tmp_path / "fit.nc")
    loaded.report(tmp_path / "fit.html")
    assert loaded.summary().equals(found)
    assert words.title(first) in (tmp_path / "fit.html").read_text("utf-8") and words.title(first) in repr(fit)

    study = cmr.sweep(model, {"a": {"values": values, **design}}, replicates=1, vectorize=True, **SHORT)
    assert "error" not in set(study.replicates.status) and study.summary().bias.notna().any()

    assert_lowers_for_cuda(Route(Problem(model, data)).density)
    if not maximised:
        return
    best = cmr.mle(model, data, starts=1)
    best.save(tmp_path / "best.nc")
    assert repr(cmr.load(tmp_path / "best.nc")) == repr(best)
    assert best.loglik >= cmr.log_likelihood(model, data, values | sizes)
    if type(model).__name__ in arguments.MODELS.values():
        data.write(tmp_path / (file := "data.csv" if data.covariates.isna().any(axis=None) else "data.inp"))
        monkeypatch.setattr(sys, "argv", ["cmrjax", "fit", str(tmp_path / file), "--mle", *command_line(model)])
        with pytest.raises(SystemExit, match="^0$"):
            main()
        printed = re.search(r"-2 log L (-?[0-9.]+)", capsys.readouterr().out)
        assert float(printed[1]) == pytest.approx(-2 * best.loglik, abs=0.01)
