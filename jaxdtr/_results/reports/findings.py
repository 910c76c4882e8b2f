"""What a report estimates beyond the fit. Whatever cannot be estimated becomes a caution."""

from typing import Any, NamedTuple

import pandas as pd

from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.limits import NoRoomError
from jaxdtr._common.notes import warn
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference import value
from jaxdtr._inference.assignments import is_the_estimated
from jaxdtr._inference.effects import Effects
from jaxdtr._inference.fixed_regimes import FixedRegimes, fixed_regimes
from jaxdtr._inference.folds import FOLDS
from jaxdtr._inference.main_effects import MainEffects
from jaxdtr._model.options.settings import propensities
from jaxdtr._model.words import Words

RULE = "The rule"
SEED = 0
_MOST_WHOLE = 16  # fixed regimes, up to which all are compared
_MOST_FIXED, _MOST_SEARCHED = 8, 1000


class Values(NamedTuple):
    """The values of the rule and of each fixed regime, and the rule's `gains` over each of those.

    All are by one estimator. `twin` is the row of a fixed regime that gives every patient what the
    rule does, or 0 if there is none. `embedded` compares the fixed regimes alone, with simultaneous
    intervals, and `test` is that of any difference between them. Neither is sound if `is_thin`.
    """

    regimes: pd.DataFrame
    gains: pd.DataFrame
    twin: int
    embedded: pd.DataFrame
    test: dict[str, Any]
    is_thin: bool
    is_randomised: bool  # Every stage's chances were given as known.

    @property
    def is_weighted(self) -> bool:
        return self.regimes["estimator"].iloc[0] != "plug_in"


def stage_effects(solved: SolvedAnalysis) -> pd.DataFrame | None:
    tables = []
    for index in range(len(solved.analysis.spec.stages)):
        try:
            tables.append(Effects(solved, index + 1, level=solved.level).table())
        except FitError as error:
            cause = error.diagnosis.replace("_", " ")
            warn(f"The risks at stage {index + 1} could not be estimated ({cause}).")
    return pd.concat(tables, ignore_index=True) if tables else None


def main_effects(
    solved: SolvedAnalysis, values: Values | None, propensity: Any
) -> pd.DataFrame | None:
    """The main effects, by the estimator of the values."""
    estimator = values.regimes["estimator"].iloc[0] if values else "doubly_robust"
    try:
        return MainEffects(solved, None, None, estimator, propensity, level=solved.level).table()
    except NoRoomError:
        raise
    except (FitError, InputError):
        warn("The data are too few to compare each stage's treatments as they were assigned.")
        return None


def regime_values(solved: SolvedAnalysis, propensity: Any, words: Words) -> Values | None:
    """The values of the rule and the fixed regimes, by the most robust estimator that works."""
    settings = solved.analysis.settings
    given = (settings.propensity or None) if propensity is None else propensity
    is_known = not any(isinstance(e, str | None) for e in propensities(given, len(settings.stages)))
    fixed = fixed_regimes(solved.analysis, _MOST_SEARCHED, words)
    most = _MOST_WHOLE if len(fixed.named) <= _MOST_WHOLE else _MOST_FIXED
    named = {RULE: None} | {name: fixed.named[name] for name in sorted(list(fixed.named)[:most])}
    folds = min(FOLDS, int(solved.analysis.study.units))
    for estimator in ("doubly_robust", "plug_in"):
        try:
            found = value.Values(solved, named, estimator, propensity, folds, seed=SEED)
            answers = found.checked_answers()
        except InputError as error:
            # A fault in the user's propensity must not be hidden, nor a refusal or lack of memory.
            if propensity is not None or error.code or isinstance(error, NoRoomError):
                raise
        except FitError:
            continue
        else:
            twins = (k for k, r in enumerate(named.values()) if r and is_the_estimated(solved, r))
            alone = found.simultaneous_without_first()
            table, others = (e.frame(e.figures(answers, solved.level)) for e in (found, alone))
            embedded = others, alone.test(answers), alone.is_thin(answers), is_known
            gains = table[len(named) :][: len(named) - 1]
            values = Values(table[: len(named)], gains, next(twins, 0), *embedded)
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
    elif (count := len(fixed.named)) > _MOST_WHOLE:
        warn(f"Of {count} fixed regimes, only the {_MOST_FIXED} most followed are compared.")
    if not values.is_weighted:
        warn("The regimes could not be compared by weighting, so that rests on the models alone.")
