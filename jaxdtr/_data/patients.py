"""Whether the table has one row for each patient."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxdtr._columns import Table, groups, label_of, plain
from jaxdtr._errors import InputError

_ID_NAME = re.compile(
    r"(record|patient|pat|pt|p|subject|subj|usubj|participant|person)?id|patient|subject|participant|seqn"
)
_FEWEST_IDS = 10  # A column with fewer values names something else, whatever it is called.
_REMEDY = "jaxdtr needs a row for each patient, with a column for each stage's treatment"


def check_patients(table: Table, patient: str | None, cluster: str | None) -> Iterator[str]:
    """Refuse repeats of a named ID, and warn of them in a column that looks like one."""
    if patient is not None:
        codes = groups(table[patient])
        if np.isnan(codes).any():
            row = table.frame.index[int(np.argmax(np.isnan(codes)))]
            raise InputError(f"The patient's ID, {patient!r}, is missing in row {row}. Fill it in.")
        if repeats := _repeats(table[patient], codes):
            raise InputError(f"{repeats}, but {_REMEDY}.")
        return
    found = {}
    for position, header in enumerate(table.headers):
        if _ID_NAME.fullmatch(re.sub(r"[\W_]", "", plain(header))):
            try:
                codes = groups(table.at(position))
            except InputError:  # Lists, in a column that the analysis does not use.
                continue
            if len(np.unique(codes)) >= min(_FEWEST_IDS, len(codes) / 4):
                found[plain(header)] = _repeats(table.at(position), codes)
    # A site's own numbers repeat between sites, which is no matter if another ID does not.
    if found and all(found.values()) and plain(cluster) not in found:
        yield (
            f"{next(iter(found.values()))}. If these are visits, errors will be too small: "
            f"{_REMEDY}. If they are groups of patients, name the column as the cluster."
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
