"""From the user's table to a study's complete rows, its recipe and its columns as floats."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._arrays import AnyArray
from jaxdtr._columns import Table
from jaxdtr._data.coded import CodedTable
from jaxdtr._data.dropping import check_ineligible_stay, check_later_treatments
from jaxdtr._data.learning import Learner
from jaxdtr._data.patients import check_patients
from jaxdtr._data.recipe import Recipe
from jaxdtr._data.remarks import cautions_on_columns, remarks_on_columns
from jaxdtr._errors import FitError, InputError
from jaxdtr._formulas import Columns
from jaxdtr._specification import Settings


class Sample(NamedTuple):
    """A study's coded columns, on the host or, in a simulation, on the device.

    `columns` feed formulas; `measures` are the outcomes and other numbers used as they stand.
    """

    columns: Columns
    measures: Columns
    clusters: AnyArray | None
    complete: AnyArray


class Intake(NamedTuple):
    """Which of the user's rows are in the sample, what the others lack, and what to tell them."""

    kept: np.ndarray
    missing: dict[str, int]
    cautions: tuple[str, ...]
    remarks: tuple[str, ...]


def read_sample(frame: pd.DataFrame, settings: Settings) -> tuple[Recipe, Sample, Intake]:
    """Check, code and complete the data. Rows are dropped alike at every stage."""
    if frame.empty:
        raise InputError("The data have no rows.")
    warnings = list(check_patients(Table(frame), settings.patient, settings.cluster))
    coded = CodedTable(Table(frame), settings)
    missing = coded.missing()
    dropped = np.logical_or.reduce([np.zeros(len(frame), bool), *missing.values()])
    counts = {name: int(rows.sum()) for name, rows in missing.items()}
    warnings += check_later_treatments(coded.stages, coded.columns, coded.eligible)
    check_ineligible_stay(dict(zip(coded.treatments, coded.eligible, strict=True)), missing)
    if dropped.any():
        by_column = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
        summary = f"{dropped.sum():,} of {len(dropped):,} rows have missing values ({by_column})"
        if dropped.all() or settings.missing == "raise":
            raise InputError(f"{summary}. Fill them in, or leave those columns or rows out.")
        warnings.append(f"{summary}, and were dropped at every stage.")
        # Read again, so that no level or arm is learnt from a dropped row.
        coded = CodedTable(Table(frame[~dropped]), settings)
    learner, remarks = Learner(coded), list(remarks_on_columns(coded))
    try:
        recipe = learner.learn()
    except FitError as error:  # Merged spellings may be why a category has one level.
        raise FitError(" ".join([str(error), *remarks]), error.diagnosis) from error
    cautions = [*warnings, *cautions_on_columns(coded), *learner.cautions]
    notes = (tuple(dict.fromkeys(each)) for each in (cautions, [*remarks, *learner.remarks]))
    sample = Sample(coded.columns, coded.measures, coded.clusters, coded.everyone)
    return recipe, sample, Intake(~dropped, counts, *notes)
