"""Beliefs about a misclassification rate, and the weakly informative prior for small samples."""

from dataclasses import KW_ONLY, astuple, dataclass
from typing import Any

import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.checks import is_number
from jaxdtr._common.errors import InputError

_SCALE_OF_MEAN = 10.0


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


@dataclass(frozen=True)
class Penalty:
    """A prior that keeps estimates finite under separation; the fit is then the posterior mode.

    The coefficients of the orthonormalised design are independent and normal about 0, so the
    prior does not depend on units, reference levels or the arms' labels. The mean logit has a far
    wider prior, with a standard deviation of 10.

    Parameters
    ----------
    scale : float, default 1.25
        The prior standard deviation of the change in the logit for one standard deviation of a
        term. Larger is weaker.
    gamma10, gamma01 : Beta, optional
        A prior for an estimated constant rate, with both shapes at least 1. The default is flat.
    """

    scale: float = 1.25
    _: KW_ONLY
    gamma10: Beta | None = None
    gamma01: Beta | None = None

    def __post_init__(self) -> None:
        if not is_number(self.scale) or not self.scale > 0:
            raise InputError(f"A Penalty's scale must be positive, not {self.scale!r}.")
        for prior in (self.gamma10, self.gamma01):
            if prior is not None and (not isinstance(prior, Beta) or min(prior.a, prior.b) < 1):
                raise InputError(f"A rate's prior must be Beta(a, b), a and b >= 1, not {prior}.")


def prior_counts(penalty: Penalty) -> np.ndarray:
    """The Beta priors as the (truth, reading) table that has the same likelihood."""
    first, second = (prior or Beta(1, 1) for prior in (penalty.gamma10, penalty.gamma01))
    return np.array([[first.b, first.a], [second.a, second.b]], float) - 1


def precision(scale: Any, means: AnyArray, xp: ArrayModule) -> AnyArray:
    """The prior's precision matrix for the coefficients of orthonormal columns with these means."""
    along_mean = xp.outer(means, means)
    across_mean = (xp.eye(len(means)) - along_mean) / scale**2
    return across_mean + along_mean / xp.maximum(scale, _SCALE_OF_MEAN) ** 2
