"""What the rest of jaxdtr uses of the core, beyond its public names."""

from jaxdtr.core._estimators.backwards import contributions
from jaxdtr.core._estimators.value import ESTIMATORS, Choice, Valuation
from jaxdtr.core._fits.careful import Estimate, estimate
from jaxdtr.core._fits.planning import expected_information, worth_of_verifying
from jaxdtr.core._fits.profile import ProfilePoint, profile_point
from jaxdtr.core._fits.quick import UNSURE, needs_care, refit, with_scores
from jaxdtr.core._fits.replicates import (
    Lane,
    estimate_each,
    lane_counts,
    refit_each_in_full,
    refit_each_quickly,
    screen_each,
)
from jaxdtr.core._fits.resampling import random_words, replicate_key, resample
from jaxdtr.core._fits.risks import RiskTask, risks_at, risks_with_covariance
from jaxdtr.core._fits.search import WEAK_VARIANCE, ran_off
from jaxdtr.core._fits.shortcut import Anchor, Anchors, has_shortcut
from jaxdtr.core._fits.small_samples import (
    ClusterCorrection,
    UpperLimits,
    at_upper_limits,
    cluster_correction,
)
from jaxdtr.core._fits.values import (
    RegimeValues,
    ValueTask,
    regime_values,
    values_at,
    values_each,
    values_with_covariance,
)
from jaxdtr.core._likelihood import corrected, logistic
from jaxdtr.core._outcome import OUTCOME, natural_parameters
from jaxdtr.core._rates import RATE_NAMES, RateKind, RatePair, rate_starts
from jaxdtr.core._screen import Finding, screen, screened
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE
from jaxdtr.core._study import (
    LINEAR,
    VALIDATED_SHARE,
    Blip,
    Chance,
    Model,
    Prior,
    StageData,
    StandIn,
    Study,
    belongs_to,
)
from jaxdtr.core._tuning.control import computed_once, in_bundles
from jaxdtr.core._tuning.design import Design, standardise
from jaxdtr.core._tuning.threefry import fold_in

__all__ = [
    "ESTIMATORS",
    "FLAT_VARIANCE",
    "LINEAR",
    "OUTCOME",
    "RATE_NAMES",
    "UNSURE",
    "VALIDATED_SHARE",
    "WEAK_VARIANCE",
    "Anchor",
    "Anchors",
    "Blip",
    "Chance",
    "Choice",
    "ClusterCorrection",
    "Design",
    "Estimate",
    "Finding",
    "Lane",
    "Model",
    "Prior",
    "ProfilePoint",
    "RateKind",
    "RatePair",
    "RegimeValues",
    "RiskTask",
    "StageData",
    "StandIn",
    "Study",
    "UpperLimits",
    "Valuation",
    "ValueTask",
    "at_upper_limits",
    "belongs_to",
    "cluster_correction",
    "computed_once",
    "contributions",
    "corrected",
    "estimate",
    "estimate_each",
    "expected_information",
    "fold_in",
    "has_shortcut",
    "in_bundles",
    "lane_counts",
    "logistic",
    "natural_parameters",
    "needs_care",
    "profile_point",
    "ran_off",
    "random_words",
    "rate_starts",
    "refit",
    "refit_each_in_full",
    "refit_each_quickly",
    "regime_values",
    "replicate_key",
    "resample",
    "risks_at",
    "risks_with_covariance",
    "screen",
    "screen_each",
    "screened",
    "standardise",
    "values_at",
    "values_each",
    "values_with_covariance",
    "with_scores",
    "worth_of_verifying",
]
