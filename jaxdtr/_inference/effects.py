"""Effects on clinical scales, overall and in subgroups: risks, their differences, odds ratios."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from jaxdtr._common.checks import confidence_level, listing
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import warn
from jaxdtr._common.phrases import span_text
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import label_of
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.interpreter import NOT_ELIGIBLE
from jaxdtr._fit.batch.kernel import call
from jaxdtr._fit.failures import status_names
from jaxdtr._fit.intervals import wald, wald_for_rate
from jaxdtr._fit.padding import pad_columns, pad_study, tuning_for
from jaxdtr._fit.solving import SolvedAnalysis, boundary_covariance
from jaxdtr._inference.assignments import choices_of, estimated_arms
from jaxdtr._model.analysis import Analysis
from jaxdtr.core._estimators.corrected_outcomes import resting_on_rates
from jaxdtr.core._inference.values import RiskTask, risks_at, risks_with_covariance

_CELLS_AT_ONCE = 4  # so that any subgroups share one compilation, and memory stays bounded
_MOST_CELLS = 200
_FIGURES = ("estimate", "std_error", "conf_low", "conf_high")
_TAKEN = ("stage", "group", "arm", "measure", *_FIGURES)
_MOST_VALUES = 10  # of a number, before it is cut at its quartiles


def effect_table(
    solved: SolvedAnalysis, indices: Sequence[int], by: str | Sequence[str] | None, level: float
) -> pd.DataFrame:
    confidence_level(level)
    cells = {index: list(_cells(solved, index, by)) for index in indices}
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


def risk_model_covariance(solved: SolvedAnalysis, index: int) -> np.ndarray:
    """The covariance of the coefficients that `probability_models` gives an earlier stage."""
    return _estimate(solved, index, None)[1]


Cell = tuple[dict[str, Any], Sequence[Any], np.ndarray]  # its labels, arms and patients


def _cells(solved: SolvedAnalysis, index: int, by: Any) -> Iterator[Cell]:
    analysis = solved.analysis
    table, arms = subgroups(analysis, index, by), analysis.spec.arms(index)
    names = [f"{name}_" if name in _TAKEN else name for name in table]
    parts = table.groupby(list(table), observed=True) if names else [((), table)]
    if len(parts) > _MOST_CELLS:
        raise InputError(f"by= makes {len(parts):,} subgroups, and the limit is {_MOST_CELLS}.")
    for values, part in parts:
        for k, group in analysis.spec.stages[index].choices:
            members = np.zeros(len(analysis.weights), bool)
            members[part.index] = analysis.members(index)[k][part.index]
            labels = {"stage": index + 1, **dict(zip(names, values, strict=True))}
            labels |= {"group": group.condition.name} if group.condition else {}
            if members.any():
                yield labels, [arms[arm] for arm in group.arms], members


def _stage_rows(
    solved: SolvedAnalysis, index: int, cells: list[Cell], level: float
) -> Iterator[dict[str, Any]]:
    df = solved.blip_df(index)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        some = cells[start : start + _CELLS_AT_ONCE]
        marks = np.zeros((_CELLS_AT_ONCE, len(solved.analysis.weights)))
        marks[: len(some)] = [members for *_, members in some]
        risks, covariance = _estimate(solved, index, marks)
        for k, (labels, arms, _) in enumerate(some):
            cell = k * len(risks) // _CELLS_AT_ONCE + np.arange(len(arms))
            measures = _measures(risks[cell], covariance[np.ix_(cell, cell)], level, df)
            for arm, measure, figures in measures:
                named = dict(zip(_FIGURES, map(float, figures), strict=True))
                yield labels | {"arm": arms[arm], "measure": measure} | named


def _measures(
    risks: np.ndarray, covariance: np.ndarray, level: float, df: float
) -> Iterator[tuple[int, str, Sequence[Any]]]:
    """Each arm's risk, and its risk difference and odds ratio against the first arm.

    Limits of risks and odds ratios are found on the logit and log scales, so they stay in range.
    """

    def delta_method(estimate: Any, slopes: np.ndarray) -> list[Any]:
        error = np.sqrt(max(slopes @ covariance @ slopes, 0))
        columns = wald(estimate, error, level, df)
        return [columns[name] for name in _FIGURES]

    unit, is_inside = np.eye(len(risks)), (risks > 0) & (risks < 1)
    for k, risk in enumerate(risks):
        figures = delta_method(risk, unit[k])
        if is_inside[k]:
            figures[2:] = wald_for_rate(risk, figures[1], level, df)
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


def _estimate(
    solved: SolvedAnalysis, index: int, cells: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The risks in these cells, or with none the risk model's coefficients, and their covariance.

    Like the fit's, it is widened for few clusters and for a rate of 0 that may well be larger.
    """
    analysis, model = solved.analysis, solved.analysis.settings.model
    study, rule = pad_study(analysis.study), estimated_arms(analysis, solved.values)
    chosen, cells = pad_columns((choices_of(analysis, rule), cells), len(study.counts))
    task = RiskTask(chosen, solved.estimate.outcome_fit.parameters, cells)  # type: ignore[arg-type]
    run = partial(call, tuning=tuning_for(study))
    values, covariance, status = run(risks_with_covariance, (model, index), study, task)
    if status:
        cause = str(status_names(np.asarray(status)))
        raise FitError(
            f"The model of the risk at stage {index + 1} could not be fitted ({cause}). Give that "
            "stage fewer terms.",
            cause,
        )
    blips = analysis.layout.where(index + 1, "blip")
    covariance = covariance * np.max(solved.cluster_correction.inflation[blips])
    if (limits := solved.upper_limits) is None:
        return values, covariance
    static = resting_on_rates(model), index
    points = task.start, *limits.parameters
    start, *moved = (run(risks_at, static, study, task._replace(start=at)) for at in points)
    return values, covariance + boundary_covariance(np.array(moved) - start)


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
    if lacking := [text for text in texts if table[text].isna().any()]:
        count = f"{table.isna().any(axis=1).sum():,} of stage {index + 1}'s {len(table):,} patients"
        if table.dropna().empty:
            raise InputError(f"{count} lack {listing(lacking)}. Choose another by=.")
        warn(f"{count} lack {listing(lacking)}, and are in no subgroup.")
    return table.dropna()


def _category(analysis: Analysis, index: int, text: str, rows: np.ndarray) -> pd.Categorical:
    table, codings = Table(analysis.patients), analysis.spec.codings
    quoted = f"`{text}`" if text in table else text
    expression = Expression.parse(quoted, table)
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
    table, spec, settings = Table(analysis.patients), analysis.spec, analysis.settings
    later = [*(stage.treatment for stage in settings.stages[index:]), *settings.outcomes]
    for name in names:
        if table.position(name) in map(table.position, later):
            raise InputError(
                f"{name!r} is not known before the decision at stage {index + 1}, so it makes no "
                "subgroup there. Use a covariate or an earlier treatment, or a later stage=."
            )
        if name not in spec.columns_used(index):
            warn(
                f"Stage {index + 1}'s model does not have {name!r}, so it assumes that the effect "
                "does not depend on it. Add it to that stage's blip to find out."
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
