"""Each stage's chance of the treatment given: known, or a design to fit it from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._columns import Table, numbers
from jaxdtr._data import independent_columns, read_sample
from jaxdtr._errors import InputError, warn
from jaxdtr._fitting import Analysis, standardised_on_host
from jaxdtr._inference.assignments import given_arms
from jaxdtr._options import is_number
from jaxdtr._specification import Known
from jaxdtr.core._engine import Design

_CONTRADICTION = 3.9  # standard errors, which chance alone passes once in 10,000 times


def propensities(analysis: Analysis, given: Any) -> tuple[Design | np.ndarray, ...]:
    count = len(analysis.study.stages)
    entries = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(entries) != count:
        raise InputError(f"propensity needs one entry for each of the {count} stage(s).")
    return tuple(
        _design(analysis, index, entry)
        if isinstance(entry, str | None)
        else _known(analysis, index, entry)
        for index, entry in enumerate(entries)
    )


def _design(analysis: Analysis, index: int, formula: str | None) -> Design:
    recipe, sample, treated = analysis.recipe, analysis.sample, analysis.treated(index)
    if formula is not None:
        stages = list(analysis.settings.stages)
        stages[index] = replace(stages[index], treatment_free=formula, blip="1")
        settings = replace(analysis.settings, stages=tuple(stages), missing="raise")
        recipe, sample, _ = read_sample(analysis.patients, settings)
    stage, weights = recipe.stages[index], analysis.weights * treated
    parts = (stage.treatment_free, stage.blip)
    matrix = np.hstack([t.matrix(sample.columns, recipe.codings, treated, np) for t in parts])
    names = [name for terms in parts for name in terms.names]
    kept = independent_columns(matrix, weights)
    return standardised_on_host(
        matrix[:, kept], weights, [names[k] for k in kept], "The propensity model"
    )


def _known(analysis: Analysis, index: int, entry: Any) -> np.ndarray:
    recipe, treated = analysis.recipe, analysis.treated(index)
    where, chances = (
        f"The propensity of stage {index + 1}",
        np.zeros((len(recipe.arms(index)), len(treated))),
    )
    if isinstance(entry, Mapping):
        for arm, chance in entry.items():
            position = recipe.arm(index, arm, f"An arm in propensity for stage {index + 1}")
            chances[position] = _by_row(analysis, chance, where)
    elif len(chances) > 2:
        raise InputError(f"{where} must be a formula, or a dict with a chance for each arm.")
    else:
        chances[1] = _by_row(analysis, entry, where)
        chances[0] = 1 - chances[1]
    checked = chances[:, treated]
    if not ((checked > 0).all() and np.allclose(checked.sum(axis=0), 1, atol=0.011)):
        raise InputError(f"{where} must be above 0 for every arm, and sum to 1 over the arms.")
    _check_against_shares(analysis, index, checked)
    return np.where(treated, chances, 1.0)


def _by_row(analysis: Analysis, chance: Any, where: str) -> Any:
    if isinstance(chance, Known):
        return numbers(Table(analysis.patients)[chance.column])
    if not is_number(chance) and np.shape(chance) != analysis.intake.kept.shape:
        raise InputError(f"{where} must be a number, Known('column'), or a value for each row.")
    if isinstance(chance, pd.Series) and not chance.index.equals(analysis.frame.index):
        raise InputError(f"{where} must have the index of the data, in the same order.")
    return chance if is_number(chance) else np.asarray(chance, float)[analysis.intake.kept]


def _check_against_shares(analysis: Analysis, index: int, chances: np.ndarray) -> None:
    """Score tests: among everyone, and where the stated chance is above or below its mean."""
    treated, arms = analysis.treated(index), analysis.recipe.arms(index)
    given, weights = given_arms(analysis, index)[treated], analysis.weights[treated]
    clusters = analysis.sample.clusters
    units = np.arange(len(given)) if clusters is None else clusters[treated].astype(int)
    for position in reversed(range(len(arms))):
        chance, got = chances[position], given == position
        high = chance > chance.mean() + 1e-9
        for rows in (np.ones_like(got), high, ~high):
            scores = np.bincount(units, weights * rows * (got - chance))
            if abs(scores.sum()) > _CONTRADICTION * np.linalg.norm(scores):
                stated, seen = (np.average(v, weights=weights * rows) for v in (chance, got))
                who = "patients" if rows.all() else f"{rows.sum():,} patients"
                warn(
                    f"The propensity of stage {index + 1} gives {who} a chance of {stated:.2f} of "
                    f"{arms[position]!r}, but {seen:.0%} of them got it. A single chance is that "
                    f"of {arms[-1]!r}; to be plain, give a dict with a chance for each arm."
                )
                return
