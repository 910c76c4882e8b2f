"""How each replicate's regime does on a fresh test sample."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxdtr._arrays import AnyArray
from jaxdtr._batch import Arrays, Cost, Job, Lanes, Resident
from jaxdtr._data import read_sample
from jaxdtr._errors import InputError
from jaxdtr._options import listing
from jaxdtr._recipes import Recipe
from jaxdtr._simulation.cell import PILOT_REPLICATE, PILOT_ROWS, Cell, Template
from jaxdtr._simulation.kernel import coded_columns
from jaxdtr._simulation.scenario import (
    PROBABILITY,
    Scenario,
    accepts_forced,
    draw,
    draw_frame,
    numeric_parameters,
)
from jaxdtr._specification import Settings, make_settings
from jaxdtr.core._engine import in_bundles, replicate_key

_TEST_STREAM = 2**31 + 1


class _TestSample(NamedTuple):
    """The same patients, whatever they are given."""

    template: Template
    key: jax.Array
    parameters: Any

    def draw(self, forced: dict[str, AnyArray]) -> dict[str, AnyArray]:
        return draw(self.template.generate, self.template.n, self.key, self.parameters, forced)

    def of_stage(self, method: Callable[..., Any], drawn: dict[str, AnyArray], index: int) -> Any:
        """What one of a recipe's methods gives for these patients."""
        recipe, everyone = self.template.recipe, np.ones(self.template.n, bool)
        return method(recipe, index, coded_columns(recipe, drawn), everyone, jnp)

    def advice(self, drawn: dict[str, AnyArray], index: int, values: AnyArray) -> AnyArray:
        blip, offer = (
            values[self.template.layout.where(index + 1, "blip")],
            self.of_stage(Recipe.arm_table, drawn, index),
        )
        best = offer.best(blip, self.template.settings.direction, jnp)
        return cast(AnyArray, jnp.asarray(self.template.recipe.arms(index), float)[best])

    def follow(self, values: AnyArray, first: int) -> dict[str, AnyArray]:
        """The patients when the regime decides from stage `first` on."""
        forced: dict[str, AnyArray] = {}
        for index, stage in list(enumerate(self.template.recipe.stages))[first:]:
            forced[stage.treatment] = self.advice(self.draw(forced), index, values)
        return self.draw(forced)


def _accuracy(test: _TestSample, values: AnyArray, truth: AnyArray) -> dict[str, Any]:
    natural, found, everywhere = test.draw({}), {}, True
    for index in range(len(test.template.recipe.stages)):
        eligible = test.of_stage(Recipe.standing, natural, index).eligible
        agrees = test.advice(natural, index, values) == test.advice(natural, index, truth)
        found[f"accuracy_stage{index + 1}"] = (agrees & eligible).sum() / eligible.sum()
        everywhere &= agrees | ~eligible
    return found | {"accuracy_joint": jnp.mean(1.0 * everywhere)}


def _classification(test: _TestSample, values: AnyArray, truth: AnyArray) -> dict[str, AnyArray]:
    template, last = test.template, len(test.template.recipe.stages) - 1
    natural, sign = test.draw({}), template.settings.direction
    matrices, offer, standing = (
        test.of_stage(f, natural, last)
        for f in (Recipe.matrices, Recipe.arm_table, Recipe.standing)
    )
    best = offer.scores(values[template.layout.where(last + 1, "blip")], sign, jnp).max(axis=1)
    free = matrices.treatment_free @ values[template.layout.where(last + 1, "treatment_free")]
    chance = template.settings.method.probability(
        free + sign * jnp.where(standing.eligible, best, 0)
    )
    predicted = jnp.where(standing.settled >= 0, standing.settled, chance) > 0.5
    targets = {"outcome_": test.follow(values, last)[template.hidden_outcome] == 1}
    if PROBABILITY in (ideal := test.follow(truth, last)):
        targets[""] = ideal[PROBABILITY] > 0.5
    found = {}
    for prefix, actual in targets.items():
        found[f"{prefix}error_rate"] = (1.0 * (predicted != actual)).mean()
        found[f"{prefix}sensitivity"] = (predicted & actual).sum() / actual.sum()
        found[f"{prefix}specificity"] = (~predicted & ~actual).sum() / (~actual).sum()
    return found


def _value(test: _TestSample, values: AnyArray) -> AnyArray:
    followed = test.follow(values, 0)
    return followed.get(PROBABILITY, followed[test.template.hidden_outcome]).mean()


def predict_each(
    template: Template, bundle: int, shared: Any, lanes: Any, count: jax.Array
) -> dict[str, AnyArray]:
    parameters, seed, truth = shared

    def one(lane: Any) -> dict[str, AnyArray]:
        replicate, values = lane
        test = _TestSample(
            template, jax.random.fold_in(replicate_key(seed, replicate), _TEST_STREAM), parameters
        )
        value = _value(test, values)
        regret = template.settings.direction * (_value(test, truth) - value)
        scores = _accuracy(test, values, truth)
        if not template.settings.is_g_estimation:  # It predicts no one's outcome.
            scores |= _classification(test, values, truth)
        return scores | {"value": value, "regret": regret}

    return in_bundles(one, lanes, bundle, count)


def _check_everyone_is_followed(scenario: Scenario, settings: Settings) -> None:
    patients = draw_frame(scenario, max(scenario.n, PILOT_ROWS), 0, PILOT_REPLICATE, blind=False)
    *_, intake = read_sample(patients, make_settings(settings.stages, outcome=scenario.outcome))
    if intake.missing:
        raise InputError(
            f"The scenario's patients lack {listing(intake.missing)}, so how a regime serves them "
            "is unknown. To score regimes, simulate the design without its dropout."
        )


class _Scores(Lanes):
    def __init__(self, template: Template, shared: Resident, cost: Cost) -> None:
        super().__init__(shared, cost)
        self.template = template

    def __call__(self, lanes: Any, device: Any) -> Arrays:
        return self.run(predict_each, (self.template,), lanes, device)


def prediction_job(cell: Cell, estimates: np.ndarray, seed: int, test_size: int) -> Job:
    if not accepts_forced(cell.scenario.generate):
        raise InputError(
            "To score a regime, the scenario's function needs a fourth argument, forced, and to "
            "use it for each treatment: a = forced.get('a', drawn)."
        )
    _check_everyone_is_followed(cell.scenario, cell.template.settings)
    old = cell.template
    # Methods with one recipe and link share a compilation, whatever their sample size.
    key = (
        old.generate,
        test_size,
        old.recipe_key,
        old.settings.method.probability,
        old.settings.direction,
        old.settings.learning,
    )
    template, stages = replace(old, key=key, n=test_size), old.layout.where()
    truth = np.zeros(len(stages))
    truth[cell.blips] = cell.truth
    shared = Resident((numeric_parameters(cell.scenario), np.int64(seed), truth))
    cost = Cost(8 * test_size * 6 * len(stages))

    def lanes(items: np.ndarray) -> Any:
        return items.astype(np.uint32), np.nan_to_num(estimates[items][:, stages])

    return Job("prediction", len(estimates), _Scores(template, shared, cost), lanes, cost, 8 * 16)
