"""R's files, of which only the chosen data frame is converted. They may hold models and code."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import import_extra
from jaxdtr._data.columns.values import Label
from jaxdtr._data.readers.packages import FileTable, Labels, as_category, choose

Convert = Callable[[Any], Any]  # from one of R's objects to Python's


def read_r(file: Path, encoding: str | None, name: str | int | None) -> FileTable:
    rdata = import_extra("rdata", "r", "Reading R's files")

    def convert(thing: Any) -> Any:
        alone = rdata.parser.RData(parsed.versions, parsed.extra, thing)
        return rdata.conversion.convert(alone, _R_CLASSES, default_encoding=encoding)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of each class that it leaves as it is.
        parsed = rdata.parser.parse_file(file)
        objects = {"": parsed.object} if parsed.object.tag is None else _tagged(parsed.object)
        frames = {key or file.stem: each for key, each in _data_frames(objects, convert)}
        # A data frame of a workspace is the default, whatever the lists beside it hold.
        outer = {key: each for key, each in frames.items() if key in objects}
        chosen = frames[choose(outer if outer and name is None else frames, name, "data frame")]
        frame, labels, own = convert(chosen), {}, {}
        for position, column in enumerate(chosen.value):
            attributes = _tagged(column.attributes)
            if "label" in attributes:  # as haven and Hmisc give
                own[frame.columns[position]] = " ".join(map(str, convert(attributes["label"])))
            if "levels" not in attributes:
                frame.isetitem(
                    position, _without_missing(frame.iloc[:, position], attributes, convert)
                )
                labels[frame.columns[position]] = _value_labels(attributes, convert)
        return FileTable(frame, {header: each for header, each in labels.items() if each}, own)


def _data_frames(objects: dict[str, Any], convert: Convert) -> Iterator[tuple[str, Any]]:
    """Each data frame among these objects or in their plain lists, named as R would reach it."""
    for name, thing in objects.items():
        attributes = _tagged(thing.attributes)
        if _is_data_frame(thing):
            yield name, thing
        elif thing.info.type.name == "VEC" and "class" not in attributes:
            names = (
                convert(attributes["names"]) if "names" in attributes else [""] * len(thing.value)
            )
            keys = [f"{name}${key or k}".lstrip("$") for k, key in enumerate(names, 1)]
            yield from _data_frames(dict(zip(keys, thing.value, strict=True)), convert)


def _without_missing(column: pd.Series, attributes: dict[str, Any], convert: Convert) -> pd.Series:
    """The column less the codes that SPSS declared missing, which haven keeps as attributes."""
    if "na_values" in attributes:
        column = column.mask(column.isin(list(_r_column(convert(attributes["na_values"])))))
    if "na_range" in attributes:
        column = column.mask(column.between(*_r_column(convert(attributes["na_range"]))))
    return column


def _value_labels(attributes: dict[str, Any], convert: Convert) -> Labels:
    """The labels that haven, sjlabelled or foreign gave a column: a vector of codes, with names."""
    codes = attributes.get("labels") or attributes.get("value.labels")
    if codes is None or "names" not in (own := _tagged(codes.attributes)):
        return {}
    return dict(zip(_r_column(convert(codes)).tolist(), convert(own["names"]), strict=True))


def _tagged(pairs: Any) -> dict[str, Any]:
    """R's linked list of named objects, as a dict."""
    objects = {}
    while pairs is not None and pairs.tag is not None:
        symbol = pairs.tag.referenced_object or pairs.tag
        objects[symbol.value.value.decode(errors="replace")], pairs = pairs.value
    return objects


def _is_data_frame(thing: Any) -> bool:
    classes = _tagged(thing.attributes).get("class")
    return classes is not None and any(name.value == b"data.frame" for name in classes.value)


def _r_column(vector: Any) -> pd.Series:
    """An R vector as a Series.

    rdata gives a named vector as an xarray, and one of integers or logicals as a masked array.
    """
    if isinstance(vector, pd.Series):
        return vector
    if isinstance(vector, dict):
        vector = list(vector.values())
    vector = getattr(vector, "values", vector)
    if isinstance(vector, np.ma.MaskedArray):
        return pd.Series(np.ma.filled(vector.astype(float), np.nan))
    if isinstance(vector, np.ndarray) and vector.shape[1:] in ((), (1,)):  # as scale() gives
        return pd.Series(vector.ravel())
    return pd.Series([[cell] for cell in vector])  # refused only if it is used


def _r_frame(columns: Any, attributes: Any) -> pd.DataFrame:
    series = {str(name): _r_column(vector) for name, vector in columns.items()}
    # rdata keeps one of the columns that share a name. Repeated, it is refused if it is used.
    return pd.DataFrame(series)[[str(name) for name in attributes["names"]]]


def _r_factor(codes: Any, attributes: Any) -> pd.Series:
    """A factor as a category. An NA level, which R's ``addNA`` makes, is read as missing."""
    named = [level is not None for level in attributes["levels"]]
    places = np.array([-1, *np.where(named, np.cumsum(named) - 1, -1)])
    levels = [Label.of(str(level)) for level in attributes["levels"] if level is not None]
    rows = _r_column(codes).fillna(0).to_numpy(int)
    return as_category(places[rows], levels, "ordered" in attributes["class"])


def _r_times(unit: Any, numbers: Any, _: Any) -> pd.Series:
    """Dates or times. R's ``min`` of no dates is infinite, which is read as missing."""
    column = _r_column(numbers)
    return pd.to_datetime(column.where(np.isfinite(column)), unit=unit, errors="coerce")


def _r_long_integers(doubles: Any, _: Any) -> pd.Series:
    """R's 64-bit integers, which bit64 stores in the bits of doubles, with the lowest as NA."""
    whole = pd.Series(np.asarray(doubles, float).view(np.int64), dtype="Int64")
    return whole.mask(whole == np.iinfo(np.int64).min)


_R_CLASSES = {
    "data.frame": _r_frame,
    "factor": _r_factor,
    "integer64": _r_long_integers,
    "Date": partial(_r_times, "D"),
    "POSIXct": partial(_r_times, "s"),
}
