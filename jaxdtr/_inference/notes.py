"""The pass after solving: what a reader of a converged fit should know about it."""

import math
from collections.abc import Iterator

import numpy as np

from jaxdtr._common.notes import Note, Severity, remark
from jaxdtr._common.phrases import and_list
from jaxdtr._fit.solving import PooledAnalysis, SolvedAnalysis
from jaxdtr._inference.automatic import BY_TAILORING
from jaxdtr._inference.diagnosis import Diagnosis
from jaxdtr._model.checks.chances import weight_notes
from jaxdtr._model.checks.design import too_few_events
from jaxdtr._model.options.priors import USE_PRIOR
from jaxdtr.core._predictors import owner_of
from jaxdtr.core._study import propensity_name, stage_name

_LARGE_RATE = 0.03
_LARGE_SHARE = 0.2  # of a blip's information, from the prior
_NOISY_IMPUTATION = 0.15  # standard errors
_EVIDENCE = 0.05


def notes_on(found: Diagnosis) -> Iterator[Note]:
    """The notes that follow the `design_notes`."""
    solved, analysis = found.solved, found.solved.analysis
    # A blip needs no overlap at every history, so a fit's propensities are not checked.
    propensities = set(map(propensity_name, range(len(analysis.spec.stages))))
    chances = {name: each for name, each in solved.chances.items() if name not in propensities}
    yield from weight_notes(analysis.settings, analysis.study, chances)
    yield from _unmet_needs(found)
    yield from _on_intervals(found)
    yield from _on_errors(solved)
    yield from _on_the_prior(solved)
    if solved.estimate.is_projected:
        yield remark("projected_rule", *projected(analysis.settings.method.name))


def projected(method: str) -> tuple[str, str]:
    """The finding and advice for a method that has a model of its own, and returns no rule."""
    return (
        f"The method {method!r} returns no rule, so its regime is that of the coefficients which "
        "come closest to its own model.",
        "To use and score the model as it is, return it as 'rule' in a dict.",
    )


def _unmet_needs(found: Diagnosis) -> Iterator[Note]:
    """What the default method would have chosen, had the user's own options left it free to."""
    analysis, settings = found.solved.analysis, found.solved.analysis.settings
    if found.rates_check and not settings.method.rests_on_validation:
        yield from found.rates_check.cautions(
            _EVIDENCE if settings.chosen is None else BY_TAILORING
        )
    for index, share in found.overruled:
        yield Note(
            "logit_rule_overruled",
            f"At stage {index + 1} the rule maximises the mean logit, but for {share:.0%} of "
            "patients another arm clearly gives a better chance of the outcome.",
            'To maximise that chance, use pseudo_outcome="probability".',
        )
    takes_prior = settings.method.is_built_in and not settings.model.is_mean_only
    if takes_prior and not settings.penalty and (shortage := too_few_events(analysis)):
        finding = (
            f"The study is small for its model: {shortage}. Estimates then tend to be too large."
        )
        yield Note("small_study", finding, f"Use {USE_PRIOR}, or fewer terms.", Severity.CAUTION)


def _on_intervals(found: Diagnosis) -> Iterator[Note]:
    settings, weak = found.solved.analysis.settings, {}
    if found.is_near_separation:
        weak["near_separation"] = "The fit is close to separation"
    if found.weak_rates:
        weak["weak_rates"] = f"These data identify {and_list(found.weak_rates)} only weakly"
    if found.has_several_peaks:
        weak["several_peaks"] = "The likelihood has several peaks, and this is the best finite one"
    advice = f"A steep fit can be far from the truth, and {USE_PRIOR} guards against that."
    advice *= not (settings.penalty or settings.model.is_mean_only)
    for code, cause in weak.items():
        if found.is_profiled:
            finding = (
                f"{cause}, so the last stage's blips have the profile likelihood's intervals. "
                "Other intervals and tests are Wald's, and are rough."
            )
            yield Note(code, finding, advice, Severity.CAUTION)
        else:
            better = "" if settings.impute else "Check them with fit.bootstrap(). "
            yield Note(code, f"{cause}, so the intervals are rough.", (better + advice).strip())
    for index, ratios in found.biases.items():
        yield remark(
            "nonregular_bias",
            f"Stage {index + 2}'s blips are near 0, and taking the best of them may bias stage "
            f"{index + 1}'s by {np.abs(ratios).max():.1f} standard errors. Its intervals reach so "
            "much further on that side.",
        )


def _on_errors(solved: SolvedAnalysis) -> Iterator[Note]:
    settings, layout = solved.analysis.settings, solved.analysis.layout
    treatment = "hold it at 0" if solved.upper_limits is None else "allow for that"
    limit = ", its upper limit is from the profile likelihood" * solved.is_maximum
    for position in solved.at_boundary:
        yield remark(
            "boundary",
            f"{layout[position].term} is estimated at 0, on the boundary. It has no standard "
            f"error{limit}, and the other standard errors {treatment}.",
        )
    for name in solved.diverged_rates:
        yield remark(
            "boundary",
            f"{name} is estimated at 0, on the boundary, for some patients. Its formula's "
            "coefficients are infinite and have no standard errors; the others allow for that.",
        )
    limits = () if solved.upper_limits is None else solved.upper_limits.rate
    for name, highest in zip(settings.model.estimated_rates, limits, strict=False):
        if highest > _LARGE_RATE:
            yield remark(
                "uncertain_zero",
                f"{name} is estimated at 0{' for some' * (name in solved.diverged_rates)}, but "
                f"from so few patients that it could be as high as {highest:.2f}. The intervals "
                "are widened for that; verifying more outcomes would narrow them.",
            )
    if not solved.has_errors:
        finding = (
            f"The method {settings.method.name} gives no standard errors, so it has no intervals "
            "or tests but those of a bootstrap."
        )
        yield Note("no_errors", finding, "Use fit.bootstrap().", Severity.CAUTION)
    blips = layout.where(component="blip")
    if settings.cluster:
        yield remark(
            "clusters",
            f"Errors are corrected for the {solved.analysis.cluster_count:,} clusters, and "
            f"intervals use t; the blips have {solved.df[blips].min():.1f} degrees of freedom or "
            "more.",
        )
    for index in (index for index, kept in enumerate(solved.kept_variance) if kept.min() < 1e-8):
        yield Note(
            "single_clusters",
            f"Part of stage {index + 1}'s effect is seen in single clusters, so the data cannot "
            "show how it varies between them. Its errors assume that it varies as the rest does.",
            "Otherwise give that stage's blip fewer terms, or merge its groups.",
        )
    if solved.used_fallback:
        yield remark("fallback_solver", "Newton's method did not converge, and L-BFGS did.")
    share = solved.pooled.shares[blips].max() if isinstance(solved, PooledAnalysis) else 0
    if (noise := np.sqrt(share / len(solved.parts))) > _NOISY_IMPUTATION:
        yield Note(
            "few_imputations",
            f"With {len(solved.parts)} imputations, other random numbers would move a blip by "
            f"about {noise:.2f} of its standard error.",
            f"Use {10 * math.ceil(10 * share)} or more.",
            Severity.CAUTION,
        )


def prior_shares(solved: SolvedAnalysis) -> np.ndarray:
    """For each last-stage coefficient, the share of its variance that the normal prior supplies.

    With V the inverse curvature and L the prior's precision, it is the diagonal of VLV over V's.
    """
    study, solutions = solved.analysis.study, solved.estimate.warm_starts
    assert study.prior is not None
    design, last = study.stages[-1].design, stage_name(len(study.stages) - 1)
    inverse = np.asarray(solutions[owner_of(study, solutions, last)].inverse_hessian)
    precision = np.asarray(study.prior.precision)[: len(inverse), : len(inverse)]
    rows = np.asarray(design.to_original) @ inverse[: design.width]
    variances = (rows[:, : design.width] * design.to_original).sum(axis=1)
    return (rows @ precision * rows).sum(axis=1) / variances


def _on_the_prior(solved: SolvedAnalysis) -> Iterator[Note]:
    settings, layout = solved.analysis.settings, solved.analysis.layout
    if not (settings.penalty and settings.method.is_built_in):
        return
    last = len(settings.stages)
    shares = dict(zip(layout.where(last), prior_shares(solved), strict=True))
    large = [k for k in layout.where(last, "blip") if shares[k] > _LARGE_SHARE]
    if terms := [f"{layout[k].term} ({shares[k]:.0%})" for k in large]:
        finding = (
            f"The prior supplies a large share of what is known about stage {last}'s blip: "
            f"{and_list(terms)}. Those estimates are pulled towards 0."
        )
        yield Note("prior_share", finding, severity=Severity.CAUTION)
