"""Earlier stages on the probability scale, for a fit whose rules were chosen on the logit scale."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from jaxdtr._common.errors import FitError
from jaxdtr._common.notes import Note
from jaxdtr._common.regression import information, logistic_regression
from jaxdtr._fit.batch.kernel import float64
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.assignments import choice_at
from jaxdtr._model.analysis import Analysis
from jaxdtr.core._estimators.stages import or_settled, predictor_under
from jaxdtr.core._likelihood import logistic

_WORTH_CHECKING, _CLEAR = 1.0, 2.5  # standard errors
_MANY = 0.05  # of a stage's patients


def pseudo_outcome(
    solved: SolvedAnalysis, index: int, coefficients: np.ndarray, is_probability: bool
) -> np.ndarray:
    """What stage `index` reaches under the fit's own rule, by these coefficients of its design."""
    analysis, stage = solved.analysis, solved.analysis.study.stages[index]
    best = analysis.arm_table(index).best(solved.blip(index), analysis.settings.direction)
    standardised: Any = np.linalg.solve(stage.design.to_original, coefficients)
    linear = np.asarray(predictor_under(stage, standardised, choice_at(analysis, index, best)))
    if not is_probability:
        return linear
    is_last = index == len(analysis.spec.stages) - 1
    return or_settled(stage, apply_link(analysis, linear) if is_last else expit(linear), np)


def apply_link(analysis: Analysis, linear: np.ndarray) -> np.ndarray:
    if analysis.settings.method.probability is logistic:
        return expit(linear)
    with float64():
        return np.asarray(analysis.settings.method.probability(linear))  # type: ignore[arg-type]


def probability_models(solved: SolvedAnalysis) -> tuple[np.ndarray, ...]:
    """For each earlier stage, the logistic regression of the chance of success under the regime.

    The expit of a stage's own fit, a mean logit, is no probability.
    """
    analysis, layout = solved.analysis, solved.analysis.layout
    stages = len(analysis.spec.stages)
    models = [solved.values[layout.where(j + 1)] for j in range(stages)]
    for index in reversed(range(stages - 1 if analysis.settings.pseudo_outcome == "logit" else 0)):
        target = pseudo_outcome(solved, index + 1, models[index + 1], True)
        design = analysis.study.stages[index].design
        fitted = logistic_regression(
            np.asarray(design.columns), target, solved.stage_weights[index]
        )
        models[index] = np.asarray(design.to_original) @ fitted
    return tuple(models[:-1])


def scale_cautions(solved: SolvedAnalysis, models: Sequence[np.ndarray]) -> Iterator[Note]:
    """Where the arm with the higher mean logit clearly has the fewer successes."""
    analysis = solved.analysis
    if analysis.settings.pseudo_outcome != "logit":
        return
    other = None
    for index, model in enumerate(models):
        blip = model[-len(solved.blip(index)) :]
        rough = (solved.blip_covariance(index), _binomial_covariance(solved, index, model))
        if all(_share_overruled(solved, index, blip, c, _WORTH_CHECKING) < _MANY for c in rough):
            continue  # A second fit would have to be compiled, so it is not made for nothing.
        try:
            settings = replace(analysis.settings, pseudo_outcome="probability")
            other = other or solve(replace(analysis, settings=settings))
        except FitError:
            return
        share = _share_overruled(
            solved, index, other.blip(index), other.blip_covariance(index), _CLEAR
        )
        if share >= _MANY:
            yield Note(
                "logit_rule_overruled",
                f"At stage {index + 1} the rule maximises the mean logit, but for {share:.0%} of "
                "patients another arm clearly gives a better chance of the outcome.",
                'To maximise that chance, use pseudo_outcome="probability".',
            )


def _binomial_covariance(solved: SolvedAnalysis, index: int, model: np.ndarray) -> np.ndarray:
    """Of a probability model's blip, were its targets outcomes."""
    design, width = solved.analysis.study.stages[index].design, len(solved.blip(index))
    columns, to_original = np.asarray(design.columns), np.asarray(design.to_original)
    mean = expit(np.linalg.solve(to_original, model) @ columns)
    inverse = np.linalg.pinv(information(columns, mean, solved.stage_weights[index]))
    return to_original[-width:] @ inverse @ to_original[-width:].T


def _share_overruled(
    solved: SolvedAnalysis, index: int, blip: np.ndarray, covariance: np.ndarray, errors: float
) -> float:
    analysis, sign = solved.analysis, solved.analysis.settings.direction
    table = analysis.arm_table(index).of(analysis.treated(index))
    pair = np.array([table.best(blip, sign), table.best(solved.blip(index), sign)])
    gap, error = table.half_difference(blip, covariance, pair)
    return float(np.mean(sign * gap > errors * error))
