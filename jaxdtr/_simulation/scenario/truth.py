"""The true value of what a method estimates."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdtr._common.checks import is_number, listing
from jaxdtr._common.errors import InputError
from jaxdtr._fit.intervals import standard_errors
from jaxdtr._fit.solving import solve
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
    return entry.stage, entry.term if entry.stage else entry.label


class Truths:
    """One scenario's true values. `defaults` are its settings with no method named."""

    def __init__(self, scenario: Scenario, defaults: Settings) -> None:
        self._scenario, self._defaults, self._stated = scenario, defaults, stated_truth(scenario)
        self._simulated: dict[Any, dict[Key, tuple[float, float]]] = {}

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

    def _blips(self, settings: Settings, layout: Layout) -> dict[Key, tuple[float, float]]:
        stated = {key: (value, 0.0) for key, value in self._stated.items() if key[0] != 0}
        target = _target(settings)
        link, usual_link = settings.method.probability, self._defaults.method.probability
        is_stated = bool(stated) and target == _target(self._defaults)
        if is_stated and link is usual_link:
            keys = [key_of(layout[k]) for k in layout.where(component="blip")]
            if absent := [key for key in keys if key not in stated]:
                raise InputError(f"The scenario's truth lacks the blip term(s) {listing(absent)}.")
            return stated
        if (target, link) not in self._simulated:
            patients = draw_pilot(self._scenario, TRUTH_ROWS, blind=False)
            large = solve(prepare(patients, with_true_outcomes(self._scenario, settings)))
            entries, errors = large.analysis.layout, standard_errors(large.covariance)
            self._simulated[target, link] = {
                key_of(entries[k]): (large.values[k], errors[k])
                for k in entries.where(component="blip")
            }
        found = self._simulated[target, link]
        # A scenario may state its truth on this estimator's scale, and that is then exact.
        gaps = [abs(stated.get(key, [np.inf])[0] - v) / error for key, (v, error) in found.items()]
        return stated if is_stated and max(gaps) < _SAME_TRUTH else found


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
