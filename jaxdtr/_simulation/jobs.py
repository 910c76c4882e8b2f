"""A cell's replicates as a job: calling the kernel, and turning its output into intervals."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdtr._fit.batch.calls import joined
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.devices import Cost, bundle_size, call_size
from jaxdtr._fit.batch.kernel import Resident, call
from jaxdtr._fit.batch.runner import Job
from jaxdtr._fit.intervals import critical_value, from_draws, usual_intervals, variance_ratio
from jaxdtr._fit.refits import Batch, anchors_of, estimate_cost, refit_cost, repeated
from jaxdtr._fit.solving import doubt_from, is_in_doubt, snap_rates
from jaxdtr._model.study import constants_of
from jaxdtr._simulation.cell import Cell
from jaxdtr._simulation.kernel import Lane, RunTime, shifts_at_limits, simulate_each
from jaxdtr._simulation.scenario.scenario import PILOT_REPLICATE, parameters_of
from jaxdtr._simulation.template import drawn_on_host
from jaxdtr.core._fits.search import WEAK_VARIANCE
from jaxdtr.core._fits.warm_start import Anchor
from jaxdtr.core._outcome import OUTCOME
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE
from jaxdtr.core._study import Model

_MOST_INNER = 16


class Intervals(NamedTuple):
    """How many `resamples` of each data set, and which interval; None for the default."""

    level: float
    resamples: int
    kind: str | None


class _Replicates(Batch):
    """Reduces each nested bootstrap to its interval where it ran, so that memory stays bounded."""

    def __init__(self, cell: Cell, seed: int, intervals: Intervals) -> None:
        self.template, self.intervals = cell.template, intervals
        self.resamples = resamples = intervals.resamples
        settings, size = cell.template.settings, len(cell.template.layout)
        self.inner_cost = refit_cost(cell.scenario.n, size)
        cost = estimate_cost(cell.scenario.n, size)
        if resamples:
            memory = cost.memory + _MOST_INNER * self.inner_cost.memory
            cost = Cost(memory, resamples / _MOST_INNER / 4)
        self.hint: Anchor | None = None
        self.seed, self.parameters = seed, parameters_of(cell.scenario)
        compiled_in = {} if self.template.is_on_host else self.parameters
        numbers = RunTime(compiled_in, constants_of(settings), np.int64(seed))
        super().__init__(simulate_each, settings.model, Resident(numbers), cost)

    def __call__(self, replicates: np.ndarray, device: Any) -> Arrays:
        most = call_size(device, self.cost) if self.template.is_on_host else len(replicates)
        starts = range(0, len(replicates), most)  # Only so many data sets are held at once.
        return joined([self._fit(replicates[k : k + most], device) for k in starts])

    def _lanes(self, replicates: np.ndarray, hint: Anchor | None) -> Lane:
        data = None
        if self.template.is_on_host:
            source = self.template, self.parameters, self.seed
            each = [drawn_on_host(*source, replicate) for replicate in replicates.tolist()]
            data = jax.tree.map(lambda *columns: np.stack(columns), *each)
        return Lane(replicates, repeated(hint, len(replicates)), data)

    def _fit(self, replicates: np.ndarray, device: Any) -> Arrays:
        lanes = self._lanes(replicates, None if self.resamples else self._hint(device))
        results = super().__call__(lanes, device)
        snap_rates(results["reported"], self.template.layout.rates)
        plain = results["std_error"] ** 2
        variances = plain * results.pop("inflation", 1.0) + self._doubt(lanes, results, device)
        results["std_error"] = np.sqrt(variances)
        if self.resamples:
            results |= self._nested(results, variance_ratio(variances, plain))
        return {
            k: values for k, values in results.items() if not k.startswith(("anchors", "draws"))
        }

    def _doubt(self, lanes: Lane, results: Arrays, device: Any) -> np.ndarray:
        anchor, doubt = anchors_of(results, slice(None))[OUTCOME], 0 * results["std_error"]
        is_doubtful = is_in_doubt(self.template.rate_parameters, anchor) & (results["status"] == 0)
        for lane in np.flatnonzero(is_doubtful).tolist():
            own = jax.tree.map(itemgetter(lane), lanes._replace(hint=None))
            arrays = self.shared.on(device), own, anchors_of(results, lane)[OUTCOME]
            static = self.model, self.template
            shifts = call(shifts_at_limits, static, *arrays, tuning="many_threads", device=device)
            doubt[lane] = np.diagonal(doubt_from(shifts))
        return np.nan_to_num(doubt)

    def _nested(self, results: Arrays, inflation: np.ndarray) -> Arrays:
        (level, _, kind), is_earlier = self.intervals, self.template.layout.is_earlier
        rates = self.template.layout.rates
        is_zero = np.zeros(inflation.shape, bool)
        is_zero[:, rates] = results["reported"][:, rates] == 0
        inflation = np.where(is_zero, 1.0, inflation)  # Such a rate has no plain variance.
        freedom = results.get("freedom", np.full(len(inflation), np.inf))
        found = [
            from_draws(estimate, draws, level, kind)
            if kind
            else usual_intervals(estimate, draws, level, is_earlier, *widening)
            for estimate, draws, *widening in zip(
                results["reported"], results["draws"], inflation, freedom, strict=True
            )
        ]
        names = ("std_error", "conf_low", "conf_high")
        limits = {f"bootstrap_{name}": np.array([each[name] for each in found]) for name in names}
        if not kind:  # No resample shows an error that the study did not.
            reach = np.where(is_zero, critical_value(level) * results["std_error"], -np.inf)
            limits["bootstrap_conf_high"] = np.maximum(limits["bootstrap_conf_high"], reach)
        return limits | {"bootstrap_failed": np.isnan(results["draws"][..., 0]).sum(axis=1)}

    def _hint(self, device: Any) -> Anchor:
        """A pilot replicate's solution, from which the others start; NaN means no hint.

        A small or weak study can have several peaks. It gets none, and starts as `fit` would.
        """
        if self.hint is None:
            size = self.template.rate_parameters.shape[1]
            blank = Anchor(np.full(size, np.nan), np.full((size, size), np.nan))  # type: ignore[arg-type]
            lanes = self._lanes(np.full(1, PILOT_REPLICATE, np.uint32), blank)
            pilot = super().__call__(lanes, device)
            anchor = anchors_of(pilot, 0)[OUTCOME]
            sound = pilot["status"][0] == 0 and anchor.inverse_hessian.max() < WEAK_VARIANCE / 2
            self.hint = anchor if sound else blank
        return self.hint

    def static(self, model: Model, device: Any) -> tuple[Any, ...]:
        inner_bundle = min(bundle_size(device, self.inner_cost), self.resamples, _MOST_INNER)
        return model, self.template, self.resamples, inner_bundle


def simulation_job(cell: Cell, name: str, count: int, seed: int, intervals: Intervals) -> Job:
    task, layout = _Replicates(cell, seed, intervals), cell.template.layout

    def is_still_right(chunk: Arrays) -> bool:
        """Format 1 made no allowance for clusters, or for a rate estimated at 0."""
        rates = chunk["reported"][:, np.intersect1d(layout.rates, layout.estimated)]
        extras = np.nan_to_num(chunk["std_error"][:, layout.extras])
        is_zero = (rates == 0).any() or (extras**2 > FLAT_VARIANCE).any()
        return not cell.template.settings.cluster and not is_zero

    result_bytes = 8 * 20 * len(layout)  # The tidy frame has about 20 columns.
    return Job(
        name,
        count,
        task,
        lambda items: items.astype(np.uint32),
        task.cost,
        result_bytes,
        is_still_right,
    )
