"""One method in one scenario: its settings, its recipe from a pilot sample, and its truth."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._data import adapted_to, read_sample
from jaxdtr._errors import InputError, warn
from jaxdtr._fitting import (
    Validation,
    build_study,
    check_estimator,
    check_known_propensities,
    check_sample,
    constants_of,
    is_uniform,
    prepare,
    rate_parameters,
    solve,
)
from jaxdtr._options import listing
from jaxdtr._pickling import PicklesFunctions
from jaxdtr._recipes import Recipe, recipe_to_json, terms_to_json
from jaxdtr._simulation.scenario import EXTERNAL, Scenario, draw_frame
from jaxdtr._specification import Estimator, Rates, Settings, Stage, make_settings, read_external
from jaxdtr._tidy import Layout, layout_of, standard_errors
from jaxdtr.core._engine import Design

PILOT_ROWS = 2000
_TRUTH_ROWS = 1_000_000
PILOT_REPLICATE = 2**32 - 1  # Never one of a study's own.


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
    def recipe_key(self) -> str:
        return json.dumps(recipe_to_json(self.recipe))

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.settings.model, self.recipe)


@dataclass(frozen=True)
class Cell(PicklesFunctions):
    """`truth` and `truth_error` have a value for each blip term."""

    number: int
    scenario: Scenario
    method: str
    options: dict[str, Any]
    template: Template
    truth: np.ndarray
    truth_error: np.ndarray
    probe: list[float]

    @property
    def blips(self) -> np.ndarray:
        return self.template.layout.where(component="blip")


def named_methods(methods: Any) -> dict[str, dict[str, Any]]:
    """Each method's label and its options for `fit`."""
    if isinstance(methods, str | Estimator):
        methods = [methods]
    if not isinstance(methods, Mapping):
        names = [m.name if isinstance(m, Estimator) else m for m in methods]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError("methods must be distinct names or Estimators, or a dict of labels.")
        methods = dict(zip(names, methods, strict=True))
    if not methods:
        raise InputError("methods is empty. Name at least one, such as 'mle'.")
    return {
        str(k): dict(m) if isinstance(m, Mapping) else {"method": m} for k, m in methods.items()
    }


def settings_for(scenario: Scenario, options: Mapping[str, Any], frame: pd.DataFrame) -> Settings:
    """The settings of `fit` for one of the scenario's data sets."""
    roles = {
        "stages": scenario.stages,
        "surrogate": scenario.surrogate,
        "outcome": scenario.outcome,
    }
    merged = {**roles, **scenario.options, **options}
    # What a scenario says of its chances is for those of the methods that use them.
    if "propensity" not in options and merged.get("learning", "q_learning") == "q_learning":
        merged.pop("propensity", None)
    is_uncorrected = merged.get("method") in ("naive", "validation") or not merged["surrogate"]
    if "validation_chance" not in options and is_uncorrected:
        merged.pop("validation_chance", None)
    if EXTERNAL in frame.attrs and merged["surrogate"] is not None:
        rates = merged.get("rates") or Rates()
        if not isinstance(rates, Rates):
            raise InputError("A scenario's external table needs one Rates, shared by all readings.")
        if None in (rates.gamma10, rates.gamma01):
            merged["rates"] = replace(rates, external=frame.attrs[EXTERNAL])
    return read_external(make_settings(**merged), frame)


def make_cells(scenarios: list[Scenario], methods: dict[str, dict[str, Any]] | None) -> list[Cell]:
    cells = []
    for number, scenario in enumerate(scenarios):
        pilot = draw_frame(scenario, max(scenario.n, PILOT_ROWS), 0, PILOT_REPLICATE, blind=True)
        truths: dict[Any, tuple[np.ndarray, np.ndarray]] = {}
        for label, options in (methods or _default_methods(scenario, pilot)).items():
            template, probe = _template(scenario, settings_for(scenario, options, pilot), pilot)
            target = _target(template.settings)
            if target not in truths:
                truths[target] = _truth(scenario, template, pilot)
            cells.append(Cell(number, scenario, label, options, template, *truths[target], probe))
    return cells


def _default_methods(scenario: Scenario, pilot: pd.DataFrame) -> dict[str, dict[str, Any]]:
    if scenario.surrogate is None:
        return {"ordinary": {}}
    validated = scenario.outcome in pilot and pilot[scenario.outcome].notna().any()
    validated &= not (scenario.options.get("dropout") or any(s.settled for s in scenario.stages))
    return named_methods(["mle", "naive", "validation"] if validated else ["mle", "naive"])


def _template(
    scenario: Scenario, settings: Settings, pilot: pd.DataFrame
) -> tuple[Template, list[float]]:
    if settings.missing_values or settings.patient:
        raise InputError("In a simulation, mark what is missing with NaN, and give no patient=.")
    given = [*settings.rates_by_name.values(), *settings.propensity, settings.validation_chance]
    if settings.positive is not None or any(np.ndim(each) for each in given):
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
    for caution in (each for each in intake.cautions if "options=" in each):
        warn(caution)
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
    probe = [*pilot.mean(), *pilot.std(), *check_estimator(settings, study)]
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
    key = (scenario.generate, scenario.n, settings.model, columns, json.dumps(structure))
    return Template(
        key, scenario.generate, scenario.n, settings, recipe, scenario.outcome, uniform, rates
    ), probe


def _unscaled(matrix: Any, *_: Any) -> Design:
    return Design(matrix.T, np.eye(matrix.shape[1]))  # type: ignore[arg-type]


def _target(settings: Settings) -> tuple[tuple[Stage, ...], str, int]:
    """The settings that decide what the true blips are."""
    stages = settings.stages
    if settings.is_g_estimation:
        stages = tuple(replace(stage, treatment_free="1", ineligible=None) for stage in stages)
    return stages, settings.pseudo_outcome, settings.good_outcome


def _truth(
    scenario: Scenario, template: Template, pilot: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    layout, settings = template.layout, template.settings
    keys = [(layout[k].stage, layout[k].term) for k in layout.where(component="blip")]
    stated = scenario.truth(scenario.parameters) if callable(scenario.truth) else scenario.truth
    if stated is not None and _target(settings) == _target(settings_for(scenario, {}, pilot)):
        if absent := [key for key in keys if key not in stated]:
            raise InputError(f"The scenario's truth lacks the blip term(s) {listing(absent)}.")
        return np.array([stated[key] for key in keys], float), np.zeros(len(keys))
    exact = _with_true_outcomes(scenario, settings)
    large = solve(
        prepare(draw_frame(scenario, _TRUTH_ROWS, 0, PILOT_REPLICATE, blind=False), exact)
    )
    positions = large.analysis.layout.where(component="blip")
    return large.values[positions], standard_errors(large.covariance)[positions]


def _with_true_outcomes(scenario: Scenario, settings: Settings) -> Settings:
    """G-estimation takes the scenario's own working models, so that a wrong one shows as bias."""
    options: dict[str, Any] = {
        k: scenario.options.get(k) for k in ("weights", "cluster", "dropout")
    }
    options |= {"outcome": scenario.outcome, "good_outcome": settings.good_outcome}
    if not settings.is_g_estimation:
        return make_settings(settings.stages, pseudo_outcome=settings.pseudo_outcome, **options)
    is_own = _target(replace(settings, stages=tuple(scenario.stages))) == _target(settings)
    return make_settings(
        scenario.stages if is_own else settings.stages,
        learning=settings.learning,
        propensity=scenario.options.get("propensity") if is_own else list(settings.propensity),
        **options,
    )
