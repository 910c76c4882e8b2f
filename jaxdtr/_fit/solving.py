"""Solving an analysis once, with every safeguard."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxdtr._common.errors import FitError
from jaxdtr._fit.batch.kernel import call
from jaxdtr._fit.estimates import Estimates
from jaxdtr._fit.failures import check_estimator, raise_if_failed, raise_if_screened
from jaxdtr._fit.host import on_host
from jaxdtr._fit.intervals import TidyColumns, critical_value, standard_errors, wald
from jaxdtr._fit.padding import pad_study, tuning_for
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.naive import NAIVE
from jaxdtr._model.estimators.registry import learner_for
from jaxdtr._model.matrices.layout import Rules
from jaxdtr._model.preparation import prepare
from jaxdtr.core._estimators.nuisance import chances_by_model
from jaxdtr.core._estimators.stack import contributions
from jaxdtr.core._fits.full import Estimate, estimate
from jaxdtr.core._fits.search import diverged
from jaxdtr.core._fits.warm_start import WarmStart
from jaxdtr.core._inference.clusters import (
    ClusterCorrection,
    cluster_correction,
    coefficient_sets,
    joint_df,
    stage_allowances,
)
from jaxdtr.core._inference.upper_limits import UpperLimits, at_upper_limits
from jaxdtr.core._outcome import OutcomeModel
from jaxdtr.core._predictors import FittedAt
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE
from jaxdtr.core._study import Model, Study, belongs_to
from jaxdtr.core._types import Status

# A solver leaves a rate on the boundary at rounding error, far below this.
ZERO_RATE = 1e-7
LIKELIHOOD_DROP = 1.9207  # half of chi-squared's 95% point
_NEGLIGIBLE_RATE = 0.01


def snap_rates(reported: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Set each rate on the boundary to exactly 0, in place."""
    rates = reported[..., positions]
    reported[..., positions] = np.where(rates < ZERO_RATE, 0.0, rates)
    return reported


def rate_parameters(model: Model, study: Study) -> np.ndarray:
    """Two masks over the outcome model's parameters: constant rates, and rate formulas."""
    kinds = model.rates_named("constant"), model.rates_named("regression")
    return np.array([belongs_to(model, study, names) for names in kinds])


def is_uncertain_zero(kinds: np.ndarray, warm_start: WarmStart) -> np.ndarray:
    """Whether a rate is estimated at 0 on so little evidence that it may well be larger.

    `kinds` comes from `rate_parameters`. `warm_start` is the solution of one fit or of many.
    """
    constant, formula = kinds
    variances = np.diagonal(warm_start.inverse_hessian, axis1=-2, axis2=-1)
    # A constant rate's odds are the square of its parameter, so the loss rises at least as fast as
    # odds / (2 * variance). That bounds the odds at the rate's upper confidence limit.
    could_be_large = 2 * LIKELIHOOD_DROP * variances > _NEGLIGIBLE_RATE
    is_zero = np.square(warm_start.parameters) < ZERO_RATE
    has_diverged = formula & (variances > FLAT_VARIANCE)
    return (constant & is_zero & could_be_large | has_diverged).any(axis=-1)


def boundary_covariance(shifts: np.ndarray) -> np.ndarray:
    """A covariance whose 95% intervals reach as far as each row of shifts does."""
    scaled = shifts.__array_namespace__().nan_to_num(shifts) / critical_value(0.95)
    return scaled.swapaxes(-1, -2) @ scaled


def cluster_correction_of(analysis: Analysis) -> ClusterCorrection:
    """The small-sample correction for clusters. With no clusters, it changes nothing."""
    study, model = analysis.study, analysis.settings.model
    if study.clusters is None:
        return ClusterCorrection(None, np.full(len(analysis.layout), np.inf))
    with on_host():
        sets = list(coefficient_sets(model, study))
        for index in range(len(study.stages)):
            if sets[2 * index].seen + sets[2 * index + 1].seen < 0.5:
                raise FitError(
                    f"Every term of stage {index + 1} marks out single clusters of "
                    f"{analysis.settings.cluster!r}, which leaves nothing to estimate errors from. "
                    "Give it fewer terms, or leave cluster= out.",
                    "not_identified",
                )
        return cluster_correction(model, study)


def attempt(model: Model, study: Study, needs_errors: bool = True) -> tuple[Estimate, bool]:
    """A fit, failed or not, and whether it fell back on L-BFGS."""
    result = _estimate(model, study, needs_errors)
    if result.status == Status.NOT_CONVERGED and model.solver == "newton":
        second = _estimate(replace(model, solver="lbfgs"), study, needs_errors)
        if second.status == Status.CONVERGED:
            return second, True
    return result, False


def _estimate(model: Model, study: Study, needs_errors: bool) -> Estimate:
    if model.solver != "newton" or model.procedure:  # These run only inside a compiled program.
        return call(estimate, (model,), pad_study(study), tuning=tuning_for(study))
    with on_host():
        return estimate(model, study, needs_errors=needs_errors)


@dataclass(frozen=True)
class SolvedAnalysis:
    """An analysis with its converged fit, and what is computed from the two on demand."""

    analysis: Analysis
    estimate: Estimate
    used_fallback: bool
    level: float = field(default=0.95, kw_only=True)  # of the intervals in a summary or a report
    like: "SolvedAnalysis | None" = field(default=None, kw_only=True)  # a fit of the same design

    @property
    def parts(self) -> tuple["SolvedAnalysis", ...]:
        """The fit to each imputation, or else itself."""
        return (self,)

    @cached_property
    def values(self) -> np.ndarray:
        return snap_rates(np.array(self.estimate.reported), self.analysis.layout.rates)

    @cached_property
    def rule(self) -> Rules:
        return self.analysis.layout.rule(self.values, self.estimate.rules)

    @cached_property
    def unshrunk(self) -> "SolvedAnalysis | None":
        """The likelihood's own fit, which is the one to test with if this one's method shrinks."""

        def plain(analysis: Analysis) -> Analysis:
            settings = analysis.settings
            return prepare(analysis.frame, settings.learning.with_outcome_model(settings))

        return solve(self.analysis.each(plain)) if self.analysis.settings.method.shrinks else None

    @cached_property
    def at_boundary(self) -> list[int]:
        """The positions of estimated rates that are 0."""
        layout = self.analysis.layout
        return [k for k in layout.rates if not layout[k].is_fixed and self.values[k] == 0]

    @cached_property
    def diverged_rates(self) -> list[str]:
        """The rate formulas whose coefficients are infinite, as some group's rate is 0."""
        model, study = self.analysis.settings.model, self.analysis.study
        infinite = diverged(model, study, self.estimate.outcome_fit.inverse_hessian)
        return [k for k in model.estimated_rates if infinite[belongs_to(model, study, [k])].any()]

    @cached_property
    def upper_limits(self) -> UpperLimits | None:
        """The fits with each estimated rate at its upper limit, if one at 0 may well be larger."""
        analysis, warm_start = self.analysis, self.estimate.outcome_fit
        model = analysis.settings.model
        if not is_uncertain_zero(rate_parameters(model, analysis.study), warm_start):
            return None
        with on_host():
            return at_upper_limits(model, analysis.study, warm_start, LIKELIHOOD_DROP)

    @cached_property
    def cluster_correction(self) -> ClusterCorrection:
        return self.like.cluster_correction if self.like else cluster_correction_of(self.analysis)

    def _with_blanks(self, covariance: Any) -> np.ndarray:
        """With NaN for a parameter on the boundary, which has no standard error."""
        layout, covariance = self.analysis.layout, (covariance + covariance.T) / 2
        infinite = [k for name in self.diverged_rates for k in layout.where(0, name)]
        blank = self.at_boundary + infinite
        covariance[blank, :] = covariance[:, blank] = np.nan
        return covariance

    @cached_property
    def plain_covariance(self) -> np.ndarray:
        return self._with_blanks(self.estimate.covariance)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The sandwich, widened for few clusters and for a rate of 0 that may well be larger."""
        covariance = self._with_blanks(self.cluster_correction.apply(self.estimate.covariance))
        if self.upper_limits is None:
            return covariance
        return covariance + boundary_covariance(np.asarray(self.upper_limits.shift))

    @property
    def has_errors(self) -> bool:
        """False for a user's method that gives no covariance."""
        return not np.isnan(self.estimate.covariance[0, 0])

    @property
    def is_maximum(self) -> bool:
        """False if a user's method did not take its rates from the outcome model's own maximum."""
        return not np.isnan(self.estimate.outcome_fit.inverse_hessian).any()

    @property
    def has_rates(self) -> bool:
        """False if there are none, or a user's method did not estimate them."""
        rates = self.values[self.analysis.layout.rates]
        return bool(len(rates)) and not np.isnan(rates).any()

    @property
    def df(self) -> np.ndarray:
        return self.cluster_correction.df

    def wald(self, level: float) -> TidyColumns:
        return wald(self.values, standard_errors(self.covariance), level, self.df)

    def coefficients(self, index: int) -> np.ndarray:
        return self.values[self.analysis.layout.where(index + 1)]

    def blip(self, index: int) -> np.ndarray:
        return self.values[self.analysis.layout.where(index + 1, "blip")]

    def blip_covariance(self, index: int) -> np.ndarray:
        positions = self.analysis.layout.where(index + 1, "blip")
        return self.covariance[np.ix_(positions, positions)]

    @on_host()
    def joint_df(self, positions: np.ndarray) -> float:
        return float(joint_df(self.analysis.settings.model, self.analysis.study, positions))

    @cached_property
    @on_host()
    def allowances(self) -> tuple[Any, Any]:
        return stage_allowances(self.analysis.settings.model, self.analysis.study)

    @cached_property
    def stage_df(self) -> np.ndarray:
        """For each stage, the degrees of freedom of anything made of its coefficients."""
        return self.allowances[1]

    @cached_property
    @on_host()
    def kept_variance(self) -> list[np.ndarray]:
        """For each stage's blips, the share of each direction's variance that a sandwich keeps."""
        model, study = self.analysis.settings.model, self.analysis.study
        if study.clusters is None:
            return [np.ones(1)] * len(study.stages)
        blips = list(coefficient_sets(model, study))[1 : 2 * len(study.stages) : 2]
        return [np.linalg.eigvalsh(each.kept) for each in blips]

    @cached_property
    def stage_weights(self) -> np.ndarray:
        """Each row's weight at each stage, as (stages, rows), including the weights for dropout."""
        model, study = self.analysis.settings.model, self.analysis.study
        if not model.weighs_dropout:
            return np.array([study.weights_at(index) for index in range(len(study.stages))])
        return self.contributions.stage_weights

    @property
    def weighs_dropout(self) -> bool:
        """Whether a model of dropout changed anyone's weight."""
        plain = [self.analysis.study.weights_at(k) for k in range(len(self.stage_weights))]
        return not np.allclose(self.stage_weights, plain, rtol=1e-4, atol=0)

    @property
    def outcome_weights(self) -> np.ndarray:
        if self.analysis.settings.model.weighs_validated:
            return self.contributions.outcome_weights
        return self.stage_weights[-1]

    @cached_property
    @on_host()
    def contributions(self) -> Any:
        """The core's `Contributions` at the solution."""
        model, study = self.analysis.settings.model, self.analysis.study
        return contributions(model, study, self.estimate.outcome_fit.parameters)

    @property
    def fitted(self) -> FittedAt:
        """Each block's predictors at the solution, to be read on the host."""
        roots = {name: each.parameters for name, each in self.estimate.warm_starts.items()}
        return FittedAt(self.analysis.study, roots)

    @cached_property
    @on_host()
    def chances(self) -> dict[str, list[Any]]:
        """The chances by each of the nuisance models that the estimates rest on."""
        return chances_by_model(self.analysis.study, self.fitted)

    @property
    def log_likelihood(self) -> float:
        analysis = self.analysis
        if not analysis.settings.model.is_likelihood:
            return np.nan
        return float(self.estimate.log_likelihood * analysis.weights[analysis.used].mean())

    @cached_property
    @on_host()
    def patient_parameters(self) -> dict[str, Any]:
        """Each complete row's linear predictor, rates and other parameters."""
        model, study = self.analysis.settings.model, self.analysis.study
        return OutcomeModel(model, study).natural(self.estimate.outcome_fit.parameters)


@dataclass(frozen=True)
class PooledAnalysis(SolvedAnalysis):
    """The fits to a study's imputations. Its estimates and errors are pooled by Rubin's rules.

    What is asked about single patients is answered from the first imputation, whose `estimate` it
    has. A question that averages over patients must be asked of each of its `parts`, and pooled.
    """

    fits: tuple[SolvedAnalysis, ...]

    @property
    def parts(self) -> tuple[SolvedAnalysis, ...]:
        return self.fits

    @cached_property
    def pooled(self) -> Estimates:
        return Estimates.pooled([Estimates(e.values, e.covariance, df=e.df) for e in self.fits])

    @cached_property
    def values(self) -> np.ndarray:
        return self.pooled.values

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.pooled.covariance

    @property
    def df(self) -> np.ndarray:
        return self.pooled.rows().df

    @cached_property
    def stage_df(self) -> np.ndarray:
        where, complete = self.analysis.layout.where, enumerate(self.fits[0].stage_df, 1)
        blips = [self.pooled.take(where(k, "blip"))._replace(df=df) for k, df in complete]
        return np.array([each.joint_df() for each in blips])

    @property
    def log_likelihood(self) -> float:
        return np.nan if self.fits[1:] else self.fits[0].log_likelihood


def _pooled(analysis: Analysis, imputations: Sequence[Analysis]) -> PooledAnalysis:
    fits, errors = [], []
    for each in imputations:
        try:
            fits.append(solve(each))
        except FitError as error:
            errors.append(error)
    if errors:  # The rest are no fair sample of the imputations, so they are not pooled.
        count = f"{len(errors):,} of {len(imputations):,} imputations could not be fitted."
        raise FitError(f"{count} {errors[0]}", errors[0].diagnosis) from errors[0]
    if fits[0].estimate.rules:
        instead = "Each imputation would have its own. Leave the rule out, or missing=."
        analysis.refuse_imputed("A method that returns a rule", instead)
    used_fallback = any(each.used_fallback for each in fits)
    return PooledAnalysis(analysis, fits[0].estimate, used_fallback, tuple(fits))


def solve(analysis: Analysis) -> SolvedAnalysis:
    if analysis.imputed:
        return _pooled(analysis, analysis.imputed.analyses)
    check_estimator(analysis)
    raise_if_screened(analysis)
    result, used_fallback = attempt(analysis.settings.model, analysis.study)
    raise_if_failed(analysis, result)
    return SolvedAnalysis(analysis, result, used_fallback)


def naive_fit(analysis: Analysis) -> SolvedAnalysis:
    """The fit to the same patients and formulas that ignores misclassification."""
    return solve(analysis.each(as_naive))


def as_naive(analysis: Analysis) -> Analysis:
    """One table's analysis with the surrogate taken as true."""
    unvalidated: Any = {"validation_chance": None, "models_validation": False, "reference": None}
    learner = learner_for(analysis.settings.learning.name)
    settings = replace(analysis.settings, method=NAIVE, learning=learner, rates=(), **unvalidated)
    settings = replace(settings, shrunk_rates=(), undecided=(), chosen=None)
    if settings.model.is_mean_only:  # It has no coefficients to penalise.
        settings = replace(settings, penalty=None)
    return prepare(analysis.patients, settings)
