"""The sections of the HTML report beyond a fit's summary."""

import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

import jaxdtr
from jaxdtr._display import Caution, Picture, Section, plots
from jaxdtr._errors import Error, InputError
from jaxdtr._fitting import Analysis, SolvedAnalysis, prepare, solve
from jaxdtr._inference import calibration, estimated_arms, residuals, tailoring_tests
from jaxdtr._specification import NAIVE, make_settings
from jaxdtr._tidy import blips_only, coefficient_table

_UNCORRECTED: dict[str, Any] = {"method": NAIVE, "rates": None, "validation_chance": None}
_ABOUT_BLIPS = (
    "Blips, with 95% intervals. A blip is the part of the {} that the treatment changes: with two "
    "arms, half the {} of the +1 arm against the other. A naive analysis takes the recorded "
    "outcome as true."
)


def naive_fit(analysis: Analysis) -> SolvedAnalysis:
    """The same patients and formulas, with the error ignored."""
    options = analysis.settings.as_arguments() | _UNCORRECTED
    options |= {"penalty": None} if analysis.settings.is_g_estimation else {}
    return solve(
        prepare(
            analysis.patients,
            make_settings(**options),
        )
    )


def _blips(solved: SolvedAnalysis) -> pd.DataFrame:
    columns = solved.wald(0.95)
    return blips_only(coefficient_table(solved.analysis.layout, columns))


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


def comparison_section(solved: SolvedAnalysis) -> Section:
    analysis, name = solved.analysis, solved.analysis.settings.method.name
    label = {"mle": "corrected", "design_based": "design-based"}.get(name, name)
    is_risk = analysis.layout.is_risk_difference
    words = ("risk", "risk difference") if is_risk else ("log odds", "log odds ratio")
    blips, items = {label: _blips(solved)}, list[Any]()
    if analysis.settings.surrogate and analysis.settings.method is not NAIVE:
        try:
            naive = naive_fit(analysis)
        except Error as error:
            items.append(Caution(f"The naive analysis failed: {error}"))
        else:
            blips = {"naive": _blips(naive)} | blips
            items.extend(_changes(solved, naive))
    picture = Picture(plots.forest(blips, on_screen=False), "Blips with their 95% intervals")
    heading = f"Naive beside {label}" if len(blips) > 1 else "Blips"
    return Section(heading, [_ABOUT_BLIPS.format(*words), side_by_side(blips), *items, picture])


def _changes(solved: SolvedAnalysis, naive: SolvedAnalysis) -> Iterator[str]:
    analysis = solved.analysis
    pairs = zip(
        estimated_arms(analysis, solved.values), estimated_arms(analysis, naive.values), strict=True
    )
    for index, (ours, theirs) in enumerate(pairs):
        share = np.mean((ours != theirs)[analysis.treated(index)])
        yield f"At stage {index + 1}, the two rules differ for {share:.1%} of patients."


def diagnostic_plot(solved: SolvedAnalysis, on_screen: bool) -> Any:
    earlier = range(len(solved.analysis.study.stages) - 1)
    by_stage = [residuals(solved, index) for index in earlier]
    return plots.diagnostics(calibration(solved, 10), by_stage, on_screen)


def diagnostics_section(solved: SolvedAnalysis) -> Section:
    reading = (
        "If the model fits, the calibration points lie near the diagonal, and any residuals show "
        "no trend."
    )
    items: list[Any] = ["Joint Wald tests of each blip.", tailoring_tests(solved)]
    try:
        figure = diagnostic_plot(solved, on_screen=False)
    except InputError as error:
        return Section("Diagnostics", [*items, str(error)])
    return Section("Diagnostics", [*items, reading, Picture(figure, "Calibration and residuals")])


def record_section(solved: SolvedAnalysis, seed: int | None) -> Section:
    stages = pd.DataFrame(solved.analysis.settings.describe()["stages"]).dropna(axis=1, how="all")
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
