"""The core's batched fits as jobs for the batch layer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxdtr._batch import Arrays, Cost, Job, Resident, Tuning, bundle_size, call
from jaxdtr._fitting.analysis import Analysis
from jaxdtr._fitting.padding import pad_study
from jaxdtr.core import Status
from jaxdtr.core._engine import Anchor, Lane, Model, Study, estimate_each, refit_each


def refit_cost(rows: int, parameters: int) -> Cost:
    """About twenty arrays of a value a row are alive, or a weighted copy of a wide design."""
    arrays = 20 if rows * parameters**2 < 8e6 else 20 + parameters
    return Cost(8 * (rows * arrays + 8 * parameters**2), max(1.0, parameters / 20), least_bundle=8)


def estimate_cost(rows: int, parameters: int) -> Cost:
    return Cost(8 * (rows * (20 + 6 * parameters) + 8 * parameters**2), 2.0)


class Batch:
    """A task that runs ``kernel(model, bundle, shared, lanes)``, and retries with L-BFGS."""

    tuning: Tuning = "many_threads"

    def __init__(
        self, kernel: Callable[..., Any], model: Model, shared: Resident, cost: Cost
    ) -> None:
        self.kernel, self.model, self.shared, self.cost = kernel, model, shared, cost

    def __call__(self, lanes: Any, device: Any) -> Arrays:
        count = len(jax.tree.leaves(lanes)[0])
        bundle = min(bundle_size(device, self.cost), count)
        results = self._run(self.model, bundle, lanes, np.arange(count), device)
        if self.model.solver == "newton":
            stalled = np.flatnonzero(results["status"] == Status.NOT_CONVERGED)
            for lane in stalled.tolist():
                retry = self._run(
                    replace(self.model, solver="lbfgs"), 1, lanes, np.array([lane]), device
                )
                if retry["status"][0] == Status.CONVERGED:
                    for name, values in retry.items():
                        results[name][lane] = values[0]
        return results

    def static(self, model: Model, bundle: int, device: Any) -> tuple[Any, ...]:
        return model, bundle

    def arrays(self, output: Any) -> Arrays:
        """The kernel's output as flat arrays."""
        fields = output._asdict()
        anchor = fields.pop("anchor")._asdict() if "anchor" in fields else {}
        return fields | anchor

    def _run(self, model: Model, bundle: int, lanes: Any, items: np.ndarray, device: Any) -> Arrays:
        padded = np.pad(items, (0, -len(items) % bundle), mode="edge")
        chosen = jax.tree.map(lambda leaf: leaf[padded], lanes)
        static, shared = self.static(model, bundle, device), self.shared.on(device)
        output = call(self.kernel, static, shared, chosen, tuning=self.tuning, device=device)
        return {
            name: np.array(values[: len(items)]) for name, values in self.arrays(output).items()
        }


def _for_many_fits(study: Study) -> Study:
    return pad_study(study, tight=True).for_many_fits()


def _for_refits(shared: tuple[Study, Anchor | None]) -> tuple[Study, Anchor | None]:
    return _for_many_fits(shared[0]), shared[1]


def refit_job(
    analysis: Analysis,
    name: str,
    count: int,
    lanes: Callable[[np.ndarray], Lane],
    anchor: Anchor | None = None,
) -> Job:
    """Estimates alone, from this anchor or from each lane's own."""
    cost = refit_cost(len(analysis.study.counts), analysis.study.starts.shape[1])
    task = Batch(
        refit_each, analysis.settings.model, Resident((analysis.study, anchor), _for_refits), cost
    )
    return Job(name, count, task, lanes, cost, 8 * (len(analysis.layout) + 6))


def estimate_job(analysis: Analysis, count: int, lanes: Callable[[np.ndarray], Lane]) -> Job:
    """Whole fits from the usual starting values, with covariances."""
    size = len(analysis.layout)
    cost = estimate_cost(len(analysis.study.counts), size)
    task = Batch(
        estimate_each, analysis.settings.model, Resident(analysis.study, _for_many_fits), cost
    )
    return Job("fits", count, task, lanes, cost, 8 * 2 * size * (size + 2))


def repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def replicate_lanes(seed: int, replicates: np.ndarray, size: Any) -> Lane:
    """Resamples of `size` units."""
    sizes = np.broadcast_to(size, replicates.shape).astype(np.int32)
    return Lane(None, np.full(len(replicates), seed, np.int64), replicates.astype(np.uint32), sizes)


def anchors_of(results: Arrays, items: np.ndarray | int) -> Anchor:
    return Anchor(results["parameters"][items], results["inverse_hessian"][items])


def converged_values(results: Arrays) -> np.ndarray:
    """The reported values, NaN where the fit failed."""
    reported = results["reported"]
    reported[results["status"] != Status.CONVERGED] = np.nan
    return reported
