"""One replicate on the device: draw a data set, fit it, and bootstrap the fit."""

from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdtr._analysis.fitted import snap_rates
from jaxdtr._analysis.intervals import from_draws
from jaxdtr._analysis.study import Constants, Records, build_study, constants_of
from jaxdtr._analysis.tasks import Batch, anchors_of, estimate_cost, refit_cost, repeated
from jaxdtr._batch.checkpoint import Arrays
from jaxdtr._batch.devices import Cost, block_size
from jaxdtr._batch.kernel import Resident
from jaxdtr._batch.runner import Job
from jaxdtr._data.plan import Plan, missing_by_column
from jaxdtr._simulation.cell import PILOT_REPLICATE, Cell, Template
from jaxdtr._simulation.scenario import EXTERNAL, draw, hide_outcome, numeric_parameters
from jaxdtr.core import Status
from jaxdtr.core._design import standardise
from jaxdtr.core._estimate import estimate
from jaxdtr.core._linalg import computed_once
from jaxdtr.core._model import Model, Study
from jaxdtr.core._refit import refit
from jaxdtr.core._replicates import in_blocks
from jaxdtr.core._resample import replicate_key, resample
from jaxdtr.core._screen import screened
from jaxdtr.core._search import WEAK_VARIANCE
from jaxdtr.core._shortcut import Anchor

_BOOTSTRAP_STREAM = 2**31
_MOST_INNER = 16


class Numbers(NamedTuple):
    parameters: dict[str, Any]
    constants: Constants
    seed: Any


def coded_columns(plan: Plan, drawn: dict[str, jax.Array]) -> dict[str, jax.Array]:
    """The device's counterpart of reading a frame: arms become positions."""
    columns = {}
    for name, coding in plan.codings.items():
        matches = [drawn[name] == level for level in coding.levels or ()]
        codes = [float(k) for k in range(len(matches))]
        columns[name] = jnp.select(matches, codes, jnp.nan) if matches else drawn[name]
    return plan.mark_ineligible(columns, jnp)


def _records(template: Template, seen: dict[str, jax.Array]) -> Records:
    plan, request = template.plan, template.settings.request
    columns, everyone = coded_columns(plan, seen), jnp.ones(template.n, bool)
    needs = [
        need for j in range(len(plan.stages)) for need in plan.needs(j, columns, everyone, jnp)
    ]
    needs += [(name, everyone) for terms in template.terms.values() for name in terms.required]
    absent = [
        *missing_by_column(needs, columns, jnp).values(),
        *(jnp.isnan(seen[name]) for name in request.numbers),
        ~reduce(or_, [~jnp.isnan(seen[name]) for name in request.outcomes]),
    ]
    clusters = None
    if request.cluster is not None:
        clusters = jnp.unique(seen[request.cluster], return_inverse=True, size=template.n)[1]
    return Records(columns, seen, clusters, ~reduce(or_, absent))


def _study(template: Template, numbers: Numbers, key: jax.Array) -> tuple[Study, jax.Array]:
    seen = hide_outcome(
        draw(template.generate, template.n, key, numbers.parameters), template.hidden_outcome, jnp
    )
    constants, records = numbers.constants, computed_once(_records(template, computed_once(seen)))
    if EXTERNAL in seen and constants.external is not None:
        constants = constants._replace(external=seen[EXTERNAL][None])
    study = build_study(
        template.settings,
        template.plan,
        template.terms,
        records,
        constants,
        lambda matrix, weights, *_: standardise(matrix, weights),
        jnp,
    )
    return computed_once(study), (~records.complete).sum()


def simulate_each(
    model: Model,
    block: int,
    template: Template,
    resamples: int,
    inner_block: int,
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
            result["draws"] = _bootstrap(model, study, anchor, key, resamples, inner_block)
        return result | fit.anchor._asdict()

    return in_blocks(one, lanes, block)


def _bootstrap(
    model: Model, study: Study, anchor: Anchor, key: jax.Array, count: int, block: int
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

    return in_blocks(one, jnp.arange(count + -count % block), block)[:count]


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

    def static(self, model: Model, block: int, device: Any) -> tuple[Any, ...]:
        inner_block = min(block_size(device, self.inner_cost), self.resamples, _MOST_INNER)
        return model, block, self.template, self.resamples, inner_block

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
