"""The vectorised path against the CPU's threads: on the studies of real size, a large fit and a sweep.

    python bench/gpu.py [gpu|cpu] [STUDY ...]

With `cpu` it takes the same path on the CPU. It prints a table that names the card, to send as it stands.
"""

import sys
import warnings
from functools import partial

import jax
from studies import STUDIES
from work import CORES, SWEEP, covariate_data, timed

import cmrjax as cmr


def jobs(names, scale):
    """Each takes the options that say where it runs."""
    for name in names or STUDIES:
        yield name, partial(cmr.fit, *STUDIES[name](), seed=1)
    if not names:
        data = covariate_data(3500 * scale)
        yield f"{len(data):,} animals with covariates", partial(cmr.fit, cmr.CJS("~ mass + mass2"), data, seed=1)
        sweep = partial(cmr.sweep, cmr.CJS(), {"a": SWEEP}, replicates=100 * scale, seed=1)
        yield f"a sweep of {100 * scale:,} replicates", sweep


def main(device="gpu", *names):
    print(f"cmrjax {cmr.__version__}, jax {jax.__version__}, {jax.devices(device)[0].device_kind}, {CORES} cores\n")
    print("| Job | Vectorised: first, s | Again, s | In threads, s | Speed-up |\n|---|--:|--:|--:|--:|")
    for name, job in jobs(names, scale=20 if device == "gpu" else 1):
        first, lanes = (timed(job, device=device, vectorize=True)[0] for _ in range(2))
        _, threads = (timed(job, device="cpu")[0] for _ in range(2))
        print(f"| {name} | {first:.1f} | {lanes:.1f} | {threads:.1f} | {threads / lanes:.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmr.ConvergenceWarning)
    main(*sys.argv[1:])
