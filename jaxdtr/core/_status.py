"""How a fit ended: a code that travels through compiled loops."""

from enum import IntEnum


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
