"""Nuisance models: the probabilities of treatment, of staying in the study and of validation."""

from collections.abc import Iterable, Iterator
from functools import partial, reduce

from jaxdtr.core._arrays import xp
from jaxdtr.core._blocks import Block
from jaxdtr.core._equations import Equations
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._predictors import Fitted
from jaxdtr.core._study import (
    VALIDATION_NAME,
    Nuisance,
    Study,
    part_name,
    staying_name,
)
from jaxdtr.core._tuning.design import Design
from jaxdtr.core._tuning.logarithms import softplus
from jaxdtr.core._tuning.patient_sums import PatientSum, Predictors
from jaxdtr.core._types import PerPatient, Scalar, Stacked

# A replicate's fit may give a probability of 0 to a patient whom it left out, and we divide by it.
_LEAST_CHANCE = 1e-30


def nuisance_blocks(study: Study, name: str) -> list[Block]:
    """A multinomial logit for each part of the named model whose probabilities are not known.

    Only its fitted probabilities matter, so it may diverge: some patients may be certain to stay,
    or to be validated. The host warns where that leaves patients for whom nobody can stand.
    """
    return [
        Block(part_name(name, k), partial(_equations, name, k), if_infinite=None)
        for k, part in enumerate(study.nuisance.get(name, ()))
        if isinstance(part.source, Design)
    ]


def _chance_of_each(nuisance: Nuisance, fitted: Fitted, name: str) -> Stacked:
    if not isinstance(nuisance.source, Design):
        return nuisance.source
    logits = fitted[name]
    if len(logits) == 1:
        return xp.stack([logistic(-logits[0]), logistic(logits[0])])
    logits = xp.stack([xp.zeros_like(logits[0]), *logits])
    odds = xp.exp(logits - logits.max(axis=0)[None])
    return odds / odds.sum(axis=0)[None]


def chances_by_part(study: Study, fitted: Fitted, name: str) -> list[Stacked]:
    """For each part of the named model, the probability of each alternative: fitted, or known."""
    parts = enumerate(study.nuisance.get(name, ()))
    return [_chance_of_each(part, fitted, part_name(name, k)) for k, part in parts]


def chances_by_model(study: Study, fitted: Fitted) -> dict[str, list[Stacked]]:
    """`chances_by_part` for each model that is known, or has been fitted."""
    solved = set(fitted)
    return {
        name: chances_by_part(study, fitted, name)
        for name in study.nuisance
        if all(block.name in solved for block in nuisance_blocks(study, name))
    }


def chances_observed(study: Study, fitted: Fitted, name: str) -> Iterator[PerPatient]:
    """For each part, the probability of what happened to each patient; 1 for those not at risk."""
    parts = zip(study.nuisance.get(name, ()), chances_by_part(study, fitted, name), strict=True)
    for part, chances in parts:
        observed = xp.maximum((chances * part.observed).sum(axis=0), _LEAST_CHANCE)
        yield xp.where(part.observed.any(axis=0), observed, 1.0)


def inverse_chance(study: Study, fitted: Fitted, name: str) -> PerPatient:
    """The inverse-probability weight for staying or for being validated, over all its parts.

    It is 0 for those who left or were not validated, and 1 for those who were not at risk.
    """
    parts = zip(study.nuisance[name], chances_observed(study, fitted, name), strict=True)
    return reduce(xp.multiply, [(1 - part.observed[0]) / chance for part, chance in parts])


def _equations(name: str, part: int, study: Study, _: Fitted) -> Equations:
    nuisance = study.nuisance[name][part]
    weights = study.total_weights * nuisance.observed.any(axis=0)
    observed = tuple(nuisance.observed[1:])
    return Equations(PatientSum(_log_chance, nuisance.designs, observed, weights))


def _log_chance(logits: Predictors, observed: tuple[Scalar, ...]) -> Scalar:
    """One patient's multinomial log-likelihood. The first alternative has a logit of 0."""
    log_total = reduce(lambda total, logit: total + softplus(logit - total), logits[1:], logits[0])
    return sum(a * b for a, b in zip(logits, observed, strict=True)) - softplus(log_total)


def staying_blocks(study: Study, stages: Iterable[int]) -> list[Block]:
    return [block for j in stages for block in nuisance_blocks(study, staying_name(j))]


def validation_blocks(study: Study) -> list[Block]:
    return nuisance_blocks(study, VALIDATION_NAME)
