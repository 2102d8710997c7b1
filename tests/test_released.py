"""The promise to users: a program written against a release keeps working, and what it stored still opens."""

from pathlib import Path

import pytest

import cmrjax as cmr

pytest.register_assert_rewrite("released_program")

from released_program import PARTS  # noqa: E402

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_the_released_program_runs(part, tmp_path):
    part(tmp_path)


def test_format_version_1_still_opens():
    kites, open_population = cmr.load(FIXTURES / "kites-v1.nc"), cmr.load(FIXTURES / "jolly-seber-v1.nc")
    assert kites.data == cmr.red_kites() and "Beta(4.2, 2.8)" in repr(kites.model)
    assert kites.summary()["mean"]["s[2+]"] == pytest.approx(0.841, abs=0.01)
    assert kites.estimates("s").Age.tolist() == ["0", "1", "2+"]
    assert open_population.augment == 400 and open_population.estimates("N").sex.unique().tolist() == ["F", "M", "all"]
    assert open_population.states().shape == (4 * len(open_population.data), 3)
    assert cmr.load(FIXTURES / "study-v1").summary().replicates.tolist() == [2, 2]


def test_a_stored_maximum_opens():
    result = cmr.load(FIXTURES / "mle-v1.nc")
    assert result.summary().loc["N", ["estimate", "se"]].tolist() == pytest.approx([106.6493, 11.606725], rel=1e-6)
    assert result.n_parameters == 2 and len(result.estimates("p")) == 2
