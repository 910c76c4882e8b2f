"""A checked study, ready to be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._analysis.layout import Layout, layout_of
from jaxdtr._analysis.rates import attach_arrays
from jaxdtr._analysis.settings import Settings
from jaxdtr._analysis.study import Records, build_study, constants_of, patient_values, row_weights
from jaxdtr._analysis.trial_run import check_estimator
from jaxdtr._analysis.validation_table import by_labels
from jaxdtr._batch.checkpoint import digest
from jaxdtr._columns import Table, blank
from jaxdtr._data.rank import orthonormaliser
from jaxdtr._data.sample import Sample, read_sample
from jaxdtr._errors import FitError, InputError
from jaxdtr._memory import require_memory
from jaxdtr._readers import frame_of
from jaxdtr.core._design import Design
from jaxdtr.core._model import Study

_COPIES_OF_DESIGN = 6


@dataclass(frozen=True)
class Problem:
    """`frame` is a private copy of all the user's rows; the rest covers the complete ones."""

    frame: pd.DataFrame
    settings: Settings
    sample: Sample
    study: Study
    layout: Layout

    @cached_property
    def weights(self) -> np.ndarray:
        """The user's weights, 0 where the estimator leaves a row out."""
        return row_weights(self.settings, records_of(self.sample), np)

    @property
    def used(self) -> np.ndarray:
        return np.asarray(self.weights > 0)

    @property
    def patients(self) -> pd.DataFrame:
        return self.frame[self.sample.kept]

    @property
    def names(self) -> pd.Index:
        """What each complete row is called: its ID, or else its label in the data."""
        if self.settings.patient is None:
            return self.sample.index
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

    def fingerprint(self) -> dict[str, Any]:
        sample = self.sample
        clusters = [] if sample.clusters is None else [sample.clusters]
        data = digest([*sample.columns.values(), *sample.measures.values(), *clusters])
        return self.settings.describe() | {"data": data}


def records_of(sample: Sample) -> Records:
    complete = np.ones(len(sample.index), bool)
    return Records(sample.columns, sample.measures, sample.clusters, complete)


def prepare(data: Any, settings: Settings) -> Problem:
    # From pandas 3, a shallow copy is safe from later edits to the original.
    frame = frame_of(data).copy(deep=int(pd.__version__.split(".")[0]) < 3)
    settings.missing_values.check_columns(Table(frame))
    frame = blank(frame, settings.missing_values, spare=settings.patient)
    settings = read_external(replace(settings, rates=attach_arrays(frame, settings.rates)), frame)
    sample = read_sample(frame, settings.request)
    check_sample(settings, sample)
    layout = layout_of(settings.model, sample.plan, sample.terms)
    work = f"A fit of {len(sample.index):,} rows with {len(layout):,} parameters"
    needed = 8 * _COPIES_OF_DESIGN * len(sample.index) * len(layout)
    require_memory(needed, work, "Use fewer terms or rows.")
    records, constants = records_of(sample), constants_of(settings)
    study = build_study(settings, sample.plan, sample.terms, records, constants, standardise, np)
    check_estimator(settings, study)
    return Problem(frame, settings, sample, study, layout)


def read_external(settings: Settings, frame: pd.DataFrame) -> Settings:
    """Put each labelled external table in order."""
    table, rates = Table(frame), list(settings.rates)
    for k, each in enumerate(rates):
        if isinstance(each.external, pd.DataFrame):
            truth = None if settings.outcome is None else table[settings.outcome]
            counts = by_labels(
                each.external, truth, table[settings.surrogate[k]], settings.positive
            )
            rates[k] = replace(each, external=counts)
    return replace(settings, rates=tuple(rates))


def standardise(
    matrix: np.ndarray, weights: np.ndarray, names: Sequence[str], where: str
) -> Design:
    transform = orthonormaliser(matrix, weights, names, where)
    return Design(transform.T @ matrix.T, transform)  # type: ignore[arg-type]


def check_sample(settings: Settings, sample: Sample) -> None:
    if settings.weights is not None:
        _check_range(sample, settings.weights, np.inf, "Weights cannot be negative")
    for column in settings.known_columns.values():
        _check_range(sample, column, 1, "A rate must be at least 0 and below 1")
    used = row_weights(settings, records_of(sample), np) > 0
    if not used.any():
        needs = " and ".join(
            ["a positive weight", *(f"a recorded {name}" for name in settings.method.requires)]
        )
        raise InputError(f"No row has {needs}, which the {settings.method.name} method needs.")
    for index, stage in enumerate(sample.plan.stages):
        for code, arm in enumerate(sample.plan.arms(index)):
            if not (sample.columns[stage.treatment][used] == code).any():
                raise FitError(
                    f"Treatment {stage.treatment!r} has no patient on {arm!r} in the rows used, "
                    "and one arm alone says nothing of its effect.",
                    "one_arm",
                )
    if not settings.penalty and (message := describe_constant_outcome(settings, sample)):
        raise FitError(f"{message} Check its coding, and that of missing values.", "separation")
    if sample.clusters is not None and len(np.unique(sample.clusters[used])) < 2:
        raise InputError(f"Column {settings.cluster!r} has one cluster; errors need many.")
    _check_rates_are_identified(settings, patient_values(settings, records_of(sample), np), used)


def describe_constant_outcome(settings: Settings, sample: Sample) -> str | None:
    """The outcomes that the method reads may all be 0, or all be 1."""
    roles = {"surrogate": settings.surrogate, "outcome": [settings.outcome]}
    names = [name for role in settings.method.requires or roles for name in roles[role] if name]
    used = row_weights(settings, records_of(sample), np) > 0
    seen = np.concatenate([sample.measures[name][used] for name in names])
    if len(values := np.unique(seen[~np.isnan(seen)])) != 1:
        return None
    return (
        f"The outcome has {'only' if values[0] else 'no'} events: {' and '.join(map(repr, names))} "
        f"is {values[0]:g} wherever it is recorded, so there is nothing to compare."
    )


def _check_range(sample: Sample, column: str, above: float, rule: str) -> None:
    values = sample.measures[column]
    if (bad := (values < 0) | (values >= above)).any():
        row = np.argmax(bad)
        raise InputError(f"{rule}, but {column!r} is {values[row]:g} in row {sample.index[row]}.")


def _check_rates_are_identified(settings: Settings, patients: Any, used: np.ndarray) -> None:
    read = ~np.isnan(patients["surrogate"].reshape(len(used), -1)[used])
    compared = (read.sum(axis=1) > 1) | ~np.isnan(patients["outcome"][used])
    for k, (pair, rates) in enumerate(zip(settings.pairs, settings.rates, strict=True)):
        has_reading = read[:, k] if len(settings.pairs) > 1 else read.any(axis=1)
        in_table = np.zeros(2) if rates.external is None else rates.external.sum(axis=1)
        estimated = [
            n for n in pair.named("constant", "regression") if not in_table[pair.names.index(n)]
        ]
        if estimated and not (has_reading & compared).any() and not rates.from_surrogate:
            raise FitError(
                f"No row has both the surrogate and the true outcome, so {' and '.join(estimated)} "
                "cannot be estimated. The choices:\n"
                '  - a validation sample: outcome="column" (--outcome)\n'
                "  - fixed rates: rates=Rates(gamma10=0.075, gamma01=0) (--gamma10, --gamma01)\n"
                "  - a range of rates: jaxdtr.sensitivity (jaxdtr sensitivity)\n"
                "  - another study's validation table: rates=Rates(external=...) (--external)\n"
                '  - repeated readings: surrogate=["first", "second", "third"]\n'
                "  - the logistic shape alone, which is fragile: rates=Rates(from_surrogate=True)"
                " (--from-surrogate)\n"
                '  - no correction: method="naive" (--method naive)',
                "not_identified",
            )
