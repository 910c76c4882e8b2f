"""Effects on clinical scales, overall and in subgroups: risks, their differences, odds ratios."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdtr._common.checks import names_wrong_keywords
from jaxdtr._common.notes import warn, warning_once
from jaxdtr._fit.estimates import Estimates
from jaxdtr._fit.host import on_host
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.assignments import estimated_arms
from jaxdtr._inference.inquiry import Answers, Call, call_of, pooled
from jaxdtr._inference.measures import USUAL, ByArm
from jaxdtr._inference.refitting import with_subgroups
from jaxdtr._inference.subgroups import cells_of
from jaxdtr._inference.valuation import DOUBLY_ROBUST, PLUG_IN, ArmRisks, RiskCoefficients
from jaxdtr._inference.value_study import ValueStudy
from jaxdtr.core._equations import Given
from jaxdtr.core._problem.stages import to_standard


@names_wrong_keywords
class Effects(ByArm):
    def __init__(
        self,
        solved: SolvedAnalysis,
        stage: int | None = None,
        by: str | Sequence[str] | None = None,
        level: float = 0.95,
        measures: Any = USUAL,
    ) -> None:
        super().__init__(solved, stage, measures, level)
        analysis, settings = solved.analysis, solved.analysis.settings
        analysis.require_room(work := "Finding the effects in a study")
        estimator = DOUBLY_ROBUST if settings.learning.is_doubly_robust else PLUG_IN
        self.is_plain, as_fitted = not settings.method.procedure, list(map(_basis, solved.parts))
        with warning_once():
            for index in self.indices:
                fits = [with_subgroups(part, index, by) for part in solved.parts]
                is_modelled = fits[0] is solved.parts[0]
                self.is_plain &= is_modelled
                cells = [cells_of(each.analysis, index, by, is_modelled) for each in fits]
                width = max(len(group.arms) for _, group in analysis.spec.stages[index].choices)
                risks = width * len(cells[0]) * bool(by)
                analysis.require_room(work, 24.0 * risks * len(analysis.weights))
                bases, calls = as_fitted if is_modelled else list(map(_basis, fits)), []
                for basis, own in zip(bases, cells, strict=True):
                    rows = len(basis.study.counts)
                    members = np.array([np.bincount(c.rows, minlength=rows) > 0 for c in own])
                    calls.append(_call(ArmRisks(index), members, basis, solved))
                self.calls.append(calls)
                self.add_stage(cells, [width] * len(cells[0]), bases[0].rests_on(estimator))

    def check(self, answers: Answers) -> None:
        found = [pooled(answers, k).values for k in range(len(answers))]
        risks = np.concatenate([found[group.call][group.risks.ravel()] for group in self._groups])
        if (outside := risks[(risks <= 0) | (risks >= 1)]).size:
            warn(
                f"A risk is estimated at {outside[0]:.3f}, so it has no odds ratio. There are too "
                "few patients or events for a model that is linear in the risk."
            )


def risk_model_covariance(solved: SolvedAnalysis, index: int) -> np.ndarray:
    """The covariance of the coefficients that `probability_models` gives an earlier stage."""
    calls = [_call(RiskCoefficients(index), None, _basis(part), solved) for part in solved.parts]
    return Estimates.pooled([call.answer().estimates() for call in calls]).covariance


def _basis(solved: SolvedAnalysis) -> ValueStudy:
    analysis = solved.analysis
    return ValueStudy(
        solved, solved, replace(analysis.settings.model, procedure=None), analysis.study
    )


def _call(question: ArmRisks, subject: Any, basis: ValueStudy, whole: SolvedAnalysis) -> Call:
    """The later stages follow the rule of the `whole` fit, as far as this one has its terms."""
    solved, index = basis.rules, question.stage
    rule, changes = list(solved.rule), dict[str, Any]()
    for later in range(index + 1, len(rule)):
        if len(solved.blip(later)) == len(whole.blip(later)):
            rule[later] = whole.rule[later]
    if solved is not whole:
        changes["rule"] = np.array(estimated_arms(solved.analysis, tuple(rule)), np.int8)
    if solved.analysis.settings.method.procedure:
        widening = basis.valuation.widening * (1 if solved.has_errors else np.nan)
        changes |= {"given": _given(solved, widening[index:].max()), "widening": widening}
    return call_of(question, subject, basis, **changes)


@on_host()
def _given(solved: SolvedAnalysis, widening: float) -> Given:
    """The last stage of a user's method, in standardised units and not yet widened."""
    study = solved.analysis.study
    own, matrix = solved.analysis.layout.where(len(study.stages)), to_standard(study)
    covariance = np.nan_to_num(solved.covariance[np.ix_(own, own)] / widening)
    return Given(matrix @ solved.values[own], matrix @ covariance @ matrix.T)
