"""JAGS with latent states, one process per chain."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from stan_peer import spans
from work import CORES, process

BURN_IN, DRAWS = 500, 2500
LABELS = {"leave[1]": "psi[1,2]", "leave[2]": "psi[2,1]"}


def installed():
    return bool(shutil.which("jags"))


def dump(values):
    """R's dump format."""

    def text(value):
        numbers = ",".join("NA" if np.isnan(each) else f"{each:g}" for each in np.ravel(value, "F"))
        return f"structure(c({numbers}), .Dim=c{value.shape})" if np.ndim(value) == 2 else f"c({numbers})"

    return "".join(f'"{name}" <- {text(value)}\n' for name, value in values.items())


def inputs(name, data):
    """The data, the starting values, and the variables to keep. States that are known go in as data."""
    events, first, last = spans(data)
    time = np.arange(data.n_occasions)
    if name == "two sites":
        events, first = events[first < time[-1]], first[first < time[-1]]
        known, start = (
            np.where(events > 0, events, np.nan),
            np.where((events == 0) & (time > first[:, None]), 1, np.nan),
        )
        own = {"n": len(events), "T": len(time), "first": first + 1, "y": np.where(events > 0, events, 3), "z": known}
        return own, {"z": start}, ["phi", "p", "leave"]
    y = np.concatenate([events, np.zeros((500, len(time)))])
    return (
        {"n": len(y), "T": len(time), "y": y},
        {"z": np.ones(y.shape), "real": np.ones(len(y))},
        ["phi", "p", "inclusion"],
    )


def run(name, data, folder):
    """The seconds of the whole run, the draws by label, and the peak memory of one chain."""
    values, start, keep = inputs(name, data)
    (folder / "data.R").write_text(dump(values))

    def chain(number):
        seed = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {number + 1}\n'
        (folder / f"start{number}.R").write_text(dump(start) + seed)
        model = Path(__file__).parent / "jags" / f"{name.replace(' ', '_')}.bug"
        steps = [f'model in "{model}"', 'data in "data.R"', "compile", f'parameters in "start{number}.R"', "initialize"]
        steps += [
            f"update {BURN_IN}",
            *(f"monitor {each}" for each in keep),
            f"update {DRAWS}",
            f"coda *, stem(out{number})",
        ]
        (folder / f"script{number}").write_text("\n".join(steps) + "\nexit\n")
        return process(["jags", f"script{number}"], folder)[2]

    began = time.perf_counter()
    with ThreadPoolExecutor(CORES) as pool:
        memory = max(pool.map(chain, range(4)))
    seconds = time.perf_counter() - began
    names = [line.split()[0] for line in (folder / "out0index.txt").read_text().splitlines()]
    draws = np.stack([np.loadtxt(folder / f"out{k}chain1.txt")[:, 1].reshape(len(names), -1) for k in range(4)], 1)
    return seconds, {LABELS.get(each, each): own for each, own in zip(names, draws, strict=True)}, memory
