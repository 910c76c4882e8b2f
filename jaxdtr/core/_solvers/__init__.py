"""Finding roots and optima, and differentiating them. Nothing here knows of patients."""

from jaxdtr.core._solvers.implicit import differentiable
from jaxdtr.core._solvers.linalg import Elimination, choose, factorise
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE, Solution, minimise, newton
from jaxdtr.core._solvers.optimisers import descend
from jaxdtr.core._solvers.quasi_newton import bfgs

__all__ = [
    "FLAT_VARIANCE",
    "Elimination",
    "Solution",
    "bfgs",
    "choose",
    "descend",
    "differentiable",
    "factorise",
    "minimise",
    "newton",
]
