"""What was learnt about the stages, and the matrices that it makes of any patients."""

from jaxdtr._recipes.arms import ArmTable
from jaxdtr._recipes.new_patients import NewPatients
from jaxdtr._recipes.rank import check_finite, independent_columns, orthonormaliser
from jaxdtr._recipes.recipe import Group, Recipe, StageMatrices, StageRecipe, contrasts_of
from jaxdtr._recipes.recipe_json import recipe_from_json, recipe_to_json, terms_to_json
from jaxdtr._recipes.standing import (
    Need,
    StageText,
    Standing,
    check_groups,
    choosing,
    history_needs,
    missing_by_column,
    standing_at,
)

__all__ = [
    "ArmTable",
    "Group",
    "Need",
    "NewPatients",
    "Recipe",
    "StageMatrices",
    "StageRecipe",
    "StageText",
    "Standing",
    "check_finite",
    "check_groups",
    "choosing",
    "contrasts_of",
    "history_needs",
    "independent_columns",
    "missing_by_column",
    "orthonormaliser",
    "recipe_from_json",
    "recipe_to_json",
    "standing_at",
    "terms_to_json",
]
