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
from jaxdtr.core._study import Learning


def _stage(model, index, study, roots):
    target = corrected_outcome(model, study, roots)
    if index < len(study.stages) - 1:
        later = study.stages[index + 1], roots[stages.stage_name(index + 1)]
        target = stages.treatment_free(*later) + stages.best_blip(*later, study.direction)
    weights = stages.stage_weights(model, study, roots, index)
    return LinearEquations(study.stages[index].design, target, weights)


def _blocks(model, study):
    backwards = reversed(range(len(study.stages)))
    return [Block(stages.stage_name(j), partial(_stage, model, j)) for j in backwards]


def _risk_blocks(model, study, chosen):
    return blocks_of(model, study)


def _arm_risks(model, study, roots, index):
    stage = study.stages[index], roots[stages.stage_name(index)]
    return stages.treatment_free(*stage) + stages.arm_blips(*stage)


class Linear(Learner):
    name, title, in_full = "toy", "Toy learning", "least squares"
    equations = Learning(_blocks, _risk_blocks, _arm_risks, models_outcome=False)
    scale = "risk_difference"

    def with_outcome_model(self, settings):
        return replace(settings, learning=Q_LEARNING, pseudo_outcome="probability")


TOY = Linear()
