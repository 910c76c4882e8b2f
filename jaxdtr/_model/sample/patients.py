"""Whether the table has one row for each patient."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._data.columns.encoding import groups
from jaxdtr._data.columns.labels import label_of, plain
from jaxdtr._data.columns.table import Table

_PATIENT = re.compile(
    r"(patient|pat|pt|subject|subj|usubj|participant|person)(id|no|num|number)?|pid|mrn|seqn"
)
_RECORD = re.compile(r"(record|study)?id")  # which may also number the rows, or name a study
_MOST_VISITS = 30  # on average
_FEWEST_IDS = 10  # A column with fewer values names something else, whatever it is called.
_REMEDY = "jaxdtr needs a row for each patient, with a column for each stage's treatment"


def check_patients(table: Table, patient: str | None, cluster: str | None) -> Iterator[Note]:
    """Refuse repeats of a named ID, and warn of them in a column that looks like one."""
    if patient is not None:
        codes = groups(table[patient])
        if np.isnan(codes).any():
            row = table.frame.index[int(np.argmax(np.isnan(codes)))]
            raise InputError(f"The patient's ID, {patient!r}, is missing in row {row}. Fill it in.")
        if repeats := _repeats(table[patient], codes):
            raise InputError(f"{repeats}, but {_REMEDY}.")
        return
    found, is_cleared = [], False
    for position, header in enumerate(table.headers):
        name = re.sub(r"[\W_]", "", plain(header))
        if not (_PATIENT.fullmatch(name) or _RECORD.fullmatch(name)):
            continue
        try:
            codes = groups(table.at(position))
        except InputError:  # Lists, in a column that the analysis does not use.
            continue
        fewest = (
            len(codes) / _MOST_VISITS if name == "studyid" else min(_FEWEST_IDS, len(codes) / 4)
        )
        if cluster is not None:  # A site may number its own patients from 1.
            codes = codes * len(codes) + np.nan_to_num(groups(table[cluster]))
        repeats = _repeats(table.at(position), codes)
        is_cleared |= plain(header) == plain(cluster) or bool(
            not repeats and _PATIENT.fullmatch(name)
        )
        if repeats and table.at(position).nunique() >= fewest:
            found.append(repeats)
    if found and not is_cleared:
        yield Note(
            "repeated_patient",
            f"{found[0]}. If these are visits, errors will be too small.",
            f"{_REMEDY}. If they are groups of patients, name the column as the cluster.",
        )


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
