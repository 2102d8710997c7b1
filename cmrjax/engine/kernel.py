"""The one compiled function of a fit: a run of BlackJAX NUTS iterations, with or without step-size adaptation.

Warm-up windows and sampling all call it, with different arguments, so that it is compiled once. It works in whitened
coordinates z, where x = factor @ z, so that its own metric is the identity and its loop needs no linear solve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

BUFFER = 250  # the most iterations in one call
MAX_DEPTH = 10
CONTROLS = 11  # the numbers before z in a packed request
STATS = ("lp", "acceptance_rate", "diverging", "energy", "n_steps", "tree_depth")
NOWHERE = -1e300  # the log density reported for a start at which the true one is not finite


class Tuning(NamedTuple):
    """The state of BlackJAX's dual averaging of the log step size."""

    log_x: float
    log_x_avg: float
    step: float
    avg_error: float
    mu: float

    @classmethod
    def at(cls, step_size: float) -> "Tuning":
        """Adaptation that starts from, and is drawn towards, this step size."""
        return cls(np.log(step_size), np.log(step_size), 1.0, 0.0, np.log(step_size))


class Request(NamedTuple):
    """A run of `length` iterations, numbered from `start`, each taking its randomness from `key` and its number."""

    z: np.ndarray
    factor: np.ndarray  # a matrix, or the diagonal of one
    key: np.ndarray
    tuning: Tuning
    start: int
    length: int
    target: float  # the acceptance rate to adapt the step size to
    gain: float  # how strongly to adapt; 0 holds the step size

    def packed(self) -> tuple[np.ndarray, np.ndarray]:
        """As few arguments as possible, since each costs time in every call."""
        return np.concatenate([self.key, self.tuning, self[4:], self.z]), self.factor

    def after(self, run: "Run") -> "Request":
        """What remains of this request once `run` is done."""
        done = len(run.z) - 1
        return self._replace(z=run.z[-1], tuning=run.tuning, start=self.start + done, length=self.length - done)


class Run(NamedTuple):
    """Row 0 is the starting point, and each later row an iteration."""

    z: np.ndarray
    gradient: np.ndarray
    stats: np.ndarray
    tuning: Tuning

    @classmethod
    def unpacked(cls, rows: np.ndarray, count: int) -> "Run":
        size, rows = (rows.shape[1] - len(STATS) - 5) // 2, rows[: count + 1]
        return cls(rows[:, :size], rows[:, size : 2 * size], rows[:, 2 * size : -5], Tuning(*rows[-1, -5:]))

    @classmethod
    def joined(cls, runs: "list[Run]") -> "Run":
        """Runs that followed one another, as one."""
        z, gradient, stats = (np.concatenate([run[k][n > 0 :] for n, run in enumerate(runs)]) for k in range(3))
        return cls(z, gradient, stats, runs[-1].tuning)


def advance(density: Any, control: jax.Array, factor: jax.Array) -> jax.Array:
    """Carry out a packed `Request`, and return a packed `Run`."""
    from blackjax.mcmc import hmc, metrics, nuts
    from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging

    key = jax.random.wrap_key_data(control[:2].astype(jnp.uint32), impl="threefry2x32")
    (start, count), (target, gain), z = control[7:9].astype(jnp.int32), control[9:CONTROLS], control[CONTROLS:]
    kernel, adapt = nuts.build_kernel(), dual_averaging(gamma=1.0)[1]

    def log_density(z: jax.Array) -> jax.Array:
        return density((factor * z).sum(1) if factor.ndim == 2 else factor * z)

    def iterate(i: jax.Array, carry: Any) -> Any:
        state, tuning, rows = carry
        # Iteration 0 takes one step of size 0 from a state of no density. That evaluates the starting point, and
        # spares compiling a second copy of the gradient.
        priming = i == 0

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
        state, info = kernel(jax.random.fold_in(key, start + i), state, log_density, step, metric, MAX_DEPTH)
        adapted = adapt(DualAveragingState(*tuning), gain * (target - info.acceptance_rate))
        tuning = jnp.where(priming, tuning, jnp.stack(adapted))
        stats = [state.logdensity, info.acceptance_rate, info.is_divergent, info.energy, info.num_integration_steps]
        tail = jnp.stack([*stats, info.num_trajectory_expansions])
        row = jnp.concatenate([state.position, state.logdensity_grad, tail, tuning])
        return state, tuning, jax.lax.dynamic_update_index_in_dim(rows, row, i, 0)

    state = hmc.HMCState(z, jnp.full((), NOWHERE), jnp.zeros_like(z))
    rows = jnp.zeros((BUFFER + 1, 2 * len(z) + len(STATS) + 5))
    return jax.lax.fori_loop(0, count + 1, iterate, (state, control[2:7], rows))[2]
