"""Values that are likely accidents, and how columns were read where that may surprise."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.notes import Note, remark
from jaxdtr._data.columns.accidents import (
    codes_for_missing,
    likely_accidents,
    refuse_missing_code,
    words_for_missing,
)
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.encoding import covariate_coding
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import Values, key_of, plain, truth_of
from jaxdtr._data.readers.visits import POOLED
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.coded import CodedTable


def cautions_on_columns(coded: CodedTable) -> Iterator[Note]:
    for name, rows in coded.rows_using().items():
        yield from _accidents(
            coded.table[name][rows], coded.codings[name], name in coded.categories
        )
    for name in coded.settings.numbers:
        accidents = codes_for_missing(name, coded.measures[name])
        yield from (Note("likely_accident", text) for text in accidents)
    yield from _pooled_visits(coded.table, [*coded.codings, *coded.outcomes])
    if (cluster := coded.settings.cluster) and coded.table[cluster].dtype.kind == "O":
        accidents = words_for_missing(coded.table[cluster], "one cluster")
        yield from (Note("likely_accident", text) for text in accidents)
    for pair in (pair for expression in coded.expressions for pair in expression.equated):
        yield from _unlike_codings(coded, *sorted(pair, key=lambda n: n not in coded.treatments))
    for name in coded.settings.outcomes if coded.settings.positive is None else ():
        if truth_of([label := _label_of_one(coded, name)]) == [0.0]:
            yield Note(
                "event_label",
                f"In {name!r}, {label!r} has the code 1, and so counts as the event.",
                "If it should not, give positive=0.",
            )


def further_coding(
    table: Table, name: str, rows: np.ndarray, is_declared: bool, settings: Settings
) -> Coding:
    """The coding of a column that a question names, refused in these `rows` as in a formula."""
    coding = covariate_coding(table[name], is_declared)
    if coding.is_number and not is_declared:
        refuse_missing_code(table[name][rows])
    findings = [*_accidents(table[name][rows], coding, is_declared), *_pooled_visits(table, [name])]
    settings.judged(findings, taker="the fit ")
    return coding


def _accidents(series: pd.Series, coding: Coding, is_declared: bool) -> Iterator[Note]:
    if not is_declared or coding.levels is not None:
        accidents = likely_accidents(series, coding, is_declared)
        yield from (Note("likely_accident", text) for text in accidents)


def _pooled_visits(table: Table, names: Sequence[str]) -> Iterator[Note]:
    for header, example in table.frame.attrs.get(POOLED, {}).items():
        if plain(header) in map(plain, names):
            yield Note(
                "pooled_visits",
                f"Column {header!r} was blank at differing visits, and widening pooled them, which "
                "can bring a later visit into an earlier decision.",
                f"For one visit, use a name such as {example!r}. If any visit is meant, give the "
                "column another name.",
            )


def _unlike_codings(coded: CodedTable, name: str, other: str) -> Iterator[Note]:
    """Warn if a treatment is compared with a column coded differently, as 0/1 with -1/+1."""
    coding = coded.codings[name]
    if not coding.is_treatment:
        return
    theirs = coded.codings[other].levels or Values(coded.table[other]).levels()
    matches = {coding.find(level) for level in theirs}
    if None in matches and 0 < len(matches - {None}) < len(coding.levels or ()):
        yield Note(
            "unlike_codings",
            f"{name!r} ({coding.shown()}) is compared with {other!r} ({listing(theirs)}) by "
            "their labels, and some never match. If they mean the same arms, code them alike.",
        )


def remarks_on_columns(coded: CodedTable) -> Iterator[Note]:
    settings = coded.settings
    has_treated_arm = {stage.treatment for stage in coded.stages if stage.treated is not None}
    for name, rows in coded.rows_using().items():
        coding = coded.codings[name]
        if coding.levels is None:
            if coding.labels and not coding.is_flag:
                pairs = listing([f"{code} = {label}" for code, label in coding.labels])
                role = "a category" if name in coded.categories else "a number"
                finding = f"Column {name!r} is labelled in part ({pairs}), and is used as {role}."
                yield remark("partly_labelled", finding)
            continue
        values = Values(coded.table[name][rows], name in coded.categories)
        yield from _spellings(values)
        if values.has_category_type and name not in has_treated_arm:
            yield from _order(values)
        if name in coded.treatments and (gone := set(values.levels()) - set(coding.levels)):
            finding = f"Treatment {name!r} has no weight on {listing(gone)}, which is left out."
            yield remark("unweighted_arm", finding)
    if settings.cluster is not None and coded.table[settings.cluster].dtype.kind == "O":
        yield from _spellings(Values(coded.table[settings.cluster]))
    for name in settings.outcomes:
        if (label := _label_of_one(coded, name)) and truth_of([label]) is None:
            yield remark("event_label", f"In {name!r}, {label!r} counts as 1.")


def _spellings(values: Values) -> Iterator[Note]:
    if merged := values.merged():
        ways = "; ".join(" and ".join(map(repr, ways)) for ways in merged[:3])
        more = f" (and {len(merged) - 3:,} more)" if merged[3:] else ""
        yield remark(
            "merged_spellings",
            f"In column {values.name!r}, these are taken as one level: {ways}{more}.",
            "To keep them apart, give it a categorical type, or read it with categories= or "
            "--category.",
        )
    levels = [level for level in values.levels() if isinstance(level, str)]
    alike = Counter(map(plain, levels))
    if apart := [level for level in levels if alike[plain(level)] > 1]:
        finding = f"The category {values.name!r} keeps {listing(apart)} apart, as it declares them."
        yield remark("distinct_spellings", finding)
    for level in (level for level in levels if key_of(level) is None):
        finding = f"In the category {values.name!r}, {level!r} is a level, and not a missing value."
        yield remark("missing_as_level", finding)


def _order(values: Values) -> Iterator[Note]:
    if values.levels_as_stored()[:1] != values.levels()[:1]:
        yield remark(
            "unordered_category",
            f"The category {values.name!r} is unordered, so its levels are sorted and "
            f"{values.levels()[0]!r} is the reference.",
            "To choose another, make it ordered, or use treated= for a treatment and "
            "C(..., reference=) for a covariate.",
        )


def _label_of_one(coded: CodedTable, name: str) -> str | None:
    """The value label of an outcome's code 1, if any. It may be any word, even "No"."""
    series, is_one = coded.table[name], coded.measures[name] == 1
    is_labelled = series.dtype == "category" and Values(series).value_labels
    return str(series[is_one].iloc[0]) if is_labelled and is_one.any() else None
