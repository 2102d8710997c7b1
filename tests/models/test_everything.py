"""Every model works with everything. A new one joins by its entry in the oracle."""

import re
import sys

import numpy as np
import pytest
from oracle import CASES

import cmrjax as cmr
from cmrjax import models
from cmrjax.cli import arguments, main

OPEN = cmr.JollySeber(), {"phi": 0.7, "p": 0.5, "b": 0.2}, {"superpopulation": 500}
BY_CLASS = {
    type(case.model).__name__: (case.model, case.values, {"releases": 150}) for case in reversed(CASES.values())
}
BY_CLASS["JollySeber"] = OPEN


def test_no_model_is_left_out():
    assert set(BY_CLASS) == set(models.FILES) <= set(cmr.__all__)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmrjax.ConvergenceWarning")  # the chains are short
@pytest.mark.parametrize("name", models.FILES)
def test_a_model_works_with_everything(name, tmp_path, monkeypatch, capsys):
    model, values, size = BY_CLASS[name]
    design, short = {"values": values, "occasions": 5, **size}, {"chains": 2, "draws": 100, "warmup": 100, "seed": 1}
    data = cmr.simulate(model, seed=1, **design)

    best = cmr.mle(model, data, starts=1)
    assert best.loglik >= cmr.log_likelihood(model, data, values | {"N_super": 500} if size is OPEN[2] else values)
    fit = cmr.fit(model, data, **short)
    found, first = fit.summary(), next(iter(model.formulas))
    assert np.isfinite(found[["mean", "sd"]].to_numpy()).all() and len(fit.estimates(first)) > 0
    assert fit.states(draws=5).sum(axis=1).to_numpy() == pytest.approx(1)
    assert np.isfinite(fit.predictive_check(draws=20).observed).all() and cmr.compare({"it": fit}).elpd["it"] < 0

    fit.save(tmp_path / "fit.nc")
    loaded = cmr.load(tmp_path / "fit.nc")
    loaded.report(tmp_path / "fit.html")
    assert loaded.summary().equals(found) and f'alt="Estimates of {first}"' in (tmp_path / "fit.html").read_text(
        "utf-8"
    )

    study = cmr.sweep(model, {"a": design}, replicates=1, vectorize=True, **short)
    assert "error" not in set(study.replicates.status) and study.summary().bias.notna().any()

    if name in arguments.MODELS.values():
        data.write(tmp_path / "data.txt")
        options = ["--option", "unknown=U"] if name == "UnknownState" else []
        monkeypatch.setattr(
            sys, "argv", ["cmrjax", "fit", str(tmp_path / "data.txt"), "--model", name, "--mle", *options]
        )
        with pytest.raises(SystemExit, match="^0$"):
            main()
        printed = re.search(r"-2 log L (-?[0-9.]+)", capsys.readouterr().out)
        assert float(printed[1]) == pytest.approx(-2 * best.loglik, abs=0.01)
