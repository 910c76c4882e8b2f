"""Published rivals of maximum likelihood, and a ridge for many tailoring terms.

Each gives a `Method`, and is a short file on the public interface alone, to copy and change.
"""

from jaxdtr.methods._firth import firth
from jaxdtr.methods._imputed_outcome import imputed_outcome
from jaxdtr.methods._lasso import lasso
from jaxdtr.methods._ridge import ridge
from jaxdtr.methods._simex import simex
from jaxdtr.methods._thresholds import hard_threshold, soft_threshold

__all__ = [
    "firth",
    "hard_threshold",
    "imputed_outcome",
    "lasso",
    "ridge",
    "simex",
    "soft_threshold",
]
