"""Rows that are not different patients: repeated IDs, and stacks of imputations."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._data.columns.encoding import groups
from jaxdtr._data.columns.table import STACK_COLUMN, Table
from jaxdtr._data.columns.values import label_of, plain

_PATIENT = re.compile(
    r"(patient|pat|pt|subject|subj|usubj|participant|person)(id|no|num|number)?|pid|mrn|seqn"
)
_RECORD = re.compile(r"(record|study)?id")  # which may also number the rows, or name a study
_SITE = re.compile(r"(site|centre|center|clinic|hospital)(id|no|num|number|code)?")
# How mice, Stata, SAS and SPSS number the imputations in a stack.
_IMPUTATION = re.compile(r"x?(m|mi|mim|mj|imp(utation|utat|uted)?(no|num|number|id|set|dataset)?)")
_MOST_VISITS = 30  # With more rows to a value on average, "studyid" names studies.
_FEWEST_IDS = 10  # A column with fewer values names something else, whatever it is called.
_REMEDY = "jaxdtr needs a row for each patient, with a column for each stage's treatment"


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
    return next((name for name, *_ in _numberings(table) if STACK_COLUMN.fullmatch(name)), None)


def _numberings(table: Table) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each column that may number copies of the data, its numbers, and those of the copies."""
    for position, header in enumerate(table.headers):
        if _IMPUTATION.fullmatch(_bare(header)):
            digits = table.at(position).astype(str).str.replace(r"^[^\d-]+", "", regex=True)
            numbers = pd.to_numeric(digits, errors="coerce").to_numpy(float, na_value=np.nan)
            copies = np.unique(numbers[numbers > 0])  # The copy 0 is the original.
            if len(copies) > 1 and set(np.diff(copies)) == {1}:
                yield header, numbers, copies


def _stacked_imputations(table: Table) -> Iterator[Note]:
    for header, numbers, copies in _numberings(table):
        first, second = (table.frame[numbers == k] for k in copies[:2])
        if STACK_COLUMN.fullmatch(header) or _are_copies(first, second):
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
