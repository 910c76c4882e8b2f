"""A job that asks one question of every data set: in a kernel or, if unsure, on the host."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr._common.arrays import AnyArray
from jaxdtr._common.errors import Error, FitError, InputError
from jaxdtr._common.notes import collected_warnings
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.devices import Cost, call_size, joined
from jaxdtr._fit.batch.kernel import Resident
from jaxdtr._fit.batch.runner import Job
from jaxdtr._fit.estimates import Estimates
from jaxdtr._fit.failures import status_names
from jaxdtr._fit.intervals import standard_errors
from jaxdtr._fit.pooling import wald_p_values
from jaxdtr._fit.refits import estimate_cost
from jaxdtr._fit.solving import LIKELIHOOD_DROP, SolvedAnalysis, boundary_covariance
from jaxdtr._inference.aims import Aim, Estimand
from jaxdtr._inference.batches import AnswerTask, Asked, answered
from jaxdtr._inference.folds import FOLDS, own_order, shuffles
from jaxdtr._inference.model_checks import hypotheses, tailoring_tests
from jaxdtr._inference.offers import offers_of
from jaxdtr._inference.valuation import DOUBLY_ROBUST
from jaxdtr._inference.value_study import for_values, value_analyses
from jaxdtr._model.analysis import Analysis
from jaxdtr._simulation.crossings import with_own_crossings
from jaxdtr._simulation.data_sets import DataSets
from jaxdtr._simulation.functions import CAUSE, MESSAGE, cause_of, host_cost
from jaxdtr._simulation.kernel import DataSet, RunTime, fitted, study_of
from jaxdtr._simulation.likeness import is_unlike, needs_host, needs_stand_ins
from jaxdtr._simulation.template import Template
from jaxdtr.core._arrays import sum_by_cluster
from jaxdtr.core._inference.clusters import joint_df
from jaxdtr.core._inference.upper_limits import at_upper_limits
from jaxdtr.core._tuning.control import in_batches
from jaxdtr.core._types import Status

OnHost = Callable[[SolvedAnalysis], tuple[np.ndarray, Sequence[float]]]  # as `Estimand.figures`
_FIGURES = ("reported", "std_error", "freedom")
_CURABLE = (Status.CONVERGED, Status.NOT_CONVERGED, Status.NOT_FINITE, Status.COLLINEAR)


class Run(NamedTuple):
    """A job's name, its replicates and their seed. So many have a rate of 0, if that is known."""

    name: str
    replicates: int
    seed: int
    zeros: int | None = None


class _Inputs(NamedTuple):
    """A replicate as each template reads it, and any `shuffles` of its units into folds."""

    data_sets: list[DataSet]
    shuffles: Any


@dataclass(frozen=True)
class _Program:
    """`templates` has that of the outcomes' fit, and then that of the rule's if it is another.

    Unless it `is_exact`, no data set is checked for being unlike the pilot.
    """

    asked: Asked
    aims: tuple[Aim, ...]
    templates: tuple[Template, ...]
    nuisance: tuple[str, ...]
    stand_ins: bool
    is_exact: bool


def aims_each(
    program: _Program, with_limits: bool, batch: int, numbers: Any, inputs: _Inputs, count: Array
) -> dict[str, Any]:
    def one(given: _Inputs) -> dict[str, Any]:
        outcomes, *learning = map(
            partial(_analysis, program), program.templates, numbers, given.data_sets
        )
        study, rules = for_values(outcomes, program.nuisance), (outcomes, *learning)[-1]
        shuffled = None
        if given.shuffles is not None:
            shuffled = given.shuffles[:, own_order(rules.study, study.counts > 0)]
        subjects, for_rules = (
            [aim.subject(rules) for aim in program.aims],
            rules.study if learning else study,
        )
        found = answered(
            program.asked, with_limits, study, for_rules, offers_of(rules), subjects, shuffled
        )
        rows, tests = [], list[Array]()
        for aim, answer in zip(program.aims, found.answers, strict=True):
            rows.append(jnp.stack(answer.estimates().rows(aim.pairs)[:3]))
            tests += map(_test, aim.tested(answer.estimates()))
        template, is_other = program.templates[0], jnp.asarray(False)
        if program.is_exact:
            is_other = is_unlike(template, outcomes.sample, outcomes.study, program.nuisance)
        if program.stand_ins:
            is_other |= needs_stand_ins(template, outcomes.sample)
        results = _results(jnp.hstack(rows), tests, found.status, is_other, found.is_sure)
        return results | {"outcome": found.outcome, "units": study.units}

    return in_batches(one, inputs, batch, count)


def tailoring_each(
    template: Template, with_limits: bool, batch: int, numbers: Any, inputs: _Inputs, count: Array
) -> dict[str, Any]:
    model = template.settings.model

    def one(given: _Inputs) -> dict[str, Any]:
        result, study, sample, fit, _ = fitted(model, template, numbers[0], given.data_sets[0])
        values, covariance, tests = cast(AnyArray, fit.reported), cast(AnyArray, fit.covariance), []
        if with_limits:
            limits = at_upper_limits(model, study, fit.outcome_fit, LIKELIHOOD_DROP)
            covariance += boundary_covariance(cast(AnyArray, limits.shift))
        for *_, at in hypotheses(template.spec, template.layout):
            spread, df = covariance[np.ix_(at, at)], cast(AnyArray, joint_df(model, study, at))
            tests.append(_test(Estimates(values[at], spread, df=df)))
        status, is_other = result["status"], needs_host(template, sample, study)
        results = _results(jnp.zeros((3, 0)), tests, status, is_other, status == 0)
        return results | {"outcome": fit.outcome_fit}

    return in_batches(one, inputs, batch, count)


def _analysis(
    program: _Program, template: Template, numbers: RunTime, data_set: DataSet
) -> Analysis:
    """A data set's analysis, in which the rows that the host would drop have a count of 0."""
    study, sample = study_of(template, numbers, data_set)
    if program.is_exact:
        study = with_own_crossings(template, sample, study, program.nuisance)
    first, blank = sample.follow_up[0], dict.fromkeys(["frame", "exclusions"])
    rows = [first.followed, first.is_settled, *(stage.fitted for stage in sample.follow_up)]
    counts = 1.0 * jnp.stack(rows).any(axis=0)
    sizes = counts if study.clusters is None else sum_by_cluster(counts, study.clusters)
    study = study._replace(counts=counts, units=(sizes > 0).sum().astype(jnp.int32))
    known = {"settings": template.settings, "spec": template.spec, "layout": template.layout}
    return Analysis(**blank, **known, sample=sample, data_notes=(), study=study)  # type: ignore[arg-type]


def _test(estimates: Estimates) -> Array:
    """The arguments of `wald_p_values`."""
    statistic, noise = estimates.joint()
    return jnp.array([statistic, len(estimates.values), jnp.minimum(estimates.df, noise)])


def _results(
    rows: Array, tests: list[Array], status: Array, is_other: Array, is_sure: Array
) -> Any:
    table = jnp.array(tests).reshape(-1, 3)
    is_sure &= ~is_other & jnp.isfinite(table[:, 0]).all()
    has_failed = ~(is_other | jnp.isin(status, np.array(_CURABLE)))
    return {
        "rows": rows,
        "tests": table,
        "status": status,
        "is_sure": is_sure,
        "has_failed": has_failed,
    }


class _Kernel(AnswerTask):
    """A kernel's figures for some replicates. The host cannot mend one that `has_failed`."""

    def __init__(
        self,
        kernel: Any,
        static: Any,
        cost: Cost,
        source: DataSets,
        pilot: Analysis,
        run: Run,
    ) -> None:
        self.templates = static.templates if kernel is aims_each else (static,)
        numbers = Resident([source.run_time(template, run.seed) for template in self.templates])
        super().__init__(
            kernel,
            (static,),
            numbers,
            cost,
            (pilot.settings.model, pilot.study),
            run.replicates,
            run.zeros,
        )
        self.source, self.seed, self.units = source, run.seed, source.template.n
        self.has_folds = kernel is aims_each and static.asked.is_cross_fitted

    def figures(self, replicates: np.ndarray, device: Any) -> Arrays:
        guess = np.full(len(replicates), self.units)
        results = self(self._inputs(replicates, guess), device)
        # Folds are drawn for the number of units, which is known only once the data are.
        if self.has_folds and (rows := np.flatnonzero(results["units"] != guess)).size:
            self.units = int(np.median(results["units"]))
            again = self(self._inputs(replicates[rows], results["units"][rows]), device)
            for name, values in again.items():
                results[name][rows] = values
        return results

    def _inputs(self, replicates: np.ndarray, units: np.ndarray) -> _Inputs:
        data = [self.source.stacked(each, self.seed, replicates) for each in self.templates]
        orders = None
        if self.has_folds:
            orders = np.array([_shuffles(k, self.source.template.n) for k in units.tolist()])
        return _Inputs([DataSet(replicates, None, each) for each in data], orders)


@cache
def _shuffles(units: int, rows: int) -> np.ndarray:
    return np.pad(shuffles(0, units), ((0, 0), (0, rows - units)))


@dataclass(frozen=True, eq=False)
class _Task:
    """It gives `_FIGURES` for so many `entries`, and a p_value for so many `tests`."""

    source: DataSets
    run: Run
    on_host: OnHost
    entries: int
    tests: int
    kernel: _Kernel | None

    def __call__(self, replicates: np.ndarray, device: Any) -> Arrays:
        # Only so many data sets are held at once.
        most = call_size(device, self.kernel.cost) if self.kernel else len(replicates)
        return joined(
            [self._some(replicates[k : k + most], device) for k in range(0, len(replicates), most)]
        )

    def _some(self, replicates: np.ndarray, device: Any) -> Arrays:
        count = len(replicates)
        rows, p_values = np.empty((count, 3, self.entries)), np.empty((count, self.tests))
        causes, messages, left = np.empty(count, CAUSE), np.zeros(count, MESSAGE), np.arange(count)
        if self.kernel:
            found = self.kernel.figures(replicates, device)
            rows, left = found["rows"], np.flatnonzero(~found["is_sure"] & ~found["has_failed"])
            with np.errstate(all="ignore"):
                p_values = wald_p_values(*np.moveaxis(found["tests"], -1, 0))
            causes[:] = status_names(found["status"])
        for k in left:
            try:
                with collected_warnings():  # `Simulation.refit` shows them.
                    rows[k], p_values[k] = self.on_host(
                        self.source.solved(self.run.seed, int(replicates[k]))
                    )
                causes[k] = "converged" if np.isfinite(rows[k, 0]).all() else "not_finite"
            except Error as error:
                causes[k], messages[k] = cause_of(error)
        status = np.where(causes == "converged", 0, int(Status.NOT_CONVERGED))
        figures = dict(zip(_FIGURES, rows.transpose(1, 0, 2), strict=True))
        return figures | {
            "p_value": p_values,
            "status": status,
            "cause": causes,
            "message": messages,
        }

    def job(self) -> Job:
        cost = self.kernel.cost if self.kernel else host_cost(self.source.template.n)
        size = 160 * (self.entries + self.tests) + 960
        numbers = partial(np.asarray, dtype=np.uint32)
        return Job(
            self.run.name, self.run.replicates, self, numbers, cost, size, figures=_recognised_by
        )


def _recognised_by(results: Arrays) -> np.ndarray:
    figures = np.hstack([results["reported"], results["p_value"]])
    return np.where(results["status"][:, None] == 0, figures, np.nan)


def estimand_job(
    source: DataSets, pilot: Analysis, estimand: Estimand, run: Run, is_exact: bool = True
) -> Job:
    kernel = None
    if source.is_compiled and estimand.is_compiled:
        with suppress(InputError, FitError):  # The replicates will fail likewise, and say why.
            kernel = _aims_kernel(source, pilot, estimand, run, is_exact)
    sizes = len(estimand.entries), len(estimand.tests)
    return _Task(source, run, estimand.figures, *sizes, kernel).job()


def _aims_kernel(
    source: DataSets, pilot: Analysis, estimand: Estimand, run: Run, is_exact: bool
) -> _Kernel:
    rules, outcomes, model, nuisance = value_analyses(pilot, estimand.propensity, [DOUBLY_ROBUST])
    questions = tuple(aim.question for aim in estimand.aims)
    models = model, outcomes.settings.model, rules.settings.model if rules else None
    asked = Asked(questions, *models, (rules or outcomes).layout, FOLDS)
    templates = tuple(map(source.template.like, filter(None, [outcomes, rules])))
    program = _Program(asked, estimand.aims, templates, nuisance, estimand.stand_ins, is_exact)
    regimes = sum(len(aim.regimes) for aim in estimand.aims)
    cost = asked.cost(outcomes.study, source.template.n, regimes)
    return _Kernel(aims_each, program, cost, source, outcomes, run)


def tailoring_job(source: DataSets, pilot: Analysis, run: Run) -> Job:
    template, kernel = source.template, None
    if source.is_compiled and not template.settings.method.shrinks:
        cost = estimate_cost(template.n, len(template.layout))
        kernel = _Kernel(tailoring_each, template, cost, source, pilot, run)
    tested = [each[:2] for each in hypotheses(template.spec, template.layout)]
    return _Task(source, run, partial(_tailoring, tested), 0, len(tested), kernel).job()


def _tailoring(tested: list[tuple[int, str]], solved: SolvedAnalysis) -> Any:
    p_values = tailoring_tests(solved).set_index(["stage", "hypothesis"])["p_value"]
    return np.zeros((3, 0)), p_values.reindex(tested).to_numpy()


def coefficients_job(source: DataSets, labels: list[str], run: Run) -> Job:
    """Some coefficients' figures, from fits on the host."""
    return _Task(source, run, partial(_coefficients, labels), len(labels), 0, None).job()


def _coefficients(labels: list[str], solved: SolvedAnalysis) -> Any:
    present = [entry.label for entry in solved.analysis.layout]
    if not set(labels) <= set(present):
        raise InputError("A level is absent.")
    figures = np.array([solved.values, standard_errors(solved.covariance), solved.df])
    return figures[:, list(map(present.index, labels))], []
