"""One replicate on the device: draw a data set, fit it, and bootstrap the fit."""

from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxdtr._fit.solving import LIKELIHOOD_DROP
from jaxdtr._inference.nonregular import USUAL_ALPHA, is_unclear, resample_size
from jaxdtr._model.matrices.eligibility import choosing
from jaxdtr._model.sample.follow_up import Sample, follow_up_of, needs_of
from jaxdtr._model.study import Constants, build_study
from jaxdtr._simulation.scenario.drawing import EXTERNAL, draw
from jaxdtr._simulation.template import Template, coded_columns, decided_columns
from jaxdtr.core._fits.full import estimate
from jaxdtr.core._fits.refits import refit, with_scores
from jaxdtr.core._fits.resampling import fold_in, replicate_key, resample, with_key
from jaxdtr.core._fits.warm_start import WarmStart, WarmStarts, suits_quasi_newton
from jaxdtr.core._inference.clusters import cluster_correction
from jaxdtr.core._inference.upper_limits import at_upper_limits
from jaxdtr.core._screen import screened
from jaxdtr.core._study import OUTCOME, Model, Study
from jaxdtr.core._tuning.control import computed_once, in_batches
from jaxdtr.core._tuning.design import standardise
from jaxdtr.core._types import Status

_BOOTSTRAP_STREAM = 2**31


class RunTime(NamedTuple):
    """The numbers passed to the compiled kernel, which can change without recompiling it."""

    parameters: dict[str, Any]
    constants: Constants
    seed: Any
    m: Any = None  # the size of each resample, if that is fixed and not the data set's


class Nested(NamedTuple):
    """The bootstrap of each data set: its resamples, how many are in a batch, and if m adapts."""

    resamples: int
    batch: int
    is_adaptive: bool


class DataSet(NamedTuple):
    """One replicate's inputs. `data` is None unless it was drawn on the host."""

    replicate: Any
    warm_start: WarmStart | None
    data: Sample | None


def _sample(template: Template, coded: Any, seen: Any) -> Sample:
    spec, settings = template.spec, template.settings
    columns, everyone = decided_columns(spec, coded, jnp), np.ones(template.n, bool)
    eligibilities = [spec.eligibility(j, columns, everyone, jnp) for j in range(len(spec.stages))]
    needs, values = needs_of(settings, spec.others, settings.surrogate), {**seen, **columns}
    follow_up, _ = follow_up_of(spec.stages, eligibilities, needs, values, settings, jnp)
    clusters: Any = None
    if settings.cluster is not None:
        clusters = jnp.unique(seen[settings.cluster], return_inverse=True, size=template.n)[1]
    return Sample(columns, seen, clusters, follow_up)


def _study(
    template: Template, numbers: RunTime, key: jax.Array, data: Sample | None
) -> tuple[Study, Sample]:
    if data is None:
        drawn = draw(template.generate, template.n, key, numbers.parameters)
        seen = computed_once(template.seen(drawn, jnp))
        data = Sample(coded_columns(template.spec, seen, jnp), seen)
    constants, seen = numbers.constants, data.measures
    sample = _sample(template, data.columns, seen)
    sample = sample._replace(columns=computed_once(sample.columns))
    if EXTERNAL in seen and any(each.external is not None for each in template.settings.rates):
        # The scenario's table is the surrogate's. A reference test's stays as it was given.
        tables: Any = jnp.asarray(constants.external).at[0].set(seen[EXTERNAL])
        constants = constants._replace(external=tables)

    def design(matrix: Any, weights: Any, *_: Any) -> Any:
        return standardise(matrix, weights)

    settings, spec = template.settings, template.spec
    study = build_study(settings, spec, sample, constants, design, jnp, template.is_uniform)
    return computed_once(with_key(study, key)), sample


def simulate_each(
    model: Model,
    template: Template,
    nested: Nested,
    batch: int,
    numbers: RunTime,
    inputs: DataSet,
    count: jax.Array,
) -> dict[str, Any]:
    def one(data_set: DataSet) -> dict[str, Any]:
        key = replicate_key(numbers.seed, data_set.replicate)
        study, sample = _study(template, numbers, key, data_set.data)
        is_whole = reduce(and_, [stage.fitted | stage.is_settled for stage in sample.follow_up])
        is_whole = reduce(or_, [stage.lost for stage in sample.follow_up], is_whole)
        fit = estimate(model, study, data_set.warm_start)
        designs = [d for d in (*(s.design for s in study.stages), *study.extra_designs) if d]
        collinear = reduce(or_, [jnp.isnan(design.to_original).any() for design in designs])
        status = jnp.where(collinear, int(Status.COLLINEAR), screened(model, study, fit.status))
        errors = jnp.sqrt(jnp.maximum(jnp.diagonal(fit.covariance), 0))
        result = {"reported": fit.reported, "std_error": errors}
        result |= {"status": status, "dropped": (~is_whole).sum()}
        covariance, correction = fit.covariance, None
        if study.clusters is not None:
            correction = cluster_correction(model, study)
            covariance = correction.apply(covariance)
            result["variance"] = jnp.maximum(jnp.diagonal(covariance), 0)
            result["freedom"] = correction.df  # a key of the checkpoint format
        if nested.resamples:
            size = study.units if numbers.m is None else numbers.m
            if nested.is_adaptive:
                size = _adaptive_size(template, study, sample, fit.reported, covariance)
            # After a failed fit, a NaN start makes every resample stop at once.
            warm_starts = jax.tree.map(
                lambda leaf: jnp.where(status == 0, leaf, jnp.nan), fit.warm_starts
            )
            result["draws"] = _bootstrap(model, study, warm_starts, key, nested, size)
            result["draws_share"] = size / study.units
            if correction and model.procedure:  # It may have no covariance to show this.
                result["draws_inflation"] = correction.inflation(result["draws"])
        return result | {"warm_starts": {OUTCOME: fit.outcome_fit}}

    return in_batches(one, inputs, batch, count)


def shifts_at_limits(
    model: Model, template: Template, batch: int, numbers: RunTime, inputs: DataSet, count: Any
) -> dict[str, jax.Array]:
    """How far the estimates move from each `warm_start` when a rate of 0 is at its upper limit."""

    def one(data_set: DataSet) -> dict[str, jax.Array]:
        key, solution = replicate_key(numbers.seed, data_set.replicate), data_set.warm_start
        study, _ = _study(template, numbers, key, data_set.data)
        limits = at_upper_limits(model, study, cast(WarmStart, solution), LIKELIHOOD_DROP)
        return {"shift": limits.shift}

    return in_batches(one, inputs, batch, count)


def _adaptive_size(
    template: Template, study: Study, sample: Sample, values: Any, covariance: Any
) -> Any:
    """The m that ``Fit.bootstrap(m="adaptive")`` would choose."""
    spec, share = template.spec, jnp.zeros(())
    for index, stage in list(enumerate(sample.follow_up))[1:]:
        at = template.layout.where(index + 1, "blip")
        offer = spec.arm_table(index, sample.columns, stage.known, jnp)
        blip, spread = values[at], covariance[np.ix_(at, at)]
        unclear = is_unclear(offer, blip, spread, template.settings.direction, jnp)
        unclear &= stage.known & choosing(spec.stages[index], stage.eligibility)
        share = jnp.maximum(share, jnp.average(unclear, weights=study.weights))
    return resample_size(study.units, share, USUAL_ALPHA, jnp)


def _bootstrap(
    model: Model, study: Study, warm_starts: WarmStarts, key: jax.Array, nested: Nested, size: Any
) -> jax.Array:
    count, batch, _ = nested
    shared, stream = study.for_many_fits(), fold_in(key, _BOOTSTRAP_STREAM)
    if suits_quasi_newton(model):
        warm_starts = with_scores(model, shared, warm_starts)

    def one(index: jax.Array) -> jax.Array:
        fit = refit(model, resample(shared, fold_in(stream, index), size), warm_starts)
        return jnp.where(fit.status == 0, fit.reported, jnp.nan)

    return in_batches(one, jnp.arange(count + -count % batch), batch, count)[:count]
