"""What a simulation asks beyond the coefficients: each estimand's replicates, with their truth."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, warn, warning_once
from jaxdtr._fit.batch.checkpoint import Arrays, Identity
from jaxdtr._fit.batch.runner import Execution, Job, run
from jaxdtr._fit.refits import extras_of
from jaxdtr._inference import aims
from jaxdtr._inference.aims import VALUE, Test
from jaxdtr._inference.model_checks import hypotheses
from jaxdtr._inference.notes import projected
from jaxdtr._model.matrices.layout import Entry, Layout
from jaxdtr._model.options.settings import describe_chance, propensities
from jaxdtr._simulation.cell import Cell
from jaxdtr._simulation.prediction import prediction_job
from jaxdtr._simulation.questions import Run, estimand_job, tailoring_job
from jaxdtr._simulation.replicates import CellResults, EstimandResults, warn_of_failed
from jaxdtr._simulation.scenario.scenario import stated_truth
from jaxdtr._simulation.scenario.truth import key_of
from jaxdtr._simulation.true_values import truth_of

TAILORING = "tailoring"
_OF_AIMS = {"value": aims.value, "main_effects": aims.main_effects, "regimes": aims.regimes}
ESTIMANDS = (*_OF_AIMS, TAILORING)


@dataclass(frozen=True)
class Questioning:
    """Asks further questions of the data sets behind each cell's `results`."""

    results: list[CellResults]
    seed: int
    propensity: Any = None
    execution: Execution = Execution()  # noqa: RUF009
    identity: Callable[[], Identity] | None = None

    def answers(self, names: Sequence[str]) -> dict[str, list[CellResults]]:
        """For each estimand, the results of each method of `fit`, and of a function with it."""
        places = [k for k, each in enumerate(self.results) if not each.cell.is_function]
        with warning_once():
            pilots = {k: self.results[k].cell.pilot() for k in places if names}
            asked = {(name, k): self._asked(name, k, pilots[k]) for name in names for k in places}
        jobs, found = [job for job, *_ in asked.values()], dict[Any, CellResults]()
        arrays = run(jobs, self.execution, "Estimands", self.identity) if jobs else []
        for key, own, (_, cell, tests) in zip(asked, arrays, asked.values(), strict=True):
            found[key] = EstimandResults(cell, own, self.results[0].level, tests)
        for name in names if places else ():
            warn_of_failed([found[name, k] for k in places], f"replicates of {name}")
        answers = {name: [found[name, k] for k in places] for name in names}
        if "value" in names:
            each = {k: found.get(("value", k), own) for k, own in enumerate(self.results)}
            answers["value"] = self._scored(
                {k: r for k, r in each.items() if len(r.positions("value"))}
            )
        return answers

    def _asked(self, name: str, place: int, pilot: Any) -> tuple[Job, Cell, list[Test]]:
        """An estimand's job for one cell, the cell with its entries and truth, and its tests."""
        cell, own = self.results[place].cell, self.results[place]
        rates = own.estimates[:, own.positions("rates")]
        run = Run(f"cell{place}-{name}", len(rates), self.seed, int((rates == 0).any(axis=1).sum()))
        if name == TAILORING:
            tests = [
                Test(*each[:2]) for each in hypotheses(cell.template.spec, cell.template.layout)
            ]
            job = tailoring_job(cell, pilot, run)
            return job, _with_entries(cell, [], np.zeros((2, 0))), tests
        offered = [cell.method.get("propensity"), self.propensity]  # type: ignore[union-attr]
        given = next((k for k in offered if k is not None), cell.scenario.options.get("propensity"))
        estimand = _OF_AIMS[name](pilot, given)
        # The job's name has the propensity, so that a checkpoint serves only its own.
        described = list(map(describe_chance, propensities(given, len(pilot.spec.stages))))
        suffix = hashlib.sha256(repr(described).encode()).hexdigest()[:8]
        job = estimand_job(cell, pilot, estimand, run._replace(name=f"{run.name}-{suffix}"))
        truth = np.zeros((2, 1)) if name == "value" else truth_of(cell, estimand)
        return job, _with_entries(cell, estimand.entries, truth), estimand.tests

    def _scored(self, valued: dict[int, CellResults]) -> list[CellResults]:
        """With the true value and the regret of each replicate's regime."""
        stated = {
            k: stated_truth(each.cell.scenario).get(key_of(VALUE)) for k, each in valued.items()
        }
        jobs: dict[int, Job] = {}
        with warning_once():
            for k in valued:
                try:
                    jobs |= self._score_job(k, None)
                except InputError as error:  # The estimates are still worth having.
                    if stated[k] is None:
                        warn(f"The true value is not known. {error}")
        scores, scored = self._scores(jobs), []
        for k, each in valued.items():
            own, blank = scores.get(k, {}), np.zeros(each.estimates.shape)
            truth = own.get("value", np.nan) if stated[k] is None else float(stated[k] or 0)
            columns = {"truth": truth, "regret": own.get("regret", np.nan)}
            scored.append(each.with_arrays({n: (v + blank.T).T for n, v in columns.items()}))
        return scored

    def predictions(self, test_size: int) -> dict[int, Arrays]:
        """Each cell's scores on test samples, unless it is a function with no whole regime."""
        with warning_once():
            each = [self._score_job(k, test_size) for k in range(len(self.results))]
        return self._scores({k: job for own in each for k, job in own.items()})

    def _score_job(self, place: int, size: int | None) -> dict[int, Job]:
        own = self.results[place]
        cell, layout = own.cell, own.cell.template.layout
        blips = {layout[j] for j in layout.where(component="blip")}
        if blips != {cell.layout[j] for j in own.positions("blips")}:
            warn(
                f"The blip terms that {cell.label!r} reports are not the scenario's, so its "
                "regime is not scored. Report each of those, with 0 for one that it leaves out."
            )
            return {}
        if "is_projected" in own.arrays:
            warn(Note("projected_rule", *projected(cell.label)))
        return {place: prediction_job(cell, f"cell{place}-scores", own.arrays, self.seed, size)}

    def _scores(self, jobs: dict[int, Job]) -> dict[int, Arrays]:
        arrays = (
            run(list(jobs.values()), self.execution, "Test samples", self.identity) if jobs else []
        )
        return dict(zip(jobs, arrays, strict=True))


def extras(results: CellResults) -> CellResults:
    """The numbers of its own that a user's method returned, against any stated truth."""
    own, cell = extras_of(results.arrays), results.cell
    truth = [stated_truth(cell.scenario).get((0, name), np.nan) for name in own]
    cell = _with_entries(
        cell, [Entry(0, name, "") for name in own], np.array([truth, [0.0] * len(own)])
    )
    values = np.reshape(list(own.values()), (len(own), len(results.converged))).T
    arrays = {"reported": values, "std_error": np.nan * values, "status": results.arrays["status"]}
    return EstimandResults(cell, arrays, results.level, [])


def _with_entries(cell: Cell, entries: list[Entry], truth: np.ndarray) -> Cell:
    return replace(cell, layout=Layout(entries), truth=truth[0], truth_error=truth[1])
