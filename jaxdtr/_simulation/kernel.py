"""One replicate on the device: draw a data set, fit it, and bootstrap the fit."""

from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdtr._arrays import AnyArray
from jaxdtr._data import Sample, attend, needs_of
from jaxdtr._fitting import LIKELIHOOD_DROP, Constants, build_study
from jaxdtr._formulas import Columns
from jaxdtr._recipes import Recipe
from jaxdtr._simulation.cell import Template
from jaxdtr._simulation.scenario import EXTERNAL, draw, hide_outcome
from jaxdtr.core import Status
from jaxdtr.core._engine import (
    OUTCOME,
    Anchor,
    Anchors,
    Model,
    Study,
    at_upper_limits,
    cluster_correction,
    computed_once,
    estimate,
    fold_in,
    has_shortcut,
    in_bundles,
    refit,
    replicate_key,
    resample,
    screened,
    standardise,
    with_scores,
)

_BOOTSTRAP_STREAM = 2**31


class RunTime(NamedTuple):
    parameters: dict[str, Any]
    constants: Constants
    seed: Any


def coded_columns(recipe: Recipe, drawn: Columns) -> dict[str, AnyArray]:
    """The device's counterpart of reading a frame: arms become positions."""
    columns: dict[str, Any] = {}
    for name, coding in recipe.codings.items():
        matches = [drawn[name] == level for level in coding.levels or ()]
        codes = [float(k) for k in range(len(matches))]
        columns[name] = jnp.select(matches, codes, jnp.nan) if matches else drawn[name]
    everyone = np.ones(len(next(iter(columns.values()))), bool)
    return recipe.mark_undecided(columns, everyone, jnp)


def _sample(template: Template, seen: Columns) -> Sample:
    recipe, settings = template.recipe, template.settings
    columns, everyone = coded_columns(recipe, seen), np.ones(template.n, bool)
    standings = [recipe.standing(j, columns, everyone, jnp) for j in range(len(recipe.stages))]
    needs, values = needs_of(settings, recipe.others, settings.surrogate), {**seen, **columns}
    attendance, _ = attend(recipe.stages, standings, needs, values, settings, jnp)
    clusters: Any = None
    if settings.cluster is not None:
        clusters = jnp.unique(seen[settings.cluster], return_inverse=True, size=template.n)[1]
    return Sample(columns, seen, clusters, attendance)


def _study(template: Template, numbers: RunTime, key: jax.Array) -> tuple[Study, jax.Array]:
    seen = hide_outcome(
        draw(template.generate, template.n, key, numbers.parameters), template.hidden_outcome, jnp
    )
    constants, sample = numbers.constants, _sample(template, computed_once(seen))
    sample = sample._replace(columns=computed_once(sample.columns))
    if EXTERNAL in seen and constants.external is not None:
        constants = constants._replace(external=seen[EXTERNAL][None])
    study = build_study(
        template.settings,
        template.recipe,
        sample,
        constants,
        lambda matrix, weights, *_: standardise(matrix, weights),
        jnp,
        template.is_uniform,
    )
    is_whole = reduce(and_, [present.fitted | present.is_settled for present in sample.attendance])
    return computed_once(study), (~is_whole).sum()


def simulate_each(
    model: Model,
    template: Template,
    resamples: int,
    inner_bundle: int,
    bundle: int,
    numbers: RunTime,
    lanes: tuple[jax.Array, Anchor | None],
    count: jax.Array,
) -> dict[str, Any]:
    def one(lane: tuple[jax.Array, Anchor | None]) -> dict[str, Any]:
        replicate, hint = lane
        key = replicate_key(numbers.seed, replicate)
        study, dropped = _study(template, numbers, key)
        fit = estimate(model, study, hint)
        designs = [d for d in (*(s.design for s in study.stages), *study.extra_designs) if d]
        collinear = reduce(or_, [jnp.isnan(design.to_original).any() for design in designs])
        status = jnp.where(collinear, int(Status.COLLINEAR), screened(model, study, fit.status))
        errors = jnp.sqrt(jnp.maximum(jnp.diagonal(fit.covariance), 0))
        result = {
            "reported": fit.reported,
            "std_error": errors,
            "status": status,
            "dropped": dropped,
        }
        if study.clusters is not None:
            result |= cluster_correction(model, study)._asdict()
        if resamples:
            # After a failed fit, a NaN start makes every resample stop at once.
            anchors = jax.tree.map(lambda leaf: jnp.where(status == 0, leaf, jnp.nan), fit.anchors)
            result["draws"] = _bootstrap(model, study, anchors, key, resamples, inner_bundle)
        return result | {"anchors": {OUTCOME: fit.anchor}}

    return in_bundles(one, lanes, bundle, count)


def shifts_at_limits(
    model: Model, template: Template, numbers: RunTime, replicate: jax.Array, anchor: Anchor
) -> jax.Array:
    """For one of the few replicates with a rate that only seems to be 0."""
    study, _ = _study(template, numbers, replicate_key(numbers.seed, replicate))
    return at_upper_limits(model, study, anchor, jnp.asarray(LIKELIHOOD_DROP)).shift


def _bootstrap(
    model: Model, study: Study, anchors: Anchors, key: jax.Array, count: int, bundle: int
) -> jax.Array:
    shared, stream = study.for_many_fits(), fold_in(key, _BOOTSTRAP_STREAM)
    anchors = with_scores(model, shared, anchors) if has_shortcut(model) else anchors

    def one(index: jax.Array) -> jax.Array:
        fit = refit(model, resample(shared, fold_in(stream, index), study.units), anchors)
        return jnp.where(fit.status == 0, fit.reported, jnp.nan)

    return in_bundles(one, jnp.arange(count + -count % bundle), bundle, count)[:count]
