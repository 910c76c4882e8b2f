"""From the user's table to a study's complete rows, its recipe and its columns as floats."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.arrays import AnyArray
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._data.columns.table import Table
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.arms import unoffered_arms
from jaxdtr._model.sample.chance_designs import open_to_validation
from jaxdtr._model.sample.coded import CodedTable
from jaxdtr._model.sample.column_notes import cautions_on_columns, remarks_on_columns
from jaxdtr._model.sample.follow_up import FollowUp
from jaxdtr._model.sample.learning import SpecLearner
from jaxdtr._model.sample.missing import (
    check_ineligible_stay,
    check_later_treatments,
    lopsided_losses,
)
from jaxdtr._model.sample.patients import check_patients


class Sample(NamedTuple):
    """A study's coded columns, on the host or, in a simulation, on the device.

    `columns` feed formulas; `measures` are the outcomes and other numbers used as they stand.
    """

    columns: Columns
    measures: Columns
    clusters: AnyArray | None
    follow_up: tuple[FollowUp, ...]


class Exclusions(NamedTuple):
    """Which of the user's rows are in the sample, what any lack, and what to tell the user."""

    kept: np.ndarray
    incomplete: int
    missing: dict[str, int]
    cautions: tuple[str, ...]
    remarks: tuple[str, ...]


def read_sample(frame: pd.DataFrame, settings: Settings) -> tuple[ModelSpec, Sample, Exclusions]:
    """Check and code the data, and keep the rows that some part of the analysis can use."""
    if frame.empty:
        raise InputError("The data have no rows.")
    cautions = list(check_patients(Table(frame), settings.patient, settings.cluster))
    coded = CodedTable(Table(frame), settings)
    cautions += check_later_treatments(coded)
    check_ineligible_stay(coded)
    cautions += lopsided_losses(coded)
    counts = {name: int(rows.sum()) for name, rows in coded.missing.items()}
    incomplete = int(np.any([~coded.everyone, *coded.missing.values()], axis=0).sum())
    kept = _usable(coded)
    if incomplete:
        cautions.append(_describe_missing(coded, incomplete, counts))
    if not kept.all():  # Read again, so that no level or arm is learnt from a dropped row.
        coded = CodedTable(Table(frame[kept]), settings)
    learner, remarks = SpecLearner(coded), list(remarks_on_columns(coded))
    try:
        spec = learner.learn()
    except FitError as error:  # Merged spellings may be why a category has one level.
        raise FitError(" ".join([str(error), *remarks]), error.diagnosis) from error
    decided = [present.decided & present.eligibility.eligible for present in coded.follow_up]
    cautions += [
        *cautions_on_columns(coded),
        *learner.cautions,
        *unoffered_arms(spec, coded.columns, decided),
    ]
    notes = (tuple(dict.fromkeys(each)) for each in (cautions, [*remarks, *learner.remarks]))
    sample = Sample(coded.columns, coded.measures, coded.clusters, coded.follow_up)
    return spec, sample, Exclusions(kept, incomplete, counts, *notes)


def adapted_to(sample: Sample, settings: Settings) -> Settings:
    """The settings, with what only the data can decide."""
    last, measures = sample.follow_up[-1], sample.measures
    if len(settings.surrogate) > 1:
        # A second reading may be taken because of the first, and their mean would then be biased.
        is_read = np.array([~np.isnan(measures[name][last.fitted]) for name in settings.surrogate])
        is_steady = is_read[:, is_read.any(axis=0)].all(axis=1)
        patchy = np.flatnonzero(~is_steady & is_steady.any())
        settings = replace(settings, patchy_readings=tuple(patchy.tolist()))
    if not settings.is_g_estimation:
        return settings
    # It allows for dropout and for a validation sample unasked, and there may be neither.
    if not any((present.followed & ~present.stayed).any() for present in sample.follow_up):
        settings = replace(settings, dropout=())
    if settings.models_validation and not settings.model.design_based:
        truth = measures[settings.outcomes[-1]][open_to_validation(settings, measures, last, np)]
        settings = replace(settings, models_validation=not np.isnan(truth).all())
    return settings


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
