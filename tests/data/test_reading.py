"""Files as people have them."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cmrjax as cmr

ROWS, YEARS = ["0110", "1001", "1100"], range(2001, 2005)
PLAIN, COUNTED = cmr.Histories(ROWS), cmr.Histories(ROWS, freq=[2, -1, 3])
DATED = cmr.Histories(ROWS, times=YEARS)
RICH = cmr.Histories(ROWS, times=YEARS, covariates={"sex": ["mâle", "F", "F"], "mass": [1.5, 2, 30]})
BY_SEX = cmr.Histories(["0110", "1001", "1001"], freq=[2, 1, -4], covariates={"sex": ["M", "M", "F"]})
SEXES = {"groups": {"sex": ["M", "F"]}}
TRIANGLE = cmr.MArray([[10, 3, 1, 86], [0, 8, 2, 40], [0, 0, 5, 55]])
TABLE = "ring,y2001,y2002,y2003,y2004,sex,mass\nA1,0,1,1,0,mâle,1.5\nA2,1,0,0,1,F,2\nA3,1,1,0,0,F,30\n"

ORDINARY = {
    "records": ("0110 2;\n1001 -1 ;\n1100\t3;", {}, COUNTED),
    "records on one line and on two": ("0110 2; 1001 -1;\n1100\n 3;", {}, COUNTED),
    "records without semicolons": ("0110 2\n1001 -1\n\n1100 3\n", {}, COUNTED),
    "records with a semicolon missing": ("0110 2;\n1001 -1\n1100 3;\n", {}, COUNTED),
    "comments": ("/* a;\n b */\n/* Ann */ 0110 2; /* x */\n1001 /* ; */ -1;\n1100 3;", {}, COUNTED),
    "title above records": ("Dipper data\n\n0110 2;\n1001 -1;\n1100 3;", {}, COUNTED),
    "groups": ("0110 2 0;\n1001 1 -4;\n1111 0 0;", SEXES, BY_SEX),
    "covariates": (
        "0110 1 1,5;\n1001 1 2;\n1100 1 3e1;",
        {"covariates": ["mass"]},
        cmr.Histories(ROWS, covariates={"mass": [1.5, 2, 30]}),
    ),
    "bare histories": ("0110\n1001\n1100", {}, PLAIN),
    "unsurveyed and letters": ("A.B0 0.5;\n", {}, cmr.Histories(["A.B0"], freq=[0.5])),
    "rmark": ("ch\tfreq\n0110\t2\n1001\t-1\n1100\t3\n", {}, COUNTED),
    "rmark from write.table": ('"ch" "freq"\n"1" "0110" 2\n"2" "1001" -1\n"3" "1100" 3\n', {}, COUNTED),
    "rmark from write.csv": ('"","CH","Freq"\n"1","0110",2\n"2","1001",-1\n"3","1100",3\n', {}, COUNTED),
    "rmark with semicolons": ("Title\n\nch;freq;\n'0110;2;\n'1001;-1;\n'1100;3;\n;;\n", {}, COUNTED),
    "headed": ("H: S: $COV:sex\n0110 2 M\n1001 1 M\n1001 -4 F\n", {}, BY_SEX),
    "headed by occasion": (
        "H:2001\tH:2002\tH:2003\tH:2004\tS:\n0\t1\t1\t0\t1\n1\t0\t0\t1\t1\n1\t1\t0\t0\t1",
        {},
        DATED,
    ),
    "headed with two counts": ("H: S:M S:F\n0110 2 0\n1001 1 -4\n", SEXES, BY_SEX),
    "grid": ("0,1,1,0\n1,0,0,1\n1,1,0,0", {}, PLAIN),
    "grid of decimals": ("0,0;1,0;1,0;0,0\n1,0;0,0;0,0;1,0\n1,0;1,0;0,0;0,0", {}, PLAIN),
    "grid of spaces": (" 0.0  1.0 1.0 0.0\n1.0 0.0 0.0 1.0\n1.0 1.0 0.0 0.0 ", {}, PLAIN),
    "grid from numpy": ("\n".join(" ".join(f"{int(code):.18e}" for code in row) for row in ROWS), {}, PLAIN),
    "grid that starts 0, 1, 2": ("0,1,2\n2,0,1", {}, cmr.Histories(["012", "201"])),
    "grid with semicolons at the ends": ("0;1;1;0;\n1;0;0;1;\n1;1;0;0;\n", {}, PLAIN),
    "grid with names": ("ab1 0 1 1 0\nab2 1 0 0 1\nab3 1 1 0 0", {}, PLAIN),
    "grid with counts": ("0,1,1,0,2\n1,0,0,1,-1\n1,1,0,0,3", {"freq": -1}, COUNTED),
    "years": ("2001,2002,2003,2004\n0,1,1,0\n1,0,0,1\n1,1,0,0", {}, DATED),
    "numbered": ("1 2 3 4\n0 1 1 0\n1 0 0 1\n1 1 0 0", {}, PLAIN),
    "row names": ("X2001 X2002 X2003 X2004\n1 0 1 1 0\n2 1 0 0 1\n3 1 1 0 0", {}, DATED),
    "titles": ("Dippers of the Jura\nsaved in May, 2005\n\n" + TABLE, {}, RICH),
    "padded title": ("sep=,\nDippers,,,,,,\n,,,,,,\n" + TABLE, {}, RICH),
    "decimal commas": (TABLE.replace(",", ";").replace(".", ","), {}, RICH),
    "a 0/1 covariate": (
        "2001,2002,2003,2004,male\n0,1,1,0,1\n1,0,0,1,0\n1,1,0,0,1",
        {},
        cmr.Histories(ROWS, times=YEARS, covariates={"male": [1, 0, 1]}),
    ),
    "empty cells": ("2001,2002,2003,2004\n,1,1,NA\n1,,,1\n1,1,,", {"missing": "0"}, DATED),
    "named occasions": ("a,b,c,d\n0,1,1,0\n1,0,0,1\n1,1,0,0", {"occasions": list("abcd"), "times": YEARS}, DATED),
    "captures": ("ID,Year\na,2002\na,2003\nb,2001\nb,2004\nc,2001\nc,2002", {}, DATED),
    "recovery matrix": ("/* x */ Recovery Matrix Group=1;\n10 03 01;\n 08 02;\n 05;\n100 50 60;", {}, TRIANGLE),
    "m-array": ("10,3,1,86\n,8,2,40\n,,5,55", {"format": "m-array"}, TRIANGLE),
    "ragged m-array": ("10 3 1 86\n8 2 40\n5 55", {"format": "m-array"}, TRIANGLE),
    "labelled m-array": (
        "Terns\nyear,2002,2003,2004,never\n2001,10,3,1,86\n2002,0,8,2,40\n2003,0,0,5,55",
        {"format": "m-array"},
        TRIANGLE,
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("text", "options", "expected"), ORDINARY.values(), ids=ORDINARY)
def test_an_ordinary_file_reads_as_a_clean_one(read, text, options, expected):
    for encoding, end in [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-le", "\n"),
        ("cp1252", "\r"),
    ]:
        assert read(text.replace("\n", end).encode(encoding), **options) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0110 2 0;\n1001 1 4;", {}, "line 1.*groups=.*covariates="),
        ("0110 2 0\n1001 1 4", {}, "line 1.*groups=.*covariates="),
        ("A0B 3 1\nBB0 1 2", {}, "groups=.*id=0"),
        ("0110 2 0 1;", SEXES, "3 numbers"),
        ("0110 2;\n1001 1 4;\n1100 1;", {}, "line 2 has 2 values"),
        ("/* a */\n0110 2;\n101 1;\n1100 1;", {}, "line 3"),
        ("0110 2;\n0000 1;", {}, "line 2.*never caught"),
        ("0110 2;\n/* open\n1001 1;", {}, "line 2 never closes"),
        ("0110 two;\n1001 1;", {}, "line 1.*'two'"),
        ("ch,freq\n110,2\n1001,1\n1100,1", {}, "line 2.*leading zeros"),
        ("ch,freq\n1001,1\n1.1E+15,1", {}, "line 3.*spreadsheet"),
        ("ch;freq\n1001;1.234\n1100;12", {}, "line 2.*thousands"),
        ("ch,count\n1001,5", {}, "freq='count'"),
        ("0,1,1,0,12\n1,0,0,1,7\n1,1,0,0,3", {}, "column 5.*freq=4"),
        ("0,1,1,0,1\n1,0,0,1,2\n1,1,0,0,1", {}, "column 5.*freq=4"),
        ("0,1,1,0,M\n1,0,0,1,F\n1,1,0,0,F", {}, "column 5.*covariates="),
        ("10,3,1,86\n0,8,2,40\n0,0,5,55", {}, "m-array"),
        ("0,1,1,0\n1,,0,1\n1,1,0,0", {}, "line 2, column 2.*missing="),
        ("2001,2002,2003\n1,NA,1", {}, "line 2, column '2002'.*missing="),
        ("0,1,1,0\n1,0,1\n1,1,0,0", {}, "line 2 has 3 cells"),
        ("a,b,c,male\n0,1,1,0\n1,0,0,1", {}, "occasions="),
        ("2001,2003,2002\n0,1,1", {}, "out of order"),
        ("2001,2002,y2003,2004\n0,1,1,0", {}, "'y2003' stands among"),
        ("id,2001,2002\na,1,1\nb,1,0\nTotal,2,1", {}, "line 4.*totals"),
        ("1,2,3\n1,2,0\n3,3,1", {}, "header="),
        ("recovery matrix group=1;\n10 3;\n8;\n5 50;", {}, "line 2: 13 recoveries"),
        ("1101 1;\n0110 1;", {"format": "live-dead"}, "line 1.*after it was found dead"),
        ("0110 1;", {"format": "excel"}, "Unknown format"),
        ("", {}, "empty"),
        ("ring,y2001,y2002,sex", {}, "no data below"),
        ("ch,sex\n11,mâle\n".encode() + "10,mâle".encode("cp1252"), {}, "line 3 is not UTF-8"),
        ("\x89PNG\x00\x01\x02", {}, "neither"),
        ("PK\x03\x04 broken", {}, "workbook"),
        ("1," * 30_000 + "1", {}, "Too many columns"),
    ],
)
def test_an_ambiguous_or_damaged_file_is_refused(read, text, options, message):
    with pytest.raises(cmr.InputError, match=message):
        read(text, **options)


def test_full_width_digits_are_digits(read):
    assert read("０,１,1,0\n1,0,0,1\n1,1,0,0") == PLAIN


def test_live_dead_pairs(read):
    data = read("1011 3;\n1100 2;\n0010 1;", format="live-dead", times=[2001, 2002])
    assert data.to_frame().ch.tolist() == ["112", "120", "010"] and data.times[-1] == "2003"
    expected = 3 * np.log(0.8 * 0.5 * 0.2 * 0.3) + 2 * np.log(0.2 * 0.3) + np.log(1 - 0.2 * 0.3)
    assert cmr.log_likelihood(cmr.LiveDead(), data, {"s": 0.8, "p": 0.5, "r": 0.3, "fidelity": 1}) == pytest.approx(
        expected
    )
    with pytest.raises(cmr.InputError, match="seen alive twice"):
        cmr.log_likelihood(cmr.Recovery(), data, {"s": 0.8, "r": 0.3})
    found = cmr.log_likelihood(cmr.Recovery(), read("1001 1;", format="live-dead"), {"s": 0.8, "r": 0.3})
    assert found == pytest.approx(np.log(0.8 * 0.2 * 0.3))


def test_a_recovery_matrix_per_group(read):
    young, old = read(
        "recovery matrix group=2;\n4;\n9;\nrecovery matrix group=1;\n1;\n5;", groups={"class": ["young", "old"]}
    )
    assert (young.counts.tolist(), old.counts.tolist(), old.covariates["class"][0]) == ([[1, 4]], [[4, 5]], "old")


def test_workbooks_and_frames(read, tmp_path):
    (tmp_path / "a.csv").write_text(TABLE, "utf-8")
    frame = pd.read_csv(tmp_path / "a.csv").rename(columns=lambda name: int(name[1:]) if name[0] == "y" else name)
    assert cmr.read(frame) == cmr.read(frame.set_index("ring")) == cmr.Histories(frame) == RICH
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        frame.to_excel(book, sheet_name="birds", index=False, startrow=2, startcol=1)
        book.sheets["birds"]["A1"] = "Dippers"
    assert cmr.read(tmp_path / "a.xlsx") == RICH
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        frame.to_excel(book, sheet_name="other")
    assert cmr.read(tmp_path / "a.xlsx", sheet="birds") == RICH
    with pytest.raises(cmr.InputError, match="sheet="):
        cmr.read(tmp_path / "a.xlsx")


def test_covariates_join_by_identifier(read, tmp_path):
    text, table = "/* 007 */ 0110 1;\n/* b */ 1001 1;", pd.DataFrame({"ring": ["c", "b", "007"], "mass": [1, 2, 3]})
    table.to_csv(tmp_path / "mass.csv", index=False)
    for covariates in (table, table.set_index("ring"), tmp_path / "mass.csv"):
        assert read(text, covariates=covariates).covariates.to_dict("list") == {"mass": [3, 2]}
    with pytest.raises(cmr.InputError, match="no row for: 007"):
        read(text, covariates=table[:2])
    with pytest.raises(cmr.InputError, match="no identifiers"):
        read("0110 1;\n1001 1;\n1100 1;", covariates=table)


def test_numbered_columns_are_one_covariate(read):
    data = read("ch mass1981 mass1982\n111 1 2\n011 NA 3\n")
    found = cmr.log_likelihood(cmr.CJS("~ mass"), data, {"phi:Intercept": 0, "phi:mass": 1, "p": 1})
    assert found == pytest.approx(-np.log1p(np.exp([-1, -2, -3])).sum())


@pytest.mark.filterwarnings("error")
def test_every_public_file(path):
    options = {
        "dipper.inp": SEXES,
        "ld1.inp": SEXES | {"format": "live-dead"},
        "indcov1.inp": {"covariates": ["a", "b"]},
        "pass3mstrata5.inp": {"covariates": ["a", "b"]},
    }
    expected = {
        "bats.txt": (181, 19),
        "dipper.csv": (294, 7),
        "dipper.inp": (294, 7),
        "geese.inp": (21435, 6),
        "MSJS.inp": (7239, 10),
        "ld1.inp": (23727, 9),
        "brownadt.inp": (6835, 10),
        "pass3mstrata5.inp": (15, 12),
        "rd_simple1.inp": (957, 12),
        "titis_with_uncertainty.csv": (1013, 7),
        "terns_marray.csv": (700, 15),
    }
    found = {
        file.name: cmr.read(file, **options.get(file.name, {"format": "m-array"} if "marray" in file.name else {}))
        for folder in ("book", "field", "mark")
        for file in path(folder).iterdir()
    }
    assert {name: (len(found[name]), found[name].n_occasions) for name in expected} == expected
    assert found["geese.txt"] == found["geese.inp"]
    assert found["dipper.csv"].marray().counts.tolist() == found["dipper.inp"].marray().counts.tolist()


@st.composite
def histories(draw):
    rows, count = draw(st.integers(1, 6)), draw(st.integers(2, 6))

    def column(values):
        return draw(st.lists(values, min_size=rows, max_size=rows))

    events = column(st.text("0.12AB", min_size=count, max_size=count).filter(lambda text: text.strip("0.")))
    words = st.sampled_from(["F", "two words", "=1+1", "a,b;c", 'say "x"', "é", "*/", "-x"])
    covariates = {"kind": column(words), "mass": column(st.floats(-1e6, 1e6))}
    return cmr.Histories(
        events, freq=column(st.sampled_from([1, 20, -3, 0.5])), covariates=draw(st.sampled_from([None, covariates]))
    )


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(data=histories(), name=st.sampled_from(["a.inp", "a.txt", "a.csv"]))
@pytest.mark.slow
def test_writing_then_reading_gives_the_same_data(tmp_path_factory, data, name):
    file = tmp_path_factory.getbasetemp() / name
    data.write(file)
    assert cmr.read(file) == data
    assert name == "a.inp" or "\t=" not in file.read_text("utf-8").replace(",=", "\t=")


def test_written_records_are_plain_mark(read, tmp_path):
    BY_SEX.write(tmp_path / "a.inp")
    assert (tmp_path / "a.inp").read_text().splitlines()[1:] == ["0110 0 2;", "1001 0 1;", "1001 -4 0;"]
    pairs = read("1011 3;\n1100 2;", format="live-dead", intervals=[2, 1])
    pairs.write(tmp_path / "a.inp")
    assert "1011 3;" in (tmp_path / "a.inp").read_text() and cmr.read(tmp_path / "a.inp") == pairs


@pytest.mark.slow
def test_a_mangled_file_gives_data_or_an_input_error(read):
    rng, pieces = np.random.default_rng(0), [*b'01 \n\t,;."-/*eHA:\xff\x00', b"NA", b"1e999", b"ch", b"\n\n"]
    outcomes = set()
    for text, options, _ in list(ORDINARY.values()) * 80:
        content = bytearray(text.encode())
        for _ in range(rng.integers(1, 5)):
            at, piece = rng.integers(len(content) + 1), pieces[rng.integers(len(pieces))]
            content[at : at + rng.choice([0, 1, 1, 3, 30])] = (
                piece if isinstance(piece, bytes) else bytes([piece])
            ) * rng.integers(3)
        with warnings.catch_warnings(action="ignore", category=UserWarning), contextlib.suppress(cmr.InputError):
            outcomes.add(type(read(bytes(content), **options)))
    assert outcomes == {cmr.Histories, cmr.MArray}
