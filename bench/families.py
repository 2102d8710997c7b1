"""Cold starts of the models of size and of fates, and of a set of models.

    python bench/families.py

Each is a whole process with an empty cache. The public examples are found through CMRJAX_DATA, and skipped without it.
"""

import sys

import numpy as np
import pandas as pd
from field import kites, with_empty_cache
from scipy import special
from work import DATA

import cmrjax as cmr

ROBUST = {"intervals": [0, 1, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0]}
SEXES = {"groups": {"sex": ["male", "female"]}}
DUCKS = {"format": "live-dead", "covariates": ["adult", "weight", "wing", "condition"]}
BUZZARDS = {"s": "~ bins(Age, 0, 1, 2) + BCI", "fixed": {"p": 0, "fidelity[in]": 1}}
EXAMPLES = {  # the file, its options, and the model
    "deer mice": ("families/deer-mouse-nogroup.inp", {}, lambda: cmr.Closed("~ time + state", classes=2)),
    "Huggins": ("families/huggins2019.txt", {}, lambda: cmr.Closed("~ X", conditional=True)),
    "robust design": ("families/robust.inp", ROBUST, lambda: cmr.RobustDesign()),
    "Pradel": ("mark/dipper.inp", SEXES, lambda: cmr.Pradel("~ time", growth="~ time")),
    "black ducks": ("families/blckduck.inp", DUCKS, lambda: cmr.KnownFate("~ condition")),
    "mallards": ("families/mallard.txt", {}, lambda: cmr.NestSurvival("~ Age + PpnGrass", period=35)),
    "buzzards": ("families/buzzards.csv", {"format": "live-dead"}, lambda: cmr.Barker(**BUZZARDS)),
}
FORMULAS = ["~ 1", "~ sex", "~ time", "~ Time", "~ sex + time", "~ sex * time", "~ sex + Time", "~ sex * Time"]


def many_nests(count=10_000, days=120, period=35):
    """Nests found at any age up to 20 days, and each checked at its own interval of 3 to 6."""
    rng = np.random.default_rng(0)
    found, age, cover = rng.integers(1, 100, count), rng.integers(0, 20, count), rng.normal(size=count)
    followed, gap = np.minimum(period - age, days - found), rng.integers(3, 7, count)
    survival = special.expit(2.8 + 0.02 * (age[:, None] + np.arange(period)) + 0.3 * cover[:, None])
    fails = (rng.random(survival.shape) > survival) & (np.arange(period) < followed[:, None])
    active = np.where(fails.any(1), fails.argmax(1) // gap * gap, followed)
    days_of = {
        "FirstFound": found,
        "LastPresent": found + active,
        "LastChecked": found + np.minimum(active + gap, followed),
    }
    return cmr.read(pd.DataFrame(days_of | {"Fate": fails.any(1), "AgeFound": age, "cover": cover}))


def worker(name):
    if name == "10,000 nests":
        print(cmr.fit(cmr.NestSurvival("~ Age + cover", period=35), many_nests(), seed=1))
    elif name == "one":
        print(cmr.mle(cmr.CJS("~ time"), cmr.read(DATA / "mark/dipper.inp", **SEXES)))
    elif name == "set":
        models = cmr.candidates(cmr.CJS, phi=FORMULAS, p=FORMULAS)
        print(cmr.compare(cmr.mle(models, cmr.read(DATA / "mark/dipper.inp", **SEXES))))
    else:
        file, options, model = EXAMPLES[name]
        print(cmr.fit(model(), cmr.read(DATA / file, **options), seed=1))


def main():
    for name in [*(EXAMPLES if DATA.exists() else ()), "10,000 nests"]:
        unit, cold = kites(), with_empty_cache(__file__, name)
        doubt = "" if "Raise draws" not in cold.output and " 0 divergences" in cold.output else ", not converged"
        print(
            f"{name:15} {cold.cpu_seconds / unit:.2f} times the red kites, {cold.megabytes:.0f} MB{doubt}", flush=True
        )
    if DATA.exists():
        pairs = [(with_empty_cache(__file__, "set"), with_empty_cache(__file__, "one")) for _ in range(3)]
        wall, cpu = np.median(
            [(many.seconds / one.seconds, many.cpu_seconds / one.cpu_seconds) for many, one in pairs], 0
        )
        print(f"64 models of the dippers by mle, over one: {wall:.2f} in time, {cpu:.2f} in CPU time")


if __name__ == "__main__":
    worker(sys.argv[1]) if sys.argv[1:] else main()
