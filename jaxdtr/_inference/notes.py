"""What a reader of a converged fit should know about it."""

import math
from collections.abc import Iterator

import numpy as np

from jaxdtr._common.notes import Note, Severity, remark
from jaxdtr._fit.solving import PooledAnalysis, SolvedAnalysis
from jaxdtr._inference.nonregular import kink_cautions
from jaxdtr._inference.small_samples import better_intervals, small_sample_notes
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.nuisance_checks import weight_notes
from jaxdtr._model.options.priors import USE_PRIOR
from jaxdtr.core._study import propensity_name

_WEAK_RATE_ERROR = 0.15
_WEAK_RATE_ERROR_FROM_SURROGATE = 0.05
_WEAK_LOGIT_VARIANCE = 4.0
_LARGE_RATE = 0.03
_NOISY_IMPUTATION = 0.15  # standard errors


def notes_on(solved: SolvedAnalysis) -> Iterator[Note]:
    """The notes that follow the `design_notes`."""
    analysis = solved.analysis
    yield from _validation_cautions(analysis)
    if not analysis.settings.method.rests_on_validation:
        yield from _weak_rates(solved)
    yield from _rates_that_seem_zero(solved)
    yield from _weight_notes(solved)
    yield from _single_clusters(solved)
    yield from kink_cautions(solved)
    width, model = analysis.study.outcome_design.width, analysis.settings.model
    inverse = np.nan_to_num(solved.estimate.outcome_fit.inverse_hessian)
    variance = np.linalg.eigvalsh(inverse[:width, :width])[-1]
    if model.is_likelihood and not model.is_auxiliary and variance > _WEAK_LOGIT_VARIANCE:
        yield Note(
            "near_separation",
            "The fit is close to separation, or weakly identified, so Wald intervals are "
            "unreliable.",
            f"Use {better_intervals(solved)} for intervals"
            + (f", or {USE_PRIOR}." if analysis.settings.penalty is None else "."),
        )
    yield from small_sample_notes(solved)
    yield from _few_imputations(solved)
    yield from _remarks(solved)
    yield from analysis.settings.method.notes(analysis)


def _remarks(solved: SolvedAnalysis) -> Iterator[Note]:
    """Facts that are no cause for alarm."""
    settings = solved.analysis.settings
    treatment = "hold it at 0" if solved.upper_limits is None else "allow for that"
    limit = ", its upper limit is from the profile likelihood" * solved.is_maximum
    for position in solved.at_boundary:
        yield remark(
            "boundary",
            f"{solved.analysis.layout[position].term} is estimated at 0, on the boundary. It has "
            f"no standard error{limit}, and the other standard errors {treatment}.",
        )
    if not solved.has_errors:
        yield Note(
            "no_errors",
            f"The method {settings.method.name} gives no standard errors, so it has no intervals "
            "or tests but those of a bootstrap.",
            "Use fit.bootstrap().",
            Severity.CAUTION,
        )
    for name in solved.diverged_rates:
        yield remark(
            "boundary",
            f"{name} is estimated at 0, on the boundary, for some patients. Its formula's "
            "coefficients are infinite and have no standard errors; the others allow for that.",
        )
    if settings.cluster:
        least = solved.df[solved.analysis.layout.where(component="blip")].min()
        yield remark(
            "clusters",
            f"Errors are corrected for the {solved.analysis.cluster_count:,} clusters, and "
            f"intervals use t; the blips have {least:.1f} degrees of freedom or more.",
        )
    if solved.used_fallback:
        yield remark("fallback_solver", "Newton's method did not converge, and L-BFGS did.")


def _few_imputations(solved: SolvedAnalysis) -> Iterator[Note]:
    if not isinstance(solved, PooledAnalysis):
        return
    share = solved.pooled.shares()[solved.analysis.layout.where(component="blip")].max()
    if (noise := np.sqrt(share / len(solved.parts))) > _NOISY_IMPUTATION:
        yield Note(
            "few_imputations",
            f"With {len(solved.parts)} imputations, other random numbers would move a blip by "
            f"about {noise:.2f} of its standard error.",
            f"Use {10 * math.ceil(10 * share)} or more.",
            Severity.CAUTION,
        )


def _weak_rates(solved: SolvedAnalysis) -> Iterator[Note]:
    analysis, optima = solved.analysis, np.asarray(solved.estimate.optima)
    from_surrogate = any(rates.from_surrogate for rates in analysis.settings.rates)
    errors = np.sqrt(np.abs(np.diagonal(solved.covariance)))
    limit = _WEAK_RATE_ERROR_FROM_SURROGATE if from_surrogate else _WEAK_RATE_ERROR
    weak = [
        analysis.layout[k].label
        for k in analysis.layout.rates
        if errors[k] > limit or (from_surrogate and k in solved.at_boundary)
    ]
    if weak:
        yield Note(
            "weak_rates",
            f"{' and '.join(weak)}: weakly identified by these data.",
            f"See {better_intervals(solved)}, and prefer more validation data or "
            "jaxdtr.sensitivity.",
        )
    if (np.abs(optima - solved.estimate.loss) > 1e-4).any():
        best = "a finite one" if (optima < solved.estimate.loss - 1e-4).any() else "the highest"
        can_penalise = not (analysis.settings.penalty or analysis.settings.model.is_mean_only)
        is_of_rates = analysis.settings.model.estimated_rates and not analysis.settings.gaps
        what = "rates" if is_of_rates else "coefficients"
        yield Note(
            "several_peaks",
            f"The {what} are weakly identified: the likelihood has several peaks. This is {best}.",
            f"A steep one can be far from the truth, and {USE_PRIOR} guards against that."
            * can_penalise,
        )


def _single_clusters(solved: SolvedAnalysis) -> Iterator[Note]:
    for index, kept in enumerate(solved.kept_variance):
        if kept.min() < 1e-8:
            yield Note(
                "single_clusters",
                f"Part of stage {index + 1}'s effect is seen in single clusters, so its variation "
                "between clusters cannot be allowed for, and its errors are too small.",
                "Give that stage's blip fewer terms, or merge its groups.",
            )


def _rates_that_seem_zero(solved: SolvedAnalysis) -> Iterator[Note]:
    names = solved.analysis.settings.model.estimated_rates
    limits = () if solved.upper_limits is None else solved.upper_limits.rate
    for name, limit in zip(names, limits, strict=False):
        if limit > _LARGE_RATE:
            yield Note(
                "uncertain_zero",
                f"{name} is estimated at 0{' for some' * (name in solved.diverged_rates)}, but "
                f"from so few patients that it could be as high as {limit:.2f}. The intervals are "
                "widened for that; verifying more outcomes would narrow them.",
            )


def _weight_notes(solved: SolvedAnalysis) -> Iterator[Note]:
    """A blip needs no overlap at every history, so a fit's propensities are not checked."""
    propensities = set(map(propensity_name, range(len(solved.analysis.spec.stages))))
    chances = {name: each for name, each in solved.chances.items() if name not in propensities}
    return weight_notes(solved.analysis.settings, solved.analysis.study, chances)


def _validation_cautions(analysis: Analysis) -> Iterator[Note]:
    settings = analysis.settings
    if len(settings.surrogate) != 1 or not settings.pairs or not analysis.is_verified.any():
        return
    table = analysis.validation_counts(0, analysis.used)
    if table[0, 0] * table[1, 1] < table[0, 1] * table[1, 0]:
        yield Note(
            "worse_than_chance",
            "In the few validated rows the surrogate does worse than chance. Check its coding.",
        )
    for y, name in enumerate(settings.pairs[0].names):
        estimated = name in settings.model.names and settings.rates[0].external is None
        if estimated and not table[y].any():
            what = "a reference test" if settings.reference else "a true outcome"
            yield Note(
                "weak_rates",
                f"No validated patient has {what} of {y}, so {name} is weakly identified.",
            )
