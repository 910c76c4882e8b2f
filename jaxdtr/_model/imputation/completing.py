"""Which blanks are gaps, and the tables in which a donor's value fills each."""

from collections.abc import Callable, Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, remark
from jaxdtr._data.columns.encoding import encode
from jaxdtr._data.columns.table import Table
from jaxdtr._model.checks.gaps import check_ineligible_stay
from jaxdtr._model.imputation.matching import Variable, match
from jaxdtr._model.matrices.eligibility import Need, history_needs
from jaxdtr._model.matrices.memory import require_room
from jaxdtr._model.options.impute import Impute
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.coded import CodedTable
from jaxdtr._model.sample.follow_up import needs_of

_FEWEST_RECORDED = 10
_BY_LUCK = 1e-4  # If all of a sequence lack a column with less chance than this, it was by design.
_COPIES = 6  # of each covariate, in one imputation's table, sample and designs


class Completed(NamedTuple):
    """The completed tables, and the number of values that were imputed in each column."""

    frames: list[pd.DataFrame]
    filled: dict[str, int]
    notes: list[Note]


def imputed_frames(
    frame: pd.DataFrame, settings: Settings, option: Impute, screen: Callable[[pd.DataFrame], None]
) -> Completed:
    """Impute, once `screen` has passed a table whose gaps have arbitrary recorded values."""
    coded = CodedTable(Table(frame), settings)
    check_ineligible_stay(coded)
    coded_rows, sequences = np.flatnonzero(coded.weighted), _sequences(coded)[coded.weighted]
    variables = dict(_variables(coded, sequences))
    filled = {name: int(v.gaps.sum()) for name, v in variables.items() if v.gaps.any()}
    if not filled:
        return Completed([frame], {}, [])
    work, hint = f"Fitting {option.imputations:,} imputations", "Ask for fewer."
    require_room(work, _COPIES * option.imputations, len(frame), 2 * len(variables), hint)

    def completed(*donors: np.ndarray) -> pd.DataFrame:
        table = frame.copy(deep=False)
        for (name, variable), rows in zip(variables.items(), donors, strict=True):
            if name in filled:
                position, source = coded.table.position(name), np.arange(len(frame))
                source[coded_rows[variable.gaps]] = coded_rows[rows]
                table.isetitem(position, frame.iloc[:, position].array.take(source))
        return table

    arbitrary = [(np.flatnonzero(~np.isnan(v.values)), v.gaps.sum()) for v in variables.values()]
    screen(completed(*starmap(np.resize, arbitrary)))
    outcome = _outcome_columns(coded)[coded.weighted]
    matches = match(list(variables.values()), outcome, sequences, option.imputations, option.seed)
    frames = list(map(completed, *matches.donors))
    finding = (
        f"{matches.borrowed:,} of the {sum(filled.values()):,} gaps are in sequences of arms that "
        "are too small to impute within. They were imputed from all the patients, with a mean and "
        "a slope on the outcome for each sequence."
    )
    return Completed(frames, filled, [remark("borrowed_donors", finding)] * bool(matches.borrowed))


def _sequences(coded: CodedTable) -> np.ndarray:
    """A code for each patient's path: the arm, if any, and the group of options at each stage."""
    arms = [np.nan_to_num(coded.columns[name], nan=-1) for name in coded.treatments]
    groups = [rows for each in coded.eligibilities for rows in (*each.groups, each.is_settled)]
    return (
        1.0 * np.unique(np.column_stack([*arms, *groups]), axis=0, return_inverse=True)[1].ravel()
    )


def _needs(coded: CodedTable) -> Iterator[Need]:
    """What each patient was meant to have, at the decisions that they reached."""
    others = needs_of(coded.settings, coded.formulas, coded.outcomes)
    for j, (name, eligibility) in enumerate(
        zip(coded.treatments, coded.eligibilities, strict=True)
    ):
        reached = ~np.isnan(coded.columns[name]) & ~eligibility.is_settled
        yield from history_needs(coded.stages, coded.eligibilities, j, reached)
        facing = reached & eligibility.eligible
        yield from ((column, facing) for column in (*others.decision[j], *others.staying[j]))
    yield from ((column, reached) for column in (*others.outcome, *others.validation))


def _variables(coded: CodedTable, sequences: np.ndarray) -> Iterator[tuple[str, Variable]]:
    """Every covariate, among the patients who have weight."""
    deciding = {name for stage in coded.stages for c in stage.conditions for name in c.columns}
    needs, paths = list(_needs(coded)), sequences.astype(int)
    for name, coding in coded.codings.items():
        if coding.is_treatment or coding.is_presence or name in coded.outcomes:
            continue
        values = encode(coded.table[name], coding)[coded.weighted]
        wanted = [rows for column, rows in needs if column == name and name not in deciding]
        is_needed = np.any([~coded.everyone, *wanted], axis=0)[coded.weighted]
        gaps, recorded = is_needed & np.isnan(values), ~np.isnan(values)
        if gaps.any() and recorded.sum() < _FEWEST_RECORDED:
            raise InputError(
                f"Column {name!r} has {recorded.sum() or 'no'} recorded value(s), which is too few "
                "to impute it from. Leave it out of the formulas."
            )
        lacking, having = np.bincount(paths, gaps), np.bincount(paths, recorded)
        elsewhere = (lacking.sum() - lacking + 1) / (lacking.sum() - lacking + having.sum() + 2)
        is_unmeant = (having == 0) & (lacking >= _FEWEST_RECORDED) & (elsewhere**lacking < _BY_LUCK)
        is_category = name in coded.categories or not coding.is_number or coding.is_binary
        yield name, Variable(values, is_category, gaps & ~is_unmeant[paths])


def _outcome_columns(coded: CodedTable) -> np.ndarray:
    """Each patient's outcome score, then who has none, and whatever else bears on every column.

    The score is the verified outcome, or else its mean in the verified with the same readings.
    """
    settings, measures = coded.settings, coded.measures
    blank = np.nan * coded.everyone
    truth = blank if settings.outcome is None else measures[settings.outcome]
    readings = pd.DataFrame({"none": blank} | {k: measures[k] for k in settings.surrogate})
    alike = pd.Series(truth).groupby([readings[k].fillna(-1) for k in readings])
    verified, successes = alike.transform("count"), alike.transform("sum")
    has_both = (verified > 0) & readings.notna().any(axis=1)
    score = ((successes + 0.5) / (verified + 1)).where(has_both, readings.mean(axis=1)).to_numpy()
    score = np.where(np.isnan(truth), score, truth)
    settled = coded.eligibilities[-1].settled
    score = np.where(settled >= 0, settled, score)
    columns = [np.nan_to_num(score, nan=0.5), np.isnan(score)]
    if getattr(
        settings.not_at_random, "asked", None
    ):  # Giving no sample then tells of the outcome.
        columns.append(np.isnan(truth) & (readings == settings.good_outcome).any(axis=1))
    if settings.weights:
        columns.append(np.nan_to_num(measures[settings.weights]))
    return np.column_stack(columns).astype(float)
