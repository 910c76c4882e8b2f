"""Outcomes that are said to be certain and seem not to be, and the reverse."""

import re
from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy.special import bdtrc

from jaxdtr._common.checks import is_number
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import as_typed
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.rates import Known, Rates
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.coded import CodedTable
from jaxdtr.core._rates import RATE_NAMES

_USUAL_RATE = 0.15  # An unknown rate may be this high, or as high as any table of errors shows.
_LIKELY = 0.9  # So many of a group may well have one outcome, though it is not certain.


def reports_against(
    settings: Settings, measures: Columns, rows: np.ndarray, value: int
) -> tuple[int, float]:
    """For how many patients every reading denies this outcome, and the chance of so many errors."""
    readings = np.reshape([measures[name][rows] for name in settings.surrogate], (-1, rows.sum()))
    is_read = ~np.isnan(readings).all(axis=0)
    if not (count := int((is_read & ~(readings == value).any(axis=0)).sum())):
        return 0, 1.0
    rates = settings.rates[0] if settings.rates and not settings.varies_rates else Rates()
    rate = getattr(rates, RATE_NAMES[value])
    if isinstance(rate, Known):
        rate = np.nanmean(measures[rate.column])
    elif not is_number(rate):
        is_true = ~rows & (measures[settings.outcome] == value if settings.outcome else False)
        seen = np.array([(measures[settings.surrogate[0]][is_true] == k).sum() for k in (0, 1)])
        seen = seen if rates.external is None else seen + rates.external[value]
        rate = max(seen[1 - value] / max(seen.sum(), 1), _USUAL_RATE)
    return count, bdtrc(count - 1, is_read.sum(), rate)


def doubtful_settling(coded: CodedTable) -> Iterator[Note]:
    for condition, value in (pair for stage in coded.stages for pair in stage.settled):
        rows = coded.everyone & (condition.holds(coded.columns, coded.codings, np) == 1)
        if not rows.any():
            continue
        count, p_value = reports_against(coded.settings, coded.measures, rows, int(value))
        if p_value < BY_LUCK:
            yield Note(
                "doubtful_settling",
                f"The outcome is taken to be {value:g} for the {rows.sum():,} patients with "
                f"{condition.name}, but {count:,} of them are recorded as {1 - value:g}, which is "
                "too many for errors.",
                "If their outcome is not certain, use eligible= in place of settled=. If it is, "
                "blank their readings.",
            )


def describe_settled(analysis: Analysis, fewest: int) -> Note | None:
    """A note if a stage's ineligible patients all have one outcome, as the dead or the cured do."""
    settings, measures = analysis.settings, analysis.sample.measures
    column = settings.outcome or settings.surrogate[0]
    for index, follow_up in enumerate(analysis.sample.follow_up):
        seen = measures[column][follow_up.eligibility.ineligible & analysis.used]
        seen = seen[~np.isnan(seen)]
        if len(seen) < fewest or seen.min() < seen.max():
            continue
        # If only claims are tested, every test may agree though many patients made no claim.
        rows = follow_up.eligibility.ineligible
        if reports_against(settings, measures, rows, int(seen[0]))[1] > 0.05:
            condition = as_typed(cast(Expression, analysis.spec.stages[index].eligible).source)
            negated = f"not ({condition})"  # Drop needless brackets and a double negative.
            opposite = re.sub(r"^not \(not (\w+)\)$|^(not )\((\w+)\)$", r"\1\2\3", negated)
            method = ", and use method='mle'" * settings.is_validation_only
            return Note(
                "seems_settled" if _LIKELY ** len(seen) < BY_LUCK else "one_outcome",
                f"All {len(seen):,} patients who were not eligible at stage {index + 1} and have "
                f"{column!r} have the value {seen[0]:g}. If that is certain, as after death or "
                "cure, the model does not suit them, and the earlier rules may be wrong.",
                f"Then give that stage settled={{{opposite!r}: {seen[0]:g}}}{method}. Their "
                "logit is infinite, so with penalty=True the prior would decide the earlier rules.",
            )
    return None
