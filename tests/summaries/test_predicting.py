"""`predict` and `derive`, against the predictor rebuilt by hand."""

import numpy as np
import pytest
from scipy import special, stats

import cmrjax as cmr

VALUES = {"phi:Intercept": 0.8, "phi:mass": 0.5, "phi:sd(time)": 0.5, "p:Intercept": 0.3, "p:sd(time)": 0.5}


@pytest.fixture(scope="module")
def fit():
    model = cmr.CJS("~ mass + (1 |y| time)", "~ (1 |y| time)", fixed={"cor(time)[phi,p]": 0.8})
    data = cmr.simulate(model, VALUES, occasions=8, releases=60, covariates={"mass": {"mean": 0, "sd": 1}}, seed=1)
    return cmr.fit(model, data, seed=1)


@pytest.mark.slow
def test_predictions_are_for_a_known_the_average_or_a_new_level(fit):
    fixed_part = fit.draws("phi:Intercept") + 2 * fit.draws("phi:mass")
    known = fit.predict("phi", at={"mass": [2]})
    assert known.dims == ("chain", "draw", "cell") and list(known.time.values) == list("1234567")
    assert known[..., 2].values == pytest.approx(special.expit(fixed_part + fit.draws("phi:re(time)[3]")))
    assert known.mean(["chain", "draw"]).values == pytest.approx(fit.estimates("phi", at={"mass": [2]})["mean"])

    average = fit.predict("phi", at={"mass": [2]}, random="average")
    assert average.values[..., 0] == pytest.approx(special.expit(fixed_part)) and "average" in average.attrs["random"]

    new = special.logit(fit.predict("phi", at={"mass": [2]}, random={"time": "new"}).values[..., 0])
    new_p = special.logit(fit.predict("p", random="new").values[..., 0])
    standard = ((new - fixed_part) / fit.draws("phi:sd(time)")).ravel()
    standard_p = ((new_p - fit.draws("p:Intercept")) / fit.draws("p:sd(time)")).ravel()
    assert stats.kstest(standard, "norm").pvalue > 0.001
    assert np.corrcoef(standard, standard_p)[0, 1] == pytest.approx(0.8, abs=0.03)


@pytest.mark.slow
def test_derive_works_draw_by_draw(fit):
    table = fit.derive({"odds": lambda v: np.exp(v["phi:mass"]), "missed": lambda v: 1 - v["p"]})
    assert list(table.columns) == list(fit.summary().columns) and list(table.index[:2]) == ["odds", "missed[0]"]
    assert table["mean"]["odds"] == pytest.approx(np.exp(fit.draws("phi:mass")).mean())
    assert table["mean"].to_numpy()[1:] == pytest.approx(1 - fit.estimates("p")["mean"])
    with pytest.raises(cmr.InputError, match="phi:mass"):
        fit.derive({"odds": lambda v: v["phi:mas"]})


def test_derive_on_a_maximum_is_the_delta_method():
    result = cmr.mle(cmr.CJS(), cmr.simulate(cmr.CJS(), {"phi": 0.7, "p": 0.5}, occasions=6, releases=80, seed=1))
    phi, se = result.summary().loc["phi", ["estimate", "se"]]
    found = result.derive({"lifespan": lambda v: -1 / np.log(v["phi"])}).loc["lifespan"]
    assert [found.estimate, found.se] == pytest.approx([-1 / np.log(phi), se / (phi * np.log(phi) ** 2)], rel=1e-5)


def test_a_number_that_names_levels_is_not_held_at_its_mean(birds):
    data = cmr.Histories(birds.events, covariates={"mass": birds.covariates.mass, "site": np.arange(len(birds)) % 2})
    result = cmr.mle(cmr.CJS("~ factor(site) + mass"), data)
    found, table = result.summary().estimate, result.estimates("phi", at={"mass": [100]})
    logits = found["phi:Intercept"] + 100 * found["phi:mass"] + np.array([0, found["phi:factor(site)[1]"]])
    assert list(table.site) == [0, 1] and list(table.estimate) == pytest.approx(1 / (1 + np.exp(-logits)))
    with pytest.raises(cmr.InputError, match="Unknown level 0.5"):
        result.estimates("phi", at={"site": [0.5]})
