"""Questions asked of a solved analysis."""

from jaxdtr._inference.assignments import estimated_arms, followed
from jaxdtr._inference.constant_rates import RatesCheck, check_rates, constant_rates_test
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
from jaxdtr._inference.tipping import tipping_points
from jaxdtr._inference.value import value_table

__all__ = [
    "RatesCheck",
    "apply_link",
    "calibration",
    "cautions",
    "check_rates",
    "choose_alpha",
    "constant_rates_test",
    "estimated_arms",
    "followed",
    "later_share",
    "nonregularity",
    "patient_rates",
    "probability_models",
    "profile_table",
    "rates_with_intervals",
    "remarks",
    "resample_size",
    "residuals",
    "scale_cautions",
    "tailoring_tests",
    "tipping_points",
    "value_table",
]
