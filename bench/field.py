"""Studies of real size: what a default fit costs, whether it converges, and how it compares with Stan.

    python bench/field.py [STUDY ...] [--parts cold seeds afterwards stan] [--keep FOLDER]

cold        a whole process with an empty cache, over that of `cmrjax example red-kites`
seeds       the worst convergence of five seeds, and the smallest bulk ESS per CPU second
afterwards  states, predictive_check, compare and report, each over the red kites
stan        with `seeds`: Stan's rate, and the gap between the posteriors. `--keep` holds its compiled programs.
"""

import argparse
import pickle
import sys
import tempfile
import time
import warnings
from pathlib import Path

import cmdstan_peer
import numpy as np
import pandas as pd
from field_inputs import INPUTS
from studies import STUDIES
from work import AGREE, CORES, disagreement, process, smallest_ess

import cmrjax as cmr

SEEDS = range(1, 6)
PARTS = ("cold", "seeds", "afterwards", "stan")


def cpu_timed(function, *arguments, **options):
    began = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - began, result


def with_empty_cache(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        return process([sys.executable, *arguments], CMRJAX_CACHE=cache)


def kites():
    """The unit of cost, in CPU seconds."""
    return with_empty_cache("-m", "cmrjax", "example", "red-kites").cpu_seconds


def cold_worker(name):
    print(cmr.fit(*STUDIES[name](), seed=1).summary())


def warm_worker(name, out, *parts):
    """Runs in a process of its own, and stores the timed fits and the CPU seconds of what follows a fit."""
    model, data = STUDIES[name]()
    fit = cmr.fit(model, data, seed=0)
    runs, summaries, divergences, afterwards = [], [], 0, {}
    for seed in SEEDS if "seeds" in parts else ():
        seconds, fit = cpu_timed(cmr.fit, model, data, seed=seed)
        summaries.append(fit.summary())
        divergences += fit.divergences
        runs.append((seconds, {label: fit.draws(label) for label in summaries[-1].index}))
    if "afterwards" in parts:
        afterwards["states"] = cpu_timed(fit.states)[0]
        afterwards["check"] = cpu_timed(fit.predictive_check)[0]
        afterwards["compare"] = cpu_timed(cmr.compare, {name: fit})[0]
        afterwards["report"] = cpu_timed(fit.report, Path(out).with_name(f"{name}.html"))[0]
    Path(out).write_bytes(pickle.dumps((runs, summaries, divergences, afterwards)))


def rate(run, labels):
    seconds, draws = run
    return smallest_ess({label: draws[label] for label in labels}) / seconds


def beside_stan(name, ours, folder):
    inputs, labels = INPUTS[name](*STUDIES[name]())
    by_setting = cmdstan_peer.run(name, inputs, labels, folder)
    best = max(by_setting, key=lambda setting: rate(by_setting[setting], labels))
    own_rate, stan_rate = np.median([rate(run, labels) for run in ours]), rate(by_setting[best], labels)
    _, errors = disagreement([draws for _, draws in ours], [by_setting[best][1]], labels)
    return {"ESS/s": own_rate, "Stan": stan_rate, "setting": best, "times Stan": own_rate / stan_rate, "gap": errors}


def measure(name, parts, folder):
    """One row of the table."""
    row, unit = {"study": name}, kites()
    if "cold" in parts:
        cold = with_empty_cache(__file__, "cold_worker", name)
        unit = (unit + kites()) / 2  # either side, as a machine's speed drifts
        row |= {"kites, s": unit, "cold": cold.cpu_seconds / unit, "MB": cold.megabytes}
    if parts == ["cold"]:
        return row
    with_empty_cache(__file__, "warm_worker", name, folder / "runs.pickle", *parts)
    runs, summaries, divergences, afterwards = pickle.loads((folder / "runs.pickle").read_bytes())
    row |= {step: seconds / unit for step, seconds in afterwards.items()}
    if runs:
        pooled = pd.concat(summaries)
        row |= {"ESS": pooled.ess_bulk.min(), "R-hat": pooled.r_hat.max(), "divergences": divergences}
        row["ESS/s"] = np.median([own.ess_bulk.min() / run[0] for own, run in zip(summaries, runs, strict=True)])
    if runs and "stan" in parts and name in INPUTS:
        row |= beside_stan(name, runs, folder)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    if "stan" in options.parts and not cmdstan_peer.installed():
        print("CMDSTAN is not set, so Stan is skipped.")
        options.parts.remove("stan")
    print(f"Python {sys.version.split()[0]}, {CORES} cores")
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        folder.mkdir(exist_ok=True)
        for name in options.studies:
            rows.append(measure(name, options.parts, folder))
            print(pd.DataFrame(rows[-1:]).round(3).to_string(index=False), file=sys.stderr, flush=True)
    table = pd.DataFrame(rows)
    print(table.round(3).to_string(index=False, na_rep=""))
    if "times Stan" in table:
        ahead = table["times Stan"].dropna()
        print(f"Against Stan: geometric mean {np.exp(np.log(ahead).mean()):.1f}, least {ahead.min():.1f}")
        if len(apart := table.study[table.gap > AGREE]):
            raise SystemExit(f"Stan's posterior differs from cmrjax's on: {', '.join(apart)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmr.ConvergenceWarning)
    workers = {"cold_worker": cold_worker, "warm_worker": warm_worker}
    if sys.argv[1:] and sys.argv[1] in workers:
        workers[sys.argv[1]](*sys.argv[2:])
    else:
        main()
