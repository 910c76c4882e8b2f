"""One question at every point of a grid: in a batch where many points are alike."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxdtr._common.errors import FitError
from jaxdtr._common.notes import warn
from jaxdtr._fit.batch.devices import Cost, call_size
from jaxdtr._fit.batch.kernel import Resident, chosen_devices
from jaxdtr._fit.batch.runner import Execution, Job, run
from jaxdtr._fit.intervals import TidyColumns
from jaxdtr._fit.padding import pad_columns, pad_rows, pad_study
from jaxdtr._fit.scans import WORTH_A_BATCH, Scan, assumed_in
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.batches import Answered, AnswerTask, Asked, answered
from jaxdtr._inference.folds import shuffled_patients
from jaxdtr._inference.inquiry import Answers, Inquiry
from jaxdtr._inference.valuation import Answer
from jaxdtr.core._fits.refits import Replicate, replicate_study
from jaxdtr.core._tuning.control import in_batches

Ask = Callable[[SolvedAnalysis], Inquiry]
_HELD = 2e8  # bytes of answers, which have an influence for every patient
_FEW_IN_A_CALL = 1e5  # as a cost's passes. A search for a tipping point asks for one at a time.


class Sweep:
    """The `figures` of a question at each of these points, which are None where it has no answer.

    `inquiry` is one of the points' own, and names the rows.
    """

    inquiry: Inquiry

    def __init__(self, scan: Scan, ask: Ask, points: np.ndarray) -> None:
        self._scan, self._ask, self._batches = scan, ask, dict[Any, _Batch]()
        found: dict[int, TidyColumns | None] = {}
        for kind, own in scan.by_kind(points).items():
            if len(own) > WORTH_A_BATCH and (batch := self._batch_like(points[own[0]])):
                self._batches[kind] = batch
            found |= dict(zip(own, self._of_a_kind(kind, points[own]), strict=True))
        if not any(found.values()):
            raise FitError("That could be estimated at no point of the grid.", "not_identified")
        self.figures = [found[position] for position in range(len(points))]

    def at(self, point: np.ndarray) -> TidyColumns | None:
        return next(self._of_a_kind(self._scan.kind(point), point[None]))

    def _batch_like(self, point: np.ndarray) -> "_Batch | None":
        try:
            inquiry = self._ask(self._scan.solve_at(point))
            if not inquiry.is_plain or len(inquiry.calls[0]) > 1:
                return None
            inquiry.warn_of_weights()
        except FitError:
            return None
        self.inquiry = inquiry
        return _Batch(self._scan, inquiry)

    def _of_a_kind(self, kind: Any, points: np.ndarray) -> Iterator[TidyColumns | None]:
        batch = self._batches.get(kind)
        each = batch.answers(points) if batch else [None] * len(points)
        for point, answers in zip(points, each, strict=True):
            if batch and answers:
                batch.inquiry.check(answers)
                yield batch.inquiry.figures(answers, batch.inquiry.level)
            else:
                yield self._on_host(point)

    def _on_host(self, point: np.ndarray) -> TidyColumns | None:
        try:
            inquiry = self._ask(self._scan.solve_at(point))
            figures, self.inquiry = inquiry.own_figures(), inquiry
        except FitError as error:
            warn(f"At {self._scan.grid.in_words(point)}: {error}")
            return None
        return figures


class _Batch:
    """An inquiry's calls, ready to be answered at any point that is like its own."""

    def __init__(self, scan: Scan, inquiry: Inquiry) -> None:
        calls = [each for (each,) in inquiry.calls]
        basis, valuation = calls[0].basis, calls[0].valuation
        rules, outcomes = basis.rules.analysis, basis.outcomes.analysis
        is_apart = basis.rules is not basis.outcomes
        models = valuation.model, valuation.own_model, rules.settings.model if is_apart else None
        asked = Asked(tuple(call.question for call in calls), *models, rules.layout, inquiry.folds)
        learning = pad_study(rules.study, tight=True) if is_apart else None
        rows = len((learning or pad_study(basis.study, tight=True)).counts)
        study = pad_rows(basis.study, rows)._replace(counts=pad_columns(basis.study.counts, rows))
        shuffled = shuffled_patients(rules.study, inquiry.seed) if asked.is_cross_fitted else None
        subjects = pad_columns(([call.subject for call in calls], shuffled), rows)
        shared = Resident((study, learning, pad_rows(valuation.offers, rows), *subjects))
        regimes = sum(len(call.subject) for call in calls)
        cost = Cost(asked.cost(study, rows, regimes).memory, _FEW_IN_A_CALL)
        fitted = valuation.own_model, study
        self._task = AnswerTask(answers_each, (asked,), shared, cost, fitted, len(scan.grid.points))
        self.inquiry, self._scan, self._rows = inquiry, scan, rows
        self._analyses, self._bytes = (outcomes, *[rules] * is_apart), 64 * rows * regimes

    def answers(self, points: np.ndarray) -> Iterator[Answers | None]:
        """None for a point whose answers are unsure."""
        most, device = max(int(_HELD / self._bytes), 1), chosen_devices()[0]
        for start in range(0, len(points), most):
            own, cost = points[start : start + most], self._task.cost
            inputs = partial(self._inputs, own)
            if len(own) <= call_size(device, cost):
                arrays = self._task(inputs(np.arange(len(own))), device)
            else:
                job = Job("answers", len(own), self._task, inputs, cost, self._bytes)
                (arrays,) = run([job], Execution(), "Grid")
            for k, is_sure in enumerate(arrays["is_sure"]):
                calls = range(len(self.inquiry.calls))
                each: Any = [
                    [arrays.get(f"answers/{j}/{f}", {k: None})[k] for f in Answer._fields]
                    for j in calls
                ]
                yield [[Answer(*parts)] for parts in each] if is_sure else None

    def _inputs(self, points: np.ndarray, items: np.ndarray) -> list[Replicate]:
        each = [[self._scan.moved(a, point) for point in points[items]] for a in self._analyses]
        return [assumed_in(analyses, self._rows) for analyses in each]


def answers_each(
    asked: Asked, with_limits: bool, batch: int, shared: Any, inputs: list[Replicate], count: Array
) -> Answered:
    study, learning, *others = shared

    def one(assumed: list[Replicate]) -> Answered:
        own = replicate_study(study, assumed[0])
        for_rules = replicate_study(learning, assumed[1]) if learning else own
        return answered(asked, with_limits, own, for_rules, *others)

    return in_batches(one, inputs, batch, count)
