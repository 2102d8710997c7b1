import gc
import os
from pathlib import Path

import numpyro  # noqa: F401  (ArviZ 1 would load it lazily, which breaks the tests' own NumPyro models)
import pytest

import cmrjax as cmr

gc.set_threshold(100_000, 20, 20)  # tracing makes millions of objects, which the collector would walk again and again

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep compiled code out of the user's cache, but share it among the test processes."""
    base = tmp_path_factory.getbasetemp()
    os.environ["CMRJAX_CACHE"] = str((base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base) / "cache")


@pytest.fixture(scope="session")
def path():
    """Finds a public data file, or skips the test where they are absent."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data are not beside the checkout")
    return lambda name: SHARED / "data" / name


@pytest.fixture(scope="session")
def dippers(path):
    return cmr.read(path("mark/dipper.inp"), groups={"sex": ["male", "female"]})


@pytest.fixture(scope="session")
def birds():
    """Simulated CJS data with two sexes and a mass."""
    values = {"phi:Intercept": -3.5, "phi:mass": 0.045, "p[F]": 0.7, "p[M]": 0.5}
    return cmr.simulate(
        cmr.CJS(phi="~ mass", p="~ sex"), values, occasions=6, releases=80, groups={"sex": ["F", "M"]},
        covariates={"mass": {"mean": 100, "sd": 15}}, times=range(2001, 2007), seed=1,
    )  # fmt: skip


@pytest.fixture(scope="session")
def bird_fit(birds):
    return cmr.fit(cmr.CJS(phi="~ mass", p="~ sex:time"), birds, seed=1)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Reads text or bytes as a file."""
    file = tmp_path_factory.mktemp("files") / "data.txt"

    def function(content, **options):
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cmr.read(file, **options)

    return function
