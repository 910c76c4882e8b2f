"""What one method's kernel has compiled in, learnt from a pilot sample."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError, warn
from jaxdtr._common.pickling import PicklesFunctions
from jaxdtr._fit.dry_run import check_estimator, check_sign
from jaxdtr._fit.solving import rate_parameters
from jaxdtr._model.chances import check_known_propensities
from jaxdtr._model.checks import check_sample
from jaxdtr._model.matrices.layout import Layout, layout_of
from jaxdtr._model.matrices.spec import Recipe
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.arms import UnofferedArm
from jaxdtr._model.sample.sample import adapted_to, read_sample
from jaxdtr._model.study import build_study, constants_of, is_uniform
from jaxdtr._model.validation import Validation
from jaxdtr._results.regime.recipe_json import recipe_to_json, terms_to_json
from jaxdtr._simulation.scenario.on_host import OnHost, is_numeric
from jaxdtr._simulation.scenario.scenario import Scenario
from jaxdtr.core._tuning.design import Design


@dataclass(frozen=True)
class Template(PicklesFunctions):
    """What is compiled in. Templates with one `key` differ only in numbers passed at run time."""

    key: Any
    generate: Any = field(compare=False)
    n: int = field(compare=False)
    settings: Settings = field(compare=False)
    recipe: Recipe = field(compare=False)
    hidden_outcome: str = field(compare=False)
    is_uniform: bool = field(compare=False)
    rate_parameters: np.ndarray = field(compare=False)

    @property
    def is_on_host(self) -> bool:
        return isinstance(self.generate, OnHost)

    @property
    def recipe_key(self) -> str:
        return json.dumps(recipe_to_json(self.recipe))

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.settings.model, self.recipe)


def make_template(
    scenario: Scenario, settings: Settings, pilot: pd.DataFrame
) -> tuple[Template, list[float]]:
    """With numbers by which a checkpoint can tell that the scenario or estimator has changed."""
    if settings.missing_values or settings.patient:
        raise InputError("In a simulation, mark what is missing with NaN, and give no patient=.")
    given = [*settings.rates_by_name.values(), *settings.propensity, settings.validation_chance]
    has_text = any(not is_numeric(pilot[name]) for name in settings.outcomes if name in pilot)
    if settings.positive is not None or has_text or any(np.ndim(each) for each in given):
        raise InputError(
            "In a simulation, code outcomes as 0/1 and give per-patient rates and chances as Known."
        )
    recipe, sample, intake = read_sample(pilot, settings)
    settings = adapted_to(sample, settings)
    check_sample(settings, recipe, sample, pilot.index[intake.kept])
    for name in (*sample.columns, *sample.measures, *filter(None, [settings.cluster])):
        if name not in pilot:
            raise InputError(f"In a simulation, spell the column {name!r} as the scenario does.")
    parts = [t for s in recipe.stages for t in (s.treatment_free, s.blip, s.ineligible) if t]
    for factor in (f for terms in (*parts, *recipe.others.values()) for f in terms.factors):
        if factor.state:
            raise InputError(
                f"{factor.expression.name} learns from each data set, so its coefficient has no "
                "fixed truth. Compute the column in the scenario's function instead."
            )
    for unoffered in (each for each in intake.cautions if isinstance(each, UnofferedArm)):
        warn(unoffered)
    constants = constants_of(settings)
    uniform = is_uniform(settings, sample) and not (
        intake.incomplete and settings.missing == "by_stage"
    )
    study = build_study(settings, recipe, sample, constants, _unscaled, np, uniform)
    if settings.models_validation:
        Validation(settings, recipe, sample, study).check()
    for caution in check_known_propensities(recipe, study):
        warn(caution)
    rates = rate_parameters(settings.model, study)
    numbers = pilot.apply(lambda column: column if is_numeric(column) else column.factorize()[0])
    probe = [*numbers.mean(), *numbers.std(), *check_estimator(settings, study)]
    check_sign(settings, study)
    described = settings.describe() | {"rates": None, "penalty": settings.penalty is not None}
    structure = [
        described,
        uniform,
        settings.models_validation and settings.sure_readings,
        recipe.kept,
        recipe_to_json(recipe),
        {k: terms_to_json(t) for k, t in recipe.others.items()},
    ]
    columns = (settings.numbers, settings.method.requires, scenario.outcome)
    source = None if isinstance(scenario.generate, OnHost) else scenario.generate
    key = (source, scenario.n, settings.model, columns, json.dumps(structure))
    return Template(
        key, scenario.generate, scenario.n, settings, recipe, scenario.outcome, uniform, rates
    ), probe


def _unscaled(matrix: Any, *_: Any) -> Design:
    return Design(matrix.T, np.eye(matrix.shape[1]))  # type: ignore[arg-type]
