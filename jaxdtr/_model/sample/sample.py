"""From the user's table to a study's complete rows, its recipe and its columns as floats."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import Note
from jaxdtr._data.columns.table import Table
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.coded import CodedTable
from jaxdtr._model.sample.column_notes import cautions_on_columns, remarks_on_columns
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr._model.sample.learning import SpecLearner
from jaxdtr._model.sample.missing import (
    check_ineligible_stay,
    check_later_treatments,
    lopsided_losses,
)
from jaxdtr._model.sample.patients import check_patients
from jaxdtr._model.sample.unoffered_arms import unoffered_arms


class Exclusions(NamedTuple):
    """Which of the user's rows are in the sample, how many lack something, and what."""

    kept: np.ndarray
    incomplete: int
    missing: dict[str, int]


def read_sample(
    frame: pd.DataFrame, settings: Settings
) -> tuple[ModelSpec, Sample, Exclusions, tuple[Note, ...]]:
    """Check and code the data, and keep the rows that some part of the analysis can use."""
    if frame.empty:
        raise InputError("The data have no rows.")
    notes = list(check_patients(Table(frame), settings.patient, settings.cluster))
    coded = CodedTable(Table(frame), settings)
    notes += check_later_treatments(coded)
    check_ineligible_stay(coded)
    notes += lopsided_losses(coded)
    counts = {name: int(rows.sum()) for name, rows in coded.missing.items()}
    incomplete = int(np.any([~coded.everyone, *coded.missing.values()], axis=0).sum())
    kept = _usable(coded)
    if incomplete:
        notes.append(Note("missing_values", _describe_missing(coded, incomplete, counts)))
    if not kept.all():  # Read again, so that no level or arm is learnt from a dropped row.
        coded = CodedTable(Table(frame[kept]), settings)
    learner, remarks = SpecLearner(coded), list(remarks_on_columns(coded))
    try:
        spec = learner.learn()
    except FitError as error:  # Merged spellings may be why a category has one level.
        raise FitError(" ".join([str(error), *map(str, remarks)]), error.diagnosis) from error
    decided = [present.decided & present.eligibility.eligible for present in coded.follow_up]
    notes += [
        *cautions_on_columns(coded),
        *remarks,
        *learner.notes,
        *unoffered_arms(spec, coded.columns, decided),
    ]
    return spec, coded.sample, Exclusions(kept, incomplete, counts), tuple(dict.fromkeys(notes))


def adapted_to(sample: Sample, settings: Settings) -> Settings:
    """The settings, with what only the data can decide."""
    last, measures = sample.follow_up[-1], sample.measures
    if len(settings.surrogate) > 1:
        # A second reading may be taken because of the first, and their mean would then be biased.
        is_read = np.array([~np.isnan(measures[name][last.fitted]) for name in settings.surrogate])
        is_steady = is_read[:, is_read.any(axis=0)].all(axis=1)
        patchy = np.flatnonzero(~is_steady & is_steady.any())
        settings = replace(settings, patchy_readings=tuple(patchy.tolist()))
    return settings.learning.adapted_to(settings, sample)


def _usable(coded: CodedTable) -> np.ndarray:
    settings, stages = coded.settings, coded.follow_up
    rows = [present.fitted for present in stages]
    if settings.dropout or settings.is_for_value:
        rows.append(stages[0].followed)
    if settings.is_for_value:
        lacking = [v for k, v in coded.missing.items() if k in (settings.weights, settings.cluster)]
        rows.append(stages[0].is_settled & ~np.any([~coded.everyone, *lacking], axis=0))
    return np.any(rows, axis=0)


def _describe_missing(coded: CodedTable, incomplete: int, counts: dict[str, int]) -> str:
    by_column = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
    summary = f"{incomplete:,} of {len(coded.everyone):,} rows have missing values ({by_column})"
    fitted = [present.fitted for present in coded.follow_up]
    if not fitted[-1].any() or coded.settings.missing == "raise":
        raise InputError(f"{summary}. Fill them in, or leave those columns or rows out.")
    is_incomplete = np.any(list(coded.missing.values()), axis=0)
    if not (np.any(fitted, axis=0) & is_incomplete).any():
        return f"{summary}, and were dropped at every stage."
    sizes = ", ".join(f"stage {k}: {rows.sum():,}" for k, rows in enumerate(fitted, 1))
    return f"{summary}. Each stage uses those who have what it needs ({sizes})."
