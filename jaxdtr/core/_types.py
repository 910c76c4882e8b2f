"""The core's arrays and its status codes. Patients run along the last axis unless noted."""

from enum import IntEnum

from jax import Array

Scalar = Array
Flag = Array  # a boolean scalar
StatusCode = Array  # a `Status`, as an integer scalar
Parameters = Array  # (p,), in standardised coordinates
Matrix = Array  # (p, q), between parameters or equations
PerPatient = Array  # (n,)
Stacked = Array  # (k, n): a row for each term, arm or equation


class Status(IntEnum):
    """How a fit ended. Results show the name in lower case."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    NOT_IDENTIFIED = 3
    SEPARATION = 4
    COLLINEAR = 5
    WORSE_THAN_CHANCE = 6
    RATE_TOO_HIGH = 7
    RATE_CONTRADICTED = 8
    RATES_SUM_TO_ONE = 9
    BAD_INPUT = 10
