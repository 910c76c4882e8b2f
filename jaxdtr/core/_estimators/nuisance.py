"""Nuisance models: the probabilities of treatment, of staying in the study and of validation."""

from collections.abc import Iterable
from functools import partial, reduce
from typing import cast

import jax
import jax.numpy as jnp

from jaxdtr.core._blocks import Block, Roots
from jaxdtr.core._equations import Equations
from jaxdtr.core._study import VALIDATION_NAME, Nuisance, Study, staying_name
from jaxdtr.core._tuning.design import Design
from jaxdtr.core._tuning.logarithms import softplus
from jaxdtr.core._tuning.patient_sums import Designs, PatientSum, Predictors, predictors
from jaxdtr.core._types import Parameters, PerPatient, Scalar, Stacked, Status

# A replicate's fit may give a probability of 0 to a patient whom it left out, and we divide by it.
_LEAST_CHANCE = 1e-30


def nuisance_blocks(study: Study, name: str, may_diverge: bool) -> list[Block]:
    """A multinomial logit for each part of the named model whose probabilities are not known.

    If it `may_diverge`, a probability of 0 or 1 for some patients is not a failure.
    """
    status = None if may_diverge else Status.NOT_IDENTIFIED
    return [
        Block(part_name(name, k), partial(_equations, name, k), if_infinite=status)
        for k, part in enumerate(study.nuisance.get(name, ()))
        if isinstance(part.source, Design)
    ]


def part_name(name: str, part: int) -> str:
    return f"{name}.{part}" if part else name


def _chance_of_each(nuisance: Nuisance, coefficients: Parameters | None) -> Stacked:
    """The probability of each alternative: fitted, or known if there are no `coefficients`."""
    if coefficients is None:
        return cast(Stacked, nuisance.source)
    at = predictors(_designs(nuisance), coefficients)
    if len(at) == 1:
        return jnp.stack([jax.nn.sigmoid(-at[0]), jax.nn.sigmoid(at[0])])
    return jax.nn.softmax(jnp.stack([jnp.zeros_like(at[0]), *at]), axis=0)


def chance_observed(nuisance: Nuisance, coefficients: Parameters | None) -> PerPatient:
    """The probability of what happened to each patient; 1 for those who were not at risk."""
    observed = (_chance_of_each(nuisance, coefficients) * nuisance.observed).sum(axis=0)
    return jnp.where(nuisance.observed.any(axis=0), jnp.maximum(observed, _LEAST_CHANCE), 1.0)


def chances_by_part(study: Study, roots: Roots, name: str) -> list[Stacked]:
    """For each part of the named model, the probability of each alternative."""
    parts = enumerate(study.nuisance.get(name, ()))
    return [_chance_of_each(part, roots.get(part_name(name, k))) for k, part in parts]


def inverse_chance(study: Study, roots: Roots, name: str) -> PerPatient:
    """The inverse-probability weight for staying or for being validated, over all its parts.

    It is 0 for those who left or were not validated, and 1 for those who were not at risk.
    """
    parts = [
        (1 - part.observed[0]) / chance_observed(part, roots.get(part_name(name, k)))
        for k, part in enumerate(study.nuisance[name])
    ]
    return reduce(jnp.multiply, parts)


def _designs(nuisance: Nuisance) -> Designs:
    return (cast(Design, nuisance.source),) * (len(nuisance.observed) - 1)


def _equations(name: str, part: int, study: Study, _: Roots) -> Equations:
    nuisance = study.nuisance[name][part]
    weights = study.total_weights * nuisance.observed.any(axis=0)
    observed = tuple(nuisance.observed[1:])
    return Equations(PatientSum(_log_chance, _designs(nuisance), observed, weights))


def _log_chance(logits: Predictors, observed: tuple[Scalar, ...]) -> Scalar:
    """One patient's multinomial log-likelihood. The first alternative has a logit of 0."""
    log_total = reduce(lambda total, logit: total + softplus(logit - total), logits[1:], logits[0])
    return sum(a * b for a, b in zip(logits, observed, strict=True)) - softplus(log_total)


def staying_blocks(study: Study, stages: Iterable[int]) -> list[Block]:
    """The dropout models, which may diverge because some patients may be certain to stay."""
    return [b for j in stages for b in nuisance_blocks(study, staying_name(j), may_diverge=True)]


def validation_blocks(study: Study) -> list[Block]:
    """The validation model, which may diverge because some patients are always validated."""
    return nuisance_blocks(study, VALIDATION_NAME, may_diverge=True)
