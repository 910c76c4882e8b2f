"""Whether a study is small for its model, and how much of a penalised fit is the prior's."""

from collections.abc import Iterator

import numpy as np

from jaxdtr._common.notes import Note, Severity
from jaxdtr._common.phrases import and_list
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._model.options.priors import USE_PRIOR
from jaxdtr.core._predictors import owner_of
from jaxdtr.core._study import stage_name

_FEWEST_EVENTS = 10  # for each coefficient: the usual rule for a logistic regression
_LARGE_SHARE = 0.2


def better_intervals(solved: SolvedAnalysis) -> str:
    """What to use where Wald's intervals are in doubt."""
    settings = solved.analysis.settings
    if settings.impute:
        return "fit.profile() on the complete cases"
    can_profile = settings.has_profile and not settings.method.procedure
    return "fit.profile()" if can_profile else "fit.bootstrap()"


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


def small_sample_notes(solved: SolvedAnalysis) -> Iterator[Note]:
    analysis, settings = solved.analysis, solved.analysis.settings
    layout, last = analysis.layout, len(settings.stages)
    if settings.model.is_mean_only or not settings.method.is_built_in:
        return
    if settings.penalty:
        shares = dict(zip(layout.where(last), prior_shares(solved), strict=True))
        blips = layout.where(last, "blip")
        if large := [
            f"{layout[k].term} ({shares[k]:.0%})" for k in blips if shares[k] > _LARGE_SHARE
        ]:
            yield Note(
                "prior_share",
                f"The prior supplies a large share of what is known about stage {last}'s blip: "
                f"{and_list(large)}. Those estimates are pulled towards 0.",
                f"Check their intervals with {better_intervals(solved)}.",
                Severity.CAUTION,
            )
        return
    recorded = np.where(np.isnan(analysis.truth), analysis.readings[:, 0], analysis.truth)
    events = min((recorded[analysis.used] == value).sum() for value in (0, 1))
    if events < _FEWEST_EVENTS * (width := len(layout.where(last))):
        yield Note(
            "small_study",
            f"The study is small for its model: {events:,} patients have the rarer outcome, for "
            f"{width} coefficients at stage {last}. Estimates then tend to be too large.",
            f"Use {USE_PRIOR}, or fewer terms.",
            Severity.CAUTION,
        )
