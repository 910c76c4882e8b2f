"""Noticing a code that stands in a treatment's column for patients who had no decision to make.

A responder who was not randomised again is often given 0, "continue" or their first arm. Taken as
an arm, that does best, and is advised to everyone. The column of response then gives it away, even
though no formula uses it.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import and_list, as_term, as_typed
from jaxdtr._data.columns.values import Values, is_numeral, plain
from jaxdtr._model.sample.coded import CodedTable

_OF_RESPONSE = re.compile(r"resp(?!ir)|remi[st]|re.?rand|eligib|^n?r\d?$")
_BY_LUCK = 1e-6
_FEWEST = 5  # patients on each side
_ROWS_CHECKED = 20_000
_MOST_LEVELS = 5
_SLIPS = 0.02  # the share of patients whose records may break the pattern


def placeholder_arms(coded: CodedTable) -> Iterator[Note]:
    """A warning for each stage at which some column marks out patients whose arm was no choice."""
    for index, stage in enumerate(coded.settings.stages):
        if not stage.options:
            yield from islice(_at_stage(coded, index), 1)


def _at_stage(coded: CodedTable, index: int) -> Iterator[Note]:
    table, name, follow_up = coded.table, coded.treatments[index], coded.follow_up[index]
    rows = np.flatnonzero(follow_up.decided & follow_up.eligibility.eligible)
    rows, arms = rows[:: max(len(rows) // _ROWS_CHECKED, 1)], coded.codings[name].levels or ()
    given = coded.columns[name][rows]
    before = coded.columns[coded.treatments[index - 1]][rows] if index else 0 * given
    roles = {table.position(each) for each in (*coded.treatments, *coded.outcomes)}
    words = [plain(word) for word in (name, *arms) if not is_numeral(word) and plain(word)[1:]]
    for position, header in enumerate(map(plain, table.headers)):
        is_response = bool(_OF_RESPONSE.search(header))
        # A column that was made from the treatment marks its arms too, and is named after them.
        may_be_response = index and len(arms) > 2 and not any(word in header for word in words)
        if position in roles or not (is_response or may_be_response):
            continue
        for condition, opposite, spared in _splits(table.at(position).iloc[rows], given):
            if _had_no_choice(given, before, spared, is_response):
                usual = np.bincount(given[spared].astype(int)) > _SLIPS * spared.sum()
                codes = and_list([repr(arms[k]) for k in np.flatnonzero(usual)], "or")
                already = coded.stages[index].eligible
                eligible = f"({as_typed(already.source)}) and {opposite}" if already else opposite
                yield Note(
                    "unoffered_arm",
                    f"Patients with {condition} have {name} = {codes}, and seem to have had no "
                    "choice. If they did not face this decision, the rule compares unlike "
                    "patients, and earlier stages are biased.",
                    f"Then give this stage eligible={eligible!r}.",
                )


def _splits(column: pd.Series, given: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """Groups that a column marks out: the condition, its opposite, and who meets it."""
    name = as_term(column.name)
    with suppress(InputError):  # Dates and lists, in a column that the analysis does not use.
        if column.dtype.kind in "iuf" and column.nunique() > _MOST_LEVELS:
            for arm in np.unique(given):
                for sign, against, end in (("<=", ">", np.nanmax), (">=", "<", np.nanmin)):
                    numbers = column.to_numpy(float, na_value=np.nan)
                    if np.isfinite(own := numbers[given == arm]).any():
                        cut = end(own)
                        meets = numbers <= cut if sign == "<=" else numbers >= cut
                        yield f"{name} {sign} {cut:.15g}", f"{name} {against} {cut:.15g}", meets
        elif len((values := Values(column)).levels()) <= _MOST_LEVELS:
            for level in values.levels():
                meets = values.spread([each == level for each in values.level_of]) == 1
                yield f"{name} == {level!r}", f"{name} != {level!r}", meets


def _had_no_choice(
    given: np.ndarray, before: np.ndarray, spared: np.ndarray, is_response: bool
) -> bool:
    """Whether the arm before decides the `spared` patients' arm, and not the others' too.

    Unless the column is known to be one of response, nobody else may have their arms either.
    """
    if min(spared.sum(), (~spared).sum()) < _FEWEST:
        return False
    ours, theirs = (pd.crosstab(before[rows], given[rows]) for rows in (spared, ~spared))
    if ours.max(axis=1).sum() < (1 - _SLIPS) * spared.sum():
        return False
    is_shared = np.isin(given[~spared], ours.idxmax(axis=1))
    usual = theirs.max(axis=1).sum() / (~spared).sum()
    is_luck = usual ** (spared.sum() - len(ours)) > _BY_LUCK
    return usual < 1 - _SLIPS and not is_luck and (is_response or is_shared.mean() <= _SLIPS)
