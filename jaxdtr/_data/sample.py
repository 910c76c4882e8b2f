"""From the user's table to a study's complete rows, its plan and its columns as floats."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxdtr._columns import Table
from jaxdtr._data.coded import CodedTable, Request
from jaxdtr._data.dropping import check_ineligible_stay, check_later_treatments
from jaxdtr._data.learning import Learner
from jaxdtr._data.patients import check_patients
from jaxdtr._data.plan import Plan
from jaxdtr._data.remarks import cautions_on_columns, remarks_on_columns
from jaxdtr._errors import FitError, InputError
from jaxdtr._formulas import Terms


@dataclass(frozen=True)
class Sample:
    """`columns` feed formulas; `measures` are the outcomes and other requested numbers."""

    plan: Plan
    terms: dict[str, Terms]
    columns: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]
    clusters: np.ndarray | None
    index: pd.Index
    kept: np.ndarray
    missing: dict[str, int]
    warnings: tuple[str, ...]
    remarks: tuple[str, ...]


def read_sample(frame: pd.DataFrame, request: Request) -> Sample:
    """Check, code and complete the data. Rows are dropped alike at every stage."""
    if frame.empty:
        raise InputError("The data have no rows.")
    warnings = list(check_patients(Table(frame), request.patient, request.cluster))
    coded = CodedTable(Table(frame), request)
    missing = coded.missing()
    dropped = np.logical_or.reduce([np.zeros(len(frame), bool), *missing.values()])
    counts = {name: int(rows.sum()) for name, rows in missing.items()}
    warnings += check_later_treatments(coded.stages, coded.columns, coded.eligible)
    check_ineligible_stay(dict(zip(coded.treatments, coded.eligible, strict=True)), missing)
    if dropped.any():
        by_column = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
        summary = f"{dropped.sum():,} of {len(dropped):,} rows have missing values ({by_column})"
        if dropped.all() or not request.drop_missing:
            raise InputError(f"{summary}. Fill them in, or leave those columns or rows out.")
        warnings.append(f"{summary}, and were dropped at every stage.")
        # Read again, so that no level or arm is learnt from a dropped row.
        coded = CodedTable(Table(frame[~dropped]), request)
    learner, remarks = Learner(coded), list(remarks_on_columns(coded))
    try:
        plan, terms = learner.learn()
    except FitError as error:  # Merged spellings may be why a category has one level.
        raise FitError(" ".join([str(error), *remarks]), error.diagnosis) from error
    return Sample(
        plan,
        terms,
        coded.columns,
        coded.measures,
        coded.clusters,
        coded.table.frame.index,
        ~dropped,
        counts,
        tuple(dict.fromkeys([*warnings, *cautions_on_columns(coded), *learner.cautions])),
        tuple(dict.fromkeys([*remarks, *learner.remarks])),
    )
