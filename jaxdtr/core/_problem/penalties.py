"""The outcome model's equations, less a user's penalty."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxdtr.core._equations import Equations
from jaxdtr.core._solvers.kinks import Kinks
from jaxdtr.core._tuning.patient_sums import Expansion
from jaxdtr.core._types import Matrix, Parameters, Scalar


@dataclass(frozen=True, kw_only=True)
class Penalised(Equations):
    """`penalty` is smooth. `kinks` have no curvature, and only Newton's method allows for them."""

    penalty: Callable[[Parameters], Scalar]
    kinks: Kinks | None = None

    def score(self, parameters: Parameters) -> Parameters:
        return super().score(parameters) - jax.grad(self.penalty)(parameters)

    def loss(self, parameters: Parameters) -> Scalar:
        loss = super().loss(parameters) + self.penalty(parameters)
        return loss + self.kinks.total(parameters) if self.kinks else loss

    def derivatives(self, parameters: Parameters) -> tuple[Scalar, Parameters, Matrix]:
        loss, gradient, hessian = super().derivatives(parameters)
        if self.kinks is None:
            return loss, gradient, hessian
        slope = self.kinks.slope(parameters, gradient, hessian)
        return loss + self.kinks.total(parameters), gradient + slope, hessian

    def _expansion(self, parameters: Parameters) -> Expansion:
        (value, slope), change = jax.linearize(jax.value_and_grad(self.penalty), parameters)
        # One direction at a time, since the penalty may be large or may call LAPACK.
        curvature = jax.lax.map(lambda row: change(row)[1], jnp.eye(len(parameters)))
        penalty = Expansion(value, slope, curvature)
        return jax.tree.map(jnp.subtract, super()._expansion(parameters), penalty)
