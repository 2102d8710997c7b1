"""Closed populations and the robust design, against sums written by hand."""

import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import cmrjax as cmr
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import EXACT, Route

PI, FIRST, AGAIN = [0.6, 0.4], [0.2, 0.5], [0.35, 0.7]
MIXED = {"p[1,first]": 0.2, "p[2,first]": 0.5, "p[1,again]": 0.35, "p[2,again]": 0.7, "pi": PI}
ROBUST = [0, 1, 0, 0, 2, 0]


def every_history(occasions):
    return ["".join(codes) for codes in itertools.product("01", repeat=occasions)][1:]


def within(history, first, again):
    """The chance of a closed period's history."""
    chances = [again if "1" in history[:t] else first for t in range(len(history))]
    return np.prod([p if code == "1" else 1 - p for p, code in zip(chances, history, strict=True)])


def mixed(history):
    return sum(share * within(history, first, again) for share, first, again in zip(PI, FIRST, AGAIN, strict=True))


def with_own_effect(history):
    def density(z):
        return stats.norm.pdf(z) * within(history, special.expit(-0.5 + 1.2 * z), special.expit(0.2 + 1.2 * z))

    return integrate.quad(density, -9, 9)[0]


def unseen(size, caught, never):
    return special.gammaln(size + 1) - special.gammaln(size - caught + 1) + (size - caught) * np.log(never)


@pytest.mark.parametrize(
    ("formula", "classes", "values", "chance"),
    [
        ("~ state:capture", 2, MIXED, mixed),
        ("~ capture + (1 | id)", 1, {"p:Intercept": -0.5, "p:capture[again]": 0.7, "p:sd(id)": 1.2}, with_own_effect),
    ],
)
def test_both_forms_equal_the_sum_over_classes(formula, classes, values, chance):
    histories = every_history(4)
    data, total = cmr.Histories(histories), sum(np.log(chance(history)) for history in histories)
    full, conditional = (cmr.Closed(formula, classes=classes, conditional=each) for each in (False, True))
    assert cmr.log_likelihood(full, data, values | {"N": 21.5}) == pytest.approx(
        total + unseen(21.5, 15, chance("0000"))
    )
    assert cmr.log_likelihood(conditional, data, values) == pytest.approx(total - 15 * np.log(1 - chance("0000")))


def robust(history, chance, phi=0.8, away=(0.3, 0.6)):
    """The sum over being in, out or dead in each period after the first capture."""
    periods, lengths = [history[:2], history[2:5], history[5:]], [1, 2]
    start, total = next(k for k, period in enumerate(periods) if "1" in period), 0.0
    for path in itertools.product(["in", "out", "dead"], repeat=2 - start):
        product = chance(periods[start]) / (1 - chance("0" * len(periods[start])))
        for before, state, period, length in zip(
            ("in", *path), path, periods[start + 1 :], lengths[start:], strict=False
        ):
            lives, leaves = 0 if before == "dead" else phi**length, away[before == "out"]
            product *= {"in": lives * (1 - leaves), "out": lives * leaves, "dead": 1 - lives}[state]
            product *= chance(period) if state == "in" else "1" not in period
        total += product
    return total


@pytest.mark.parametrize(
    ("formula", "classes", "values", "chance"),
    [
        ("~ 1", 1, {"p": 0.4}, lambda history: within(history, 0.4, 0.4)),
        ("~ capture", 1, {"p": [0.4, 0.6]}, lambda history: within(history, 0.4, 0.6)),
        ("~ state", 2, {"p": FIRST, "pi": PI}, lambda history: PI @ np.array([within(history, p, p) for p in FIRST])),
        ("~ state:capture", 2, MIXED, mixed),
    ],
)
def test_the_robust_design_equals_the_sum_over_paths(formula, classes, values, chance):
    histories, values = every_history(7), values | {"phi": 0.8, "away": [0.3, 0.6]}
    data, model = cmr.Histories(histories, intervals=ROBUST), cmr.RobustDesign(p=formula, classes=classes)
    expected = sum(np.log(robust(history, chance)) for history in histories)
    problem = Problem(model, data)
    assert cmr.log_likelihood(model, data, values) == pytest.approx(expected)
    assert Route(problem, EXACT).log_likelihoods(problem.values_of(values)) == pytest.approx([expected])
    for size, caught, length in ((120, 96, 2), (130, 112, 3), (140, 96, 2)):
        expected += unseen(size, caught, chance("0" * length)) + caught * np.log(1 - chance("0" * length))
    sizes = {"N[1]": 120, "N[2]": 130, "N[3]": 140}
    assert cmr.log_likelihood(model, data, values | sizes) == pytest.approx(expected)


def test_the_posterior_of_n_is_that_of_the_full_likelihood_with_the_prior_one_over_n():
    data = cmr.Histories(["100", "010", "001", "110", "011", "111"], freq=[6, 5, 7, 3, 2, 1])
    draws, sizes = cmr.fit(cmr.Closed(), data, draws=4000, seed=1).draws("N").ravel(), np.arange(24, 3000)
    posterior = special.softmax(unseen(sizes, 24, 1) + special.betaln(32, 3 * sizes - 31 + 1) - np.log(sizes))
    assert (draws == draws.round()).all() and draws.min() >= 24
    for bound in (30, 40, 60):
        assert (draws <= bound).mean() == pytest.approx(posterior[sizes <= bound].sum(), abs=0.02)


def test_groups_have_their_own_sizes_and_a_total():
    design = {"occasions": 5, "superpopulation": {"F": 300, "M": 150}, "seed": 1}
    data = cmr.simulate(cmr.Closed("~ sex"), {"p[F]": 0.3, "p[M]": 0.2}, **design)
    for conditional in (False, True):
        table = cmr.mle(cmr.Closed("~ sex", conditional=conditional), data).summary()
        assert table.estimate["N"] == pytest.approx(table.estimate["N[F]"] + table.estimate["N[M]"])
        assert table.se["N"] == pytest.approx(np.hypot(table.se["N[F]"], table.se["N[M]"]), rel=1e-3)
        assert table.lower["N[F]"] < 300 < table.upper["N[F]"] and table.lower["N[M]"] < 150 < table.upper["N[M]"]


def test_a_removal_study_gives_the_two_pass_estimate():
    """Conditional on being caught, N = c1^2 / (c1 - c2)."""
    removed = cmr.mle(cmr.Closed(conditional=True), cmr.Histories(["10", "01"], freq=[-90, -30]))
    never_again = cmr.Closed("~ capture", conditional=True, fixed={"p[again]": 0})
    released = cmr.mle(never_again, cmr.Histories(["10", "01"], freq=[90, 30]))
    assert [removed.summary().estimate["N"], released.summary().estimate["N"]] == pytest.approx([135, 135])


@pytest.mark.slow
@pytest.mark.parametrize("method", [cmr.mle, lambda model, data: cmr.fit(model, data, seed=1)])
def test_a_size_that_is_barely_identified_says_so(method):
    with pytest.warns(cmr.ConvergenceWarning, match="barely identify N"):
        method(cmr.Closed(), cmr.Histories(["100", "010", "001"], freq=[10, 12, 9]))
    model, values = cmr.Closed("~ (1 | id)"), {"p:Intercept": -3, "p:sd(id)": 2}
    with pytest.warns(cmr.ConvergenceWarning, match="barely identify N"):
        method(model, cmr.simulate(model, values, occasions=5, superpopulation=300, seed=1))


def test_full_and_conditional_likelihoods_are_not_compared():
    data = cmr.simulate(cmr.Closed(), {"p": 0.3}, occasions=5, superpopulation=100, seed=1)
    with pytest.raises(cmr.InputError, match="different events"):
        cmr.compare({name: cmr.mle(cmr.Closed(conditional=name == "b"), data) for name in "ab"})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cmr.Closed("~ mass"), "unknown for the animals never caught.*conditional=True"),
        (lambda: cmr.Closed("~ Age"), "unknown for the animals never caught"),
        (lambda: cmr.Closed(classes=2), "state in the formula"),
        (lambda: cmr.Closed(priors={"N": dist.Uniform(0, 9)}), "prior 1 / N"),
        (lambda: cmr.RobustDesign(), "interval of 0"),
    ],
)
def test_what_cannot_be_fitted_is_refused(build, message):
    with pytest.raises(cmr.InputError, match=message):
        cmr.mle(build(), cmr.Histories(["110", "011", "101"], covariates={"mass": [1.0, 2.5, 3.0]}))
