"""One method in one scenario: its settings, its plan from a pilot sample, and its truth."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._analysis.estimator import Estimator
from jaxdtr._analysis.fitted import solve
from jaxdtr._analysis.intervals import standard_errors
from jaxdtr._analysis.layout import Layout, layout_of
from jaxdtr._analysis.problem import check_sample, prepare, read_external, records_of
from jaxdtr._analysis.rates import Rates
from jaxdtr._analysis.settings import Settings, make_settings
from jaxdtr._analysis.study import build_study, constants_of
from jaxdtr._analysis.trial_run import check_estimator
from jaxdtr._data.plan import Plan
from jaxdtr._data.plan_json import plan_to_json, terms_to_json
from jaxdtr._data.sample import read_sample
from jaxdtr._data.stage import Stage
from jaxdtr._errors import InputError
from jaxdtr._formulas import Terms
from jaxdtr._options import listing
from jaxdtr._simulation.scenario import EXTERNAL, Scenario, draw_frame
from jaxdtr.core._design import Design

_PILOT_ROWS = 2000
_TRUTH_ROWS = 1_000_000
PILOT_REPLICATE = 2**32 - 1  # Never one of a study's own.


@dataclass(frozen=True)
class Template:
    """What is compiled in. Templates with one `key` differ only in numbers passed at run time."""

    key: Any
    generate: Any = field(compare=False)
    n: int = field(compare=False)
    settings: Settings = field(compare=False)
    plan: Plan = field(compare=False)
    terms: dict[str, Terms] = field(compare=False)
    hidden_outcome: str = field(compare=False)

    @property
    def plan_key(self) -> str:
        return json.dumps(plan_to_json(self.plan))

    @property
    def last_stage_size(self) -> int:
        extras = [self.terms.get(name) for name in self.settings.model.names[1:]]
        widths = [1 if terms is None else len(terms.names) for terms in extras]
        return len(self.layout.where(len(self.plan.stages))) + sum(widths)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.settings.model, self.plan, self.terms)


@dataclass(frozen=True)
class Cell:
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
        pilot = draw_frame(scenario, max(scenario.n, _PILOT_ROWS), 0, PILOT_REPLICATE, blind=True)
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
    return named_methods(["mle", "naive", "validation"] if validated else ["mle", "naive"])


def _template(
    scenario: Scenario, settings: Settings, pilot: pd.DataFrame
) -> tuple[Template, list[float]]:
    if settings.missing_values or settings.patient:
        raise InputError("In a simulation, mark what is missing with NaN, and give no patient=.")
    if settings.positive is not None or any(np.ndim(r) for r in settings.rates_by_name.values()):
        raise InputError(
            "In a simulation, code outcomes as 0/1 and give per-patient rates as Known."
        )
    sample = read_sample(pilot, settings.request)
    check_sample(settings, sample)
    plan, request = sample.plan, settings.request
    for name in (*sample.columns, *sample.measures, *filter(None, [request.cluster])):
        if name not in pilot:
            raise InputError(f"In a simulation, spell the column {name!r} as the scenario does.")
    parts = [t for s in plan.stages for t in (s.treatment_free, s.blip, s.ineligible) if t]
    for factor in (f for terms in (*parts, *sample.terms.values()) for f in terms.factors):
        if factor.state:
            raise InputError(
                f"{factor.expression.name} learns from each data set, so its coefficient has no "
                "fixed truth. Compute the column in the scenario's function instead."
            )
    constants = constants_of(settings)
    study = build_study(settings, plan, sample.terms, records_of(sample), constants, _unscaled, np)
    probe = [*pilot.mean(), *pilot.std(), *check_estimator(settings, study)]
    described = settings.describe() | {"rates": None, "penalty": settings.penalty is not None}
    structure = [
        described,
        plan_to_json(plan),
        {k: terms_to_json(t) for k, t in sample.terms.items()},
    ]
    columns = (request.numbers, settings.method.requires, scenario.outcome)
    key = (scenario.generate, scenario.n, settings.model, columns, json.dumps(structure))
    return Template(
        key, scenario.generate, scenario.n, settings, plan, sample.terms, scenario.outcome
    ), probe


def _unscaled(matrix: Any, *_: Any) -> Design:
    return Design(matrix.T, np.eye(matrix.shape[1]))  # type: ignore[arg-type]


def _target(settings: Settings) -> tuple[tuple[Stage, ...], str, int]:
    """The settings that decide what the true blips are."""
    return settings.stages, settings.pseudo_outcome, settings.good_outcome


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
    exact = make_settings(
        settings.stages,
        outcome=scenario.outcome,
        pseudo_outcome=settings.pseudo_outcome,
        good_outcome=settings.good_outcome,
        **{name: scenario.options.get(name) for name in ("weights", "cluster")},
    )
    large = solve(
        prepare(draw_frame(scenario, _TRUTH_ROWS, 0, PILOT_REPLICATE, blind=False), exact)
    )
    positions = large.problem.layout.where(component="blip")
    return large.values[positions], standard_errors(large.covariance)[positions]
