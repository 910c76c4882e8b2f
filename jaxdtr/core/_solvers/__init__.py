"""Finding roots and optima, and differentiating them. Nothing here knows of patients."""

from jaxdtr.core._solvers.implicit import differentiable
from jaxdtr.core._solvers.linalg import Elimination, choose, factorise, small_product
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE, TOLERANCE, Solution, minimise, newton
from jaxdtr.core._solvers.optimisers import descend
from jaxdtr.core._solvers.quasi_newton import Descent, bfgs, set_out

__all__ = [
    "FLAT_VARIANCE",
    "TOLERANCE",
    "Descent",
    "Elimination",
    "Solution",
    "bfgs",
    "choose",
    "descend",
    "differentiable",
    "factorise",
    "minimise",
    "newton",
    "set_out",
    "small_product",
]
