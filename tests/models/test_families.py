"""The published figures for closed populations, the robust design, growth, known fates, nests and resightings."""

import numpy as np
import pytest

import cmrjax as cmr

pytestmark = pytest.mark.slow
OPTIONS = {
    "robust.inp": {"intervals": [0, 1, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0]},
    "blckduck.inp": {"format": "live-dead", "covariates": ["adult", "weight", "wing", "condition"]},
    "buzzards.csv": {"format": "live-dead"},
    "../mark/dipper.inp": {"groups": {"sex": ["male", "female"]}},
}
MICE, HUGGINS, DIPPERS = "deer-mouse-nogroup.inp", "huggins2019.txt", "../mark/dipper.inp"
NO_CAPTURES = {"p": 0, "fidelity[in]": 1}
AGES = "~ bins(Age, 0, 1, 2)"

# Each has -2 log L, AICc, and by label an estimate or that with its standard error.
FIGURES = [
    (MICE, cmr.Closed(), 109.50685, None, {"N": 38}),
    (MICE, cmr.Closed("~ time"), 99.674959, None, {"N": 38}),
    (
        MICE,
        cmr.Closed("~ capture"),
        97.987475,
        104.09462,
        {"p[first]": 0.3424124, "p[again]": 0.6119403, "N": (40.829547, 3.08545)},
    ),
    (MICE, cmr.Closed("~ capture + time"), 93.854766, None, {"N": (41.524012, 5.28192)}),
    (MICE, cmr.Closed("~ time + state", classes=2), 80.75912, 99.58481, {}),
    (HUGGINS, cmr.Closed("~ state", classes=2), None, -112.09091, {"N": (112.2665, 8.665822)}),
    (HUGGINS, cmr.Closed("~ X", conditional=True), 470.9672, 474.9921, {"N": (132.1194, 17.11946)}),
    (HUGGINS, cmr.Closed(conditional=True), None, 646.1156, {}),
    (HUGGINS, cmr.Closed("~ capture", conditional=True), None, 645.8732, {}),
    (HUGGINS, cmr.Closed("~ time", conditional=True), None, 651.9685, {}),
    (
        "robust.inp",
        cmr.RobustDesign(away="~ 1"),
        -17878.4097,
        None,
        {"phi": (0.83125, 0.0079641), "away": (0.1336015, 0.0109793), "p": 0.6064105}
        | dict(
            zip(["N[1]", "N[2]", "N[3]", "N[4]", "N[5]"], [1057.379, 810.067, 685.971, 507.288, 343.842], strict=True)
        ),
    ),
    (
        "robust.inp",
        cmr.RobustDesign(),
        -17878.4405,
        None,
        {"phi": 0.8308413, "away[in]": 0.133561, "away[out]": (0.1246823, 0.0513209)},
    ),
    ("robust.inp", cmr.RobustDesign(away=None), -17572.5, None, {"phi": 0.8100584}),
    ("robust.inp", cmr.RobustDesign(conditional=True), 15425.124, None, {"phi": 0.8308652}),
    (
        DIPPERS,
        cmr.Pradel("~ time", growth="~ time"),
        1788.236034,
        None,
        {"p": 0.902} | {f"lambda[{t}]": value for t, value in enumerate([2.792, 1.265, 1.026, 1.104, 1.103, 0.958], 1)},
    ),
    *(
        (
            DIPPERS,
            model,
            1837.612323,
            None,
            {"phi": 0.5394392, "lambda": (1.1222821, 0.02835), "f": 0.5828429, "seniority": 0.4806627},
        )
        for model in (cmr.Pradel(), cmr.Pradel(growth="~ 1"), cmr.Pradel(seniority="~ 1"))
    ),
    (
        "blckduck.inp",
        cmr.KnownFate("~ condition"),
        132.5408,
        136.5835,
        {"s:Intercept": -1.461371, "s:condition": (0.9746188, 0.78431)},
    ),
    ("blckduck.inp", cmr.KnownFate(), 134.143948, None, {"s": 0.9366197}),
    ("blckduck.inp", cmr.KnownFate("~ time"), 123.694995, None, {"s[8]": 1}),
    ("mallard.txt", cmr.NestSurvival(), 1567.1159, 1567.1159 + 2 + 4 / 6124, {}),
    (
        "mallard.txt",
        cmr.NestSurvival("~ Age + PpnGrass"),
        1557.0056,
        None,
        {"s:Age": 0.0187746, "s:PpnGrass": 0.3689371},
    ),
    ("buzzards.csv", cmr.Barker(f"{AGES} + BCI", fixed=NO_CAPTURES), 9461.4, None, {}),
    (
        "buzzards.csv",
        cmr.Barker(AGES, fixed=NO_CAPTURES),
        9474.55838,
        None,
        {
            "s[0]": 0.4653773,
            "s[1]": 0.5448448,
            "s[2+]": 0.7776161,
            "r": 0.1028476,
            "resight": 0.3967503,
            "resight_dead": 0.0879509,
        },
    ),
]


@pytest.fixture(scope="module")
def public(path):
    return lambda file: cmr.read(path(f"families/{file}"), **OPTIONS.get(file, {}))


@pytest.mark.parametrize(
    ("file", "model", "deviance", "aicc", "expected"), FIGURES, ids=[repr(each[1]) for each in FIGURES]
)
def test_published_figures(public, file, model, deviance, aicc, expected):
    result = cmr.mle(model, public(file))
    table = result.summary()
    assert deviance is None or -2 * result.loglik == pytest.approx(deviance, abs=0.01)
    assert aicc is None or result.aicc == pytest.approx(aicc, abs=0.01)
    for label, figures in expected.items():
        assert list(table.loc[label][: np.size(figures)]) == pytest.approx(np.ravel(figures), rel=0.005), label
    assert cmr.log_likelihood(model, public(file), table.estimate.to_dict()) == pytest.approx(result.loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("file", "model", "confounded"),
    [
        (MICE, cmr.Closed("~ capture * time"), {"N"}),
        (MICE, cmr.Closed("~ capture * time", conditional=True), {"N"}),
        (DIPPERS, cmr.Pradel("~ time", "~ time", growth="~ time"), {"lambda[1]", "lambda[6]"}),
    ],
)
def test_what_is_confounded_is_named(public, file, model, confounded):
    with pytest.warns(cmr.ConvergenceWarning, match="confounded"):
        result = cmr.mle(model, public(file))
    named = {label for group in result.confounded for label in group}
    assert {label for label in named if label.startswith(("N", "lambda"))} == confounded
