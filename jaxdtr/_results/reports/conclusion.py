"""A report's conclusion, in a protocol's order: main effects, fixed regimes, and then tailoring."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.phrases import p_text
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.valuation import LEAST_EFFECTIVE_SIZE
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.words import Words
from jaxdtr._results.display.document import Lead, Section
from jaxdtr._results.reports.findings import Values
from jaxdtr._results.reports.front_page import per_cent, quoted
from jaxdtr._results.rules.evidence import Evidence

_MOST_CONTRASTS = 3  # at one stage


class _Contrast(NamedTuple):
    """One arm against its group's first, in words. `risks` are those of the two, in that order."""

    arm: str
    reference: str
    where: str
    risks: tuple[float, float]
    difference: str
    p_value: float


def conclusion(
    solved: SolvedAnalysis,
    main: pd.DataFrame | None,
    effects: pd.DataFrame | None,
    values: Values | None,
    words: Words,
) -> Section:
    analysis = solved.analysis
    is_staged = len(analysis.spec.stages) > 1
    kind = "fixed (embedded) regimes" if is_staged else "fixed choices"
    aims = {
        "Main effects" + ", with the other stages' treatments as they were assigned" * is_staged: (
            [*_main_effects(solved, main, words), *_basis(values) * (main is not None)]
        ),
        f"The {kind}, each of which gives everyone the same plan": _fixed(solved, values),
        "Tailoring, by a rule that gives each patient what seems to suit them": _tailoring(
            solved, effects, values, words
        ),
    }
    given = [(heading, items) for heading, each in aims.items() if (items := list(each))]
    numbered = [Section(f"{k}. {heading}", items) for k, (heading, items) in enumerate(given, 1)]
    return Section("Conclusion", numbered)


def _contrasts(
    analysis: Analysis, table: pd.DataFrame | None, index: int, words: Words
) -> Iterator[_Contrast]:
    stage = analysis.spec.stages[index]
    if table is None:
        return
    for _, group in stage.choices:
        rows = table[table["stage"] == index + 1]
        rows = (
            rows[rows["group"] == group.condition.name] if group.condition and len(rows) else rows
        )
        risks = rows.loc[rows["measure"] == "risk", "estimate"].tolist()
        differences = rows[rows["measure"] == "risk_difference"]
        first, *others = (
            words.arm(stage.treatment, analysis.spec.arms(index)[k]) for k in group.arms
        )
        who = " and ".join(words.condition(c) for c in (stage.eligible, group.condition) if c)
        figures = others, risks[1:], per_cent(differences, " points"), differences["p_value"]
        for arm, risk, text, p_value in zip(*figures, strict=False):
            yield _Contrast(arm, first, who and f", where {who}", (risk, risks[0]), text, p_value)


def _stage(analysis: Analysis, index: int, words: Words) -> str:
    return f"Stage {index + 1}, {words.column(analysis.spec.stages[index].treatment)}"


def _basis(values: Values | None) -> list[str]:
    """What the main effects and the regimes' values assume about who got which treatment."""
    if values is None or not values.is_weighted:
        return ["These figures rest on the models of the outcome."] * bool(values)
    if values.is_randomised:
        return ["These figures, and the regimes', use the trial's stated chances of each arm."]
    return [
        "These figures, and the regimes', use chances of each arm that were fitted to the data."
    ]


def _main_effects(solved: SolvedAnalysis, main: pd.DataFrame | None, words: Words) -> Iterator[Any]:
    analysis = solved.analysis
    for index in range(len(analysis.spec.stages)):
        contrasts = list(_contrasts(analysis, main, index, words))
        if len(contrasts) > _MOST_CONTRASTS:
            yield f"Stage {index + 1}'s {len(contrasts)} comparisons are in the detail."
            continue
        for arm, reference, where, (risk, other), difference, p_value in contrasts:
            claim = f"{arm} and {reference} are not shown to differ"
            if p_value < 1 - solved.level:
                is_better = analysis.settings.direction * (risk - other) > 0
                claim = f"{arm} did {'better' if is_better else 'worse'} than {reference}"
            p = "" if np.isnan(p_value) else f"; {p_text(p_value)}"
            yield Lead(
                f"{_stage(analysis, index, words)}{where}: {claim}.",
                f"The chance of the outcome is {risk:.1%} against {other:.1%}, a difference of "
                f"{difference}{p}.",
            )


def _fixed(solved: SolvedAnalysis, values: Values | None) -> Iterator[Lead]:
    if values is None or len(fixed := values.embedded.dropna(subset="may_be_best")) < 3:
        return  # Two fixed regimes are the arms of one main effect.
    claim, p_value = "are too many to test", values.test["p_value"]
    is_clear, analysis = p_value < 1 - solved.level, solved.analysis
    if not np.isnan(p_value):
        claim = f"{'differ' if is_clear else 'are not shown to differ'} ({p_text(p_value)})"
    best = fixed["regime"].iloc[np.argmax(analysis.settings.direction * fixed["estimate"])]
    rivals = fixed["may_be_best"].sum() - 1
    rest = f"{rivals} of the others may be as good" if rivals else "it clearly beats every other"
    rest = "any of them may be the best" if rivals == len(fixed) - 1 else rest
    rest = f"Allowing for all the comparisons, {rest}."
    if values.is_thin and is_clear:
        claim = "cannot be compared reliably"
        rest = "Too few patients followed some of them for a test to be trusted."
    elif values.is_thin:
        rest = "Too few patients followed some of them to rule any out."
    yield Lead(
        f"The {len(fixed)} regimes {claim}.", f"The one that did best is {quoted(best)}. {rest}"
    )


def _tailoring(
    solved: SolvedAnalysis, effects: pd.DataFrame | None, values: Values | None, words: Words
) -> Iterator[Lead]:
    last = len(solved.analysis.spec.stages) - 1
    for index in range(last + 1):
        evidence = Evidence(solved, index, words)
        # The last stage's average effect is its main effect, which has been given.
        contrasts = _contrasts(solved.analysis, effects, index, words) if index < last else ()
        changes = [
            f"by {c.difference} with {c.arm} rather than {c.reference}{c.where}" for c in contrasts
        ]
        scope = "if the best treatment follows" if index < last else "patient by patient"
        average = " Averaged over all its patients, with the rule followed afterwards, the chance "
        average += f"changes {'; '.join(changes)}."
        yield Lead(
            f"Stage {index + 1}, {scope}: {evidence.verdict()}",
            evidence.sentence() + average * (0 < len(changes) <= _MOST_CONTRASTS),
        )
    yield from _against_fixed(solved, values)


def _against_fixed(solved: SolvedAnalysis, values: Values | None) -> Iterator[Lead]:
    if values is None or values.gains.empty:
        return
    sign, (chance, *others) = solved.analysis.settings.direction, per_cent(values.regimes)
    if values.twin:
        size = values.regimes["effective_n"].iloc[values.twin]
        doubt = f" Its followers count as only {size:.0f} patients, so that interval is too narrow."
        doubt *= values.is_weighted and bool(size < LEAST_EFFECTIVE_SIZE)
        yield Lead(
            f"The rule is a fixed regime: {quoted(values.regimes['regime'].iloc[values.twin])}.",
            f"The chance of the outcome under it is {others[values.twin - 1]}. It was picked for "
            f"doing well in these data, which can flatter it.{doubt}",
        )
        return
    if np.isnan(gains := sign * values.gains["estimate"].to_numpy()).all():
        return  # A caution says why the rule has no value.
    rival = int(np.argmin(gains))
    claim = "The rule is not shown to do better than the best fixed regime."
    if ((gains > 0) & (values.gains["p_value"] < 1 - solved.level)).all():
        claim = f"The rule {'seems to do' if values.is_thin else 'does'} better than every "
        claim += "fixed regime compared."
    name = quoted(values.regimes["regime"].iloc[rival + 1])
    rest = f"The chance of the outcome is {chance} under it, and {others[rival]} with {name}"
    rest += f", a difference of {per_cent(values.gains, ' points')[rival]}."
    yield Lead(claim, rest)
