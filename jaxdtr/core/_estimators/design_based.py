"""The design-based last stage: a logistic regression of the corrected outcome."""

from dataclasses import dataclass

from jaxdtr.core._arrays import Matrix, Parameters, Scalar
from jaxdtr.core._blocks import Roots
from jaxdtr.core._equations import Equations, logistic_equations
from jaxdtr.core._estimators.corrected_outcomes import corrected_outcome
from jaxdtr.core._estimators.stages import stage_weights
from jaxdtr.core._study import Model, Prior, Study


def regress_corrected_outcome(model: Model, study: Study, roots: Roots) -> Equations:
    design, last = study.stages[-1].design, len(study.stages) - 1
    target, weights = (
        corrected_outcome(model, study, roots),
        stage_weights(model, study, roots, last),
    )
    prior = None if study.prior is None else _CoefficientPrior(study.prior, design.width)
    return logistic_equations(design, target, weights, prior)


@dataclass(frozen=True)
class _CoefficientPrior:
    """The part of the outcome model's prior that is about the last stage's coefficients."""

    prior: Prior
    width: int

    def total(self, parameters: Parameters) -> Scalar:
        return parameters @ (self.prior.pull[: self.width] - self.meat(parameters) @ parameters / 2)

    def meat(self, parameters: Parameters) -> Matrix:
        return self.prior.precision[: self.width, : self.width]
