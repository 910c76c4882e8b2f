"""MC-SIMEX, of Küchenhoff, Mwalili and Lesaffre (2006)."""

from functools import partial
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdtr as dtr

_POWERS = (0.5, 1.0, 1.5, 2.0)


def simex(draws: int = 50) -> dtr.Method:
    """Add more misclassification, see how the naive fit changes, and extrapolate back to none.

    The surrogate is misclassified again by each of four powers of the error matrix, up to 2, and a
    quadratic in the power is followed to -1. That leaves some bias when the rates are large. The
    rates are fixed or else those of maximum likelihood, and only the first reading is used.

    Parameters
    ----------
    draws : int, default 50
        Naive fits to average at each power.

    Returns
    -------
    Method
        It has no covariance, so its errors come from the bootstrap.
    """
    if not isinstance(draws, Real) or draws % 1 or draws < 1:
        raise dtr.InputError(f"draws must be a whole number of at least 1, not {draws!r}.")
    return dtr.Method(partial(_simex, int(draws)), "simex")


def _simex(draws: int, p: dtr.Problem, key: Array) -> Array:
    rates, reading = p.solve().rates, p.surrogate
    if reading.ndim > 1:
        rates, reading = rates[..., 0] if rates.ndim > 1 else rates, reading[:, 0]
    (gamma10, gamma01), total = rates, jnp.maximum(rates.sum(axis=0), 1e-12)

    def naive(power_and_key: tuple[Array, Array]) -> Array:
        power, key = power_and_key
        chance = (1 - (1 - total) ** power) / total * jnp.where(reading == 1, gamma01, gamma10)
        is_flipped = jax.random.uniform(key, reading.shape, jnp.float32) < chance
        return p.backwards(p.solve(outcome=jnp.where(is_flipped, 1 - reading, reading)))[0]

    powers = np.repeat([0.0, *_POWERS], [1, *[draws] * len(_POWERS)])
    fits = jax.lax.map(naive, (powers, jax.random.split(key, len(powers))))
    means = jnp.vstack([fits[0], fits[1:].reshape(len(_POWERS), draws, -1).mean(axis=1)])
    return np.vander([-1.0], 3)[0] @ np.linalg.pinv(np.vander([0.0, *_POWERS], 3)) @ means
