"""The benchmark's models and data, and the running of timed processes."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cmrjax as cmr

DATA = Path(os.environ.get("CMRJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
CORES = len(os.sched_getaffinity(0))
AGREE = 4.5  # Monte Carlo standard errors; wide enough for the largest of a whole table's gaps
SITES = {
    "phi": [0.65, 0.68, 0.67],
    "p": [0.47, 0.41, 0.34],
    "psi": [[0.73, 0.26, 0.01], [0.11, 0.87, 0.02], [0.04, 0.26, 0.7]],
}
TWO = {"phi": [0.8, 0.7], "p": [0.7, 0.4], "psi": [[0.7, 0.3], [0.5, 0.5]]}


def covariate_data(animals):
    """CJS histories with a mass and its square."""
    mass = np.random.default_rng(1).normal(100, 25, animals // 7 * 7)
    values = {"phi:Intercept": -1.5, "phi:mass": 0.047, "phi:mass2": -0.00019, "p": 0.7}
    design = {"occasions": 8, "releases": animals // 7, "covariates": {"mass": mass, "mass2": mass**2}}
    return cmr.simulate(cmr.CJS("~ mass + mass2"), values, seed=1, **design)


def _open(phi, p, occasions, size):
    values = {"phi": phi, "p": p, "b": [0.3] + [0.7 / (occasions - 1)] * (occasions - 1)}
    return cmr.simulate(cmr.JollySeber(), values, occasions=occasions, superpopulation=size, seed=1)


def _marked(model, values, occasions, animals):
    return cmr.simulate(model, values, occasions=occasions, releases=animals // (occasions - 1), seed=1)


# For each: the model, its file with the options to read it, and simulated data of the same size.
WORK = {
    "dippers": lambda: (
        cmr.CJS("~ time"),
        "field/dipper.csv",
        {},
        lambda: _marked(cmr.CJS(), {"phi": 0.56, "p": 0.9}, 7, 294),
    ),
    "geese": lambda: (cmr.Multistate(), "mark/geese.inp", {}, lambda: _marked(cmr.Multistate(), SITES, 6, 21435)),
    "two sites": lambda: (cmr.Multistate(), "book/two_sites.csv", {}, lambda: _marked(cmr.Multistate(), TWO, 6, 800)),
    "red kites": lambda: (cmr.Recovery("~ bins(Age, 0, 1, 2)", "~ bins(Age, 0, 1)"), None, {}, cmr.red_kites),
    "shearwaters": lambda: (
        cmr.UnknownState(3),
        "field/titis_with_uncertainty.csv",
        {},
        lambda: _marked(cmr.UnknownState(3), TWO | {"delta": [0.2, 0.7], "pi": [0.7, 0.3]}, 7, 1013),
    ),
    "covariate": lambda: (
        cmr.CJS("~ mass + mass2"),
        "mark/indcov1.inp",
        {"covariates": ["mass", "mass2"]},
        lambda: covariate_data(3500),
    ),
    "grouse": lambda: (cmr.JollySeber(augment=500), "book/grouse.csv", {}, lambda: _open(0.7, 0.5, 7, 400)),
    "bats": lambda: (
        cmr.JollySeber("~ (1 | time)", parameterization="occupancy", augment=300),
        "book/bats.txt",
        {},
        lambda: _open(0.74, 0.72, 19, 206),
    ),
}
SWEEP = {"values": {"phi": 0.7, "p": 0.5}, "occasions": 7, "releases": 50}


def load(name):
    """A model and its data: the public data if they are there, and otherwise simulated."""
    model, file, options, simulated = WORK[name]()
    return model, cmr.read(DATA / file, **options) if file and DATA.is_dir() else simulated()


# A process's peak memory starts at that of its parent, so a small one stands between the benchmark and the command.
_LAUNCHER = """
import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print("\\n", time.perf_counter() - began, usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime)
sys.exit(bool(status))
"""


class Cost(NamedTuple):
    output: str
    seconds: float
    megabytes: float  # at the peak of its largest process
    cpu_seconds: float


def process(command, folder=None, **environment):
    """Run a command, and return what it printed and what it cost."""
    words = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(words, capture_output=True, text=True, cwd=folder, env=os.environ | environment)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stdout[-1500:]}\n{done.stderr[-3000:]}")
    output, seconds, memory, cpu = done.stdout.rsplit(" ", 3)
    return Cost(output=output, seconds=float(seconds), megabytes=float(memory), cpu_seconds=float(cpu))


def timed(function, *arguments, **options):
    """A call's seconds and its result."""
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def smallest_ess(draws):
    """The smallest bulk ESS among draws by label, by ArviZ's estimator for every fitter alike."""
    from arviz_stats.base import array_stats

    return float(min(array_stats.ess(np.asarray(own), method="bulk") for own in draws.values()))


def disagreement(ours, theirs, labels):
    """The largest gap between posterior means over two lists of runs: in posterior sd, and in Monte Carlo errors.

    The error is that of the mean itself. Bulk ESS is of ranks, and understates it several times for a long tail.
    """
    from arviz_stats.base import array_stats

    gaps = []
    for label in labels:
        a, b = (np.concatenate([run[label] for run in runs]) for runs in (ours, theirs))
        error = np.hypot(*(array_stats.mcse(own, method="mean") for own in (a, b)))
        gaps.append(abs(a.mean() - b.mean()) / np.array([a.std(), error]))
    return np.max(gaps, axis=0)
