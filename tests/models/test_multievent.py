"""Models that users write."""

import pickle

import numpy as np
import oracle
import pytest

import cmrjax as cmr

CJS = {
    "states": ["alive", "dead"],
    "events": ["0", "1"],
    "parameters": {"phi": "~ 1", "p": "~ 1"},
    "transition": lambda phi: [[phi, 1 - phi], [0, 1]],
    "observation": lambda p: [[1 - p, p], [1, 0]],
}


@pytest.mark.slow
def test_a_users_disease_model_fits_as_the_named_one_does(tmp_path):
    data = cmr.simulate(oracle.own_disease(), oracle.DISEASE, occasions=6, releases=400, seed=1)
    own, named = cmr.mle(pickle.loads(pickle.dumps(oracle.own_disease())), data), cmr.mle(cmr.Disease(), data)
    assert own.loglik == pytest.approx(named.loglik, abs=1e-6)
    assert own.summary().estimate.to_dict() == pytest.approx(named.summary().estimate.to_dict(), abs=1e-4)
    fit = cmr.fit(oracle.own_disease(), data, seed=1)
    fit.save(tmp_path / "own.nc")
    loaded = cmr.load(tmp_path / "own.nc")
    assert loaded.model == fit.model
    assert list(loaded.states(draws=20).columns) == ["unmarked", "healthy", "infected", "dead"]


def test_formulas_numpy_and_an_explicit_assignment():
    model = cmr.Multievent(
        **CJS
        | {
            "parameters": {"phi": cmr.Parameter("~ time", kind="survival"), "p": "~ time"},
            "transition": lambda phi: (
                np.array([[np.sqrt(phi), 1 - np.sqrt(phi)], [0, 1]]) @ np.array([[phi**0.5, 1 - phi**0.5], [0, 1]])
            ),
            "initial": lambda: [1, 0],
            "assignment": lambda: [[0, 1], [1, 0]],
        }
    )
    data, values = (
        cmr.Histories(["101", "110"], intervals=[2, 1]),
        {"phi[1]": 0.8, "phi[2]": 0.6, "p[2]": 0.5, "p[3]": 0.3},
    )
    assert cmr.log_likelihood(model, data, values) == pytest.approx(
        cmr.log_likelihood(cmr.CJS("~ time", "~ time"), data, values)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": lambda phi: [[phi, phi], [0, 1]]}, "row for 'alive' must sum to 1"),
        ({"transition": lambda phi: [[phi, 1 - phi]]}, "a row for each state"),
        ({"observation": lambda p: [[1 - p, p], [1]]}, "row for 'dead' has 1 entries"),
        ({"observation": lambda p: [[1 - 2 * p, 2 * p], [1, 0]]}, "can go negative"),
        ({"observation": lambda q: [[1 - q, q], [1, 0]]}, "Unknown parameter 'q'"),
        ({"observation": lambda p: [[1 - p, p], [1 - p, p]]}, "needs initial="),
        ({"observation": lambda p: [[1 - p, p] if p else [1, 0], [1, 0]]}, "cannot branch"),
        ({"observation": lambda: [[0.5, 0.5], [1, 0]]}, "No matrix uses"),
        ({"parameters": {"phi": "~ state", "p": "~ 1"}}, "Index a parameter by state"),
        ({"initial": lambda: [0.5, 0.5]}, "'dead' at first capture"),
        ({"events": ["1", "2"]}, "0 for not seen"),
    ],
)
def test_a_wrong_matrix_is_refused(change, message):
    with pytest.raises(cmr.InputError, match=message):
        cmr.Multievent(**CJS | change)


def test_intervals_are_never_ignored():
    with pytest.raises(cmr.InputError, match="kind='survival'"):
        cmr.log_likelihood(cmr.Multievent(**CJS), cmr.Histories(["101"], intervals=[2, 1]), {"phi": 0.5, "p": 0.5})
