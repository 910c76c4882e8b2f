"""Fitting one study at many known rates."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from jaxdtr._common.checks import is_number, no_such_option
from jaxdtr._common.errors import InputError, warn
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.kernel import call
from jaxdtr._fit.batch.runner import Execution, run
from jaxdtr._fit.refits import converged_values, estimate_job
from jaxdtr._fit.solving import attempt
from jaxdtr._model.analysis import Analysis, prepare
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.cautions import design_cautions
from jaxdtr._model.options.rates import Rates
from jaxdtr._model.options.settings import INTERNAL, Settings
from jaxdtr.core._fits.full import Estimate
from jaxdtr.core._fits.refits import Replicate, screen_each
from jaxdtr.core._rates import RATE_NAMES

_ACCURACIES = ("specificity", "sensitivity")


def rates_or_accuracies(*given: Any) -> dict[str, Any]:
    """From gamma10, gamma01, specificity and sensitivity, the one of each pair that was given."""
    chosen: dict[str, Any] = {}
    for name, rate, other, accuracy in zip(RATE_NAMES, given, _ACCURACIES, given[2:], strict=False):
        if accuracy is not None and not (is_number(rate) and rate == 0):
            raise InputError(f"Give {name} or {other}, not both.")
        chosen |= {name: rate} if accuracy is None else {other: accuracy}
    return chosen


def with_known_rates(
    data: Any, stages: Any, surrogate: Any, options: dict[str, Any], count: str
) -> Analysis:
    """`count` is the caller's own option for how many replicates to run."""
    if "rates" in options:
        raise InputError("Give the rates here as gamma10= and gamma01=, not as rates=.")
    own = [*RATE_NAMES, *_ACCURACIES, count, "seed", "executor", "checkpoint", "chunk_size"]
    known = [
        *own,
        "progress",
        *(each.name for each in fields(Settings) if each.name not in ("rates", *INTERNAL)),
    ]
    for name in options.keys() - set(known):
        raise no_such_option(name, known)
    if options.get("method") == "design_based" or options.get("validation_chance") is not None:
        raise InputError(
            "The design-based method and validation_chance assume no rates, so there are none to "
            "vary. Use jaxdtr.fit."
        )
    settings = make_settings(stages, surrogate, rates=Rates(0, 0), **options)
    if not settings.method.rates:
        raise InputError(f"The {settings.method.name} method has no rates to vary.")
    analysis = prepare(data, settings)
    for caution in design_cautions(analysis):
        warn(caution)
    return analysis


def rate_inputs(rates: np.ndarray) -> Replicate:
    return Replicate({"gamma10": rates[:, 0], "gamma01": rates[:, 1]})


def screen_rates(analysis: Analysis, rates: np.ndarray) -> np.ndarray:
    """For each (gamma10, gamma01), the status code of what the data say against it, or 0."""
    outcomes = analysis.study._replace(extra_designs=(), nuisance={}, own_design=None)
    return call(
        screen_each, (analysis.settings.model,), outcomes, rate_inputs(rates), tuning="run_fast"
    )


def fit_at(analysis: Analysis, rates: np.ndarray, execution: Execution) -> Arrays:
    """Whole fits, NaN where they fail."""
    job = estimate_job(analysis, len(rates), lambda items: rate_inputs(rates[items]))
    (fits,) = run([job], execution, "Grid")
    screened = screen_rates(analysis, rates)
    fits["status"] = np.where(screened == 0, fits["status"], screened)
    scale = np.sqrt(analysis.cluster_correction.inflation)
    fits["covariance"] *= np.outer(scale, scale)
    fits["covariance"][fits["status"] != 0] = np.nan
    return fits | {"reported": converged_values(fits)}


def at_rates(analysis: Analysis, rates: np.ndarray) -> Analysis:
    """The same analysis with another (gamma10, gamma01)."""
    known = dict(zip(RATE_NAMES, rates, strict=True))
    return replace(analysis, study=analysis.study._replace(known=known))


def attempt_at(analysis: Analysis, rates: np.ndarray) -> Estimate:
    """One fit, failed or not, whose status has what the data say against the rates."""
    estimate, _ = attempt(analysis.settings.model, at_rates(analysis, rates).study)
    return estimate._replace(status=screen_rates(analysis, rates[None])[0] or estimate.status)
