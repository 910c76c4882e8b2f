"""Checks of the outcomes against the rates, which name a failure before a solver meets it.

Written with operators alone, so that they run on NumPy arrays and inside compiled code.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._study import Model, Study
from jaxdtr.core._types import Status


class Finding(NamedTuple):
    """One check's result. `holds` is true if it found its fault; `figures` go in the message."""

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
    pairs = [index if len(model.pairs) > 1 else 0 for index in range(len(readings))]
    # A reference test may have gone to a chosen few, whose results say little of its rates.
    for index, reading in enumerate(readings[: len(readings) - model.has_reference]):
        yield from _screen_reading(model, study, pairs[index], index, reading)
    # A reading that never errs in one direction rules a truth out, and two can rule out both.
    known = study.known | study.known_by_patient
    ruled_out: list[Any] = [False, False]
    for pair, reading in zip(pairs, readings, strict=True):
        for truth, name in enumerate(model.pairs[pair].names):
            ruled_out[truth] |= (known.get(name, 1) == 0) & (reading == 1 - truth)
    errors = ((study.weights_at(-1) > 0) & ruled_out[0] & ruled_out[1]).sum()
    yield Finding(Status.RATE_CONTRADICTED, errors > 0, 0, {"errors": errors})


def screened(model: Model, study: Study, status: Array) -> Array:
    """The status of the first check that finds a fault, or else `status`."""
    for finding in reversed(list(screen(model, study))):
        status = jnp.where(finding.holds, int(finding.status), status)
    return status


def _screen_reading(
    model: Model, study: Study, pair_index: int, index: int, reading: Any
) -> Iterator[Finding]:
    pair = model.pairs[pair_index]
    weights, truth = study.weights_at(-1), study.patients["outcome"]
    checked = study.readings[-1] if model.has_reference else truth
    known = study.known | study.known_by_patient
    gamma10, gamma01 = (known.get(name) for name in pair.names)
    if gamma10 is not None and gamma01 is not None:
        too_large = (weights * (gamma10 + gamma01 >= 1)).sum() > 0
        yield Finding(Status.RATES_SUM_TO_ONE, too_large, index, {})

    def count(true: int, read: int) -> Any:
        total = (weights * ((checked == true) & (reading == read))).sum()
        return total if study.external is None else total + study.external[pair_index, true, read]

    # Choosing whom to verify by their reading biases the table's error rates, but not its odds
    # ratio. A few rows can show a negative association by chance, so this is Pearson's test,
    # one-sided at 5%.
    (a, b), (c, d) = ((count(true, 0), count(true, 1)) for true in (0, 1))
    margins = (a + b) * (c + d) * (a + c) * (b + d)
    clear = (a + b + c + d) * (a * d - b * c) ** 2 > 1.645**2 * margins
    yield Finding(Status.WORSE_THAN_CHANCE, (a * d < b * c) & clear, index, {})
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
