"""SplitMix64 (Steele, Lea & Flood 2014) as a JAX random number generator, for use inside the sampler.

NUTS derives two keys per leapfrog step. With JAX's own generators that is a third of a small model's step, and of its
compile time. Here a number is a few integer operations. A key is the generator's 64-bit state, as two words; a derived
key is one of its outputs. The chains' first keys come from NumPy.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

_GOLDEN, _FIRST, _SECOND = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def _output(key: jax.Array, index: jax.Array | np.ndarray) -> jax.Array:
    high, low = key.astype(jnp.uint64)
    z = (high << 32 | low) + _GOLDEN * (index.astype(np.uint64) + np.uint64(1))
    z = (z ^ z >> 30) * _FIRST
    z = (z ^ z >> 27) * _SECOND
    return z ^ z >> 31


def _outputs(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return _output(key, np.arange(math.prod(shape)).reshape(shape))


def _as_key(state: jax.Array) -> jax.Array:
    return jnp.stack([state >> 32, state], -1).astype(jnp.uint32)


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_key(seed.astype(jnp.uint64)),
    split=lambda key, shape: _as_key(_outputs(key, shape)),
    random_bits=lambda key, width, shape: (_outputs(key, shape) >> 64 - width).astype(f"uint{width}"),
    fold_in=lambda key, index: _as_key(_output(key, jnp.asarray(index))),
    name="splitmix64",
    tag="mix",
)


def key_of(words: jax.Array) -> jax.Array:
    """The key with these two 32-bit words, the high one first. Call it under `in_float64`."""
    return jax.random.wrap_key_data(words.astype(jnp.uint32), impl=_SPLITMIX)
