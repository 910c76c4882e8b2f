"""What a sample must have for its settings, checked before anything is solved."""

import numpy as np
import pandas as pd

from jaxdtr._common.errors import FitError, InputError
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.matrices.spec import Recipe
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.sample import Sample
from jaxdtr._model.study import patient_values, stage_rows


def check_sample(settings: Settings, recipe: Recipe, sample: Sample, index: pd.Index) -> None:
    if settings.weights is not None:
        _check_range(sample, index, settings.weights, np.inf, "Weights cannot be negative")
    for column in settings.known_columns.values():
        _check_range(sample, index, column, 1, "A rate must be at least 0 and below 1")
    used = stage_rows(settings, sample, -1, np)
    if not used.any():
        needs = " and ".join(
            ["a positive weight", *(f"a recorded {name}" for name in settings.method.requires)]
        )
        raise InputError(f"No row has {needs}, which the {settings.method.name} method needs.")
    for number, (stage, present) in enumerate(zip(recipe.stages, sample.attendance, strict=True)):
        given, rows = sample.columns[stage.treatment], stage_rows(settings, sample, number, np)
        for group, members in zip(stage.groups, present.standing.groups, strict=True):
            where = f"where {group.condition.name}" if group.condition else "in the rows used"
            for arm in (arm for arm in group.arms if not (given[rows & members] == arm).any()):
                raise FitError(
                    f"Treatment {stage.treatment!r} has no patient on {recipe.arms(number)[arm]!r} "
                    f"{where}, and one arm alone says nothing of its effect.",
                    "one_arm",
                )
    if not settings.penalty and (message := describe_constant_outcome(settings, sample)):
        raise FitError(f"{message} Check its coding, and that of missing values.", "separation")
    if sample.clusters is not None and len(np.unique(sample.clusters[used])) < 2:
        raise InputError(f"Column {settings.cluster!r} has one cluster; errors need many.")
    _check_rates_are_identified(settings, patient_values(settings, sample, np), used)
    vary = settings.model.rates_named("regression", "per_patient")
    if settings.model.weighs_validated and vary and not settings.models_validation:
        raise InputError(
            "Without a validation sample, rates that differ between patients are estimated through "
            "a model of the outcome, and G-estimation has none. Use constant or known rates."
        )


def describe_constant_outcome(settings: Settings, sample: Sample) -> str | None:
    """The outcomes that the method reads may all be 0, or all be 1."""
    roles = {"surrogate": settings.surrogate, "outcome": [settings.outcome]}
    names = [name for role in settings.method.requires or roles for name in roles[role] if name]
    used = stage_rows(settings, sample, -1, np)
    seen = np.concatenate([sample.measures[name][used] for name in names])
    if len(values := np.unique(seen[~np.isnan(seen)])) != 1:
        return None
    return (
        f"The outcome has {'only' if values[0] else 'no'} events: {' and '.join(map(repr, names))} "
        f"is {values[0]:g} wherever it is recorded, so there is nothing to compare."
    )


def _check_range(sample: Sample, index: pd.Index, column: str, above: float, rule: str) -> None:
    values = sample.measures[column]
    if (bad := (values < 0) | (values >= above)).any():
        row = np.argmax(bad)
        raise InputError(f"{rule}, but {column!r} is {values[row]:g} in row {index[row]}.")


def _check_rates_are_identified(settings: Settings, patients: Columns, used: np.ndarray) -> None:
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
