"""Patterns of missing values for which dropping the rows would bias the earlier stages."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from jaxdtr._data.coded import ParsedStage
from jaxdtr._errors import InputError

# Shares of rows without a later treatment at which dropping them is warned of, and refused.
_SUSPICIOUS_SHARE, _REFUSED_SHARE = 0.05, 0.2


def check_later_treatments(
    stages: Sequence[ParsedStage], columns: Mapping[str, np.ndarray], eligible: Sequence[np.ndarray]
) -> Iterator[str]:
    for (earlier, stage), faced in zip(pairwise(stages), eligible[1:], strict=True):
        reached = ~np.isnan(columns[earlier.treatment])
        absent = int((reached & np.isnan(columns[stage.treatment])).sum())
        if absent < _SUSPICIOUS_SHARE * reached.sum():
            continue
        remedy = (
            "If those patients did not face this decision, say who did with Stage(eligible=...) "
            "or --eligible."
            if stage.eligible is None
            else "Check that eligible= is false, not blank, for those who did not face it."
        )
        what = f"Treatment {stage.treatment!r}"
        if stage.eligible and 2 * (reached & np.isnan(faced)).sum() > absent:
            what = f"The condition {stage.eligible.name}"
        message = (
            f"{what} is missing in {absent:,} of {reached.sum():,} rows, "
            f"and dropping them can bias the earlier stages. {remedy}"
        )
        if absent >= _REFUSED_SHARE * reached.sum():
            raise InputError(f"{message} To drop them all the same, remove them from the data.")
        yield message


def check_ineligible_stay(
    eligibility: Mapping[str, np.ndarray], missing: Mapping[str, np.ndarray]
) -> None:
    """A column that exists only for the eligible must not cost the analysis all the others."""
    for treatment, eligible in eligibility.items():
        for name, rows in missing.items() if (eligible == 0).any() else ():
            if rows[eligible == 0].mean() > 0.5 + rows[eligible == 1].mean():
                raise InputError(
                    f"Column {name!r} is missing for most patients who were not eligible for "
                    f"{treatment!r}, but the analysis needs it for them, and dropping them "
                    "would bias the earlier stages. If it exists only for the eligible, fill it "
                    "with 0 for the others, and add who was eligible to the same formula."
                )
