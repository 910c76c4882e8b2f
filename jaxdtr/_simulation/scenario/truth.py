"""The true value of what a method estimates."""

import re
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdtr._common.checks import is_number, listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.phrases import arm_name
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import Values
from jaxdtr._fit.intervals import standard_errors
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.aims import DIFFERENCE, RISK
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.matrices.layout import Entry, Layout
from jaxdtr._model.options.estimator import Estimator
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.options.stage import Stage
from jaxdtr._model.preparation import prepare
from jaxdtr._simulation.scenario.scenario import Scenario, draw_pilot, stated_truth
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._study import LINEAR

TRUTH_ROWS = 1_000_000
_SAME_TRUTH = 4.0  # standard errors
Key = tuple[int, str]


def key_of(entry: Entry) -> Key:
    """An entry's (stage, term), as in a scenario's truth, a summary and a function's result."""
    is_term = entry.stage or entry.component in (RISK, DIFFERENCE)
    return entry.stage, entry.term if is_term else entry.label


class Truths:
    """One scenario's true values. `defaults` are its settings with no method named."""

    def __init__(self, scenario: Scenario, defaults: Settings) -> None:
        self._scenario, self.defaults, self._stated = scenario, defaults, stated_truth(scenario)
        self._simulated: dict[Any, dict[Key, tuple[float, float]]] = {}
        self.of_estimands: dict[Any, np.ndarray] = {}  # which the scenario's methods share

    def of(self, settings: Settings, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's truth and its Monte Carlo error. An unknown truth is NaN.

        Treatment-free terms have none.
        """
        parameters = {(0, k): v for k, v in self._scenario.parameters.items() if is_number(v)}
        rates = {key_of(layout[k]) for k in layout.rates}
        given = {key: parameters[key] for key in rates & parameters.keys()} | dict(self._stated)
        known = {key: (value, 0.0) for key, value in given.items() if key[0] == 0}
        known |= self._blips(settings, layout)
        unknown = np.nan, 0.0
        pairs = [
            unknown if entry.component == "treatment_free" else known.get(key_of(entry), unknown)
            for entry in layout
        ]
        values, errors = np.array(pairs, float).T
        return values, errors

    @cached_property
    def states_blips(self) -> bool:
        """Whether the truth has a stage's terms beyond main effects, which start with an arm."""
        if not (terms := {re.split(", | minus ", k)[0] for stage, k in self._stated if stage}):
            return False
        pilot = Table(draw_pilot(self._scenario, blind=True))
        names = [stage.treatment for stage in self.defaults.stages]
        return bool(terms - {arm_name(k, arm) for k in names for arm in Values(pilot[k]).levels()})

    def _blips(self, settings: Settings, layout: Layout) -> dict[Key, tuple[float, float]]:
        """What was stated, if it is on the method's scale. A wrong model then shows its bias."""
        own, usual = self.on_own_terms(settings), self.defaults
        keys = [key_of(layout[k]) for k in layout.where(component="blip")]
        stated = {key: (self._stated[key], 0.0) for key in keys if key in self._stated}
        treatments = [[stage.treatment for stage in each.stages] for each in (own, usual)]
        is_alike = own.learning.scale == usual.learning.scale and treatments[0] == treatments[1]
        stated = stated if is_alike else {}
        lacking = [key for key in keys if key not in stated]
        has_same_scale = own.has_usual_scale or own.pseudo_outcome == usual.pseudo_outcome
        if not has_same_scale or own.good_outcome != usual.good_outcome:
            stated = {key: pair for key, pair in stated.items() if key[0] == len(own.stages)}
        elif is_alike and settings.stages == usual.stages and lacking and self.states_blips:
            raise InputError(f"The scenario's truth lacks the blip term(s) {listing(lacking)}.")
        if own.method.probability is usual.method.probability:
            return stated if len(stated) == len(keys) else self._of_large_fit(own) | stated
        found = self._of_large_fit(own)
        # A scenario may state its truth on this estimator's scale, and that is then exact.
        gaps = [abs(stated.get(key, [np.inf])[0] - v) / error for key, (v, error) in found.items()]
        return stated if max(gaps) < _SAME_TRUTH else found

    def on_own_terms(self, settings: Settings) -> Settings:
        """A method's settings with any terms of the scenario's own model that it leaves out."""
        if settings.learning.is_doubly_robust:
            return settings
        for index, (own, usual) in enumerate(
            zip(settings.stages, self.defaults.stages, strict=False)
        ):
            if own.treatment == usual.treatment and own.treatment_free != usual.treatment_free:
                settings = settings.with_terms(index, [usual.treatment_free], "treatment_free")
        return settings

    def _of_large_fit(self, settings: Settings) -> dict[Key, tuple[float, float]]:
        if (known := (_target(settings), settings.method.probability)) not in self._simulated:
            large = large_fit(self._scenario, settings, TRUTH_ROWS)
            entries, errors = large.analysis.layout, standard_errors(large.covariance)
            self._simulated[known] = {
                key_of(entries[k]): (large.values[k], errors[k])
                for k in entries.where(component="blip")
            }
        return self._simulated[known]


def large_fit(scenario: Scenario, settings: Settings, rows: int) -> SolvedAnalysis:
    """The fit to so many patients' true outcomes."""
    exact = replace(with_true_outcomes(scenario, settings), is_drawn=True)
    return solve(prepare(draw_pilot(scenario, rows, blind=False), exact))


def _target(settings: Settings) -> tuple[tuple[Stage, ...], str, int]:
    """The settings that decide what the true blips are."""
    stages = settings.stages
    if settings.learning.is_doubly_robust:  # Its blips do not depend on the other terms.
        stages = tuple(replace(stage, treatment_free="1", ineligible=None) for stage in stages)
    return stages, settings.pseudo_outcome, settings.good_outcome


def with_true_outcomes(scenario: Scenario, settings: Settings) -> Settings:
    """The settings of a fit to the true outcomes, which defines the true blips.

    A doubly robust learner gets the scenario's models, so that a method's wrong one shows as bias.
    """
    shared = "weights", "cluster", "dropout"
    options: dict[str, Any] = {k: scenario.options.get(k) for k in shared}
    options |= {"outcome": scenario.outcome, "good_outcome": settings.good_outcome}
    options["learning"] = settings.learning.name
    if (link := settings.method.probability) is not logistic:
        function = partial(_log_likelihood_by, link)
        options["method"] = Estimator(
            "true", function, requires=["outcome"], probability=link, start=settings.method.start
        )
    if not settings.learning.is_doubly_robust:
        scale = None if settings.learning.scale else settings.pseudo_outcome
        options["dropout"] = settings.dropout if settings.chosen else options["dropout"]
        exact = make_settings(settings.stages, pseudo_outcome=scale, **options)
        return replace(exact, written=settings.written)
    if _target(replace(settings, stages=tuple(scenario.stages))) == _target(settings):
        propensity = scenario.options.get("propensity")
        return make_settings(scenario.stages, propensity=propensity, **options)
    return make_settings(settings.stages, propensity=list(settings.propensity), **options)


def _log_likelihood_by(link: Any, parameters: dict[str, Any], patient: dict[str, Any]) -> Any:
    """The likelihood of a true outcome, with the coefficients on the scale of another link."""
    chance = link(parameters[LINEAR])
    return jnp.log(jnp.maximum(jnp.where(patient["outcome"] == 1, chance, 1 - chance), 1e-300))
