"""JAX's own random stream, as one pass. On a CPU JAX makes it a loop that takes thrice as long."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._tuning.control import computed_once

GENERATOR = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def threefry_bits(key: Array, count: int) -> Array:
    """``jax.random.bits(key, (count,), uint64)``."""
    return _threefry(key, jnp.arange(count, dtype=jnp.uint32))


def fold_in(key: Array, number: Array | int) -> Array:
    """``jax.random.fold_in``."""
    bits = computed_once(_threefry(key, jnp.asarray(number, jnp.uint32)))
    return jax.random.wrap_key_data(
        lax.bitcast_convert_type(bits, jnp.uint32)[::-1], impl=GENERATOR
    )


def _threefry(key: Array, counters: Array) -> Array:
    """Threefry-2x32 of Salmon and others (2011), with 20 rounds."""
    first, second = jax.random.key_data(key)
    keys = first, second, first ^ second ^ jnp.uint32(_PARITY)
    left, right = first, counters + second
    for turn in range(1, 6):
        for places in _ROTATIONS[(turn - 1) % 2]:
            left = left + right
            right = left ^ ((right << places) | (right >> (32 - places)))
        left, right = left + keys[turn % 3], right + (keys[(turn + 1) % 3] + turn)
    return (left.astype(jnp.uint64) << 32) | right.astype(jnp.uint64)
