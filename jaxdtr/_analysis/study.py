"""A sample's columns as the core's `Study`: on the host, or on the device in a simulation."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdtr._analysis.estimator import own_parameters
from jaxdtr._analysis.penalty import precision, prior_counts
from jaxdtr._analysis.settings import Settings
from jaxdtr._data.plan import Plan
from jaxdtr._formulas import Terms, fill_inactive
from jaxdtr._options import is_number
from jaxdtr.core._design import Design
from jaxdtr.core._model import LINEAR, Prior, StageData, Study

# Square roots of the odds of (gamma10, gamma01). The first is rates near 0.1; the rest are tried
# where the data say little about the rates, and the likelihood can have several peaks.
_RATE_STARTS = ((0.35, 0.35), (0.1, 0.1), (0.1, 0.7), (0.7, 0.1), (0.9, 0.9))

Standardiser = Callable[[Any, Any, Sequence[str], str], Design]


class Constants(NamedTuple):
    """The numbers in the settings. They are passed to compiled code, not built into it."""

    known: dict[str, Any]
    external: Any
    prior_scale: Any
    prior_counts: Any
    direction: Any
    starts: Any


class Records(NamedTuple):
    """A study's columns as floats, and which rows are complete."""

    columns: Mapping[str, Any]
    measures: Mapping[str, Any]
    clusters: Any
    complete: Any


def constants_of(settings: Settings) -> Constants:
    tables = [np.zeros((2, 2)) if r.external is None else r.external for r in settings.rates]
    penalty, pairs = settings.penalty, len(settings.rates)
    return Constants(
        known={
            k: np.float64(rate) for k, rate in settings.rates_by_name.items() if is_number(rate)
        },
        external=np.array(tables) if np.any(tables) else None,
        prior_scale=np.float64(penalty.scale) if penalty else None,
        prior_counts=np.tile(prior_counts(penalty), (pairs, 1, 1)) if penalty else None,
        direction=np.float64(settings.direction),
        starts=_starting_values(settings),
    )


def _starting_values(settings: Settings) -> np.ndarray:
    """A row for each attempt, with a value for each predictor."""
    own = [settings.method.start, *(p.start for p in own_parameters(settings.method).values())]
    several = settings.model.rates_named("constant", "regression")
    rows = []
    for roots in _RATE_STARTS if several else _RATE_STARTS[:1]:
        rates = [
            root if kind == "constant" else 2 * np.log(root)
            for pair in settings.pairs
            for root, kind in zip(roots, pair.kinds, strict=True)
            if kind in ("constant", "regression")
        ]
        rows.append([*own, *rates])
    return np.array(rows, float)


def patient_values(settings: Settings, records: Records, xp: Any) -> dict[str, Any]:
    """What an estimator's function is given about each patient."""
    blank = xp.full(len(records.complete), xp.nan)
    readings = [records.measures[name] for name in settings.surrogate] or [blank]
    return {
        "surrogate": readings[0] if len(readings) == 1 else xp.stack(readings, axis=1),
        "outcome": blank if settings.outcome is None else records.measures[settings.outcome],
    } | {name: records.measures[name] for name in settings.method.columns}


def row_weights(settings: Settings, records: Records, xp: Any) -> Any:
    """The user's weights, and 0 for a row that the estimator leaves out."""
    patients, used = patient_values(settings, records, xp), records.complete
    for name in settings.method.requires:
        used = used & ~xp.isnan(patients[name].reshape(len(used), -1)[:, 0])
    return xp.where(used, records.measures[settings.weights] if settings.weights else 1.0, 0.0)


def build_study(
    settings: Settings,
    plan: Plan,
    terms: Mapping[str, Terms],
    records: Records,
    constants: Constants,
    standardise: Standardiser,
    xp: Any,
) -> Study:
    weights = row_weights(settings, records, xp)
    used = weights > 0
    weights = weights * used.sum() / weights.sum()  # A mean of 1 keeps tolerances in scale.

    def stage(index: int) -> StageData:
        matrices = plan.matrices(index, records.columns, used, xp)
        names = plan.design_names(index)
        design = standardise(matrices.design(xp), weights, names, f"Stage {index + 1}")
        return StageData(design, matrices.tailoring.T, matrices.contrasts.T)

    def extra(name: str) -> Design | None:
        if name not in terms:
            return None
        matrix = terms[name].matrix(records.columns, plan.codings, used, xp)
        return standardise(matrix, weights, terms[name].names, f"The formula for {name}")

    model = settings.model
    stages = tuple(stage(index) for index in range(len(plan.stages)))
    extras = tuple(extra(name) for name in model.names[1:])
    # In orthonormal columns, the coefficients of a constant are the columns' means.
    means = [
        xp.ones(1) if design is None else design.columns @ weights / weights.sum()
        for design in (stages[-1].design, *extras)
    ]
    starts = [xp.outer(constants.starts[:, k], mean) for k, mean in enumerate(means)]
    by_patient = {
        k: fill_inactive(records.measures[c], used, xp) for k, c in settings.known_columns.items()
    }
    clusters = records.clusters
    return Study(
        stages=stages,
        extra_designs=extras,
        patients={
            k: fill_inactive(v, used, xp) for k, v in patient_values(settings, records, xp).items()
        },
        known=constants.known | {f"largest {k}": rates.max() for k, rates in by_patient.items()},
        known_by_patient=by_patient,
        counts=xp.ones(len(weights)),
        weights=weights,
        clusters=None if clusters is None else clusters.astype(xp.int32),
        units=xp.asarray(len(weights) if clusters is None else clusters.max() + 1).astype(xp.int32),
        external=constants.external,
        prior=None if settings.penalty is None else _prior(settings, constants, means, xp),
        direction=constants.direction,
        starts=xp.concatenate(starts, axis=1),
    )


def _prior(settings: Settings, constants: Constants, means: list[Any], xp: Any) -> Prior:
    model = settings.model
    penalised = [LINEAR, *model.rates_named("regression")]
    rows = [
        [
            precision(constants.prior_scale, mean, xp)
            if name == other and name in penalised
            else xp.zeros((len(mean), len(other_mean)))
            for other, other_mean in zip(model.names, means, strict=True)
        ]
        for name, mean in zip(model.names, means, strict=True)
    ]
    return Prior(xp.block(rows), constants.prior_counts)
