"""An integrated population model in cmrjax, Stan and plain NumPyro; and what `observe` costs over a plain fit.

    python bench/integrated.py [--keep FOLDER]

Rates are the smallest bulk ESS per CPU second, without compiling.
"""

import argparse
import tempfile
import time
from pathlib import Path

import cmdstan_peer
import integrated_model as study
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from field import cpu_timed, rate
from numpyro.infer import init_to_median
from studies import STUDIES
from work import AGREE, disagreement

import cmrjax as cmr
from cmrjax.engine import drivers

INTERVALS = study.YEARS - 1
LABELS = ["marks.phi:Intercept", "marks.phi:bins(Age, 0, 1)[1+]", "marks.phi:sd(time)", "marks.p", "rings.r"]
LABELS += ["log_brood", "brood_sd", *(f"brood[{t}]" for t in range(INTERVALS))]


def marrays():
    """Each is (young or adult, release, next encounter or never). The young that are recaptured count as adults."""
    live = np.zeros((2, INTERVALS, study.YEARS))
    for age, data in enumerate(study.recaptures):
        for history in data.events == "1":
            times = np.flatnonzero(history)
            for k, (released, met) in enumerate(zip(times, [*times[1:], study.YEARS], strict=True)):
                if released < INTERVALS:
                    live[1 if k else age, released, met - 1] += 1
    return live, np.array([data.marray(recoveries=True).counts for data in study.recoveries], float)


def by_hand(live, dead):
    """The same model as a NumPyro user would write it, with multinomial m-arrays."""
    start, end = np.indices((INTERVALS, INTERVALS))

    def add(name, counts, first, adult, if_lives, if_dies):
        """`if_lives` and `if_dies` are the chances of being met after surviving an interval, and after dying in it."""
        survival = jnp.where(end == start, first[:, None], adult)
        waits = jnp.where(end >= start, survival * (1 - if_lives), 1)
        before = jnp.cumprod(waits, 1) / waits
        met = jnp.where(end >= start, before * (survival * if_lives + (1 - survival) * if_dies), 0)
        cells = jnp.hstack([jnp.where(end >= start, met, 1), 1 - met.sum(1, keepdims=True)])
        numpyro.factor(name, (counts * jnp.log(cells)).sum())

    intercept = numpyro.sample(LABELS[0], dist.Logistic(0, 1))
    contrast = numpyro.sample(LABELS[1], dist.Normal(0, 1.5))
    effects = numpyro.sample(LABELS[2], dist.Uniform(0, 5)) * numpyro.sample("years", dist.Normal().expand([INTERVALS]))
    phi = jax.nn.sigmoid(intercept + contrast * np.arange(2)[:, None] + effects)
    p, r = numpyro.sample(LABELS[3], dist.Uniform()), numpyro.sample(LABELS[4], dist.Uniform())
    for age in range(2):
        add(f"live {age}", live[age], phi[age], phi[1], if_lives=p, if_dies=0)
        add(f"dead {age}", dead[age], phi[age], phi[1], if_lives=0, if_dies=r)
    study.counted(phi)


def in_numpyro():
    """The better of the two metrics. Each is run once to compile, and again to be timed."""
    runs, counts = [], marrays()
    with jax.enable_x64(True):
        for dense in (False, True):
            kernel = numpyro.infer.NUTS(lambda: by_hand(*counts), dense_mass=dense, init_strategy=init_to_median)
            sampler = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
            run = jax.jit(lambda key, sampler=sampler: (sampler.run(key), sampler.get_samples())[1])
            compiled = run.lower(jax.random.key(1)).compile()
            seconds, draws = cpu_timed(lambda compiled=compiled: jax.device_get(compiled(jax.random.key(1))))
            draws |= {f"brood[{t}]": draws["brood"][:, t] for t in range(INTERVALS)}
            runs.append((seconds, {label: draws[label][None] for label in LABELS}))
    return max(runs, key=lambda run: rate(run, LABELS))


def in_stan(folder):
    live, dead = marrays()
    inputs = {"K": INTERVALS, "nests": study.NESTS, "live": live, "dead": dead}
    runs = cmdstan_peer.run("integrated", inputs | {"fledged": study.fledged, "counts": study.counts}, LABELS, folder)
    return max(runs.values(), key=lambda run: rate(run, LABELS))


def sampling_seconds(*arguments, seed):
    """The CPU time from the end of compiling to the end of the fit."""
    compile_kernel, compiled_at = drivers.sampler, []

    def timed(*given):
        kernel = compile_kernel(*given)
        compiled_at.append(time.process_time())
        return kernel

    drivers.sampler = timed
    fit = cmr.fit(*arguments, seed=seed)
    drivers.sampler = compile_kernel
    return time.process_time() - compiled_at[0], fit


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--keep", type=Path)
    keep = parser.parse_args().keep
    fits = [sampling_seconds(study.population, seed=seed) for seed in (1, 2, 3)]
    ours = [(seconds, {label: fit.draws(label) for label in LABELS}) for seconds, fit in fits]
    own_rate = np.median([rate(run, LABELS) for run in ours])
    print(f"cmrjax: {own_rate:.0f} ESS/s", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        peers = {"Stan": in_stan((keep or Path(scratch)).resolve())} if cmdstan_peer.installed() else {}
    for name, run in (peers | {"NumPyro": in_numpyro()}).items():
        _, gap = disagreement([draws for _, draws in ours], [run[1]], LABELS)
        theirs = rate(run, LABELS)
        print(f"{name}: {theirs:.1f} ESS/s; cmrjax has {own_rate / theirs:.1f} times that; gap {gap:.1f}", flush=True)
        if gap > AGREE:
            raise SystemExit(f"{name}'s posterior differs from cmrjax's.")
    for name in ("swans", "seabirds"):
        model, data = STUDIES[name]()
        plain = cmr.fit(model, data, seed=1).seconds
        joint = cmr.fit(lambda model=model, data=data: cmr.observe("marks", model, data), seed=1).seconds
        print(f"{name}, only observed: {joint['sample'] / plain['sample']:.2f} times the plain fit's sampling time")


if __name__ == "__main__":
    main()
