"""A cell's replicates as a job: calling the kernel, and turning its output into intervals."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from jaxdtr._common.errors import Error, FitError, InputError
from jaxdtr._common.notes import collected_warnings
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.devices import Cost, batch_size, call_size, joined
from jaxdtr._fit.batch.kernel import Resident, on_cpu
from jaxdtr._fit.batch.runner import Job
from jaxdtr._fit.intervals import Resampling, critical_value, standard_errors, variance_ratio
from jaxdtr._fit.refits import (
    FitTask,
    estimate_cost,
    figures_at,
    missed_peaks,
    refit_cost,
    repeated,
    warm_starts_of,
)
from jaxdtr._fit.solving import attempt, boundary_covariance, is_uncertain_zero, snap_rates
from jaxdtr._inference.nonregular import require_errors
from jaxdtr._simulation.data_sets import DataSets
from jaxdtr._simulation.kernel import (
    DataSet,
    bootstrap_each,
    shifts_at_limits,
    simulate_each,
)
from jaxdtr._simulation.nested import Nested
from jaxdtr._simulation.scenario.scenario import PILOT_REPLICATE
from jaxdtr.core._fits.search import WEAK_VARIANCE
from jaxdtr.core._fits.warm_start import WarmStart, suits_quasi_newton
from jaxdtr.core._inference.draws import Spread
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE
from jaxdtr.core._study import OUTCOME, Model
from jaxdtr.core._types import Status

_MOST_INNER = 16


class Intervals(NamedTuple):
    """How many `resamples` of each data set, which interval, and `m`; None for the defaults."""

    level: float
    resamples: int
    kind: str | None
    m: int | str | None = None


class _Replicates(FitTask):
    """The task that draws and fits a cell's replicates."""

    def __init__(self, source: DataSets, seed: int, intervals: Intervals) -> None:
        self.source, self.template, self.intervals = source, source.template, intervals
        self.resamples = resamples = intervals.resamples
        settings, size = self.template.settings, len(self.template.layout)
        self.inner_cost = refit_cost(settings.model, self.template.n, size)
        cost = estimate_cost(self.template.n, size)
        if resamples:
            memory = cost.memory + _MOST_INNER * self.inner_cost.memory
            cost = Cost(memory, resamples / _MOST_INNER / 4, fits=_MOST_INNER)
        self.warm_start: WarmStart | None = None
        self.seed, numbers = (
            seed,
            source.run_time(self.template, seed, intervals.level, intervals.m),
        )
        kernel = bootstrap_each if resamples else simulate_each
        super().__init__(kernel, settings.model, Resident(numbers), cost)

    def __call__(self, replicates: np.ndarray, device: Any) -> Arrays:
        most = call_size(device, self.cost) if self.template.is_on_host else len(replicates)
        starts = range(0, len(replicates), most)  # Only so many data sets are held at once.
        return joined([self._fit(replicates[k : k + most], device) for k in starts])

    def _inputs(self, replicates: np.ndarray, warm_start: WarmStart | None) -> DataSet:
        data = self.source.stacked(self.template, self.seed, replicates)
        return DataSet(replicates, repeated(warm_start, len(replicates)), data)

    def _fit(self, replicates: np.ndarray, device: Any) -> Arrays:
        inputs = self._inputs(replicates, None if self.resamples else self._warm_start(device))
        results = super().__call__(inputs, device)
        snap_rates(results["reported"], self.template.layout.rates)
        plain = results["std_error"] ** 2
        variances = results.pop("variance", plain) + self._boundary_variances(
            inputs, results, device
        )
        results["std_error"] = np.sqrt(variances)
        if self.resamples:
            results |= self._nested(results, variance_ratio(variances, plain))
        for k in np.flatnonzero(results.pop("is_unlike", False)):
            for name, value in self._on_host(replicates[k]).items():
                if name in results:
                    results[name][k] = value
        return {k: v for k, v in results.items() if not k.startswith(("warm_starts", "draws"))}

    def _on_host(self, replicate: int) -> dict[str, Any]:
        """The figures of `fit`, unless it finds other terms or is refused."""
        try:
            with collected_warnings():
                solved = self.source.solved(self.seed, replicate)
        except FitError as error:
            return {"status": Status.__members__.get(error.diagnosis.upper(), Status.COLLINEAR)}
        except InputError:
            return {}
        if solved.analysis.layout != self.template.layout:
            return {}
        errors = standard_errors(solved.covariance)
        errors[solved.at_boundary] = 0
        extras = {f"extras/{name}": value for name, value in (solved.estimate.extras or {}).items()}
        figures = {"reported": solved.values, "std_error": errors, "freedom": solved.df}
        return figures | extras | {"status": Status.CONVERGED}

    def _boundary_variances(self, inputs: DataSet, results: Arrays, device: Any) -> np.ndarray:
        """The extra variances of replicates with a rate of 0 that may well be larger."""
        solutions = warm_starts_of(results, slice(None))[OUTCOME]
        is_uncertain = is_uncertain_zero(self.template.rate_parameters, solutions)
        variances = 0 * results["std_error"]
        if (rows := np.flatnonzero(is_uncertain & (results["status"] == 0))).size:
            static, solved = (self.model, self.template), inputs._replace(warm_start=solutions)
            shifts = self.run(shifts_at_limits, static, solved, device, only=rows)["shift"]
            variances[rows] = np.diagonal(boundary_covariance(shifts), axis1=1, axis2=2)
        return np.nan_to_num(variances)

    def _nested(self, results: Arrays, inflation: np.ndarray) -> Arrays:
        """Each replicate's bootstrap standard errors and limits, from the spread of its draws."""
        (level, _, kind, m), is_earlier = self.intervals, self.template.layout.is_earlier
        rates, shares = self.template.layout.rates, results["draws_share"][:, None]
        lacks_errors = np.isnan(results["std_error"][:, :1]) & (results["status"] == 0)[:, None]
        if m == "adaptive":
            require_errors(not lacks_errors.any(), self.template.settings.method.name)
        if shares.max() > 1:
            raise InputError(
                f"m is {m}, but a data set has only {m / shares.max():,.0f} patients or clusters."
            )
        inflation = np.where(lacks_errors, results.get("draws_inflation", 1.0), inflation)
        is_zero = np.zeros(inflation.shape, bool)
        is_zero[:, rates] = results["reported"][:, rates] == 0
        inflation = np.where(is_zero, 1.0, inflation)  # Such a rate has no plain variance.
        df = results.get("freedom", np.inf)
        resampling = Resampling(kind, is_earlier, inflation, df, shares, m == "adaptive")
        spread = Spread(*(results[f"draws/{name}"] for name in Spread._fields))
        limits = resampling.limits(results["reported"], spread, level)
        if not kind:  # A rate of 0 is 0 in every resample too, so it keeps its Wald upper limit.
            reach = np.where(is_zero, critical_value(level) * results["std_error"], -np.inf)
            limits["conf_high"] = np.maximum(limits["conf_high"], reach)
        return {f"bootstrap_{name}": values for name, values in limits.items()}

    def _warm_start(self, device: Any) -> WarmStart:
        """A pilot replicate's solution, from which the others start, or NaN for no warm start.

        A small or weakly identified study's likelihood can have several peaks. It gets no warm
        start, so that each replicate starts as `fit` would.
        """
        if self.warm_start is None:
            size = self.template.rate_parameters.shape[1]
            blank = WarmStart(np.full(size, np.nan), np.full((size, size), np.nan))  # type: ignore[arg-type]
            # An accelerator's program would fit a whole batch for the sake of this one.
            is_cpu = device.platform == "cpu"
            pilot = self._pilot(blank, device) if is_cpu else self._host_pilot(blank)
            self.warm_start = pilot if pilot.inverse_hessian.max() < WEAK_VARIANCE / 2 else blank
        return self.warm_start

    def _pilot(self, blank: WarmStart, device: Any) -> WarmStart:
        inputs = self._inputs(np.full(1, PILOT_REPLICATE, np.uint32), blank)
        results = super().__call__(inputs, device)
        return blank if results["status"][0] else warm_starts_of(results, 0)[OUTCOME]

    def _host_pilot(self, blank: WarmStart) -> WarmStart:
        """The same from one ordinary fit. A user's method starts from the likelihood's maximum."""
        model = replace(self.model, procedure=None)
        with suppress(Error), on_cpu():  # The replicates will say what is wrong with such data.
            study = self.source.prepared(self.seed, PILOT_REPLICATE).study
            if suits_quasi_newton(model) and study.starts.shape[1] == len(blank.parameters):
                fit, _ = attempt(model, study)
                return blank if fit.status else fit.outcome_fit
        return blank

    def static(self, model: Model, device: Any) -> tuple[Any, ...]:
        if not self.resamples:
            return model, self.template
        inner_batch = min(batch_size(device, self.inner_cost), self.resamples, _MOST_INNER)
        nested = Nested(self.resamples, inner_batch, self.intervals.m == "adaptive")
        return model, self.template, nested


def simulation_job(cell: DataSets, name: str, count: int, seed: int, intervals: Intervals) -> Job:
    task, layout = _Replicates(cell, seed, intervals), cell.template.layout

    @cache
    def has_peaks() -> bool:
        settings = cell.template.settings
        try:
            study = cell.prepared(seed, 0).study
        except Error:
            return bool(settings.rates)
        return missed_peaks(settings.model, study, attempt(settings.model, study)[0].outcome_fit)

    def is_still_right(version: int, chunk: Arrays) -> bool:
        """Format 1 did not allow for rates of 0, and format 2 had other errors for clusters."""
        rates = chunk["reported"][:, np.intersect1d(layout.rates, layout.estimated)]
        extras = np.nan_to_num(chunk["std_error"][:, layout.extras])
        is_zero = (rates == 0).any() or (extras**2 > FLAT_VARIANCE).any()
        return not (cell.template.settings.cluster or (is_zero and version == 1) or has_peaks())

    def numbers(items: np.ndarray) -> np.ndarray:
        return items.astype(np.uint32)

    result_bytes = 8 * 20 * len(layout)  # The tidy frame has about 20 columns.
    figures = partial(figures_at, layout.where(component="blip"))
    return Job(name, count, task, numbers, task.cost, result_bytes, is_still_right, figures)
