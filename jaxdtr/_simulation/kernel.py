"""One replicate on the device: draw a data set, fit it, and bootstrap the fit."""

from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdtr._arrays import AnyArray
from jaxdtr._batch import Arrays, Cost, Job, Resident, bundle_size
from jaxdtr._data import Recipe, Sample, missing_by_column
from jaxdtr._fitting import (
    Batch,
    Constants,
    anchors_of,
    build_study,
    constants_of,
    estimate_cost,
    from_draws,
    refit_cost,
    repeated,
    snap_rates,
)
from jaxdtr._formulas import Columns
from jaxdtr._simulation.cell import PILOT_REPLICATE, Cell, Template
from jaxdtr._simulation.scenario import EXTERNAL, draw, hide_outcome, numeric_parameters
from jaxdtr.core import Status
from jaxdtr.core._engine import (
    WEAK_VARIANCE,
    Anchor,
    Model,
    Study,
    computed_once,
    estimate,
    in_bundles,
    refit,
    replicate_key,
    resample,
    screened,
    standardise,
)

_BOOTSTRAP_STREAM = 2**31
_MOST_INNER = 16


class Numbers(NamedTuple):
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
    return recipe.mark_ineligible(columns, jnp)


def _sample(template: Template, seen: Columns) -> Sample:
    recipe, settings = template.recipe, template.settings
    columns, everyone = coded_columns(recipe, seen), np.ones(template.n, bool)
    needs = [
        need for j in range(len(recipe.stages)) for need in recipe.needs(j, columns, everyone, jnp)
    ]
    needs += [(name, everyone) for terms in recipe.others.values() for name in terms.required]
    absent: list[Any] = [
        *missing_by_column(needs, columns, jnp).values(),
        *(jnp.isnan(seen[name]) for name in settings.numbers),
        ~reduce(or_, [~jnp.isnan(seen[name]) for name in settings.outcomes]),
    ]
    clusters: Any = None
    if settings.cluster is not None:
        clusters = jnp.unique(seen[settings.cluster], return_inverse=True, size=template.n)[1]
    return Sample(columns, seen, clusters, ~reduce(or_, absent))


def _study(template: Template, numbers: Numbers, key: jax.Array) -> tuple[Study, jax.Array]:
    seen = hide_outcome(
        draw(template.generate, template.n, key, numbers.parameters), template.hidden_outcome, jnp
    )
    constants, sample = numbers.constants, computed_once(_sample(template, computed_once(seen)))
    if EXTERNAL in seen and constants.external is not None:
        constants = constants._replace(external=seen[EXTERNAL][None])
    study = build_study(
        template.settings,
        template.recipe,
        sample,
        constants,
        lambda matrix, weights, *_: standardise(matrix, weights),
        jnp,
    )
    return computed_once(study), (~sample.complete).sum()


def simulate_each(
    model: Model,
    bundle: int,
    template: Template,
    resamples: int,
    inner_bundle: int,
    numbers: Numbers,
    lanes: tuple[jax.Array, Anchor | None],
) -> dict[str, jax.Array]:
    def one(lane: tuple[jax.Array, Anchor | None]) -> dict[str, jax.Array]:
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
        if resamples:
            # After a failed fit, a NaN start makes every resample stop at once.
            anchor = jax.tree.map(lambda leaf: jnp.where(status == 0, leaf, jnp.nan), fit.anchor)
            result["draws"] = _bootstrap(model, study, anchor, key, resamples, inner_bundle)
        return result | fit.anchor._asdict()

    return in_bundles(one, lanes, bundle)


def _bootstrap(
    model: Model, study: Study, anchor: Anchor, key: jax.Array, count: int, bundle: int
) -> jax.Array:
    shared, stream = study.for_many_fits(), jax.random.fold_in(key, _BOOTSTRAP_STREAM)

    def one(index: jax.Array) -> jax.Array:
        fit = refit(
            model,
            resample(shared, jax.random.fold_in(stream, index), study.units),
            anchor,
            only_weights_vary=True,
        )
        return jnp.where(fit.status == 0, fit.reported, jnp.nan)

    return in_bundles(one, jnp.arange(count + -count % bundle), bundle)[:count]


class _Replicates(Batch):
    """Reduces each nested bootstrap to its interval where it ran, so that memory stays bounded."""

    def __init__(self, cell: Cell, seed: int, resamples: int, level: float) -> None:
        self.template, self.resamples, self.level = cell.template, resamples, level
        settings, size = cell.template.settings, len(cell.template.layout)
        self.inner_cost, cost = (
            refit_cost(cell.scenario.n, size),
            estimate_cost(cell.scenario.n, size),
        )
        if resamples:
            memory = cost.memory + _MOST_INNER * self.inner_cost.memory
            cost = Cost(memory, resamples / _MOST_INNER / 4)
        self.tuning = "many_threads" if resamples else "many_studies"
        self.hint: Anchor | None = None
        numbers = Numbers(numeric_parameters(cell.scenario), constants_of(settings), np.int64(seed))
        super().__init__(simulate_each, settings.model, Resident(numbers), cost)

    def __call__(self, replicates: np.ndarray, device: Any) -> Arrays:
        hint = None if self.resamples else self._hint(len(replicates), device)
        results = super().__call__((replicates, repeated(hint, len(replicates))), device)
        return {name: values for name, values in results.items() if name not in Anchor._fields}

    def _hint(self, count: int, device: Any) -> Anchor:
        """A pilot replicate's solution, from which the others start; NaN means no hint.

        A small or weak study can have several peaks. It gets none, and starts as `fit` would.
        """
        if self.hint is None:
            size = self.template.last_stage_size
            blank = Anchor(np.full(size, np.nan), np.full((size, size), np.nan))  # type: ignore[arg-type]
            lanes = np.full(count, PILOT_REPLICATE, np.uint32), repeated(blank, count)
            pilot = super().__call__(lanes, device)
            sound = (
                pilot["status"][0] == 0 and pilot["inverse_hessian"][0].max() < WEAK_VARIANCE / 2
            )
            self.hint = anchors_of(pilot, 0) if sound else blank
        return self.hint

    def static(self, model: Model, bundle: int, device: Any) -> tuple[Any, ...]:
        inner_bundle = min(bundle_size(device, self.inner_cost), self.resamples, _MOST_INNER)
        return model, bundle, self.template, self.resamples, inner_bundle

    def arrays(self, output: Any) -> Arrays:
        output["reported"] = snap_rates(np.array(output["reported"]), self.template.layout.rates)
        if (draws := output.pop("draws", None)) is not None:
            intervals = [
                from_draws(*pair, self.level)
                for pair in zip(output["reported"], draws, strict=True)
            ]
            for name in ("std_error", "conf_low", "conf_high"):
                output[f"bootstrap_{name}"] = np.array([columns[name] for columns in intervals])
            output["bootstrap_failed"] = np.isnan(draws[..., 0]).sum(axis=1)
        return output


def simulation_job(
    cell: Cell, name: str, count: int, seed: int, resamples: int, level: float
) -> Job:
    task = _Replicates(cell, seed, resamples, level)
    result_bytes = 8 * 20 * len(cell.template.layout)  # The tidy frame has about 20 columns.
    return Job(name, count, task, lambda items: items.astype(np.uint32), task.cost, result_bytes)
