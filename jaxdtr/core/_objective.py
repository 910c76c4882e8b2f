"""The last stage's objective: the patients, any external validation, and any prior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._equations import Equations, Predictors, over_patients, predictors, split
from jaxdtr.core._likelihood import patient_log_likelihood
from jaxdtr.core._linalg import computed_once
from jaxdtr.core._model import Model, Study
from jaxdtr.core._slabs import sum_over_slabs

_CELL_TRUTH, _CELL_READING = np.array([0.0, 0, 1, 1]), np.array([0.0, 1, 0, 1])


def patient_parameters(model: Model, study: Study, parameters: Array) -> dict[str, Array]:
    return Objective(model, study).natural(parameters)


@dataclass(frozen=True)
class Objective:
    model: Model
    study: Study

    @property
    def equations(self) -> Equations:
        study = self.study
        rows = (study.patients, study.known_by_patient)
        return Equations(
            self._patient, study.designs, rows, study.total_weights, self.model.is_likelihood
        )

    def summed(self, function: Callable[["Objective"], Any]) -> Any:
        """``function(self)``, for a function that adds up over patients."""
        return sum_over_slabs(lambda slab: function(Objective(self.model, slab)), self.study)

    def loss(self, parameters: Array) -> Array:
        """What the solvers minimise. For estimating equations, a sum of squares."""
        if self.model.is_likelihood:
            return -self.equations.total(parameters) - self.outside(parameters)
        score = self.score(parameters)
        return score @ (self.equation_weights * score) / 2

    @property
    def equation_weights(self) -> Array:
        """One over each equation's variance at the start, so that its scale does not matter."""
        scores = jnp.concatenate(self.equations.patient_scores(self.study.starts[0]))
        variances = scores**2 @ self.study.total_weights
        return 1 / jnp.where(variances > 0, variances, self.study.total_weights.sum())

    def score(self, parameters: Array) -> Array:
        return self._with_outside(
            self.summed(lambda part: part.equations.score(parameters)), parameters
        )

    def score_by_patients(self, parameters: Array) -> Array:
        """The same, with the weights entering last."""
        scores = computed_once(jnp.concatenate(self.equations.patient_scores(parameters)).T)
        return self._with_outside(self.study.total_weights @ scores, parameters)

    def _with_outside(self, score: Array, parameters: Array) -> Array:
        return score + jax.grad(self.outside)(parameters) if self._has_outside else score

    def score_and_information(self, parameters: Array) -> tuple[Array, Array]:
        score, jacobian = self.summed(lambda part: part.equations.score_and_jacobian(parameters))
        if self._has_outside:
            score += jax.grad(self.outside)(parameters)
            jacobian += jax.hessian(self.outside)(parameters)
        return score, -jacobian

    def derivatives(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The loss with its gradient and Hessian; Gauss-Newton for estimating equations."""
        score, information = self.score_and_information(parameters)
        if self.model.is_likelihood:
            return self.loss(parameters), -score, information
        weights = self.equation_weights
        scaled = information.T * weights[None, :]
        return score @ (weights * score) / 2, -scaled @ score, scaled @ information

    def outside(self, parameters: Array) -> Array | float:
        """The log-likelihood of the external table plus the log prior."""
        external = self.study.external
        table = 0.0 if external is None else self._table_total(parameters, external)
        return table + self.log_prior(parameters)

    def log_prior(self, parameters: Array) -> Array | float:
        prior = self.study.prior
        if prior is None:
            return 0.0
        normal = -parameters @ prior.precision @ parameters / 2
        return normal + self._table_total(parameters, prior.counts)

    def outside_meat(self, parameters: Array) -> Array | float:
        """The variance of the score of `outside`, counting a prior as the data it stands for."""
        study = self.study
        meat: Any = 0.0 if study.prior is None else study.prior.precision
        tables = [] if study.external is None else [study.external]
        tables += [] if study.prior is None else [study.prior.counts]
        for table in tables:
            scores = jax.jacfwd(self._table_cells)(parameters, table)
            meat = meat + scores.T @ (scores * table.reshape(-1, 1))
        return meat

    def natural(self, parameters: Array) -> dict[str, Array]:
        """Every patient's linear predictor, rates and other parameters."""
        designs = self.study.designs
        each = over_patients(self._natural, designs)
        return each(predictors(designs, parameters), self.study.known_by_patient)

    def mean_rates(self, parameters: Array) -> list[Array]:
        """Each pair's gamma10 and gamma01, averaged over the patients where they vary."""
        values = self._constants(parameters)
        varying = self.model.rates_named("regression", "per_patient")
        if not varying:
            return [rate for pair in self.model.pairs for rate in pair.rates(values)]
        weights, natural = self.study.total_weights, self.natural(parameters)
        means = [weights @ natural[name] / weights.sum() for name in ("gamma10", "gamma01")]
        return list(jnp.stack(means, axis=-1).ravel())

    @property
    def _has_outside(self) -> bool:
        return self.study.external is not None or self.study.prior is not None

    def _natural(self, at: Predictors, known: dict[str, Array]) -> dict[str, Array]:
        named = dict(zip(self.model.names, at, strict=True))
        return self.model.natural(self.study.known | known | named)

    def _patient(self, at: Predictors, row: tuple[dict[str, Array], dict[str, Array]]) -> Any:
        result = self.model.function(self._natural(at, row[1]), row[0])
        if self.model.is_likelihood:
            return result
        return tuple(jnp.asarray(result[name], at[0].dtype) for name in self.model.names)

    def _constants(self, parameters: Array) -> dict[str, Array]:
        designs = self.study.designs
        blocks = zip(self.model.names, designs, split(designs, parameters), strict=True)
        return self.study.known | {name: b[0] for name, design, b in blocks if design is None}

    def _table_total(self, parameters: Array, table: Array) -> Array:
        return self._table_cells(parameters, table) @ table.ravel()

    def _table_cells(self, parameters: Array, table: Array) -> Array:
        """``log P(reading | truth)`` for each cell: a validated patient at even odds, times 2."""
        values, cells = self._constants(parameters), []
        each = jax.vmap(patient_log_likelihood, (None, None, None, 0, 0))
        for pair, counts in zip(self.model.pairs, table, strict=True):
            if pair.named("regression", "per_patient"):
                cells.append(jnp.zeros(4))
                continue
            readings = jnp.where(counts.ravel() > 0, _CELL_READING, jnp.nan)
            cells.append(each(0.0, *pair.rates(values), readings, _CELL_TRUTH) + np.log(2))
        return jnp.concatenate(cells) if cells else jnp.zeros(0)
