"""Patterns of missing values for which dropping the rows would bias the earlier stages."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxdtr._data.coded import CodedTable
from jaxdtr._errors import InputError
from jaxdtr._options import listing

# Shares of rows without a later treatment at which dropping them is warned of, and refused.
_SUSPICIOUS_SHARE, _REFUSED_SHARE = 0.05, 0.2


def check_later_treatments(coded: CodedTable) -> Iterator[str]:
    """A patient who has an outcome but no treatment did not drop out, and was likely ineligible."""
    settings = coded.settings
    recorded = np.any([~np.isnan(coded.measures[name]) for name in settings.outcomes], axis=0)
    for (earlier, stage), standing in zip(pairwise(coded.stages), coded.standings[1:], strict=True):
        reached = ~np.isnan(coded.columns[earlier.treatment])
        lacking = reached & np.isnan(coded.columns[stage.treatment])
        lacking &= recorded | (settings.missing != "by_stage")
        if (absent := int(lacking.sum())) < _SUSPICIOUS_SHARE * reached.sum():
            continue
        remedy = (
            "If those patients did not face this decision, say who did with Stage(eligible=...) "
            "or --eligible; if they died or were cured, use settled=."
            if stage.eligible is None
            else "Check that eligible= is false, not blank, for those who did not face it."
        )
        if settings.missing != "by_stage" and not recorded[lacking].all():
            remedy += " If they dropped out, leave missing= at its default."
        what = f"Treatment {stage.treatment!r}"
        if 2 * (lacking & ~standing.eligible).sum() > absent:
            conditions = listing([condition.name for condition in stage.conditions])
            what = f"Whether {stage.treatment!r} was faced ({conditions})"
        message = (
            f"{what} is missing in {absent:,} of {reached.sum():,} rows, "
            f"and dropping them can bias the earlier stages. {remedy}"
        )
        if absent >= _REFUSED_SHARE * reached.sum():
            raise InputError(f"{message} To drop them all the same, remove them from the data.")
        yield message


def check_ineligible_stay(coded: CodedTable) -> None:
    """A column that exists only for the eligible must not cost the analysis all the others."""
    for treatment, standing in zip(coded.treatments, coded.standings, strict=True):
        for name, rows in coded.missing.items() if standing.ineligible.any() else ():
            if rows[standing.ineligible].mean() > 0.5 + rows[standing.eligible].mean():
                remedy = (
                    "If their outcome is certain, as after death or cure, say so with settled=."
                    if name in coded.settings.outcomes
                    else "If it exists only for the eligible, fill it with 0 for the others, and "
                    "add who was eligible to the same formula."
                )
                raise InputError(
                    f"Column {name!r} is missing for most patients who were not eligible for "
                    f"{treatment!r}, but the analysis needs it for them, and dropping them "
                    f"would bias the earlier stages. {remedy}"
                )
