"""The compiled form of the chances of first capture, with NumPyro enumerating inclusion and entry.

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

from cmrjax._arrays import Array, complement, safe_log, scan

_NEVER = -350.0  # the log of an impossible pattern: negligible, yet with a finite gradient


def patterns(arrive: Array, inclusion: Array, p: Array, phi: Array, one_variable: bool) -> tuple[Array, Array]:
    """The chance of a first capture at each (occasion, node, unit), and of none, from arrays (time, node, unit).

    With `one_variable`, entry and inclusion are one, whose last value is 'never', as in the forms with gamma.
    """
    occasions, nothing = len(p), jnp.zeros(p.shape[1:])
    waits = (1 - p) * jnp.concatenate([phi, nothing[None]])  # is missed, and is still there at the next occasion
    vanishes = 1 - p - waits

    def back_one(later: Array, waits: Array, vanishes: Array) -> tuple[Array, Array]:
        never = vanishes + waits * later
        return never, never

    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return total + term, total

    _, never_from = scan(back_one, nothing, (waits, vanishes), occasions, reverse=True)
    _, log_waited = scan(add, nothing, (safe_log(waits),), occasions)  # from the first occasion to each
    one_animal = _one_animal(one_variable)

    def log_patterns(arrive: Array, inclusion: Array, p: Array, log_waited: Array, never_from: Array) -> Array:
        # The log chance of a first capture at t (first axis), given entry at e (second axis).
        by_entry = (log_waited + safe_log(p))[:, None] - log_waited
        by_entry = jnp.where(np.tri(occasions, dtype=bool), by_entry, _NEVER)
        caught = jax.vmap(lambda row: one_animal(arrive, inclusion[0], row, caught=True))(by_entry)
        return jnp.append(caught, one_animal(arrive, inclusion[0], safe_log(never_from), caught=False))

    by_node_and_unit = jax.vmap(jax.vmap(log_patterns))
    time_last = [jnp.moveaxis(array, 0, -1) for array in (arrive, inclusion, p, log_waited, never_from)]
    chances = jnp.moveaxis(jnp.exp(by_node_and_unit(*time_last)), -1, 0)
    return chances[:occasions], chances[occasions]


@cache
def _one_animal(one_variable: bool) -> Callable[..., Array]:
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
        if one_variable:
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
