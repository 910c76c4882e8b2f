"""The flow of patients through a study's stages and arms."""

from collections.abc import Iterator

import numpy as np

from jaxdtr._common.phrases import arm_name
from jaxdtr._inference.assignments import given_arms
from jaxdtr._model.analysis import Analysis
from jaxdtr._results.display.items import Flow, Step


def patient_flow(analysis: Analysis) -> Flow:
    """Each step accounts for everyone in the step before it."""
    everyone, settings = len(analysis.intake.kept), analysis.settings
    steps, here = [Step(f"{everyone:,} patients in the data")], analysis.weights > 0
    lost = everyone - here.sum()
    for index, present in enumerate(analysis.sample.attendance):
        settled, here = here & present.is_settled, here & ~present.is_settled
        lost, here = lost + (here & ~present.decided).sum(), here & present.decided
        given = here & present.standing.eligible
        aside = _counts(
            (lost, "left out"),
            (settled.sum(), "with the outcome settled"),
            ((here & ~given).sum(), "not eligible, who go on"),
        )
        treatment = analysis.recipe.stages[index].treatment
        text = f"Stage {index + 1}, {treatment}: {given.sum():,} patients"
        steps.append(Step(text, list(_arms(analysis, index, given)), aside))
        lost = 0
    final, parts = here & analysis.used, []
    if settings.surrogate and settings.outcome:
        parts.append(f"{(final & ~np.isnan(analysis.truth)).sum():,} verified")
    aside = _counts(
        ((here & ~final).sum(), "with no usable outcome"),
        ((analysis.used & ~here).sum(), "more, left out above, count here"),
    )
    return Flow([*steps, Step(f"Outcome: {final.sum():,} patients", parts, aside)])


def _counts(*pairs: tuple[int, str]) -> str:
    return "; ".join(f"{count:,} {words}" for count, words in pairs if count)


def _arms(analysis: Analysis, index: int, rows: np.ndarray) -> Iterator[str]:
    treatment, given = analysis.recipe.stages[index].treatment, given_arms(analysis, index)
    labels = [arm_name(treatment, label) for label in analysis.recipe.arms(index)]
    members = analysis.members(index)
    for group, own in zip(analysis.recipe.stages[index].groups, members, strict=True):
        counts = [f"{(rows & own & (given == k)).sum():,} got {labels[k]}" for k in group.arms]
        yield from [f"{group.condition.name}: {', '.join(counts)}"] if group.condition else counts
