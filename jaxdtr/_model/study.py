"""A sample's columns as the core's `Study`: on the host, or on the device in a simulation."""

import operator
from functools import reduce
from typing import Any, NamedTuple, cast

import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.checks import is_number
from jaxdtr._data.formulas.terms import fill_inactive
from jaxdtr._model.matrices.layout import layout_of
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.estimator import extra_parameters
from jaxdtr._model.options.priors import Penalty, precision, prior_counts
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.conditions import each_patient, known_of_gaps
from jaxdtr._model.sample.follow_up import Sample, lost_by_stratum
from jaxdtr._model.sample.nuisance import Standardiser, nuisance_models
from jaxdtr.core._rates import rate_starts
from jaxdtr.core._study import (
    LINEAR,
    VALIDATED_SHARE,
    VALIDATION_NAME,
    Blip,
    Labels,
    Lost,
    Prior,
    StageData,
    Study,
)
from jaxdtr.core._tuning.design import Design

# A rate for each group gives the likelihood no more local maxima than a constant rate does, though
# its log odds vary more. So it may have this many times the usual variance before it is weak.
_GROUPED_LEEWAY = 3.0
_SCALE_OF_RATES = np.float64(1.0)  # of the prior for a rate's formula that the user did not give


class Constants(NamedTuple):
    """The numbers in the settings. They are passed to compiled code, not built into it."""

    known: dict[str, Any]
    external: AnyArray | None
    prior_scale: np.float64 | None
    prior_counts: AnyArray | None
    direction: np.float64
    starts: np.ndarray


def constants_of(settings: Settings) -> Constants:
    tables = [np.zeros((2, 2)) if r.external is None else r.external for r in settings.all_rates]
    penalty = settings.penalty
    counts = np.zeros((len(tables), 2, 2))
    for k, pair in enumerate(settings.pairs if penalty else ()):
        counts[k] = prior_counts(cast(Penalty, penalty), pair.kinds, k == len(settings.rates))
    return Constants(
        known=fixed_rates(settings),
        external=np.array(tables) if np.any(tables) else None,
        prior_scale=np.float64(penalty.scale) if penalty else None,
        prior_counts=counts if penalty or settings.shrunk_rates else None,
        direction=np.float64(settings.direction),
        starts=_starting_values(settings),
    )


def fixed_rates(settings: Settings) -> dict[str, Any]:
    return {k: np.float64(rate) for k, rate in settings.rates_by_name.items() if is_number(rate)}


def known_by_patient(
    settings: Settings, spec: ModelSpec, sample: Sample, used: AnyArray, xp: ArrayModule
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The largest of each rate known by patient; and those rates, with the gaps' numbers."""
    rates: dict[str, Any] = {k: sample.measures[c] for k, c in settings.known_columns.items()}
    for name in settings.conditions.keys() & settings.rates_by_name.keys():
        rates[name] = each_patient(settings.rates_by_name[name], 0.0, spec, sample, xp)
    rates = {name: fill_inactive(each, used, xp) for name, each in rates.items()}
    largest = {f"largest {name}": each.max() for name, each in rates.items()}
    return largest, rates | known_of_gaps(settings, spec, sample, xp)


def _starting_values(settings: Settings) -> np.ndarray:
    """The starting values: a row for each attempt, and a column for each predictor."""
    starts = [settings.method.start, *(p.start for p in extra_parameters(settings.method).values())]
    starts, rates = starts + [0.0] * len(settings.gaps), rate_starts(settings.pairs)
    rows = np.hstack([np.tile(np.array(starts, float), (len(rates), 1)), rates])
    if not any(second := settings.second_starts):
        return rows
    return np.vstack([rows, [*starts[: -len(second)], *second, *rates[0]]])


def patient_values(settings: Settings, sample: Sample, xp: ArrayModule) -> dict[str, AnyArray]:
    """What an estimator's function is given about each patient."""
    blank = xp.full(len(sample.follow_up[0].known), xp.nan)
    readings = [sample.measures[name] for name in settings.readings] or [blank]
    is_exact = settings.outcome is not None and not settings.reference
    return {
        "surrogate": readings[0] if len(readings) == 1 else xp.stack(readings, axis=1),
        "outcome": sample.measures[settings.outcomes[-1]] if is_exact else blank,
    } | {name: sample.measures[name] for name in settings.method.columns}


def row_weights(settings: Settings, sample: Sample, xp: ArrayModule) -> AnyArray:
    """The user's weights, and 0 for a row that the estimator leaves out of every stage."""
    weights = xp.ones(len(sample.follow_up[0].known))
    if settings.weights:
        weights = xp.nan_to_num(sample.measures[settings.weights])
    if settings.is_validation_only or settings.missing != "by_stage":
        spared = [sample.follow_up[-1].is_settled, *(stage.lost for stage in sample.follow_up)]
        return weights * reduce(operator.or_, spared, _has_required_outcomes(settings, sample, xp))
    return weights


def stage_rows(settings: Settings, sample: Sample, index: int, xp: ArrayModule) -> AnyArray:
    """Who is in a stage's equations."""
    rows = sample.follow_up[index].fitted & (row_weights(settings, sample, xp) > 0)
    is_last = index in (-1, len(settings.stages) - 1)
    return rows & _has_required_outcomes(settings, sample, xp) if is_last else rows


def _has_required_outcomes(settings: Settings, sample: Sample, xp: ArrayModule) -> AnyArray:
    patients, everyone = patient_values(settings, sample, xp), sample.follow_up[0].known | True
    firsts = [patients[name].reshape(len(everyone), -1)[:, 0] for name in settings.method.requires]
    has_all = reduce(operator.and_, [~xp.isnan(values) for values in firsts], everyone)
    return has_all | sample.follow_up[-1].lost


def is_uniform(settings: Settings, sample: Sample) -> bool:
    """Whether every stage has the same patients, so that one vector of weights serves all."""
    rows = [stage_rows(settings, sample, j, np) for j in range(len(settings.stages))]
    return all(np.array_equal(each, row_weights(settings, sample, np) > 0) for each in rows)


def build_study(
    settings: Settings,
    spec: ModelSpec,
    sample: Sample,
    constants: Constants,
    standardise: Standardiser,
    xp: ArrayModule,
    uniform: bool,
) -> Study:
    """The core's arrays. If `uniform`, a row that any stage cannot use is left out of all."""
    rows = [stage_rows(settings, sample, j, xp) for j in range(len(spec.stages))]
    model, terms, weights = settings.model, spec.others, row_weights(settings, sample, xp)
    if uniform:
        rows = [reduce(operator.and_, rows)] * len(rows)
        weights = weights * rows[0]
    used = rows[-1]
    # The solvers' tolerances assume weights with a mean of 1.
    weights = weights * used.sum() / (weights * used).sum()
    last_weights = weights if uniform else weights * used

    def stage(index: int) -> StageData:
        follow_up, names = sample.follow_up[index], spec.design_names(index)
        matrices = spec.matrices(index, sample.columns, follow_up.known & (weights > 0), xp)
        stage_weights = weights if uniform else weights * rows[index]
        may_be_settled = any(stage.settled for stage in spec.stages[: index + 1])
        return StageData(
            standardise(matrices.design(xp), stage_weights, names, f"Stage {index + 1}"),
            tuple(Blip(*map(xp.transpose, pair)) for pair in matrices.blips),
            None if uniform else xp.asarray(rows[index], float),
            xp.asarray(follow_up.eligibility.settled) if may_be_settled else None,
            xp.asarray(matrices.treatment_free.T) if model.procedure else None,
            lost=lost_after(index),
        )

    def lost_after(index: int) -> Lost | None:
        if not (used := dict(settings.lost_early or ()).get(index)):
            return None
        is_lost = sample.follow_up[index].lost
        strata = tuple((1.0 * a, 1.0 * b) for a, b in lost_by_stratum(sample, index, used))
        return Lost(1.0 * is_lost, strata)

    def extra(name: str) -> Design | None:
        if name in model.gaps:
            return stages[-1].design
        if name not in terms:
            return None
        may_lack = name in settings.shrunk_rates  # Nobody is dropped for a formula of ours.
        matrix = terms[name].matrix(sample.columns, spec.codings, used, xp, may_lack)
        return standardise(matrix, last_weights, terms[name].names, f"The formula for {name}")

    def separate_outcome_design() -> Design | None:
        """The outcome model's design, if not the last stage's: a mean, or the terms as written."""
        if model.is_mean_only:
            return Design(xp.ones((1, len(used))), xp.ones((1, 1)))
        if not spec.stages[-1].added:
            return None
        written, index = spec.without_added(), len(spec.stages) - 1
        matrix = written.matrices(index, sample.columns, used, xp).design(xp)
        return standardise(matrix, last_weights, written.design_names(index), "The working model")

    def leeway(name: str, design: Design | None, mean: AnyArray) -> AnyArray:
        ones = xp.ones(len(mean))
        if name in model.gaps:  # A vague model of a gap is no sign of another peak.
            return np.inf * ones
        if name not in model.rates_named("regression"):
            return ones
        return ones + _has_groups_alone(design, last_weights, xp) * (_GROUPED_LEEWAY - 1.0)

    stages = tuple(stage(index) for index in range(len(spec.stages)))
    outcome_design = separate_outcome_design()
    extras = tuple(extra(name) for name in model.names[1:])
    # In orthonormal columns, the coefficients of a constant are the columns' means.
    means = [
        xp.ones(1) if design is None else design.columns @ last_weights / last_weights.sum()
        for design in (outcome_design or stages[-1].design, *extras)
    ]
    starts = [xp.outer(constants.starts[:, k], mean) for k, mean in enumerate(means)]
    largest, by_patient = known_by_patient(settings, spec, sample, used, xp)
    clusters = sample.clusters
    nuisance = {
        each.name: each.for_core(weights, standardise)
        for each in nuisance_models(spec, settings, sample, xp)
    }
    known = constants.known | largest
    if model.weighs_validated and settings.models_validation:
        counts = nuisance[VALIDATION_NAME][0].observed @ weights
        known[VALIDATED_SHARE] = counts[1] / counts.sum()
    patients, for_method = patient_values(settings, sample, xp), dict[str, Any]()
    filled = {name: fill_inactive(values, used, xp) for name, values in patients.items()}
    if model.procedure:
        # It may read its columns at an earlier stage too.
        filled |= {name: xp.nan_to_num(patients[name]) for name in settings.method.columns}
        layout = layout_of(settings, spec)
        labels = Labels(tuple(layout.labels(layout.where())))
        for_method = {"key": np.zeros(2, np.uint32), "labels": labels}
    return Study(
        stages=stages,
        extra_designs=extras,
        patients={name: xp.asarray(values) for name, values in filled.items()},
        known=known,
        known_by_patient=by_patient,
        counts=xp.ones(len(weights)),
        weights=weights,
        clusters=None if clusters is None else xp.asarray(clusters, xp.int32),
        units=xp.asarray(len(weights) if clusters is None else clusters.max() + 1).astype(xp.int32),
        external=None if constants.external is None else xp.asarray(constants.external),
        prior=None if constants.prior_counts is None else _prior(settings, constants, means, xp),
        direction=xp.asarray(constants.direction),
        starts=xp.concatenate(starts, axis=1),
        nuisance=nuisance,
        separate_design=outcome_design,
        leeway=xp.concatenate(list(map(leeway, model.names, (None, *extras), means))),
        **for_method,
    )


def _has_groups_alone(design: Any, weights: AnyArray, xp: ArrayModule) -> AnyArray:
    """Whether a design does no more than give each group of patients its own value.

    Such a design spans the square of any combination of its columns, so an arbitrary one is tried.
    """
    square = (xp.cos(1.0 + xp.arange(design.width)) @ design.columns) ** 2
    share = weights / weights.sum()
    spanned = design.columns @ (share * square)
    return spanned @ spanned > (1 - 1e-9) * (share @ square**2)


def _prior(settings: Settings, constants: Constants, means: list[Any], xp: ArrayModule) -> Prior:
    model = settings.model
    penalised = [LINEAR, *model.gaps, *model.rates_named("regression")]
    scales = dict.fromkeys(penalised if settings.penalty else (), constants.prior_scale)
    scales |= dict.fromkeys(settings.shrunk_rates, _SCALE_OF_RATES)
    rows = [
        [
            precision(scales[name], mean, xp)
            if name == other and name in scales
            else xp.zeros((len(mean), len(other_mean)))
            for other, other_mean in zip(model.names, means, strict=True)
        ]
        for name, mean in zip(model.names, means, strict=True)
    ]
    return Prior(xp.block(rows), xp.asarray(constants.prior_counts))
