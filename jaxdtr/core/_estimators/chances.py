"""The chance of what happened to each patient, such as the arm given: known, or fitted."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import Parameters, PerPatient, Scalar, Stacked
from jaxdtr.core._blocks import Block
from jaxdtr.core._equations import Equations
from jaxdtr.core._study import Study
from jaxdtr.core._tuning import Design, Designs, PatientSum, Predictors, over_patients, predictors


class Chance(NamedTuple):
    """`observed` has an indicator for each alternative, all 0 for patients who faced none.

    `source` is the design of a multinomial logit, or the known chance of each alternative.
    """

    observed: Stacked
    source: Design | Stacked

    def blocks(self, name: str, find: Callable[[Study], "Chance"]) -> list[Block]:
        """Its block, if it is fitted. `find` gets it from a study, or from part of one."""
        if not isinstance(self.source, Design):
            return []
        return [Block(name, lambda study, _: find(study)._equations(study.total_weights))]

    def of_each(self, coefficients: Parameters | None) -> Stacked:
        if coefficients is None:
            return cast(Stacked, self.source)
        at = predictors(self._designs, coefficients)
        return jnp.exp(over_patients(_log_chances, self._designs)(at, None)).T

    def of_observed(self, coefficients: Parameters | None) -> PerPatient:
        """1 for those who faced no alternatives."""
        chance = (self.of_each(coefficients) * self.observed).sum(axis=0)
        return jnp.where(self.observed.any(axis=0), chance, 1.0)

    @property
    def _designs(self) -> Designs:
        return (cast(Design, self.source),) * (len(self.observed) - 1)

    def _equations(self, weights: PerPatient) -> Equations:
        def log_likelihood(at: Predictors, observed: Array) -> Scalar:
            return _log_chances(at) @ observed

        weights = weights * self.observed.any(axis=0)
        return Equations(PatientSum(log_likelihood, self._designs, self.observed.T, weights))


def _log_chances(logits: Predictors, _: None = None) -> Array:
    return jax.nn.log_softmax(jnp.stack([jnp.zeros(()), *logits]))
