"""Dynamic treatment regimes by Q-learning when the binary outcome is misclassified.

Start with `fit`. Names are imported on first use, so that the command's help needs no JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from jaxdtr import _sources  # noqa: F401  (It notes the source before any other is read.)
from jaxdtr._errors import AnalysisWarning, Error, FitError, InputError

if TYPE_CHECKING:
    from jaxdtr import core, datasets, scenarios
    from jaxdtr._readers import read_table, widen
    from jaxdtr._regime import Regime, load
    from jaxdtr._results import (
        BiasAnalysis,
        Bootstrap,
        Fit,
        Plan,
        Sensitivity,
        bias_analysis,
        compare,
        fit,
        plan,
        sensitivity,
    )
    from jaxdtr._scenario import Scenario
    from jaxdtr._simulation import Simulation, simulate
    from jaxdtr._specification import (
        Beta,
        Estimator,
        Known,
        Parameter,
        Penalty,
        Rates,
        Stage,
        Triangular,
        Uniform,
    )

__version__ = "1.1.0"

__all__ = [
    "AnalysisWarning",
    "Beta",
    "BiasAnalysis",
    "Bootstrap",
    "Error",
    "Estimator",
    "Fit",
    "FitError",
    "InputError",
    "Known",
    "Parameter",
    "Penalty",
    "Plan",
    "Rates",
    "Regime",
    "Scenario",
    "Sensitivity",
    "Simulation",
    "Stage",
    "Triangular",
    "Uniform",
    "bias_analysis",
    "compare",
    "core",
    "datasets",
    "fit",
    "load",
    "plan",
    "read_table",
    "scenarios",
    "sensitivity",
    "simulate",
    "widen",
]

_SUBMODULES = ("core", "datasets", "scenarios")
_HOMES = {
    "_readers": ("read_table", "widen"),
    "_specification": (
        *("Beta", "Estimator", "Known", "Parameter", "Penalty", "Rates", "Stage"),
        *("Triangular", "Uniform"),
    ),
    "_regime": ("Regime", "load"),
    "_results": (
        *("BiasAnalysis", "Bootstrap", "Fit", "Plan", "Sensitivity"),
        *("bias_analysis", "compare", "fit", "plan", "sensitivity"),
    ),
    "_scenario": ("Scenario",),
    "_simulation": ("Simulation", "simulate"),
}


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return _import_module(f"jaxdtr.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"jaxdtr.{module}"), name)
    raise AttributeError(f"module 'jaxdtr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
