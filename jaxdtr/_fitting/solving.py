"""Solving an analysis once, with every safeguard."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxdtr._batch import Tuning, call
from jaxdtr._fitting.analysis import Analysis
from jaxdtr._fitting.failures import raise_if_failed, raise_if_screened
from jaxdtr._fitting.padding import pad_study
from jaxdtr.core import Status
from jaxdtr.core._engine import (
    Estimate,
    Model,
    Study,
    belongs_to,
    estimate,
    patient_parameters,
    ran_off,
)

# A solver leaves a rate on the boundary at rounding error, far below this.
ZERO_RATE = 1e-7
_MUCH_WORK = 2e8  # rows times parameters squared, past which optimised code repays its compilation


def snap_rates(reported: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Set each rate on the boundary to exactly 0, in place."""
    rates = reported[..., positions]
    reported[..., positions] = np.where(rates < ZERO_RATE, 0.0, rates)
    return reported


def tuning_for(study: Study) -> Tuning:
    return (
        "run_fast" if len(study.counts) * study.starts.shape[1] ** 2 > _MUCH_WORK else "start_soon"
    )


def attempt(model: Model, study: Study) -> tuple[Estimate, bool]:
    """A fit, failed or not, and whether it fell back on L-BFGS."""
    padded = pad_study(study, model=model)
    result = call(estimate, (model,), padded, tuning=tuning_for(study))
    if result.status == Status.NOT_CONVERGED and model.solver == "newton":
        second = call(estimate, (replace(model, solver="lbfgs"),), padded, tuning=tuning_for(study))
        if second.status == Status.CONVERGED:
            return second, True
    return result, False


@dataclass(frozen=True)
class SolvedAnalysis:
    analysis: Analysis
    estimate: Estimate
    used_fallback: bool

    @cached_property
    def values(self) -> np.ndarray:
        return snap_rates(np.array(self.estimate.reported), self.analysis.layout.rates)

    @cached_property
    def at_boundary(self) -> list[int]:
        """The positions of estimated rates that are 0."""
        layout = self.analysis.layout
        return [k for k in layout.rates if not layout[k].is_fixed and self.values[k] == 0]

    @cached_property
    def run_off(self) -> list[str]:
        """The rate formulas whose coefficients are infinite, as some group's rate is 0."""
        model, study = self.analysis.settings.model, self.analysis.study
        lost = ran_off(model, study, self.estimate.anchor.inverse_hessian)
        return [name for name in model.names if lost[belongs_to(model, study, [name])].any()]

    @cached_property
    def covariance(self) -> np.ndarray:
        """NaN for a parameter on the boundary, which has no standard error."""
        layout, raw = self.analysis.layout, np.asarray(self.estimate.covariance)
        covariance = (raw + raw.T) / 2
        blank = [*self.at_boundary, *(k for name in self.run_off for k in layout.where(0, name))]
        covariance[blank, :] = covariance[:, blank] = np.nan
        return covariance

    @property
    def log_likelihood(self) -> float:
        analysis = self.analysis
        if not analysis.settings.model.is_likelihood:
            return np.nan
        return float(self.estimate.log_likelihood * analysis.weights[analysis.used].mean())

    @cached_property
    def by_patient(self) -> dict[str, np.ndarray]:
        """Each complete row's linear predictor, rates and other parameters."""
        study, parameters = self.analysis.study, self.estimate.anchor.parameters
        padded = call(
            patient_parameters, (self.analysis.settings.model,), pad_study(study), parameters
        )
        return {name: values[: len(study.counts)] for name, values in padded.items()}


def solve(analysis: Analysis) -> SolvedAnalysis:
    raise_if_screened(analysis)
    result, used_fallback = attempt(analysis.settings.model, analysis.study)
    raise_if_failed(analysis, result)
    return SolvedAnalysis(analysis, result, used_fallback)
