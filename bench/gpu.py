"""The vectorised path against the CPU's threads, on a large fit and on a sweep.

python bench/gpu.py [gpu|cpu]
"""

import sys

from work import SWEEP, covariate_data, timed

import cmrjax as cmr

if __name__ == "__main__":
    vectorised = {"device": sys.argv[1] if sys.argv[1:] else "gpu", "vectorize": True}
    scale = 20 if vectorised["device"] == "gpu" else 1
    model, data = cmr.CJS("~ mass + mass2"), covariate_data(3500 * scale)
    jobs = {
        f"a fit of {len(data):,} animals with covariates": lambda **where: cmr.fit(model, data, seed=1, **where),
        f"a sweep of {100 * scale:,} replicates": lambda **where: cmr.sweep(
            cmr.CJS(), {"a": SWEEP}, replicates=100 * scale, seed=1, **where
        ),
    }
    for name, job in jobs.items():
        lanes, threads = ([timed(job, **where)[0] for _ in range(2)][1] for where in (vectorised, {"device": "cpu"}))
        print(f"{name}: vectorised {lanes:.1f} s, in threads {threads:.1f} s, ratio {lanes / threads:.2f}")
