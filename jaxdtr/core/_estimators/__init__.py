"""Each estimator, as a few blocks of estimating equations."""

from jaxdtr.core._estimators.backwards import blocks_of, report
from jaxdtr.core._estimators.chances import Chance
from jaxdtr.core._estimators.stages import stage_name
from jaxdtr.core._estimators.value import (
    Choices,
    Valuation,
    inverse_chances,
    regime_value,
    value_blocks,
)

__all__ = [
    "Chance",
    "Choices",
    "Valuation",
    "blocks_of",
    "inverse_chances",
    "regime_value",
    "report",
    "stage_name",
    "value_blocks",
]
