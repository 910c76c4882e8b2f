"""The report's first page, for a clinician."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import arm_name, with_interval
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.assignments import given_arms
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.registry import look_of
from jaxdtr._results.display.canvas import OFF_SCREEN
from jaxdtr._results.display.document import Flow, Lead, Picture, Section, SideBySide, Step
from jaxdtr._results.display.rule_plot import rule_plot
from jaxdtr._results.reports.findings import Values
from jaxdtr._results.reports.gaps import assumptions
from jaxdtr._results.rules.evidence import Evidence, toss_up_sentence
from jaxdtr._results.rules.picture import rule_picture

_FIGURES = ["estimate", "conf_low", "conf_high"]
_MOST_CONTRASTS = 3
_CAUSAL = (
    "These are effects of treatment only if it was randomised, or if the models hold everything "
    "that influenced both the treatment and the outcome."
)


def event(analysis: Analysis) -> str:
    """The outcome event in words, such as "y = 1"."""
    settings = analysis.settings
    name = settings.surrogate[0] if settings.method.ignores_errors else settings.outcome
    name = None if settings.reference else name
    value = 1 if settings.positive is None else settings.positive
    return f"{name or f'a true {settings.surrogate[0]}'} = {value}"


def per_cent(table: pd.DataFrame, unit: str = "%") -> list[str]:
    return with_interval(100 * table[_FIGURES], 1, unit, " to ")


def conclusion(
    solved: SolvedAnalysis, effects: pd.DataFrame | None, values: Values | None
) -> Section:
    items = []
    for index, stage in enumerate(solved.analysis.spec.stages):
        evidence = Evidence(solved, index)
        rest = [evidence.sentence(), *_differences(effects, index, stage.treatment)]
        verdict = f"Stage {index + 1}, {stage.treatment}: {evidence.verdict()}"
        items.append(Lead(verdict, " ".join(rest)))
    return Section("Conclusion", [*items, *_against_fixed(solved.analysis, values)])


def _differences(effects: pd.DataFrame | None, index: int, treatment: str) -> Iterator[str]:
    if effects is None:
        return
    stage, parts = effects[effects["stage"] == index + 1], []
    groups = stage.get("group", pd.Series("", stage.index)).fillna("")
    for group, table in stage.groupby(groups, sort=False):
        rows = table[table["measure"] == "risk_difference"]
        against = f"rather than {arm_name(treatment, table['arm'].iloc[0])}"
        where = f" where {group}" if group else ""
        for arm, text in zip(rows["arm"], per_cent(rows, " points"), strict=True):
            parts.append(f"by {text} with {arm_name(treatment, arm)} {against}{where}")
    if 0 < len(parts) <= _MOST_CONTRASTS:
        yield f"On average, the chance of the outcome changes {'; '.join(parts)}."


def _against_fixed(analysis: Analysis, values: Values | None) -> Iterator[Lead]:
    if values is None or values.gains.empty:
        return
    sign, (chance, *others) = analysis.settings.direction, per_cent(values.regimes)
    if values.twin:
        yield Lead(
            f"The rule is a fixed regime: {values.regimes['regime'].iloc[values.twin]}.",
            f"The chance of the outcome under it is {others[values.twin - 1]}. It was picked for "
            "doing well in these data, which can flatter it.",
        )
        return
    gains = sign * values.gains["estimate"].to_numpy()
    rival = int(np.argmin(gains))
    claim = "The rule is not shown to do better than the best fixed regime."
    if ((gains > 0) & (values.gains["p_value"] < 0.05)).all():
        claim = "The rule does better than every fixed regime compared."
    name = values.regimes["regime"].iloc[rival + 1]
    rest = f"The chance of the outcome is {chance} under it, and {others[rival]} with {name}."
    yield Lead(claim, rest)


def study_row(solved: SolvedAnalysis, rates: pd.DataFrame) -> Section:
    flow = Section("Patients", [patient_flow(solved.analysis)])
    accuracy = Section("Accuracy of the recorded outcome", list(_accuracy(solved, rates)))
    return Section("", [SideBySide([flow, accuracy])])


def _accuracy(solved: SolvedAnalysis, rates: pd.DataFrame) -> Iterator[Any]:
    settings = solved.analysis.settings
    if not solved.has_rates:
        if settings.method.ignores_errors:
            reading = settings.surrogate[0]
            yield f"{reading} is taken as true. Nothing here is corrected for its errors."
        elif "outcome" in settings.method.requires:
            yield "Only verified outcomes are used, so no correction is needed."
        else:
            yield "This analysis does not estimate it."
        return
    flipped = (1 - rates).rename(columns={"conf_low": "conf_high", "conf_high": "conf_low"})
    kinds = [kind for pair in settings.pairs for kind in pair.kinds]
    is_assumed = np.isin(kinds, ["fixed", "per_patient"])
    flipped.loc[is_assumed, _FIGURES[1:]] = np.nan
    cells = [
        text + " (assumed)" * bool(k) for text, k in zip(per_cent(flipped), is_assumed, strict=True)
    ]
    names = settings.readings if len(settings.pairs) > 1 else [", ".join(settings.surrogate)]
    by_reading = {name: [cells[2 * k + 1], cells[2 * k]] for k, name in enumerate(names)}
    yield pd.DataFrame({"": ["Sensitivity", "Specificity"]} | by_reading)
    mean = " They are averages over patients." * bool({"regression", "per_patient"} & set(kinds))
    claim = "Every figure on this page is corrected for these errors"
    if settings.method.rests_on_validation:
        claim += ", by the verified outcomes"
        claim += ", taking the assumed 100% to be right" * bool(settings.rates_fixed_at_zero)
    elif not settings.method.is_built_in:
        claim = f"They are those of the estimator {settings.method.name}"
    yield (
        "Sensitivity is the share of true events that were recorded, and specificity the share of "
        f"true non-events that were recorded as such.{mean} {claim}."
    )


def rule_section(solved: SolvedAnalysis, rules: Sequence[str]) -> Section:
    stages = []
    for index, rule in enumerate(rules):
        items: list[Any] = [Lead(f"Stage {index + 1}: {rule}", toss_up_sentence(solved, index))]
        with suppress(InputError):  # A transform may refuse values that no patient has.
            picture = rule_picture(solved, index, None, 0.95)
            method = look_of(solved.analysis.settings.describe())
            figure = rule_plot(picture, method, OFF_SCREEN, (5.0 if len(rules) > 1 else 7.0, 2.7))
            items.append(Picture(figure, f"The effect of treatment at stage {index + 1}"))
        stages.append(Section("", items))
    return Section("The rule that these data favour", [SideBySide(stages)])


def value_section(analysis: Analysis, values: Values | None) -> Section:
    if values is None:
        return Section("", [])
    table = pd.DataFrame(
        {
            "If everyone followed": values.regimes["regime"],
            f"Chance of {event(analysis)}": per_cent(values.regimes),
            "The rule minus this, in points": ["", *per_cent(values.gains, "")],
        }
    )
    about = "A fixed regime gives everyone the same. " + values.is_cross_fitted * (
        "The rule is scored on patients who had no part in finding it, so it can fall short of a "
        "fixed regime that gives the same advice."
    )
    return Section("The rule beside fixed regimes", [table, about])


def cautions_section(analysis: Analysis, cautions: Sequence[Note]) -> Section:
    assumed = " ".join(assumptions(analysis.settings))
    untested = [f"{assumed} The data cannot show whether that is right."] * bool(assumed)
    return Section("Cautions", [*cautions, *untested, _CAUSAL])


def heading_section(analysis: Analysis, data_name: str) -> Section:
    wish = "good" if analysis.settings.good_outcome else "bad"
    text = (
        f"Data: {data_name}. The outcome is {event(analysis)}, which is {wish}. Brackets hold "
        "95% confidence intervals. In a toss-up, either arm could be the better."
    )
    return Section("", [text])


def patient_flow(analysis: Analysis) -> Flow:
    """The flow chart of patients, in which each step accounts for everyone in the one before."""
    everyone, settings = len(analysis.exclusions.kept), analysis.settings
    steps, here = [Step(f"{everyone:,} patients in the data")], analysis.weights > 0
    lost, assumed = everyone - here.sum(), here & False
    for index, follow_up in enumerate(analysis.sample.follow_up):
        settled, here = here & follow_up.is_settled, here & ~follow_up.is_settled
        lost += (here & ~follow_up.decided & ~assumed).sum()
        gone, here = (here & ~follow_up.decided & assumed).sum(), here & follow_up.decided
        given = here & follow_up.eligibility.eligible
        aside = _counts(
            (lost, "left out"),
            (gone, "lost, who count by assumption"),
            (settled.sum(), "with the outcome settled"),
            ((here & ~given).sum(), "not eligible, who go on"),
        )
        treatment = analysis.spec.stages[index].treatment
        text = f"Stage {index + 1}, {treatment}: {given.sum():,} patients"
        steps.append(Step(text, list(_arms(analysis, index, given)), aside))
        lost, assumed = 0, follow_up.lost
    final, parts = here & analysis.used, []
    if settings.surrogate and settings.outcome:
        parts.append(f"{(final & analysis.is_verified).sum():,} verified")
    if gone := (final & analysis.sample.follow_up[-1].lost).sum():
        parts.append(f"{gone:,} lost, who count by assumption")
    aside = _counts(
        ((here & ~final).sum(), "with no usable outcome"),
        ((analysis.used & ~here).sum(), "more, left out above, count here"),
    )
    return Flow([*steps, Step(f"Outcome: {final.sum():,} patients", parts, aside)])


def _counts(*pairs: tuple[int, str]) -> str:
    return "; ".join(f"{count:,} {words}" for count, words in pairs if count)


def _arms(analysis: Analysis, index: int, rows: np.ndarray) -> Iterator[str]:
    treatment, given = analysis.spec.stages[index].treatment, given_arms(analysis, index)
    labels = [arm_name(treatment, label) for label in analysis.spec.arms(index)]
    members = analysis.members(index)
    for group, member in zip(analysis.spec.stages[index].groups, members, strict=True):
        counts = [f"{(rows & member & (given == k)).sum():,} got {labels[k]}" for k in group.arms]
        yield from [f"{group.condition.name}: {', '.join(counts)}"] if group.condition else counts
