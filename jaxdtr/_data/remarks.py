"""How columns were read, wherever the user might have expected otherwise."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxdtr._columns import Values, doubts, key_of, plain, truth_of
from jaxdtr._data.coded import CodedTable
from jaxdtr._options import listing


def cautions_on_columns(coded: CodedTable) -> Iterator[str]:
    for name, rows in coded.rows_using().items():
        if name not in coded.categories or coded.codings[name].levels is not None:
            yield from doubts(coded.table[name][rows], coded.codings[name])


def remarks_on_columns(coded: CodedTable) -> Iterator[str]:
    request = coded.request
    arranged = {stage.treatment for stage in coded.stages if stage.treated is not None}
    for name, rows in coded.rows_using().items():
        series, levels = coded.table[name], coded.codings[name].levels
        if levels is None:
            continue
        values = Values(series[rows], name in coded.categories)
        yield from _spellings(values)
        if values.has_category_type and name not in arranged:
            yield from _order(values)
        if name in coded.treatments and (gone := set(values.levels()) - set(levels)):
            yield f"Treatment {name!r} has no weight on {listing(gone)}, which is left out."
    if request.cluster is not None and coded.table[request.cluster].dtype.kind == "O":
        yield from _spellings(Values(coded.table[request.cluster]))
    for name in request.outcomes:
        yield from _which_is_one(coded.table[name], coded.measures[name] == 1)


def _spellings(values: Values) -> Iterator[str]:
    if merged := values.merged():
        ways = "; ".join(" and ".join(map(repr, ways)) for ways in merged[:3])
        more = f" (and {len(merged) - 3:,} more)" if merged[3:] else ""
        yield (
            f"In column {values.name!r}, these are taken as one level: {ways}{more}. To keep "
            "them apart, give it a categorical type, or read it with categories= or --category."
        )
    levels = [level for level in values.levels() if isinstance(level, str)]
    alike = Counter(map(plain, levels))
    if apart := [level for level in levels if alike[plain(level)] > 1]:
        yield f"The category {values.name!r} keeps {listing(apart)} apart, as it declares them."
    for level in (level for level in levels if key_of(level) is None):
        yield f"In the category {values.name!r}, {level!r} is a level, and not a missing value."


def _order(values: Values) -> Iterator[str]:
    if values.levels_as_stored()[:1] != values.levels()[:1]:
        yield (
            f"The category {values.name!r} is unordered, so its levels are sorted and "
            f"{values.levels()[0]!r} is the reference. To choose another, make it ordered, or use "
            "treated= for a treatment and C(..., reference=) for a covariate."
        )


def _which_is_one(series: pd.Series, is_one: np.ndarray) -> Iterator[str]:
    """A label of an outcome may be any words, even "No" on the code 1."""
    if series.dtype == "category" and Values(series).value_labels and is_one.any():
        label = str(series[is_one].iloc[0])
        if truth_of([label]) != [1.0]:
            yield f"In {series.name!r}, {label!r} counts as 1."
