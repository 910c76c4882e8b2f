"""Earlier stages on the probability scale, for a fit whose rules were chosen on the logit scale."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from jaxdtr._common.errors import FitError
from jaxdtr._common.regression import information, logistic_regression
from jaxdtr._fit.batch.kernel import float64
from jaxdtr._fit.host import on_host
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.offers import Offer
from jaxdtr._model.analysis import Analysis
from jaxdtr.core._estimators.q_learning import or_lost
from jaxdtr.core._estimators.stages import or_settled, predictor_under
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._predictors import stage_predictors

_WORTH_CHECKING, _CLEAR = 1.0, 2.5  # standard errors
_MANY = 0.05  # of a stage's patients


def pseudo_outcome(
    solved: SolvedAnalysis,
    index: int,
    coefficients: np.ndarray,
    is_probability: bool,
    blip: np.ndarray | None = None,
) -> np.ndarray:
    """A stage's prediction from these coefficients, under the fit's rule or `blip`'s."""
    blip = solved.rule[index] if blip is None else blip
    analysis, stage = solved.analysis, solved.analysis.study.stages[index]
    offer = Offer.of(analysis, index)
    best = offer.table.best(blip, analysis.settings.direction)
    standardised: Any = np.linalg.solve(stage.design.to_original, coefficients)
    fitted = stage_predictors(stage).at(standardised)
    with on_host():
        linear = np.asarray(predictor_under(stage, fitted, offer.choice(best)))
    if not is_probability:
        return linear
    is_last = index == len(analysis.spec.stages) - 1
    chance = or_settled(stage, apply_link(analysis, linear) if is_last else expit(linear), np)
    with on_host():
        return np.asarray(or_lost(analysis.study, solved.fitted, index - 1, chance))


def apply_link(analysis: Analysis, linear: np.ndarray) -> np.ndarray:
    if analysis.settings.method.probability is logistic:
        return expit(linear)
    with float64():
        return np.asarray(analysis.settings.method.probability(linear))  # type: ignore[arg-type]


def probability_models(solved: SolvedAnalysis) -> tuple[np.ndarray, ...]:
    """For each earlier stage, the logistic regression of the chance of success under the regime.

    The stage's fitted value is a mean of logits, and the expit of that is not a probability.
    """
    each = [_probability_models(part, solved) for part in solved.parts]
    return tuple(np.mean(models, axis=0) for models in zip(*each, strict=True))


def _probability_models(solved: SolvedAnalysis, rule: SolvedAnalysis) -> list[np.ndarray]:
    analysis, stages = solved.analysis, len(solved.analysis.spec.stages)
    models = [solved.coefficients(j) for j in range(stages)]
    for index in reversed(range(stages - 1 if analysis.settings.pseudo_outcome == "logit" else 0)):
        target = pseudo_outcome(solved, index + 1, models[index + 1], True, rule.rule[index + 1])
        design, weights = analysis.study.stages[index].design, solved.stage_weights[index]
        fitted = logistic_regression(np.asarray(design.columns), target, weights)
        models[index] = np.asarray(design.to_original) @ fitted
    return models[:-1]


def overruled_stages(
    solved: SolvedAnalysis, models: Sequence[np.ndarray]
) -> Iterator[tuple[int, float]]:
    """Each stage where the higher mean logit clearly has fewer successes, and for what share."""
    analysis = solved.analysis
    if analysis.settings.pseudo_outcome != "logit" or solved.estimate.rules:
        return
    other = None
    for index, model in enumerate(models):
        blip = model[-len(solved.blip(index)) :]
        rough = (solved.blip_covariance(index), _binomial_covariance(solved, index, model))
        if all(_share_overruled(solved, index, blip, c, _WORTH_CHECKING) < _MANY for c in rough):
            continue  # The rough check spares a second fit.
        try:
            other = other or solve(analysis.each(_on_probability_scale))
        except FitError:
            return
        covariance = other.blip_covariance(index)
        share = _share_overruled(solved, index, other.blip(index), covariance, _CLEAR)
        if share >= _MANY:
            yield index, share


def _on_probability_scale(analysis: Analysis) -> Analysis:
    return replace(analysis, settings=replace(analysis.settings, pseudo_outcome="probability"))


def _binomial_covariance(solved: SolvedAnalysis, index: int, model: np.ndarray) -> np.ndarray:
    """The covariance that a probability model's blip would have if its targets were binary."""
    design, width = solved.analysis.study.stages[index].design, len(solved.blip(index))
    columns, to_original = np.asarray(design.columns), np.asarray(design.to_original)
    mean = expit(np.linalg.solve(to_original, model) @ columns)
    inverse = np.linalg.pinv(information(columns, mean, solved.stage_weights[index]))
    return to_original[-width:] @ inverse @ to_original[-width:].T


def _share_overruled(
    solved: SolvedAnalysis, index: int, blip: np.ndarray, covariance: np.ndarray, errors: float
) -> float:
    """The share for whom `blip` prefers another arm than the fit, by `errors` standard errors."""
    analysis, sign = solved.analysis, solved.analysis.settings.direction
    table = analysis.arm_table(index).of(analysis.treated(index))
    pair = np.array([table.best(blip, sign), table.best(solved.blip(index), sign)])
    gap, error = table.half_difference(blip, covariance, pair)
    return float(np.mean(sign * gap > errors * error))
