"""Each model's full matrices, written out from its definition, and sums over every path of states.

Nothing here uses the library's likelihoods. A case gives the model, its values, the data's codes, `first(code)` (the
weight of each state at first capture) and `step(age)` (the transition and observation matrices, 'not seen' first).
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import cmrjax as cmr


class Case(NamedTuple):
    model: object
    values: dict
    codes: str
    marks: str  # the codes that an animal can be first caught with
    first: Callable
    step: Callable
    joint: bool = False


def paths(case, history, removed=False):
    """Every path of states from first capture, with its joint probability with the history."""
    start = min(t for t, code in enumerate(history) if code not in "0.")
    end = max(t for t, code in enumerate(history) if code not in "0.") + 1 if removed else len(history)
    first = case.first(history[start])
    matrices = [tuple(map(np.array, case.step(age))) for age in range(end - start - 1)]
    for path in itertools.product(range(len(first)), repeat=end - start):
        chance = first[path[0]]
        for (move, see), a, b, code in zip(matrices, path, path[1:], history[start + 1 :], strict=False):
            chance *= move[a, b] * (1 if code == "." else see[b, ("0" + case.codes).index(code)])
        yield path, chance


def probability(case, history, removed=False):
    return sum(chance for _, chance in paths(case, history, removed))


def certain(count, codes):
    return lambda code: np.eye(count)[codes.index(code)]


def sites(phi, p, psi):
    move = np.block([[np.array(phi)[:, None] * psi, 1 - np.array(phi)[:, None]], [np.zeros(len(phi)), 1]])
    see = np.block([[1 - np.array(p)[:, None], np.diag(p)], [1, np.zeros(len(p))]])
    return move, see


def _recruitment(age):
    phi, old = [0.4, 0.6, 0.8][min(age, 2)], 0.8
    alpha = [0.2, 0.5, 1][min(age, 2)]
    young = [0, phi * (1 - alpha), phi * alpha, 1 - phi]
    return [young, young, [0, 0, old, 1 - old], [0, 0, 0, 1]], [
        [1, 0, 0, 0],
        [0.7, 0, 0.3, 0],
        [0.4, 0, 0, 0.6],
        [1, 0, 0, 0],
    ]


def _memory(_):
    move, phi, p = np.zeros((5, 5)), [0.8, 0.6], [0.7, 0.4]
    for before, here, to in itertools.product(range(2), repeat=3):
        move[2 * before + here, 2 * here + to] = phi[here] * MEMORY[before][here][to]
    move[:, 4] = 1 - move.sum(1)
    return move, [[1 - p[0], p[0], 0], [1 - p[1], 0, p[1]]] * 2 + [[1, 0, 0]]


PSI = [[0.7, 0.3], [0.4, 0.6]]
ONE_WAY = [[0.6, 0.4, 0], [0, 0.7, 0.3], [0, 0, 1]]
MEMORY = [[[0.9, 0.1], [0.5, 0.5]], [[0.3, 0.7], [0.2, 0.8]]]
TWO = {"phi": [0.8, 0.6], "p": [0.7, 0.4], "psi": PSI}
DISEASE = TWO | {"beta": 0.25, "pi": [0.65, 0.35]}
TRAP = ([[0.56, 0.24, 0.2], [0.24, 0.56, 0.2], [0, 0, 1]], [[0, 1], [1, 0], [1, 0]])


def own_disease(**options):
    """The disease model as a user would write it."""
    living = ["healthy", "infected"]
    return cmr.Multievent(
        states=[*living, "dead"],
        events=[0, 1, 2],
        parameters={
            "phi": cmr.Parameter("~ state", kind="survival"),
            "p": "~ state",
            "psi": cmr.Parameter("~ state:to", kind="movement", states=living),
            "beta": "~ 1",
            "pi": cmr.Parameter("~ state", kind="shares", states=living),
        },
        initial=lambda pi: [pi["healthy"], pi["infected"], 0],
        transition=lambda phi, psi: [[phi[a] * psi[a, b] for b in living] + [1 - phi[a]] for a in living] + [[0, 0, 1]],
        observation=lambda p, beta: [[1 - p[0], p[0], 0], [1 - p[1], p[1] * beta, p[1] * (1 - beta)], [1, 0, 0]],
        **options,
    )


_SICK = (
    "12",
    "12",
    lambda code: {"1": [0.65, 0.35 * 0.25, 0], "2": [0, 0.35 * 0.75, 0]}[code],
    lambda _: (sites(**TWO)[0], [[0.3, 0.7, 0], [0.6, 0.1, 0.3], [1, 0, 0]]),
    True,
)
CASES = {
    "cjs": Case(cmr.CJS(), {"phi": 0.8, "p": 0.5}, "1", "1", certain(2, "1"), lambda _: sites([0.8], [0.5], [[1]])),
    "cjs by age": Case(
        cmr.CJS(phi="~ bins(Age, 0, 1)", p="~ bins(Age, 0, 2)"),
        {"phi": [0.4, 0.8], "p": [0.3, 0.6]},
        "1",
        "1",
        certain(2, "1"),
        lambda age: sites([0.8 if age else 0.4], [0.6 if age else 0.3], [[1]]),
    ),
    "cjs by trap": Case(cmr.CJS(p="~ trap"), {"phi": 0.8, "p": [0.7, 0.3]}, "1", "1", certain(3, "1"), lambda _: TRAP),
    "multistate": Case(cmr.Multistate(states=["A", "B"]), TWO, "AB", "AB", certain(3, "AB"), lambda _: sites(**TWO)),
    "one way": Case(
        cmr.Multistate(
            states=["A", "B", "C"], fixed=dict.fromkeys(["psi[A,C]", "psi[B,A]", "psi[C,A]", "psi[C,B]"], 0)
        ),
        {"phi": [0.8, 0.6, 0.7], "p": [0.7, 0.4, 0.5], "psi": ONE_WAY},
        "ABC",
        "ABC",
        certain(4, "ABC"),
        lambda _: sites([0.8, 0.6, 0.7], [0.7, 0.4, 0.5], ONE_WAY),
    ),
    "unobservable": Case(
        cmr.Multistate(states=["A"], unobservable=["U"]),
        TWO | {"p": 0.7},
        "A",
        "A",
        certain(3, "A"),
        lambda _: sites([0.8, 0.6], [0.7, 0], PSI),
    ),
    "seber": Case(
        cmr.Recovery(),
        {"s": 0.6, "r": 0.25},
        "1",
        "1",
        certain(3, "1"),
        lambda _: ([[0.6, 0.4, 0], [0, 0, 1], [0, 0, 1]], [[1, 0], [0.75, 0.25], [1, 0]]),
    ),
    "brownie": Case(
        cmr.Recovery(parameterization="brownie"),
        {"s": 0.6, "f": 0.1},
        "1",
        "1",
        certain(3, "1"),
        lambda _: ([[0.6, 0.4, 0], [0, 0, 1], [0, 0, 1]], [[1, 0], [0.75, 0.25], [1, 0]]),
    ),
    "age classes": Case(
        cmr.AgeClasses(),
        {"phi": [0.3, 0.65], "p": 0.5},
        "12",
        "12",
        certain(3, "12"),
        lambda _: sites([0.3, 0.65], [0, 0.5], [[0, 1], [0, 1]]),
    ),
    "trap response": Case(cmr.TrapResponse(), {"phi": 0.8, "p": [0.7, 0.3]}, "1", "1", certain(3, "1"), lambda _: TRAP),
    "emigration": Case(
        cmr.TemporaryEmigration(),
        {"phi": 0.8, "p": 0.7, "psi": PSI},
        "1",
        "1",
        certain(3, "1"),
        lambda _: sites([0.8, 0.8], [0.7, 0], PSI),
    ),
    "recruitment": Case(
        cmr.Recruitment(),
        {"phi": [0.4, 0.6, 0.8], "alpha": [0.2, 0.5], "p": [0.3, 0.6]},
        "123",
        "1",
        certain(4, "123"),
        _recruitment,
    ),
    "live dead": Case(
        cmr.LiveDead(),
        {"s": 0.8, "p": 0.5, "r": 0.3, "fidelity": 0.75},
        "12",
        "1",
        certain(4, "1"),
        lambda _: (
            [[0.6, 0.2, 0.06, 0.14], [0, 0.8, 0.06, 0.14], [0, 0, 0, 1], [0, 0, 0, 1]],
            [[0.5, 0.5, 0], [1, 0, 0], [0, 0, 1], [1, 0, 0]],
        ),
    ),
    "unknown state": Case(
        cmr.UnknownState("U"),
        TWO | {"delta": [0.5, 0.9], "pi": [0.65, 0.35]},
        "12U",
        "12U",
        lambda code: {"1": [0.325, 0, 0], "2": [0, 0.315, 0], "U": [0.325, 0.035, 0]}[code],
        lambda _: (sites(**TWO)[0], [[0.3, 0.35, 0, 0.35], [0.6, 0, 0.36, 0.04], [1, 0, 0, 0]]),
        True,
    ),
    "uncertain sex": Case(
        cmr.UnknownState("U", psi=None),
        {"phi": [0.8, 0.6], "p": [0.7, 0.4], "delta": [0.5, 0.9], "pi": [0.65, 0.35]},
        "12U",
        "12U",
        lambda code: {"1": [0.325, 0, 0], "2": [0, 0.315, 0], "U": [0.325, 0.035, 0]}[code],
        lambda _: (sites([0.8, 0.6], [1, 1], np.eye(2))[0], [[0.3, 0.35, 0, 0.35], [0.6, 0, 0.36, 0.04], [1, 0, 0, 0]]),
        True,
    ),
    "disease": Case(cmr.Disease(), DISEASE, *_SICK),
    "multievent": Case(own_disease(), DISEASE, *_SICK),
    "mixture": Case(
        cmr.Mixture(),
        {"phi": 0.8, "p": [0.2, 0.7], "pi": [0.65, 0.35]},
        "1",
        "1",
        lambda _: [0.65, 0.35, 0],
        lambda _: (sites([0.8, 0.8], [1, 1], np.eye(2))[0], [[0.8, 0.2], [0.3, 0.7], [1, 0]]),
        True,
    ),
    "memory": Case(
        cmr.Memory(),
        TWO | {"psi": MEMORY, "pi": [[0.9, 0.1], [0.45, 0.55]]},
        "12",
        "12",
        lambda code: {"1": [0.9, 0, 0.1, 0, 0], "2": [0, 0.45, 0, 0.55, 0]}[code],
        _memory,
    ),
}


def possible(case, occasions, start=0):
    """Every history first caught at `start` that the model allows, with its probability."""
    tails = itertools.product("0" + case.codes, repeat=occasions - start - 1)
    histories = ["0" * start + mark + "".join(tail) for tail in tails for mark in case.marks]
    return {history: chance for history in histories if (chance := probability(case, history)) > 0}


def jolly_seber(history, b, inclusion, phi, p, r=0.0, removed=False, xp=np):
    """P(history), as a sum over the occasions of entry and of last being alive; `p` has a value per occasion."""
    count, live = len(history), [t for t, code in enumerate(history) if code == "1"]
    total = 0.0 if live else 1 - inclusion
    for entry in range(min(live, default=count - 1) + 1):
        lasts = (
            [live[-1]] if removed else [history.index("2") - 1] if "2" in history else range(max([entry, *live]), count)
        )
        for last in lasts:
            chance = inclusion * b[entry] * xp.prod(xp.array([1.0, *(phi[t] for t in range(entry, last))]))
            for t in range(entry, last + 1):
                chance = chance * (p[t] if t in live else 1 - p[t])
            if last < count - 1 and not removed:
                chance = chance * (1 - phi[last]) * (r if "2" in history else 1 - r if live else 1)
            total = total + chance
    return total


def cjs(seen, phi, p, xp=np):
    """The log-likelihood of each row of `seen` (animal, occasion), from arrays that broadcast to (animal, interval)."""
    phi, p = (xp.broadcast_to(each, (len(seen), seen.shape[1] - 1)) for each in (phi, p))
    marked, chance = np.cumsum(seen, 1) > 0, xp.ones(len(seen))
    for t in reversed(range(seen.shape[1] - 1)):
        lives = phi[:, t] * xp.where(seen[:, t + 1], p[:, t], 1 - p[:, t]) * chance
        chance = xp.where(marked[:, t], lives + (1 - phi[:, t]) * ~seen[:, t + 1 :].any(1), chance)
    return xp.log(chance)
