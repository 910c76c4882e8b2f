"""What a report estimates beyond the fit. Whatever cannot be estimated becomes a caution."""

from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.limits import NoRoomError
from jaxdtr._common.notes import warn
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.assignments import is_the_estimated
from jaxdtr._inference.effects import effect_table
from jaxdtr._inference.fixed_regimes import FixedRegimes, fixed_regimes
from jaxdtr._inference.value import value_table
from jaxdtr._model.options.settings import propensities

RULE = "The rule above"
FOLDS, SEED = 5, 0
_MOST_FIXED, _MOST_SEARCHED = 8, 1000


class Values(NamedTuple):
    """The values of the rule and of each fixed regime, and the rule's `gains` over each of those.

    All are by one estimator. `twin` is the row of a fixed regime that gives every patient what the
    rule does, or 0 if there is none.
    """

    regimes: pd.DataFrame
    gains: pd.DataFrame
    is_cross_fitted: bool
    twin: int

    @property
    def is_weighted(self) -> bool:
        return self.regimes["estimator"].iloc[0] != "plug_in"


def stage_effects(solved: SolvedAnalysis) -> pd.DataFrame | None:
    tables = []
    for index in range(len(solved.analysis.spec.stages)):
        try:
            tables.append(effect_table(solved, index + 1))
        except FitError as error:
            cause = error.diagnosis.replace("_", " ")
            warn(f"The risks at stage {index + 1} could not be estimated ({cause}).")
    return pd.concat(tables, ignore_index=True) if tables else None


def regime_values(solved: SolvedAnalysis, propensity: Any) -> Values | None:
    """The values of the rule and the fixed regimes, by the most robust estimator that works."""
    if propensity is not None:
        propensities(propensity, len(solved.analysis.spec.stages))
    fixed = fixed_regimes(solved.analysis, _MOST_SEARCHED)
    named = {RULE: None} | dict(list(fixed.named.items())[:_MOST_FIXED])
    for estimator, folds in product(("doubly_robust", "plug_in"), (FOLDS, 1)):
        try:
            table = value_table(solved, named, estimator, propensity, folds, seed=SEED)
        except InputError as error:
            # A fault in the user's propensity must not be hidden, nor a lack of memory.
            if propensity is not None or isinstance(error, NoRoomError):
                raise
        except FitError:
            continue
        else:
            twins = (k for k, r in enumerate(named.values()) if r and is_the_estimated(solved, r))
            gains = table[len(named) :][: len(named) - 1]
            values = Values(table[: len(named)], gains, folds > 1, next(twins, 0))
            _warn_of_shortcomings(values, fixed)
            return values
    warn("The data are too few to estimate the chance of the outcome under each regime.")
    return None


def _warn_of_shortcomings(values: Values, fixed: FixedRegimes) -> None:
    if not fixed.is_complete:
        warn(
            f"Of more than {_MOST_SEARCHED:,} fixed regimes, only {_MOST_FIXED} that many patients "
            "followed are compared."
        )
    elif (count := len(fixed.named)) > _MOST_FIXED:
        warn(f"Of {count} fixed regimes, only the {_MOST_FIXED} most followed are compared.")
    if not values.is_cross_fitted:
        warn("The rule is judged on the patients whom it was learnt from, which flatters it.")
    if not values.is_weighted:
        warn("The regimes could not be compared by weighting, so that rests on the models alone.")
