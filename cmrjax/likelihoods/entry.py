"""Jolly-Seber up to first capture, with NumPyro enumerating inclusion and entry.

Before its first capture an animal shows one of T + 1 patterns: first caught at t, or never. Each pattern's probability
comes from a one-animal model, and the numbers of animals weight it afterwards. Scaling the sample sites instead would
put the weights inside the sum.
"""

import sys
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax._arrays import Array, complement, safe_log, scan, xp

_NEVER = -350.0  # the log of an impossible pattern: negligible, yet with a finite gradient


def arrivals(gamma: Array, occasions: int) -> Array:
    """The chance of entering at each occasion, from the chance of doing so for an animal that has not yet."""

    def step(outside: Array, gamma: Array) -> tuple[Array, Array]:
        return outside * (1 - gamma), outside * gamma

    return scan(step, xp(gamma).ones(gamma.shape[-2:]), (gamma,), occasions)[1]


def unmarked(arrive: np.ndarray, p: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The chance of being alive, and not caught before, at each occasion."""
    alive = np.array(arrive)
    for t in range(1, len(alive)):
        alive[t] += alive[t - 1] * (1 - p[t - 1]) * phi[t - 1]
    return alive


def patterns(arrive: Array, inclusion: Array, p: Array, phi: Array, chain: bool) -> Array:
    """The probability of each pattern, (T + 1, node, unit), from arrays (time, node, unit).

    With `chain`, entry and inclusion are one variable, whose last value is 'never', as in the forms with gamma.
    """
    if xp(arrive, p, phi) is np:
        caught = unmarked(arrive, p, phi) * p
        return np.concatenate([caught, complement(caught.sum(0, keepdims=True))])
    count = len(p)
    ending = jnp.concatenate([phi, jnp.zeros_like(p[:1])])
    unseen = (1 - p) * ending

    def step(later: Array, unseen: Array, lost: Array) -> tuple[Array, Array]:
        return (lost + unseen * later,) * 2

    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return total + term, total

    # Given entry at e (first axis), the log chance of each pattern (second axis).
    never = scan(step, jnp.zeros(p.shape[1:]), (unseen, 1 - p - unseen), count, reverse=True)[1]
    waited = scan(add, jnp.zeros(p.shape[1:]), (safe_log(unseen),), count)[1]
    caught = jnp.where(np.tri(count, dtype=bool).T[..., None, None], waited + safe_log(p) - waited[:, None], _NEVER)
    table = jnp.concatenate([caught, safe_log(never)[:, None]], 1)
    outside = np.where(np.arange(count + 1) == count, 0, _NEVER)
    density = jax.vmap(_one_animal(chain), (None, None, 1, 0))
    for _ in ("node", "unit"):
        density = jax.vmap(density, (-1, -1, -1, None), -1)
    return jnp.exp(density(arrive, inclusion[0], table, outside))


@cache
def _one_animal(chain: bool) -> Callable[..., Array]:
    """log P(pattern), given the entry probabilities and log P(pattern) by entry occasion and if never present."""
    import numpyro
    import numpyro.distributions as dist
    from numpyro.contrib.funsor import config_enumerate, enum, log_density

    # ArviZ 1 loads NumPyro lazily. Importing numpyro.distributions after it leaves that package without the
    # attribute for this submodule, which numpyro.factor needs.
    dist.distribution = sys.modules["numpyro.distributions.distribution"]

    def at(values: Array, index: Array) -> Array:
        """values[index]. An enumerated index is every position in order, so this needs no gather, nor a scatter."""
        return values.reshape(index.shape)

    class Categorical(dist.CategoricalLogits):
        def log_prob(self, value: Array) -> Array:
            return at(self.logits, value)

    def animal(arrive: Array, inclusion: Array, by_entry: Array, outside: Array) -> None:
        if chain:
            entry = numpyro.sample(
                "entry", Categorical(safe_log(jnp.append(arrive, complement(inclusion))), validate_args=False)
            )
            numpyro.factor("pattern", at(jnp.append(by_entry, outside), entry))
        else:
            real = numpyro.sample("inclusion", dist.Bernoulli(inclusion, validate_args=False))
            entry = numpyro.sample("entry", Categorical(safe_log(arrive) - safe_log(inclusion), validate_args=False))
            numpyro.factor("pattern", jnp.where(real, at(by_entry, entry), outside))

    def density(*arguments: Array) -> Array:
        return log_density(enum(config_enumerate(animal), first_available_dim=-1), arguments, {}, {})[0]

    return density
