"""Models of the chance of what happened to each patient, such as the arm given."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import Parameters, PerPatient, Scalar, Stacked
from jaxdtr.core._blocks import Block, Roots
from jaxdtr.core._equations import Equations
from jaxdtr.core._study import Chance, Study
from jaxdtr.core._tuning import Design, Designs, PatientSum, Predictors, over_patients, predictors

_LEAST = 1e-30  # A patient whom a replicate leaves out may have no chance at all under its fit.


def chance_blocks(study: Study, name: str) -> list[Block]:
    """A multinomial logit for each part of that chance which is not known.

    Some patients may stay for certain, so coefficients of staying are allowed to be infinite.
    """
    return [
        Block(
            part_name(name, k),
            partial(_equations, name, k),
            may_run_off=len(c.observed) == 2 and not name.startswith("propensity"),
        )
        for k, c in enumerate(study.chances.get(name, ()))
        if isinstance(c.source, Design)
    ]


def part_name(name: str, part: int) -> str:
    return f"{name}.{part}" if part else name


def chance_of_each(chance: Chance, coefficients: Parameters | None) -> Stacked:
    if coefficients is None:
        return cast(Stacked, chance.source)
    at = predictors(_designs(chance), coefficients)
    return jnp.exp(over_patients(_log_chances, _designs(chance))(at, None)).T


def chance_observed(chance: Chance, coefficients: Parameters | None) -> PerPatient:
    """1 for those who faced no alternatives."""
    found = (chance_of_each(chance, coefficients) * chance.observed).sum(axis=0)
    return jnp.where(chance.observed.any(axis=0), jnp.maximum(found, _LEAST), 1.0)


def _designs(chance: Chance) -> Designs:
    return (cast(Design, chance.source),) * (len(chance.observed) - 1)


def _equations(name: str, part: int, study: Study, _: Roots) -> Equations:
    def log_likelihood(at: Predictors, observed: Array) -> Scalar:
        return _log_chances(at) @ observed

    chance = study.chances[name][part]
    weights = study.total_weights * chance.observed.any(axis=0)
    return Equations(PatientSum(log_likelihood, _designs(chance), chance.observed.T, weights))


def _log_chances(logits: Predictors, _: None = None) -> Array:
    return jax.nn.log_softmax(jnp.stack([jnp.zeros(()), *logits]))
