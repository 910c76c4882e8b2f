"""Reasons for care that the design and the formulas show, before anything is solved."""

import re
from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxdtr._common.notes import Note
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.nuisance_checks import check_known_propensities
from jaxdtr._model.preparation import describe_constant_outcome

_MANY_BLANK = 0.25
_FEWEST_CLUSTERS = 8


def design_notes(analysis: Analysis) -> Iterator[Note]:
    settings, measures = analysis.settings, analysis.sample.measures
    yield from analysis.data_notes
    if len(settings.surrogate) == 1 and settings.outcome is not None:
        blank = [np.isnan(measures[name][analysis.used]).mean() for name in settings.outcomes]
        if blank[0] > _MANY_BLANK and not blank[1]:
            finding = "The true outcome is complete and the surrogate is not. Are they swapped?"
            yield Note("swapped_outcomes", finding)
    if message := describe_constant_outcome(settings, analysis.sample):
        yield Note("constant_outcome", f"{message} Only the penalty keeps the estimates finite.")
    if settings.cluster and analysis.cluster_count < _FEWEST_CLUSTERS:
        finding = f"With only {analysis.cluster_count} clusters, even corrected errors are rough."
        yield Note("few_clusters", finding)
    yield from check_known_propensities(analysis.spec, analysis.study)
    if settings.models_validation and not analysis.validation.obstacle:
        yield from analysis.validation.cautions()
    yield from settings.learning.notes(analysis)


def describe_settled(analysis: Analysis, fewest: int) -> Note | None:
    """A note if a stage's ineligible patients all have one outcome, as the dead or the cured do."""
    settings, measures = analysis.settings, analysis.sample.measures
    column = settings.outcome or settings.surrogate[0]
    for index, follow_up in enumerate(analysis.sample.follow_up):
        seen = measures[column][follow_up.eligibility.ineligible & analysis.used]
        seen = seen[~np.isnan(seen)]
        if len(seen) >= fewest and seen.min() == seen.max():
            condition = cast(Expression, analysis.spec.stages[index].eligible).name
            negated = f"not ({condition})"  # Drop needless brackets and a double negative.
            opposite = re.sub(r"^not \(not (\w+)\)$|^(not )\((\w+)\)$", r"\1\2\3", negated)
            return Note(
                "seems_settled",
                f"All {len(seen):,} patients who were not eligible at stage {index + 1} and have "
                f"{column!r} have the value {seen[0]:g}. If that is certain, as after death or "
                "cure, the model does not suit them, and the earlier rules may be wrong.",
                f"Then give that stage settled={{{opposite!r}: {seen[0]:g}}}. Their "
                "logit is infinite, so with penalty=True the prior would decide the earlier rules.",
            )
    return None
