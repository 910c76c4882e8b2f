"""How each replicate's regime does on a fresh test sample."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.checks import listing
from jaxdtr._common.errors import Error, InputError
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.devices import Cost, KernelTask, joined
from jaxdtr._fit.batch.kernel import Resident, float64
from jaxdtr._fit.batch.runner import Job
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.matrices.layout import Rules
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.preparation import prepare, read_sample
from jaxdtr._simulation.cell import Cell
from jaxdtr._simulation.forcing import Patients, check_forcing
from jaxdtr._simulation.kernel import DataSet, fitted
from jaxdtr._simulation.scenario.drawing import PROBABILITY, Drawn, draw
from jaxdtr._simulation.scenario.scenario import (
    PILOT_REPLICATE,
    draw_columns,
    draw_pilot,
)
from jaxdtr._simulation.scenario.truth import with_true_outcomes
from jaxdtr._simulation.template import Template
from jaxdtr.core._fits.resampling import replicate_key
from jaxdtr.core._tuning.control import in_batches

_TEST_STREAM = 2**31 + 1
_ROUNDING = 1e-9
# Test patients for each of a study's, so that a true value's variance is some 1% of an estimate's.
_WITH_CHANCES, _WITH_OUTCOMES = 4, 25


@dataclass(frozen=True)
class _Scoring:
    """The templates of a method's test sample and of the reference's, which all methods share.

    The reference follows the true blips. If it `knows_chances`, it departs from them at the last
    stage wherever another arm has a better true chance. Unless it `is_whole`, only the value and
    the regret are scored. A method whose rule is a function is `refitted` to get it.
    """

    template: Template
    reference: Template
    knows_chances: bool
    is_whole: bool
    predicts: bool
    refitted: Template | None


class _Regime(NamedTuple):
    patients: Patients
    rule: Rules
    knows_chances: bool = False

    def advice(self, drawn: Drawn, index: int) -> AnyArray:
        offer = self.patients.of_stage(ModelSpec.arm_table, drawn, index)
        return offer.best(
            self.rule[index], self.patients.template.settings.direction, self.patients.xp
        )

    def at_last(self, forced: Drawn, drawn: Drawn) -> tuple[AnyArray, AnyArray]:
        """After some treatments were `forced`, the last stage's arms and the chances under them."""
        patients, last, xp = self.patients, len(self.rule) - 1, self.patients.xp

        def under(arms: AnyArray) -> AnyArray:
            return patients.chances(patients.draw(forced | patients.giving(last, arms)))

        advised = self.advice(drawn, last)
        if not self.knows_chances:
            return advised, under(advised)
        offered = patients.of_stage(ModelSpec.arm_table, drawn, last).available.T
        arms = xp.stack([xp.where(own, k, advised) for k, own in enumerate(offered)])
        chances, sign = xp.stack(list(map(under, arms))), patients.template.settings.direction
        is_best = xp.argmax(sign * chances + _ROUNDING * (arms == advised), axis=0)[None]
        return tuple(xp.take_along_axis(each, is_best, axis=0)[0] for each in (arms, chances))

    def value(self) -> AnyArray:
        _, chances = self.at_last(*self.patients.follow(self.advice, range(len(self.rule) - 1)))
        return self.patients.xp.average(chances, weights=self.patients.weights)


def _scores(
    scoring: _Scoring, source: Callable[[Drawn], Drawn], xp: ArrayModule, fit: Any, truth: AnyArray
) -> dict[str, Any]:
    """`fit` has the estimates of the stages' coefficients, and the rule."""
    (values, rule), patients = fit, Patients.of(scoring.template, source, xp)
    own, sign = _Regime(patients, rule), scoring.template.settings.direction
    reference = patients._replace(template=scoring.reference)
    ideal = _Regime(reference, scoring.reference.layout.rule(truth), scoring.knows_chances)
    scores = {"value": own.value()}
    scores["regret"] = sign * (ideal.value() - scores["value"])
    if not scoring.is_whole:
        return scores
    last_arms, best_chances = ideal.at_last({}, patients.natural)
    scores |= _accuracy(own, ideal, last_arms)
    return scores | (_classification(own, values, best_chances) if scoring.predicts else {})


def _accuracy(own: _Regime, ideal: _Regime, last_arms: AnyArray) -> dict[str, Any]:
    patients, true_arms = own.patients, dict[str, Any]()
    for index in range(len(ideal.rule)):
        arms = last_arms if index == len(ideal.rule) - 1 else ideal.advice(patients.natural, index)
        true_arms |= ideal.patients.giving(index, arms)
    scores, everywhere = {}, True
    for index, stage in enumerate(patients.template.spec.stages):
        eligible = patients.of_stage(ModelSpec.eligibility, patients.natural, index).eligible
        given = patients.giving(index, own.advice(patients.natural, index))[stage.treatment]
        if stage.treatment in true_arms:
            agrees = given == true_arms[stage.treatment]
            scores[f"accuracy_stage{index + 1}"] = (agrees & eligible).sum() / eligible.sum()
            everywhere &= agrees | ~eligible
    return scores | {"accuracy_joint": patients.xp.mean(1.0 * everywhere)}


def _classification(own: _Regime, values: AnyArray, best_chances: AnyArray) -> dict[str, AnyArray]:
    test, last = own.patients, len(own.rule) - 1
    template, natural, sign = test.template, test.natural, test.template.settings.direction
    matrices = test.of_stage(ModelSpec.matrices, natural, last)
    offer = test.of_stage(ModelSpec.arm_table, natural, last)
    eligibility = test.of_stage(ModelSpec.eligibility, natural, last)
    best = offer.scores(own.rule[last], sign, test.xp).max(axis=1)
    free = matrices.treatment_free @ values[template.layout.where(last + 1, "treatment_free")]
    chance = template.settings.method.probability(
        free + sign * test.xp.where(eligibility.eligible, best, 0)
    )
    predicted = test.xp.where(eligibility.settled >= 0, eligibility.settled, chance) > 0.5
    targets = {"outcome_": test.follow(own.advice, range(last, last + 1))[1][template.outcome] == 1}
    if PROBABILITY in natural:
        targets[""] = best_chances > 0.5
    scores = {}
    for prefix, actual in targets.items():
        scores[f"{prefix}error_rate"] = (1.0 * (predicted != actual)).mean()
        scores[f"{prefix}sensitivity"] = (predicted & actual).sum() / actual.sum()
        scores[f"{prefix}specificity"] = (~predicted & ~actual).sum() / (~actual).sum()
    return scores


def predict_each(
    scoring: _Scoring, batch: int, shared: Any, inputs: Any, count: jax.Array
) -> dict[str, AnyArray]:
    (numbers, truth), template = shared, scoring.template

    def one(inputs: Any) -> dict[str, AnyArray]:
        (replicate, values), functions = inputs, ()
        if own := scoring.refitted:
            data_set = DataSet(replicate, None, None)
            functions = fitted(own.settings.model, own, numbers, data_set).fit.rules
        key = jax.random.fold_in(replicate_key(numbers.seed, replicate), _TEST_STREAM)
        source = partial(draw, template.generate, template.n, key, numbers.parameters)
        return _scores(
            scoring, source, jnp, (values, template.layout.rule(values, functions)), truth
        )

    return in_batches(one, inputs, batch, count)


class _Scores(KernelTask):
    """The task that scores regimes. `truth` has the reference's coefficients."""

    def __init__(self, scoring: _Scoring, cell: Cell, seed: int, truth: Any, cost: Cost) -> None:
        super().__init__(Resident((cell.run_time(cell.template, seed), truth)), cost)
        self.scoring, self.cell, self.seed, self.truth = scoring, cell, seed, truth

    def __call__(self, inputs: Any, device: Any) -> Arrays:
        if self.scoring.template.is_on_host:
            return joined([self._on_host(*each) for each in zip(*inputs, strict=True)])
        return self.run(predict_each, (self.scoring,), inputs, device)

    def _on_host(self, replicate: int, values: np.ndarray) -> Arrays:
        template, rule = self.scoring.template, self.scoring.template.layout.rule(values)
        stream = self.seed, replicate, _TEST_STREAM
        source = partial(template.generate.draw, template.n, stream, self.cell.parameters)
        with suppress(Error):  # A replicate that failed is scored all the same, and left out later.
            rule = self.cell.solved(self.seed, replicate).rule if self.scoring.refitted else rule
        with float64(), np.errstate(invalid="ignore"):
            scores = _scores(self.scoring, source, np, (values, rule), self.truth)
        return {name: np.reshape(scores[name], 1) for name in sorted(scores)}


def prediction_job(cell: Cell, name: str, results: Arrays, seed: int, test_size: int | None) -> Job:
    """The job that scores each replicate's regime, from the `results` of the cell's own job.

    With no `test_size` it finds only the value and the regret, well enough to judge an estimate by.
    """
    scenario, old = cell.scenario, cell.template
    patients = draw_pilot(scenario, blind=False)
    lacking = read_sample(patients, make_settings(old.settings.stages, outcome=scenario.outcome))[2]
    if lacking.missing:
        raise InputError(
            f"The scenario's patients lack {listing(lacking.missing)}, so how a regime serves "
            "them is unknown. To score regimes, simulate the design without its dropout."
        )
    check_forcing(scenario, old)
    chances = draw_columns(scenario, scenario.n, (0, PILOT_REPLICATE))
    exact = prepare(patients, with_true_outcomes(scenario, cell.truths.defaults))
    truth = np.nan_to_num(cell.truths.of(cell.truths.defaults, exact.layout)[0])
    size = test_size or scenario.n * (_WITH_CHANCES if PROBABILITY in chances else _WITH_OUTCOMES)
    scoring = _Scoring(
        _for_testing(cell.population, size),
        _for_testing(old.like(exact), size),
        PROBABILITY in chances and not cell.truths.states_blips,
        test_size is not None,
        not cell.is_function and old.settings.model.learning.models_outcome,
        old if "has_rule" in results else None,
    )
    # The stages' coefficients, with 0 for those that a function lacks.
    columns = np.array([cell.layout.index(e) if e in cell.layout else -1 for e in old.layout])
    columns = columns[old.layout.where()]

    def inputs(items: np.ndarray) -> Any:
        values = np.where(columns < 0, 0, results["reported"][items][:, columns])
        return items.astype(np.uint32), np.nan_to_num(values)

    cost = Cost(8 * size * 6 * len(columns))
    task = _Scores(scoring, cell, seed, truth, cost)
    return Job(name, len(results["status"]), task, inputs, cost, result_bytes=8 * 16)


def _for_testing(template: Template, size: int) -> Template:
    """Methods with one model spec and link share a compilation, whatever their sample size."""
    settings = template.settings
    model = (
        settings.method.probability,
        settings.direction,
        settings.learning.name,
        settings.weights,
    )
    return replace(template, key=(template.generate, size, template.spec_key, *model), n=size)
