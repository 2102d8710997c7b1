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

    never = scan(step, jnp.zeros(p.shape[1:]), (unseen, 1 - p - unseen), count, reverse=True)[1]
    waited = scan(add, jnp.zeros(p.shape[1:]), (safe_log(unseen),), count)[1]
    one_animal = _one_animal(chain)

    def log_patterns(arrive: Array, inclusion: Array, p: Array, waited: Array, never: Array) -> Array:
        # The log chance of a first capture at t (first axis), given entry at e (second axis).
        by_entry = jnp.where(np.tri(count, dtype=bool), (waited + safe_log(p))[:, None] - waited, _NEVER)
        caught = jax.vmap(lambda own: one_animal(arrive, inclusion[0], own, caught=True))(by_entry)
        return jnp.append(caught, one_animal(arrive, inclusion[0], safe_log(never), caught=False))

    by_node_and_unit = jax.vmap(jax.vmap(log_patterns))
    arrays = (jnp.moveaxis(array, 0, -1) for array in (arrive, inclusion, p, waited, never))
    return jnp.moveaxis(jnp.exp(by_node_and_unit(*arrays)), -1, 0)


@cache
def _one_animal(chain: bool) -> Callable[..., Array]:
    """log P(pattern), given the entry probabilities and log P(pattern) by entry occasion."""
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

    def animal(arrive: Array, inclusion: Array, by_entry: Array, caught: bool) -> None:
        """An animal that was caught is known to be real. One with an all-zero history may never have been there."""
        if chain:
            chances = arrive if caught else jnp.append(arrive, complement(inclusion))
            entry = numpyro.sample("entry", Categorical(safe_log(chances), validate_args=False))
            numpyro.factor("pattern", at(by_entry if caught else jnp.append(by_entry, 0), entry))
        else:
            included = dist.Bernoulli(inclusion, validate_args=False)
            real = numpyro.sample("inclusion", included, obs=1 if caught else None)
            entry = numpyro.sample("entry", Categorical(safe_log(arrive) - safe_log(inclusion), validate_args=False))
            numpyro.factor("pattern", jnp.where(real, at(by_entry, entry), 0))

    def density(arrive: Array, inclusion: Array, by_entry: Array, caught: bool) -> Array:
        model = enum(config_enumerate(animal), first_available_dim=-1)
        with numpyro.handlers.block():  # a caller's own NumPyro model must not see these sites
            return log_density(model, (arrive, inclusion, by_entry, caught), {}, {})[0]

    return density
