"""The one compiled function of a fit: a run of BlackJAX NUTS iterations, with or without step-size adaptation.

Warm-up windows and sampling all call it, with different arguments, so that it is compiled once. It works in whitened
coordinates z (see `geometry`), so that its own metric is the identity and its loop needs no linear solve.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax.engine import geometry
from cmrjax.engine.randomness import key_of

BUFFER = 250  # the most iterations of a chain in one call
MAX_DEPTH = 10
STATS = ("lp", "acceptance_rate", "diverging", "energy", "n_steps", "tree_depth")
NOWHERE = -1e300  # the log density reported for a start at which the true one is not finite
TUNING = ("log_x", "log_x_avg", "step", "avg_error", "mu")  # the state of BlackJAX's dual averaging
CONTROLS = 6 + len(TUNING)  # the numbers before z in a packed request


def tuning_at(step_size: float) -> np.ndarray:
    """Adaptation that starts from, and is drawn towards, this step size."""
    log = np.log(step_size)
    return np.array([log, log, 1.0, 0.0, log])


class Run(NamedTuple):
    """Arrays (chain, row, ...). Row 0 is the starting point, and each later row an iteration."""

    z: np.ndarray
    gradient: np.ndarray
    stats: np.ndarray
    tuning: np.ndarray

    @classmethod
    def unpacked(cls, rows: np.ndarray) -> "Run":
        size, end = (rows.shape[2] - len(STATS) - len(TUNING)) // 2, -len(TUNING)
        return cls(rows[..., :size], rows[..., size : 2 * size], rows[..., 2 * size : end], rows[..., end:])

    @classmethod
    def joined(cls, runs: Sequence["Run"]) -> "Run":
        """Runs one after another."""
        return cls(*(np.concatenate(parts, 1) for parts in zip(*runs, strict=True)))


class Request(NamedTuple):
    """`length` iterations of each chain, numbered from `start`. One takes its randomness from `key` and its number."""

    z: np.ndarray  # this and the next two have a row per chain
    key: np.ndarray
    tuning: np.ndarray
    geometry: np.ndarray  # packed
    start: int
    length: int
    target: float  # the acceptance rate to adapt the step size to
    gain: float  # how strongly to adapt; 0 holds the step size

    def packed(self, slots: int) -> np.ndarray:
        """All but the geometry as one array, since each argument costs time in every call. Spare slots are zeros."""
        control, chains = np.zeros((slots, CONTROLS + self.z.shape[1])), len(self.z)
        control[:chains, :4] = self.start, self.length + 1, self.target, self.gain
        control[:chains, 4:] = np.concatenate([self.key, self.tuning, self.z], 1)
        return control

    def part(self, chains: slice) -> "Request":
        """The request for some of the chains."""
        return self._replace(z=self.z[chains], key=self.key[chains], tuning=self.tuning[chains])

    def after(self, run: Run) -> "Request":
        """What remains of this request once `run` is done."""
        done = run.z.shape[1] - 1
        return self._replace(
            z=run.z[:, -1], tuning=run.tuning[:, -1], start=self.start + done, length=self.length - done
        )


def advance(density: Any, control: jax.Array, packed_geometry: jax.Array) -> jax.Array:
    """Carry out a packed `Request`, one chain after another, and return a packed `Run`."""
    from blackjax.mcmc import hmc, metrics, nuts
    from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging

    (start, count), (target, gain) = control[0, :2].astype(jnp.int32), control[0, 2:4]
    kernel, adapt = nuts.build_kernel(), dual_averaging(gamma=1.0)[1]

    log_density = geometry.log_density(density, packed_geometry)

    def begin(own: jax.Array) -> tuple[Any, jax.Array]:
        z = own[CONTROLS:]
        return hmc.HMCState(z, jnp.full((), NOWHERE), jnp.zeros_like(z)), own[6:CONTROLS]

    def iterate(number: jax.Array, carry: Any) -> Any:
        chain, i = jax.lax.div(number, count), jax.lax.rem(number, count)
        own, (*before, rows) = jax.lax.dynamic_index_in_dim(control, chain, keepdims=False), carry
        # Iteration 0 takes one step of size 0 from a state of no density. That evaluates the starting point, and
        # spares compiling a second copy of the gradient.
        priming = i == 0
        state, tuning = jax.tree.map(lambda fresh, old: jnp.where(priming, fresh, old), begin(own), tuple(before))

        def turning(left: jax.Array, right: jax.Array, total: jax.Array, *_: Any, **__: Any) -> jax.Array:
            inner = total - (left + right) / 2
            return ((left * inner).sum() <= 0) | ((right * inner).sum() <= 0) | priming

        metric = metrics.Metric(
            lambda key, position: jax.random.normal(key, position.shape),
            lambda momentum, position=None: 0.5 * (momentum**2).sum(),
            turning,
            None,
        )
        step = jnp.where(priming, 0, jnp.exp(tuning[0]))
        key = jax.random.fold_in(key_of(own[4:6]), start + i)
        state, info = kernel(key, state, log_density, step, metric, MAX_DEPTH)
        adapted = adapt(DualAveragingState(*tuning), gain * (target - info.acceptance_rate))
        tuning = jnp.where(priming, tuning, jnp.stack(adapted))
        stats = [state.logdensity, info.acceptance_rate, info.is_divergent, info.energy, info.num_integration_steps]
        tail = jnp.stack([*stats, info.num_trajectory_expansions])
        row = jnp.concatenate([state.position, state.logdensity_grad, tail, tuning])
        return state, tuning, jax.lax.dynamic_update_slice(rows, row[None, None], (chain, i, 0 * i))

    rows = jnp.zeros((len(control), BUFFER + 1, 2 * density.shape[0] + len(STATS) + len(TUNING)))
    total = control[:, 1].sum().astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), total, iterate, (*begin(control[0]), rows))[2]
