"""Fitting one study at many known rates."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdtr._common.checks import is_number, no_such_option
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, raise_warnings, warn
from jaxdtr._fit.batch.kernel import call
from jaxdtr._fit.failures import check_estimator
from jaxdtr._fit.host import on_host
from jaxdtr._fit.solving import attempt
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.checks.chances import weight_notes
from jaxdtr._model.checks.design import design_notes
from jaxdtr._model.estimators.registry import AUTO, correction_for
from jaxdtr._model.options.rates import Rates
from jaxdtr._model.options.settings import OPTIONS, Settings
from jaxdtr._model.preparation import prepare
from jaxdtr.core._blocks import parameters_of, solve_blocks
from jaxdtr.core._estimators.nuisance import chances_by_part, staying_blocks
from jaxdtr.core._fits.full import Estimate
from jaxdtr.core._fits.refits import Replicate, screen_each
from jaxdtr.core._predictors import FittedAt
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._study import staying_name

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
    stages: Any, surrogate: Any, options: dict[str, Any], count: str, varied: Collection[str]
) -> Settings:
    """The settings to refit with the `varied` rates known, each set to 0 for a start.

    `count` is the name of the caller's option for the number of replicates.
    """
    if "rates" in options and len(varied) == len(RATE_NAMES):
        raise InputError("Give the rates here as gamma10= and gamma01=, not as rates=.")
    known = [*RATE_NAMES, *_ACCURACIES, count, "seed", "executor", "checkpoint", "chunk_size"]
    known += ["progress", *(name for name in OPTIONS if name != "rates")]
    for name in options.keys() - {*known, "rates"}:
        raise no_such_option(name, known)
    options = {"method": AUTO} | options
    if not varied:
        return make_settings(stages, surrogate, **options)
    correction = correction_for(options["method"])
    if correction.rests_on_validation or options.get("validation_chance") is not None:
        raise InputError(
            "The design-based method and validation_chance assume no rates, so there are none to "
            "vary. Use jaxdtr.fit."
        )
    if not isinstance(rates := options.get("rates") or Rates(), Rates) or not rates.shared:
        raise InputError("A rate that is varied is shared by all the readings, so give one Rates.")
    rates = replace(rates, **dict.fromkeys(varied, 0.0))  # type: ignore[arg-type]
    options = {**options, "rates": rates}
    settings = make_settings(stages, surrogate, **options)
    if not settings.method.rates:
        raise InputError(f"The {settings.method.name} method has no rates to vary.")
    return replace(settings, varies_rates=True)


def checked_analysis(data: Any, settings: Settings) -> Analysis:
    """The analysis, after the warnings that would be the same under any assumptions."""
    analysis = prepare(data, settings)
    check_estimator(analysis)
    raise_warnings([*design_notes(analysis), *dropout_notes(analysis)])
    return analysis


@on_host()
def dropout_notes(analysis: Analysis) -> list[Note]:
    """The weights for dropout are the same at every rate, so they are checked once."""
    study = analysis.study
    solutions = solve_blocks(staying_blocks(study, range(len(study.stages))), study)
    fitted, names = (
        FittedAt(study, parameters_of(solutions)),
        map(staying_name, range(len(study.stages))),
    )
    chances = {name: chances_by_part(study, fitted, name) for name in names}
    return list(weight_notes(analysis.settings, study, chances))


def rate_inputs(rates: np.ndarray) -> Replicate:
    return Replicate({"gamma10": rates[:, 0], "gamma01": rates[:, 1]})


def screen_rates(analysis: Analysis, rates: np.ndarray) -> np.ndarray:
    """For each (gamma10, gamma01), the status code of what the data say against it, or 0."""
    outcomes = analysis.study._replace(extra_designs=(), nuisance={}, separate_design=None)
    model = analysis.settings.model
    return call(screen_each, (model,), outcomes, rate_inputs(rates), tuning="run_fast")


def warn_if_rates_unused(analysis: Analysis, values: np.ndarray) -> None:
    """Warn of a user's method that is refitted at many rates, and may never have read them."""
    rates = values[:, analysis.layout.rates]
    if rates.size and np.isnan(rates).all():
        warn(
            f"The method {analysis.settings.method.name!r} did not solve the likelihood outside a "
            "loop, so it may ignore the rates that are being varied, and the results would then "
            "show no sensitivity to them. Take its rates from problem.solve().rates."
        )


def at_rates(analysis: Analysis, rates: np.ndarray) -> Analysis:
    """The same analysis with another (gamma10, gamma01)."""
    known = analysis.study.known | dict(zip(RATE_NAMES, rates, strict=True))
    return analysis.with_study(known=known)


def attempt_at(analysis: Analysis, rates: np.ndarray) -> Estimate:
    """One fit at these rates, which counts as failed if the data contradict them."""
    estimate, _ = attempt(analysis.settings.model, at_rates(analysis, rates).study)
    return estimate._replace(status=screen_rates(analysis, rates[None])[0] or estimate.status)
