"""Stan through rstan. Its time is what Stan itself reports for the chains, divided by the cores: none of R's."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
from scipy import special
from work import CORES, process

HERE = Path(__file__).parent / "stan"
METRICS = ("dense_e", "diag_e")


def installed():
    check = ["Rscript", "-e", "library(rstan); library(jsonlite)"]
    return bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0


def spans(data):
    """Events as numbers, and each row's first and last encounter."""
    events = sum((data.events == code) * number for number, code in enumerate(data.states, 1))
    return events, (events > 0).argmax(1), events.shape[1] - 1 - (events > 0)[:, ::-1].argmax(1)


def margins(data):
    """The sufficient statistics of CJS and Jolly-Seber."""
    events, first, last = spans(data)
    time = np.arange(data.n_occasions)[:, None]
    survived, seen = ((first <= time) & (time < last))[:-1] @ data.freq, (events.sum(1) - 1) @ data.freq
    return {
        "T": len(time),
        "first": (first == time) @ data.freq,
        "survived": survived,
        "never": (last == time)[:-1] @ data.freq,
        "seen": seen,
        "missed": survived.sum() - seen,
    }


def inputs(name, model, data):
    """The program, its data, and the variables to keep."""
    if name in ("dippers", "sweep"):
        return "cjs", margins(data) | {"K": data.n_occasions - 1 if name == "dippers" else 1}, ["phi", "p"]
    if name in ("geese", "two sites"):
        size, intervals, counts = len(data.states), data.n_occasions - 1, data.marray().counts
        blocks = counts[:, :-1].reshape(intervals, size, intervals, size)
        by_lag = [np.trace(blocks, lag, 0, 2) for lag in range(intervals)]
        return (
            "multistate",
            {"T": intervals + 1, "S": size, "counts": by_lag, "never": counts[:, -1].reshape(-1, size)[::-1]},
            ["phi", "p", "psi"],
        )
    if name == "red kites":
        return "kites", {"Y": 17, "young": data[0].counts[0], "adult": data[1].counts[0]}, ["s", "r"]
    if name in ("grouse", "bats"):
        keep = ["mean_phi", "p", "gamma", "sigma" if name == "bats" else "b"]
        return (
            "jolly_seber",
            margins(data) | {"random": int(name == "bats"), "augment": 300 if name == "bats" else 500},
            keep,
        )
    events, first, last = spans(data)
    if name == "shearwaters":
        y, row, freq = np.unique(events, axis=0, return_index=True, return_counts=True)
        own = {"T": y.shape[1], "H": len(y), "y": y, "first": first[row] + 1, "last": last[row] + 1, "freq": freq}
        return "uncertain", own, ["phi", "p", "psi", "delta", "pi"]
    x = data.covariates.to_numpy()
    own = {"N": len(x), "x": (x - x.mean(0)) / x.std(0, ddof=1), "scale": x.std(0, ddof=1), "survived": last - first}
    return "covariate", margins(data) | own | {"left": data.n_occasions - 1 - last}, ["slope", "p"]


def relabel(name, data, draws):
    """Stan's names as cmrjax's labels."""
    names = {
        "dippers": lambda: {f"phi[{k + 1}]": f"phi[{time}]" for k, time in enumerate(data.times)},
        "sweep": lambda: {"phi[1]": "phi"},
        "red kites": lambda: {"s[1]": "s[0]", "s[2]": "s[1]", "s[3]": "s[2+]", "r[1]": "r[0]", "r[2]": "r[1+]"},
        "covariate": lambda: {"slope[1]": "phi:mass", "slope[2]": "phi:mass2"},
        "grouse": lambda: {"mean_phi": "phi", "gamma[1]": "inclusion"},
        "bats": lambda: {"mean_phi": "phi:Intercept", "sigma[1]": "phi:sd(time)"},
    }.get(name, dict)()
    found = {names.get(key, key): np.array(own) for key, own in draws.items() if key != "lp__"}
    return {key: special.logit(own) if "Intercept" in key else own for key, own in found.items()}


def _in_r(program, jobs, folder):
    files = [HERE / f"{program}.stan", folder / f"{program}.rds", folder / "jobs.json", folder / "stan.json"]
    files[2].write_text(json.dumps(jobs, default=lambda array: array.tolist()))
    memory = process(["Rscript", HERE / "run.R", *files])[2]
    return json.loads(files[3].read_text()), memory


def prepare(name, model, data, folder):
    """Compile, in a process of its own, so that the C++ compiler's memory is not counted as Stan's."""
    program = inputs(name, model, data)[0]
    if not (folder / f"{program}.rds").exists():
        _in_r(program, [], folder)


def run(name, model, sets, folder):
    """Fit each data set under each metric. Returns the runs by metric, the seconds to compile, and peak memory."""
    prepare(name, model, sets[0], folder)
    prepared = [inputs(name, model, data) for data in sets]
    program, _, keep = prepared[0]
    jobs = [
        {"data": own, "keep": keep, "seed": seed + 1, "metric": metric, "cores": CORES}
        for metric in METRICS
        for seed, (_, own, _) in enumerate(prepared)
    ]
    found, memory = _in_r(program, jobs, folder)
    runs = [(each["seconds"] / min(CORES, 4), relabel(name, sets[0], each["draws"])) for each in found["results"]]
    by_metric = {metric: runs[k * len(sets) : (k + 1) * len(sets)] for k, metric in enumerate(METRICS)}
    return by_metric, found["compile"], memory
