"""Distributions for a misclassification rate."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from jaxdtr._common.checks import is_number
from jaxdtr._common.errors import InputError


@dataclass(frozen=True)
class Beta:
    """The Beta distribution, with mean ``a / (a + b)``: about `a` errors in ``a + b`` patients."""

    a: float
    b: float

    def __post_init__(self) -> None:
        if not all(is_number(shape) and 0 < shape < np.inf for shape in (self.a, self.b)):
            raise InputError(f"{self} needs two positive numbers.")


@dataclass(frozen=True)
class Uniform:
    """Every rate from `low` to `high` is equally likely."""

    low: float
    high: float

    def __post_init__(self) -> None:
        _check_range(self)


@dataclass(frozen=True)
class Triangular:
    """Rates from `low` to `high`, likeliest at `mode`."""

    low: float
    mode: float
    high: float

    def __post_init__(self) -> None:
        _check_range(self)


Distribution = Beta | Uniform | Triangular


def _check_range(distribution: Uniform | Triangular) -> None:
    points = [0, *astuple(distribution), 1]
    if not all(map(is_number, points)) or points != sorted(points) or not points[1] < points[-2]:
        raise InputError(f"{distribution} needs increasing values between 0 and 1.")


def complement(belief: Distribution | float) -> Any:
    """The same belief about 1 minus the quantity."""
    if isinstance(belief, Beta):
        return Beta(belief.b, belief.a)
    if isinstance(belief, Uniform | Triangular):
        return type(belief)(*(round(1 - point, 15) for point in reversed(astuple(belief))))
    return round(1 - belief, 15)


def quantiles(distribution: Distribution | float, chances: np.ndarray) -> np.ndarray:
    from scipy import stats  # Slow to import, and rarely needed.

    match distribution:
        case Beta(a, b):
            return stats.beta.ppf(chances, a, b)
        case Uniform(low, high):
            return low + (high - low) * chances
        case Triangular(low, mode, high):
            return stats.triang.ppf(chances, (mode - low) / (high - low), low, high - low)
    return np.full_like(chances, distribution)
