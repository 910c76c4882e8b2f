"""Logarithms that a CPU can vectorise. XLA takes each float64 one alone, ten times as slowly.

They save about 5% of a simulation by the likelihood, and 10% of a design-based one.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_FRACTION_BITS = 52
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of the square root of 1/2
_TERMS = 10  # The series is in a ratio below 0.172, so further terms are lost in rounding.


@jax.custom_jvp
def log(x: Array) -> Array:
    """``jnp.log``, to within rounding."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _ROOT_HALF) >> _FRACTION_BITS
    near_one = lax.bitcast_convert_type(bits - (power << _FRACTION_BITS), jnp.float64)
    ratio = (near_one - 1) / (near_one + 1)
    series = jnp.zeros_like(ratio)
    for k in reversed(range(_TERMS)):
        series = series * ratio**2 + 2 / (2 * k + 1)
    result = power.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * series
    return jnp.where(
        (x > 0) & (x < jnp.inf), result, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    )


@log.defjvp
def _slope_of_log(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    return log(*primals), tangents[0] / primals[0]


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """``log(1 + exp(x))``, to within an absolute rounding error. Its slope takes no logarithm."""
    return jnp.maximum(x, 0) + log(1 + jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _slope_of_softplus(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    return softplus(*primals), tangents[0] * jax.nn.sigmoid(primals[0])
