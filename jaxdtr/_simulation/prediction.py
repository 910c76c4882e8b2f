"""How each replicate's regime does on a fresh test sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.pickling import is_ours
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.devices import Cost, KernelTask, joined
from jaxdtr._fit.batch.kernel import Resident, float64
from jaxdtr._fit.batch.runner import Job
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.preparation import read_sample
from jaxdtr._simulation.cell import Cell
from jaxdtr._simulation.scenario.drawing import PROBABILITY, Drawn, accepts_forced, draw
from jaxdtr._simulation.scenario.scenario import (
    PILOT_REPLICATE,
    Scenario,
    draw_columns,
    draw_pilot,
    parameters_of,
)
from jaxdtr._simulation.template import Template, coded_columns, decided_columns
from jaxdtr.core._fits.resampling import replicate_key
from jaxdtr.core._tuning.control import in_batches

_TEST_STREAM = 2**31 + 1


class _TestSample(NamedTuple):
    """A test sample. ``draw(forced)`` gives the same patients, whatever treatments are forced."""

    template: Template
    draw: Callable[[Drawn], Drawn]
    xp: ArrayModule

    def of_stage(self, method: Callable[..., Any], drawn: Drawn, index: int) -> Any:
        """Call a method of `ModelSpec` for one stage of these patients."""
        spec, everyone = self.template.spec, np.ones(self.template.n, bool)
        columns = decided_columns(spec, coded_columns(spec, drawn, self.xp), self.xp)
        return method(spec, index, columns, everyone, self.xp)

    def advice(self, drawn: Drawn, index: int, values: AnyArray) -> Any:
        blip = values[self.template.layout.where(index + 1, "blip")]
        offer = self.of_stage(ModelSpec.arm_table, drawn, index)
        arms = self.template.spec.arms(index)
        best = offer.best(blip, self.template.settings.direction, self.xp)
        return self.xp.asarray(arms, None if self.template.is_on_host else float)[best]

    def follow(self, values: AnyArray, first: int) -> dict[str, AnyArray]:
        """The patients when the regime decides from stage `first` on."""
        forced: dict[str, AnyArray] = {}
        for index, stage in list(enumerate(self.template.spec.stages))[first:]:
            forced[stage.treatment] = self.advice(self.draw(forced), index, values)
        return self.draw(forced)


def _accuracy(test: _TestSample, values: AnyArray, truth: AnyArray) -> dict[str, Any]:
    natural, scores, everywhere = test.draw({}), {}, True
    for index in range(len(test.template.spec.stages)):
        eligible = test.of_stage(ModelSpec.eligibility, natural, index).eligible
        agrees = test.advice(natural, index, values) == test.advice(natural, index, truth)
        scores[f"accuracy_stage{index + 1}"] = (agrees & eligible).sum() / eligible.sum()
        everywhere &= agrees | ~eligible
    return scores | {"accuracy_joint": test.xp.mean(1.0 * everywhere)}


def _classification(test: _TestSample, values: AnyArray, truth: AnyArray) -> dict[str, AnyArray]:
    template, last = test.template, len(test.template.spec.stages) - 1
    natural, sign = test.draw({}), template.settings.direction
    matrices = test.of_stage(ModelSpec.matrices, natural, last)
    offer = test.of_stage(ModelSpec.arm_table, natural, last)
    eligibility = test.of_stage(ModelSpec.eligibility, natural, last)
    best = offer.scores(values[template.layout.where(last + 1, "blip")], sign, test.xp).max(axis=1)
    free = matrices.treatment_free @ values[template.layout.where(last + 1, "treatment_free")]
    chance = template.settings.method.probability(
        free + sign * test.xp.where(eligibility.eligible, best, 0)
    )
    predicted = test.xp.where(eligibility.settled >= 0, eligibility.settled, chance) > 0.5
    targets = {"outcome_": test.follow(values, last)[template.outcome] == 1}
    if PROBABILITY in (ideal := test.follow(truth, last)):
        targets[""] = ideal[PROBABILITY] > 0.5
    scores = {}
    for prefix, actual in targets.items():
        scores[f"{prefix}error_rate"] = (1.0 * (predicted != actual)).mean()
        scores[f"{prefix}sensitivity"] = (predicted & actual).sum() / actual.sum()
        scores[f"{prefix}specificity"] = (~predicted & ~actual).sum() / (~actual).sum()
    return scores


def _value(test: _TestSample, values: AnyArray) -> AnyArray:
    followed = test.follow(values, 0)
    return followed.get(PROBABILITY, followed[test.template.outcome]).mean()


def _scores(test: _TestSample, predicts: bool, values: AnyArray, truth: AnyArray) -> dict[str, Any]:
    value = _value(test, values)
    regret = test.template.settings.direction * (_value(test, truth) - value)
    scores = _accuracy(test, values, truth)
    scores |= _classification(test, values, truth) if predicts else {}
    return scores | {"value": value, "regret": regret}


def predict_each(
    template: Template, predicts: bool, batch: int, shared: Any, inputs: Any, count: jax.Array
) -> dict[str, AnyArray]:
    parameters, seed, truth = shared

    def one(inputs: Any) -> dict[str, AnyArray]:
        replicate, values = inputs
        key = jax.random.fold_in(replicate_key(seed, replicate), _TEST_STREAM)
        patients = partial(draw, template.generate, template.n, key, parameters)
        return _scores(_TestSample(template, patients, jnp), predicts, values, truth)

    return in_batches(one, inputs, batch, count)


def _check_everyone_is_followed(scenario: Scenario, settings: Settings) -> None:
    patients = draw_pilot(scenario, blind=False)
    exclusions = read_sample(patients, make_settings(settings.stages, outcome=scenario.outcome))[2]
    if exclusions.missing:
        raise InputError(
            f"The scenario's patients lack {listing(exclusions.missing)}, so how a regime serves "
            "them is unknown. To score regimes, simulate the design without its dropout."
        )


def _check_forcing(scenario: Scenario, template: Template) -> None:
    """Check that a forced treatment is given, and that forcing changes no other draw."""
    patients = partial(draw_columns, scenario, template.n, (0, PILOT_REPLICATE))
    test = _TestSample(template, patients, np)
    natural = test.draw({})
    for index, name in enumerate(stage.treatment for stage in template.spec.stages):
        remedy = f"Always draw it, and then override it: {name} = forced.get({name!r}, drawn)."
        offered = test.of_stage(ModelSpec.arm_table, natural, index).available
        faced, arms = offered.any(axis=1), np.array(template.spec.arms(index))
        arms = arms if template.is_on_host else arms.astype(float)
        same = np.where(faced & pd.notna(natural[name]), natural[name], arms[0]).astype(arms.dtype)
        again = test.draw({name: same})
        if moved := [k for k in natural if k != name and not _is_same(natural[k], again[k])]:
            raise InputError(
                f"Forcing {name!r} to the drawn arms changes the scenario's {moved[0]!r}, "
                f"so a regime would be scored on other patients. {remedy}"
            )
        first = arms[offered.argmax(axis=1)]
        if not (np.asarray(test.draw({name: first})[name]) == first)[faced].all():
            raise InputError(f"The scenario does not give the forced {name!r}. {remedy}")


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, pd.Series):
        return first.astype(object).equals(second.astype(object))
    return np.allclose(first, second, equal_nan=True)


class _Scores(KernelTask):
    """The task that scores regimes. `numbers` are the parameters, seed and true coefficients."""

    def __init__(self, template: Template, predicts: bool, numbers: Any, cost: Cost) -> None:
        super().__init__(Resident(numbers), cost)
        self.template, self.predicts, self.numbers = template, predicts, numbers

    def __call__(self, inputs: Any, device: Any) -> Arrays:
        if self.template.is_on_host:
            return joined([self._on_host(*each) for each in zip(*inputs, strict=True)])
        return self.run(predict_each, (self.template, self.predicts), inputs, device)

    def _on_host(self, replicate: int, values: np.ndarray) -> Arrays:
        template, (parameters, seed, truth) = self.template, self.numbers
        stream = seed, replicate, _TEST_STREAM
        patients = partial(template.generate.draw, template.n, stream, parameters)
        test = _TestSample(template, patients, np)
        with float64(), np.errstate(invalid="ignore"):
            scores = _scores(test, self.predicts, values, truth)
        return {name: np.reshape(scores[name], 1) for name in sorted(scores)}


def prediction_job(cell: Cell, estimates: np.ndarray, seed: int, test_size: int) -> Job:
    """The job that scores each row of `estimates`, whose columns follow the cell's layout."""
    if not accepts_forced(cell.scenario.generate):
        raise InputError(
            "To score a regime, the scenario's function needs a fourth argument, forced, and to "
            "use it for each treatment: a = forced.get('a', drawn)."
        )
    _check_everyone_is_followed(cell.scenario, cell.template.settings)
    old = cell.template
    if old.is_on_host or not is_ours(old.generate):
        _check_forcing(cell.scenario, old)
    # Methods with one model spec and link share a compilation, whatever their sample size.
    link, learner = old.settings.method.probability, old.settings.learning.name
    key = old.generate, test_size, old.spec_key, link, old.settings.direction, learner
    template, stages = replace(old, key=key, n=test_size), old.layout.where()

    def coefficients(values: np.ndarray) -> np.ndarray:
        """The stages' coefficients, with 0 for those that a function or the truth lacks."""
        columns = [cell.layout.index(e) if e in cell.layout else -1 for e in old.layout]
        return np.nan_to_num(np.where(np.array(columns) < 0, 0, values[..., columns])[..., stages])

    def inputs(items: np.ndarray) -> Any:
        return items.astype(np.uint32), coefficients(estimates[items])

    numbers = parameters_of(cell.scenario), np.int64(seed), coefficients(cell.truth)
    predicts = not cell.is_function and old.settings.model.learning.models_outcome
    cost = Cost(8 * test_size * 6 * len(stages))
    task = _Scores(template, predicts, numbers, cost)
    return Job("prediction", len(estimates), task, inputs, cost, result_bytes=8 * 16)
