"""Dynamic treatment regimes by Q-learning when the binary outcome is misclassified.

Start with `fit`. Names are imported on first use, so that the command's help needs no JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from jaxdtr._errors import AnalysisWarning, Error, FitError, InputError

if TYPE_CHECKING:
    from jaxdtr import core, datasets, scenarios
    from jaxdtr._analysis.bias_analysis import BiasAnalysis, bias_analysis
    from jaxdtr._analysis.bootstrap import Bootstrap
    from jaxdtr._analysis.distributions import Beta, Triangular, Uniform
    from jaxdtr._analysis.estimator import Estimator, Parameter
    from jaxdtr._analysis.fit import fit
    from jaxdtr._analysis.penalty import Penalty
    from jaxdtr._analysis.rates import Known, Rates
    from jaxdtr._analysis.regime import Regime, load
    from jaxdtr._analysis.result import Fit
    from jaxdtr._analysis.sensitivity import Sensitivity, sensitivity
    from jaxdtr._data.stage import Stage
    from jaxdtr._readers import read_table
    from jaxdtr._simulation.results import Simulation
    from jaxdtr._simulation.scenario import Scenario
    from jaxdtr._simulation.simulate import simulate

__version__ = "1.0.0"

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
    "Rates",
    "Regime",
    "Scenario",
    "Sensitivity",
    "Simulation",
    "Stage",
    "Triangular",
    "Uniform",
    "bias_analysis",
    "core",
    "datasets",
    "fit",
    "load",
    "read_table",
    "scenarios",
    "sensitivity",
    "simulate",
]

_SUBMODULES = ("core", "datasets", "scenarios")
_HOMES = {
    "_analysis.bias_analysis": ("BiasAnalysis", "bias_analysis"),
    "_analysis.bootstrap": ("Bootstrap",),
    "_analysis.distributions": ("Beta", "Triangular", "Uniform"),
    "_analysis.estimator": ("Estimator", "Parameter"),
    "_analysis.fit": ("fit",),
    "_analysis.penalty": ("Penalty",),
    "_analysis.rates": ("Known", "Rates"),
    "_analysis.regime": ("Regime", "load"),
    "_analysis.result": ("Fit",),
    "_analysis.sensitivity": ("Sensitivity", "sensitivity"),
    "_readers": ("read_table",),
    "_data.stage": ("Stage",),
    "_simulation.results": ("Simulation",),
    "_simulation.scenario": ("Scenario",),
    "_simulation.simulate": ("simulate",),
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
