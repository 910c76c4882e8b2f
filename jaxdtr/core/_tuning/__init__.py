"""Designs and sums over patients, in the forms that a CPU computes soonest."""

from jaxdtr.core._tuning.control import computed_once, in_bundles
from jaxdtr.core._tuning.design import (
    Design,
    combine,
    is_singular,
    lacks_rank,
    map_columns,
    map_thin,
    own_products,
)
from jaxdtr.core._tuning.logarithms import log, softplus
from jaxdtr.core._tuning.patient_sums import (
    Designs,
    PatientSum,
    Predictors,
    over_patients,
    predictors,
    split,
    widths,
)
from jaxdtr.core._tuning.slabs import RowMap, sum_over_slabs
from jaxdtr.core._tuning.threefry import GENERATOR, fold_in, threefry_bits

__all__ = [
    "GENERATOR",
    "Design",
    "Designs",
    "PatientSum",
    "Predictors",
    "RowMap",
    "combine",
    "computed_once",
    "fold_in",
    "in_bundles",
    "is_singular",
    "lacks_rank",
    "log",
    "map_columns",
    "map_thin",
    "over_patients",
    "own_products",
    "predictors",
    "softplus",
    "split",
    "sum_over_slabs",
    "threefry_bits",
    "widths",
]
