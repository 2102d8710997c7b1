"""Pradel's models, against a sum over when each animal entered and left."""

import itertools

import numpy as np
import oracle
import pytest

import cmrjax as cmr

HISTORIES = ["".join(codes) for codes in itertools.product("01", repeat=4)][1:]
FORMS = {"f": {"f": 0.5}, "growth": {"lambda": 1.2}, "seniority": {"seniority": 0.7 / 1.2}}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("intervals", [[1, 1, 1], [0.5, 2, 1], [0, 1.5, 0]])
def test_the_likelihood_is_jolly_sebers_given_a_capture(form, intervals):
    phi, size = 0.7 ** np.array(intervals), 1.2 ** np.cumsum([0, *intervals])
    entering = np.append(1, size[1:] - size[:-1] * phi)
    chances = np.array([oracle.jolly_seber(history, entering, 1, phi, [0.4] * 4) for history in HISTORIES])
    data, values = cmr.Histories(HISTORIES, intervals=intervals), {"phi": 0.7, "p": 0.4} | FORMS[form]
    found = cmr.log_likelihood(cmr.Pradel(**{form: "~ 1"}), data, values)
    assert found == pytest.approx(np.log(chances / chances.sum()).sum())


def test_losses_on_capture_thin_the_population():
    """One of the four first caught is removed, so 1 - p / 4 of the population is left to recruit."""
    data = cmr.Histories(["10", "10", "11", "01"], freq=[-1, 2, 1, 3])
    first, second = 0.4, (0.6 * 0.7 + 0.9 * 0.5) * 0.4
    expected = 4 * np.log(first) + 3 * np.log(second) - 7 * np.log(first + second) + 2 * np.log(0.72) + np.log(0.28)
    assert cmr.log_likelihood(cmr.Pradel(), data, {"phi": 0.7, "p": 0.4, "f": 0.5}) == pytest.approx(expected)


def test_growth_below_survival_is_impossible():
    model, values = cmr.Pradel(growth="~ 1"), {"phi": 0.7, "p": 0.4, "lambda": 0.6}
    assert cmr.log_likelihood(model, cmr.Histories(HISTORIES), values) == -np.inf
    with pytest.raises(cmr.InputError, match="below phi"):
        cmr.simulate(model, values, occasions=4, superpopulation=50)


def test_what_follows_takes_the_variables_of_both_its_parameters():
    model = cmr.Pradel("~ sex", f="~ rain")
    values = {"phi[F]": 0.8, "phi[M]": 0.6, "p": 0.5, "f:Intercept": -1, "f:rain": 0.5}
    design = {"occasions": 5, "superpopulation": 3000, "time_covariates": {"rain": [0, 1, 1, -1]}, "seed": 1}
    result = cmr.mle(model, cmr.simulate(model, values, **design))
    found, growth = result.summary().estimate, result.estimates("lambda", at={"rain": [2]})
    recruits = np.exp(found["f:Intercept"] + 2 * found["f:rain"])
    assert list(growth.sex) == ["F", "M"] and len(result.estimates("seniority")) == 6
    assert list(growth.estimate) == pytest.approx([found["phi[F]"] + recruits, found["phi[M]"] + recruits])
    assert abs(found["f:rain"] - 0.5) < 0.15
    by_time = cmr.mle(cmr.Pradel(seniority="~ time"), result.data).summary().estimate
    assert by_time["lambda[1]"] == pytest.approx(by_time["phi"] / by_time["seniority[2]"])
