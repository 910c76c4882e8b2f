"""A table to the arrays that an analysis needs."""

from jaxdtr._data.new_patients import complete_rows, read_columns
from jaxdtr._data.rank import check_finite, independent_columns, orthonormaliser
from jaxdtr._data.recipe import Recipe, contrast_table, missing_by_column
from jaxdtr._data.recipe_json import recipe_from_json, recipe_to_json, terms_to_json
from jaxdtr._data.sample import Intake, Sample, read_sample

__all__ = [
    "Intake",
    "Recipe",
    "Sample",
    "check_finite",
    "complete_rows",
    "contrast_table",
    "independent_columns",
    "missing_by_column",
    "orthonormaliser",
    "read_columns",
    "read_sample",
    "recipe_from_json",
    "recipe_to_json",
    "terms_to_json",
]
