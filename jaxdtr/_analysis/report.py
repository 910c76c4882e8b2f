"""The sections of the HTML report beyond a fit's summary."""

import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

import jaxdtr
from jaxdtr._analysis import diagnostics
from jaxdtr._analysis.estimator import NAIVE
from jaxdtr._analysis.fitted import Fitted, solve
from jaxdtr._analysis.intervals import coefficient_table, standard_errors, wald
from jaxdtr._analysis.problem import Problem, prepare
from jaxdtr._analysis.regimes import estimated_arms
from jaxdtr._analysis.summary import blips_only
from jaxdtr._display import plots
from jaxdtr._display.document import Caution, Picture, Section
from jaxdtr._errors import Error, InputError

_ABOUT_BLIPS = (
    "Blips, with 95% intervals. A blip is the part of the log odds that the treatment changes: "
    "with two arms, half the log odds ratio of the +1 arm against the other. A naive analysis "
    "takes the recorded outcome as true."
)


def naive_fit(problem: Problem) -> Fitted:
    """The same patients and formulas, with the error ignored."""
    return solve(prepare(problem.patients, problem.settings.changed(method=NAIVE, rates=None)))


def _blips(fitted: Fitted) -> pd.DataFrame:
    columns = wald(fitted.values, standard_errors(fitted.covariance), 0.95)
    return blips_only(coefficient_table(fitted.problem.layout, columns))


def side_by_side(blips: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each analysis as ``estimate (low, high)``."""
    table = next(iter(blips.values()))[["stage", "term"]].copy()
    for name, each in blips.items():
        limits = zip(each["estimate"], each["conf_low"], each["conf_high"], strict=True)
        table[name] = [
            f"{e: .3f} ({low:.3f}, {high:.3f})"
            if abs(high - low) > 0.02
            else f"{e: .2e} ({low:.2e}, {high:.2e})"
            for e, low, high in limits
        ]
    return table


def comparison_section(fitted: Fitted) -> Section:
    problem, name = fitted.problem, fitted.problem.settings.method.name
    label = "corrected" if name == "mle" else name
    blips, items = {label: _blips(fitted)}, list[Any]()
    if problem.settings.surrogate and problem.settings.method is not NAIVE:
        try:
            naive = naive_fit(problem)
        except Error as error:
            items.append(Caution(f"The naive analysis failed: {error}"))
        else:
            blips = {"naive": _blips(naive)} | blips
            items.extend(_changes(fitted, naive))
    picture = Picture(plots.forest(blips, on_screen=False), "Blips with their 95% intervals")
    heading = f"Naive beside {label}" if len(blips) > 1 else "Blips"
    return Section(heading, [_ABOUT_BLIPS, side_by_side(blips), *items, picture])


def _changes(fitted: Fitted, naive: Fitted) -> Iterator[str]:
    problem = fitted.problem
    pairs = zip(
        estimated_arms(problem, fitted.values), estimated_arms(problem, naive.values), strict=True
    )
    for index, (ours, theirs) in enumerate(pairs):
        share = np.mean((ours != theirs)[problem.treated(index)])
        yield f"At stage {index + 1}, the two rules differ for {share:.1%} of patients."


def diagnostic_plot(fitted: Fitted, on_screen: bool) -> Any:
    earlier = range(len(fitted.problem.study.stages) - 1)
    residuals = [diagnostics.residuals(fitted, index) for index in earlier]
    return plots.diagnostics(diagnostics.calibration(fitted, 10), residuals, on_screen)


def diagnostics_section(fitted: Fitted) -> Section:
    reading = (
        "If the model fits, the calibration points lie near the diagonal, and any residuals show "
        "no trend."
    )
    items: list[Any] = ["Joint Wald tests of each blip.", diagnostics.tailoring_tests(fitted)]
    try:
        figure = diagnostic_plot(fitted, on_screen=False)
    except InputError as error:
        return Section("Diagnostics", [*items, str(error)])
    return Section("Diagnostics", [*items, reading, Picture(figure, "Calibration and residuals")])


def record_section(fitted: Fitted, seed: int | None) -> Section:
    stages = pd.DataFrame(fitted.problem.settings.describe()["stages"]).dropna(axis=1, how="all")
    stages.insert(0, "stage", range(1, len(stages) + 1))
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "pandas", "formulaic")
    )
    versions = f"jaxdtr {jaxdtr.__version__}, Python {platform.python_version()}, {libraries}."
    randomness = (
        "No random numbers were used, so there is no seed."
        if seed is None
        else f"Bootstrap seed: {seed}."
    )
    source = (
        "Method: Dan Liu and Wenqing He, Q-learning in Dynamic Treatment Regimes with "
        "Misclassified Binary Outcome."
    )
    return Section("Formulas, versions and seed", [stages, versions, randomness, source])
