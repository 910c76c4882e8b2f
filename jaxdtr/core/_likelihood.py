"""The likelihood, written once. Every estimator and every derivative comes from it."""

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdtr._common.errors import InputError
from jaxdtr._common.platforms import unrounded_products
from jaxdtr.core._arrays import is_on_host
from jaxdtr.core._rates import constrain_rates
from jaxdtr.core._tuning.logarithms import log


def patient_log_likelihood(
    logit: ArrayLike,
    gamma10: ArrayLike,
    gamma01: ArrayLike,
    surrogate: ArrayLike,
    outcome: ArrayLike,
) -> Array:
    """One patient's log-likelihood.

    It is ``log sum_y P(surrogate | Y = y) P(Y = y)``, over the values of ``y`` that `outcome`
    allows: one in the validation sample, both outside it.

    Parameters
    ----------
    logit : scalar
        The log odds that the true outcome is 1.
    gamma10, gamma01 : scalar, or one value for each reading
        ``P(Y* = 1 | Y = 0)`` and ``P(Y* = 0 | Y = 1)``. Either may be 0.
    surrogate : scalar, or a vector of readings that are independent given the truth
        0, 1, or NaN where not recorded.
    outcome : scalar
        0, 1, or NaN outside the validation sample.

    Returns
    -------
    Array
        A scalar, accurate for any finite `logit`. Use ``jax.vmap`` for many patients. It is NaN,
        and so are its derivatives, if a reading or the outcome is anything but 0, 1 or NaN.
    """
    if jnp.ndim(logit) or jnp.ndim(outcome):
        raise InputError("This is one patient's likelihood: use jax.vmap or log_likelihood.")
    return _if_valid(logit, gamma10, gamma01, jnp.asarray(surrogate), outcome)


@jax.jit  # It is then traced once, so that `newton` can recognise a function that calls it.
def _if_valid(logit: Any, gamma10: Any, gamma01: Any, surrogate: Array, outcome: Any) -> Array:
    recorded = jnp.append(surrogate, outcome)
    is_valid = ((recorded == 0) | (recorded == 1) | jnp.isnan(recorded)).all()
    value = log_chance_of_record(logit, gamma10, gamma01, surrogate, outcome)
    return value * jnp.where(is_valid, 1.0, jnp.nan)


def log_chance_of_record(
    logit: ArrayLike,
    gamma10: ArrayLike,
    gamma01: ArrayLike,
    surrogate: ArrayLike,
    outcome: ArrayLike,
) -> Array:
    """`patient_log_likelihood`, for data that have been checked."""
    logit = jnp.asarray(logit * 1.0)
    if_zero = _chance_of_record(0, gamma10, surrogate, outcome, logit.dtype)
    if_one = _chance_of_record(1, gamma01, surrogate, outcome, logit.dtype)
    return _log_mixture(logit, if_zero, if_one)


def _chance_of_record(
    truth: int,
    error_rate: ArrayLike,
    surrogate: ArrayLike,
    outcome: ArrayLike,
    dtype: Any,
    xp: ModuleType = jnp,
) -> Array:
    """``P(readings | Y = truth)``, or 0 if the recorded outcome rules that truth out."""
    possible = xp.asarray(outcome != 1 - truth, dtype)
    wrong = xp.where(surrogate == 1 - truth, possible, 0.0)
    right = xp.where(surrogate == truth, possible, 0.0)
    # The rate if wrong, 1 - rate if right, 1 if missing: linear, for a cheap derivative.
    chance = (possible - wrong) + (wrong - right) * error_rate
    return math.prod(list(chance[1:]), start=chance[0]) if chance.ndim else chance


def _log_mixture(logit: Array, if_zero: Array, if_one: Array) -> Array:
    """``log(if_zero (1 - p) + if_one p)``, with no logarithm of a weight that may be 0."""
    # Past the limit the function is flat or linear to rounding, and within it the odds can be
    # raised to the powers that second derivatives need.
    limit = math.log(jnp.finfo(logit.dtype).max) / 5
    bounded = jnp.where(logit > limit, limit, jnp.where(logit < -limit, -limit, logit))
    odds = jnp.exp(bounded)
    excess = logit - bounded
    tail = jnp.where(
        logit > 0, jnp.where(if_one == 0, -excess, 0.0), jnp.where(if_zero == 0, excess, 0.0)
    )
    return log(if_zero + if_one * odds) - log(1 + odds) + tail


def log_likelihood(
    parameters: ArrayLike,
    design: ArrayLike,
    surrogate: ArrayLike,
    outcome: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    gamma10: ArrayLike | None = None,
    gamma01: ArrayLike | None = None,
) -> Array:
    """The log-likelihood of a study, validation and main samples together.

    Parameters
    ----------
    parameters : (p + r,) array
        The coefficients of `design`, then one unconstrained value for each rate that is not
        fixed, gamma10's first. `constrain_rates` turns those into rates.
    design : (n, p) array
        The last stage's treatment-free columns and its blip columns times the treatment.
    surrogate : (n,) or (n, readings) array
        0, 1, or NaN where not recorded.
    outcome : (n,) array
        0, 1, or NaN outside the validation sample.
    weights : (n,) array, optional
        A weight for each patient, such as the counts of a bootstrap replicate.
    gamma10, gamma01 : scalar, optional
        Hold a rate fixed at this value, which may be 0.

    Returns
    -------
    Array
        A scalar, in the precision of the arguments. It is NaN if an outcome is not 0, 1 or NaN.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> design, y_star, y = jnp.ones((2, 1)), jnp.array([1.0, 0.0]), jnp.array([1.0, jnp.nan])
    >>> jax.hessian(log_likelihood)(jnp.array([0.0, 0.3, 0.3]), design, y_star, y).shape
    (3, 3)
    """
    parameters, design = jnp.asarray(parameters), jnp.asarray(design)
    width = design.shape[1]
    rates = constrain_rates(parameters[width:], gamma10=gamma10, gamma01=gamma01)
    if weights is not None:  # Whatever a row of no weight holds, it must not reach a derivative.
        is_out = jnp.asarray(weights) == 0
        surrogate, outcome = (
            jnp.where(is_out, jnp.nan, jnp.asarray(v).T).T for v in (surrogate, outcome)
        )
    with unrounded_products():
        logits = design @ parameters[:width]
    each = jax.vmap(patient_log_likelihood, (0, None, None, 0, 0))(
        logits, *rates, surrogate, outcome
    )
    if weights is None:
        return each.sum()
    return (jnp.where(weights == 0, 0.0, each) * jnp.asarray(weights, each.dtype)).sum()


def corrected(parameters: dict[str, Array], patient: dict[str, Array]) -> Array:
    """The likelihood, in the form that a `Model` takes."""
    logit, rates = parameters["linear"], (parameters["gamma10"], parameters["gamma01"])
    return log_chance_of_record(logit, *rates, patient["surrogate"], patient["outcome"])


def chance_given_readings(
    chance: Any, gamma10: Any, gamma01: Any, readings: Any, xp: ModuleType = jnp
) -> Any:
    """``P(Y = 1 | readings)`` by Bayes's rule. `readings` is (readings, patients)."""
    if_zero = (1 - chance) * _chance_of_record(0, gamma10, readings, np.nan, chance.dtype, xp)
    if_one = chance * _chance_of_record(1, gamma01, readings, np.nan, chance.dtype, xp)
    return if_one / xp.maximum(if_zero + if_one, 1e-30)


def logistic(logit: Any) -> Any:
    """The logistic function. Unlike ``jax.nn.sigmoid``, it can be pickled and runs on the host."""
    return 1 / (1 + np.exp(-logit)) if is_on_host() else jax.nn.sigmoid(logit)
