"""A toy learner: Q-learning by least squares on the scale of the risk.

A real one would also honour settled outcomes, with `or_settled`, or refuse them in its `check`.
"""

from dataclasses import replace
from functools import partial

from jaxdtr._model.estimators.q_learning import Q_LEARNING
from jaxdtr._model.options.estimator import Learner
from jaxdtr.core._blocks import Block
from jaxdtr.core._equations import LinearEquations
from jaxdtr.core._estimators import stages
from jaxdtr.core._estimators.corrected_outcomes import corrected_outcome
from jaxdtr.core._estimators.stack import blocks_of
from jaxdtr.core._study import Learning, stage_name


def _stage(model, index, study, fitted):
    target = corrected_outcome(model, study, fitted)
    if index < len(study.stages) - 1:
        later, fit = study.stages[index + 1], fitted[stage_name(index + 1)]
        target = stages.treatment_free(later, fit) + stages.best_blip(fit, study.direction)
    weights = stages.stage_weights(model, study, fitted, index)
    return LinearEquations(study.stages[index].design, target, weights)


def _blocks(model, study):
    backwards = reversed(range(len(study.stages)))
    return [Block(stage_name(j), partial(_stage, model, j)) for j in backwards]


def _arm_risks(model, study, fitted, index):
    fit = fitted[stage_name(index)]
    return stages.treatment_free(study.stages[index], fit) + stages.arm_blips(fit)


class Linear(Learner):
    name, title, in_full = "toy", "Toy learning", "least squares"
    equations = Learning(_blocks, blocks_of, _arm_risks, models_outcome=False)
    scale = "risk_difference"

    def with_outcome_model(self, settings):
        return replace(settings, learning=Q_LEARNING, pseudo_outcome="probability")


TOY = Linear()
