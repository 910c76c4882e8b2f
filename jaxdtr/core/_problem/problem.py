"""The public `Problem`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jaxdtr._common.checks import is_number, listing, suggestion
from jaxdtr._common.errors import InputError
from jaxdtr.core._blocks import Solutions, parameters_of, solve_blocks
from jaxdtr.core._estimators.stages import stage_weights
from jaxdtr.core._fits.warm_start import WarmStart
from jaxdtr.core._likelihood import log_chance_of_record
from jaxdtr.core._predictors import FittedAt
from jaxdtr.core._problem.backwards import (
    Last,
    Stages,
    Values,
    nearest_coefficients,
    solve_backwards,
)
from jaxdtr.core._problem.last_stage import (
    LastStage,
    dropout_blocks,
    is_recorded,
    rates_at,
    solve_last_stage,
    start_for_true_outcomes,
    taking_as_true,
)
from jaxdtr.core._problem.precision import in_float64
from jaxdtr.core._problem.stages import StageArrays, stage_arrays, to_standard
from jaxdtr.core._solvers.traced import traced
from jaxdtr.core._study import OUTCOME, Labels, Model, Study
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar

_OF_THE_LIKELIHOOD = ("surrogate", "outcome")


@dataclass
class Record:
    """The steps that one run of a method took, and where the same steps began or ended before.

    A value that is made inside the user's own loop, ``vmap`` or ``jit`` cannot leave it. So only
    the steps outside those are kept, and the others show a failure by their NaNs alone.
    """

    warm_starts: Mapping[str, WarmStart | None]
    solves: list[LastStage] = field(default_factory=list)
    likelihood: LastStage | None = None  # the latest of them that was given no outcomes
    is_maximum: bool = False  # whether that one had no penalty or weights of the method's
    has_own_values: bool = False  # whether `backwards` was given a model of the method's
    passes: list[tuple[Matrix | None, Stages]] = field(default_factory=list)  # of `backwards`
    level: Any = field(default_factory=get_opaque_trace_state)

    @property
    def is_open(self) -> bool:
        return get_opaque_trace_state() == self.level

    def warm_start(self, has_outcomes: bool, is_penalised: bool) -> WarmStart | None:
        if self.is_open and (same := self.warm_starts.get(solve_name(len(self.solves)))):
            return same
        if has_outcomes:
            return start_for_true_outcomes(self.likelihood) if self.likelihood else None
        return self.warm_starts.get(OUTCOME) if self.is_open and not is_penalised else None


class _Columns(dict[str, PerPatient]):
    def __missing__(self, name: str) -> PerPatient:
        raise InputError(f"The problem has no column {name!r}. Give the Method columns=[{name!r}].")


def solve_name(number: int) -> str:
    return f"solve{number}"


@jax.tree_util.register_pytree_node_class
class Problem:
    """A study as arrays in its own units, with the steps of corrected Q-learning.

    `problem` makes one, and a `Method` is given one. It is a JAX pytree, and everything in it
    works under ``jit`` and ``vmap``. Its rows are those of the data that some stage can use.
    """

    def __init__(
        self, model: Model, study: Study, dropout: Solutions, record: Record | None = None
    ) -> None:
        self._model, self._study, self._dropout, self._record = model, study, dropout, record

    def tree_flatten(self) -> tuple[Any, Model]:
        """For JAX."""
        return (self._study, self._dropout), self._model

    @classmethod
    def tree_unflatten(cls, model: Model, arrays: Any) -> "Problem":
        """For JAX."""
        return cls(model, *arrays)

    def __repr__(self) -> str:
        stages, rows = len(self._study.stages), jnp.shape(self._study.counts)[-1]
        return f"Problem({rows:,} patients, {stages} stage(s), {len(self.labels)} coefficients)"

    @property
    def labels(self) -> list[str]:
        """The name of each coefficient of every stage, such as ``"stage2.blip.z2"``."""
        return list(cast(Labels, self._study.labels).names)

    @property
    @in_float64
    def stages(self) -> tuple[StageArrays, ...]:
        """Each stage's treatment_free, blip, design, treatment and weights, indexed from 0."""
        stages = enumerate(self._study.stages)
        return tuple(stage_arrays(stage, self._weights_at(index)) for index, stage in stages)

    @property
    @in_float64
    def weights(self) -> PerPatient:
        """Each patient's weight at the last stage, which is 0 for those who are not in it.

        It is their sampling weight, scaled to a mean of 1, times their weight for dropout, times
        their copies in a resample or a fold. So every sum over patients must use it.
        """
        return self._weights_at(len(self._study.stages) - 1)

    @property
    @in_float64
    def surrogate(self) -> Array:
        """The readings as 0, 1 or NaN, in a vector, or a matrix with a column for each reading.

        A reference test that errs is the last reading.
        """
        if self._model.gaps:
            raise InputError(
                "A method that reads the surrogate itself would ignore not_at_random, which only "
                "solve allows for. Use its chance_true, or another method."
            )
        return jnp.where(is_recorded(self._study), self._study.patients["surrogate"].T, jnp.nan).T

    @property
    @in_float64
    def outcome(self) -> PerPatient:
        """The true outcome as 0 or 1, and NaN where it was not verified."""
        return jnp.where(is_recorded(self._study), self._study.patients["outcome"], jnp.nan)

    @property
    @in_float64
    def columns(self) -> dict[str, PerPatient]:
        """The further columns that a `Method` names, by name. They are 0 where not recorded."""
        patients = self._study.patients.items()
        return _Columns({k: jnp.asarray(v) for k, v in patients if k not in _OF_THE_LIKELIHOOD})

    @in_float64
    def with_counts(self, counts: ArrayLike) -> "Problem":
        """The problem with so many copies of each row, for a fold or a resample of your own.

        Parameters
        ----------
        counts : (n,) array
            0 leaves a row out. They may be fractional, and multiply any that the problem has.

        Returns
        -------
        Problem
        """
        counts = self._each("counts", counts)
        copies = self._study.counts * jnp.where(counts >= 0, counts, jnp.nan)
        return problem_of(self._model, self._study._replace(counts=copies))

    @in_float64
    def log_likelihood(self, linear: ArrayLike, rates: Any = None) -> Scalar:
        """The last stage's log-likelihood, weighted and summed, with any external table's.

        Parameters
        ----------
        linear : (n,) array
            Each patient's log odds of a true outcome of 1, from any model.
        rates : (gamma10, gamma01), optional
            Each is a number, or an array that broadcasts against `surrogate`. They may be left out
            if both are fixed or known.

        Returns
        -------
        Array
            A scalar, which can be differentiated by both. It leaves out any prior.
        """
        model, study = self._model, self._study
        if rates is None and model.estimated_rates:
            raise InputError(
                f"log_likelihood needs rates=(gamma10, gamma01), since {model.estimated_rates[0]} "
                "is not fixed. Those of solve() are one choice."
            )
        rates = rates_at(model, study, study.starts[0]) if rates is None else rates
        shape = study.patients["surrogate"].shape
        try:
            gamma10, gamma01 = (jnp.broadcast_to(jnp.asarray(r, float), shape) for r in rates)
        except (TypeError, ValueError) as error:
            raise InputError(
                "rates must be (gamma10, gamma01): two numbers, or two arrays that broadcast "
                f"against the surrogate's shape {shape}."
            ) from error
        return _log_likelihood(self, self._each("linear", linear), gamma10, gamma01)

    @in_float64
    def log_prior(self, coefficients: ArrayLike) -> Scalar:
        """The log density, less a constant, of the fit's prior at the last stage's coefficients.

        It is 0 with no ``penalty=``. `solve` adds it, so a penalty can take it away again.
        """
        study = self._study
        if study.prior is None:
            return jnp.zeros(())
        standardised = to_standard(study) @ jnp.asarray(coefficients, float)
        own = slice(len(standardised))
        return -standardised @ study.prior.precision[own, own] @ standardised / 2

    @in_float64
    def solve(
        self,
        *,
        penalty: Callable[[Array, Array], Any] | None = None,
        l1: Mapping[str, Any] | None = None,
        outcome: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> LastStage:
        """Fit the last stage by maximum likelihood, with the safeguards of `fit`.

        Parameters
        ----------
        penalty : callable, optional
            ``penalty(coefficients, rates)`` gives a smooth function of the last stage's
            coefficients and the rates, which is subtracted from the log-likelihood.
        l1 : dict, optional
            From labels of the last stage to the lasso's strength for each. That times the
            coefficient's absolute value is subtracted too. The strengths may be computed from the
            data, as for the adaptive lasso. The covariance ignores this shrinkage.
        outcome : (n,) array, optional
            Outcomes to take as true for everyone, in a logistic regression with no rates. They may
            be fractional, and NaN leaves a patient out.
        weights : (n,) array, optional
            Analysis weights, such as balancing weights, which multiply the problem's own. Their
            scale does not matter. The covariance is then a sandwich, which takes them as known.

        Returns
        -------
        LastStage
            After a failure, such as separation, its numbers are NaN, and a `Method` fails with that
            cause. It has these members.

            - ``coefficients``, which are those of ``stages[-1].design``.
            - ``rates``, which is ``(gamma10, gamma01)``.
            - ``covariance``, of the coefficients alone. It allows for estimating the rates.
            - ``chance_true``, which is P(Y = 1) given each patient's record.
            - ``log_evidence``, Laplace's log marginal likelihood, less constants.
            - ``draw(key)``, this result at parameters drawn from their sampling distribution.
        """
        model, study, record = self._model, self._study, self._record
        if outcome is not None:
            model, study = taking_as_true(model, study, self._each("outcome", outcome))
        if weights is not None:
            model, study = replace(model, model_based=False), self._weighted(study, -1, weights)
        function = None
        if penalty is not None:
            rates = jax.eval_shape(partial(rates_at, model), study, study.starts[0])
            function = traced("penalty", penalty, (), jnp.zeros(study.outcome_design.width), rates)
            _check_indices(penalty, study.outcome_design.width, rates.shape)
        start = record and record.warm_start(outcome is not None, penalty is not None)
        last = solve_last_stage(model, study, self._dropout, function, self._lasso(l1), start)
        if record and record.is_open:
            record.solves.append(last)
            if outcome is None:
                record.likelihood, record.is_maximum = last, not (penalty or l1) and weights is None
        return last

    @in_float64
    def backwards(
        self,
        last: Any,
        *,
        gain: Callable[[Array, Array], Any] | None = None,
        weights: Sequence[ArrayLike | None] | None = None,
    ) -> tuple[Parameters, Matrix]:
        """Fit each earlier stage to the best that the next one can reach.

        Parameters
        ----------
        last : LastStage, array or pair
            What `solve` gave; or the last stage's coefficients, which are then taken as known; or
            ``(coefficients, covariance)``; or each patient's ``(treatment_free, blip)`` values from
            a model of your own, with `blip` in the shape of the stage's treatment. The last stage's
            coefficients are then those that come closest to these values.
        gain : callable, optional
            ``gain(blip, variance)`` replaces ``abs(blip)`` in every pseudo-outcome, patient by
            patient. With more than two arms, `blip` is the best arm's. Errors hold `variance`
            fixed.
        weights : list of (n,) arrays, optional
            Analysis weights as in `solve`, or None, for each stage but the last, from the first.

        Returns
        -------
        coefficients, covariance : Array
            Of every stage, in the order of `labels`, with the stacked sandwich.
        """
        model, study = self._model, self._study
        if isinstance(last, LastStage):
            model, study = last._model, last._study._replace(counts=study.counts)
            given = Last(last.coefficients, last.covariance, last._search.best)
        else:
            model, study = taking_as_true(model, study, study.patients["outcome"])
            given = self._own_last_stage(last)
        earlier = len(study.stages) - 1
        if weights is not None and not (isinstance(weights, Sequence) and len(weights) == earlier):
            raise InputError(
                f"backwards needs weights= as a list, with an array or None for each of the "
                f"{earlier} earlier stage(s). The last stage's go to solve."
            )
        for index, each in enumerate(weights or ()):
            study = study if each is None else self._weighted(study, index, each)
        function = None
        if gain is not None:
            blips = jnp.zeros(len(study.counts))
            function = traced("gain", gain, blips.shape, blips, blips)
        stages = solve_backwards(model, study, self._dropout, given, function)
        size = len(self.labels)
        covariance = stages.covariance[:size, :size]
        if self._record and self._record.is_open:
            is_joint = last is self._record.likelihood  # Its covariance covers the rates too.
            self._record.has_own_values |= given.values is not None
            self._record.passes.append((covariance if is_joint else None, stages))
        return stages.coefficients, covariance

    def _weights_at(self, index: int) -> PerPatient:
        fitted = FittedAt(self._study, parameters_of(self._dropout))
        return jnp.asarray(stage_weights(self._model, self._study, fitted, index))

    def _weighted(self, study: Study, index: int, weights: ArrayLike) -> Study:
        """The study with one stage's patients weighted. The solvers need a mean weight of 1."""
        before, stages = study.weights_at(index), list(study.stages)
        weights = jnp.where(before > 0, self._each("weights", weights), 0.0)
        weights = jnp.where(weights >= 0, weights, jnp.nan) * before.sum() / (before @ weights)
        stages[index] = stages[index]._replace(fitted=weights)
        return study._replace(stages=tuple(stages))

    def _each(self, name: str, values: Any) -> PerPatient:
        values = jnp.asarray(getattr(values, "values", values), float)
        rows = len(self._study.counts)
        if values.shape != (rows,):
            raise InputError(
                f"{name} must have a value for each of the problem's {rows:,} patients, but its "
                f"shape is {values.shape}."
            )
        return values

    def _lasso(self, l1: Any) -> dict[int, Scalar]:
        labels = self.labels[-self._study.outcome_design.width :]
        if not isinstance(l1, Mapping | None):
            raise InputError(f"l1 must be a dict from labels to strengths: {{{labels[-1]!r}: 20}}.")
        for label, strength in (l1 or {}).items():
            if label not in labels:
                raise InputError(
                    f"l1 names {label!r}, which is no coefficient of the last stage."
                    f"{suggestion(label, labels)} Those are {listing(labels, 30)}."
                )
            if jnp.ndim(strength) or (is_number(strength) and not 0 <= strength < jnp.inf):
                raise InputError(f"l1 needs one finite strength of at least 0 for {label!r}.")
        return {labels.index(k): jnp.asarray(strength, float) for k, strength in (l1 or {}).items()}

    def _own_last_stage(self, last: Any) -> Last:
        stage, weights = self._study.stages[-1], self.weights
        width, treatment = stage.design.width, self.stages[-1].treatment.shape
        is_pair = isinstance(last, tuple | list) and len(last) == 2 and jnp.ndim(last[0]) > 0
        parts = [jnp.asarray(part, float) for part in (last if is_pair else [last])]
        shapes, known = [part.shape for part in parts], jnp.zeros((width, width))
        if shapes in ([(width,)], [(width,), (width, width)]):
            return Last(parts[0], parts[1] if is_pair else known)
        if shapes != [weights.shape, treatment]:
            raise InputError(
                f"backwards takes the result of solve, or the last stage's {width} coefficients, "
                f"or those with their covariance, or (treatment_free, blip) values of shapes "
                f"{weights.shape} and {treatment}. It was given {' and '.join(map(str, shapes))}."
            )
        values = Values(parts[0], parts[1].reshape(len(weights), -1).T)
        return Last(nearest_coefficients(stage, values, weights), known, values=values)


def _check_indices(penalty: Callable[..., Any], width: int, shape: tuple[int, ...]) -> None:
    """JAX takes an index past the end for the last one, whereas NumPy says so."""
    # A penalty that needs JAX's own arrays fails on NumPy's, and is left unchecked.
    with suppress(AttributeError, TypeError), np.errstate(all="ignore"):
        try:
            penalty(np.zeros(width), np.zeros(shape))
        except IndexError as error:
            raise InputError(
                f"A penalty is given the last stage's {width} coefficients alone, whose names are "
                f"problem.labels[-{width}:], and then the rates: {error}."
            ) from error


def problem_of(model: Model, study: Study, record: Record | None = None) -> Problem:
    model = replace(model, procedure=None, takes_float32=True)
    return Problem(model, study, _solve_dropout(model, study), record)


@partial(jax.jit, static_argnums=0)
def _solve_dropout(model: Model, study: Study) -> Solutions:
    return solve_blocks(dropout_blocks(model, study), study)


@jax.jit
def _log_likelihood(problem: Problem, linear: PerPatient, gamma10: Array, gamma01: Array) -> Scalar:
    study, weights = problem._study, problem.weights
    # Whatever a row of no weight holds, it must not reach a derivative.
    surrogate, outcome, linear = (
        jnp.where(weights > 0, values.T, filler).T
        for values, filler in (
            (problem.surrogate, jnp.nan),
            (problem.outcome, jnp.nan),
            (linear, 0),
        )
    )
    total = weights @ jax.vmap(log_chance_of_record)(linear, gamma10, gamma01, surrogate, outcome)
    if study.external is None:
        return total
    tables = study.external
    for truth, rate in enumerate((gamma10, gamma01)):
        mean = jnp.reshape(weights @ rate / weights.sum(), -1)[: len(tables)]
        errors, others = tables[:, truth, 1 - truth], tables[:, truth, truth]
        total += (xlogy(errors, mean) + xlogy(others, 1 - mean)).sum()
    return total
