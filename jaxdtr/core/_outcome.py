"""The model of the recorded outcomes: the last stage's logit, and the errors made in recording."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._equations import Equations
from jaxdtr.core._likelihood import patient_log_likelihood
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._study import LINEAR, Model, Study
from jaxdtr.core._tuning.patient_sums import (
    PatientSum,
    Predictors,
    over_patients,
    predictors,
    split,
)
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar

_CELL_TRUTH, _CELL_READING = np.array([0.0, 0, 1, 1]), np.array([0.0, 1, 0, 1])


def natural_parameters(model: Model, study: Study, parameters: Parameters) -> dict[str, Array]:
    return OutcomeModel(model, study).natural(parameters)


@dataclass(frozen=True)
class OutcomeModel:
    model: Model
    study: Study

    def equations(self, weights: PerPatient) -> Equations:
        study, model = self.study, self.model
        rows = (study.patients, study.known_by_patient)
        patients = PatientSum(self._patient, study.designs, rows, weights, model.is_likelihood)
        has_outside = study.external is not None or study.prior is not None
        return Equations(patients, TablesAndPrior(self) if has_outside else None, study.starts[0])

    def natural(self, parameters: Parameters) -> dict[str, Array]:
        """Every patient's linear predictor, rates and other parameters."""
        designs = self.study.designs
        each = over_patients(self._natural, designs)
        return each(predictors(designs, parameters), self.study.known_by_patient)

    def constants(self, parameters: Parameters) -> dict[str, Scalar]:
        """The known rates and the parameters that are the same for every patient."""
        designs = self.study.designs
        parts = zip(self.model.names, designs, split(designs, parameters), strict=True)
        return self.study.known | {name: p[0] for name, design, p in parts if design is None}

    def mean_rates(self, parameters: Parameters) -> list[Scalar]:
        """Each pair's gamma10 and gamma01, averaged over the patients where they vary."""
        if not self.model.rates_named("regression", "per_patient"):
            values = self.constants(parameters)
            return [rate for pair in self.model.pairs for rate in pair.rates(values)]
        weights, natural = self.study.weights_at(-1), self.natural(parameters)
        means = [weights @ natural[name] / weights.sum() for name in RATE_NAMES]
        return list(jnp.stack(means, axis=-1).ravel())

    def _natural(self, at: Predictors, known: dict[str, Scalar]) -> dict[str, Array]:
        named = dict(zip(self.model.names, at, strict=True))
        return self.model.natural(self.study.known | known | named)

    def _patient(self, at: Predictors, row: tuple[dict[str, Array], dict[str, Array]]) -> Any:
        result = self.model.function(self._natural(at, row[1]), row[0])
        if self.model.is_likelihood:
            return result
        return tuple(jnp.asarray(result[name], at[0].dtype) for name in self.model.names)


@dataclass(frozen=True)
class TablesAndPrior:
    """Another study's validation table, and a prior, which is treated as the equivalent data."""

    outcome: OutcomeModel

    def total(self, parameters: Parameters) -> Scalar:
        external = self.outcome.study.external
        table = 0.0 if external is None else self._cells(parameters, external) @ external.ravel()
        return table + self.log_prior(parameters)

    def log_prior(self, parameters: Parameters) -> Scalar:
        if (prior := self.outcome.study.prior) is None:
            return jnp.zeros(())
        normal = parameters @ (prior.pull - prior.precision @ parameters / 2)
        return normal + self._cells(parameters, prior.counts) @ prior.counts.ravel()

    def meat(self, parameters: Parameters) -> Matrix:
        study = self.outcome.study
        meat = jnp.zeros((len(parameters),) * 2) if study.prior is None else study.prior.precision
        for table in (study.external, study.prior and study.prior.counts):
            if table is not None:
                scores = jax.jacfwd(self._cells)(parameters, table)
                meat = meat + scores.T @ (scores * table.reshape(-1, 1))
        return meat

    def _cells(self, parameters: Parameters, table: Array) -> Array:
        """``log P(reading | truth)`` for each cell of the table.

        That is the likelihood of a validated patient whose outcome has even odds, times 2.
        """
        values, cells = self.outcome.constants(parameters), []
        each = jax.vmap(patient_log_likelihood, (None, None, None, 0, 0))
        for pair, counts in zip(self.outcome.model.pairs, table, strict=True):
            if pair.named("regression", "per_patient"):
                cells.append(jnp.zeros(4))
                continue
            readings = jnp.where(counts.ravel() > 0, _CELL_READING, jnp.nan)
            cells.append(each(0.0, *pair.rates(values), readings, _CELL_TRUTH) + math.log(2))
        return jnp.concatenate(cells) if cells else jnp.zeros(0)


def rates_by_reading(natural: dict[str, Any]) -> list[Any]:
    """Each patient's gamma10 and gamma01, with a row for each pair of rates."""
    return [natural[name].reshape(len(natural[LINEAR]), -1).T for name in RATE_NAMES]
