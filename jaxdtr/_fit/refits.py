"""Fitting one study many times: to resamples, at other known rates, or both."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import pandas as pd

from jaxdtr._fit.batch.checkpoint import Arrays, Identity, digest
from jaxdtr._fit.batch.devices import Cost, KernelTask
from jaxdtr._fit.batch.kernel import Resident
from jaxdtr._fit.batch.runner import Execution, Job, run
from jaxdtr._fit.failures import status_names
from jaxdtr._fit.padding import merged, pad_study
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.study import is_uniform
from jaxdtr.core._fits.refits import (
    UNSURE,
    Replicate,
    estimate_each,
    needs_full_fit,
    refit_each_in_full,
    refit_each_quickly,
)
from jaxdtr.core._fits.search import has_outliers
from jaxdtr.core._fits.warm_start import WarmStart, WarmStarts, suits_quasi_newton
from jaxdtr.core._study import OUTCOME, Model, Study
from jaxdtr.core._types import Status

# Replicates gain by reading a design together only if it is both wide and too large for a cache.
_WIDE, _CACHED_DESIGN = 24, 4e6


Inputs = Callable[[np.ndarray], Replicate]


def refit_cost(model: Model, rows: int, parameters: int) -> Cost:
    """The cost of one refit without a covariance.

    It holds about twenty arrays with a value for each row, and a weighted copy of a large design.
    A user's method may call LAPACK, which can deadlock in a batch on a CPU, so it never gets one.
    """
    if model.procedure:
        return estimate_cost(rows, parameters)._replace(passes=1.0)
    arrays = 20 if rows * parameters**2 < 8e6 else 20 + parameters
    batch = 8 if parameters > _WIDE and 8 * rows * parameters > _CACHED_DESIGN else 1
    return Cost(8 * (rows * arrays + 8 * parameters**2), max(1.0, parameters / 20), batch)


def estimate_cost(rows: int, parameters: int) -> Cost:
    return Cost(8 * (rows * (20 + 6 * parameters) + 8 * parameters**2), 2.0)


class FitTask(KernelTask):
    """A task that runs ``kernel(model, *more, batch, shared, inputs, count)``, or else L-BFGS.

    A `quick` kernel goes first, and `kernel` is compiled only if that marks a replicate UNSURE.
    """

    def __init__(
        self,
        kernel: Callable[..., Any],
        model: Model,
        shared: Resident,
        cost: Cost,
        quick: Callable[..., Any] | None = None,
        more: tuple[Any, ...] = (),
    ) -> None:
        super().__init__(shared, cost)
        self.kernel, self.model, self.quick, self.more = kernel, model, quick, more

    def __call__(self, inputs: Any, device: Any) -> Arrays:
        first = self.quick or self.kernel
        results = self.run(first, self.static(self.model, device), inputs, device)
        retries = [(UNSURE, self.model)] if self.quick else []
        if self.model.solver == "newton":
            retries.append((Status.NOT_CONVERGED, replace(self.model, solver="lbfgs")))
        for status, model in retries:
            if (left := np.flatnonzero(results["status"] == status)).size:
                again = self.run(self.kernel, self.static(model, device), inputs, device, only=left)
                is_better = (again["status"] == Status.CONVERGED) | (status == UNSURE)
                for name, values in again.items():
                    results[name][left[is_better]] = values[is_better]
        return results

    def static(self, model: Model, device: Any) -> tuple[Any, ...]:
        return (model, *self.more)


def _for_refits(shared: tuple[Study, WarmStarts | None]) -> tuple[Study, WarmStarts | None]:
    return pad_study(shared[0], tight=True).for_many_fits(), shared[1]


class Refits(NamedTuple):
    """A row for each replicate. `values` are NaN where it failed, and `causes` says why."""

    values: np.ndarray
    causes: pd.Series
    arrays: Arrays  # all that the kernel gave

    @classmethod
    def of(cls, arrays: Arrays, screened: np.ndarray | None = None) -> "Refits":
        """From a kernel's output. A failure in `screened`, found before solving, has priority."""
        if screened is not None:
            arrays["status"] = np.where(screened == 0, arrays["status"], screened)
        return cls(converged_values(arrays), pd.Series(status_names(arrays["status"])), arrays)

    @property
    def converged(self) -> np.ndarray:
        return self.arrays["status"] == Status.CONVERGED


@dataclass(frozen=True)
class Runner:
    """Runs many fits of one analysis. An `inputs` function maps item numbers to replicates.

    A checkpoint is kept only with an `identity`, to which the data and the settings are added.
    """

    analysis: Analysis
    execution: Execution
    identity: Identity | None = None

    def __post_init__(self) -> None:
        self.analysis.require_room("Refitting a study")

    def refit(
        self,
        label: str,
        count: int,
        inputs: Inputs,
        warm_starts: WarmStarts | None = None,
        name: str = "replicates",
    ) -> Refits:
        """Estimates without covariances, from `warm_starts` or else from those in `inputs`."""
        model, study = self.analysis.settings.model, merged(self.analysis.study)
        nuisance = [part for parts in study.nuisance.values() for part in parts]
        widest = max([study.starts.shape[1], *(part.parameter_count for part in nuisance)])
        cost = refit_cost(model, len(study.counts), widest)
        if study.origin is not None:
            cost = cost._replace(memory=cost.memory + 24 * len(study.origin))
        is_quick = suits_quasi_newton(model)
        if warm_starts:
            is_quick = not needs_full_fit(model, study, warm_starts[OUTCOME])
        shared = Resident((study, warm_starts), _for_refits)
        quick = refit_each_quickly if is_quick else None
        task = FitTask(refit_each_in_full, model, shared, cost, quick)
        result_bytes = 8 * (len(self.analysis.layout) + 6)
        job = Job(name, count, task, inputs, cost, result_bytes)
        if warm_starts and missed_peaks(model, study, warm_starts[OUTCOME]):
            job = replace(job, is_still_right=lambda version, chunk: False)
        if not self.analysis.settings.method.is_built_in:
            job = replace(job, figures=partial(figures_at, self.analysis.layout.where()))
        return self.run(label, job)

    def fit(self, label: str, count: int, inputs: Inputs) -> Refits:
        """Whole fits from the usual starting values, with their covariances and warm starts."""
        analysis, size = self.analysis, len(self.analysis.layout)
        cost = estimate_cost(len(analysis.weights), size)
        shared = Resident(pad_study(analysis.study, tight=True), Study.for_many_fits)
        task = FitTask(estimate_each, analysis.settings.model, shared, cost)
        return self.run(label, Job("fits", count, task, inputs, cost, 8 * 2 * size * (size + 2)))

    def run(self, label: str, job: Job) -> Refits:
        identity = self._whole_identity if self.identity else None
        return Refits.of(run([job], self.execution, label, identity)[0])

    def _whole_identity(self) -> Identity:
        settings, sample = self.analysis.settings, self.analysis.sample
        clusters = [] if sample.clusters is None else [sample.clusters]
        data = digest([*sample.columns.values(), *sample.measures.values(), *clusters])
        given, probe = cast(Identity, self.identity)
        options = settings.identity(is_uniform(settings, sample))
        return Identity(given | options | {"data": data}, probe)


def refuse_bootstrap(analysis: Analysis) -> None:
    """Resampling one completed table would take its imputed values for recorded ones."""
    instead = "It would have to impute again in every resample. Use the pooled intervals."
    analysis.refuse_imputed("The bootstrap", instead)


def repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def bootstrap_inputs(seed: int, replicates: np.ndarray, size: Any) -> Replicate:
    """The inputs for these bootstrap replicates, each of which resamples `size` units."""
    sizes = np.broadcast_to(size, replicates.shape).astype(np.int32)
    seeds = np.full(len(replicates), seed, np.int64)
    return Replicate(seed=seeds, number=replicates.astype(np.uint32), size=sizes)


def warm_starts_of(results: Arrays, items: np.ndarray | slice | int) -> WarmStarts:
    """The warm starts of some items, rebuilt from a job's flat arrays."""
    blocks = [name.split("/")[1] for name in results if name.endswith("/parameters")]

    def part(block: str, name: str) -> Any:
        return results[f"warm_starts/{block}/{name}"][items]

    return {b: WarmStart(part(b, "parameters"), part(b, "inverse_hessian")) for b in blocks}


def extras_of(results: Arrays) -> Arrays:
    """A user's method's own numbers, by name."""
    return {k.partition("/")[2]: v for k, v in results.items() if k.startswith("extras/")}


def converged_values(results: Arrays) -> np.ndarray:
    """The reported values, NaN where the fit failed."""
    reported = results["reported"]
    reported[results["status"] != Status.CONVERGED] = np.nan
    return reported


def missed_peaks(model: Model, study: Study, solution: WarmStart) -> bool:
    """Whether checkpoints before format 3 may hold lower peaks for studies like this one."""
    is_new = len(study.starts) == 1 or has_outliers(model, study, solution.inverse_hessian)
    return bool(is_new and suits_quasi_newton(model) and needs_full_fit(model, study, solution))


def figures_at(positions: np.ndarray, results: Arrays) -> np.ndarray:
    """Some of the reported values, by which a checkpoint's items are recognised."""
    is_sound = results["status"] == Status.CONVERGED
    return np.where(is_sound[:, None], results["reported"][:, positions], np.nan)
