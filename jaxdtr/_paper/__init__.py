"""The paper's analyses, and the figures that it printed."""

from jaxdtr._paper import tables
from jaxdtr._paper.tables import NHEFS_STAGE, agreement

__all__ = ["NHEFS_STAGE", "agreement", "tables"]
