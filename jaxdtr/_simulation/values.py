"""Each replicate's estimate of its regime's value, beside the true value of that regime."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxdtr._common.notes import warn
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.runner import Execution, run
from jaxdtr._model.matrices.layout import Layout
from jaxdtr._results.fit import Fit
from jaxdtr._simulation.cell import VALUE, Cell
from jaxdtr._simulation.functions import FIGURES, function_job
from jaxdtr._simulation.prediction import prediction_job
from jaxdtr._simulation.replicates import CellResults, warn_of_failed
from jaxdtr._simulation.scenario.scenario import stated_truth
from jaxdtr._simulation.scenario.truth import key_of

_TEST_PATIENTS = 25  # per study patient, so that the truth's error is small beside an estimate's


def regime_scores(
    results: list[CellResults], seed: int, sizes: list[int], progress: bool | None
) -> list[Arrays]:
    """Each cell's scores on test samples; empty for a function that gives no whole regime."""
    jobs = {}
    for k, (each, size) in enumerate(zip(results, sizes, strict=True)):
        layout = each.cell.template.layout
        blips = {layout[j] for j in layout.where(component="blip")}
        if blips == {each.cell.layout[j] for j in each.positions("blips")}:
            jobs[k] = prediction_job(each.cell, each.estimates, seed, size)
        else:
            warn(
                f"The blip terms that {each.cell.label!r} reports are not the scenario's, so its "
                "regime is not scored. Report each of those, with 0 for one that it leaves out."
            )
    arrays = run(list(jobs.values()), Execution(progress=progress), "Test samples") if jobs else []
    scores = dict(zip(jobs, arrays, strict=True))
    return [scores.get(k, {}) for k in range(len(results))]


def value_results(results: list[CellResults], seed: int) -> list[CellResults]:
    """Results for the value: of each method of `fit`, and of each function that reports one."""
    results = [r for r in results if not r.cell.is_function or len(r.positions("value"))]
    stated = [stated_truth(each.cell.scenario).get(key_of(VALUE)) for each in results]
    unknown = [each for each, truth in zip(results, stated, strict=True) if truth is None]
    sizes = [_TEST_PATIENTS * each.cell.scenario.n for each in unknown]
    scores = iter(regime_scores(unknown, seed, sizes, None))
    truths = [next(scores).get("value", np.nan) if truth is None else truth for truth in stated]
    valued = []
    for each, truth in zip(_with_estimates(results, seed), truths, strict=True):
        column = np.broadcast_to(np.reshape(truth, (-1, 1)), each.estimates.shape)
        valued.append(CellResults(each.cell, each.arrays | {"truth": column}, each.level))
    return valued


def _with_estimates(results: list[CellResults], seed: int) -> list[CellResults]:
    """The results, with each method of `fit` run again to estimate its regime's value."""
    cells = {
        k: replace(each.cell, method=Fit.value, layout=Layout([VALUE]), truth_error=np.zeros(1))
        for k, each in enumerate(results)
        if not each.cell.is_function
    }
    if not cells:
        return results
    count, level = len(results[0].converged), results[0].level
    analyses = {k: partial(_valuation, results[k].cell, seed, level) for k in cells}
    jobs = [
        function_job(cells[k], "value", count, analyses[k], level, nullcontext()) for k in cells
    ]
    arrays = run(jobs, Execution(), "Values")
    valued = {k: CellResults(cells[k], a, level) for k, a in zip(cells, arrays, strict=True)}
    warn_of_failed(list(valued.values()), "estimates of the value")
    return [valued.get(k, each) for k, each in enumerate(results)]


def _valuation(cell: Cell, seed: int, level: float, replicate: int) -> Callable[[], pd.DataFrame]:
    fit, options = cell.analysis(seed, replicate), {**cell.scenario.options, **cell.method}  # type: ignore[dict-item]

    def value() -> pd.DataFrame:
        how = {"estimator": "doubly_robust", "propensity": options.get("propensity")}
        return fit().value(**how, level=level)[list(FIGURES)].assign(stage=0, term=VALUE.label)

    return value
