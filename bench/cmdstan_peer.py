"""Stan through CmdStan, whose folder the variable CMDSTAN names."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from work import CORES, process

PROGRAMS = Path(__file__).parent / "stan" / "field"
_FAST_BUILD = ("STANCFLAGS=--O1", "STAN_NO_RANGE_CHECKS=true")


def installed():
    return "CMDSTAN" in os.environ


def build(name, folder):
    """Compile a program, unless the folder holds it already."""
    source, copy = PROGRAMS / f"{name}.stan", folder / f"{name}.stan"
    if not copy.exists() or copy.read_text() != source.read_text():
        shutil.copy(source, copy)
    process(["make", "-C", os.environ["CMDSTAN"], *_FAST_BUILD, folder / name])


def run(name, inputs, labels, folder, seed=1):
    """A chain of 1,000 + 1,000 iterations under each setting. Returns (CPU seconds, draws) by setting.

    The settings are the two metrics, with random effects centred and not. Chains share the cores, as cmrjax's do.
    """
    build(name, folder)
    forms = (0, 1) if "centred" in (PROGRAMS / f"{name}.stan").read_text() else (0,)
    settings = [(metric, centred) for centred in forms for metric in ("dense_e", "diag_e")]

    def chain(setting):
        metric, centred = setting
        stem = f"{folder}/{name}-{metric}-{centred}"
        Path(f"{stem}.json").write_text(json.dumps(inputs | {"centred": centred}, default=lambda array: array.tolist()))
        command = [folder / name, "sample", "algorithm=hmc", f"metric={metric}", "data", f"file={stem}.json"]
        command += ["init=0.5", "random", f"seed={seed}", "output", f"file={stem}.csv", "refresh=0"]
        seconds = process(command).cpu_seconds
        reported = pd.read_csv(f"{stem}.csv", comment="#").filter(like="reported.").to_numpy()
        return seconds, dict(zip(labels, reported.T[:, None], strict=True))

    with ThreadPoolExecutor(CORES) as threads:
        runs = list(threads.map(chain, settings))
    names = [metric.removesuffix("_e") + (", centred" if centred else "") for metric, centred in settings]
    return dict(zip(names, runs, strict=True))
