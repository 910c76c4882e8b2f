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
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr._model.study import Constants, build_study
from jaxdtr._simulation.likeness import needs_host
from jaxdtr._simulation.nested import Draws, Nested, Source, first_draws, settled_draws
from jaxdtr._simulation.scenario.drawing import EXTERNAL, draw
from jaxdtr._simulation.template import Template, coded_columns, sample_of
from jaxdtr.core._fits.full import Estimate, estimate
from jaxdtr.core._fits.resampling import replicate_key, with_key
from jaxdtr.core._fits.warm_start import WarmStart
from jaxdtr.core._inference.clusters import ClusterCorrection, cluster_correction
from jaxdtr.core._inference.draws import spread_of
from jaxdtr.core._inference.upper_limits import at_upper_limits
from jaxdtr.core._screen import screened
from jaxdtr.core._study import OUTCOME, Model, Study
from jaxdtr.core._tuning.control import by_batch, computed_once, in_batches
from jaxdtr.core._tuning.design import standardise
from jaxdtr.core._types import Status


class RunTime(NamedTuple):
    """The numbers passed to the compiled kernel, which can change without recompiling it."""

    parameters: dict[str, Any]
    constants: Constants
    seed: Any
    level: Any
    m: Any = None  # the size of each resample, if that is fixed and not the data set's


class DataSet(NamedTuple):
    """One replicate's inputs. `data` is None unless it was drawn on the host."""

    replicate: Any
    warm_start: WarmStart | None
    data: Sample | None


def study_of(template: Template, numbers: RunTime, data_set: DataSet) -> tuple[Study, Sample]:
    key, data = replicate_key(numbers.seed, data_set.replicate), data_set.data
    if data is None:
        drawn = draw(template.generate, template.n, key, numbers.parameters)
        seen = computed_once(template.seen(drawn, jnp))
        data = Sample(coded_columns(template.spec, seen, jnp), seen)
    constants, seen = numbers.constants, data.measures
    sample, _ = sample_of(template, data.columns, seen, jnp)
    sample = sample._replace(columns=computed_once(sample.columns))
    if (cluster := template.settings.cluster) is not None:
        clusters = jnp.unique(seen[cluster], return_inverse=True, size=template.n)[1]
        sample = sample._replace(clusters=clusters)
    if EXTERNAL in seen and any(each.external is not None for each in template.settings.rates):
        # The scenario's table is the surrogate's. A reference test's stays as it was given.
        tables: Any = jnp.asarray(constants.external).at[0].set(seen[EXTERNAL])
        constants = constants._replace(external=tables)

    def design(matrix: Any, weights: Any, *_: Any) -> Any:
        return standardise(matrix, weights)

    settings, spec = template.settings, template.spec
    study = build_study(settings, spec, sample, constants, design, jnp, template.is_uniform)
    return computed_once(with_key(study, key)), sample


class Fitted(NamedTuple):
    """A data set with its fit. `result` has what a simulation keeps of it."""

    result: dict[str, Any]
    study: Study
    sample: Sample
    fit: Estimate
    correction: ClusterCorrection | None


def fitted(model: Model, template: Template, numbers: RunTime, data_set: DataSet) -> Fitted:
    study, sample = study_of(template, numbers, data_set)
    is_whole = reduce(and_, [stage.fitted | stage.is_settled for stage in sample.follow_up])
    is_whole = reduce(or_, [stage.lost for stage in sample.follow_up], is_whole)
    fit = estimate(model, study, data_set.warm_start)
    designs = [d for d in (*(s.design for s in study.stages), *study.extra_designs) if d]
    collinear = reduce(or_, [jnp.isnan(design.to_original).any() for design in designs])
    status = jnp.where(collinear, int(Status.COLLINEAR), screened(model, study, fit.status))
    errors = jnp.sqrt(jnp.maximum(jnp.diagonal(fit.covariance), 0))
    result: dict[str, Any] = {"reported": fit.reported, "std_error": errors, "status": status}
    result |= {"dropped": (~is_whole).sum(), "warm_starts": {OUTCOME: fit.outcome_fit}}
    correction = None
    if study.clusters is not None:
        correction = cluster_correction(model, study)
        fit = fit._replace(covariance=correction.apply(fit.covariance))
        result["variance"] = jnp.maximum(jnp.diagonal(fit.covariance), 0)
        result["freedom"] = correction.df  # a key of the checkpoint format
    if fit.extras:
        result["extras"] = fit.extras
    for name, is_so in (("has_rule", fit.rules), ("is_projected", fit.is_projected is not None)):
        result |= {name: True} if is_so else {}
    return Fitted(result, study, sample, fit, correction)


def simulate_each(
    model: Model, template: Template, batch: int, numbers: RunTime, inputs: DataSet, count: Any
) -> dict[str, Any]:
    def one(data_set: DataSet) -> dict[str, Any]:
        result, study, sample, *_ = fitted(model, template, numbers, data_set)
        return result | {"is_unlike": needs_host(template, sample, study)}

    return in_batches(one, inputs, batch, count)


def bootstrap_each(
    model: Model,
    template: Template,
    nested: Nested,
    batch: int,
    numbers: RunTime,
    inputs: DataSet,
    count: Any,
) -> dict[str, Any]:
    """`simulate_each`, with the spread of each data set's bootstrap. No draw leaves the device."""

    def begin(data_set: DataSet) -> tuple[dict[str, Any], Any, Source, Draws]:
        result, study, sample, fit, correction = fitted(model, template, numbers, data_set)
        size = study.units if numbers.m is None else numbers.m
        if nested.is_adaptive:
            size = _adaptive_size(template, study, sample, fit.reported, fit.covariance)
        is_sound = result["status"] == 0  # If not, a NaN start makes every resample stop at once.
        starts = jax.tree.map(lambda leaf: jnp.where(is_sound, leaf, jnp.nan), fit.warm_starts)
        key = replicate_key(numbers.seed, data_set.replicate)
        drawn = first_draws(model, nested, study, starts, key, size)
        return result | {"draws_share": size / study.units}, correction, *drawn

    def finish(result: dict[str, Any], correction: Any, draws: jax.Array) -> dict[str, Any]:
        draws = jnp.where(result["status"] == 0, draws, jnp.nan)
        if correction and model.procedure:  # It may have no covariance to show this.
            result = result | {"draws_inflation": correction.inflation(draws)}
        spread = spread_of(result["reported"], draws, numbers.level, jnp)  # type: ignore[arg-type]
        return result | {"draws": spread, "bootstrap_failed": jnp.isnan(draws[:, 0]).sum()}

    def of_batch(given: tuple[DataSet, jax.Array]) -> dict[str, Any]:
        data_sets, is_wanted = given
        results, corrections, sources, draws = in_batches(begin, data_sets, batch, batch)
        is_needed = (is_wanted & (results["status"] == 0))[:, None]
        draws = draws._replace(is_unsure=draws.is_unsure & is_needed)
        return jax.vmap(finish)(results, corrections, settled_draws(model, nested, sources, draws))

    return by_batch(of_batch, (inputs, jnp.arange(len(inputs.replicate)) < count), batch, count)


def shifts_at_limits(
    model: Model, template: Template, batch: int, numbers: RunTime, inputs: DataSet, count: Any
) -> dict[str, jax.Array]:
    """How far the estimates move from each `warm_start` when a rate of 0 is at its upper limit."""

    def one(data_set: DataSet) -> dict[str, jax.Array]:
        (study, _), solution = study_of(template, numbers, data_set), data_set.warm_start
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
