"""The objects that users hold, and the functions that make them."""

from jaxdtr._results.analyse import fit
from jaxdtr._results.bootstrap import Bootstrap
from jaxdtr._results.comparing import compare
from jaxdtr._results.fit_result import Fit
from jaxdtr._results.rate_draws import BiasAnalysis, bias_analysis
from jaxdtr._results.rate_grid import Sensitivity, sensitivity
from jaxdtr._results.study_plan import Plan, plan

__all__ = [
    "BiasAnalysis",
    "Bootstrap",
    "Fit",
    "Plan",
    "Sensitivity",
    "bias_analysis",
    "compare",
    "fit",
    "plan",
    "sensitivity",
]
