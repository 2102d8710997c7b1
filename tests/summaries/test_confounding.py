"""What the design cannot estimate is marked wherever it is shown, and so is all that follows from it."""

import numpy as np
import pytest

import cmrjax as cmr

pytestmark = pytest.mark.filterwarnings("ignore:Some parameters are confounded")

THREE = cmr.Histories(["111", "110", "101", "100", "011", "010", "001"], freq=[12, 20, 10, 60, 22, 55, 70])
BY_TIME = cmr.JollySeber(phi="~ time", p="~ time")
ESTIMABLE = {"phi[1]", "p[2]", "N[2]"}  # all that three occasions tell (Jolly 1965)


def test_mle_names_the_counts_that_are_confounded_and_gives_them_no_error():
    with pytest.warns(cmr.ConvergenceWarning, match=r"N\[1\], N\[3\].*lambda\[1\]"):
        result = cmr.mle(BY_TIME, THREE)
    table = result.summary()
    assert {name for group in result.confounded for name in group} == set(table.index) - ESTIMABLE
    assert set(table.dropna().index) == ESTIMABLE and not result.boundary
    for name, flags in (("N", [True, False, True]), ("phi", [False, True]), ("lambda", [True, True])):
        rows = result.estimates(name)
        assert rows.confounded.tolist() == rows.se.isna().tolist() == flags


@pytest.mark.parametrize("form", ["superpopulation", "occupancy"])
@pytest.mark.filterwarnings("ignore::cmrjax.ConvergenceWarning")
@pytest.mark.slow
def test_a_fit_marks_them_in_its_tables_plot_and_report(form, tmp_path):
    fit = cmr.fit(cmr.JollySeber("~ time", "~ time", parameterization=form, augment=2000), THREE, seed=1)
    table = fit.identifiability()
    assert set(table.index[table.confounded]) == set(fit.summary().index) - ESTIMABLE
    assert "N[1], N[3]" in repr(fit).split("are confounded")[1]
    assert fit.estimates("N").confounded.tolist() == [True, False, True]
    crosses = [line.get_xdata().tolist() for line in fit.plot("N").axes[0].lines if line.get_marker() == "x"]
    assert crosses == [[0, 2]]
    fit.report(tmp_path / "a.html")
    rows = (tmp_path / "a.html").read_text().split("<h2>")[1].split("<tr>")
    assert [">yes<" in row for row in rows if ">N[1]<" in row] == [True, True]  # among the estimates, and the labels
    assert [">yes<" in row for row in rows if ">N[2]<" in row] == [False, False]


def test_an_estimable_model_has_no_such_column():
    result = cmr.mle(cmr.JollySeber(), THREE)
    assert not result.confounded and list(result.estimates("N")) == ["time", "estimate", "se", "lower", "upper"]


def test_probabilities_are_marked_by_what_they_depend_on_not_by_their_coefficients():
    data = cmr.simulate(cmr.CJS(), {"phi": 0.7, "p": 0.5}, occasions=5, releases=200, seed=1,
                        time_covariates={"flood": [0, 1, 1, 0]})  # fmt: skip
    result = cmr.mle(cmr.CJS("~ time + flood"), data)
    assert result.confounded and "confounded" not in result.estimates("phi")
    assert result.estimates("phi", at={"time": "2", "flood": [1, 0]}).confounded.tolist() == [False, True]


def test_the_share_of_transients_follows_its_survivals():
    data = cmr.simulate(cmr.CJS(), {"phi": 0.7, "p": 0.5}, occasions=5, releases=[300, 0, 0, 0], seed=1)
    result = cmr.mle(cmr.CJS("~ bins(Age, 0, 1)", "~ time"), cmr.Histories(data.events[:, :3]))
    assert "transients" in result.confounded[0] and result.estimates("transients").se.isna().all()


def test_a_result_says_what_scale_stands_for():
    data = cmr.Histories(["110", "011", "100", "001"], freq=[10, 10, 20, 5], covariates={"x": [1, 3, 6, 90]})
    sd = np.repeat([1, 3, 6], [10, 10, 20]).std(ddof=1)
    assert f"In phi, scale(x) is (x - 4) / {sd:.7g}" in repr(cmr.mle(cmr.CJS("~ scale(x)", fixed={"p": 0.9}), data))
