"""Maps from unconstrained values onto rates with gamma10 + gamma01 < 1.

Each estimated rate has odds against the slack, ``1 - gamma10 - gamma01``. A constant rate's odds
are the *square* of its parameter, so a rate of 0 is an ordinary stationary point that Newton's
method reaches in a few steps and can leave again. On a log scale it would lie at infinity.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdtr._common.errors import InputError
from jaxdtr.core._arrays import xp

RateKind = Literal["fixed", "per_patient", "constant", "regression"]
RATE_NAMES = ("gamma10", "gamma01")
_LARGEST_LOG_ODDS = 30.0
# Square roots of the odds of (gamma10, gamma01). The first is rates near 0.1; the rest are tried
# where the data say little about the rates, and the likelihood can have several peaks.
_STARTS = ((0.35, 0.35), (0.1, 0.1), (0.1, 0.7), (0.7, 0.1), (0.9, 0.9))


def constrain_rates(
    free: ArrayLike, *, gamma10: ArrayLike | None = None, gamma01: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Turn unconstrained values into rates whose sum is below 1.

    With both rates free, ``(u, v)`` gives ``(u**2, v**2) / (1 + u**2 + v**2)``. With one fixed,
    the other is ``(1 - fixed) u**2 / (1 + u**2)``. Start a solver away from 0; 0.35 suits.

    Parameters
    ----------
    free : vector
        One value for each rate that is not fixed, gamma10's first.
    gamma10, gamma01 : scalar, optional
        A fixed rate.

    Returns
    -------
    tuple of Array
        ``(gamma10, gamma01)``.
    """
    free = jnp.asarray(free)
    given = (gamma10, gamma01)
    kinds: list[RateKind] = ["constant" if rate is None else "fixed" for rate in given]
    if free.shape != (kinds.count("constant"),):
        raise InputError(f"Expected one value for each estimated rate, got shape {free.shape}.")
    remaining = iter(free)
    values = [next(remaining) if rate is None else jnp.asarray(rate, free.dtype) for rate in given]
    return _share_out(kinds, values)


def _share_out(kinds: Sequence[RateKind], values: list[Array]) -> tuple[Array, Array]:
    """Both rates, from known values and parameters, with a sum below 1.

    Fixed rates take their share of 1 first, then constant ones, then those that vary. That order
    keeps a constant rate constant when the other differs between patients.
    """
    rates = list(values)
    room: Any = 1 - sum(rates[k] for k in (0, 1) if kinds[k] in ("fixed", "per_patient"))
    for kind, to_odds in (("constant", _square), ("regression", _exponential)):
        odds = {k: to_odds(values[k]) for k in (0, 1) if kinds[k] == kind}
        if odds:
            room = room / (1 + sum(odds.values()))
            for k, value in odds.items():
                rates[k] = room * value
    return rates[0], rates[1]


def _square(root: Array) -> Array:
    # The floor keeps 0 * log(rate) finite for an error that a replicate has left out.
    return root * root + float(jnp.finfo(root.dtype).eps) ** 2


def _exponential(log_odds: Array) -> Array:
    return xp.exp(xp.minimum(log_odds, _LARGEST_LOG_ODDS))


@dataclass(frozen=True)
class RatePair:
    """The two rates of one reading, or of all readings when they share them."""

    names: tuple[str, str]
    kinds: tuple[RateKind, RateKind]

    def rates(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """Both rates, from the parameters and known values stored under their names."""
        given = [values[name] for name in self.names]
        if set(self.kinds) != {"per_patient", "constant"}:
            return _share_out(self.kinds, given)
        # The sum must be below 1 for everyone, so the largest known rate bounds the constant one.
        known = self.kinds.index("per_patient")
        largest = [*given]
        largest[known] = values[f"largest {self.names[known]}"]
        given[1 - known] = _share_out(self.kinds, largest)[1 - known]
        return given[0], given[1]

    def named(self, *kinds: RateKind) -> list[str]:
        """The names of those of the two rates that are of one of these kinds."""
        return [name for name, kind in zip(self.names, self.kinds, strict=True) if kind in kinds]


def rate_starts(pairs: Sequence[RatePair]) -> np.ndarray:
    """A row for each attempt, with a starting value for each estimated rate."""
    rows = [
        [
            root if kind == "constant" else 2 * math.log(root)
            for pair in pairs
            for root, kind in zip(roots, pair.kinds, strict=True)
            if kind in ("constant", "regression")
        ]
        for roots in _STARTS
    ]
    return np.array(rows if rows[0] else rows[:1], float)
