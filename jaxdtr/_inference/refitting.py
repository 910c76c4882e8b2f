"""The refits that a question needs where the user's own fit cannot answer it."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import FitError
from jaxdtr._common.phrases import as_term
from jaxdtr._common.regression import evidence_of_more
from jaxdtr._data.columns.table import Table
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.automatic import solved_even_if_separated, solved_with_rates_chosen_again
from jaxdtr._inference.subgroups import outside_the_blip
from jaxdtr._model.options.settings import propensities
from jaxdtr._model.preparation import prepare
from jaxdtr._model.sample.coded import CodedTable

_SELECTION = 0.01


def with_subgroups(solved: SolvedAnalysis, index: int, by: Any) -> SolvedAnalysis:
    """One table's fit or, if a stage's blip lacks these subgroups, a refit that has them."""
    analysis, settings = solved.analysis, solved.analysis.settings
    if (table := outside_the_blip(analysis, index, by)).columns.empty:
        return solved
    frame, terms = analysis.frame.copy(), []
    places = np.flatnonzero(analysis.exclusions.kept)[table.index]
    for k, (_, groups) in enumerate(table.items()):
        # Those who had no choice at this stage are in no subgroup, but later stages need them.
        codes = np.zeros(len(frame))
        codes[places] = groups.cat.codes.where(groups.notna()) + 1
        for level in range(1, len(groups.cat.categories) + 1):
            frame[name := f"subgroup_{k}_{level}"] = np.where(
                np.isnan(codes), np.nan, codes == level
            )
            terms.append(name)
    settings = settings.with_terms(index, terms, "treatment_free", "blip")
    arm = as_term(settings.stages[index].treatment)
    for later in range(index + 1, len(settings.stages)):
        carried = [f"({' + '.join(terms)}) * {arm}"]
        names = ["treatment_free", *["ineligible"] * bool(settings.stages[later].ineligible)]
        settings = settings.with_terms(later, carried, *names)
    try:
        return solved_with_rates_chosen_again(frame, settings)
    except FitError as error:
        raise FitError(
            f"Stage {index + 1}'s blip lacks {listing(list(table))}, and the model cannot be "
            f"fitted with it ({error.diagnosis.replace('_', ' ')}). Every subgroup needs patients "
            "on each arm: use a wider by=.",
            error.diagnosis,
        ) from error


def with_everyone_randomised(
    solved: SolvedAnalysis, index: int, propensity: Any, spared: Collection[str]
) -> SolvedAnalysis:
    """One table's fit, or a refit that leaves out nobody whom this stage's main effect could use.

    That needs only the arm and the outcome. So a typical value stands in for a gap in a covariate
    that is not `spared`, and a patient with an outcome but no later treatment is taken not to have
    faced that decision. Where the chances of treatment are fitted, an earlier covariate may be a
    confounder, and those who lack it are still left out. So they are if it `_selects`.
    """
    analysis, settings = solved.analysis, solved.analysis.settings
    if settings.missing != "by_stage" or set(analysis.exclusions.missing) <= {*settings.outcomes}:
        return solved
    given = (settings.propensity or None) if propensity is None else propensity
    is_randomised = not isinstance(propensities(given, len(settings.stages))[index], str | None)
    frame = analysis.frame.copy()
    coded, stages = CodedTable(Table(analysis.frame), settings), list(settings.stages)
    has_outcome = np.any([~np.isnan(coded.measures[name]) for name in settings.outcomes], axis=0)
    earlier = {name for j in range(index + 1) for name in analysis.spec.columns_used(j)}
    deciding = {name for stage in coded.stages for c in stage.conditions for name in c.columns}
    is_changed = False
    for name in (coded.missing.keys() & coded.columns.keys()) - {*coded.treatments, *deciding}:
        rows = coded.missing[name] & (is_randomised if name in earlier else has_outcome)
        if name not in (*coded.outcomes, *spared) and rows.any() and not _selects(coded, name):
            _fill(frame, coded, name, rows)
            is_changed = True
    for j in range(index + 1, len(stages)):
        placed = coded.eligibilities[j]
        has_none = has_outcome & np.isnan(coded.columns[coded.treatments[j]])
        has_none |= has_outcome & placed.eligible & ~np.any(placed.groups, axis=0)
        if has_none.any():
            facing = np.where(placed.eligible, 1.0, np.where(placed.ineligible, 0.0, np.nan))
            frame[name := f"had {coded.treatments[j]}"] = np.where(has_none, 0.0, facing)
            stages[j], is_changed = replace(stages[j], eligible=name), True
    if not is_changed:
        return solved
    return solved_even_if_separated(prepare(frame, replace(settings, stages=tuple(stages))))


def _selects(coded: CodedTable, name: str) -> bool:
    """Whether a covariate tells whose outcome was recorded or verified, as no stand-in could."""
    settings, values = coded.settings, coded.columns[name]
    given = np.array([coded.measures[each] for each in settings.outcomes])
    readings, is_known = given[: len(settings.surrogate)], ~np.isnan(values)
    arms = np.array([coded.columns[each] for each in coded.treatments])
    has_outcome = ~np.isnan(given).all(axis=0)
    added = (values - np.nanmean(values))[:, None]
    if coded.codings[name].levels is not None:
        added = 1.0 * (values[:, None] == np.unique(values[is_known]))
    for rows, passed, keys in (
        (is_known, has_outcome, arms),
        (is_known & has_outcome, ~np.isnan(given[-1]), np.vstack([arms, readings])),
    ):
        cells = np.unique(np.nan_to_num(keys[:, rows], nan=-9), axis=1, return_inverse=True)[1]
        usual = 1.0 * (cells.reshape(-1, 1) == np.unique(cells))
        crossed = (usual[:, :, None] * added[rows, None]).reshape(len(usual), -1)
        if evidence_of_more(usual, crossed, passed[rows], None) < _SELECTION:
            return True
    return False


def _fill(frame: pd.DataFrame, coded: CodedTable, name: str, rows: np.ndarray) -> None:
    """Copy in the commonest level, or the recorded number that is nearest to the mean."""
    values, position = coded.columns[name], coded.table.position(name)
    typical = np.nanmean(values)
    if coded.codings[name].levels is not None or name in coded.categories:
        typical = pd.Series(values).mode()[0]
    source = np.where(rows, np.nanargmin(np.abs(values - typical)), np.arange(len(rows)))
    frame.isetitem(position, frame.iloc[source, position].array)
