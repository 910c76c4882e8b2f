"""Beliefs about a misclassification rate, and the weakly informative prior for small samples."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, astuple, dataclass
from typing import Any

import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.checks import is_number
from jaxdtr._common.errors import InputError

SMALL_TRIAL = "small_trial"
USE_PRIOR = f"penalty={SMALL_TRIAL!r} (--small-trial)"  # as advice names it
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
_FLAT, _OFF_ZERO = Beta(1, 1), Beta(1.5, 1.5)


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
    wider prior, with a standard deviation of 10. ``penalty="small_trial"`` is the default one, with
    ``Beta(1.5, 1.5)`` for each constant rate that is estimated.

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


@dataclass(frozen=True)
class SmallTrial(Penalty):
    """``penalty="small_trial"``: the usual prior, and one that keeps every estimated rate off 0."""


def as_penalty(given: Any) -> Penalty | None:
    if isinstance(given, bool):
        return Penalty() if given else None
    if isinstance(given, str) and given.replace("-", "_") == SMALL_TRIAL:
        return SmallTrial()
    if not isinstance(given, Penalty | None):
        raise InputError(
            f"penalty must be {SMALL_TRIAL!r}, True or a jaxdtr.Penalty, not {given!r}."
        )
    return given


def describe_penalty(penalty: Penalty | None) -> Any:
    return SMALL_TRIAL if isinstance(penalty, SmallTrial) else penalty and asdict(penalty)


def prior_counts(penalty: Penalty, kinds: Sequence[str], is_reference: bool) -> np.ndarray:
    """The Beta priors of rates of these `kinds`, as an equivalent (truth, reading) table."""
    usual = _OFF_ZERO if isinstance(penalty, SmallTrial) else _FLAT
    given = (None, None) if is_reference else (penalty.gamma10, penalty.gamma01)
    priors = zip(given, kinds, strict=True)
    first, second = (prior or usual if kind == "constant" else _FLAT for prior, kind in priors)
    return np.array([[first.b, first.a], [second.a, second.b]], float) - 1


def precision(scale: Any, means: AnyArray, xp: ArrayModule) -> AnyArray:
    """The prior's precision matrix for the coefficients of orthonormal columns with these means."""
    along_mean = xp.outer(means, means)
    across_mean = (xp.eye(len(means)) - along_mean) / scale**2
    return across_mean + along_mean / xp.maximum(scale, _SCALE_OF_MEAN) ** 2
