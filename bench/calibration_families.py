"""For the calibration: the models of population size and growth, and of known fates. Each draws from its priors."""

import numpy as np
import pandas as pd

import cmrjax as cmr
from cmrjax.studies.simulation import Simulator


def simulate(model, values, design, rng):
    """A data set, and the values with the true sizes that the design asks to have `ranked`.

    A design may `keep` only some data sets. A choice that looks only at the data leaves the ranks uniform.
    """
    design = dict(design)
    ranked, keep = design.pop("ranked", []), design.pop("keep", lambda data: data)
    data, truth = Simulator(model, values, **design).run(np.random.default_rng(rng.integers(2**32)))
    return keep(data), values | {label: truth[label] for label in ranked}


def any_size(rng):
    """The prior 1 / N, over a range so wide that its ends do not matter for the catches that are kept."""

    def keep(data):
        if not 40 <= len(data) <= 400:
            raise cmr.InputError("The catch is outside the range.")
        return data

    return {"superpopulation": int(np.exp(rng.uniform(np.log(40), np.log(100_000)))), "keep": keep}


def closed(rng):
    values = {"p[first]": rng.random(), "p[again]": rng.random()}
    return cmr.Closed("~ capture"), values, {"occasions": 5, "ranked": ["N"], **any_size(rng)}


def closed_mixture(rng):
    values = dict(zip(["p[1]", "p[2]"], np.sort(rng.random(2)), strict=True)) | {"pi[1]": rng.random()}
    return cmr.Closed("~ state", classes=2), values, {"occasions": 5, "ranked": ["N"], **any_size(rng)}


def robust_design(rng):
    values = {name: rng.random() for name in ("phi", "p", "away")}
    design = {"occasions": 9, "intervals": [0, 0, 1, 0, 0, 1, 0, 0], "ranked": ["N[1]", "N[2]"], **any_size(rng)}
    return cmr.RobustDesign(away="~ 1"), values, design


def pradel(rng):
    values = {"phi": rng.random(), "p": rng.random(), "f": rng.exponential()}
    return cmr.Pradel(), values, {"occasions": 5, "ranked": ["lambda"], **any_size(rng)}


def jolly_seber_states(rng):
    values = {name: rng.random() for name in ("phi", "p", "inclusion", "psi[A,B]", "psi[B,A]", "pi[A]")}
    values |= {f"b[{t + 1}]": share for t, share in enumerate(rng.dirichlet(np.ones(4)))}
    design = {"occasions": 4, "superpopulation": rng.binomial(150, values["inclusion"]), "keep": in_both_states}
    return cmr.JollySeber(psi="~ state:to"), values, design | {"ranked": ["N_super", "N[A,2]", "N[B,3]"]}


def in_both_states(data):
    if len(np.setdiff1d(data.events, ["0"])) < 2:
        raise cmr.InputError("A state was never seen.")
    return data


def known_fate(rng):
    values = {"s": rng.random(), "share[shot]": rng.random()}
    design = {"occasions": 6, "releases": 10, "ranked": ["mortality[shot]"]}
    return cmr.KnownFate(causes={"shot": 1, "other": 2}), values, design


def nest_survival(rng):
    return (
        cmr.NestSurvival(period=5),
        {"s": rng.random()},
        {"occasions": 13, "releases": 3, "ranked": ["success"], "keep": every_third_day},
    )


def every_third_day(data):
    """The nests as a visitor would record them who comes every third day after finding each, and on the last."""
    active, failed = data.events == "1", (data.events == "2").any(1)
    found, days = active.argmax(1), active.sum(1) - 1
    last_active = found + np.where(failed, days // 3 * 3, days)
    checked = np.minimum(last_active + 3 * failed, data.n_occasions - 1)
    return cmr.read(
        pd.DataFrame({"FirstFound": found, "LastPresent": last_active, "LastChecked": checked, "Fate": failed})
    )


def barker(rng):
    names = ["s", "p", "r", "resight", "resight_dead", "fidelity[in]", "fidelity[out]"]
    return cmr.Barker(), {name: rng.random() for name in names}, {"occasions": 5, "releases": 30}


SIZES_AND_FATES = (closed, closed_mixture, robust_design, pradel, jolly_seber_states, known_fate, nest_survival, barker)
