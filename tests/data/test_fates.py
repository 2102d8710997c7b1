"""Telemetry tables and nests."""

import pytest

import cmrjax as cmr

TELEMETRY = "id,start,end,fate,sex\n"
NESTS = "FirstFound,LastPresent,LastChecked,Fate,Freq\n"


def histories(data):
    return ["".join(row) for row in data.events]


def test_telemetry_has_late_entry_gaps_and_censoring(read):
    rows = "a,2020-02-27,2020-03-01,dead,F\nb,2020-02-28,2020-02-29,censored,M\nb,2020-03-01,2020-03-02,alive,M\n"
    data = read(TELEMETRY + rows)
    assert histories(data) == ["11120", "01010"] and data.times[2] == "2020-02-29"
    assert list(data.covariates.sex) == ["F", "M"]
    assert read(TELEMETRY + rows.replace("2020-02-2", "2020/02/2").replace("2020-03-", "2020/03/")) == data


def test_telemetry_in_longer_periods(read):
    data = read(
        TELEMETRY + "a,2020-01-20,2020-03-05,1,F\nb,2020-02-10,2020-04-20,0,M\nc,2020-02-03,2020-02-04,1,F",
        period="month",
    )
    assert histories(data) == ["1112", "0110", "0120"] and data.times == ("2020-01", "2020-02", "2020-03", "2020-04")


def test_fates_in_words_become_causes(read):
    rows = TELEMETRY + "a,1,3,wolf,F\nb,1,4,moved,M\nc,2,3,car,F\n"
    with pytest.raises(cmr.InputError, match=r"line 2.*'wolf'.*alive="):
        read(rows)
    data = read(rows, alive=["moved"])
    assert cmr.mle(cmr.KnownFate(), data).summary().estimate["s"] == pytest.approx(4 / 6)
    assert cmr.mle(cmr.KnownFate(causes=["wolf", "car"]), data).summary().estimate["mortality[car]"] == pytest.approx(
        1 / 6
    )


def test_an_animal_that_was_never_at_risk_is_reported(read):
    with pytest.warns(UserWarning, match="line 3"):
        assert len(read(TELEMETRY + "a,1,3,dead,F\nb,2,2,alive,M\n")) == 1


def test_the_three_forms_of_nest_data_agree(read):
    table = read("FirstFound,LastPresent,LastChecked,Fate,Freq,AgeDay1\n1,3,5,1,1,4\n2,6,6,0,1,-1\n")
    marks = read("Nest survival group=1;\n/* a */ 1 3 5 1 1 4;\n/* b */ 2 6 6 0 1 0;\n", covariates=["AgeFound"])
    visits = "nest,day,status,age\na,1,active,4\na,3,active,6\na,5,failed,\na,6,failed,\nb,2,active,0\nb,6,fledged,4\n"
    for data in (table, marks, read(visits, format="nest")):
        assert histories(data) == ["101020", "010001"] and list(data.covariates[data.initial_age]) == [4, 0]


def test_marks_groups_of_nests(read):
    text = "Nest survival group=1;\n1 3 5 1 2;\nnest survival group = 2 ;\n2 6 6 0 3;\n"
    data = read(text, groups={"site": ["north", "south"]})
    assert list(data.covariates.site) == ["north", "south"] and list(data.freq) == [2, 3]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TELEMETRY + "a,1,3,dead,F\nb,5,4,alive,F", {}, "line 3: the end is before the start"),
        (TELEMETRY + "a,1,3,dead,F\na,5,8,alive,F", {}, "line 3: .* after its death"),
        (TELEMETRY + "a,1,6,alive,F\na,5,8,alive,F", {}, "line 3: .* overlap"),
        (TELEMETRY + "a,1,6,alive,F\nb,5,5,dead,F", {}, "line 3: .* on the day that it starts"),
        (TELEMETRY + "a,1,6,alive,F\nb,5,,alive,F", {}, "line 3 has no value in column 'end'"),
        (TELEMETRY + "a,01/02/2020,03/04/2020,alive,F", {}, "line 2.*just one way"),
        (NESTS + "1,3,5,1,1\n2,4,4,1,1", {}, "line 3: .* no time to fail in"),
        (NESTS + "1,3,5,1,1\n4,2,6,1,1", {}, "line 3: .* before it was found"),
        (NESTS + "1,3,5,1,1\n2,5,1,0,1", {}, "line 3: the last check is before"),
        (NESTS + "1,3,5,1,1\n2,5,5,2,1", {}, "not plain whether"),
        ("Nest survival group=1;\n1 3 5 1 1;\n2 4 4 1 1;", {}, "line 3: .* no time to fail in"),
        ("Nest survival group=1;\n1 3 5 1 1 0.5;", {}, r"line 2 has 6 values.*covariates=\['x1'\]"),
        ("nest,day,status\na,1,active\na,3,failed\na,5,active", {"format": "nest"}, "line 4: .* after it has failed"),
        ("nest,day,status\na,1,active\nb,3,failed", {"format": "nest"}, "line 3: .* already failed"),
        ("nest,day,status\na,1,1\na,3,0", {"format": "nest"}, "alive="),
        ("1011 1;\n1110 1;", {"format": "live-dead"}, "line 2: .* after it was found dead"),
    ],
)
def test_records_that_cannot_be_are_refused_with_their_line(read, text, options, message):
    with pytest.raises(cmr.InputError, match=message):
        read(text, **options)


def test_a_model_refuses_data_of_another_form(read):
    with pytest.raises(cmr.InputError, match="format='live-dead'"):
        cmr.mle(cmr.KnownFate(), cmr.Histories(["1010", "1011"]))
    with pytest.raises(cmr.InputError, match="line 2.*not at risk"):
        cmr.mle(cmr.KnownFate(), read("1010 1;\n1001 1;", format="live-dead"))
