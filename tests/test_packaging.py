"""The wheel, built by way of the sdist, works away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_wheel_fits_the_swans(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, Path(__file__).parents[1]]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"cmrjax/py.typed", "cmrjax/output/pages/page.html"} <= set(archive.namelist())
        archive.extractall(tmp_path / "site")
    script = "import cmrjax.cli; print(cmrjax.__file__); cmrjax.cli.main()"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", script, "example", "swans"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout.startswith(str(tmp_path)) and "phi[reserve,2+]" in done.stdout
