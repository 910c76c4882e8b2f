"""The objects that users hold, the functions that make them, and their summaries and report."""

from jaxdtr._results.analyse import fit
from jaxdtr._results.bootstrap import Bootstrap
from jaxdtr._results.fit_result import Fit
from jaxdtr._results.rate_draws import BiasAnalysis, bias_analysis
from jaxdtr._results.rate_grid import Sensitivity, sensitivity
from jaxdtr._results.report import side_by_side

__all__ = [
    "BiasAnalysis",
    "Bootstrap",
    "Fit",
    "Sensitivity",
    "bias_analysis",
    "fit",
    "sensitivity",
    "side_by_side",
]
