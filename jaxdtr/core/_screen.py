"""Checks of the outcomes against the rates, which name a failure before a solver meets it.

Written with operators alone, so that they run on NumPy arrays and inside compiled code.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._model import Model, Study
from jaxdtr.core._rates import RatePair
from jaxdtr.core._status import Status


class Finding(NamedTuple):
    """`holds` says whether the fault is present; `figures` are for the message."""

    status: Status
    holds: Any
    reading: int
    figures: dict[str, Any]


def screen(model: Model, study: Study) -> Iterator[Finding]:
    """Every check, the most telling first."""
    if not model.pairs:
        return
    surrogate = study.patients["surrogate"]
    readings = [surrogate] if surrogate.ndim == 1 else list(surrogate.T)
    for index, reading in enumerate(readings):
        pair = model.pairs[index if len(model.pairs) > 1 else 0]
        yield from _screen_reading(study, pair, index, reading)


def screened(model: Model, study: Study, status: Array) -> Array:
    """The first finding that holds, or else `status`."""
    for finding in reversed(list(screen(model, study))):
        status = jnp.where(finding.holds, int(finding.status), status)
    return status


def _screen_reading(study: Study, pair: RatePair, index: int, reading: Any) -> Iterator[Finding]:
    weights, truth = study.total_weights, study.patients["outcome"]
    known = study.known | study.known_by_patient
    gamma10, gamma01 = (known.get(name) for name in pair.names)
    if gamma10 is not None and gamma01 is not None:
        too_large = (weights * (gamma10 + gamma01 >= 1)).sum() > 0
        yield Finding(Status.RATES_SUM_TO_ONE, too_large, index, {})

    def count(true: int, read: int) -> Any:
        return (weights * ((truth == true) & (reading == read))).sum()

    # The odds ratio, unlike the two error rates, survives verifying patients by their reading.
    backwards = count(0, 0) * count(1, 1) < count(0, 1) * count(1, 0)
    yield Finding(Status.WORSE_THAN_CHANCE, backwards, index, {})
    for name, rate, wrong in zip(pair.names, (gamma10, gamma01), (1, 0), strict=True):
        if rate is None:
            continue
        figures = {"name": name, "wrong": wrong}
        errors = ((weights > 0) & (truth == 1 - wrong) & (reading == wrong) & (rate == 0)).sum()
        yield Finding(Status.RATE_CONTRADICTED, errors > 0, index, figures | {"errors": errors})
        recorded = weights * (reading >= 0)
        observed = (recorded * (reading == wrong)).sum() / recorded.sum()
        mean = (recorded * rate).sum() / recorded.sum()
        figures = figures | {"rate": mean, "observed": observed}
        yield Finding(Status.RATE_TOO_HIGH, (mean > 0) & (mean >= observed), index, figures)
