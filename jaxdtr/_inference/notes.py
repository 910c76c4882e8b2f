"""What a reader of a converged fit should know about it."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import Note
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.nonregular import kink_cautions
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.cautions import design_cautions
from jaxdtr._model.options.estimator import NAIVE, VALIDATION

_WEAK_RATE_ERROR = 0.15
_WEAK_RATE_ERROR_FROM_SURROGATE = 0.05
_WEAK_LOGIT_VARIANCE = 4.0
_LARGE_RATE = 0.03
_LARGE_WEIGHT = 100.0
_SELECTION_LEVEL = 1e-3


def remarks(solved: SolvedAnalysis) -> Iterator[str]:
    """Facts that are no cause for alarm."""
    settings = solved.analysis.settings
    yield from solved.analysis.exclusions.remarks
    if settings.is_g_estimation:
        yield from _g_remarks(solved.analysis)
    treatment = "hold it at 0" if solved.upper_limits is None else "allow for that"
    for position in solved.at_boundary:
        yield (
            f"{solved.analysis.layout[position].term} is estimated at 0, on the boundary. It has "
            "no standard error, its upper limit is from the profile likelihood, and the other "
            f"standard errors {treatment}."
        )
    for name in solved.diverged_rates:
        yield (
            f"{name} is estimated at 0, on the boundary, for some patients. Its formula's "
            "coefficients are infinite and have no standard errors; the others allow for that."
        )
    if settings.cluster:
        least = solved.df[solved.analysis.layout.where(component="blip")].min()
        yield (
            f"Errors are corrected for the {solved.analysis.cluster_count:,} clusters, and "
            f"intervals use t; the blips have {least:.1f} degrees of freedom or more."
        )
    if solved.used_fallback:
        yield "Newton's method did not converge, and L-BFGS did."
    if settings.method is NAIVE and len(settings.surrogate) > 1:
        yield f"The naive method uses only the first reading, {settings.surrogate[0]!r}."


def _g_remarks(analysis: Analysis) -> Iterator[str]:
    settings, spec = analysis.settings, analysis.spec
    for index, stage in enumerate(spec.stages):
        if stage.added:
            yield (
                f"At stage {index + 1}, {listing(spec.added_names(index))} is added to the "
                "treatment-free terms, so that the blip does not depend on how the arms are coded."
            )
    is_rescaled = (
        settings.corrected_outcome == "corrected"
        and len(settings.surrogate) == 1
        and not settings.model.rates_named("regression", "per_patient")
        and not analysis.sample.follow_up[-1].is_settled.any()
        and not np.isnan(analysis.readings[analysis.used]).any()
    )
    if is_rescaled:
        yield (
            "With constant rates, these blips are the naive ones divided by 1 - gamma10 - gamma01, "
            "so the rule is the naive rule. The correction changes only the size of the effects."
        )


def cautions(solved: SolvedAnalysis) -> Iterator[str]:
    """Reasons for care, each of which is also raised as a warning."""
    analysis = solved.analysis
    yield from design_cautions(analysis)
    yield from _validation_cautions(analysis)
    if not analysis.settings.model.design_based:
        yield from _weak_rates(solved)
    yield from _rates_that_seem_zero(solved)
    yield from _scarce_stayers(solved)
    yield from kink_cautions(solved)
    width, model = analysis.study.outcome_design.width, analysis.settings.model
    variance = np.linalg.eigvalsh(solved.estimate.outcome_fit.inverse_hessian[:width, :width])[-1]
    if model.is_likelihood and not model.is_auxiliary and variance > _WEAK_LOGIT_VARIANCE:
        yield Note(
            "The fit is close to separation, or weakly identified, so Wald intervals are "
            "unreliable.",
            "Use fit.profile() for intervals, or penalty=True.",
        )
    if analysis.settings.method is VALIDATION and (cause := _selection(analysis)):
        yield Note(
            f"Who was validated depends on {cause}, so the validation-only estimator can be "
            "biased.",
            "The mle is not.",
        )


def _weak_rates(solved: SolvedAnalysis) -> Iterator[str]:
    analysis, optima = solved.analysis, np.asarray(solved.estimate.optima)
    alone = any(rates.from_surrogate for rates in analysis.settings.rates)
    errors = np.sqrt(np.abs(np.diagonal(solved.covariance)))
    limit = _WEAK_RATE_ERROR_FROM_SURROGATE if alone else _WEAK_RATE_ERROR
    weak = [
        k for k in analysis.layout.rates if errors[k] > limit or (alone and k in solved.at_boundary)
    ]
    if weak:
        yield Note(
            f"{' and '.join(analysis.layout.labels(np.array(weak)))}: weakly identified by these "
            "data.",
            "See fit.profile(), and prefer more validation data or jaxdtr.sensitivity.",
        )
    if (np.abs(optima - solved.estimate.loss) > 1e-4).any():
        best = "a finite one" if (optima < solved.estimate.loss - 1e-4).any() else "the highest"
        yield f"The rates are weakly identified: the likelihood has several peaks. This is {best}."


def _rates_that_seem_zero(solved: SolvedAnalysis) -> Iterator[str]:
    names = solved.analysis.settings.model.rates_named("constant", "regression")
    limits = () if solved.upper_limits is None else solved.upper_limits.rate
    for name, limit in zip(names, limits, strict=False):
        if limit > _LARGE_RATE:
            yield (
                f"{name} is estimated at 0{' for some' * (name in solved.diverged_rates)}, but from so "
                f"few patients that it could be as high as {limit:.2f}. The intervals are widened "
                "for that; verifying more outcomes would narrow them."
            )


def _scarce_stayers(solved: SolvedAnalysis) -> Iterator[str]:
    if solved.analysis.settings.dropout:
        used = solved.analysis.used
        inverse = solved.stage_weights[-1][used] / np.asarray(solved.analysis.study.weights)[used]
        if inverse.max() > _LARGE_WEIGHT:
            yield Note(
                f"One patient who stayed stands for {inverse.max():.0f}, so the weights for "
                "dropout may be unstable.",
                "Try simpler formulas in dropout=.",
            )


def _validation_cautions(analysis: Analysis) -> Iterator[str]:
    settings, truth = analysis.settings, analysis.truth[analysis.used]
    if len(settings.surrogate) != 1 or not settings.pairs or np.isnan(truth).all():
        return
    table = analysis.validation_counts(0, analysis.used)
    if table[0, 0] * table[1, 1] < table[0, 1] * table[1, 0]:
        yield "In the few validated rows the surrogate does worse than chance. Check its coding."
    for y, name in enumerate(settings.pairs[0].names):
        estimated = name in settings.model.names and settings.rates[0].external is None
        if estimated and not table[y].any():
            yield f"No validated patient has a true outcome of {y}, so {name} is weakly identified."


def _selection(analysis: Analysis) -> str | None:
    """Score tests of whether the validation sample is a simple random one."""
    sample, last = analysis.sample, len(analysis.spec.stages) - 1
    rows = sample.follow_up[last].fitted
    validated = 1.0 * analysis.used[rows]
    if validated.all() or not analysis.settings.surrogate:
        return None
    reading = np.nan_to_num(sample.measures[analysis.settings.surrogate[0]][rows], nan=0.5)
    design = analysis.spec.matrices(last, sample.columns, rows, np).design(np)[rows]
    centred = validated - validated.mean()
    for cause, columns in (
        ("the surrogate", reading[:, None]),
        ("covariates or treatment", design),
    ):
        columns = np.nan_to_num(columns)  # A level with no weight has no column.
        columns = columns - columns.mean(axis=0)
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        coefficients, _, rank, _ = np.linalg.lstsq(columns, centred, rcond=1e-10)
        statistic = len(centred) * (columns @ coefficients) @ centred / (centred @ centred)
        if rank and chdtrc(rank, statistic) < _SELECTION_LEVEL:
            return cause
    return None
