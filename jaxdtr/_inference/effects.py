"""Effects on clinical scales, overall and in subgroups: risks, their differences, odds ratios."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from jaxdtr._common.checks import confidence_level, listing, names_wrong_keywords, whole_number
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import warn, warning_once
from jaxdtr._common.phrases import arm_name, as_term, span_text
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import label_of
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.interpreter import NOT_ELIGIBLE
from jaxdtr._fit.failures import status_names
from jaxdtr._fit.host import on_host
from jaxdtr._fit.intervals import wald, wald_for_rate
from jaxdtr._fit.pooling import Pooled
from jaxdtr._fit.solving import SolvedAnalysis, boundary_covariance
from jaxdtr._inference.assignments import choices_of, estimated_arms
from jaxdtr._model.analysis import Analysis
from jaxdtr.core._equations import Given
from jaxdtr.core._estimators.corrected_outcomes import resting_on_rates
from jaxdtr.core._inference.values import arm_risks, given_risk_models, risk_models
from jaxdtr.core._problem.stages import to_standard
from jaxdtr.core._study import stage_name

_MOST_CELLS = 200
_FIGURES = ("estimate", "std_error", "conf_low", "conf_high")
_TAKEN = ("stage", "group", "arm", "measure", *_FIGURES)
_MOST_VALUES = 10  # of a number, before it is cut at its quartiles


def effect_table(
    solved: SolvedAnalysis,
    stage: int | None = None,
    by: str | Sequence[str] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    confidence_level(level)
    count = len(solved.analysis.spec.stages)
    indices = range(count) if stage is None else [whole_number("stage", stage, 1, count) - 1]
    solved.analysis.require_room("Finding the effects in a study")
    with warning_once():
        cells = {j: [list(_cells(part, j, by)) for part in solved.parts] for j in indices}
    rows = [row for index in indices for row in _stage_rows(solved, index, cells[index], level)]
    table = pd.DataFrame(rows)
    risks = table.loc[table["measure"] == "risk", "estimate"]
    if (outside := risks[(risks <= 0) | (risks >= 1)]).size:
        warn(
            f"A risk is estimated at {outside.iloc[0]:.3f}, so it has no odds ratio. There are too "
            "few patients or events for a model that is linear in the risk."
        )
    labels = [name for name in table if name not in _TAKEN]
    return table[["stage", *labels, *(name for name in _TAKEN[1:] if name in table)]]


@names_wrong_keywords
def effect_terms(
    solved: SolvedAnalysis, level: float, stage: int | None = None, by: Any = None
) -> pd.DataFrame:
    """The risks and their differences, each with a name as its term."""
    table = effect_table(solved, stage, by, level).query("measure != 'odds_ratio'")
    is_contrast, terms = (table["measure"] != "risk").to_numpy(), []
    labels = table.drop(columns=["stage", "arm", "measure", *_FIGURES]).to_dict("records")
    for k, (number, arm) in enumerate(zip(table["stage"], table["arm"], strict=True)):
        name = arm_name(solved.analysis.spec.stages[number - 1].treatment, arm)
        if k == 0 or (is_contrast[k - 1] and not is_contrast[k]):
            first = name
        own = labels[k] if labels else {}
        where = [v if key == "group" else f"{key} = {v}" for key, v in own.items() if pd.notna(v)]
        terms.append(", ".join([f"{name} minus {first}" if is_contrast[k] else name, *where]))
    return (
        table[["stage", *_FIGURES]]
        .assign(term=terms, is_contrast=is_contrast)
        .reset_index(drop=True)
    )


def risk_model_covariance(solved: SolvedAnalysis, index: int) -> np.ndarray:
    """The covariance of the coefficients that `probability_models` gives an earlier stage."""
    each = [_RiskModels(part, index, solved.values).coefficients() for part in solved.parts]
    return Pooled.of(*zip(*each, strict=True)).covariance


Cell = tuple[dict[str, Any], Sequence[Any], np.ndarray]  # its labels, arms and patients' rows


def _cells(solved: SolvedAnalysis, index: int, by: Any) -> Iterator[Cell]:
    analysis = solved.analysis
    table, arms = subgroups(analysis, index, by), analysis.spec.arms(index)
    names = [f"{name}_" if name in _TAKEN else name for name in table]
    parts = table.groupby(list(table), observed=True) if names else [((), table)]
    if len(parts) > _MOST_CELLS:
        raise InputError(f"by= makes {len(parts):,} subgroups, and the limit is {_MOST_CELLS}.")
    for values, part in parts:
        for k, group in analysis.spec.stages[index].choices:
            members = part.index.to_numpy()[analysis.members(index)[k][part.index]]
            labels = {"stage": index + 1, **dict(zip(names, values, strict=True))}
            labels |= {"group": group.condition.name} if group.condition else {}
            if members.size:
                yield labels, [arms[arm] for arm in group.arms], members


def _stage_rows(
    solved: SolvedAnalysis, index: int, cells: list[list[Cell]], level: float
) -> Iterator[dict[str, Any]]:
    """`cells` has each imputation's subgroups, whose members may differ."""
    if len(set(map(len, cells))) > 1:
        raise InputError("Only some imputations have some of these subgroups. Use a wider by=.")
    models = [_RiskModels(part, index, solved.values) for part in solved.parts]
    df = solved.parts[0].stage_df[index]
    for cell in zip(*cells, strict=True):
        labels, arms, _ = cell[0]
        each = [own.risks(rows, len(arms)) for own, (*_, rows) in zip(models, cell, strict=True)]
        for arm, measure, figures in _measures(Pooled.of(*zip(*each, strict=True)), level, df):
            named = dict(zip(_FIGURES, map(float, figures), strict=True))
            yield labels | {"arm": arms[arm], "measure": measure} | named


def _measures(pooled: Pooled, level: float, df: float) -> Iterator[tuple[int, str, Sequence[Any]]]:
    """Each arm's risk, and its risk difference and odds ratio against the first arm.

    Limits of risks and odds ratios are found on the logit and log scales, so they stay in range.
    """
    risks, covariance = pooled.estimates, pooled.covariance

    def delta_method(estimate: Any, slopes: np.ndarray) -> list[Any]:
        error = np.sqrt(max(slopes @ covariance @ slopes, 0))
        columns = wald(estimate, error, level, pooled.df(df, slopes))
        return [columns[name] for name in _FIGURES]

    unit, is_inside = np.eye(len(risks)), (risks > 0) & (risks < 1)
    for k, risk in enumerate(risks):
        figures = delta_method(risk, unit[k])
        if is_inside[k]:
            figures[2:] = wald_for_rate(risk, figures[1], level, pooled.df(df, unit[k]))
        yield k, "risk", figures
    for k in range(1, len(risks)):
        yield k, "risk_difference", delta_method(risks[k] - risks[0], unit[k] - unit[0])
        if not is_inside[[0, k]].all():
            yield k, "odds_ratio", [np.nan] * len(_FIGURES)
            continue
        slopes = (unit[k] - unit[0]) / np.where(is_inside, risks * (1 - risks), 1.0)
        log_ratio, error, *limits = delta_method(logit(risks[k]) - logit(risks[0]), slopes)
        ratio, low, high = np.exp(np.minimum([log_ratio, *limits], 700))
        yield k, "odds_ratio", [ratio, ratio * error, low, high]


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
    def risks(self, rows: np.ndarray, arms: int) -> tuple[np.ndarray, np.ndarray]:
        """The risk of these patients under each of their arms, and the covariance of those."""
        members: Any = 1.0 * np.bincount(rows, minlength=len(self.fitted.study.counts))
        risks, by_rates = (
            arm_risks(self._model, self._index, self.fitted, members),
            resting_on_rates(self._model),
        )
        points = [arm_risks(by_rates, self._index, at, members).means for at in self.at_limits]
        covariance = self.covariance(risks.influence(), points)
        return np.nan_to_num(risks.means)[:arms], covariance[:arms, :arms]

    def covariance(self, influence: Any, at_limits: list[Any]) -> np.ndarray:
        """Like the fit's, it is widened for few clusters and for a rate of 0 that may be larger."""
        covariance = self._inflation * (influence @ influence.T)
        if not at_limits:
            return covariance
        return covariance + boundary_covariance(np.array(at_limits[1:]) - at_limits[0])


def value_label(analysis: Analysis, name: str, code: float) -> Any:
    """What the user calls one value of a coded column."""
    coding = analysis.spec.codings[name]
    if np.isnan(code):
        return "missing"
    if coding.is_presence:
        return "recorded"
    if coding.levels is not None:
        return (*coding.levels, NOT_ELIGIBLE)[int(code)]
    column = Table(analysis.frame)[name]
    is_worded = coding.is_binary and not coding.labels and column.dtype.kind not in "iuf"
    if coding.is_flag or is_worded:
        first = np.argmax(analysis.sample.columns[name] == code)
        return column[analysis.exclusions.kept].iloc[first]
    return next((label for value, label in coding.labels if value == code), label_of(code))


def subgroups(analysis: Analysis, index: int, by: str | Sequence[str] | None) -> pd.DataFrame:
    """An ordered category for each entry of `by`, for the patients who had this stage's choice."""
    texts: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"by must be a column, a condition, or a list of those; not {by!r}.")
    rows = analysis.treated(index)
    categories = {text: _category(analysis, index, text, rows) for text in texts}
    table = pd.DataFrame(categories, np.flatnonzero(rows))
    groups, blip = (
        np.argmax(analysis.members(index), axis=0)[rows],
        analysis.spec.stages[index].blip,
    )
    # A term that also needs another column, such as x:sex, may average to 0 in every subgroup.
    terms = [{c for k, _ in p for c in blip.factors[k].expression.columns} for p in blip.products]
    for text in (text for text in texts if table[text].groupby(groups).nunique().max() > 1):
        names = _parsed(text, Table(analysis.frame)).columns
        for name in names:
            if not any(name in term and term <= set(names) for term in terms):
                warn(_forced_equal(analysis, index, name))
    if lacking := [text for text in texts if table[text].isna().any()]:
        count = f"{table.isna().any(axis=1).sum():,} of stage {index + 1}'s {len(table):,} patients"
        if table.dropna().empty:
            raise InputError(f"{count} lack {listing(lacking)}. Choose another by=.")
        warn(f"{count} lack {listing(lacking)}, and are in no subgroup.")
    return table.dropna()


def _parsed(text: str, table: Table) -> Expression:
    return Expression.parse(f"`{text}`" if text in table else text, table)


def _category(analysis: Analysis, index: int, text: str, rows: np.ndarray) -> pd.Categorical:
    table, codings = Table(analysis.patients), analysis.spec.codings
    expression = _parsed(text, table)
    columns = [table[name] for name in expression.columns]  # A wrong name is refused here.
    unread = [name for name in expression.columns if name not in codings]
    if unread and not expression.is_column:
        raise InputError(
            f"A condition in by= can use only the model's columns, not {listing(unread)}. Add it "
            "to the blip, or put the condition's result in a column of the data."
        )
    _check_subgroup_columns(analysis, index, expression.columns)
    if unread:
        series = columns[0][rows]
        is_number = series.dtype.kind in "fiu" and series.nunique() > _MOST_VALUES
        return _quartiles(series.to_numpy(float)) if is_number else pd.Categorical(series)
    if not expression.is_column:
        codes = expression.holds(analysis.sample.columns, codings, np)[rows]
        if np.isin(codes[~np.isnan(codes)], (0, 1)).all():
            positions = np.nan_to_num(codes, nan=-1).astype(int)
            return pd.Categorical.from_codes(positions, [False, True])
        return _quartiles(codes)
    name = expression.columns[0]
    positions, values = pd.factorize(analysis.sample.columns[name][rows], sort=True)
    if codings[name].is_number and len(values) > _MOST_VALUES:
        return _quartiles(analysis.sample.columns[name][rows])
    labels = pd.Index([value_label(analysis, name, value) for value in values])
    if labels.is_unique:
        return pd.Categorical.from_codes(positions, labels)
    return pd.Categorical(labels.take(positions, fill_value=np.nan))


def _check_subgroup_columns(analysis: Analysis, index: int, names: list[str]) -> None:
    table, settings = Table(analysis.patients), analysis.settings
    later = [*(stage.treatment for stage in settings.stages[index:]), *settings.outcomes]
    for name in names:
        if table.position(name) in map(table.position, later):
            raise InputError(
                f"{name!r} is not known before the decision at stage {index + 1}, so it makes no "
                "subgroup there. Use a covariate or an earlier treatment, or a later stage=."
            )


def _forced_equal(analysis: Analysis, index: int, name: str) -> str:
    spec, stage, term = analysis.spec, analysis.settings.stages[index], as_term(name)
    first = next((k for k in range(len(spec.stages)) if name in spec.columns_used(k)), index)
    if first > index:
        return (
            f"Only stages after stage {index + 1} use {name!r}. If it is measured after that "
            "decision, it makes no subgroup there, and must stay out of that stage's formulas. If "
            "before, the model assumes that the effect does not depend on it."
        )
    formulas = {"blip": stage.blip}
    if name not in analysis.spec.stages[index].treatment_free.columns:
        formulas = {"treatment_free": stage.treatment_free} | formulas
    wider = {k: term if text.strip() == "1" else f"{text} + {term}" for k, text in formulas.items()}
    alone = " alone" * (name in spec.stages[index].blip.columns)
    return (
        f"Stage {index + 1}'s blip does not have {name!r}{alone}, so the model assumes that a "
        f"patient's {analysis.layout.contrast_name} does not depend on it{alone}, and can show an "
        "effect in a subgroup that has none. If it is known before the decision, give that stage "
        f"{', '.join(f'{k}={text!r}' for k, text in wider.items())}."
    )


def _quartiles(values: np.ndarray) -> pd.Categorical:
    """The quartile group of each value, named by the range of values in the group."""
    edges = np.unique(np.nanquantile(values, [0.25, 0.5, 0.75], method="lower"))
    quartile = np.where(np.isnan(values), np.nan, np.searchsorted(edges, values))
    codes, _ = pd.factorize(quartile, sort=True)
    ends = [(values[codes == k].min(), values[codes == k].max()) for k in range(codes.max() + 1)]
    for digits in range(4, 18):
        names = [span_text(low, high, digits) for low, high in ends]
        if len(set(names)) == len(names) and "e+" not in "".join(names):
            break
    return pd.Categorical.from_codes(codes, names)
