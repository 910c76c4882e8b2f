"""What the user describes: stages, rates, a penalty, an estimator, and the options of a fit."""

from jaxdtr._specification.arguments import make_settings
from jaxdtr._specification.chances import (
    attach_propensities,
    attach_validation_chance,
    propensities,
)
from jaxdtr._specification.distributions import (
    Beta,
    Distribution,
    Triangular,
    Uniform,
    complement,
    quantiles,
)
from jaxdtr._specification.estimator import (
    MLE,
    NAIVE,
    VALIDATION,
    Estimator,
    Parameter,
    is_built_in,
    own_parameters,
)
from jaxdtr._specification.penalty import Penalty, precision, prior_counts
from jaxdtr._specification.rates import Known, Rates, attach_arrays
from jaxdtr._specification.settings import INTERNAL, Settings, method_key, read_external
from jaxdtr._specification.stage import Stage, as_stages

__all__ = [
    "INTERNAL",
    "MLE",
    "NAIVE",
    "VALIDATION",
    "Beta",
    "Distribution",
    "Estimator",
    "Known",
    "Parameter",
    "Penalty",
    "Rates",
    "Settings",
    "Stage",
    "Triangular",
    "Uniform",
    "as_stages",
    "attach_arrays",
    "attach_propensities",
    "attach_validation_chance",
    "complement",
    "is_built_in",
    "make_settings",
    "method_key",
    "own_parameters",
    "precision",
    "prior_counts",
    "propensities",
    "quantiles",
    "read_external",
]
