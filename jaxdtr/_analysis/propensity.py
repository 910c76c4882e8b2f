"""Each stage's chance of the treatment given: known, or a design to fit it from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._analysis.problem import Problem, standardise
from jaxdtr._analysis.rates import Known
from jaxdtr._analysis.regimes import given_arms
from jaxdtr._columns import Table, numbers
from jaxdtr._data.rank import independent_columns
from jaxdtr._data.sample import read_sample
from jaxdtr._errors import InputError, warn
from jaxdtr._options import is_number
from jaxdtr.core._design import Design

_CONTRADICTION = 3.9  # standard errors, which chance alone passes once in 10,000 times


def propensities(problem: Problem, given: Any) -> tuple[Design | np.ndarray, ...]:
    count = len(problem.study.stages)
    entries = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(entries) != count:
        raise InputError(f"propensity needs one entry for each of the {count} stage(s).")
    return tuple(
        _design(problem, index, entry)
        if isinstance(entry, str | None)
        else _known(problem, index, entry)
        for index, entry in enumerate(entries)
    )


def _design(problem: Problem, index: int, formula: str | None) -> Design:
    sample, treated = problem.sample, problem.treated(index)
    if formula is not None:
        stages = list(problem.settings.stages)
        stages[index] = replace(stages[index], treatment_free=formula, blip="1")
        request = replace(problem.settings.request, stages=tuple(stages), drop_missing=False)
        sample = read_sample(problem.patients, request)
    stage, weights = sample.plan.stages[index], problem.weights * treated
    parts = (stage.treatment_free, stage.blip)
    matrix = np.hstack([t.matrix(sample.columns, sample.plan.codings, treated, np) for t in parts])
    names = [name for terms in parts for name in terms.names]
    kept = independent_columns(matrix, weights)
    return standardise(matrix[:, kept], weights, [names[k] for k in kept], "The propensity model")


def _known(problem: Problem, index: int, entry: Any) -> np.ndarray:
    plan, treated = problem.sample.plan, problem.treated(index)
    where, chances = (
        f"The propensity of stage {index + 1}",
        np.zeros((len(plan.arms(index)), len(treated))),
    )
    if isinstance(entry, Mapping):
        for arm, chance in entry.items():
            position = plan.arm(index, arm, f"An arm in propensity for stage {index + 1}")
            chances[position] = _by_row(problem, chance, where)
    elif len(chances) > 2:
        raise InputError(f"{where} must be a formula, or a dict with a chance for each arm.")
    else:
        chances[1] = _by_row(problem, entry, where)
        chances[0] = 1 - chances[1]
    checked = chances[:, treated]
    if not ((checked > 0).all() and np.allclose(checked.sum(axis=0), 1, atol=0.011)):
        raise InputError(f"{where} must be above 0 for every arm, and sum to 1 over the arms.")
    _check_against_shares(problem, index, checked)
    arm = np.where(treated, given_arms(problem, index), 0).astype(int)
    return np.where(treated, chances[arm, np.arange(len(arm))], 1.0)


def _by_row(problem: Problem, chance: Any, where: str) -> Any:
    if isinstance(chance, Known):
        return numbers(Table(problem.patients)[chance.column])
    if not is_number(chance) and np.shape(chance) != problem.sample.kept.shape:
        raise InputError(f"{where} must be a number, Known('column'), or a value for each row.")
    if isinstance(chance, pd.Series) and not chance.index.equals(problem.frame.index):
        raise InputError(f"{where} must have the index of the data, in the same order.")
    return chance if is_number(chance) else np.asarray(chance, float)[problem.sample.kept]


def _check_against_shares(problem: Problem, index: int, chances: np.ndarray) -> None:
    """Score tests: among everyone, and where the stated chance is above or below its mean."""
    treated, arms = problem.treated(index), problem.sample.plan.arms(index)
    given, weights = given_arms(problem, index)[treated], problem.weights[treated]
    clusters = problem.sample.clusters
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
