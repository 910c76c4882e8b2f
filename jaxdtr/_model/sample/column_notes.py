"""How columns were read, where the user might expect otherwise, and IDs that repeat."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, remark
from jaxdtr._data.columns.accidents import codes_for_missing, likely_accidents, words_for_missing
from jaxdtr._data.columns.encoding import groups
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import Values, key_of, label_of, plain, truth_of
from jaxdtr._data.readers.visits import POOLED
from jaxdtr._model.sample.coded import CodedTable

_PATIENT = re.compile(
    r"(patient|pat|pt|subject|subj|usubj|participant|person)(id|no|num|number)?|pid|mrn|seqn"
)
_RECORD = re.compile(r"(record|study)?id")  # which may also number the rows, or name a study
_SITE = re.compile(r"(site|centre|center|clinic|hospital)(id|no|num|number|code)?")
# How mice, Stata, SAS and SPSS number the imputations in a stack.
_IMPUTATION = re.compile(r"x?(m|mi|mim|mj|imp(utation|uted)?(no|num|number|id|set|dataset)?)")
_OWN_NAME = re.compile(r"x?(\.imp|_mi_m|_mj|_?imputation_)", re.IGNORECASE)  # R puts an X before _.
_MOST_VISITS = 30  # With more rows to a value on average, "studyid" names studies.
_FEWEST_IDS = 10  # A column with fewer values names something else, whatever it is called.
_REMEDY = "jaxdtr needs a row for each patient, with a column for each stage's treatment"


def cautions_on_columns(coded: CodedTable) -> Iterator[Note]:
    for name, rows in coded.rows_using().items():
        is_declared = name in coded.categories
        if not is_declared or coded.codings[name].levels is not None:
            accidents = likely_accidents(coded.table[name][rows], coded.codings[name], is_declared)
            yield from (Note("likely_accident", text) for text in accidents)
    for name in coded.settings.numbers:
        accidents = codes_for_missing(name, coded.measures[name])
        yield from (Note("likely_accident", text) for text in accidents)
    for header, example in coded.table.frame.attrs.get(POOLED, {}).items():
        if plain(header) in map(plain, (*coded.codings, *coded.outcomes)):
            yield Note(
                "pooled_visits",
                f"Column {header!r} was blank at differing visits, and widening pooled them, which "
                "can bring a later visit into an earlier decision.",
                f"For one visit, use a name such as {example!r}. If any visit is meant, give the "
                "column another name.",
            )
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


def check_patients(table: Table, patient: str | None, cluster: str | None) -> Iterator[Note]:
    """Refuse repeats of a named ID, and those in a column that looks like one."""
    stacks = list(_stacked_imputations(table))
    yield from stacks
    if patient is not None:
        codes = groups(table[patient])
        if np.isnan(codes).any():
            row = table.frame.index[int(np.argmax(np.isnan(codes)))]
            raise InputError(f"The patient's ID, {patient!r}, is missing in row {row}. Fill it in.")
        if repeats := _repeats(table[patient], codes):
            raise InputError(" ".join([f"{repeats}, but {_REMEDY}.", *map(str, stacks)]))
        return
    findings, is_cleared = [], False
    sites = (
        table.at(k) for k, header in enumerate(table.headers) if _SITE.fullmatch(_bare(header))
    )
    site = next(sites, None) if cluster is None else table[cluster]
    for position, header in enumerate(table.headers):
        name = _bare(header)
        if not (_PATIENT.fullmatch(name) or _RECORD.fullmatch(name)):
            continue
        try:
            codes = groups(table.at(position))
        except InputError:  # Lists, in a column that the analysis does not use.
            continue
        rows, values = len(codes), table.at(position)
        if values.dtype.kind == "f" and (values % 1 > 0).mean() > 0.5:  # a measurement, such as PT
            continue
        fewest = rows / _MOST_VISITS if name == "studyid" else min(_FEWEST_IDS, rows / 4)
        if site is not None:  # A site may number its own patients from 1.
            codes = codes * rows + pd.factorize(site.astype(str))[0].clip(0)
        repeats = _repeats(table.at(position), codes)
        is_unique_id = not repeats and bool(_PATIENT.fullmatch(name))
        is_cleared |= is_unique_id or plain(header) == plain(cluster)
        if repeats and table.at(position).nunique() >= fewest:
            findings.append(repeats)
    if findings and not is_cleared and not stacks:
        yield Note(
            "repeated_patient",
            f"{findings[0]}. If these are visits, errors will be too small.",
            f"{_REMEDY}. If they are groups of patients, name the column as the cluster.",
        )


def stack_column(table: Table) -> str | None:
    """The column that numbers imputations, if it has the very name that a package gives it.

    Such a name is evidence enough, even after some rows have been removed.
    """
    return next((header for header, *_ in _numberings(table) if _OWN_NAME.fullmatch(header)), None)


def _numberings(table: Table) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each column that may number copies of the data, its numbers, and those of the copies."""
    for position, header in enumerate(table.headers):
        if _IMPUTATION.fullmatch(_bare(header)):
            numbers = pd.to_numeric(table.at(position).astype(str), errors="coerce").to_numpy(float)
            copies = np.unique(numbers[numbers > 0])  # The copy 0 is the original.
            if len(copies) > 1 and set(np.diff(copies)) == {1}:
                yield header, numbers, copies


def _stacked_imputations(table: Table) -> Iterator[Note]:
    for header, numbers, copies in _numberings(table):
        first, second = (table.frame[numbers == k] for k in copies[:2])
        if _OWN_NAME.fullmatch(header) or _are_copies(first, second):
            yield Note(
                "stacked_imputations",
                f"Column {header!r} numbers {len(copies):,} imputations of the same patients. "
                "Taken together they count as more patients, so the errors are too small.",
                f"To pool them by Rubin's rules, give missing=jaxdtr.Impute(column={header!r}) "
                "(--imputed-by).",
            )
            return


def _are_copies(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether two tables agree row for row in two or more columns that vary."""
    if len(first) != len(second) or len(first) < _FEWEST_IDS:
        return False
    one, other = (each[:1000].astype(str).to_numpy() for each in (first, second))
    return bool(((one == other).all(axis=0) & (one != one[0]).any(axis=0)).sum() >= 2)


def _bare(header: str) -> str:
    return re.sub(r"[\W_]", "", plain(header))


def _repeats(series: pd.Series, codes: np.ndarray) -> str:
    again = pd.Series(codes).duplicated().to_numpy() & ~np.isnan(codes)
    if not again.any():
        return ""
    rows = np.flatnonzero(codes == codes[np.argmax(again)])
    first, second = series.index[rows[:2]]
    return (
        f"Column {series.name!r} repeats a value in {again.sum():,} row(s), such as "
        f"{label_of(series.iloc[rows[0]])!r} in rows {first} and {second}"
    )
