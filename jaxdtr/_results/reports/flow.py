"""The flow diagram of a trial's patients, with a column for each first arm."""

from collections.abc import Iterator

import numpy as np

from jaxdtr._inference.counts import INELIGIBLE, UNKNOWN, Roll
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.words import Words
from jaxdtr._results.display.document import Flow, Step


def patient_flow(analysis: Analysis, words: Words) -> Flow:
    """Each box accounts for everyone in the one above it."""
    roll, treatment = Roll(analysis), analysis.spec.stages[0].treatment
    arms, columns = roll.arms(0), []
    for arm in arms.categories:
        rows = np.asarray(arms == arm)
        steps = [Step(f"{words.arm(treatment, arm)}: {rows.sum():,} patients")]
        for index in range(1, len(analysis.spec.stages)):
            steps.append(Step(f"Stage {index + 1}", list(_stage(roll, index, rows, words))))
        columns.append(Flow([*steps, _analysed(roll, rows, words)]))
    others = list(_stage(roll, 0, np.asarray(arms.isna()), words))
    return Flow([Step(f"{len(arms):,} patients in the data", aside="; ".join(others))], columns)


def _stage(roll: Roll, index: int, rows: np.ndarray, words: Words) -> Iterator[str]:
    treatment, arms = roll.coded.treatments[index], roll.arms(index)
    offered, stage = roll.offered(index), roll.coded.stages[index]
    for k, (label, members) in enumerate(roll.branches(index, words)):
        if not (count := (here := rows & members).sum()):
            continue
        if k < len(offered):
            given = [(here & (arms.codes == arm)).sum() for arm in offered[k]]
            names = [f"got {words.arm(treatment, arms.categories[arm])}" for arm in offered[k]]
            unknown = count - sum(given), f"with no record of {words.column(treatment)}"
            text = _counts([*zip(given, names, strict=True), unknown], ", ")
            yield f"{label}: {text}" if stage.offered or stage.eligible else text
        elif label == INELIGIBLE:
            yield f"{count:,} did not face this decision"
        elif label == UNKNOWN:
            yield f"{count:,} not known to have faced it"
        else:
            yield f"{label}: {count:,}, whose outcome was then certain"


def _analysed(roll: Roll, rows: np.ndarray, words: Words) -> Step:
    settings, used, parts = roll.coded.settings, rows & ~roll.is_left_out, []
    if settings.surrogate and settings.outcome:
        parts.append(f"{(used & roll.reading([settings.outcome])).sum():,} tested")
    if refused := (used & roll.has_refused).sum():
        parts.append(f"{refused:,} asked, who gave no sample")
    if assumed := (used & roll.is_lost).sum():
        parts.append(f"{assumed:,} lost, who count by assumption")
    reasons = _counts([((rows & each).sum(), why) for why, each in roll.reasons(words)], "; ")
    extent = " of one or more stages" * (len(settings.stages) > 1)
    return Step(
        f"Analysed{' at every stage' * bool(extent and not assumed)}: {used.sum():,}",
        parts,
        reasons and f"Left out{extent}: {reasons}",
    )


def _counts(pairs: list[tuple[int, str]], between: str) -> str:
    return between.join(f"{count:,} {words}" for count, words in pairs if count)
