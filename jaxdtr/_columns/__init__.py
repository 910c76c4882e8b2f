"""The one set of rules for what a column's values mean, whether from a file or a frame."""

from jaxdtr._columns.accidents import doubts, refuse_missing_code
from jaxdtr._columns.coding import Coding, position_in
from jaxdtr._columns.encoding import covariate_coding, encode, groups, treatment_coding
from jaxdtr._columns.labels import (
    MISSING_TEXT,
    NUMBER,
    Label,
    key_of,
    label_of,
    means_missing,
    plain,
    spelling,
    truth_of,
)
from jaxdtr._columns.missing import MissingValues, blank, blank_column, is_declared, without_levels
from jaxdtr._columns.numeric import as_floats, numbers
from jaxdtr._columns.table import Table, as_frame
from jaxdtr._columns.values import VALUE_LABELS, Values, check_level_count
from jaxdtr._columns.zero_one import outcomes

__all__ = [
    "MISSING_TEXT",
    "NUMBER",
    "VALUE_LABELS",
    "Coding",
    "Label",
    "MissingValues",
    "Table",
    "Values",
    "as_floats",
    "as_frame",
    "blank",
    "blank_column",
    "check_level_count",
    "covariate_coding",
    "doubts",
    "encode",
    "groups",
    "is_declared",
    "key_of",
    "label_of",
    "means_missing",
    "numbers",
    "outcomes",
    "plain",
    "position_in",
    "refuse_missing_code",
    "spelling",
    "treatment_coding",
    "truth_of",
    "without_levels",
]
