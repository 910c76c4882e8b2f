"""The arguments of `fit` as settings: defaults that depend on others, and what cannot combine."""

from dataclasses import fields, replace
from typing import Any

from jaxdtr._common.checks import no_such_option, one_of
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.missing import MissingValues
from jaxdtr._model.options.chances import checked_validation_chance, dropout_formulas, propensities
from jaxdtr._model.options.estimator import (
    BUILT_IN,
    DESIGN_BASED,
    NAIVE,
    ORDINARY,
    Estimator,
    is_built_in,
)
from jaxdtr._model.options.priors import Penalty
from jaxdtr._model.options.rates import for_readings
from jaxdtr._model.options.settings import INTERNAL, Settings
from jaxdtr._model.options.stage import Stage, as_stages


def make_settings(
    stages: Any,
    surrogate: Any = None,
    outcome: str | None = None,
    method: Any = "mle",
    rates: Any = None,
    penalty: Any = None,
    covariance: str | None = None,
    missing_values: Any = (),
    pseudo_outcome: str | None = None,
    dropout: Any = None,
    learning: str = "q_learning",
    propensity: Any = None,
    validation_chance: Any = None,
    **others: Any,
) -> Settings:
    known = [each.name for each in fields(Settings) if each.name not in INTERNAL]
    for name in others:
        if name not in known:
            raise no_such_option(name, known)
    for name in ("outcome", "weights", "cluster", "patient"):
        if not isinstance((others | {"outcome": outcome}).get(name), str | None):
            raise InputError(f"{name} must be the name of a column.")
    readings = tuple(surrogate) if isinstance(surrogate, list | tuple) else (surrogate,)
    readings = () if surrogate is None else readings
    estimator = _estimator(method, readings, outcome)
    if rates is not None and not readings:
        raise InputError("rates= describes a surrogate's errors, but no surrogate= is given.")
    penalty = Penalty() if penalty is True else None if penalty is False else penalty
    if not isinstance(penalty, Penalty | None):
        raise InputError(f"penalty must be True or a jaxdtr.Penalty, not {penalty!r}.")
    stages = as_stages(stages)
    is_g_estimation = one_of("learning", learning, ("q_learning", "g_estimation")) != "q_learning"
    if propensity is not None and not is_g_estimation:
        raise InputError(
            "Q-learning uses no propensity. Give it with learning='g_estimation', or to fit.value."
        )
    settings = Settings(
        stages=stages,
        pseudo_outcome=_scale(pseudo_outcome, stages, is_g_estimation),
        dropout=dropout_formulas(dropout, len(stages)),
        learning=learning,
        propensity=propensities(propensity, len(stages)) if is_g_estimation else (),
        validation_chance=checked_validation_chance(validation_chance),
        surrogate=readings,
        outcome=outcome,
        method=estimator,
        rates=for_readings(rates, readings) if estimator.rates else (),
        penalty=penalty,
        missing_values=MissingValues.parse(missing_values),
        **others,
    )
    by_stage = settings.missing == "by_stage" and not settings.is_validation_only
    if is_g_estimation and dropout is None and by_stage:  # It needs an outcome at every stage.
        settings = replace(settings, dropout=(None,) * len(stages))
    needs_chances = estimator is DESIGN_BASED or settings.model.weighs_validated
    settings = replace(
        settings,
        covariance=_covariance(covariance, settings),
        models_validation=outcome is not None and (needs_chances or validation_chance is not None),
    )
    _check(settings)
    _check_validation(settings)
    if is_g_estimation:
        _check_g_estimation(settings)
    return settings


def _scale(given: str | None, stages: tuple[Stage, ...], is_g_estimation: bool) -> str:
    """That of the earlier stages."""
    if is_g_estimation and given is not None:
        raise InputError(
            "G-estimation has every stage on the risk-difference scale. Leave pseudo_outcome out."
        )
    if given is not None:
        return one_of("pseudo_outcome", given, ("logit", "probability"))
    if is_g_estimation:
        return "risk_difference"
    return "probability" if any(stage.settled for stage in stages) else "logit"


def _covariance(given: str | None, settings: Settings) -> str:
    model = settings.model
    can_use_model = model.is_likelihood and not (settings.is_weighted or model.is_auxiliary)
    if given is None:
        # Under separation the residuals vanish, and a sandwich would be far too small.
        return "model" if settings.penalty and can_use_model else "sandwich"
    if given == "model" and model.is_auxiliary:
        raise InputError(
            "covariance='model' takes the likelihood to be right, which the design-based method "
            "and G-estimation are meant not to do. Leave it out, and the sandwich is used."
        )
    if given == "model" and not can_use_model:
        raise InputError(
            "covariance='model' needs a likelihood, and no weights, clusters or dropout."
        )
    return one_of("covariance", given, ("sandwich", "model"))


def _estimator(method: Any, readings: tuple[str, ...], outcome: str | None) -> Estimator:
    if not readings and outcome is None:
        raise InputError("Name the outcome's column: surrogate=, outcome=, or both.")
    if not isinstance(method, Estimator):
        method = BUILT_IN[one_of("method", method, BUILT_IN)]
        if not readings and method not in (NAIVE, DESIGN_BASED):
            method = ORDINARY
    if not readings and (method.rates or "surrogate" in method.requires):
        raise InputError(f"The {method.name} method needs surrogate=.")
    if outcome is None and ("outcome" in method.requires or method is DESIGN_BASED):
        raise InputError(f"The {method.name} method needs the true outcome: give outcome=.")
    return method


def _check(settings: Settings) -> None:
    one_of("good_outcome", settings.good_outcome, (1, 0))
    one_of("missing", settings.missing, ("by_stage", "drop", "raise"))
    if settings.pseudo_outcome == "logit" and any(stage.settled for stage in settings.stages[1:]):
        raise InputError(
            "A settled outcome is certain, so its logit is infinite. Leave pseudo_outcome out, "
            "and the probability scale is used."
        )
    if settings.is_validation_only and any(stage.settled for stage in settings.stages[1:]):
        raise InputError(
            f"The {settings.method.name} method keeps only the validated, but every settled "
            "outcome is known, so those patients would count for too much. Use another method."
        )
    if settings.dropout and (settings.missing != "by_stage" or settings.is_validation_only):
        raise InputError(
            "dropout= weighs those who stayed at each stage, so it needs missing='by_stage', and "
            "a method that uses the patients who were not validated."
        )
    if not (hasattr(settings.solver, "init") and hasattr(settings.solver, "update")):
        one_of("solver, if not an optax optimiser,", settings.solver, ("newton", "lbfgs"))
    model = settings.model
    if not model.is_likelihood and model.rates_named("constant", "regression"):
        raise InputError(
            "An estimating function can be given fixed or known rates only. To estimate a rate, "
            "make it one of the Estimator's own parameters, with a residual of its own."
        )
    for pair in settings.pairs if settings.penalty else ():
        for name, kind in zip(("gamma10", "gamma01"), pair.kinds, strict=True):
            usable = kind == "constant" and not pair.named("regression", "per_patient")
            if getattr(settings.penalty, name) is not None and not usable:
                raise InputError(f"A Beta prior on {name} needs it estimated, and constant rates.")


def _check_validation(settings: Settings) -> None:
    if settings.validation_chance is None:
        return
    if not settings.surrogate or settings.outcome is None:
        raise InputError(
            "validation_chance is the chance that a surrogate was checked against the true "
            "outcome, so it needs both surrogate= and outcome=."
        )
    if settings.method.requires:
        raise InputError(
            f"The {settings.method.name} method uses no validation_chance. Leave it out, or use "
            "method='design_based'."
        )


def _check_g_estimation(settings: Settings) -> None:
    method = settings.method
    if not is_built_in(method):
        raise InputError(
            f"The estimator {method.name!r} is a model of the last stage, which G-estimation would "
            "replace. Use it with learning='q_learning'."
        )
    if method is DESIGN_BASED:
        return
    if settings.penalty:
        raise InputError(
            "G-estimation solves linear equations, which need no penalty to stay finite. Leave "
            "it out."
        )
    if any(rates.from_surrogate for rates in settings.rates):
        raise InputError(
            "Rates from the surrogate alone rest on a logistic model of the outcome, and "
            "G-estimation has none. Give known rates, or a validation sample."
        )
