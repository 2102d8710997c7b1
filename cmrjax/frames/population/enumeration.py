"""The compiled form of the chances of first capture, with NumPyro enumerating inclusion and entry.

Before its first capture an animal shows one of a few patterns: first caught at t in some state, or never. Each
pattern's probability comes from a one-animal model, and the numbers of animals weight it afterwards. Scaling the sample
sites instead would put the weights inside the sum.
"""

import sys
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from cmrjax._arrays import Array, complement, safe_log, scan
from cmrjax._axes import TIME
from cmrjax.frames.unmarked import Unmarked

_NEVER = -350.0  # the log of an impossible pattern: negligible, yet with a finite gradient


def patterns(unmarked: Unmarked, inclusion: Array, one_variable: bool) -> tuple[Array, Array]:
    """The chance of a first capture in each (state, occasion, node, unit), and of none in each (node, unit).

    With `one_variable`, entry and inclusion are one, whose last value is 'never', as in the forms with gamma.
    """
    (states, occasions), batch = unmarked.p.shape[:2], inclusion.shape
    move = jnp.concatenate([unmarked.move, jnp.zeros((states, states, 1, *batch))], TIME)
    waits = (1 - unmarked.p)[:, None] * move  # is missed, and is still there at the next occasion
    vanishes = 1 - unmarked.p - waits.sum(1)

    def back_one(later: Array, waits: Array, vanishes: Array) -> tuple[Array, Array]:
        never = vanishes + (waits * later).sum(1)
        return never, never

    _, never_from = scan(back_one, jnp.zeros((states, *batch)), (waits, vanishes), occasions, reverse=True)
    log_waited = _log_waited(waits) if states > 1 else _log_waited_in_one_state(waits[0, 0])
    by_entry = log_waited + safe_log(unmarked.p)[:, :, None, None]
    one_animal, ways = _one_animal(one_variable), states * occasions

    def log_patterns(inclusion: Array, arrive: Array, by_entry: Array, never_from: Array) -> Array:
        caught = jax.vmap(lambda row: one_animal(arrive, inclusion, row, caught=True))(by_entry.reshape(ways, ways))
        return jnp.append(caught, one_animal(arrive, inclusion, safe_log(never_from), caught=False))

    flat = [jnp.moveaxis(array.reshape(-1, *batch), 0, -1) for array in (unmarked.arrive, by_entry, never_from)]
    chances = jnp.moveaxis(jnp.exp(jax.vmap(jax.vmap(log_patterns))(inclusion, *flat)), -1, 0)
    return chances[:ways].reshape(states, occasions, *batch), chances[ways]


def _log_waited(waits: Array) -> Array:
    """The log chance of being still unmarked at a (state, occasion), given entry at another (state, occasion)."""
    states, _, occasions, *batch = waits.shape
    enters = np.eye(states * occasions).reshape(states, occasions, states, occasions).transpose(0, 2, 3, 1)

    def occasion(before: Array, enters: Array, waits: Array) -> tuple[Array, Array]:
        now = before + enters
        return (now[:, None] * waits[:, :, None, None]).sum(0), now

    nobody = jnp.zeros((states, states, occasions, *batch))
    _, waited = scan(occasion, nobody, (jnp.asarray(enters)[..., None, None], waits), occasions)
    waited = jnp.moveaxis(waited, TIME, 1)
    return jnp.where(waited > 0, safe_log(waited), _NEVER)


def _log_waited_in_one_state(waits: Array) -> Array:
    """The same as differences of a running sum, which needs far fewer logarithms."""

    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return total + term, total

    _, since_start = scan(add, jnp.zeros(waits.shape[1:]), (safe_log(waits),), len(waits))
    has_entered = np.tri(len(waits), dtype=bool)[..., None, None]
    return jnp.where(has_entered, since_start[:, None] - since_start, _NEVER)[None, :, None]


@cache
def _one_animal(one_variable: bool) -> Callable[..., Array]:
    """log P(pattern), given the entry probabilities and log P(pattern) by the state and occasion of entry."""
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
