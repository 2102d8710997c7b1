"""The data of each program in stan/field, pooled by hand, and cmrjax's labels for its `reported` vector."""

from collections import Counter
from itertools import pairwise

import numpy as np
from stan_peer import margins, spans

import cmrjax as cmr
from cmrjax.binding.problem import Problem


def swans(model, data):
    events, first, _ = spans(data)
    intervals = data.n_occasions - 1
    counts, never = np.zeros((3, intervals, 2, 2)), np.zeros((3, intervals, 2))
    for history, marked, age0, birds in zip(events, first, data.covariates["age_at_marking"], data.freq, strict=True):
        times = np.flatnonzero(history)
        ages = np.minimum(int(age0) + times - marked, 2)
        for age, (released, seen) in zip(ages, pairwise(times), strict=False):
            counts[age, seen - released - 1, history[released] - 1, history[seen] - 1] += birds
        if times[-1] < intervals:
            never[ages[-1], intervals - times[-1] - 1, history[times[-1]] - 1] += birds
    moves = ("reserve,elsewhere", "elsewhere,reserve")
    labels = [f"phi[{site},{age}]" for age in ("0", "1", "2+") for site in data.states]
    labels += [f"psi[{move},{age}]" for age in ("0", "1", "2+") for move in moves]
    labels += [f"p[{site},{kind}]" for kind in ("1,seen", "2+,seen", "2+,unseen") for site in data.states]
    return {"T": data.n_occasions, "counts": counts, "never": never}, labels


def seabirds(model, data):
    events, first, last = spans(data)
    order, count = np.argsort(last), data.n_occasions
    events, first, last = events[order], first[order], last[order]
    who, when = np.nonzero(_alive(first, last, count))
    seen, missed = np.zeros((2, count - 1, 2))
    trap = 1 - events[who, when]
    np.add.at(seen, (when, trap), events[who, when + 1])
    np.add.at(missed, (when, trap), 1 - events[who, when + 1])
    inputs = _standardised(data.covariates["mass"].to_numpy()[order]) | {"seen": seen, "missed": missed}
    inputs |= {"T": count, "N": len(events), "K": len(who), "gone": np.bincount(last).cumsum()}
    inputs |= {"young": 1 + (first == last), "who": who + 1, "when": when + 1 + (count - 1) * (when == first[who])}
    labels = ["phi:Intercept", "phi:bins(Age, 0, 1)[1+]", "phi:mass", "phi:sd(time)"]
    labels += ["p:Intercept", "p:trap[unseen]", "p:sd(time)"]
    return inputs, labels + _each("phi:re(time)", 1, count - 1) + _each("p:re(time)", 2, count)


def colonies(model, data):
    sites, count, table = len(data.states), data.n_occasions, data.marray().counts
    by_recapture = table[:, :-1].reshape(len(table), count - 1, sites).swapaxes(0, 1)
    labels = _moves(sites) + _each("phi", 1, sites) + ["p:Intercept"]
    labels += _each("p:state", 2, sites) + _each("p:time", 3, count)
    return {"T": count, "S": sites, "counts": by_recapture, "never": table[:, -1]}, labels


def heterogeneity(model, data):
    events, first, last = spans(data)
    seen = events.sum(1) - 1
    classes, animals = np.unique(np.array([seen, last - first - seen, last + 1]).T, axis=0, return_counts=True)
    inputs = {"T": data.n_occasions, "C": len(classes), "survived": margins(data)["survived"], "animals": animals}
    inputs |= {"seen_and_missed": classes[:, :2], "last": classes[:, 2]} | _nodes(25)
    labels = ["phi:Intercept", "phi:sd(time)", "p:Intercept", "p:sd(id)"]
    return inputs, labels + _each("phi:re(time)", 1, data.n_occasions - 1)


def frailty(model, data):
    _, first, last = spans(data)
    keys = np.array([last - first, data.n_occasions - 1 - last]).T
    groups, group, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    inputs = _standardised(data.covariates["mass"].to_numpy()[np.argsort(group)]) | _nodes(15)
    inputs |= {"N": len(first), "G": len(groups), "ends": np.append(0, sizes.cumsum())}
    inputs |= {"survived": groups[:, 0], "left": groups[:, 1]}
    inputs |= {name: margins(data)[name] for name in ("seen", "missed")}
    return inputs, ["phi:Intercept", "phi:mass", "phi:sd(id)", "p"]


def breeders(model, data):
    events, first, last = spans(data)
    count, pieces = data.n_occasions, Counter()
    for history, marked, final in zip(events, first, last, strict=True):
        cuts = sorted({marked, *np.flatnonzero((history > 0) & (history < 4))})
        for start, stop in pairwise(cuts):
            pieces[start + 1, history[start], 0, *history[start + 1 : stop + 1]] += 1
        pieces[cuts[-1] + 1, history[cuts[-1]], 1, *history[cuts[-1] + 1 : final + 1]] += 1
    start, code, ends = np.array([piece[:3] for piece in pieces]).T
    inputs = {"T": count, "P": len(pieces), "start": start, "from": code, "ends": ends, "count": list(pieces.values())}
    inputs["steps"] = [len(piece) - 3 for piece in pieces]
    inputs["y"] = [np.pad(np.array(piece[3:], int), (0, count + 3 - len(piece))) for piece in pieces]
    inputs["first_known"] = np.bincount(events[np.arange(len(first)), first])[1:4]
    labels = _moves(3) + _each("phi", 1, 3) + _each("delta", 1, 3) + _each("pi", 1, 3) + ["p:Intercept"]
    return inputs, labels + _each("p:state", 2, 3) + _each("p:time", 3, count)


def ringing(model, data):
    table, intervals = data.marray(recoveries=True).counts, data.n_occasions - 1
    survived, found = np.zeros((2, intervals, 3))
    for cohort, row in enumerate(table):
        for t in range(cohort, intervals):
            found[t, min(t - cohort, 2)] += row[t]
            survived[t, min(t - cohort, 2)] += row[t + 1 : -1].sum()
    inputs = {"T": data.n_occasions, "survived": survived, "found": found, "never": table[:, -1]}
    labels = ["s:Intercept", "s:bins(Age, 0, 1, 2)[1]", "s:bins(Age, 0, 1, 2)[2+]", "s:sd(time)"]
    labels += ["r:Intercept", "r:Time", *_each("s:re(time)", 1, intervals)]
    return inputs | _standardised(np.arange(intervals)), labels


def stations(model, data):
    site = data.covariates["site"].to_numpy()
    names = sorted(set(site))
    by_site = [margins(cmr.Histories(data.events[site == name])) for name in names]
    inputs = {key: np.array([each[key] for each in by_site]).T for key in ("survived", "never", "seen", "missed")}
    labels = ["phi:Intercept", "p:Intercept", "phi:sd(site)", "phi:sd(time)", "p:sd(site)"]
    labels += _each("phi:re(time)", 1, data.n_occasions - 1)
    labels += [f"{parameter}:re(site)[{name}]" for parameter in ("phi", "p") for name in names]
    return inputs | {"T": data.n_occasions, "S": len(names)}, labels


def weekly(model, data):
    events, first, _ = spans(data)
    count = data.n_occasions
    spline = Problem(model, data).design.transform.fillers[0].summands[1].columns.reshape(-1, count - 1).T
    seen = events.sum(0) - np.bincount(first, minlength=count)
    inputs = margins(data) | _standardised(spline) | {"K": spline.shape[1], "seen": seen[1:]}
    labels = ["phi:Intercept", "p:Intercept", "p:sd(time)", *_each("phi:ns(Time, df=6)", 1, 6)]
    return inputs, labels + _each("p:re(time)", 2, count)


def dolphins(model, data):
    events, first, last = spans(data)
    count = data.n_occasions
    classes, animals = np.unique(np.array([first + 1, last + 1, events.sum(1)]), axis=1, return_counts=True)
    inputs = {"T": count, "C": len(animals), "first": classes[0], "last": classes[1], "encounters": classes[2]}
    inputs |= {"animals": animals, "seen": events.sum(0), "survived": (last - first).sum(), "augment": 2 * len(events)}
    labels = ["phi", "inclusion", "p:Intercept", "p:sd(id)", "p:sd(time)"]
    return inputs | _nodes(21), labels + _each("p:re(time)", 1, count) + _each("b", 1, count)


def _alive(first, last, count):
    time = np.arange(count - 1)
    return (first[:, None] <= time) & (time < last[:, None])


def _standardised(values):
    centre, scale = values.mean(0), values.std(0, ddof=1)
    return {"x": (values - centre) / scale, "centre": centre, "scale": scale}


def _nodes(count):
    node, weight = np.polynomial.hermite_e.hermegauss(count)
    return {"Q": count, "node": node, "weight": weight / weight.sum()}


def _each(name, first, last):
    return [f"{name}[{level}]" for level in range(first, last + 1)]


def _moves(sites):
    return [f"psi[{origin},{to}]" for origin in range(1, sites + 1) for to in range(1, sites + 1)]


_PROGRAMS = (swans, seabirds, colonies, heterogeneity, frailty, breeders, ringing, stations, weekly, dolphins)
INPUTS = {program.__name__: program for program in _PROGRAMS}
