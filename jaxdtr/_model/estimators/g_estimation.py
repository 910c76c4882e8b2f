"""G-estimation, whose mathematics is in the core's file of the same name."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdtr._common.checks import listing
from jaxdtr._common.notes import Note, remark
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.q_learning import Q_LEARNING
from jaxdtr._model.options.estimator import Learner
from jaxdtr._model.options.settings import Settings, propensities_in_words
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr._model.sample.nuisance import open_to_validation
from jaxdtr.core._estimators.corrected_outcomes import RESCALED
from jaxdtr.core._estimators.g_estimation import G_EQUATIONS
from jaxdtr.core._study import propensity_name
from jaxdtr.core._types import Status


class GEstimator(Learner):
    name, title = "g_estimation", "G-estimation"
    in_full = "G-estimation on the risk-difference scale"
    equations = G_EQUATIONS
    scale = "risk_difference"
    colour = 4
    is_doubly_robust = True
    adds_tailoring_terms = True  # Without them, the blips would depend on how the arms are coded.

    def with_defaults(self, settings: Settings, given: Mapping[str, Any]) -> Settings:
        """Weight for dropout unless told not to, since every stage needs the final outcome."""
        by_stage = settings.missing == "by_stage" and not settings.is_validation_only
        if given["dropout"] is None and by_stage:
            return replace(settings, dropout=(None,) * len(settings.stages))
        return settings

    def adapted_to(self, settings: Settings, sample: Sample) -> Settings:
        """Drop the dropout model if nobody left, and the validation model if nobody was validated.

        Both are included by default, before the data are seen.
        """
        if not any((stage.followed & ~stage.stayed).any() for stage in sample.follow_up):
            settings = replace(settings, dropout=())
        if settings.models_validation and settings.model.is_mean_only:
            truth = sample.measures[settings.outcomes[-1]][open_to_validation(settings, sample, np)]
            settings = replace(settings, models_validation=not np.isnan(truth).all())
        return settings

    def with_outcome_model(self, settings: Settings) -> Settings:
        return replace(settings, learning=Q_LEARNING, pseudo_outcome="probability")

    def notes(self, analysis: Analysis) -> Iterator[Note]:
        yield from _later_covariates(analysis)
        yield from _remarks(analysis)

    def explain(self, status: Status, is_outcome_sound: bool) -> str | None:
        if status != Status.COLLINEAR:
            return None
        return (
            "G-estimation has no solution: for some blip term, the propensity says that every "
            "patient could have had only one arm (no overlap). Give known propensities, or use "
            "fewer terms in propensity= or in the blip."
        )

    def describe(self, analysis: Analysis) -> str:
        return f"Propensities were {propensities_in_words(analysis.settings.propensity)}."


G_ESTIMATION = GEstimator()


def _later_covariates(analysis: Analysis) -> Iterator[Note]:
    """Warn if a propensity formula shared between stages uses a later stage's covariate."""
    spec, entries = analysis.spec, analysis.settings.propensity
    known = [set(spec.columns_used(index)) for index in range(len(entries))]
    for index, entry in enumerate(entries[:-1]):
        if isinstance(entry, str) and entry == entries[-1]:
            later = set().union(*known[index + 1 :]).difference(*known[: index + 1])
            if early := sorted(later.intersection(spec.others[propensity_name(index)].columns)):
                yield Note(
                    "late_covariate",
                    f"Stage {index + 1}'s propensity uses {listing(early)}, which only later "
                    "stages' terms have. If it is measured after that decision, the blip is "
                    "biased.",
                    "Give each stage its own formula. If before, add it to that stage's terms.",
                )


def _remarks(analysis: Analysis) -> Iterator[Note]:
    settings, spec = analysis.settings, analysis.spec
    for index, stage in enumerate(spec.stages):
        if stage.added:
            yield remark(
                "added_terms",
                f"At stage {index + 1}, {listing(spec.added_names(index))} is added to the "
                "treatment-free terms, so that the blip does not depend on how the arms are coded.",
            )
    is_rescaled = (
        settings.model.corrected_outcome is RESCALED
        and len(settings.surrogate) == 1
        and not settings.model.rates_named("regression", "per_patient")
        and not analysis.sample.follow_up[-1].is_settled.any()
        and not np.isnan(analysis.readings[analysis.used]).any()
    )
    if is_rescaled:
        yield remark(
            "naive_rule",
            "With constant rates, these blips are the naive ones divided by 1 - gamma10 - gamma01, "
            "so the rule is the naive rule. The correction changes only the size of the effects.",
        )
