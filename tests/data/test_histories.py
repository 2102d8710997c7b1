"""Histories and m-arrays."""

import pickle

import numpy as np
import pandas as pd
import pytest

import cmrjax as cmr

ROWS = ["1020", "2200", "1021", "0200"]


def test_the_books_marray():
    expected = np.zeros((6, 7), int)
    expected[0, 3], expected[1, 1], expected[3, 6], expected[5, 4], expected[5, 6] = 2, 1, 2, 1, 1
    assert cmr.Histories(ROWS).marray().counts.tolist() == expected.tolist()


def test_a_removed_animal_is_not_released_again():
    data = cmr.Histories(["110", "110", "100"], freq=[3, -2, -4])
    assert len(data) == 9 and data.marray().counts.tolist() == [[5, 0, 0], [0, 0, 3]]


def test_strings_arrays_and_frames_are_the_same():
    grid = np.array([[int(code) for code in row] for row in ROWS])
    data = cmr.Histories(ROWS)
    for events in (
        grid,
        grid * 1.0,
        grid.tolist(),
        pd.Series(ROWS),
        pd.DataFrame(grid),
        pd.DataFrame({"ch": ROWS}),
        data.events,
    ):
        assert cmr.Histories(events) == data
    assert pickle.loads(pickle.dumps(data)) == data != cmr.Histories(ROWS, freq=[1, 1, 1, 2])
    assert cmr.Histories(grid > 0).states == ("1",)


def test_data_are_not_changed_through_their_inputs_or_outputs():
    freq, mass = np.ones(4), pd.DataFrame({"mass": [1.0, 2, 3, 4]})
    data = cmr.Histories(ROWS, freq=freq, covariates=mass)
    freq[0] = mass.iloc[0, 0] = 9
    assert len(data) == 4 and data.covariates.mass[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        data.freq[0] = 2


def test_the_repr_shows_what_was_understood():
    covariates = {"sex": ["F", "M", "M", "M"], "mass": np.ones((4, 4))}
    text = repr(
        cmr.Histories(ROWS, freq=[1, 2, -3, 4], covariates=covariates, times=range(2001, 2005), intervals=[1, 2, 1])
    )
    for part in [
        "10 animals",
        "2001, 2002",
        "intervals: 1, 2, 1",
        "states: 1, 2",
        "sex (F 1, M 9)",
        "mass (changes",
        "capture: 3",
    ]:
        assert part in text


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (["101", "10", "110"], {}, r"row 2 \(10\) has 2"),
        ([[1, 0], [1]], {}, "row 2"),
        (["101", "1?1"], {}, r"'\?' in row 2, occasion 2"),
        ([[1, 0], [1, np.nan]], {}, "empty cell in row 2"),
        (["101", "0.0"], {}, "row 2.*never caught"),
        ([101, 11], {}, "leading zeros"),
        ("101", {}, "list of histories"),
        ([], {}, "no histories"),
        (["1"], {}, "at least 2 occasions"),
        (["1" * 2001], {}, "Too many occasions"),
        (np.arange(1, 203).reshape(101, 2), {}, "Too many states"),
        (["11"], {"freq": [1, 2]}, "freq has 2"),
        (["11"], {"freq": [np.nan]}, "row 1"),
        (["11"], {"times": [1, 1]}, "label of its own"),
        (["11"], {"intervals": [1, 1]}, "1 intervals"),
        (["11"], {"intervals": [-1]}, "zero or positive"),
        (["11"], {"covariates": {"x": [1, 2]}}, "'x' has shape"),
        (["11"], {"time_covariates": {"x": [1, 2, 3]}}, "'x' has 3"),
        (["11"], {"initial_age": "agee", "covariates": {"age": [1]}}, "Did you mean 'age'"),
        (["11"], {"initial_age": -1}, "initial_age"),
    ],
)
def test_bad_histories_are_refused(events, options, message):
    with pytest.raises(cmr.InputError, match=message):
        cmr.Histories(events, **options)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([[1, 2, 3], [4, 5, 6]], "row 2 has 4"),
        ([[1, -2]], "not a count"),
        ([[1, 2], [3]], "same length"),
        ([[1, 2]] * 2, "2 rows"),
    ],
)
def test_bad_marrays_are_refused(counts, message):
    with pytest.raises(cmr.InputError, match=message):
        cmr.MArray(counts)


def test_uneven_years_are_not_passed_over_in_silence():
    with pytest.warns(UserWarning, match=r"intervals=\[1, 3\]"):
        cmr.Histories(["101"], times=[2000, 2001, 2004])


CAPTURES = pd.DataFrame(
    {
        "ring": ["b", "a", "b", "a", "a"],
        "year": [2001, 2001, 2004, 2002, 2002],
        "site": list("ABAAA"),
        "sex": list("FMFMM"),
        "mass": [1.0, 2, 3, 4, 4],
    }
)


@pytest.mark.filterwarnings("ignore:No row falls on 2003")
def test_captures_keep_empty_occasions():
    data = cmr.Histories.from_captures(CAPTURES, id="ring", time="year", state="site")
    frame = data.to_frame().set_index("id")
    assert frame.ch.to_dict() == {"b": "A00A", "a": "BA00"} and data.times == ("2001", "2002", "2003", "2004")
    assert frame.sex["a"] == "M" and frame.mass2004["b"] == 3 and "mass (changes with time)" in repr(data)
    dated = CAPTURES.assign(year=pd.to_datetime(["2001-05-01", "2001-06-03", "2004-05-02", "2002-05-01", "2002-07-01"]))
    assert cmr.Histories.from_captures(dated, id="ring", time="year", state="site", period="year") == data
    with pytest.raises(cmr.InputError, match="period="):
        cmr.Histories.from_captures(dated, id="ring", time="year")
    with pytest.raises(cmr.InputError, match="animal a has two states on occasion 2002"):
        cmr.Histories.from_captures(CAPTURES.assign(site=list("ABAAB")), id="ring", time="year", state="site")
