"""Effects on clinical scales, overall and in subgroups: risks, their differences, odds ratios."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import confidence_level, names_wrong_keywords, whole_number
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import warn, warning_once
from jaxdtr._common.phrases import arm_name
from jaxdtr._fit.failures import status_names
from jaxdtr._fit.host import on_host
from jaxdtr._fit.pooling import Pooled
from jaxdtr._fit.solving import SolvedAnalysis, boundary_covariance
from jaxdtr._inference.assignments import choices_of, estimated_arms
from jaxdtr._inference.measures import FIGURES, USUAL, Risks, Row, as_table, checked_measures
from jaxdtr._inference.refitting import with_subgroups
from jaxdtr._inference.subgroups import Cell, cells_of, conditions_of
from jaxdtr.core._equations import Given
from jaxdtr.core._estimators.corrected_outcomes import resting_on_rates
from jaxdtr.core._inference.values import arm_risks, given_risk_models, risk_models
from jaxdtr.core._problem.stages import to_standard
from jaxdtr.core._study import stage_name

RisksOf = Callable[[list[Cell]], tuple[np.ndarray, ...]]  # with what `Pooled.of` takes


def effect_table(
    solved: SolvedAnalysis,
    stage: int | None = None,
    by: str | Sequence[str] | None = None,
    level: float = 0.95,
    measures: Any = USUAL,
) -> pd.DataFrame:
    level, measures = confidence_level(level), checked_measures(measures)
    indices, rows = stage_indices(solved, stage), []
    solved.analysis.require_room(work := "Finding the effects in a study")
    with warning_once():
        for index in indices:
            fits = [with_subgroups(part, index, by) for part in solved.parts]
            is_modelled = fits[0] is solved.parts[0]
            cells = [cells_of(each.analysis, index, by, is_modelled) for each in fits]
            arms = sum(len(cell.arms) for cell in cells[0]) * bool(by)
            solved.analysis.require_room(work, 16.0 * arms * len(solved.analysis.weights))
            models = [_RiskModels(each, index, _later_rules(solved, each, index)) for each in fits]
            risks, df = [each.risks for each in models], fits[0].stage_df[index]
            rows += by_subgroup(cells, risks, df, ["risk", *measures], level)
    table = as_table(rows)
    risks = table.loc[table["measure"] == "risk", "estimate"]
    if (outside := risks[(risks <= 0) | (risks >= 1)]).size:
        warn(
            f"A risk is estimated at {outside.iloc[0]:.3f}, so it has no odds ratio. There are too "
            "few patients or events for a model that is linear in the risk."
        )
    return table[table["measure"].isin(measures)].reset_index(drop=True)


def _later_rules(solved: SolvedAnalysis, refit: SolvedAnalysis, index: int) -> np.ndarray:
    """A refit's estimates, with the fit's own blips at the stages after this one."""
    values = refit.values.copy()
    for later in range(index + 1, len(solved.analysis.spec.stages)):
        if len(places := refit.analysis.layout.where(later + 1, "blip")) == len(solved.blip(later)):
            values[places] = solved.blip(later)
    return values


def stage_indices(solved: SolvedAnalysis, stage: int | None) -> Sequence[int]:
    count = len(solved.analysis.spec.stages)
    return range(count) if stage is None else [whole_number("stage", stage, 1, count) - 1]


def by_subgroup(
    cells: list[list[Cell]], risks: Sequence[RisksOf], df: float, measures: list[str], level: float
) -> list[Row]:
    """One stage's rows. Each imputation has its own `risks` and `cells`."""
    if len(set(map(len, cells))) > 1:
        raise InputError("Only some imputations have some of these subgroups. Use a wider by=.")
    groups, rows = [cell.labels.get("group") for cell in cells[0]], dict[int, list[Row]]()
    for group in dict.fromkeys(groups):
        places = [k for k, each in enumerate(groups) if each == group]
        own = [[each[k] for k in places] for each in cells]
        pooled = Pooled.of(
            *zip(*(of(each) for of, each in zip(risks, own, strict=True)), strict=True)
        )
        found = Risks([cell.labels for cell in own[0]], own[0][0].arms, pooled, df, own[0][0].ways)
        rows |= zip(places, found.rows(measures, level), strict=True)
    return [row for place in sorted(rows) for row in rows[place]]


@names_wrong_keywords
def effect_terms(
    solved: SolvedAnalysis, level: float, stage: int | None = None, by: Any = None
) -> pd.DataFrame:
    return named_terms(solved, effect_table(solved, stage, by, level))


def named_terms(solved: SolvedAnalysis, table: pd.DataFrame) -> pd.DataFrame:
    """The risks and their differences in a table of effects, each with a name as its term."""
    table = table[table["measure"].isin(USUAL[:2])].reset_index(drop=True)
    is_contrast, terms = (table["measure"] != "risk").to_numpy(), []
    for k, row in enumerate(table.to_dict("records")):
        name = arm_name(solved.analysis.spec.stages[row["stage"] - 1].treatment, row["arm"])
        if k == 0 or (is_contrast[k - 1] and not is_contrast[k]):
            first = name
        what = f"{name} minus {first}" if is_contrast[k] else name
        terms.append(", ".join([what, *conditions_of(row)]))
    return table[["stage", *FIGURES[:-1]]].assign(term=terms, is_contrast=is_contrast)


def risk_model_covariance(solved: SolvedAnalysis, index: int) -> np.ndarray:
    """The covariance of the coefficients that `probability_models` gives an earlier stage."""
    each = [_RiskModels(part, index, solved.values).coefficients() for part in solved.parts]
    return Pooled.of(*zip(*each, strict=True)).covariance


class _RiskModels:
    """The models behind one stage's risks, if the `rule` of these estimates is followed after it.

    If a rate of 0 may well be larger, `at_limits` has them at the fit and at each upper limit.
    """

    def __init__(self, solved: SolvedAnalysis, index: int, rule: np.ndarray) -> None:
        analysis, is_given = solved.analysis, bool(solved.analysis.settings.method.procedure)
        limits = None if is_given else solved.upper_limits  # A given covariance allows for them.
        self._model, self._index = replace(analysis.settings.model, procedure=None), index
        self._inflation = solved.stage_inflation[index] if solved.has_errors else np.nan
        regime = choices_of(analysis, estimated_arms(analysis, rule))
        study, start = (
            analysis.study._replace(regime=regime),
            solved.estimate.outcome_fit.parameters,
        )
        points = () if limits is None else (start, *limits.parameters)
        with on_host():
            if is_given:
                self.fitted = given_risk_models(self._model, index, study, self._given(solved))
            else:
                self.fitted = risk_models(self._model, index, study, start)
            by_rates, status = resting_on_rates(self._model), self.fitted.status
            self.at_limits = [risk_models(by_rates, index, study, at, True) for at in points]
        if status:
            cause = str(status_names(np.asarray(status)))
            raise FitError(
                f"The model of the risk at stage {index + 1} could not be fitted ({cause}). Give "
                "that stage fewer terms.",
                cause,
            )

    def _given(self, solved: SolvedAnalysis) -> Given:
        """The last stage of a user's method, in standardised units and not yet inflated."""
        study = solved.analysis.study
        own, matrix = solved.analysis.layout.where(len(study.stages)), to_standard(study)
        covariance = np.nan_to_num(solved.covariance[np.ix_(own, own)] / self._inflation)
        return Given(matrix @ solved.values[own], matrix @ covariance @ matrix.T)

    @on_host()
    def coefficients(self) -> tuple[Any, np.ndarray]:
        """The coefficients of the stage's own model, and their covariance."""
        name, design = stage_name(self._index), self.fitted.study.stages[self._index].design
        own, *points = (
            design.to_original @ each.solutions[name].parameters
            for each in (self.fitted, *self.at_limits)
        )
        return own, self.covariance(design.to_original @ self.fitted.influence(name), points)

    @on_host()
    def risks(self, cells: list[Cell]) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's risk under each of its arms, and the covariance of all those."""
        by_rates, arms = resting_on_rates(self._model), len(cells[0].arms)
        means, influences, points = [], [], []
        for cell in cells:
            members: Any = 1.0 * np.bincount(cell.rows, minlength=len(self.fitted.study.counts))
            risks = arm_risks(self._model, self._index, self.fitted, members)
            means.append(np.nan_to_num(risks.means)[:arms])
            influences.append(risks.influence()[:arms])
            moved = (arm_risks(by_rates, self._index, at, members) for at in self.at_limits)
            points.append([each.means[:arms] for each in moved])
        return np.hstack(means), self.covariance(np.vstack(influences), list(np.hstack(points)))

    def covariance(self, influence: Any, at_limits: list[Any]) -> np.ndarray:
        """Like the fit's, it is widened for few clusters and for a rate of 0 that may be larger."""
        covariance = self._inflation * (influence @ influence.T)
        if not at_limits:
            return covariance
        return covariance + boundary_covariance(np.array(at_limits[1:]) - at_limits[0])
