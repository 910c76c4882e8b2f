"""The core's batched fits as jobs for the batch layer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxdtr._fit.batch.calls import KernelTask
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.devices import Cost
from jaxdtr._fit.batch.kernel import Resident
from jaxdtr._fit.batch.runner import Job
from jaxdtr._fit.padding import merged, pad_study
from jaxdtr._model.analysis import Analysis
from jaxdtr.core._fits.refits import (
    UNSURE,
    Replicate,
    estimate_each,
    needs_full_fit,
    refit_each_in_full,
    refit_each_quickly,
)
from jaxdtr.core._fits.warm_start import WarmStart, WarmStarts, suits_quasi_newton
from jaxdtr.core._outcome import OUTCOME
from jaxdtr.core._status import Status
from jaxdtr.core._study import Model, Study

# Replicates gain by reading a design together only if it is both wide and too large for a cache.
_WIDE, _CACHED_DESIGN = 24, 4e6


def refit_cost(rows: int, parameters: int) -> Cost:
    """About twenty arrays of a value a row are alive, or a weighted copy of a wide design."""
    arrays = 20 if rows * parameters**2 < 8e6 else 20 + parameters
    batch = 8 if parameters > _WIDE and 8 * rows * parameters > _CACHED_DESIGN else 1
    return Cost(8 * (rows * arrays + 8 * parameters**2), max(1.0, parameters / 20), batch)


def estimate_cost(rows: int, parameters: int) -> Cost:
    return Cost(8 * (rows * (20 + 6 * parameters) + 8 * parameters**2), 2.0)


class FitTask(KernelTask):
    """A task that runs ``kernel(model, batch, shared, inputs, count)``, and retries with L-BFGS.

    A `quick` kernel goes first, and the other is compiled only if that leaves some lane unsure.
    """

    def __init__(
        self,
        kernel: Callable[..., Any],
        model: Model,
        shared: Resident,
        cost: Cost,
        quick: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(shared, cost)
        self.kernel, self.model, self.quick = kernel, model, quick

    def __call__(self, inputs: Any, device: Any) -> Arrays:
        results = self.run(
            self.quick or self.kernel, self.static(self.model, device), inputs, device
        )
        passes = [(UNSURE, self.model)] * (self.quick is not None)
        if self.model.solver == "newton":
            passes.append((Status.NOT_CONVERGED, replace(self.model, solver="lbfgs")))
        for status, model in passes:
            if (left := np.flatnonzero(results["status"] == status)).size:
                again = self.run(self.kernel, self.static(model, device), inputs, device, only=left)
                is_better = (again["status"] == Status.CONVERGED) | (status == UNSURE)
                for name, values in again.items():
                    results[name][left[is_better]] = values[is_better]
        return results

    def static(self, model: Model, device: Any) -> tuple[Any, ...]:
        return (model,)


def _for_many_fits(study: Study) -> Study:
    return pad_study(study, tight=True).for_many_fits()


def _for_refits(shared: tuple[Study, WarmStarts | None]) -> tuple[Study, WarmStarts | None]:
    return _for_many_fits(shared[0]), shared[1]


def refit_job(
    analysis: Analysis,
    name: str,
    count: int,
    inputs: Callable[[np.ndarray], Replicate],
    warm_starts: WarmStarts | None = None,
) -> Job:
    """Estimates alone, from these anchors or from each lane's own."""
    model, study = analysis.settings.model, merged(analysis.study)
    cost = refit_cost(len(study.counts), study.starts.shape[1])
    if study.origin is not None:
        cost = cost._replace(memory=cost.memory + 24 * len(study.origin))
    is_quick = (
        not needs_full_fit(model, study, warm_starts[OUTCOME])
        if warm_starts
        else suits_quasi_newton(model)
    )
    shared = Resident((study, warm_starts), _for_refits)
    task = FitTask(
        refit_each_in_full, model, shared, cost, refit_each_quickly if is_quick else None
    )
    return Job(name, count, task, inputs, cost, 8 * (len(analysis.layout) + 6))


def estimate_job(analysis: Analysis, count: int, inputs: Callable[[np.ndarray], Replicate]) -> Job:
    """Whole fits from the usual starting values, with covariances."""
    size = len(analysis.layout)
    cost = estimate_cost(len(analysis.study.counts), size)
    task = FitTask(
        estimate_each, analysis.settings.model, Resident(analysis.study, _for_many_fits), cost
    )
    return Job("fits", count, task, inputs, cost, 8 * 2 * size * (size + 2))


def repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def bootstrap_inputs(seed: int, replicates: np.ndarray, size: Any) -> Replicate:
    """Resamples of `size` units."""
    sizes = np.broadcast_to(size, replicates.shape).astype(np.int32)
    return Replicate(
        None, np.full(len(replicates), seed, np.int64), replicates.astype(np.uint32), sizes
    )


def warm_starts_of(results: Arrays, items: np.ndarray | slice | int) -> WarmStarts:
    blocks = [name.split("/")[1] for name in results if name.endswith("/parameters")]

    def part(block: str, name: str) -> Any:
        return results[f"warm_starts/{block}/{name}"][items]

    return {b: WarmStart(part(b, "parameters"), part(b, "inverse_hessian")) for b in blocks}


def converged_values(results: Arrays) -> np.ndarray:
    """The reported values, NaN where the fit failed."""
    reported = results["reported"]
    reported[results["status"] != Status.CONVERGED] = np.nan
    return reported
