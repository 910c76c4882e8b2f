"""Each stage's chance of the treatment given: known, or a design to fit it from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._analysis.problem import Problem, standardise
from jaxdtr._analysis.regimes import given_arms
from jaxdtr._data.rank import independent_columns
from jaxdtr._data.sample import read_sample
from jaxdtr._data.values import position_in
from jaxdtr._errors import InputError
from jaxdtr._options import is_number
from jaxdtr.core._design import Design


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
    arms, treated = problem.sample.plan.arms(index), problem.treated(index)
    where = f"The propensity of stage {index + 1}"
    if not isinstance(entry, Mapping):
        if len(arms) > 2:
            raise InputError(f"{where} must be a formula, or a dict with a chance for each arm.")
        entry = {arms[0]: np.subtract(1, entry), arms[1]: entry}
    chances = np.zeros((len(arms), len(treated)))
    for arm, chance in entry.items():
        if not is_number(chance) and np.shape(chance) != problem.sample.kept.shape:
            raise InputError(f"{where} must be a number, or have a value for each row of the data.")
        if isinstance(chance, pd.Series) and not chance.index.equals(problem.frame.index):
            raise InputError(f"{where} must have the index of the data, in the same order.")
        row = chance if is_number(chance) else np.asarray(chance, float)[problem.sample.kept]
        chances[position_in(arms, arm, f"An arm in propensity for stage {index + 1}")] = row
    checked = chances[:, treated]
    if not ((checked > 0).all() and np.allclose(checked.sum(axis=0), 1, atol=0.011)):
        raise InputError(f"{where} must be above 0 for every arm, and sum to 1 over the arms.")
    arm = np.where(treated, given_arms(problem, index), 0).astype(int)
    return np.where(treated, chances[arm, np.arange(len(arm))], 1.0)
