"""Questions asked of a solved analysis."""

from jaxdtr._inference.assignments import (
    estimated_arms,
    fixed_regimes,
    followed,
    given_arms,
    is_the_estimated,
)
from jaxdtr._inference.constant_rates import RatesCheck, check_rates, constant_rates_test
from jaxdtr._inference.effects import effect_table, risk_model_covariance
from jaxdtr._inference.model_checks import (
    calibration,
    nonregularity,
    patient_rates,
    residuals,
    tailoring_tests,
)
from jaxdtr._inference.nonregular import choose_alpha, later_share, resample_size
from jaxdtr._inference.notes import cautions, remarks
from jaxdtr._inference.profile import profile_table, rates_with_intervals
from jaxdtr._inference.scales import apply_link, probability_models, scale_cautions
from jaxdtr._inference.subgroups import value_label
from jaxdtr._inference.tipping import tipping_points
from jaxdtr._inference.value import named_regimes, value_table

__all__ = [
    "RatesCheck",
    "apply_link",
    "calibration",
    "cautions",
    "check_rates",
    "choose_alpha",
    "constant_rates_test",
    "effect_table",
    "estimated_arms",
    "fixed_regimes",
    "followed",
    "given_arms",
    "is_the_estimated",
    "later_share",
    "named_regimes",
    "nonregularity",
    "patient_rates",
    "probability_models",
    "profile_table",
    "rates_with_intervals",
    "remarks",
    "resample_size",
    "residuals",
    "risk_model_covariance",
    "scale_cautions",
    "tailoring_tests",
    "tipping_points",
    "value_label",
    "value_table",
]
