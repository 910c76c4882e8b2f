"""The arms that a regime gives the study's patients: estimated, fixed, or a user's rule."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.encoding import encode
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import Values
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.offers import UNCHANGED, Arms
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.matrices.layout import Rules
from jaxdtr._model.options.as_assigned import AS_ASSIGNED


def estimated_arms(analysis: Analysis, rule: Rules) -> Arms:
    sign = analysis.settings.direction
    return [analysis.arm_table(index).best(own, sign) for index, own in enumerate(rule)]


@dataclass(frozen=True)
class ByGroup:
    """A regime's entry for a stage: the position of the arm for each group of its options."""

    arms: tuple[int, ...]

    def given_to(self, analysis: Analysis, index: int) -> Any:
        """Each patient's arm, on the host or traced. It is `UNCHANGED` if they had no choice."""
        groups = [analysis.treated(index) & members for members in analysis.members(index)]
        return analysis.xp.select(groups, list(self.arms), UNCHANGED)


def per_stage(regime: Any, stages: int) -> list[Any]:
    """One entry for each stage: None for the estimated rule, arms, or a function."""
    if hasattr(regime, "recommend"):  # a fit, or a saved regime
        # A rule is valued as it stands, for everyone in this study.
        advise = partial(regime.recommend, accept="far_patient")
        return [lambda rows, j=j: advise(rows, j + 1)["treatment"] for j in range(stages)]
    entries = list(regime) if isinstance(regime, list | tuple) else [regime] * stages
    if len(entries) != stages:
        raise InputError(f"A regime needs one entry for each of the {stages} stage(s).")
    return entries


def is_the_estimated(solved: SolvedAnalysis, regime: Any) -> bool:
    """Whether `regime` agrees with the estimated rule for everyone who has followed it so far."""
    analysis = solved.analysis
    estimated, is_following = estimated_arms(analysis, solved.rule), analysis.weights > 0
    for index, arms in enumerate(regime_arms(analysis, regime, estimated)):
        chosen = is_following & analysis.treated(index)
        if (arms != estimated[index])[chosen].any():
            return False
        is_following = is_following & ~(chosen & (given_arms(analysis, index) != arms))
    return True


def regime_arms(analysis: Analysis, regime: Any, estimated: Arms) -> Arms:
    """The arms that a regime gives each patient, where an entry of None means `estimated`.

    An unavailable arm is an error, unless the patient has already departed from the regime. Such a
    patient gets the first available arm.
    """
    spec, chosen, is_following = analysis.spec, [], analysis.weights > 0
    for index, entry in enumerate(per_stage(regime, len(spec.stages))):
        arms, treated = np.array(estimated[index]), analysis.treated(index)
        # The last column is for `UNCHANGED`, which anyone can have.
        available = np.column_stack([analysis.arm_table(index).available, treated])
        if isinstance(entry, ByGroup):
            arms[treated] = entry.given_to(analysis, index)[treated]
        elif callable(entry):
            arms[treated] = _apply_rule(analysis, index, entry)
        elif entry is not None:
            listed = list(entry) if isinstance(entry, list | tuple) else [entry]
            what = f"The arm for stage {index + 1}"
            if isinstance(entry, Mapping):
                raise InputError(
                    f"{what} cannot be a dict of chances. To leave it as it was randomised, give "
                    "jaxdtr.AS_ASSIGNED."
                )
            wanted = [UNCHANGED if a is AS_ASSIGNED else spec.arm(index, a, what) for a in listed]
            arms[treated] = np.array(wanted)[available[:, wanted].argmax(axis=1)][treated]
        barred = treated & ~available[np.arange(len(arms)), arms]
        if (barred & is_following).any():
            row = int(np.argmax(barred & is_following))
            raise InputError(
                f"At stage {index + 1} the regime gives {spec.arms(index)[arms[row]]!r} to row "
                f"{analysis.index[row]}, who could not have it. For that stage, give a function, "
                "or a list of arms of which each patient gets the first available."
            )
        chosen.append(np.where(barred, available.argmax(axis=1), arms))
        is_following = is_following & ~(treated & ~agrees_at(analysis, index, arms))
    return chosen


def _apply_rule(analysis: Analysis, index: int, rule: Any) -> np.ndarray:
    spec, patients = analysis.spec, analysis.patients[analysis.treated(index)]
    labels, name = _advice(analysis, index, rule, patients), spec.stages[index].treatment
    reordered = isinstance(labels, pd.Series) and not labels.index.equals(patients.index)
    if np.shape(labels) != (len(patients),) or reordered:
        raise InputError(f"The rule for {name!r} must return one arm for each row, in order.")
    series = pd.Series(np.asarray(labels), patients.index, name=f"the rule for {name}")
    is_given, arms = (
        ~series.astype(object).isin([AS_ASSIGNED]).to_numpy(),
        np.full(len(series), 1.0 * UNCHANGED),
    )
    arms[is_given] = encode(series[is_given].infer_objects(), spec.codings[name])
    if np.isnan(arms).any():
        raise InputError(f"The rule for {name!r} gave no arm for {np.isnan(arms).sum():,} row(s).")
    return arms


def _advice(analysis: Analysis, index: int, rule: Any, patients: pd.DataFrame) -> Any:
    """Call a rule on what is known before its decision."""
    settings, table = analysis.settings, Table(patients)
    later = [stage.treatment for stage in settings.stages[index:]]
    hidden = {table.position(name) for name in (*later, *settings.outcomes)}
    visible = [k for k in range(patients.shape[1]) if k not in hidden]
    try:
        return _by_labels_or_codes(rule, patients.iloc[:, visible].copy())
    except (KeyError, AttributeError, NameError, InputError) as error:
        for name in (table.headers[k] for k in sorted(hidden)):
            if repr(name) in str(error):
                raise InputError(
                    f"The rule for {later[0]!r} reads {name!r}, which is not known before that "
                    "decision. A rule may use earlier treatments and covariates, but not its own "
                    "treatment, a later one or an outcome."
                ) from error
        raise


def _by_labels_or_codes(rule: Any, patients: pd.DataFrame) -> Any:
    """Call a rule with labelled columns as their labels, or as their codes if it expects those.

    To pandas a labelled column is its labels, so ``== 1`` is never true of it. A rule that fails on
    the labels, or answers the same when they are disguised, is given the codes.
    """
    table = Table(patients)
    columns = {k: table.at(k) for k in range(patients.shape[1])}
    labelled = {
        k: s for k, s in columns.items() if s.dtype == "category" and Values(s).value_labels
    }

    def answer(change: Callable[[pd.Series], Any]) -> Any:
        changed = patients.copy()
        for position, series in labelled.items():
            changed.isetitem(position, change(series))
        return rule(changed)

    def codes(series: pd.Series) -> pd.Series:
        return series.astype(object).map(lambda cell: getattr(cell, "codes", [cell])[0])

    def disguised(series: pd.Series) -> pd.Series:
        return series.cat.rename_categories("{}?".format)

    try:
        arms = rule(patients.copy())
    except TypeError:
        return answer(codes) if labelled else rule(patients)
    with suppress(Exception):  # A rule that fails on disguised labels was using the labels.
        if labelled and np.array_equal(arms, answer(disguised)):
            return answer(codes)
    return arms


def given_arms(analysis: Analysis, index: int) -> np.ndarray:
    return analysis.sample.columns[analysis.spec.stages[index].treatment]


def agrees_at(analysis: Analysis, index: int, arms: np.ndarray) -> np.ndarray:
    return (arms == given_arms(analysis, index)) | (arms == UNCHANGED)


def followed(solved: SolvedAnalysis, regime: Any) -> pd.DataFrame:
    """Who followed a regime. It is not known of a patient for whom the imputations disagree."""
    table, *others = (_followed(part.analysis, regime, solved.rule) for part in solved.parts)
    for name in table if others else ():
        if (
            differs := np.any([table[name].ne(o[name]).fillna(False) for o in others], axis=0)
        ).any():
            table[name] = table[name].astype("boolean").mask(differs)
    return solved.analysis.by_patient(table, solved.analysis.weights > 0)


def _followed(analysis: Analysis, regime: Any, rule: Rules) -> pd.DataFrame:
    chosen = regime_arms(analysis, regime, estimated_arms(analysis, rule))
    table = pd.DataFrame()
    for index, arms in enumerate(chosen):
        given = given_arms(analysis, index)
        agrees = pd.array(agrees_at(analysis, index, arms), dtype="boolean")
        agrees[~analysis.treated(index) | np.isnan(given)] = pd.NA
        table[f"stage{index + 1}"] = agrees
    table["all_stages"] = table.fillna(True).all(axis=1).astype(bool)
    stages = analysis.sample.follow_up
    is_lost = np.any([~(each.decided | each.is_settled) for each in stages], axis=0)
    if (is_unknown := is_lost & table["all_stages"]).any():
        table["all_stages"] = table["all_stages"].astype("boolean").mask(is_unknown)
    return table
