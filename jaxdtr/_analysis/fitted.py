"""Solving a problem once, with every safeguard."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxdtr._analysis.diagnosis import raise_if_failed, raise_if_screened
from jaxdtr._analysis.padding import pad_study
from jaxdtr._analysis.problem import Problem
from jaxdtr._batch.kernel import Tuning, call
from jaxdtr.core import Status
from jaxdtr.core._estimate import Estimate, estimate
from jaxdtr.core._model import Model, Study, belongs_to
from jaxdtr.core._objective import patient_parameters
from jaxdtr.core._search import ran_off
from jaxdtr.core._shortcut import Anchor

# A solver leaves a rate on the boundary at rounding error, far below this.
ZERO_RATE = 1e-7
_MUCH_WORK = 2e8  # rows times parameters squared, past which optimised code repays its compilation


def snap_rates(reported: np.ndarray, problem_rates: np.ndarray) -> np.ndarray:
    """Set each rate on the boundary to exactly 0, in place."""
    rates = reported[..., problem_rates]
    reported[..., problem_rates] = np.where(rates < ZERO_RATE, 0.0, rates)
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
class Fitted:
    problem: Problem
    estimate: Estimate
    used_fallback: bool

    @cached_property
    def values(self) -> np.ndarray:
        return snap_rates(np.array(self.estimate.reported), self.problem.layout.rates)

    @cached_property
    def at_boundary(self) -> list[int]:
        """The positions of estimated rates that are 0."""
        layout = self.problem.layout
        return [k for k in layout.rates if not layout[k].is_fixed and self.values[k] == 0]

    @cached_property
    def run_off(self) -> list[str]:
        """The rate formulas whose coefficients are infinite, as some group's rate is 0."""
        model, study = self.problem.settings.model, self.problem.study
        lost = ran_off(model, study, self.estimate.anchor.inverse_hessian)
        return [name for name in model.names if lost[belongs_to(model, study, [name])].any()]

    @cached_property
    def covariance(self) -> np.ndarray:
        """NaN for a parameter on the boundary, which has no standard error."""
        layout, raw = self.problem.layout, np.asarray(self.estimate.covariance)
        covariance = (raw + raw.T) / 2
        blank = [*self.at_boundary, *(k for name in self.run_off for k in layout.where(0, name))]
        covariance[blank, :] = covariance[:, blank] = np.nan
        return covariance

    @property
    def anchor(self) -> Anchor:
        return self.estimate.anchor

    @property
    def log_likelihood(self) -> float:
        problem = self.problem
        if not problem.settings.model.is_likelihood:
            return np.nan
        return float(self.estimate.log_likelihood * problem.weights[problem.used].mean())

    @cached_property
    def by_patient(self) -> dict[str, np.ndarray]:
        """Each complete row's linear predictor, rates and other parameters."""
        study, parameters = self.problem.study, self.estimate.anchor.parameters
        padded = call(
            patient_parameters, (self.problem.settings.model,), pad_study(study), parameters
        )
        return {name: values[: len(study.counts)] for name, values in padded.items()}


def solve(problem: Problem) -> Fitted:
    raise_if_screened(problem)
    result, used_fallback = attempt(problem.settings.model, problem.study)
    raise_if_failed(problem, result)
    return Fitted(problem, result, used_fallback)
