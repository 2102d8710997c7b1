"""cmrjax beside Stan, JAGS and plain NumPyro, on the same data, priors and cores.

    python bench/peers.py [--work geese ...] [--peers stan ...] [--keep FOLDER] [--chart FILE] [--csv FILE]

Prints each fitter's smallest bulk ESS per second, its time to a first result and its peak memory, and fails if a
posterior differs from cmrjax's. `--keep` holds Stan's compiled models, with their compile times, between runs.
"""

import argparse
import pickle
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jags_peer
import numpy as np
import pandas as pd
import stan_peer
from work import AGREE, CORES, DATA, SWEEP, WORK, disagreement, load, process, smallest_ess, timed

import cmrjax as cmr

REPEATS = 7
LATENT = ("two sites", "grouse")
SLOW = ("covariate", "shearwaters")  # one run of a peer is long enough to time


def worker(fitter, name, first_seed, began, out):
    """Runs in a process of its own, with an empty cache. Stores its time to a first result, and its timed runs."""
    model, data = load(name)
    if fitter == "cmrjax":
        cmr.fit(model, data, seed=0).summary()
        first, runs = time.time() - float(began), []
        for repeat in range(2 if name in SLOW else REPEATS):
            seconds, fit = timed(cmr.fit, model, data, seed=int(first_seed) + repeat)
            runs.append((seconds, {label: fit.draws(label) for label in fit.summary().index}))
    else:
        import numpyro_peer

        runs = [timed(numpyro_peer.sampler(name, data), int(first_seed))]
        first = time.time() - float(began)
    Path(out).write_bytes(pickle.dumps((first, runs)))


def in_python(fitter, name, folder, first_seed=1):
    out = folder / "runs.pickle"
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, __file__, "worker", fitter, name, first_seed, time.time(), out]
        memory = process(command, CMRJAX_CACHE=cache)[2]
    return *pickle.loads(out.read_bytes()), memory


def rate(runs, labels):
    return float(
        np.median([smallest_ess({label: draws[label] for label in labels}) / seconds for seconds, draws in runs])
    )


def compare(name, peers, folder):
    """A row per fitter. ESS is over the parameters that cmrjax and the peer both report."""
    model, data = load(name)
    if "stan" in peers:
        stan_peer.prepare(name, model, data, folder)
    found = {"cmrjax": in_python("cmrjax", name, folder)}
    ours, rows = found["cmrjax"][1], []
    if "stan" in peers:
        by_metric, compiling, memory = stan_peer.run(name, model, [data] * (1 if name in SLOW else REPEATS), folder)
        runs = max(by_metric.values(), key=lambda own: rate(own, own[0][1]))
        found["Stan"] = (compiling + runs[0][0], runs, memory)
        ours += in_python("cmrjax", name, folder, 1 + REPEATS)[1]  # either side of Stan, as a machine's speed drifts
    if "numpyro" in peers:
        found["NumPyro"] = in_python("numpyro", name, folder)
    if "jags" in peers and name in LATENT:
        seconds, draws, memory = jags_peer.run(name, data, folder)
        found["JAGS"] = (seconds, [(seconds, draws)], memory)
    shared = next((list(runs[0][1]) for fitter, (_, runs, _) in found.items() if fitter != "cmrjax"), list(ours[0][1]))
    for fitter, (first, runs, memory) in found.items():
        labels = shared if fitter == "cmrjax" else list(runs[0][1])
        own = rate(runs, labels)
        gap, errors = disagreement([draws for _, draws in ours], [draws for _, draws in runs], labels)
        rows.append(
            {
                "work": name,
                "fitter": fitter,
                "ESS/s": own,
                "cmrjax ahead by": rate(ours, labels) / own,
                "first result, s": first,
                "peak MB": memory,
                "gap, sd": gap,
                "gap, MCSE": errors,
            }
        )
    return rows


def sweep(peers, folder, replicates=1000, looped=24):
    """A CJS replicate, simulation included, against a compiled Stan model in a loop over some of the same design."""

    def loop(seeds):
        sets = [cmr.simulate(cmr.CJS(), seed=seed, **SWEEP) for seed in seeds]
        return stan_peer.run("sweep", cmr.CJS(), sets, folder)[0] if "stan" in peers else {}

    cmr.sweep(cmr.CJS(), {"a": SWEEP}, replicates=2, seed=0)
    before = loop(range(looped // 2))
    seconds, study = timed(cmr.sweep, cmr.CJS(), {"a": SWEEP}, replicates=replicates, seed=1)
    by_metric = [before[metric] + runs for metric, runs in loop(range(looped // 2, looped)).items()]
    ours = study.replicates.groupby("replicate").ess_bulk.min().sum() / seconds
    rows = [{"work": "sweep", "fitter": "cmrjax", "ESS/s": ours, "cmrjax ahead by": 1.0}]
    if by_metric:
        best = max(sum(smallest_ess(draws) for _, draws in runs) / sum(each for each, _ in runs) for runs in by_metric)
        rows.append({"work": "sweep", "fitter": "Stan", "ESS/s": best, "cmrjax ahead by": ours / best})
    return rows


def chart(table, path):
    from matplotlib.figure import Figure

    figure = Figure((7, 3.8), layout="constrained")
    axes, names = figure.subplots(), list(dict.fromkeys(table.work))
    for (fitter, rows), colour, marker in zip(
        table.groupby("fitter", sort=False), ("#0072B2", "#D55E00", "#009E73", "#999999"), "os^D", strict=False
    ):
        axes.plot(rows["ESS/s"], [names.index(name) for name in rows.work], marker, color=colour, label=fitter)
    axes.set(xscale="log", xlabel="Smallest bulk ESS per second", ylim=(len(names) - 0.5, -0.5))
    axes.set_yticks(range(len(names)), names)
    axes.grid(color="#e8e8e8")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", nargs="*", default=[*WORK, "sweep"], choices=[*WORK, "sweep"])
    parser.add_argument("--peers", nargs="*", default=["stan", "jags", "numpyro"], choices=["stan", "jags", "numpyro"])
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--chart", type=Path)
    parser.add_argument("--csv", type=Path)
    options = parser.parse_args()
    for name, peer in (("stan", stan_peer), ("jags", jags_peer)):
        if name in options.peers and not peer.installed():
            print(f"{name} is not installed, and is skipped.")
            options.peers.remove(name)
    print(f"Python {sys.version.split()[0]}, {CORES} cores, {'public' if DATA.is_dir() else 'simulated'} data")
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = (options.keep or Path(scratch)).resolve(), []
        folder.mkdir(exist_ok=True)
        for name in options.work:
            rows += sweep(options.peers, folder) if name == "sweep" else compare(name, options.peers, folder)
            done = pd.DataFrame(rows).query("work == @name").round(2)
            print(done.to_string(index=False, header=False, na_rep=""), file=sys.stderr, flush=True)
    table = pd.DataFrame(rows)
    print(table.round(2).to_string(index=False, na_rep=""))
    if len(ahead := table.query("fitter == 'Stan' and work != 'sweep'")["cmrjax ahead by"]):
        print(f"Against Stan: geometric mean {np.exp(np.log(ahead).mean()):.2f}, least {ahead.min():.2f}")
    if "gap, MCSE" in table and len(apart := table[table["gap, MCSE"] > AGREE]):
        raise SystemExit(f"These posteriors differ from cmrjax's:\n{apart[['work', 'fitter']].to_string(index=False)}")
    if options.csv:
        table.to_csv(options.csv, index=False)
    if options.chart:
        chart(table, options.chart)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmr.ConvergenceWarning)
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["worker"] else main()
