"""Published and independently computed results, and the book's simulated studies."""

import json

import numpy as np
import numpyro.distributions as dist
import pytest
from conftest import SHARED
from scipy import special, stats
from studies import STUDIES

import cmrjax as cmr

FILE = SHARED / "reference.json"
REFERENCE = json.loads(FILE.read_text()) if FILE.exists() else {}


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.slow
def test_reference_case(name, path):
    case = REFERENCE[name]
    model, data = (eval(case[key], {"cmr": cmr, "dist": dist, "path": path}) for key in ("model", "data"))
    result = cmr.mle(model, data)
    if "minus_2_loglik" in case:
        assert -2 * result.loglik == pytest.approx(case["minus_2_loglik"], abs=0.01)
    assert result.summary().estimate[list(case["mle"])].to_dict() == pytest.approx(case["mle"], rel=1e-4)
    if "posterior_mean_sd" in case:
        table = cmr.fit(model, data, seed=1).summary()
        for label, (mean, sd) in case["posterior_mean_sd"].items():
            assert abs(table["mean"][label] - mean) < sd / 4, label


def kites(**options):
    return cmr.fit(cmr.Recovery(s="~ bins(Age, 0, 1, 2)", r="~ bins(Age, 0, 1)", **options), cmr.red_kites(), seed=1)


def test_the_books_red_kite_tables():
    informed, vague = kites(priors={"s[0]": dist.Beta(4.2, 2.8)}), kites()
    for fit, means, sds in [
        (informed, [0.450, 0.655, 0.841, 0.057, 0.090], [0.128, 0.067, 0.032, 0.027, 0.024]),
        (vague, [0.406, 0.656, 0.842, 0.057, 0.099], [0.139, 0.067, 0.032, 0.060, 0.027]),
    ]:
        table = fit.summary()
        assert list(table.index) == ["s[0]", "s[1]", "s[2+]", "r[0]", "r[1+]"]
        assert (abs(table["mean"] - means) < np.array(sds) / 4).all()
    gaps = [informed.draws("s[1]") - informed.draws("s[0]"), informed.draws("s[2+]") - informed.draws("s[1]")]
    # The book prints (-0.111, 0.487) and (0.060, 0.324). Its 0.487 is not of this posterior: see the next test.
    for gap, interval in zip(gaps, [(-0.111, 0.444), (0.060, 0.324)], strict=True):
        assert np.quantile(gap, [0.025, 0.975]) == pytest.approx(interval, abs=0.2 * gap.std())


def test_the_kites_first_difference_by_plain_importance_sampling():
    proposals = [stats.beta(4.2, 2.8), stats.beta(13, 7), stats.beta(42, 8), stats.beta(2, 25), stats.beta(5, 45)]
    x = np.array([each.rvs(400_000, np.random.default_rng(k)) for k, each in enumerate(proposals)])
    log_weight = -sum(each.logpdf(own) for each, own in zip(proposals[1:], x[1:], strict=True))
    for data in cmr.red_kites():
        age = np.arange(17) + int(data.initial_age)
        s, r = x[np.minimum(age, 2)], x[3 + np.minimum(age, 1)]
        cells = np.cumprod(s, 0) / s * (1 - s) * r
        log_weight += data.counts[0] @ np.log([*cells, 1 - cells.sum(0)])
    interval = np.quantile(x[1] - x[0], [0.025, 0.975], weights=special.softmax(log_weight), method="inverted_cdf")
    assert interval == pytest.approx([-0.116, 0.444], abs=0.01)


@pytest.mark.parametrize(
    ("model", "values", "design"),
    [
        (cmr.AgeClasses(), {"phi[1]": 0.3, "phi[2]": 0.65, "p": 0.5}, {"occasions": 6, "releases": {1: 200, 2: 30}}),
        (cmr.TrapResponse(), {"phi": 0.55, "p[seen]": 0.75, "p[unseen]": 0.3}, {"occasions": 10, "releases": 100}),
        (
            cmr.Recovery(r="~ (1 | id)"),
            {"s": 0.7, "r:Intercept": special.logit(0.2), "r:sd(id)": 0.7**0.5},
            {"occasions": 11, "releases": 100},
        ),
        (
            cmr.CJS(phi="~ (1 | time)", p="~ (1 | site)"),
            {"phi:Intercept": 0.5, "phi:sd(time)": 0.5, "p:Intercept": 0, "p:sd(site)": 1},
            {"occasions": 12, "releases": 120, "groups": {"site": list("abcdefghijkl")}},
        ),
    ],
    ids=["little owls", "shrikes", "individual recovery", "random effects"],
)
@pytest.mark.filterwarnings(
    "ignore:Some parameters are confounded"
)  # an animal is recovered once: only the mean r shows
@pytest.mark.slow
def test_studies_recover_their_truth(model, values, design):
    table = cmr.fit(model, cmr.simulate(model, values, seed=1, **design), seed=1).summary(level=0.995)
    for label, value in values.items():
        assert table.lower[label] < value < table.upper[label], label
    assert table.sd.iloc[0] < 0.3


@pytest.mark.slow
def test_mixture_classes_never_swap():
    values = {"phi": 0.85, "p": [0.2, 0.8], "pi": [0.5, 0.5]}
    data = cmr.simulate(cmr.Mixture(), values, occasions=8, releases=200, seed=1)
    fit, best = cmr.fit(cmr.Mixture(), data, seed=1), cmr.mle(cmr.Mixture(p="~ state + Time"), data).summary().estimate
    assert (fit.draws("p[1]") < fit.draws("p[2]")).all()
    assert fit.estimates("p")["mean"].to_numpy() == pytest.approx([0.2, 0.8], abs=0.1)
    assert best["p:state[2]"] == pytest.approx(2 * special.logit(0.8), abs=0.7)


@pytest.mark.slow
def test_the_swans_reproduce_the_published_estimates():
    """Soriano-Redondo et al. (2023): means and standard deviations, on a reserve and then elsewhere."""
    published = {
        "phi[{here},0]": [(0.912, 0.016), (0.721, 0.026)],
        "phi[{here},1]": [(0.859, 0.018), (0.733, 0.022)],
        "phi[{here},2+]": [(0.847, 0.005), (0.775, 0.005)],
        "psi[{here},{there},0]": [(0.330, 0.021), (0.094, 0.013)],
        "psi[{here},{there},1]": [(0.262, 0.021), (0.131, 0.013)],
        "psi[{here},{there},2+]": [(0.244, 0.006), (0.069, 0.003)],
        "p[{here},1,seen]": [(0.878, 0.022), (0.559, 0.025)],
        "p[{here},2+,seen]": [(0.892, 0.007), (0.590, 0.007)],
        "p[{here},2+,unseen]": [(0.562, 0.036), (0.317, 0.011)],
    }
    model, data = STUDIES["swans"]()
    table = cmr.fit(model, data, seed=1).summary()
    assert len(data) == 6950 and data.states == ("reserve", "elsewhere")
    for pattern, figures in published.items():
        for here, there, expected in zip(data.states, data.states[::-1], figures, strict=True):
            assert list(table.loc[pattern.format(here=here, there=there), ["mean", "sd"]]) == pytest.approx(
                expected, abs=0.002
            )
