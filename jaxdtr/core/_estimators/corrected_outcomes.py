"""For each patient, a number whose mean is that of the true outcome, verified or not."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._arrays import PerPatient
from jaxdtr.core._blocks import Block, Roots
from jaxdtr.core._estimators.nuisance import inverse_chance, nuisance_blocks
from jaxdtr.core._likelihood import chance_given_readings, logistic
from jaxdtr.core._outcome import OUTCOME, natural_parameters
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._study import LINEAR, VALIDATION_NAME, Model, Study


def validation_blocks(study: Study) -> list[Block]:
    """Some patients may be validated for certain, so its coefficients may be infinite."""
    return nuisance_blocks(study, VALIDATION_NAME, may_diverge=True)


def stand_in_needs(model: Model, study: Study) -> tuple[str, ...]:
    """The blocks on which `corrected_outcome` depends."""
    if model.corrected_outcome == "augmented":
        return (OUTCOME, *(block.name for block in validation_blocks(study)))
    return (OUTCOME,) if model.corrected_outcome == "corrected" else ()


def corrected_outcome(model: Model, study: Study, roots: Roots) -> PerPatient:
    """It is not bounded by 0 and 1, and clipping it would bias it."""
    rows, truth = len(study.counts), jnp.nan_to_num(study.patients["outcome"])
    readings = study.patients["surrogate"].reshape(rows, -1)
    if model.corrected_outcome in ("outcome", "surrogate"):
        return truth if model.corrected_outcome == "outcome" else jnp.nan_to_num(readings[:, 0])
    natural = natural_parameters(model, study, roots[OUTCOME])
    if model.corrected_outcome == "corrected":
        is_patchy = np.isin(range(readings.shape[1]), model.patchy_readings)
        readings = jnp.where(is_patchy[None, :], jnp.nan, readings)
        return _corrected(readings, truth, *(natural[k].reshape(rows, -1) for k in RATE_NAMES))
    expected = _expected(model, natural, readings)
    is_known = ~jnp.isnan(study.patients["outcome"])
    error = jnp.where(is_known, truth - expected, 0.0)
    return expected + inverse_chance(study, roots, VALIDATION_NAME) * error


def _corrected(readings: Array, truth: PerPatient, gamma10: Array, gamma01: Array) -> PerPatient:
    """``(Y* - gamma10) / (1 - gamma10 - gamma01)``, or the truth of those with no reading.

    Mixing in the other verified outcomes would be biased if the reading decided who was verified.
    """
    present = ~jnp.isnan(readings)
    excess = jnp.where(present, jnp.nan_to_num(readings) - gamma10, 0.0).sum(axis=1)
    slack = jnp.where(present, 1 - gamma10 - gamma01, 0.0).sum(axis=1)
    is_read = present.any(axis=1)
    return jnp.where(is_read, excess / jnp.where(is_read, slack, 1.0), truth)


def _expected(model: Model, natural: dict[str, Array], readings: Array) -> PerPatient:
    """The working model's chance of the outcome, given the readings if it has rates for them."""
    logit = natural[LINEAR]
    if not model.pairs:
        return model.probability(logit)
    if model.probability is not logistic:
        logit = jax.scipy.special.logit(jnp.clip(model.probability(logit), 1e-12, 1 - 1e-12))
    gamma10, gamma01 = (natural[name].reshape(len(logit), -1) for name in RATE_NAMES)
    return jax.vmap(chance_given_readings)(logit, gamma10, gamma01, readings)
