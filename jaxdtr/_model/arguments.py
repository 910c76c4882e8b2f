"""The arguments of `fit` as settings: defaults that depend on others, and what cannot combine."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdtr._common.checks import no_such_option, one_of
from jaxdtr._common.errors import InputError
from jaxdtr._common.refusals import accepted_codes
from jaxdtr._data.columns.table import MissingValues
from jaxdtr._model.estimators.registry import (
    AUTO,
    DEFAULT_CORRECTION,
    DEFAULT_LEARNER,
    correction_for,
    learner_for,
)
from jaxdtr._model.options.estimator import Correction
from jaxdtr._model.options.impute import Impute
from jaxdtr._model.options.not_at_random import NotAtRandom, gaps
from jaxdtr._model.options.priors import as_penalty
from jaxdtr._model.options.rates import Rates, for_readings, is_left_out, kinds
from jaxdtr._model.options.settings import (
    OPTIONS,
    Settings,
    checked_validation_chance,
    dropout_formulas,
    propensities,
)
from jaxdtr._model.options.stage import as_stages
from jaxdtr.core._rates import RATE_NAMES


def make_settings(
    stages: Any,
    surrogate: Any = None,
    outcome: str | None = None,
    method: Any = DEFAULT_CORRECTION,
    rates: Any = None,
    penalty: Any = None,
    covariance: str | None = None,
    missing_values: Any = (),
    pseudo_outcome: str | None = None,
    dropout: Any = None,
    learning: str = DEFAULT_LEARNER,
    propensity: Any = None,
    validation_chance: Any = None,
    accept: Any = (),
    **others: Any,
) -> Settings:
    """Check the options of `fit`, and fill in the defaults that depend on other options."""
    for name in others:
        if name not in OPTIONS:
            raise no_such_option(name, OPTIONS)
    for name in ("outcome", "weights", "cluster", "patient"):
        if not isinstance((others | {"outcome": outcome}).get(name), str | None):
            raise InputError(f"{name} must be the name of a column.")
    readings = tuple(surrogate) if isinstance(surrogate, list | tuple) else (surrogate,)
    readings = () if surrogate is None else readings
    correction = _correction(method, readings, outcome)
    if rates is not None and not readings:
        raise InputError("rates= describes a surrogate's errors, but no surrogate= is given.")
    if isinstance(others.get("missing"), Impute):
        others["impute"] = others.pop("missing")
    others["good_outcome"] = one_of("good_outcome", others.get("good_outcome", 1), (1, 0))
    stages = as_stages(stages)
    learner = correction.learner_given(learner_for(learning))
    has_settled = any(stage.settled for stage in stages)
    settings = Settings(
        stages=stages,
        surrogate=readings,
        outcome=outcome,
        method=correction,
        learning=learner,
        rates=for_readings(rates, readings) if correction.rates else (),
        penalty=as_penalty(getattr(method, "penalty", None) if penalty is None else penalty),
        pseudo_outcome=learner.scale or ("probability" if has_settled else "logit"),
        dropout=dropout_formulas(dropout, len(stages)),
        validation_chance=checked_validation_chance(validation_chance),
        missing_values=MissingValues.parse(missing_values),
        accept=accepted_codes(accept),
        **others,
    )
    if learner.is_doubly_robust:
        settings = replace(settings, propensity=propensities(propensity, len(stages)))
    elif propensity is not None:
        raise InputError(
            f"{learner.title} uses no propensity. Give it with learning='g_estimation', or to "
            "fit.value."
        )
    if pseudo_outcome is not None:
        if learner.scale:
            raise InputError(
                f"{learner.title} has every stage on the {learner.scale.replace('_', '-')} scale. "
                "Leave pseudo_outcome out."
            )
        scale = one_of("pseudo_outcome", pseudo_outcome, ("logit", "probability"))
        settings = replace(settings, pseudo_outcome=scale, has_usual_scale=False)
    for check in (_check_reference, _check_gaps):
        check(settings)
    settings = learner.with_defaults(settings, {"dropout": dropout})
    needs_chances = correction.rests_on_validation or settings.model.weighs_validated
    settings = replace(
        settings,
        covariance=_covariance(covariance, settings),
        models_validation=outcome is not None and (needs_chances or validation_chance is not None),
    )
    for check in (_check, _check_validation, _check_pairing, correction.check, learner.check):
        check(settings)
    if method != AUTO:
        return settings
    given = {"penalty": penalty, "pseudo_outcome": pseudo_outcome, "dropout": dropout}
    left_out = [name for name, each in (given | {"covariance": covariance}).items() if each is None]
    return replace(settings, undecided=tuple(_undecided(settings, left_out)), chosen=())


def _undecided(settings: Settings, left_out: list[str]) -> Iterator[str]:
    """What the user left out, and what would go with all that they gave."""
    is_staged = settings.model.learning.models_outcome
    is_sandwich = "covariance" in left_out or settings.covariance == "sandwich"
    is_weighable = settings.missing == "by_stage" and is_sandwich
    suits = {"penalty": is_staged, "pseudo_outcome": is_staged, "dropout": is_weighable}
    yield from (name for name in left_out if suits.get(name, True))
    yield from ["terms"] * is_staged
    yield from open_rates(settings)


def open_rates(settings: Settings) -> Iterator[str]:
    """The rates of which the user said nothing."""
    has_beta = any(getattr(settings.penalty, name, None) for name in RATE_NAMES)
    for pair, rates in zip(settings.surrogate_pairs, settings.rates, strict=True):
        for own, name in zip(pair.names, RATE_NAMES, strict=True):
            if is_left_out(rates, name) and not has_beta:
                yield own


def _covariance(given: str | None, settings: Settings) -> str:
    model = settings.model
    if given is None:
        return settings.usual_covariance
    if given == "model" and model.is_auxiliary:
        raise InputError(
            "covariance='model' takes the likelihood to be right, which this method is meant not "
            "to do. Leave it out, and the sandwich is used."
        )
    if given == "model" and not settings.has_profile:
        raise InputError(
            "covariance='model' needs a likelihood, and no weights, clusters or dropout."
        )
    return one_of("covariance", given, ("sandwich", "model"))


def _correction(method: Any, readings: tuple[str, ...], outcome: str | None) -> Correction:
    if not readings and outcome is None:
        raise InputError("Name the outcome's column: surrogate=, outcome=, or both.")
    chosen = correction_for(method)
    if not readings:
        chosen = chosen.without_surrogate or chosen
        if chosen.rates or "surrogate" in chosen.requires:
            raise InputError(f"The {chosen.name} method needs surrogate=.")
    if outcome is None and ("outcome" in chosen.requires or chosen.rests_on_validation):
        raise InputError(f"The {chosen.name} method needs the true outcome: give outcome=.")
    return chosen


def _check(settings: Settings) -> None:
    one_of("missing, if not a jaxdtr.Impute(),", settings.missing, ("by_stage", "drop", "raise"))
    settles_later = any(stage.settled for stage in settings.stages[1:])
    if settings.pseudo_outcome == "logit" and settles_later:
        raise InputError(
            "A settled outcome is certain, so its logit is infinite. Leave pseudo_outcome out, "
            "and the probability scale is used."
        )
    if settings.is_validation_only and settles_later:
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
    if not model.is_likelihood and model.estimated_rates:
        raise InputError(
            "An estimating function can be given fixed or known rates only. To estimate a rate, "
            "make it one of the Estimator's own parameters, with a residual of its own."
        )
    for pair in settings.surrogate_pairs if settings.penalty else ():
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


def _check_reference(settings: Settings) -> None:
    reference, method = settings.reference, settings.method
    if reference is None:
        return
    if not isinstance(reference, Rates):
        raise InputError(f"reference must be a jaxdtr.Rates, not {reference!r}.")
    if not settings.surrogate or settings.outcome is None:
        raise InputError(
            "reference= describes the test that checked a surrogate, so it needs both surrogate= "
            "and outcome=. If the test is the only record, give it as surrogate=, with rates=."
        )
    if not method.rates or not (method.is_built_in or method.procedure):
        raise InputError(
            f"The {method.name} method cannot allow for errors in the reference test. Leave "
            "reference= out, or use method='mle' or 'design_based'."
        )
    if len(settings.rates) < len(settings.surrogate):
        raise InputError(
            "With reference=, several readings cannot share their rates. Give "
            "rates=Rates(shared=False) (--separate-rates)."
        )
    table = np.zeros((2, 2)) if reference.external is None else np.asarray(reference.external)
    for name, kind in zip(RATE_NAMES, kinds(reference), strict=True):
        if kind != "fixed" and not (
            kind == "constant" and table.any(0).all() and table.any(1).all()
        ):
            raise InputError(
                f"The reference test's {name} must be a number, or come from another study's table "
                "of patients with each outcome. Give both of its rates, as in "
                "reference=Rates(sensitivity=0.95, specificity=0.9), or external=."
            )


def _check_gaps(settings: Settings) -> None:
    method, learner = settings.method, settings.learning
    if not isinstance(settings.not_at_random, NotAtRandom | None):
        raise InputError(
            f"not_at_random must be a jaxdtr.NotAtRandom, not {settings.not_at_random!r}. For a "
            "list of them, use jaxdtr.sensitivity."
        )
    if "refused" in gaps(settings.not_at_random) and len(settings.outcomes) == len(
        settings.surrogate
    ):
        raise InputError("refused is about samples that were not given, so it needs outcome=.")
    if not settings.gaps:
        return
    is_likelihood = not (method.rests_on_validation or settings.is_validation_only)
    obstacles = {
        f"method={method.name!r}": not is_likelihood
        or not (method.is_built_in or method.procedure),
        f"learning={learner.name!r}": not learner.equations.models_outcome,
        "validation_chance=": settings.validation_chance is not None,
        "dropout=": settings.dropout and "lost" in settings.gaps,
    }
    for option, is_there in obstacles.items():
        if is_there:
            raise InputError(
                f"not_at_random cannot be used with {option}, which takes gaps to be at random "
                "given what was recorded. Leave that out: the likelihood then models the gaps."
            )


def _check_pairing(settings: Settings) -> None:
    """Refuse whatever needs the model of the outcome, if the learner has none."""
    method, learner = settings.method, settings.learning.title
    if not settings.model.learning.models_outcome and not method.suits_any_learner:
        raise InputError(
            f"The estimator {method.name!r} is a model of the last stage, which {learner} would "
            "replace. Use it with learning='q_learning'."
        )
    if settings.model.is_mean_only and settings.penalty:
        raise InputError(
            f"{learner} solves linear equations, which need no penalty to stay finite. Leave it "
            "out."
        )
    if settings.model.is_mean_only and any(rates.from_surrogate for rates in settings.rates):
        raise InputError(
            "Rates from the surrogate alone rest on a logistic model of the outcome, and "
            f"{learner} has none. Give known rates, or a validation sample."
        )
