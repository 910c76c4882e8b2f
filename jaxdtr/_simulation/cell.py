"""One method in one scenario: what it estimates, and the truth of that."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._inference.aims import VALUE
from jaxdtr._inference.automatic import pilot_choices, with_choices_of
from jaxdtr._model.estimators.registry import (
    BENCHMARK,
    DEFAULT_CORRECTION,
    USUAL_METHODS,
    correction_for,
    is_shipped,
)
from jaxdtr._model.matrices.layout import Entry, Layout
from jaxdtr._model.options.estimator import Estimator
from jaxdtr._model.options.method import Method
from jaxdtr._model.options.settings import Settings
from jaxdtr._results.fit import Fit
from jaxdtr._simulation.data_sets import FromDesign
from jaxdtr._simulation.scenario.drawing import OnHost
from jaxdtr._simulation.scenario.scenario import (
    PILOT_REPLICATE,
    Scenario,
    draw_frame,
    draw_pilot,
    parameters_of,
    settings_for,
    stated_truth,
)
from jaxdtr._simulation.scenario.truth import Truths, key_of, with_true_outcomes
from jaxdtr._simulation.template import Template, make_template

Approach = dict[str, Any] | Callable[..., Any]  # the options of `fit`, or the user's own analysis
_FUNCTION_STREAM = 2**31 + 3


@dataclass(frozen=True)
class Cell(FromDesign):
    """One method in one scenario. `truth` and `truth_error` have a value for each of `layout`.

    For a function, `template` only describes the stages, and `layout` has all that it may report.
    `probe` is numbers by which a checkpoint can tell that the scenario or estimator has changed.
    """

    number: int
    label: str
    method: Approach
    truths: Truths
    layout: Layout
    truth: np.ndarray
    truth_error: np.ndarray
    probe: list[float]

    @property
    def is_function(self) -> bool:
        return callable(self.method)

    @property
    def is_compiled(self) -> bool:
        return not self.is_function and super().is_compiled

    @property
    def population(self) -> Template:
        """The template with the scenario's weights, which define whom every truth is about."""
        settings = replace(self.template.settings, weights=self.truths.defaults.weights)
        return replace(self.template, settings=settings)

    @property
    def random_arguments(self) -> dict[str, bool]:
        """Those of `seed` and `rng` that a function takes, and whether it needs each."""
        with suppress(ValueError, TypeError):  # Some callables do not say what they take.
            _, *others = inspect.signature(self.method).parameters.values()  # type: ignore[arg-type]
            named = [each for each in others if each.name in ("seed", "rng")]
            # Any default but None is the user's own choice.
            return {
                p.name: p.default is p.empty
                for p in named
                if p.default is None or p.default is p.empty
            }
        return {}

    def settings_for(self, data: pd.DataFrame) -> Settings:
        settings = settings_for(self.scenario, cast(dict[str, Any], self.method), data)
        return with_choices_of(self.template.settings, settings) if settings.undecided else settings

    def analysis(self, seed: int, replicate: int) -> Callable[[], Any]:
        """One replicate's analysis, ready to call: by the function, or as `fit` does it."""
        if not callable(method := self.method):
            return lambda: Fit(self.prepared(seed, replicate))
        data, rng = (
            self.sample(seed, replicate),
            np.random.default_rng([seed, replicate, _FUNCTION_STREAM]),
        )
        offered = {"seed": int(rng.integers(2**31)), "rng": rng}
        return lambda: method(data, **{name: offered[name] for name in self.random_arguments})


def named_methods(methods: Any) -> dict[str, Approach]:
    if isinstance(methods, str | Estimator) or callable(methods):
        methods = [methods]
    if not isinstance(methods, Mapping):
        names = [
            m.name if isinstance(m, Estimator | Method) else getattr(m, "__name__", m)
            for m in methods
        ]
        are_names = all(isinstance(name, str) and name != "<lambda>" for name in names)
        if not are_names or len(set(names)) < len(names):
            raise InputError(
                "methods must be distinct names, Estimators, Methods or named functions, or a dict "
                "from a label to each."
            )
        methods = dict(zip(names, methods, strict=True))
    if not methods:
        raise InputError("methods is empty. Name at least one, such as 'mle'.")
    return {str(label): _approach(method) for label, method in methods.items()}


def _approach(method: Any) -> Approach:
    if isinstance(method, Mapping):
        return dict(method)
    # `fit` explains how to use one of `jaxdtr.methods` that has not been called.
    is_function = callable(method) and not isinstance(method, Method) and not is_shipped(method)
    return method if is_function else {"method": method}


def make_cells(
    number: int, scenario: Scenario, methods: dict[str, Approach], is_resampled: bool = False
) -> Iterator[Cell]:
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
            is_blind = method.get("method") != BENCHMARK
            if not is_blind:
                method = method | {"method": DEFAULT_CORRECTION, "outcome": scenario.outcome}
                method |= dict.fromkeys(["surrogate", "rates", "reference", "not_at_random"])
            seen = pilot if is_blind else draw_pilot(scenario, blind=False)
            settings = settings_for(scenario, method, seen)
            if settings.undecided:  # A study's size bears on the choices that are not left to it.
                own = draw_frame(scenario, scenario.n, 0, PILOT_REPLICATE, is_blind)
                settings = pilot_choices(own if is_resampled else seen, settings, is_resampled)
            template, probe = make_template(scenario, settings, seen, is_blind)
            layout = template.layout
        truth = truths.of(template.settings, layout)
        yield Cell(scenario, template, number, label, method, truths, layout, *truth, probe)


def _default_methods(scenario: Scenario, pilot: pd.DataFrame) -> dict[str, Approach]:
    if scenario.surrogate is None:
        return {"ordinary": {}}
    has_truth = scenario.outcome in pilot and pilot[scenario.outcome].notna().any()
    needs_everyone = any(map(scenario.options.get, ["dropout", "not_at_random"]))
    needs_everyone = needs_everyone or any(stage.settled for stage in scenario.stages)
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
