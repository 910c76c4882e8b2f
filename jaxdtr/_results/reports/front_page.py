"""The report's first page, for a clinician."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import and_list, level_text, with_interval
from jaxdtr._data.columns.values import plain
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.counts import Roll
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.registry import look_of
from jaxdtr._model.words import PlainWords, Words
from jaxdtr._results.display.canvas import OFF_SCREEN
from jaxdtr._results.display.document import Lead, Picture, Section, SideBySide
from jaxdtr._results.display.rule_plot import rule_plot
from jaxdtr._results.reports.findings import Values
from jaxdtr._results.reports.gaps import assumptions
from jaxdtr._results.reports.methods import rate_name
from jaxdtr._results.rules.evidence import FOR_EVERYONE, toss_up_sentence
from jaxdtr._results.rules.picture import rule_picture

_FIGURES = ["estimate", "conf_low", "conf_high"]
_PLAINLY = {
    "uncarried_blip": "A later stage's model lacks terms that an earlier stage's tailoring needs, "
    "so that tailoring may be understated, with too narrow an interval.",
}
_CAUSAL = (
    "These are effects of treatment only if it was randomised, or if the models hold everything "
    "that influenced both the treatment and the outcome."
)


def event(analysis: Analysis, words: PlainWords) -> str:
    """The outcome event in words. A value is named only if it says more than "yes"."""
    settings = analysis.settings
    name = settings.surrogate[0] if settings.method.ignores_errors else settings.outcome
    is_behind = name is None or bool(settings.reference)
    name = str(name or settings.surrogate[0])
    value = 1 if settings.positive is None else settings.positive
    value = words.value(name, value, value)
    text = quoted(words.column(name)) + f" ({value})" * (plain(value) not in ("1", "yes", "true"))
    return f"the true state behind {text}" if is_behind else text


def quoted(text: str) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{text}\N{RIGHT DOUBLE QUOTATION MARK}"


def per_cent(table: pd.DataFrame, unit: str = "%") -> list[str]:
    return with_interval(100 * table[_FIGURES], 1, unit, " to ")


def accuracy_section(solved: SolvedAnalysis, rates: pd.DataFrame, words: Words) -> Section:
    return Section("Accuracy of the recorded outcome", list(_accuracy(solved, rates, words)))


def _accuracy(solved: SolvedAnalysis, rates: pd.DataFrame, words: Words) -> Iterator[Any]:
    settings = solved.analysis.settings
    if not solved.has_rates:
        if settings.method.ignores_errors:
            reading = words.column(settings.surrogate[0])
            yield f"{reading} is taken as true. Nothing here is corrected for its errors."
        elif not settings.surrogate:
            yield "The outcome is taken to be recorded without error."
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
    names = list(map(words.column, settings.readings))
    names = names if len(settings.pairs) > 1 else [", ".join(names)]
    by_reading = {name: [cells[2 * k + 1], cells[2 * k]] for k, name in enumerate(names)}
    yield pd.DataFrame({"": ["Sensitivity", "Specificity"]} | by_reading)
    untested = " A claim with no sample counts as false." * (settings.gaps.get("refused") == 0)
    mean = " They are averages over patients." * bool({"regression", "per_patient"} & set(kinds))
    claim = "Every figure above is corrected for these errors"
    if settings.method.rests_on_validation:
        claim += ", by the verified outcomes"
        claim += ", taking the assumed 100% to be right" * bool(settings.rates_fixed_at_zero)
    elif not settings.method.is_built_in:
        claim = f"They are those of the estimator {settings.method.name}"
    yield (
        "Sensitivity is the share of true events that were recorded, and specificity the share of "
        f"true non-events that were recorded as such.{mean}{untested} {claim}."
    )


def rule_section(solved: SolvedAnalysis, rules: Sequence[str], words: Words) -> Section:
    stages = []
    for index, rule in enumerate(rules):
        toss_ups = toss_up_sentence(solved, index, words)
        lean = ", a leaning and not a finding" * toss_ups.endswith(FOR_EVERYONE)
        items: list[Any] = [Lead(f"Stage {index + 1}{lean}: {rule}", toss_ups)]
        with suppress(InputError):  # A transform may refuse values that no patient has.
            picture = rule_picture(solved, index, None, solved.level, words)
            method = look_of(solved.analysis.settings.describe())
            figure = rule_plot(picture, method, OFF_SCREEN, (5.0 if len(rules) > 1 else 7.0, 2.7))
            items.append(Picture(figure, f"The effect of treatment at stage {index + 1}"))
        stages.append(Section("", items))
    return Section("The rule that these data favour", [SideBySide(stages)])


def value_section(values: Values | None) -> Section:
    """Each regime has one row: a rule that is a fixed regime has that regime's."""
    if values is None:
        return Section("", [])
    is_best = values.embedded["may_be_best"].dropna()
    names = values.regimes["regime"].tolist()
    table = pd.DataFrame(
        {
            "If everyone followed": [
                n + " (the rule)" * (0 < k == values.twin) for k, n in enumerate(names)
            ],
            "Chance of the outcome": per_cent(values.regimes),
            "May be the best fixed regime": ["", *np.where(is_best, "yes", "no")],
        }
    )
    table = table.iloc[:, :2] if values.is_thin else table
    if values.twin:
        return Section("The fixed regimes", [table[1:]])
    table["The rule minus this, in points"] = ["", *per_cent(values.gains, "")]
    about = [
        "The rule is scored on patients who had no part in finding it, so it can fall short of a "
        "fixed regime that gives much the same advice."
    ]
    return Section("The rule beside the fixed regimes", [table, *about])


def cautions_section(analysis: Analysis, cautions: Sequence[Note], words: PlainWords) -> Section:
    findings = dict.fromkeys(_PLAINLY.get(note.code, note.finding) for note in cautions)
    cautions = [Note("caution", _for_a_clinician(finding, words)) for finding in findings]
    assumed = _for_a_clinician(" ".join(assumptions(analysis.settings)), words)
    if "lost" not in analysis.settings.gaps and Roll(analysis).is_lost.any():
        assumed = (
            f"We took patients with no outcome to be like similar ones who have one. {assumed}"
        )
    untested = [f"{assumed.strip()} The data cannot show whether that is right."] * bool(assumed)
    return Section("Cautions", [*cautions, *untested, _CAUSAL])


def _for_a_clinician(finding: str, words: PlainWords) -> str:
    def rate(match: re.Match[str]) -> str:
        return f"{'The' if match[1] is not None else 'the'} {rate_name(match[2])}"

    finding = finding.replace(" == ", " = ")
    return words.prose(re.sub(r"(^|(?<=\. ))?(gamma(?:10|01)(?:\[[^\]]*\])?)", rate, finding))


def heading_section(solved: SolvedAnalysis, data_name: str, words: PlainWords) -> Section:
    analysis, settings = solved.analysis, solved.analysis.settings
    readings = and_list([quoted(words.column(name)) for name in settings.surrogate] or [""])
    is_corrected = bool(settings.surrogate) and not settings.method.ignores_errors
    corrected = f"The figures allow for errors in {readings}. " * is_corrected
    text = (
        f"Data: {data_name}. The outcome is {event(analysis, words)}, and a "
        f"{'higher' if settings.good_outcome else 'lower'} chance of it is better. {corrected}"
        f"Brackets hold {level_text(solved.level)} confidence intervals. In a toss-up, either arm "
        "could be the better."
    )
    return Section("", [text])
