"""The model of the recorded outcomes: the last stage's logit, and the errors made in recording."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._arrays import xp
from jaxdtr.core._equations import Equations, Outside
from jaxdtr.core._gaps import given_gaps
from jaxdtr.core._likelihood import log_chance_of_record, logistic
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._study import LINEAR, Model, PatientModel, Study
from jaxdtr.core._tuning.patient_sums import PatientSum, Predictors, predictors, spans, split
from jaxdtr.core._tuning.slices import by_patient
from jaxdtr.core._types import Parameters, PerPatient, Scalar

_CELL_TRUTH, _CELL_READING = np.array([0.0, 0, 1, 1]), np.array([0.0, 1, 0, 1])


def natural_parameters(model: Model, study: Study, at: Predictors) -> dict[str, Array]:
    """Every patient's linear predictor, rates and other parameters, from the model's predictors."""
    natural = model.natural(study.known | study.known_by_patient | model.named(at))
    rows, by_pair = (len(study.counts),), (len(model.pairs),) * (len(model.pairs) > 1)
    return {
        name: xp.broadcast_to(values, rows + by_pair * (name in RATE_NAMES))
        for name, values in natural.items()
    }


def link(model: Model, linear: PerPatient) -> PerPatient:
    """The outcome's probability. A user's link is a JAX function, which the host must compile."""
    if model.probability is logistic:
        return logistic(linear)
    return by_patient(model.probability, len(linear), linear)


@dataclass(frozen=True)
class OutcomeModel:
    model: Model
    study: Study

    def patients(self, weights: PerPatient) -> PatientSum:
        study, model = self.study, self.model
        rows = (study.patients, study.known | study.known_by_patient)
        function = partial(_patient, model.of_patient)
        return PatientSum(function, study.designs, rows, weights, model.is_likelihood)

    def chance_given_record(self, at: Predictors) -> PerPatient:
        """``P(Y = 1)`` given all that was recorded. The score is that, less the prior chance."""
        return logistic(at[0]) + self.patients(self.study.weights).residuals(at)[0]

    def equations(self, weights: PerPatient) -> Equations:
        study, patients = self.study, self.patients(weights)
        tables = [t for t in (study.external, study.prior and study.prior.counts) if t is not None]
        outside = self._outside(sum(tables[1:], tables[0])) if tables else None
        return Equations(patients, outside, study.starts[0])

    def log_prior(self, parameters: Parameters) -> Scalar:
        prior = self.study.prior
        return xp.zeros(()) if prior is None else self._outside(prior.counts).total(parameters)

    def natural(self, parameters: Parameters) -> dict[str, Array]:
        at = predictors(self.study.designs, parameters)
        return natural_parameters(self.model, self.study, at)

    def mean_rates(self, parameters: Parameters) -> list[Scalar]:
        """Each pair's gamma10 and gamma01, averaged over the patients where they vary."""
        if not self.model.has_varying_rates:
            firsts = [part[0] for part in split(self.study.designs, parameters)]
            values = self.study.known | self.model.named(firsts)
            return [rate for pair in self.model.pairs for rate in pair.rates(values)]
        weights, natural = self.study.weights_at(-1), self.natural(parameters)
        means = [weights @ natural[name] / weights.sum() for name in RATE_NAMES]
        return list(xp.stack(means, axis=-1).ravel())

    def rate_sum(self, position: Any, weights: PerPatient, is_log: bool = False) -> PatientSum:
        """The weighted sum of one of the `mean_rates`, or of its logarithm, to differentiate."""
        study = self.study
        known = study.known | (study.known_by_patient if self.model.has_varying_rates else {})
        rows = known, xp.asarray(position, int), xp.asarray(is_log)
        each = PatientSum(partial(_rate, self.model.of_patient), study.designs, rows, weights)
        if self.model.has_varying_rates:
            return each
        first = each.map_rows(lambda values, axis: values[..., :1])  # One patient stands for all.
        return PatientSum(each.function, first.designs, rows, weights.sum()[None])

    def _outside(self, tables: Array) -> Outside:
        """Tables of (pairs, truth, reading), and any normal prior.

        A table says something only of constant rates. Its cells are patients with one reading.
        """
        model, study, dtype = self.model, self.study, tables.dtype
        size, places = spans(study.designs)[-1].stop, spans(study.designs)
        constants = zip(study.designs, places, strict=True)
        picks = np.array([np.arange(size) == (-1 if d else at.start) for d, at in constants], dtype)
        precision = None if study.prior is None else study.prior.precision
        if not model.pairs:
            return Outside(precision)
        pairs, counts = np.arange(len(model.pairs)), tables.ravel()
        readings = xp.where(counts > 0, np.tile(_CELL_READING, len(pairs)), np.nan)
        rows = np.repeat(pairs, 4), readings, np.tile(_CELL_TRUTH, len(pairs)), study.known
        cells = PatientSum(partial(_cell, model.of_patient), [None] * len(picks), rows, counts)
        return Outside(precision, cells, picks)


def _patient(model: PatientModel, at: Predictors, row: Any) -> Any:
    patient, known = row
    values = known | model.named(at)
    if model.gaps:
        moved, of_gaps = given_gaps(model.gaps, values[LINEAR], values)
        return model.function(model.natural(values | {LINEAR: moved}), patient) + of_gaps
    result = model.function(model.natural(values), patient)
    if model.is_likelihood:
        return result
    return tuple(jnp.asarray(result[name], at[0].dtype) for name in model.names)


def _rate(model: PatientModel, at: Predictors, row: Any) -> Scalar:
    known, position, is_log = row
    values = known | model.named(at)
    rate = jnp.stack([rate for pair in model.pairs for rate in pair.rates(values)])[position]
    return jnp.where(is_log, jnp.log(jnp.where(is_log, rate, 1.0) + 1e-300), rate)


def _cell(model: PatientModel, at: Predictors, row: Any) -> Scalar:
    """``log P(reading | truth)``: twice the likelihood of a validated patient with even odds."""
    (which, reading, truth, known), total = row, 0 * at[0]
    # A rate that differs between patients has no cells, so any value will do for it.
    values = dict.fromkeys(model.rates_named("per_patient"), total) | known | model.named(at)
    for k, pair in enumerate(model.pairs):
        if pair.named("constant"):
            own, even = jnp.where(which == k, reading, jnp.nan), jnp.zeros_like(total)
            total += log_chance_of_record(even, *pair.rates(values), own, truth) + math.log(2)
    return total


def rates_by_reading(natural: dict[str, Any]) -> list[Any]:
    """Each patient's gamma10 and gamma01, with a row for each pair of rates."""
    return [natural[name].reshape(len(natural[LINEAR]), -1).T for name in RATE_NAMES]
