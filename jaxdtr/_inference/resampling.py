"""The bootstrap of values and main effects. The rules are held, and every model is refitted."""

from functools import partial
from typing import Any, cast

import numpy as np

from jaxdtr._fit.batch.checkpoint import digest
from jaxdtr._fit.batch.kernel import Resident
from jaxdtr._fit.batch.runner import Job
from jaxdtr._fit.failures import warn_of_failures
from jaxdtr._fit.host import on_host
from jaxdtr._fit.padding import pad_columns, pad_rows, pad_study
from jaxdtr._fit.refits import FitTask, Runner, bootstrap_inputs, estimate_cost
from jaxdtr._inference.folds import Folds
from jaxdtr._inference.inquiry import Call, Inquiry
from jaxdtr._inference.valuation import PLUG_IN, RegimeValues, Valuation
from jaxdtr.core._arrays import map_in_turn
from jaxdtr.core._fits.refits import Replicate, replicate_study
from jaxdtr.core._study import Model
from jaxdtr.core._tuning.control import in_batches


def deviations_of(
    inquiry: Inquiry,
    runner: Runner,
    count: int,
    seed: int,
    share: float = 1.0,
    name: str = "values",
) -> list[np.ndarray]:
    """What `Resampled` holds, from resamples of a `share` of the units. A failed one's are NaN."""
    folds, calls = inquiry.fitted_folds[0], enumerate(inquiry.calls)
    return [_deviations(c, folds, runner, f"{name}{k}", count, seed, share) for k, (c,) in calls]


def _deviations(
    call: Call, folds: Folds | None, runner: Runner, name: str, count: int, seed: int, share: float
) -> np.ndarray:
    question, valuation = cast(RegimeValues, call.question), call.valuation
    with on_host():
        rule = folds.held_out_arms()[0] if folds else valuation.rule
        rules = [valuation.rule if each == PLUG_IN else rule for each in question.estimators]
        cases = [question.under(each, call.subject) for each in rules]
        distinct = {arms.tobytes(): arms for each in cases for arms in each}
        regimes = np.array(list(distinct.values()))
        centres = np.asarray(question.values_of(valuation, regimes))
    study = pad_study(valuation.study)
    rows = len(study.counts)
    shared = study, pad_rows(valuation.offers, rows), valuation.start, pad_columns(regimes, rows)
    cost = estimate_cost(rows, study.parameter_count)
    cost = cost._replace(passes=cost.passes * len(regimes))
    task = FitTask(values_each, valuation.model, Resident(shared), cost, more=(question,))
    inputs = partial(bootstrap_inputs, seed, size=round(share * int(study.units)))
    # The name has the study's own figures, so that a checkpoint serves only the same question.
    name += f"-{digest([centres.round(6)])[:8]}"
    refits = runner.run("Bootstrap", Job(name, count, task, inputs, cost, 8 * centres.size + 64))
    places = {key: place for place, key in enumerate(distinct)}
    columns = [[places[arms.tobytes()] for arms in each] for each in cases]
    moves = (refits.values - centres)[:, np.arange(len(cases))[:, None], columns]
    nobody = np.isnan(moves).any(axis=(1, 2)) & refits.converged
    warn_of_failures(refits.causes.mask(nobody, "nobody_followed"), "bootstrap replicates")
    return moves


def values_each(
    model: Model, question: RegimeValues, batch: int, shared: Any, inputs: Replicate, count: Any
) -> dict[str, Any]:
    study, offers, start, regimes = shared

    def one(replicate: Replicate) -> dict[str, Any]:
        valuation = Valuation(model, model, replicate_study(study, replicate), offers, start)
        _ = valuation.models  # They are fitted outside the loop.

        def value(arms: Any) -> Any:
            solved = question.solved(valuation, arms)
            return solved.means, solved.status

        values, statuses = map_in_turn(value, regimes)
        return {"reported": values.T, "status": statuses.max()}

    return in_batches(one, inputs, batch, count)
