"""A user's data and settings, checked and ready to be solved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._batch import digest
from jaxdtr._columns import Table, blank
from jaxdtr._data import Intake, Recipe, Sample, orthonormaliser, read_sample
from jaxdtr._fitting.checks import check_sample, describe_constant_outcome
from jaxdtr._fitting.dry_run import check_estimator
from jaxdtr._fitting.layout import Layout, layout_of
from jaxdtr._fitting.study import build_study, constants_of, row_weights
from jaxdtr._memory import require_memory
from jaxdtr._readers import frame_of
from jaxdtr._specification import Settings, attach_arrays, read_external
from jaxdtr.core._engine import Design, Study

_COPIES_OF_DESIGN = 6
_MANY_BLANK = 0.25
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Analysis:
    """`frame` is a private copy of all the user's rows; the rest covers those that were kept."""

    frame: pd.DataFrame
    settings: Settings
    recipe: Recipe
    sample: Sample
    intake: Intake
    study: Study
    layout: Layout

    @cached_property
    def index(self) -> pd.Index:
        return self.frame.index[self.intake.kept]

    @cached_property
    def weights(self) -> np.ndarray:
        """The user's weights, 0 where the estimator leaves a row out."""
        return row_weights(self.settings, self.sample, np)

    @property
    def used(self) -> np.ndarray:
        return np.asarray(self.weights > 0)

    @property
    def patients(self) -> pd.DataFrame:
        return self.frame[self.intake.kept]

    @property
    def names(self) -> pd.Index:
        """What each complete row is called: its ID, or else its label in the data."""
        if self.settings.patient is None:
            return self.index
        return pd.Index(Table(self.patients)[self.settings.patient])

    def with_ids(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of the rows used, with their IDs as its first column."""
        if self.settings.patient is not None:
            table.insert(0, self.settings.patient, self.names[self.used], allow_duplicates=True)
        return table

    @property
    def readings(self) -> np.ndarray:
        """(rows, readings)."""
        return np.reshape(self.study.patients["surrogate"], (len(self.weights), -1))

    @property
    def truth(self) -> np.ndarray:
        return np.asarray(self.study.patients["outcome"])

    def tailoring(self, index: int) -> np.ndarray:
        return np.asarray(self.study.stages[index].tailoring).T

    def treated(self, index: int) -> np.ndarray:
        """Who is used, and eligible at this stage."""
        return np.asarray(np.any(self.study.stages[index].contrasts, axis=0))

    def validation_counts(self, reading: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The (truth, reading) table of those who have both."""
        truth, read = (self.sample.measures[self.settings.outcomes[k]][rows] for k in (-1, reading))
        return np.array([[((truth == y) & (read == s)).sum() for s in (0, 1)] for y in (0, 1)])

    def fingerprint(self) -> dict[str, Any]:
        sample = self.sample
        clusters = [] if sample.clusters is None else [sample.clusters]
        data = digest([*sample.columns.values(), *sample.measures.values(), *clusters])
        return self.settings.describe() | {"data": data}


def prepare(data: Any, settings: Settings) -> Analysis:
    # From pandas 3, a shallow copy is safe from later edits to the original.
    frame = frame_of(data).copy(deep=int(pd.__version__.split(".")[0]) < 3)
    settings.missing_values.check_columns(Table(frame))
    frame = blank(frame, settings.missing_values, spare=settings.patient)
    settings = read_external(replace(settings, rates=attach_arrays(frame, settings.rates)), frame)
    recipe, sample, intake = read_sample(frame, settings)
    check_sample(settings, recipe, sample, frame.index[intake.kept])
    layout, rows = layout_of(settings.model, recipe), int(intake.kept.sum())
    work = f"A fit of {rows:,} rows with {len(layout):,} parameters"
    require_memory(8 * _COPIES_OF_DESIGN * rows * len(layout), work, "Use fewer terms or rows.")
    study = build_study(settings, recipe, sample, constants_of(settings), standardised_on_host, np)
    check_estimator(settings, study)
    return Analysis(frame, settings, recipe, sample, intake, study, layout)


def standardised_on_host(
    matrix: np.ndarray, weights: np.ndarray, names: Sequence[str], where: str
) -> Design:
    transform = orthonormaliser(matrix, weights, names, where)
    return Design(transform.T @ matrix.T, transform)  # type: ignore[arg-type]


def design_cautions(analysis: Analysis) -> Iterator[str]:
    yield from analysis.intake.cautions
    settings, measures = analysis.settings, analysis.sample.measures
    if len(settings.surrogate) == 1 and settings.outcome is not None:
        blank = [
            np.isnan(measures[name]).mean() for name in (*settings.surrogate, settings.outcome)
        ]
        if blank[0] > _MANY_BLANK and not blank[1]:
            yield "The true outcome is complete and the surrogate is not. Are they swapped?"
    if message := describe_constant_outcome(settings, analysis.sample):
        yield f"{message} Only the penalty keeps the estimates finite."
    if analysis.sample.clusters is not None:
        count = len(np.unique(analysis.sample.clusters[analysis.used]))
        if count < _FEW_CLUSTERS:
            yield f"With only {count} clusters, standard errors tend to be too small."
