"""A user's data and settings, checked and ready to be solved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxdtr._common.arrays import ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._data.columns.table import Table
from jaxdtr._model.matrices.eligibility import choosing
from jaxdtr._model.matrices.layout import Layout
from jaxdtr._model.matrices.memory import QUESTION, require_room
from jaxdtr._model.matrices.spec import ArmTable, ModelSpec, StageMatrices
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr._model.study import fixed_rates, known_by_patient, row_weights, stage_rows
from jaxdtr._model.validation import Validation
from jaxdtr.core._study import Study


class Exclusions(NamedTuple):
    """Which of the user's rows are in the sample, how many lack something, and what."""

    kept: np.ndarray
    incomplete: int
    missing: dict[str, int]


class Imputed(NamedTuple):
    """The analysis of each completed table, and what was filled in.

    `filled` counts the values by column, and `original` is the table with its gaps. For a stack
    that was made elsewhere, they are the values that differ between its tables, and the first one.
    """

    analyses: tuple["Analysis", ...]
    filled: dict[str, int]
    original: pd.DataFrame
    recorded: pd.DataFrame  # `original`, or a stack's data before imputation, which it may lack
    notes: tuple[Note, ...] = ()  # on how the gaps were filled


@dataclass(frozen=True)
class Analysis:
    """The data, settings and arrays of one fit.

    `frame` is a private copy of all the user's rows. The rest covers only those that were kept.
    Where covariates were `imputed`, these are those of the first completed table.
    """

    frame: pd.DataFrame
    settings: Settings
    spec: ModelSpec
    sample: Sample
    exclusions: Exclusions
    data_notes: tuple[Note, ...]
    study: Study
    layout: Layout
    imputed: Imputed | None = None

    def each(self, change: Callable[["Analysis"], "Analysis"]) -> "Analysis":
        """The analysis after a change, which is made to every imputation."""
        if self.imputed is None:
            return change(self)
        analyses = tuple(map(change, self.imputed.analyses))
        settings = replace(analyses[0].settings, impute=self.settings.impute)
        return replace(
            analyses[0], settings=settings, imputed=self.imputed._replace(analyses=analyses)
        )

    def with_study(self, **changes: Any) -> "Analysis":
        return replace(self, study=self.study._replace(**changes))

    def assuming(self, settings: Settings) -> "Analysis":
        """The analysis under settings that differ only in known rates' and odds ratios' numbers."""
        largest, by_patient = known_by_patient(settings, self.spec, self.sample, self.used, np)
        known = self.study.known | fixed_rates(settings) | largest
        study = self.study._replace(known=known, known_by_patient=by_patient)
        return replace(self, settings=settings, study=study)

    def refuse_imputed(self, question: str, instead: str) -> None:
        if self.settings.impute:
            raise InputError(f"{question} does not allow for imputed covariates. {instead}")

    @property
    def xp(self) -> ArrayModule:
        """NumPy or, for a simulated data set, ``jax.numpy``. That has no frame or exclusions."""
        return self.study.weights.__array_namespace__()

    @cached_property
    def index(self) -> pd.Index:
        return self.frame.index[self.exclusions.kept]

    @cached_property
    def weights(self) -> np.ndarray:
        """The user's weights, 0 where the estimator leaves a row out."""
        return row_weights(self.settings, self.sample, self.xp)

    def rows(self, index: int) -> np.ndarray:
        """Who is in a stage's equations."""
        return stage_rows(self.settings, self.sample, index, self.xp)

    @cached_property
    def used(self) -> np.ndarray:
        """Who is in the last stage's equations."""
        return self.rows(-1)

    @property
    def cluster_count(self) -> int:
        return len(np.unique(cast(np.ndarray, self.sample.clusters)[self.used]))

    @property
    def patients(self) -> pd.DataFrame:
        return self.frame[self.exclusions.kept]

    @property
    def names(self) -> pd.Index:
        """What each complete row is called: its ID, or else its label in the data."""
        if self.settings.patient is None:
            return self.index
        return pd.Index(Table(self.patients)[self.settings.patient])

    def by_patient(self, table: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
        """These rows of a table of the sample, under the data's index and with any IDs."""
        table = table.set_axis(self.index)
        if self.settings.patient is not None:
            table.insert(0, self.settings.patient, self.names, allow_duplicates=True)
        return table[rows]

    @property
    def readings(self) -> np.ndarray:
        """The surrogate's values and those of any reference test that errs, as (rows, readings)."""
        return np.reshape(self.study.patients["surrogate"], (len(self.weights), -1))

    @property
    def truth(self) -> np.ndarray:
        return np.asarray(self.study.patients["outcome"])

    @property
    def is_verified(self) -> np.ndarray:
        """Who in the last stage has a result in the outcome's column, even of a test that errs."""
        outcome = self.settings.outcome
        return self.used & (outcome is not None and ~np.isnan(self.sample.measures[outcome]))

    def known(self, index: int) -> np.ndarray:
        """Who has a stage's history recorded, and a positive weight."""
        return self.sample.follow_up[index].known & (self.weights > 0)

    def treated(self, index: int) -> np.ndarray:
        """Those who are `known` at a stage and had a choice of arms there."""
        eligibility = self.sample.follow_up[index].eligibility
        return self.known(index) & choosing(self.spec.stages[index], eligibility)

    def members(self, index: int) -> Sequence[np.ndarray]:
        """Who is in each group of a stage's options."""
        return self.sample.follow_up[index].eligibility.groups

    def matrices(self, index: int) -> StageMatrices:
        return self.spec.matrices(index, self.sample.columns, self.known(index), np)

    def arm_table(self, index: int) -> ArmTable:
        return self.spec.arm_table(index, self.sample.columns, self.known(index), self.xp)

    @cached_property
    def validation(self) -> Validation:
        return Validation(self.settings, self.spec, self.sample, self.study)

    def validation_counts(self, reading: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The 2 x 2 table of true outcome by reading, among those who have both."""
        truth, read = (self.sample.measures[self.settings.outcomes[k]][rows] for k in (-1, reading))
        return np.array([[((truth == y) & (read == s)).sum() for s in (0, 1)] for y in (0, 1)])

    def require_room(self, work: str, beside: float = 0, hint: str = "") -> None:
        """Refuse a question that would not fit in memory, with any bytes `beside` its matrices."""
        rows, parameters = len(self.study.counts), self.study.parameter_count
        require_room(work, QUESTION, rows, parameters, hint, beside)

    def shares_data(self, other: "Analysis") -> bool:
        """Whether the two read the same patients, and the same values where both read a column."""
        ours, theirs = (Table(a.imputed.original if a.imputed else a.frame) for a in (self, other))
        both = [name for name in self.spec.codings if name in other.spec.codings]
        return self.settings.surrogate == other.settings.surrogate and all(
            ours[name].equals(theirs[name]) for name in (*both, *self.settings.surrogate)
        )
