"""Dynamic treatment regimes by Q-learning when the binary outcome is misclassified.

Start with `fit`. Names are imported on first use, so that the command's help needs no JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from jaxdtr._common.errors import AnalysisWarning, Error, FitError, InputError
from jaxdtr._common.sources import __version__ as __version__

if TYPE_CHECKING:
    from jaxdtr import core, datasets, methods, scenarios
    from jaxdtr._data.readers.files import read_table
    from jaxdtr._data.readers.visits import widen
    from jaxdtr._fit.problem import problem
    from jaxdtr._model.options.as_assigned import AS_ASSIGNED
    from jaxdtr._model.options.estimator import Estimator, Parameter
    from jaxdtr._model.options.impute import Impute
    from jaxdtr._model.options.method import Method
    from jaxdtr._model.options.not_at_random import NotAtRandom
    from jaxdtr._model.options.priors import Beta, Penalty, Triangular, Uniform
    from jaxdtr._model.options.rates import Known, Rates
    from jaxdtr._model.options.stage import Stage
    from jaxdtr._results.bias_analysis import BiasAnalysis, bias_analysis
    from jaxdtr._results.bootstrap import Bootstrap
    from jaxdtr._results.comparing import compare
    from jaxdtr._results.fit import Fit, fit
    from jaxdtr._results.regime.regime import Regime, load
    from jaxdtr._results.sensitivity import Sensitivity, sensitivity
    from jaxdtr._simulation.planning.plan import Plan, plan
    from jaxdtr._simulation.results import Simulation
    from jaxdtr._simulation.running import simulate
    from jaxdtr._simulation.scenario.scenario import Scenario
    from jaxdtr.core._problem.problem import Problem


__all__ = [
    "AS_ASSIGNED",
    "AnalysisWarning",
    "Beta",
    "BiasAnalysis",
    "Bootstrap",
    "Error",
    "Estimator",
    "Fit",
    "FitError",
    "Impute",
    "InputError",
    "Known",
    "Method",
    "NotAtRandom",
    "Parameter",
    "Penalty",
    "Plan",
    "Problem",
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
    "methods",
    "plan",
    "problem",
    "read_table",
    "scenarios",
    "sensitivity",
    "simulate",
    "widen",
]

_SUBMODULES = ("core", "datasets", "methods", "scenarios")
_HOMES = {
    "_data.readers.files": ("read_table",),
    "_data.readers.visits": ("widen",),
    "_fit.problem": ("problem",),
    "_model.options.as_assigned": ("AS_ASSIGNED",),
    "_model.options.impute": ("Impute",),
    "_model.options.method": ("Method",),
    "_model.options.not_at_random": ("NotAtRandom",),
    "_model.options.priors": ("Beta", "Penalty", "Triangular", "Uniform"),
    "_model.options.estimator": ("Estimator", "Parameter"),
    "_model.options.rates": ("Known", "Rates"),
    "_model.options.stage": ("Stage",),
    "_results.bias_analysis": ("BiasAnalysis", "bias_analysis"),
    "_results.bootstrap": ("Bootstrap",),
    "_results.comparing": ("compare",),
    "_results.fit": ("Fit", "fit"),
    "_results.regime.regime": ("Regime", "load"),
    "_results.sensitivity": ("Sensitivity", "sensitivity"),
    "_simulation.planning.plan": ("Plan", "plan"),
    "_simulation.results": ("Simulation",),
    "_simulation.running": ("simulate",),
    "_simulation.scenario.scenario": ("Scenario",),
    "core._problem.problem": ("Problem",),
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
