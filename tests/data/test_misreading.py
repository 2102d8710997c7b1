"""Files that could be taken for something else. Each is read rightly, questioned or refused: never misread silently.

In the texts, ' / ' is a line break.
"""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cmrjax as cmr
from cmrjax.data import limits
from cmrjax.data.reading import sizes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def lines(text):
    return text.replace(" / ", "\n")


def surveys(column, met, not_met):
    """Two animals over three years, with the histories 101 and 100."""
    outcomes = [met, not_met, met, met, not_met, not_met]
    rows = [f"{animal},{year}" for animal in "ab" for year in (2001, 2002, 2003)]
    return "\n".join([f"id,year,{column}", *map(",".join, zip(rows, outcomes, strict=True))])


PAIRS = "101010 6; / 101100 3; / 110000 2; / 001010 4; / 001011 1;"
JOB = """proc title Dippers of the Jura, 2001;
proc chmatrix occasions= 4 groups= 2 etype= Live icovar= 1 Nodes= 101
   hist= 2;
   time interval 1 2
      0.5 ;
   glabel(1)=Adult
      males;
   glabel(2)=Females;
   icovariates mass;
0110 2 0 1.5;
/* Bo */ 1001 0 1 2.5;
proc estimate link=Sin NOLOOP varest=2ndPart;
model={Phi(.)p(.)};
group=1 Phi rows=3 cols=3 Triang;
   1 1 1;
   11 1;
proc stop;"""

# The text, the options, and what is expected of the histories and of other attributes or covariates.
RIGHT = {
    **{
        f"outcome {column} {met}": (surveys(column, met, not_met), {}, "101 100", {"columns": []})
        for column, met, not_met in [
            ("detected", "1", "0"),
            ("Seen", "TRUE", "FALSE"),
            ("caught", "yes", "no"),
            ("present", "Y", "N"),
            ("detections", "3", "0"),
            ("status", "seen", "not seen"),
            ("result", "captured", "missed"),
        ]
    },
    "outcome named": (surveys("y", "1", "0"), {"detected": "y"}, "101 100", {}),
    "outcome listed": (surveys("code", "ok", "gone"), {"detected": {"code": ["ok"]}}, "101 100", {}),
    "outcome denied": (surveys("seen", "1", "0"), {"detected": False}, "111 111", {}),
    "outcome unknown": (surveys("seen", "1", "NA"), {"missing": "."}, "1.1 1..", {}),
    "outcome in the state": (surveys("state", "A", "0"), {"detected": "state"}, "A0A A00", {}),
    "no state when not met": ("id,year,seen,state / a,1,1,A / a,2,0, / a,3,1,B / b,2,1,A", {}, "A0B 0A0", {}),
    "a flag for recaptures": ("id,year,recap / a,1,N / a,2,Y / a,3,Y / b,2,N / b,3,Y", {}, "111 011", {}),
    "a 0/1 covariate": ("id,year,bred / a,1,0 / a,3,1 / b,2,1 / b,3,0 / c,1,1", {}, "101 011 100", {}),
    "a grid of Y and N": ("id,2001,2002,2003 / a,Y,N,Y / b,y,N,N", {}, "101 100", {}),
    "a grid of yes and no": ("id,2001,2002,2003 / a,yes,no,yes / b,yes,no,no", {}, "101 100", {}),
    "a grid of words": ("a,b / present,absent / absent,present", {"occasions": [0, 1], "header": True}, "10 01", {}),
    "a grid of sites": ("id,2001,2002,2003 / a,Y,N,0 / b,0,N,N", {}, "YN0 0NN", {}),
    "compact dates": (
        "id,date / a,20100501 / a,20100601 / b,20100501 / b,20100701",
        {"period": "month"},
        "110 101",
        {"times": ["2010-05", "2010-06", "2010-07"]},
    ),
    "compact months": ("id,date / a,201011 / a,201012 / b,201101", {"period": "month"}, "110 001", {}),
    "compact months in a row": ("id,date / a,201005 / a,201006 / b,201007", {}, "110 001", {}),
    "compact dates listed": ("id,date / a,20100501 / a,20100601", {"times": [20100501, 20100601]}, "11", {}),
    "time zones": (
        "id,date / a,2010-05-01T21:00-06:00 / a,2010-05-02 01:30+11 / b,2010-05-03T23:59:59Z / b,20100501T2300-0600",
        {"period": "day"},
        "110 101",
        {"times": ["2010-05-01", "2010-05-02", "2010-05-03"]},
    ),
    "a year without captures": ("id,year / a,2002 / a,2004", {"missing": "0"}, "101", {}),
    "a year without a survey": ("id,year / a,2002 / a,2004 / b,2004", {"missing": "."}, "1.1 0.1", {}),
    "surveys listed": ("id,year / a,2002 / a,2004", {"times": [2002, 2003, 2004]}, "101", {}),
    "winters": (
        "id,date / a,2010-11-30 / a,2011-06-30 / b,2011-07-01 / a,2013-01-05",
        {"period": "year", "year_starts": "July"},
        "101 010",
        {"times": ["2010", "2011", "2012"]},
    ),
    "weeks": ("2010-05-01,2010-05-08,2010-08-01 / 1,0,1", {"intervals": "week"}, "101", {"intervals": [1, 85 / 7]}),
    "months": ("id,Nov 2010,Dec 2010,Mar 2011 / a,1,0,1", {"intervals": "month"}, "101", {"intervals": [1, 3]}),
    "days from R": ("X2010.05.30,X2010.06.01,X2010.06.02 / 1,0,1", {"intervals": "day"}, "101", {"intervals": [2, 1]}),
    "day first": ("id,30/05/2010,01/06/2010,04/06/2010 / a,1,0,1", {"intervals": "day"}, "101", {"intervals": [2, 3]}),
    "years": ("2001,2002,2004 / 1,0,1", {"intervals": "year"}, "101", {"intervals": [1, 2]}),
    "monthly surveys": ("id,2010-01-01,2010-02-01,2010-03-01 / a,1,0,1", {}, "101", {"intervals": [1, 1]}),
    "yearly surveys": ("id,2010-05-01,2011-05-09,2012-04-28 / a,1,0,1", {}, "101", {}),
    "seasons": ("id,1998-99,1999-00,2000-01 / a,1,0,1", {}, "101", {}),
    "a radio": ("ID,Frequency,ch / a,150.250,110 / b,150.781,101", {"freq": False}, "110 101", {"freq": [1, 1]}),
    "a radio beside a count": ("Frequency,ch,freq / 150.25,110,2 / 150.78,101,1", {}, "110 101", {"freq": [2, 1]}),
    "expected counts": ("ch,freq / 110,145.83 / 101,20.5", {}, "110 101", {"freq": [145.83, 20.5]}),
    "pairs named": (PAIRS, {"format": "live-dead"}, "1110 1120 1200 0110 0112", {}),
    "pairs denied": (PAIRS, {"format": "mark"}, "101010 101100 110000 001010 001011", {}),
    "thousands": ('ch,mass / 101,"1,250" / 110,980', {"decimal": "."}, "101 110", {"mass": [1250, 980]}),
    "decimals": ('ch,mass / 101,"1,250" / 110,980', {"decimal": ","}, "101 110", {"mass": [1.25, 980]}),
    "both marks": ('ch,mass / 101,"1,250.5" / 110,980', {}, "101 110", {"mass": [1250.5, 980]}),
    "both marks the other way": ("ch;mass / 101;1.250,5 / 110;980,5", {}, "101 110", {"mass": [1250.5, 980.5]}),
    "three decimals": ("ch;mass / 101;1,250 / 110;2", {}, "101 110", {"mass": [1.25, 2]}),
    "leading zeros": ("ch,site / 101,01 / 110,1", {}, "101 110", {"site": ["01", "1"]}),
    "a name too wide to show": ("id,2001,2002 / ####,1,0 / b,1,1", {}, "10 11", {}),
    "numbered names": ("id,2001,2002 / # 1,1,0 / # 2,1,1", {}, "10 11", {}),
    "no comments": ("id,2001,2002 / # 1,1,0 / b,1,1", {"comments": False}, "10 11", {}),
    "a row put aside": ("id,2001,2002 / # a,1,0 / b,1,1", {"comments": True}, "11", {}),
    "comments": ("# Dippers, Jura, France / ######## / # id,2001,2002 / id,2001,2002 / b,1,1", {}, "11", {}),
    "kinds of tag": ("ch,tag / 101,PIT / 110,fin / 011,PIT", {}, "101 110 011", {"tag": ["PIT", "fin", "PIT"]}),
    "kinds beside names": ("band,ring,ch / x,a,11 / y,b,10 / x,c,01", {}, "11 10 01", {"columns": ["band"]}),
    "tag declared": ("ch,tag / 101,PIT / 110,fin", {"covariates": ["tag"]}, "101 110", {"columns": ["tag"]}),
    "a header above few rows": ("ring,y1,y2,y3,sex,kg / A1,0,1,1,male,1.5 / A2,1,0,0,F,2", {}, "011 100", {}),
    "no names": ("ch,tag / 101,PIT / 110,fin", {"id": False}, "101 110", {"columns": ["tag"]}),
    "a word after the history": ("0000001 Female / 0000110 Male", {}, "0000001 0000110", {"group": ["Female", "Male"]}),
    "words named": ("0101 F Ad; / 0110 M Ad;", {"covariates": ["sex", "class"]}, "0101 0110", {"sex": ["F", "M"]}),
    "a count and words": ("0101 3 Female Adult / 0110 1 Male Young", {}, "0101 0110", {"freq": [3, 1]}),
    "words after a grid": (
        "0 1 1 0 Female Adult / 1 0 0 1 Male Young / 1 1 0 0 Male Young",
        {},
        "0110 1001 1100",
        {"group1": ["Female", "Male", "Male"], "group2": ["Adult", "Young", "Young"]},
    ),
    "paths": (
        "ch,photo / 101,photos/*.jpg / 110,2019/* / 011,a/*/b.jpg / 111,/*.png",
        {},
        "101 110 011 111",
        {"photo": ["photos/*.jpg", "2019/*", "a/*/b.jpg", "/*.png"]},
    ),
    "comments without spaces": ("101 1/*a*/; / 110 2;/*b / c*/ / /*.5 kg*/011 1;", {}, "101 110 011", {}),
    "removals": ("H: S: RC: / 101 3 0 / 110 2 -1", {}, "101 110", {"freq": [3, -2]}),
    "removals without counts": ("H: RC: $COV:sex / 101 1 M / 110 0 F", {}, "101 110", {"freq": [-1, 1]}),
    "a job": (
        JOB,
        {},
        "0110 1001",
        {"freq": [2, 1], "intervals": [1, 2, 0.5], "group": ["Adult males", "Females"], "mass": [1.5, 2.5]},
    ),
    "a job of pairs": ("proc chmatrix occasions=2 groups=1 etype=Both; / time interval 1 2; / 1011 3;", {}, "112", {}),
}  # fmt: skip


@pytest.mark.parametrize(("text", "options", "histories", "expected"), RIGHT.values(), ids=RIGHT)
def test_it_is_read_rightly_and_without_a_warning(read, text, options, histories, expected):
    data = read(lines(text), **options)
    assert data.to_frame().ch.tolist() == histories.split()
    found = data.covariates.to_dict("list") | {"columns": list(data.covariates), "times": list(data.times)}
    found |= {"freq": data.freq.tolist(), "intervals": data.intervals.tolist()}
    assert {name: found[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (surveys("seen", "1", ""), {}, "line 3.*empty.*missing="),
        (surveys("status", "alive", "not detected"), {}, "line 2.*'alive'.*detected="),
        (surveys("state", "A", "0"), {}, "detected='state'"),
        (surveys("code", "ok", "gone"), {"detected": {"code": ["okay"]}}, "never holds 'okay'"),
        ("id,date / a,20100501 / a,20100601 / b,20100701", {}, "holds dates.*period="),
        ("id,date / a,201011 / a,201012 / b,201101", {}, "holds dates.*period="),
        ("id,date / a,2010-11-01 / a,2012-01-01", {"year_starts": 13}, "1 to 12"),
        ("id,01/05/2010,02/05/2010,04/05/2010 / a,1,0,1", {"intervals": "day"}, "two ways"),
        ("0110 1;", {"intervals": "day"}, "not dates"),
        ("ID,Frequency,ch / a,150.250,110 / b,150.781,101", {}, "301 animals.*freq=False"),
        ("ID,freq,ch / a,150250,110 / b,150781,101", {}, "freq=False"),
        ("110 1 129.8 16869.9; / 101 1 127.7 16307.8;", {"groups": {"g": [1, 2, 3]}}, "measurement.*covariates="),
        ("110 1 129.8 16869.9; / 101 1 127.7 16307.8;", {}, r"seems, one frequency .* covariates=\['x1', 'x2'\]"),
        ("110 1 0 12.5; / 101 0 1 13.5;", {}, r"seems, 2 are frequencies.*'g2'\]} and covariates=\['x1'\]"),
        ('ch,mass / 101,"1,250" / 110,980', {}, "line 2, column 'mass'.*decimal="),
        ("ch / 101.0 / 110.0", {}, "stored as numbers"),
        ("id,year / ####,1 / ####,2", {}, "line 2.*spreadsheet error"),
        ("0110 #DIV/0!; / 1001 1; / 1100 2;", {}, "line 1.*spreadsheet error #DIV/0!"),
        ("#REF!,1,1,0 / 1,0,0,1 / 1,1,0,0", {}, "line 1, column 1.*spreadsheet error #REF!"),
        ("0,1,#DIV/0!,0 / 1,0,0,1 / 1,1,0,0", {"missing": "0"}, "line 1, column 3.*spreadsheet error"),
        ("ch,freq / #VALUE!,2 / 101,1", {}, "line 2.*spreadsheet error"),
        ("H: S: RC: / 101 3 1 / 110 2 -1", {}, "RC:"),
        (JOB.replace("occasions= 4", "occasions= 5"), {}, "occasions=5"),
        (JOB.replace("1001 0 1", "1001 0 x"), {}, "line 11"),
        ("ch / 11", {"encoding": "klingon"}, "Unknown encoding"),
    ],
)
def test_it_is_refused_with_the_cause(read, text, options, message):
    with pytest.raises(cmr.InputError, match=message):
        read(lines(text), **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (surveys("y", "1", "0"), {}, "'y'.*detected="),
        (surveys("code", "ok", "gone"), {}, "'code'.*detected="),
        ("id,year,resighted / a,1,0 / a,2,1 / a,3,0 / b,2,0", {}, "'resighted'.*detected="),
        ("id,year / a,2002 / a,2004", {}, r"2003.*missing='0'.*missing='\.'"),
        ("id,date / a,2010-11-30 / a,2011-02-01 / b,2011-12-01", {"period": "year"}, "year_starts=7"),
        ("id,2010-05-01,2010-05-08,2010-08-01 / a,1,0,1", {}, "unevenly.*intervals='day'"),
        ("id,20100501,20100508,20100801 / a,1,0,1", {}, "unevenly.*intervals='day'"),
        ("id,1-May-10,8-May-10,1-Aug-10 / a,1,0,1", {}, "unevenly"),
        ("id,Nov,Dec,Mar / a,1,0,1", {}, "unevenly"),
        ("id,2010-05-01,2010-08-01,2010-05-08 / a,1,0,1", {}, "out of order"),
        ("101 1;", {"times": [2003, 2002, 2001]}, "out of order"),
        ("110 1 1295; / 101 1 2653; / 100 1 1324; / 110 1 1415; / 011 1 900;", {"groups": {"g": [1, 2]}}, "freq=True"),
        (PAIRS, {}, "format='live-dead'"),
        ("ch;mass / 101;1.250 / 110;980", {}, "decimal="),
        ('ch,mass / 101,"1,250" / 110,"1,310"', {}, "decimal="),
        ("id,2001,2002 / # 1,1,0 / b,1,1", {}, "Line 2.*comments=False"),
        ("ch,mass / 101,#DIV/0! / 110,9.5", {}, "line 2, column 'mass'.*#DIV/0!.*missing"),
        ("0110 1 #DIV/0!; / 1001 1 2.5;", {"covariates": ["mass"]}, "line 1.*#DIV/0!.*missing"),
        ("ch,mass / 11,1.5 / 11,2.5 / 10,3 / 10,4 / 01,5g", {}, "line 6, column 'mass' holds 5g"),
    ],
)
def test_it_is_read_as_it_stands_with_a_warning(read, text, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        read(lines(text), **options)
    assert [each.filename.endswith("conftest.py") for each in caught] == [True]


def test_public_files_of_pairs_and_of_covariates_are_questioned(path):
    with pytest.warns(UserWarning, match="live-dead"):
        cmr.read(path("families/blckduck.inp"), covariates=["age", "weight", "wing", "condition"])
    with pytest.warns(UserWarning, match="live-dead"):
        cmr.read(path("mark/ld1.inp"), groups={"sex": ["M", "F"]})
    with pytest.raises(cmr.InputError, match="measurement"):
        cmr.read(path("mark/indcov1.inp"), groups={"group": ["a", "b", "c"]})


def test_a_year_without_a_survey_no_longer_biases_the_estimates():
    data = cmr.simulate(cmr.CJS(fixed={"p[3]": 0}, p="~ time"), {"phi": 0.7, "p": 0.8}, occasions=6,
                        releases=[2000, 2000, 0, 2000, 2000], seed=1)  # fmt: skip
    animal, time = np.nonzero(data.events == "1")
    records = pd.DataFrame({"id": animal, "year": 2001 + time})
    found = cmr.mle(cmr.CJS(), cmr.Histories.from_captures(records, id="id", time="year", missing=".")).summary()
    assert found.estimate.tolist() == pytest.approx([0.7, 0.8], abs=0.02)


@pytest.mark.parametrize(("encoding", "site"), [("cp1251", "Озеро"), ("shift_jis", "北海道"), ("cp1250", "Ťažké")])
def test_another_code_page_is_questioned_and_can_be_named(read, encoding, site):
    content = f"ch,site\n11,{site}\n".encode(encoding)
    assert read(content, encoding=encoding).covariates.site[0] == site
    with pytest.raises((cmr.InputError, UserWarning), match="encoding="):
        read(content)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_histories_that_have_lost_digits_as_floats_are_refused(kind):
    with pytest.raises(cmr.InputError, match="turned a history into the number"):
        cmr.read(pd.DataFrame({"ch": np.array([10110101101011011, 11111111111111111], kind)}))


@pytest.mark.parametrize("name", ["a.inp", "a.txt", "a.csv"])
@pytest.mark.parametrize(
    "levels", [["01", "1"], ["NA", "EU"], ["1", "2"], ["-5", "'1"], [".", "1,250"], ["####", "nan"]]
)
def test_the_names_of_groups_survive_writing(tmp_path, name, levels):
    data = cmr.Histories(["101", "110"], covariates={"site": levels})
    data.write(tmp_path / name)
    assert cmr.read(tmp_path / name).covariates.site.tolist() == levels


def test_monthly_covariates_have_only_their_own_name():
    records = pd.DataFrame({"id": "a", "date": ["2011-01-05", "2011-02-05", "2011-03-05"], "mass": [1.0, 2, 3]})
    data = cmr.Histories.from_captures(records, id="id", time="date", period="month")
    assert "covariates: mass (changes with time)\n" in repr(data)


def test_a_frame_keeps_the_dates_of_its_own_time_zone():
    evenings = pd.to_datetime(["2010-05-01 21:00", "2010-05-02 21:00"]).tz_localize("Etc/GMT+6")
    data = cmr.Histories.from_captures(pd.DataFrame({"id": "a", "at": evenings}), id="id", time="at", period="day")
    assert data.times == ("2010-05-01", "2010-05-02")


@pytest.mark.parametrize("formula", ["~ I(x:2)", "~ log((x:y))", "~ x^y", "~ x**y", "~ (x + y)^2"])
def test_a_colon_and_a_power_are_not_taken_for_each_other(formula):
    with pytest.raises(cmr.InputError, match="colon|power"):
        cmr.CJS(formula)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for place, value in cells.items():
            sheet[place] = value
    book.save(path)
    return path


def test_a_workbooks_errors_and_long_numbers_are_named(tmp_path):
    with pytest.raises(cmr.InputError, match="row 2.*spreadsheet error #DIV/0!"):
        cmr.read(workbook(tmp_path / "a.xlsx", birds={"A1": 2001, "B1": 2002, "A2": 1, "B2": "#DIV/0!"}))
    with pytest.raises(cmr.InputError, match="turned a history into the number"):
        cmr.read(workbook(tmp_path / "a.xlsx", birds={"A1": "ch", "A2": 1011010110101100}))


def test_a_stray_cell_at_the_end_of_a_sheet_costs_no_memory(tmp_path):
    file = workbook(tmp_path / "a.xlsx", birds={"A1": "ch", "A2": "101"}, notes={"XFD1048576": "x"})
    assert cmr.read(file, sheet="birds") == cmr.Histories(["101"])
    for sheet, message in ((None, "sheet="), ("notes", "row 1,048,576 and column 16,384")):
        with pytest.raises(cmr.InputError, match=message):
            cmr.read(file, sheet=sheet)


@pytest.mark.parametrize(
    ("head", "row", "most", "what"),
    [
        ("", "0110 1;", 3000, "rows"),
        ("Title\n\nch,sex\n", "0110,F", 3000, "rows"),
        ("", ",".join("10" * 50), 1000, "cells of a table"),
        ("", "01" * 100 + " 1;", 1000, "cells of data"),
    ],
)
def test_a_file_past_a_limit_is_refused_before_it_is_decoded(read, monkeypatch, head, row, most, what):
    monkeypatch.setattr(sizes, "SMALL", 0)
    monkeypatch.setattr(
        limits, "LIMITS", limits.LIMITS | {"rows": 3000, "cells of data": 200_000, "cells of a table": 100_000}
    )
    with warnings.catch_warnings(action="ignore"):
        assert len(read(head + f"{row}\n" * most)) == most
    monkeypatch.setattr("cmrjax.data.reading.text.decode", lambda *_: pytest.fail("decoded"))
    with pytest.raises(cmr.InputError, match=f"Too many {what}"):
        read(head + f"{row}\n" * (most + 1))
