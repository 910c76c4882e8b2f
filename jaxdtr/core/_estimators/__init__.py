"""Each estimator, as a few blocks of estimating equations."""

from jaxdtr.core._estimators.backwards import blocks_of, reported_vector
from jaxdtr.core._estimators.chances import chances_by_part
from jaxdtr.core._estimators.risks import mean_risks, risk_blocks
from jaxdtr.core._estimators.stages import stage_coefficients, stage_name
from jaxdtr.core._estimators.value import (
    Choices,
    Valuation,
    inverse_chances,
    regime_value,
    value_blocks,
)

__all__ = [
    "Choices",
    "Valuation",
    "blocks_of",
    "chances_by_part",
    "inverse_chances",
    "mean_risks",
    "regime_value",
    "reported_vector",
    "risk_blocks",
    "stage_coefficients",
    "stage_name",
    "value_blocks",
]
