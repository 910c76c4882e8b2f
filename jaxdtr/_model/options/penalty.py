"""A weakly informative prior, for small samples."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.checks import is_number
from jaxdtr._common.errors import InputError
from jaxdtr._model.options.distributions import Beta

_SCALE_OF_MEAN = 10.0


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
    """For orthonormal columns with these means."""
    along_mean = xp.outer(means, means)
    return (xp.eye(len(means)) - along_mean) / scale**2 + along_mean / xp.maximum(
        scale, _SCALE_OF_MEAN
    ) ** 2
