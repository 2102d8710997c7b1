"""The command line."""

import re
import subprocess
import sys

import pandas as pd
import pytest

import cmrjax as cmr
from cmrjax import models
from cmrjax.cli import arguments, main


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def function(*words):
        monkeypatch.setattr(sys, "argv", ["cmrjax", *words])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return function


def test_help_and_version_import_nothing_heavy():
    for option, expected in [("--version", cmr.__version__), ("--help", "sweep")]:
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "cmrjax", option], capture_output=True, text=True
        )
        assert done.returncode == 0 and expected in done.stdout
        assert not {"jax", "numpy", "pandas"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_the_example(run):
    status, out, err = run("example", "red-kites")
    assert (status, err) == (0, "") and re.search(r"s\[2\+\] +0\.84", out) and "Schaub" in out


def test_fit_writes_its_three_files(run, birds, tmp_path):
    frame = birds.to_frame()
    (tmp_path / "a.inp").write_text(
        "".join(f"{ch} {int(sex == 'F')} {int(sex == 'M')};\n" for ch, sex in zip(frame.ch, frame.sex, strict=True))
    )
    options = [
        "--groups",
        "sex==F,M",
        "--formula",
        "p ~ sex",
        "--prior",
        "phi=Beta(2,2)",
        "--seed",
        "1",
        "--out",
        "results",
    ]
    status, out, err = run("fit", "a.inp", "--model", "cjs", *options)
    assert (status, err) == (0, "") and "p[=F]" in out
    assert sorted(file.name for file in (tmp_path / "results").iterdir()) == ["fit.nc", "report.html", "summary.csv"]
    table = pd.read_csv(tmp_path / "results/summary.csv", index_col=0)
    assert table["mean"].to_dict() == pytest.approx(cmr.load(tmp_path / "results/fit.nc").summary()["mean"].to_dict())
    status, out, _ = run("check", "a.inp", "--groups", "sex=F,M")
    assert status == 0 and all(part in out for part in ("400 animals", "never", "3.SR", "sex (F 200, M 200)"))


def test_every_named_model_can_be_chosen():
    options = {"unknown-state": {"unknown": 3}}
    chosen = {type(arguments.model(name, options.get(name, {}))).__name__ for name in arguments.MODELS}
    assert chosen == set(models.FILES) - {"Multievent"}


def test_options_reach_the_model(run, tmp_path):
    cmr.simulate(cmr.Recovery(), {"s": 0.6, "r": 0.3}, occasions=5, releases=200, seed=1).write(tmp_path / "a.inp")
    status, out, _ = run(
        "fit", "a.inp", "--model", "recovery", "--option", "parameterization=brownie", "--fixed", "s=0.6", "--mle"
    )
    assert status == 0 and "\nf " in out and "1 estimable" in out


STUDY = """
replicates = 3
seed = 1
draws = 300
[model]
name = "cjs"
[scenarios."=low p"]
values = {phi = 0.7, p = 0.3}
occasions = 7
releases = 50
"""


def test_sweep(run, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    status, out, _ = run("sweep", "study.toml", "--out", "study")
    assert status == 0 and "coverage" in out
    assert "\n'=low p,phi,0.7," in (tmp_path / "study/summary.csv").read_text()


@pytest.mark.parametrize(
    "words",
    [
        "fit absent.inp",
        "fit a.inp --model cmr",
        "fit a.inp --formula psi~1",
        "fit a.inp --formula phi~tim",
        "fit a.inp --groups sex",
        "fit a.inp --prior phi=exit(1)",
        "fit a.inp --prior phi=Beta(-1,1)",
        "fit a.inp --fixed p=x",
        "fit a.inp --model unknown-state",
        "fit a.inp --intervals a,b",
        "fit a.inp --out a.inp",
        "check .",
        "sweep a.inp",
        "example dodo",
    ],
)
def test_bad_input_exits_with_one_message(run, tmp_path, words):
    (tmp_path / "a.inp").write_text("101 1;\n110 2;")
    status, out, err = run(*words.split())
    assert (status, out) == (2, "") and err.startswith("Error: ") and err.count("\n") == 1


def test_a_regression_gets_its_probabilities_in_a_file_of_their_own(run, tmp_path):
    cmr.simulate(cmr.CJS(), {"phi": 0.6, "p": 0.7}, occasions=5, releases=200, seed=1).write(tmp_path / "a.inp")
    for formula, rows in (("phi ~ Time", 5), ("phi ~ 1", 2)):  # the second run must not leave the first one's file
        assert run("fit", "a.inp", "--mle", "--formula", formula, "--out", "out")[0] == 0
        table = pd.read_csv(tmp_path / "out" / "estimates.csv")
        assert (
            len(table) == rows and table.quantity[0].startswith("Apparent survival") and 0.5 < table.estimate[0] < 0.7
        )
