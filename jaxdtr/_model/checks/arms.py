"""Arms that some patients could not have had, and codes for those who had no decision to make.

A responder who was not randomised again is often given 0, "continue" or their first arm. Taken as
an arm, that does best, and is advised to everyone. The column of response gives it away, even if no
formula uses it. A column that was made from the treatment marks out arms too, so names and labels
must help to tell the two apart.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import and_list, as_term, as_typed
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._common.regression import chance_of_so_few
from jaxdtr._data.columns.values import Values, key_of, plain
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.sample.coded import CodedTable

_OF_RESPONSE = re.compile(
    r"resp(?!ir)|remi[st]|re.?rand|eligib|abstin|quit(?!line)|succe|improv|recist|lapse|^n?r\d?$"
)
_OF_DOSE = re.compile(r"dos(e|age)|session|pill|attend|adher|active|mg$")
_FILLER = re.compile(r"(cont|stay|maint|same|none|no |not |unchanged|resp|remit).*")
_BY_LUCK = 1e-6
_FEWEST = 5  # patients on each side
_ROWS_CHECKED = 20_000
_MOST_LEVELS, _MOST_VALUES = 6, 12
_SLIPS = 0.06  # the share of patients whose records may break the pattern
_HARM = (
    "If they did not face this decision, the rule compares unlike patients, and earlier stages are "
    "biased."
)


def unoffered_arms(spec: ModelSpec, columns: Columns, rows: Sequence[np.ndarray]) -> Iterator[Note]:
    """A refusal for each stage where some arm clearly never follows an earlier arm, or a status."""
    for index, stage in enumerate(spec.stages):
        given, arms = columns[stage.treatment], spec.arms(index)
        for groups in () if stage.has_options else groupings(spec, index, columns, rows[index]):
            received = [given[members].astype(int) for members in groups.values()]
            counts = np.array([np.bincount(each, minlength=len(arms)) for each in received])
            never = [
                (group, arm)
                for group, arm in np.argwhere(counts == 0)
                if chance_of_so_few(0, counts[group].sum(), counts[:, arm].sum(), counts.sum())
                < BY_LUCK / counts.size
            ]
            if not never:
                continue
            options = {
                condition: [arm for arm, count in zip(arms, row, strict=True) if count]
                for condition, row in zip(groups, counts, strict=True)
            }
            advice = f"Give this stage options={options!r}."
            if max(map(len, options.values())) < 2:
                advice = "Nobody then had a choice, so these data cannot compare the arms."
            yield Note(
                "unoffered_arm",
                f"No patient with {list(groups)[never[0][0]]} got {stage.treatment} = "
                f"{arms[never[0][1]]!r}, among those who have all that the stage needs. If they "
                "could not, the rule advises an impossible arm and earlier stages are biased.",
                advice,
            )
            break


def groupings(
    spec: ModelSpec, index: int, columns: Columns, rows: np.ndarray
) -> Iterator[dict[str, np.ndarray]]:
    """For each column known before a decision, these rows by each of its levels, or its halves."""
    stage, earlier = spec.stages[index], [stage.treatment for stage in spec.stages[:index]]
    for column in dict.fromkeys([*earlier, *stage.treatment_free.columns, *stage.blip.columns]):
        coding, values, name = spec.codings[column], columns[column], as_term(column)
        distinct = np.unique(known := values[rows & ~np.isnan(values)])
        if coding.levels is not None:
            groups = {f"{name} == {v!r}": values == k for k, v in enumerate(coding.levels)}
        elif coding.is_binary or coding.is_flag:
            groups = {name: values == 1, f"not {name}": values == 0}
        elif len(distinct) <= _MOST_VALUES:
            groups = {f"{name} == {v:.15g}": values == v for v in distinct}
        else:
            middle = float(f"{np.median(known):g}")
            groups = {
                f"{name} <= {middle:g}": values <= middle,
                f"{name} > {middle:g}": values > middle,
            }
        groups[f"is.na({name})"] = ~np.any(list(groups.values()), axis=0)
        if len(found := {k: own & rows for k, own in groups.items() if (own & rows).any()}) > 1:
            yield found


class _Split(NamedTuple):
    """A group that a column marks out, and those known to be outside it."""

    condition: str
    opposite: str
    inside: np.ndarray
    outside: np.ndarray


def placeholder_arms(coded: CodedTable) -> Iterator[Note]:
    """A refusal for each stage at which some patients' arm seems to have been no choice.

    Nobody has responded before the first, so a response that goes with its arm is that arm's doing.
    """
    for index, stage in enumerate(coded.settings.stages[1:], 1):
        if not stage.options:
            yield from islice(_at_stage(coded, index), 1)


def _at_stage(coded: CodedTable, index: int) -> Iterator[Note]:
    table, name, follow_up = coded.table, coded.treatments[index], coded.follow_up[index]
    rows = np.flatnonzero(follow_up.decided & follow_up.eligibility.eligible)
    rows, arms = rows[:: max(len(rows) // _ROWS_CHECKED, 1)], coded.codings[name].levels or ()
    given, already = coded.columns[name][rows].astype(int), coded.stages[index].eligible
    before = coded.columns[coded.treatments[index - 1]][rows]
    fillers = _fillers(arms, coded.codings[coded.treatments[index - 1]].levels)
    roles = {table.position(each) for each in (*coded.treatments, *coded.outcomes)}
    for position, header in enumerate(map(plain, table.headers)):
        is_response = bool(_OF_RESPONSE.search(header))
        is_copy = _OF_DOSE.search(header) or (name[1:] and plain(name) in header)
        if position in roles or not (is_response or (fillers and not is_copy)):
            continue
        column = table.at(position).iloc[rows]
        for split in _splits(column, given):
            usual = _arms_without_choice(given, before, split)
            is_own = np.isin(given[split.outside], usual).mean() <= _SLIPS if usual else False
            is_filler = is_own and set(usual) <= set(fillers) and not _is_recoded(column, given)
            if usual and (is_response or is_filler):
                eligible = f"({as_typed(already.source)}) and " if already else ""
                codes = and_list([repr(arms[k]) for k in usual], "or")
                yield Note(
                    "unoffered_arm",
                    f"Patients with {split.condition} have {name} = {codes}, and seem to have had "
                    f"no choice. {_HARM}",
                    f"Then give this stage eligible={eligible + split.opposite!r}.",
                )


def _fillers(arms: Sequence[Any], earlier: Any) -> list[int]:
    """The arms, among three or more, whose labels could mean that nothing was decided."""
    keys, before = list(map(key_of, arms)), set(map(key_of, earlier))

    def is_filler(key: Any) -> bool:
        if isinstance(key, str):
            return bool(_FILLER.fullmatch(key)) or (key in before and before < set(keys))
        return (key == 0 and key not in before) or key in (9, 99, -9, -99)

    return [k for k, key in enumerate(keys) if len(arms) > 2 and is_filler(key)]


def _is_recoded(column: pd.Series, given: np.ndarray) -> bool:
    return bool((pd.Series(given).groupby(pd.factorize(column)[0]).nunique() == 1).all())


def _splits(column: pd.Series, given: np.ndarray) -> Iterator[_Split]:
    """For a number, each side of each arm's range. Otherwise each arm's levels, and each level."""
    name = as_term(column.name)
    with suppress(InputError):  # Dates and lists, in a column that the analysis does not use.
        if column.dtype.kind in "iuf" and column.nunique() > _MOST_LEVELS:
            numbers = column.to_numpy(float, na_value=np.nan)
            for _, own in pd.Series(numbers).dropna().groupby(given[~np.isnan(numbers)]):
                high, low = f"{own.max():.15g}", f"{own.min():.15g}"
                below, above = numbers <= own.max(), numbers >= own.min()
                yield _Split(f"{name} <= {high}", f"{name} > {high}", below, numbers > own.max())
                yield _Split(f"{name} >= {low}", f"{name} < {low}", above, numbers < own.min())
        elif len(levels := (values := Values(column)).levels()) <= _MOST_LEVELS:
            place = values.spread([None if v is None else levels.index(v) for v in values.level_of])
            counts = _crossed(place, given)
            is_usual = counts > (1 - _SLIPS) * counts.sum(axis=1, keepdims=True)
            unions = list(map(np.flatnonzero, is_usual.T))
            for chosen in (*(each for each in unions if len(each) > 1), *np.c_[: len(levels)]):
                named, inside = [levels[k] for k in chosen], np.isin(place, chosen)
                tests = ("in", "not in", named) if named[1:] else ("==", "!=", named[0])
                texts = (f"{name} {test} {tests[2]!r}" for test in tests[:2])
                yield _Split(next(texts), next(texts), inside, ~inside & ~np.isnan(place))


def _arms_without_choice(given: np.ndarray, before: np.ndarray, split: _Split) -> list[int]:
    """The group's arms, if the arm before decides them there and not outside it."""
    if min(split.inside.sum(), split.outside.sum()) < _FEWEST:
        return []
    ours, theirs = (_crossed(before[rows], given[rows]) for rows in split[2:])
    ours = ours[ours.any(axis=1)]
    within, usual = (each.max(axis=1).sum() / max(each.sum(), 1) for each in (ours, theirs))
    is_luck = usual ** (split.inside.sum() - len(ours)) > _BY_LUCK
    is_decided = within >= 1 - _SLIPS > usual + _SLIPS and not is_luck
    return np.unique(ours.argmax(axis=1)).tolist() if is_decided else []


def _crossed(codes: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Patients by code and arm. This is run many times, and pandas' crosstab is slow to start."""
    is_known = ~np.isnan(codes)
    places = codes[is_known].astype(int), given[is_known]
    counts = np.zeros([each.max(initial=0) + 1 for each in places])
    np.add.at(counts, places, 1)
    return counts
