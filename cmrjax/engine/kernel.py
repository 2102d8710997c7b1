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

# The columns of a packed request. Its z follows them.
_START, _ROWS, _TARGET, _GAIN = range(4)
_KEY = slice(4, 6)
CONTROLS = _KEY.stop + len(TUNING)
_TUNING = slice(_KEY.stop, CONTROLS)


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
        """From the kernel's one array."""
        size = (rows.shape[2] - len(STATS) - len(TUNING)) // 2
        z, gradient, stats, tuning = np.split(rows, [size, 2 * size, 2 * size + len(STATS)], axis=2)
        return cls(z=z, gradient=gradient, stats=stats, tuning=tuning)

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
        control = np.zeros((slots, CONTROLS + self.z.shape[1]))
        chains = control[: len(self.z)]
        chains[:, _START], chains[:, _ROWS] = self.start, self.length + 1
        chains[:, _TARGET], chains[:, _GAIN] = self.target, self.gain
        chains[:, _KEY], chains[:, _TUNING], chains[:, CONTROLS:] = self.key, self.tuning, self.z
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
    from blackjax.mcmc import hmc, nuts
    from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging

    start, rows_per_chain = control[0, _START].astype(jnp.int32), control[0, _ROWS].astype(jnp.int32)
    target, gain = control[0, _TARGET], control[0, _GAIN]
    log_density = geometry.log_density(density, packed_geometry)
    transition, (_, adapt, _) = nuts.build_kernel(), dual_averaging(gamma=1.0)

    def begin(chain: jax.Array) -> tuple[Any, jax.Array]:
        z = chain[CONTROLS:]
        return hmc.HMCState(z, jnp.full((), NOWHERE), jnp.zeros_like(z)), chain[_TUNING]

    def iterate(number: jax.Array, carry: Any) -> Any:
        state, tuning, rows = carry
        slot, row = jax.lax.div(number, rows_per_chain), jax.lax.rem(number, rows_per_chain)
        chain = jax.lax.dynamic_index_in_dim(control, slot, keepdims=False)
        # Row 0 takes one step of size 0 from a state of no density. That evaluates the starting point, and spares
        # compiling a second copy of the gradient.
        priming = row == 0
        state, tuning = jax.tree.map(lambda fresh, old: jnp.where(priming, fresh, old), begin(chain), (state, tuning))
        step_size = jnp.where(priming, 0, jnp.exp(tuning[TUNING.index("log_x")]))
        key = jax.random.fold_in(key_of(chain[_KEY]), start + row)
        state, info = transition(key, state, log_density, step_size, _identity_metric(stop=priming), MAX_DEPTH)

        adapted = adapt(DualAveragingState(*tuning), gain * (target - info.acceptance_rate))
        tuning = jnp.where(priming, tuning, jnp.stack(adapted))
        record = jnp.concatenate([state.position, state.logdensity_grad, _statistics(state, info), tuning])
        return state, tuning, jax.lax.dynamic_update_slice(rows, record[None, None], (slot, row, 0 * row))

    rows = jnp.zeros((len(control), BUFFER + 1, 2 * density.shape[0] + len(STATS) + len(TUNING)))
    total = control[:, _ROWS].sum().astype(jnp.int32)
    _, _, rows = jax.lax.fori_loop(jnp.int32(0), total, iterate, (*begin(control[0]), rows))
    return rows


def _identity_metric(stop: jax.Array) -> Any:
    """BlackJAX's metric for whitened coordinates. Where `stop` is true, a trajectory ends after one step."""
    from blackjax.mcmc import metrics

    def turning(left: jax.Array, right: jax.Array, total: jax.Array, *_: Any, **__: Any) -> jax.Array:
        inner = total - (left + right) / 2
        return ((left * inner).sum() <= 0) | ((right * inner).sum() <= 0) | stop

    return metrics.Metric(
        sample_momentum=lambda key, position: jax.random.normal(key, position.shape),
        kinetic_energy=lambda momentum, position=None: 0.5 * (momentum**2).sum(),
        check_turning=turning,
        scale=None,
    )


def _statistics(state: Any, info: Any) -> jax.Array:
    by_name = {
        "lp": state.logdensity,
        "acceptance_rate": info.acceptance_rate,
        "diverging": info.is_divergent,
        "energy": info.energy,
        "n_steps": info.num_integration_steps,
        "tree_depth": info.num_trajectory_expansions,
    }
    return jnp.stack([by_name[name] for name in STATS])
