"""Every example in the README and the manual runs, and so does every notebook."""

import re
import shlex
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import cmrjax as cmr
from cmrjax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_page(page, tmp_path, monkeypatch, capsys):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    frame = cmr.simulate(cmr.CJS(), {"phi": 0.56, "p": 0.9}, occasions=7, releases=50, seed=1).to_frame()
    Path("dipper.inp").write_text("".join(f"{ch} {k % 2} {1 - k % 2};\n" for k, ch in enumerate(frame.ch)))
    for language, code in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            Path(code.split()[1]).write_text(code)
        elif language == "text":  # output: the draws differ between machines, but the means must be near
            shown, printed = (
                dict(re.findall(r"(?m)^(\S+) +(0\.\d+)", each)) for each in (code, capsys.readouterr().out)
            )
            assert shown and {k: float(v) for k, v in shown.items()} == pytest.approx(
                {k: float(v) for k, v in printed.items()}, abs=0.02
            )
        for command in re.findall(r"(?m)^cmrjax .*", code) if language == "bash" else ():
            monkeypatch.setattr(sys, "argv", shlex.split(command))
            with pytest.raises(SystemExit, match="^0$"):
                main()


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    for name in cmr.__all__:
        assert getattr(cmr, name).__doc__ and re.search(rf"`{name}\b", text), name


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
@pytest.mark.slow
def test_notebook(file, tmp_path):
    notebook = nbformat.read(file, 4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)
