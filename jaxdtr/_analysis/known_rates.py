"""Fitting one study at many known rates."""

from typing import Any

import numpy as np

from jaxdtr._analysis.notes import design_cautions
from jaxdtr._analysis.problem import Problem, prepare
from jaxdtr._analysis.rates import Rates
from jaxdtr._analysis.settings import make_settings
from jaxdtr._analysis.tasks import converged_values, estimate_job
from jaxdtr._batch.checkpoint import Arrays
from jaxdtr._batch.kernel import call
from jaxdtr._batch.runner import Execution, run
from jaxdtr._errors import InputError, warn
from jaxdtr.core._replicates import Lane, screen_each


def problem_with_known_rates(
    data: Any, stages: Any, surrogate: Any, options: dict[str, Any]
) -> Problem:
    if "rates" in options:
        raise InputError("Give the rates here as gamma10= and gamma01=, not as rates=.")
    settings = make_settings(stages, surrogate, rates=Rates(0, 0), **options)
    if not settings.method.rates:
        raise InputError(f"The {settings.method.name} method has no rates to vary.")
    problem = prepare(data, settings)
    for caution in design_cautions(problem):
        warn(caution)
    return problem


def rate_lanes(rates: np.ndarray) -> Lane:
    return Lane({"gamma10": rates[:, 0], "gamma01": rates[:, 1]})


def screen_rates(problem: Problem, rates: np.ndarray) -> np.ndarray:
    """For each (gamma10, gamma01), the status code of what the data say against it, or 0."""
    outcomes = problem.study._replace(stages=(), extra_designs=())
    return call(
        screen_each, (problem.settings.model,), outcomes, rate_lanes(rates), tuning="run_fast"
    )


def fit_at(problem: Problem, rates: np.ndarray, execution: Execution) -> Arrays:
    """Whole fits, NaN where they fail."""
    job = estimate_job(problem, len(rates), lambda items: rate_lanes(rates[items]))
    (fits,) = run([job], execution, "Grid")
    screened = screen_rates(problem, rates)
    fits["status"] = np.where(screened == 0, fits["status"], screened)
    fits["covariance"][fits["status"] != 0] = np.nan
    return fits | {"reported": converged_values(fits)}
