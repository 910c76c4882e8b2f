"""One test of whether a trial's embedded regimes differ."""

from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import one_of
from jaxdtr._common.notes import warn
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.assignments import Arms, agrees_at, given_arms
from jaxdtr._inference.value import Comparison, compare_regimes, embedded_regimes
from jaxdtr._model.analysis import Analysis
from jaxdtr.core._inference.values import ESTIMATORS


def regimes_test(solved: SolvedAnalysis, estimator: str, propensity: Any) -> pd.DataFrame:
    estimator = one_of("estimator", estimator, ESTIMATORS)
    found = compare_regimes(solved, embedded_regimes(solved.analysis), estimator, propensity)
    return pd.DataFrame([any_difference(found)])


def any_difference(found: Comparison) -> dict[str, Any]:
    """Wald's test that fixed regimes all have one value, by the first of the estimators."""
    contrasts = _free_contrasts(found.analysis, found.arms)
    result = found.pooled[0].mapped(contrasts).test_on_rank(found.df, len(contrasts))
    if np.isnan(result["p_value"]):
        warn("The regimes cannot be tested: the patients or clusters are too few for so many.")
    elif result["df"] < len(contrasts):
        warn(
            "Some regimes' patients all had the same outcome, so the test leaves out a difference."
        )
    return result


def _free_contrasts(analysis: Analysis, regimes: list[Arms]) -> np.ndarray:
    """Orthonormal contrasts that span the ways in which the regimes' true values can differ.

    A value is a sum over the paths that the regime allows. If responders and non-responders are
    both randomised again, a first arm's four regimes thus have only three free values. Adjustment
    for covariates blurs that in the estimates, so their covariance's own rank cannot be used.
    """
    stages = range(len(analysis.spec.stages))
    # Someone who left early is on several paths at once, and adds none.
    is_whole = analysis.used | analysis.sample.follow_up[-1].is_settled
    free = [~analysis.treated(j) | np.isnan(given_arms(analysis, j)) for j in stages]
    allows = [
        np.all([free[j] | agrees_at(analysis, j, arms[j]) for j in stages], axis=0)[is_whole]
        for arms in regimes
    ]
    paths = 1.0 * np.unique(allows, axis=1)
    axes, sizes, _ = np.linalg.svd(paths - paths.mean(axis=0), full_matrices=False)
    return axes.T[sizes > 1e-8]
