"""Plots, the report, and stored fits."""

import re

import arviz
import h5py
import numpy as np
import numpyro.distributions as dist
import oracle
import pytest

import cmrjax as cmr

HOSTILE = ["<script>alert(1)</script>", "$a_{ & =1+1 {{7*7}}"]


@pytest.fixture(scope="module")
def odd_fit():
    values = oracle.TWO | {"phi": 0.8, "p": 0.6}
    data = cmr.simulate(
        cmr.Multistate("~ 1", "~ 1"), values, occasions=5, releases=150, groups={"a/b <i>": HOSTILE}, seed=1
    )
    priors = {"p": dist.TruncatedNormal(0.5, 0.2, low=0.0, high=1.0), "psi[1]": dist.Dirichlet(np.array([2.0, 1.0]))}
    return cmr.fit(cmr.Multistate("~ `a/b <i>`", "~ 1", priors=priors), data, seed=1)


def test_plots_show_the_estimates(bird_fit, odd_fit):
    axes = bird_fit.plot("p").axes[0]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["2002", "2003", "2004", "2005", "2006"]
    assert np.concatenate([line.get_ydata() for line in axes.lines]) == pytest.approx(bird_fit.estimates("p")["mean"])
    curve = bird_fit.plot("phi").axes[0].lines[0]
    assert curve.get_ydata() == pytest.approx(bird_fit.estimates("phi", at={"mass": curve.get_xdata()})["mean"])
    image = odd_fit.plot("psi").axes[0].images[0].get_array()
    assert image.ravel().tolist() == pytest.approx(odd_fit.estimates("psi")["mean"].tolist())
    assert len(bird_fit.plot("phi:mass", kind="trace").axes[0].lines) == 4
    assert "overlap" in bird_fit.plot("phi", kind="prior").axes[0].get_title()
    with pytest.raises(cmr.InputError, match="phi, p"):
        bird_fit.plot("psi")


@pytest.mark.slow
def test_the_report_is_self_contained_and_keeps_names_as_text(odd_fit, tmp_path):
    odd_fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page and "<i>" not in page
    assert "&lt;script&gt;alert(1)" in page and "{{7*7}}" in page and "Dirichlet([2, 1])" in page
    assert {source[:14] for source in re.findall(r'(?:src|href)="([^"]*)"', page)} == {"data:image/png"}


def test_a_saved_fit_is_whole(odd_fit, bird_fit, tmp_path):
    for fit, file in ((odd_fit, tmp_path / "odd.nc"), (bird_fit, tmp_path / "birds.nc")):
        fit.save(file)
        loaded = cmr.load(file)
        assert (loaded.model, loaded.data, loaded.seed, loaded.seconds) == (fit.model, fit.data, fit.seed, fit.seconds)
        assert loaded.summary().equals(fit.summary()) and loaded.estimates("phi").equals(fit.estimates("phi"))
        assert cmr.compare({"saved": loaded, "original": fit}).elpd_diff.tolist() == [0, 0]
        assert len(arviz.summary(arviz.from_netcdf(file))) == len(fit.summary())


@pytest.mark.parametrize("name", oracle.CASES)
def test_every_model_survives_storage(name):
    import json

    model = oracle.CASES[name].model
    assert type(model)._from_plain(json.loads(json.dumps(model._plain()))) == model


def test_damaged_and_newer_files_get_clear_errors(bird_fit, tmp_path):
    file = tmp_path / "fit.nc"
    bird_fit.save(file)
    whole = file.read_bytes()
    for content in (whole[: len(whole) // 2], b"", b"not netCDF"):
        file.write_bytes(content)
        with pytest.raises(cmr.InputError, match="damaged"):
            cmr.load(file)
    file.write_bytes(whole)
    with h5py.File(file, "r+") as opened:
        opened["posterior/p"][0, 0, 0, 0] = 0.5
    with pytest.raises(cmr.InputError, match="checksum"):
        cmr.load(file)
    with h5py.File(file, "r+") as opened:
        opened.attrs["format_version"] = 99
    with pytest.raises(cmr.InputError, match="version 99.*Upgrade"):
        cmr.load(file)
