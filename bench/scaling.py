"""How cmrjax's costs grow, as ratios within one run.

    python bench/scaling.py [NAME ...]

The names are yardstick, start, animals, covariates, augment, sweep, cores, afterwards and reading; by default, all.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from work import DATA, SITES, SWEEP, load, process, smallest_ess, timed

import cmrjax as cmr


def show(what, value, target):
    print(f"{what:74} {value:8.2f}   ({target})", flush=True)


def repeated(*jobs, repeats=9):
    """For each (model, data): the fits after the first, with their seconds. They take turns, to share any noise."""
    for job in jobs:
        cmr.fit(*job, seed=0)
    rounds = [[timed(cmr.fit, *job, seed=seed + 1) for job in jobs] for seed in range(repeats)]
    return list(zip(*rounds, strict=True))


def median_seconds(runs):
    return np.median([seconds for seconds, _ in runs])


def own_process(*words, **environment):
    """Run one of the functions below in a fresh process. Returns the number it prints, its seconds and its MB."""
    output, seconds, memory, _ = process([sys.executable, __file__, "call", *words], **environment)
    return float(output.split()[-1]), seconds, memory


def geese_rate():
    (runs,) = repeated(load("geese"))
    return np.median([smallest_ess({k: fit.draws(k) for k in fit.summary().index}) / seconds for seconds, fit in runs])


def yardstick():
    """Against a hand-written BlackJAX fit of the geese that comes with the public data."""
    script = DATA.parent / "yardstick.py"
    if not script.exists():
        return print("The hand-written fit is not here, and is skipped.")
    pairs = [
        (own_process("geese_rate"), float(process([sys.executable, script, "tuned"])[0].split()[-1])) for _ in range(3)
    ]
    show(
        "geese: ESS per second of a whole call, over the hand-written fit's",
        np.median([a[0] / b for a, b in pairs]),
        "at least 1.25",
    )
    show("geese: peak memory, GB", pairs[0][0][2] / 1024, "under 1.5")


def first_summary():
    return len(cmr.fit(*load("geese"), seed=1).summary())


def start():
    with tempfile.TemporaryDirectory() as cache:
        own_process("first_summary", CMRJAX_CACHE=cache)
        imports = [sys.executable, "-c", "import jax, blackjax"]
        ratios = [own_process("first_summary", CMRJAX_CACHE=cache)[1] / process(imports)[1] for _ in range(5)]
    show("geese: start to summary with a filled cache, over importing jax, blackjax", np.median(ratios), "at most 3")


def animals():
    sets = [cmr.simulate(cmr.Multistate(), SITES, occasions=6, releases=n // 5, seed=1) for n in (1000, 1_000_000)]
    runs = repeated(*((cmr.Multistate(), data) for data in sets))
    few, many = map(sampling_seconds, runs)
    show("m-array: sampling a million animals, over a thousand", many / few, "at most 2")
    show(
        "m-array: the whole call on a million unpooled rows, over a thousand",
        median_seconds(runs[1]) / median_seconds(runs[0]),
        "no target",
    )


def with_covariates(count, animals):
    """A CJS model with so many continuous covariates on survival, and its data."""
    names = [f"x{number}" for number in range(count)]
    model = cmr.CJS(phi="~ " + " + ".join(names))
    values = {"phi:Intercept": 0.8, "p": 0.6} | {f"phi:{name}": 0.3 for name in names}
    normal = {name: {"mean": 0, "sd": 1} for name in names}
    return model, cmr.simulate(model, values, occasions=11, releases=animals // 10, covariates=normal, seed=1)


def covariate_fit(count, animals):
    return len(cmr.fit(*with_covariates(int(count), int(animals)), seed=1).summary())


def sampling_seconds(runs):
    return np.median([fit.seconds["warmup"] + fit.seconds["sample"] for _, fit in runs])


def covariates():
    few, many = repeated(with_covariates(1, 1000), with_covariates(1, 100_000), repeats=5)
    show(
        "one covariate: sampling 100,000 animals, over 1,000",
        sampling_seconds(many) / sampling_seconds(few),
        "at most 2",
    )
    show("one covariate: the whole call, likewise", median_seconds(many) / median_seconds(few), "no target")
    few, many = map(median_seconds, repeated(with_covariates(5, 3000), with_covariates(5, 30_000), repeats=3))
    show("five covariates: time for 30,000 animals, over 3,000", many / few, "at most 12")
    few, many = (own_process("covariate_fit", 5, animals)[2] for animals in (3000, 30_000))
    show("five covariates: peak memory, likewise", many / few, "at most 12")


def augment():
    data = load("grouse")[1]
    usual, tenfold, bats, geese = map(
        median_seconds,
        repeated(*((cmr.JollySeber(augment=n), data) for n in (500, 5000)), load("bats"), load("geese"), repeats=15),
    )
    show("Jolly-Seber: time with augment 5,000, over 500", tenfold / usual, "at most 1.2")
    show("Jolly-Seber: time for the bats, over the geese", bats / geese, "at most 30")


def sweep():
    cmr.sweep(cmr.CJS(), {"a": SWEEP}, replicates=2, seed=0)
    before, many, after = (timed(cmr.sweep, cmr.CJS(), {"a": SWEEP}, replicates=n, seed=1)[0] for n in (100, 1000, 100))
    single = median_seconds(repeated((cmr.CJS(), cmr.simulate(cmr.CJS(), seed=1, **SWEEP)), repeats=50)[0])
    show("sweep: a replicate, over a repeated fit", many / 1000 / single, "at most 1")
    show("sweep: 1,000 replicates, over 100", 2 * many / (before + after), "at most 11")


def long_sweep(count):
    """Confined to so many cores, with the code already in the cache."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(count)])
    cmr.sweep(cmr.CJS(), {"a": SWEEP}, replicates=4, seed=0)
    return timed(cmr.sweep, cmr.CJS(), {"a": SWEEP}, replicates=5000, seed=1)[0]


def cores():
    ratios = sorted(own_process("long_sweep", 1)[0] / own_process("long_sweep", 2)[0] for _ in range(3))
    spread = f"{ratios[0]:.2f} to {ratios[2]:.2f}"
    show(f"sweep: 5,000 replicates on one core, over two (median of {spread})", ratios[1], "at least 1.8")


def afterwards():
    model, data = with_covariates(1, 35_000)
    fit = cmr.fit(model, data, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        seconds = own_process("covariate_fit", 1, 35_000, CMRJAX_CACHE=folder)[1]
        steps = {
            "compare": timed(cmr.compare, {"it": fit})[0],
            "report": timed(fit.report, Path(folder) / "it.html")[0],
        }
    for name, own in steps.items():
        show(f"35,000 animals with a covariate: {name} ({own:.1f} s), over a cold fit", own / seconds, "no target")


def read_and_pool(path):
    values = {"phi": 0.7, "p": 0.5}
    cmr.log_likelihood(cmr.CJS(), cmr.Histories(["11"]), values)
    return min(timed(lambda: cmr.log_likelihood(cmr.CJS(), cmr.read(path), values))[0] for _ in range(2))


def reading():
    with tempfile.TemporaryDirectory() as folder:
        for form in ("inp", "csv"):
            found = []
            for count in (100_000, 1_000_000):
                data = cmr.simulate(cmr.CJS(), SWEEP["values"], occasions=11, releases=count // 10, seed=1)
                path = Path(folder) / f"data.{form}"
                data.write(path) if form == "inp" else np.savetxt(path, data.events, "%s", ",")
                found.append(own_process("read_and_pool", path))
            kind = "MARK records" if form == "inp" else "a grid"
            show(
                f"{kind}: reading and pooling a million histories, over 100,000",
                found[1][0] / found[0][0],
                "at most 12",
            )
            show(f"{kind}: peak memory for a million, GB", found[1][2] / 1024, "under 1.5")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmr.ConvergenceWarning)
    if sys.argv[1:2] == ["call"]:
        print(globals()[sys.argv[2]](*sys.argv[3:]))
    else:
        for name in sys.argv[1:] or [
            "yardstick",
            "start",
            "animals",
            "covariates",
            "augment",
            "sweep",
            "cores",
            "afterwards",
            "reading",
        ]:
            globals()[name]()
