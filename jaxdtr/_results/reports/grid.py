"""A sensitivity analysis in a few lines."""

from collections.abc import Iterator

import pandas as pd

_MOST_LINES = 10


def rates_in_words(row: pd.Series) -> str:
    return f"gamma10 = {row['gamma10']:.3g}, gamma01 = {row['gamma01']:.3g}"


def tipping_sentences(points: pd.DataFrame) -> Iterator[str]:
    """For each term and change, the least misclassification that brings it about."""
    ordered = points.iloc[(points["gamma10"] + points["gamma01"]).argsort()]
    first = ordered.drop_duplicates(["stage", "term", "change"])
    for _, row in first[:_MOST_LINES].iterrows():
        yield f"Stage {row['stage']}, {row['term']}: {row['change']} at {rates_in_words(row)}."
    if len(first) > _MOST_LINES:
        yield f"There are {len(first) - _MOST_LINES} more, at higher rates."
    if points.empty:
        yield "None: no blip changes its sign or its significance within the grid."


def blip_ranges(blips: pd.DataFrame) -> pd.DataFrame:
    fitted = blips.dropna(subset="estimate")
    fitted = fitted.assign(is_clear=(fitted["conf_low"] > 0) | (fitted["conf_high"] < 0))
    groups = fitted.groupby(["stage", "term"], sort=False)
    table = groups["estimate"].agg(lowest="min", highest="max")
    table["significant at"] = groups["is_clear"].agg(lambda own: f"{own.sum()} of {len(own)}")
    return table.reset_index()
