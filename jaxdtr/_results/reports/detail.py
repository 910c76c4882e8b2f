"""The report's sections for a statistician, beyond a fit's summary."""

from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import Error, InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import level_text, with_interval
from jaxdtr._common.sources import __version__
from jaxdtr._fit.intervals import chosen_terms, coefficient_table, standard_errors, stretched
from jaxdtr._fit.solving import SolvedAnalysis, naive_fit
from jaxdtr._inference.assignments import estimated_arms
from jaxdtr._inference.counts import baseline_table
from jaxdtr._inference.diagnosis import Diagnosis
from jaxdtr._inference.model_checks import calibration, residuals, tailoring_tests
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.registry import look_of
from jaxdtr._model.words import Words
from jaxdtr._results.display import plots
from jaxdtr._results.display.canvas import OFF_SCREEN
from jaxdtr._results.display.document import Picture, Section
from jaxdtr._results.reports.comparison import side_by_side
from jaxdtr._results.reports.findings import SEED, Values
from jaxdtr._results.reports.front_page import per_cent

_ABOUT_BLIPS = (
    "Blips, with {} intervals. A blip is the part of the {} that the treatment changes: with two "
    "arms, half the {} of the +1 arm against the other. A naive analysis takes the recorded "
    "outcome as true."
)


def baseline_section(analysis: Analysis, words: Words) -> Section:
    items: list[Any] = []
    with suppress(InputError):  # The first stage may have no covariates.
        table, treatment = baseline_table(analysis), analysis.spec.stages[0].treatment
        is_measured = table["level"].isna()
        cells = [
            f"{row.mean:.3g} ({row.sd:.2g})" if is_mean else f"{row.patients:,} ({row.share:.0%})"
            for row, is_mean in zip(table.itertuples(), is_measured, strict=True)
        ]
        names = table["variable"].map(words.column) + (": " + table["level"]).fillna("")
        arms = [words.arm(treatment, arm) for arm in table["arm"].unique()]
        wide = pd.DataFrame(np.reshape(cells, (-1, len(arms))), columns=arms)
        wide.insert(0, "", names[:: len(arms)].tolist())
        items = ["Means with standard deviations, or counts with percentages.", wide]
    return Section("Baseline, by first arm", items)


def effects_section(effects: pd.DataFrame | None, level: float, is_as_assigned: bool) -> Section:
    if effects is None:
        return Section("", [])
    keys, tables = [name for name in ("stage", "group", "arm") if name in effects], []
    for measure, heading, cells in (
        ("risk", "risk", per_cent),
        ("risk_difference", "risk difference, in points", lambda rows: per_cent(rows, "")),
        ("odds_ratio", "odds ratio", lambda rows: with_interval(rows, 2, between=" to ")),
    ):
        rows = effects[effects["measure"] == measure].fillna({"group": ""})
        tables.append(rows[keys].astype(str).assign(**{heading: cells(rows)}))
    tables[1]["p_value"] = effects["p_value"]
    rest = "every other treatment as assigned" if is_as_assigned else "the rule followed afterwards"
    about = (
        f"Averaged over each stage's patients, with {rest}, and with {level_text(level)} "
        "intervals. Each arm is compared with the first."
    )
    table = tables[0].merge(tables[1], "left").merge(tables[2], "left")
    return Section("Main effects" if is_as_assigned else "Effects", [about, table])


def values_section(solved: SolvedAnalysis, values: Values | None) -> Section:
    if values is None:
        return Section("", [])
    table = values.regimes[["regime", "estimate", "std_error", "conf_low", "conf_high", "followed"]]
    table = table.assign(effective_n=values.regimes["effective_n"].round().astype(int))
    rests_on = f"These rest on: {values.regimes['rests_on'].iloc[0]}."
    settings = solved.analysis.settings
    look, direction = look_of(settings.describe()), settings.direction
    figure = plots.regime_forest(values.embedded, direction, solved.level, look, OFF_SCREEN)
    test = [
        "The test of any difference between the fixed regimes:",
        pd.DataFrame([values.test]),
    ]
    picture = Picture(figure, "The value of each fixed regime")
    return Section("Values of the regimes", [table, rests_on, *test, picture])


def _blips(solved: SolvedAnalysis, level: float) -> pd.DataFrame:
    errors, stretch = standard_errors(solved.covariance), Diagnosis(solved).stretch(level)
    columns = stretched(solved.values, errors, level, solved.df, stretch)
    return chosen_terms(coefficient_table(solved.analysis.layout, columns), None)


def comparison_section(solved: SolvedAnalysis) -> Section:
    analysis, label = solved.analysis, solved.analysis.settings.method.label
    is_risk = analysis.layout.is_risk_difference
    words = ("risk", "risk difference") if is_risk else ("log odds", "log odds ratio")
    fits, items = {label: solved}, list[Any]()
    if analysis.settings.surrogate and not analysis.settings.method.ignores_errors:
        try:
            naive = naive_fit(analysis)
        except Error as error:
            items.append(naive_failure(error))
        else:
            fits = {"naive": naive} | fits
            items.extend(_changes(solved, naive))
    blips = {key: _blips(each, solved.level) for key, each in fits.items()}
    methods = {key: look_of(each.analysis.settings.describe()) for key, each in fits.items()}
    stacked = pd.concat([each.assign(name=key) for key, each in blips.items()], ignore_index=True)
    figure, level = (
        plots.forest(stacked, methods, OFF_SCREEN, solved.level),
        level_text(solved.level),
    )
    picture = Picture(figure, f"Blips with their {level} intervals")
    table = side_by_side({key: each.drop(columns="component") for key, each in blips.items()})
    heading = f"Naive beside {label}" if len(blips) > 1 else "Blips"
    return Section(heading, [_ABOUT_BLIPS.format(level, *words), table, *items, picture])


def naive_failure(error: Error) -> Note:
    cause = getattr(error, "diagnosis", "").replace("_", " ")
    return Note("naive_failed", "The naive analysis failed" + (f" ({cause})." if cause else "."))


def _changes(solved: SolvedAnalysis, naive: SolvedAnalysis) -> Iterator[str]:
    analysis = solved.analysis
    arms = estimated_arms(analysis, solved.rule)
    naive_arms = estimated_arms(analysis, naive.rule)
    for index, (ours, theirs) in enumerate(zip(arms, naive_arms, strict=True)):
        share = np.average(ours != theirs, weights=analysis.weights * analysis.treated(index))
        yield f"At stage {index + 1}, the two rules differ for {share:.1%} of patients."


def diagnostic_plot(solved: SolvedAnalysis, ax: Any) -> Any:
    has_residuals = not solved.analysis.settings.method.procedure
    earlier = range((len(solved.analysis.study.stages) - 1) * has_residuals)
    by_stage = [residuals(solved, index) for index in earlier]
    method = look_of(solved.analysis.settings.describe())
    return plots.diagnostics(calibration(solved, 10), by_stage, method, ax)


def diagnostics_section(solved: SolvedAnalysis) -> Section:
    reading = (
        "If the model fits, the calibration points lie near the diagonal, and any residuals show "
        "no trend."
    )
    items: list[Any] = []
    if solved.has_errors:
        items += ["Joint Wald tests of each blip.", tailoring_tests(solved)]
    try:
        figure = diagnostic_plot(solved, OFF_SCREEN)
    except InputError:
        return Section("Diagnostics", [*items, "This method implies no probabilities to check."])
    return Section("Diagnostics", [*items, reading, Picture(figure, "Calibration and residuals")])


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{condition}: {_in_words(entry)}" for condition, entry in value.items())
    return " or ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def record_section(solved: SolvedAnalysis, seed: int | None) -> Section:
    stages = pd.DataFrame(
        {"stage": number, "part": part, "as given": _in_words(value)}
        for number, stage in enumerate(solved.analysis.settings.describe()["stages"], 1)
        for part, value in stage.items()
        if value is not None
    )
    libraries = [f"{name} {version(name)}" for name in ("jax", "numpy", "pandas", "formulaic")]
    versions = f"jaxdtr {__version__}, {', '.join(libraries)}."
    randomness = f"Cross-fitting seed: {SEED}." + f" Bootstrap seed: {seed}." * (seed is not None)
    source = (
        "Method: Dan Liu and Wenqing He, Q-learning in Dynamic Treatment Regimes with "
        "Misclassified Binary Outcome."
    )
    return Section("Formulas, versions and seed", [stages, versions, randomness, source])
