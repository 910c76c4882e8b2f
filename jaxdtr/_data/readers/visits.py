"""From a row for each visit to a row for each patient."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing, names_wrong_keywords
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import warn
from jaxdtr._common.progress import shows_work
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._data.columns.encoding import groups
from jaxdtr._data.columns.numeric import numbers
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import COLUMN_LABELS, VALUE_LABELS, Values, label_of, plain
from jaxdtr._data.readers.files import frame_of

POOLED = "pooled"  # in a frame's attrs: each column whose blanks were lost, with one that has them
_MOST_VISITS = 200
_INSTANCE = "redcap_repeat_instance"
_BOOKKEEPING = (_INSTANCE, "redcap_repeat_instrument")
_AS_LABELLED = dict(zip(("Repeat Instance", "Repeat Instrument"), _BOOKKEEPING, strict=True))
_REDCAP_ARM = re.compile(r"(.+)(?:_arm_| \(Arm )(\d+)(?::.*\)$)?")  # raw, or exported with labels


@names_wrong_keywords
@shows_work
def widen(visits: Any, patient: str, visit: str) -> pd.DataFrame:
    """Turn a table with a row for each visit into one with a row for each patient.

    A column ``x`` becomes ``x_1``, ``x_2`` and so on, after the values of `visit`. One that never
    varies within a patient, blanks aside, keeps its name, unless each patient has it once and at
    differing later visits. If its blanks may mean something, as in a flag that is 1 or empty, it is
    given both ways, and a fit that uses the pooled column warns. A visit at which nobody has ``x``
    gives no column.

    In a REDCap export, the event ``week_12_arm_1`` gives ``x_week_12``, a repeated instrument adds
    its instance number, and several arms add the column ``redcap_arm``. With no events, give
    ``redcap_repeat_instance`` as the visit.

    Parameters
    ----------
    visits : DataFrame or path
    patient, visit : str
        The columns that say whose row it is, and from which visit.

    Returns
    -------
    DataFrame
        Patients are in the order of their first rows. A missed visit is missing.

    Raises
    ------
    InputError
        If two rows give one patient different values at one visit.

    Examples
    --------
    >>> visits = {"id": [7, 7, 8], "week": [1, 2, 1], "age": [50, 50, 61], "x": [3, 4, 5]}
    >>> widen(visits, patient="id", visit="week").columns.tolist()
    ['id', 'age', 'x_1', 'x_2']
    """
    return spread_visits(frame_of(visits), patient, visit)


def spread_visits(
    frame: pd.DataFrame, patient: str, visit: str, both: bool = False
) -> pd.DataFrame:
    """`widen` for a DataFrame.

    With `both`, a column that never varies is also given by visit. New patients may have had only
    one visit, and then nothing varies.
    """
    visit = _AS_LABELLED.get(visit, visit)
    if (table := Table(frame.rename(columns=_AS_LABELLED))).frame.empty:
        raise InputError("The data have no rows.")
    who, suffixes = _patients(table, patient), _suffixes(table, visit)
    passed_over = {table.position(n) for n in (visit, *_BOOKKEEPING) if n in table}
    columns, labels, pooled, described = [], {}, {}, {}
    for position, header in enumerate(table.headers):
        if position in passed_over:
            continue
        spread = dict(_spread(table.at(position), who, suffixes, table[patient], both))
        if header in spread and len(spread) > 1 and not both:
            pooled[header] = list(spread)[1]
        for name, column in spread.items():
            columns.append(column.rename(name))
            if value_labels := table.frame.attrs.get(VALUE_LABELS, {}).get(header):
                labels[name] = value_labels
            if label := table.frame.attrs.get(COLUMN_LABELS, {}).get(header):
                described[name] = label + f" ({name[len(header) + 1 :]})" * (name != header)
    arms = table[visit].astype(str).str.extract(_REDCAP_ARM)[1]
    if arms.nunique() > 1:
        columns += _redcap_arms(arms.astype("Int64").rename("redcap_arm"), who, suffixes, both)
    wide = pd.concat(columns, axis=1)
    if twice := set(wide.columns[wide.columns.duplicated()]):
        raise InputError(f"Widening would give two columns named {listing(twice)}. Rename one.")
    attributes = {VALUE_LABELS: labels, POOLED: pooled, COLUMN_LABELS: described}
    wide.attrs = {key: each for key, each in attributes.items() if each}
    return wide


def _redcap_arms(
    arms: pd.Series, who: np.ndarray, suffixes: pd.Categorical, is_quiet: bool
) -> Iterator[pd.Series]:
    """Each record's first arm, and its arm at each visit if any record is in several."""
    recorded = arms.notna().to_numpy()
    yield _first(arms, who, recorded)
    if not (moved := (arms.groupby(who).nunique() > 1).sum()):
        return
    names = [f"redcap_arm_{suffix}" for suffix in suffixes.categories]
    for code, name in enumerate(names):
        yield _first(arms, who, recorded & (suffixes.codes == code)).rename(name)
    if not is_quiet:
        warn(
            f"{moved:,} record(s) are in more than one REDCap arm, and redcap_arm is only the "
            f"first. For the arm at a visit, use {listing(names)}."
        )


def _patients(table: Table, patient: str) -> np.ndarray:
    ids = table[patient]
    _refuse_blanks(table, patient, np.isnan(groups(ids)))
    # IDs are compared as they are spelt, since "01" and "1" may be two patients.
    return pd.factorize(ids.map(lambda cell: cell.strip() if isinstance(cell, str) else cell))[0]


def _refuse_blanks(table: Table, name: str, blanks: np.ndarray) -> None:
    if blanks.any():
        row = table.frame.index[int(np.argmax(blanks))]
        raise InputError(f"Column {name!r} is missing in row {row}. Fill it in, or drop the row.")


def _suffixes(table: Table, visit: str) -> pd.Categorical:
    """Each row's visit as text. Numbers are put in order, and words stay as they first come."""
    if table[visit].dtype.kind == "M" or table[visit].nunique() > _MOST_VISITS:
        raise InputError(f"Column {visit!r} has dates or very many values. Number the visits.")
    if plain(visit) in _BOOKKEEPING and _INSTANCE in table and table[visit].isna().any():
        # With no events, the row that is not repeated has neither an instrument nor an instance.
        instances = np.nan_to_num(numbers(table[_INSTANCE])).astype(int)
        return pd.Categorical(instances).rename_categories(str)
    values = Values(table[visit])
    is_sorted = values.has_category_type or not values.words()
    levels = values.levels() if is_sorted else values.levels_as_stored()
    places = values.spread([None if v is None else levels.index(v) for v in values.level_of])
    _refuse_blanks(table, visit, np.isnan(places))
    names = [re.sub(r"\s+", "_", _REDCAP_ARM.sub(r"\1", str(level))) for level in levels]
    text = pd.Series(np.array(names, object)[places.astype(int)])
    instances = numbers(table[_INSTANCE]) if _INSTANCE in table else np.full(len(text), np.nan)
    text = text + [f"_{k:g}" if k >= 0 else "" for k in instances]
    return pd.Categorical(text, text.iloc[np.lexsort((instances, places))].unique())


def _spread(
    column: pd.Series, who: np.ndarray, suffixes: pd.Categorical, ids: pd.Series, both: bool
) -> Iterator[tuple[str, pd.Series]]:
    try:
        codes = groups(column)
    except InputError as error:
        raise InputError(f"{error} Leave it out before widening.") from error
    recorded = ~np.isnan(codes)
    cells = pd.DataFrame({"who": who, "visit": suffixes.codes, "value": codes})[recorded]
    if _is_constant(cells, pd.Series(suffixes.codes).groupby(who).min()):
        yield str(column.name), _first(column, who, recorded)
        if not both and not _has_telling_blanks(cells, who, suffixes):
            return
    if (clash := cells.drop_duplicates().duplicated(["who", "visit"])).any():
        row = int(clash.idxmax())
        raise InputError(
            f"Patient {label_of(ids.iloc[row])!r} has two values of {column.name!r} at the visit "
            f"{suffixes[row]!r}, one in row {column.index[row]}. Keep one, or number them apart."
        )
    for code in np.unique(cells["visit"]):
        name = f"{column.name}_{suffixes.categories[code]}"
        yield name, _first(column, who, recorded & (suffixes.codes == code))


def _is_constant(cells: pd.DataFrame, first_visits: pd.Series) -> bool:
    """Whether a column describes the patient and not the visit, so that it needs no suffix.

    It must have one value for each patient. Even so, it is a measurement if each patient has it
    only once, at differing visits that are not all first ones.
    """
    if cells.drop_duplicates(["who", "value"]).duplicated("who").any():
        return False
    is_repeated = cells.drop_duplicates(["who", "visit"]).duplicated("who").any()
    is_at_entry = (cells["visit"].to_numpy() == first_visits[cells["who"]].to_numpy()).all()
    return bool(is_repeated or is_at_entry or cells["visit"].nunique() == 1)


def _has_telling_blanks(cells: pd.DataFrame, who: np.ndarray, suffixes: pd.Categorical) -> bool:
    """Whether pooling a constant column would lose at which visits each patient has it.

    That matters for what is mostly recorded after entry, and wherever a patient's values may agree
    by luck: in a flag, which has only one value, or if few patients have it twice.
    """
    attended = pd.DataFrame({"who": who, "visit": suffixes.codes}).drop_duplicates()
    entry, first = (each.groupby("who")["visit"].min() for each in (attended, cells))
    possible = attended["who"].isin(first.index) & attended["visit"].isin(cells["visit"])
    is_patchy = possible.sum() > len(cells.drop_duplicates(["who", "visit"]))
    is_patchy |= (first > entry[first.index]).any() and first.nunique() > 1
    is_late = (first > entry[first.index]).mean() > 0.5
    is_once_at_entry = (cells["visit"].to_numpy() == entry[cells["who"]].to_numpy()).all()
    repeats = len(cells.drop_duplicates(["who", "visit"])) - len(first)
    luck = (cells["value"].value_counts(normalize=True) ** 2).sum() ** repeats
    is_lucky = luck == 1 or (luck > BY_LUCK and repeats < len(first))
    return bool(is_patchy and not is_once_at_entry and (is_lucky or is_late))


def _first(column: pd.Series, who: np.ndarray, rows: np.ndarray) -> pd.Series:
    """Each patient's first value among these rows."""
    values = column[rows].set_axis(who[rows])
    values.attrs = {}
    return values[~values.index.duplicated()].reindex(range(who.max() + 1))
