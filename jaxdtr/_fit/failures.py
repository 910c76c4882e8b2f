"""Advice for a fit that failed, or that would fail for a slip in the user's own function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import warn
from jaxdtr._fit.batch.kernel import call, float64
from jaxdtr._fit.padding import pad_study
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.checks.design import unmeasured_rates
from jaxdtr._model.checks.settled import describe_settled
from jaxdtr._model.options.priors import USE_PRIOR
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._fits.full import Estimate
from jaxdtr.core._outcome import OutcomeModel
from jaxdtr.core._screen import Finding, screen
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE
from jaxdtr.core._study import LINEAR, Model, Study
from jaxdtr.core._types import Status

_CAUSES = ("selective_gap", "unreached")  # notes on the data that may be why a fit failed
_NAMES = np.array([status.name.lower() for status in Status], object)
_STEPS = 0.05 * 2.0 ** np.arange(8)
_SHIFTS = np.concatenate([-_STEPS[::-1], [0], _STEPS])


def status_names(codes: np.ndarray) -> np.ndarray:
    return _NAMES[codes]


def failure_counts(names: pd.Series) -> pd.Series:
    return names[names != "converged"].value_counts().rename_axis("cause").rename("count")


def describe_failures(names: pd.Series, what: str) -> str | None:
    counts = failure_counts(names)
    if counts.empty:
        return None
    causes = ", ".join(f"{cause}: {count:,}" for cause, count in counts.items())
    return f"{counts.sum():,} of {len(names):,} {what} failed ({causes}) and are left out."


def warn_of_failures(names: pd.Series, what: str, consequence: str = "") -> None:
    if message := describe_failures(names, what):
        warn(f"{message} {consequence}".strip())


def warn_if_unmoved(draws: np.ndarray, settings: Settings) -> None:
    """Warn of a user's method on which resampling has no effect."""
    is_unmoved = len(draws) > 1 and draws.size and np.allclose(draws, draws[0], 1e-10, 0)
    if settings.method.procedure and is_unmoved:
        warn(
            f"The method {settings.method.name!r} gave the same estimates in every resample, so "
            "their bootstrap errors are 0. A resample changes only the problem's weights: use them "
            "in every sum over patients."
        )


def raise_if_screened(analysis: Analysis) -> None:
    """Raise FitError if the data contradict the model in a way that shows before solving."""
    with np.errstate(invalid="ignore"):
        for finding in screen(analysis.settings.model, analysis.study):
            if finding.holds:
                raise _failure(analysis, _explain_finding(analysis, finding), finding.status)


def _explain_finding(analysis: Analysis, finding: Finding) -> str:
    column, figures = analysis.settings.surrogate[finding.reading], finding.figures
    remedy = "Leave the rate out so that it is estimated."
    if analysis.settings.varies_rates:
        remedy = "Here a rate that is left out is 0, so give values above 0 for it."
    if finding.status == Status.RATES_SUM_TO_ONE:
        return "The known gamma10 and gamma01 sum to 1 or more, for some or all patients."
    if finding.status == Status.WORSE_THAN_CHANCE:
        return (
            f"The surrogate {column!r} is worse than chance in the validation sample. It is "
            "probably coded backwards: 1 must mean the same in it and in the true outcome."
        )
    if finding.status == Status.RATE_CONTRADICTED and "name" not in figures:
        return (
            f"Rates fixed at 0 allow no disagreement, but the readings of {figures['errors']:,} "
            f"patient(s) disagree. {remedy}"
        )
    if finding.status == Status.RATE_CONTRADICTED:
        kind = "positive" if figures["wrong"] else "negative"
        return (
            f"{figures['name']} is fixed at 0, but the validation sample has {figures['errors']:,} "
            f"false {kind}(s) in {column!r}. {remedy}"
        )
    return (
        f"{figures['name']} is fixed at {figures['rate']:.4g}, above what the observed rate "
        f"allows: only {figures['observed']:.1%} of {column!r} is {figures['wrong']}, and errors "
        f"alone would give more. Use a rate well below {figures['observed']:.4g}."
    )


def raise_if_failed(analysis: Analysis, estimate: Estimate) -> None:
    status = Status(int(estimate.status))
    if status != Status.CONVERGED:
        raise _failure(analysis, _explain(analysis, estimate, status), status)


def _failure(analysis: Analysis, explanation: str, status: Status) -> FitError:
    """The error, led by any warning that names its likely cause, since none is raised."""
    notes = [*(n for n in analysis.data_notes if n.code in _CAUSES), *unmeasured_rates(analysis)]
    return FitError(" ".join([*map(str, notes), explanation]), status.name.lower())


def _explain(analysis: Analysis, estimate: Estimate, status: Status) -> str:
    settings = analysis.settings
    is_flat = status in (Status.SEPARATION, Status.NOT_IDENTIFIED)
    is_outcome_identified = bool(estimate.outcome_fit.inverse_hessian.max() < FLAT_VARIANCE)
    for part in (settings.learning, settings.method):
        if explanation := part.explain(status, is_outcome_identified):
            return explanation
    if status == Status.SEPARATION and settings.model.is_mean_only:
        return "The corrected share of outcomes is not between 0 and 1. Check the rates."
    culprits = _culprits(analysis, estimate) if is_flat else ""
    if "'ineligible: " in culprits:
        cause = describe_settled(analysis, fewest=1) or _for_the_ineligible(settings)
        return f"Separation: the estimates for the ineligible run to infinity. {cause}"
    if status == Status.SEPARATION:
        return (
            "Separation: some patients' outcomes are predicted perfectly, so the estimates run to "
            f"infinity{culprits}. Drop or merge terms and rare levels, lower any fixed rate, or "
            f"use {USE_PRIOR} or penalty=True, which give finite estimates."
        )
    if status == Status.NOT_IDENTIFIED and is_outcome_identified:
        return (
            "An earlier stage, or a model of a chance, has no finite solution: in some group of "
            "patients every outcome is the same, or all got one arm. Use fewer terms there."
        )
    if status == Status.NOT_IDENTIFIED:
        return (
            "The model is not identified: different parameters fit these data equally well"
            f"{culprits}. Fix a rate, add validation data or a reading, or use fewer terms."
        )
    if status == Status.WORSE_THAN_CHANCE:
        return (
            "The estimated rates sum to 1: the surrogate is no better, or worse, than chance. "
            "Check that it is not coded backwards. If the validated are a random sample, "
            "method='validation' needs no surrogate."
        )
    if status == Status.NOT_FINITE:
        return (
            "The objective or its derivatives are not finite at the starting values. Check them, "
            "and that a missing outcome (NaN) reaches no arithmetic, even inside jnp.where."
        )
    return (
        f"The fit did not converge ({status.name.lower()}). Simplify the model, use {USE_PRIOR}, "
        "or try another solver or starting value."
    )


def _for_the_ineligible(settings: Settings) -> str:
    has_terms = any(each.eligible and each.ineligible != "1" for each in settings.stages)
    fewer = "give them fewer terms, as with Stage(ineligible='1'), or " * has_terms
    return (
        f"If their outcome is uncertain, {fewer}use pseudo_outcome='probability' with "
        f"{USE_PRIOR}. Stage(settled=...) is only for an outcome that is certain, as after death."
    )


def _culprits(analysis: Analysis, estimate: Estimate) -> str:
    """The terms that move along the direction in which the likelihood is flat."""
    model, design = analysis.settings.model, analysis.study.outcome_design
    if model.is_mean_only:
        return ""
    inverse = np.nan_to_num(estimate.outcome_fit.inverse_hessian)
    variances, directions = np.linalg.eigh(inverse[: design.width, : design.width])
    flat = np.asarray(design.to_original) @ directions[:, variances > FLAT_VARIANCE]
    size = np.linalg.norm(np.linalg.inv(design.to_original), axis=0)
    moves = np.linalg.norm(flat, axis=1) * size
    names = analysis.spec.without_added().design_names(len(analysis.study.stages) - 1)
    involved = [names[k] for k in np.argsort(-moves) if moves[k] > 0.05 * moves.max()]
    return f" (the terms involved: {listing(involved)})" if involved else ""


def check_estimator(analysis: Analysis) -> list[float]:
    """Check a user's estimator by calling it on one patient, and return the numbers it gives.

    A checkpoint stores those numbers, to tell whether the function has changed.
    """
    settings, study = analysis.settings, analysis.study
    method, model = settings.method, settings.model
    if method.is_built_in or model.procedure:
        return []
    patient, known = jax.tree.map(lambda rows: rows[0], (study.patients, study.known_by_patient))
    values = study.known | known | dict.fromkeys(model.names, np.float64(0.3))

    def contribution(values: Any, patient: Any) -> Any:
        return model.function(model.natural(values), patient)

    try:
        with float64():
            result = jax.device_get(jax.jit(contribution)(values, patient))
    except KeyError as error:
        raise InputError(
            f"The estimator {method.name!r} asked for {error}. Declare it in the Estimator's "
            "parameters= or columns=, or set rates=True for gamma10 and gamma01."
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"The estimator {method.name!r} cannot be compiled. Use jax.numpy in place of NumPy "
            f"and math, and jnp.where in place of if. ({str(error).splitlines()[0]})"
        ) from error
    leaves = jax.tree.leaves(result)
    has_keys = isinstance(result, dict) and set(result) == set(model.names)
    if model.is_likelihood:
        if getattr(result, "shape", None) != ():
            raise InputError(f"The log-likelihood of {method.name!r} must return one number.")
        _check_sign(settings, study)
    elif not has_keys or any(leaf.shape != () for leaf in leaves):
        raise InputError(
            f"The estimating function of {method.name!r} must return a dict with one number for "
            f"each of {listing(model.names)}."
        )
    return [float(leaf) for leaf in leaves]


def _check_sign(settings: Settings, study: Study) -> None:
    """Refuse a loss given in place of a log-likelihood.

    As everyone's linear predictor is shifted, a log-likelihood has a peak and a loss has a valley.
    """
    totals = call(_log_likelihood_by_shift, (settings.model,), pad_study(study))
    totals = np.clip(totals[~np.isnan(totals)], -1e300, 1e300)
    steps = np.sign(np.round(np.diff(totals), 6))
    steps = steps[steps != 0]
    if steps.size and steps[0] < 0 < steps[-1] and (np.diff(steps) >= 0).all():
        raise FitError(
            f"The log-likelihood of {settings.method.name!r} has the wrong sign: it is least where "
            "the fit is best. jaxdtr maximises it, so return the log-likelihood, not its negative.",
            "wrong_sign",
        )


def _log_likelihood_by_shift(model: Model, study: Study) -> jax.Array:
    start, weights = OutcomeModel(model, study).natural(study.starts[0]), study.weights_at(-1)

    def total(shift: jax.Array) -> jax.Array:
        each = jax.vmap(model.function)(start | {LINEAR: start[LINEAR] + shift}, study.patients)
        return jnp.where(weights > 0, each * weights, 0.0).sum()

    return jax.lax.map(total, _SHIFTS)
