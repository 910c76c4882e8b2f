"""One method in one scenario: what it estimates, and the truth of that."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.pickling import PicklesFunctions
from jaxdtr._model.estimators.registry import USUAL_METHODS, correction_for
from jaxdtr._model.matrices.layout import Entry, Layout
from jaxdtr._model.options.estimator import Estimator
from jaxdtr._simulation.scenario.drawing import OnHost
from jaxdtr._simulation.scenario.scenario import (
    Scenario,
    draw_pilot,
    parameters_of,
    settings_for,
    stated_truth,
)
from jaxdtr._simulation.scenario.truth import Truths, key_of, with_true_outcomes
from jaxdtr._simulation.template import Template, make_template

VALUE = Entry(0, "value", "")
Function = Callable[[pd.DataFrame], Any]
Method = dict[str, Any] | Function  # the options of `fit`, or the user's own analysis


@dataclass(frozen=True)
class Cell(PicklesFunctions):
    """One method in one scenario. `truth` and `truth_error` have a value for each of `layout`.

    For a function, `template` only describes the stages, and `layout` has all that it may report.
    `probe` is numbers by which a checkpoint can tell that the scenario or estimator has changed.
    """

    number: int
    scenario: Scenario
    label: str
    method: Method
    template: Template
    layout: Layout
    truth: np.ndarray
    truth_error: np.ndarray
    probe: list[float]

    @property
    def is_function(self) -> bool:
        return callable(self.method)


def named_methods(methods: Any) -> dict[str, Method]:
    if isinstance(methods, str | Estimator) or callable(methods):
        methods = [methods]
    if not isinstance(methods, Mapping):
        names = [m.name if isinstance(m, Estimator) else getattr(m, "__name__", m) for m in methods]
        are_names = all(isinstance(name, str) and name != "<lambda>" for name in names)
        if not are_names or len(set(names)) < len(names):
            raise InputError(
                "methods must be distinct names, Estimators or named functions, or a dict from a "
                "label to each."
            )
        methods = dict(zip(names, methods, strict=True))
    if not methods:
        raise InputError("methods is empty. Name at least one, such as 'mle'.")
    return {
        str(label): dict(m) if isinstance(m, Mapping) else m if callable(m) else {"method": m}
        for label, m in methods.items()
    }


def make_cells(number: int, scenario: Scenario, methods: dict[str, Method]) -> Iterator[Cell]:
    """A scenario's cell for each method, or by default for each that it has the data for."""
    if isinstance(scenario.generate, OnHost):
        scenario.generate.check_randomness(scenario.n, parameters_of(scenario))
    pilot = draw_pilot(scenario, blind=True)
    defaults = settings_for(scenario, {}, pilot)
    truths = Truths(scenario, defaults)
    for label, method in (methods or _default_methods(scenario, pilot)).items():
        if callable(method):
            exact = with_true_outcomes(scenario, defaults)
            template, probe = make_template(scenario, exact, draw_pilot(scenario, blind=False))
            layout = _reportable(scenario, template.layout)
        else:
            template, probe = make_template(scenario, settings_for(scenario, method, pilot), pilot)
            layout = template.layout
        truth = truths.of(template.settings, layout)
        yield Cell(number, scenario, label, method, template, layout, *truth, probe)


def _default_methods(scenario: Scenario, pilot: pd.DataFrame) -> dict[str, Method]:
    if scenario.surrogate is None:
        return {"ordinary": {}}
    has_truth = scenario.outcome in pilot and pilot[scenario.outcome].notna().any()
    needs_everyone = scenario.options.get("dropout") or any(s.settled for s in scenario.stages)
    can_use_validated = has_truth and not needs_everyone
    return named_methods(
        [
            m
            for m in USUAL_METHODS
            if can_use_validated or "outcome" not in correction_for(m).requires
        ]
    )


def _reportable(scenario: Scenario, stages: Layout) -> Layout:
    """The blips, the rates, the value, and anything else that the scenario has a truth for."""
    entries = [stages[k] for k in stages.where(component="blip")]
    entries += [Entry(0, "rate", "gamma10"), Entry(0, "rate", "gamma01"), VALUE]
    taken = set(map(key_of, entries))
    for stage, term in (key for key in stated_truth(scenario) if key not in taken):
        if stage:
            entries.append(Entry(stage, "blip", term, scale=stages[0].scale))
        else:
            is_rate = term.startswith(("gamma10[", "gamma01["))
            entries.append(Entry(0, "rate", term) if is_rate else Entry(0, term, ""))
    return Layout(entries)
