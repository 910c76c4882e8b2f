"""How much of each patient's own error the fitted models absorb, which a sandwich leaves out."""

from typing import Any

import numpy as np

from jaxdtr.core._estimators.nuisance import chances_by_model
from jaxdtr.core._inference.values import SolvedBlocks
from jaxdtr.core._outcome import link
from jaxdtr.core._study import OUTCOME, Model
from jaxdtr.core._tuning.design import Design

_MOST = 0.75
_LEAST_VARIANCE = 1e-4  # Where a model has diverged, the rest is only where its solver stopped.


def leverage(model: Model, solved: SolvedBlocks, is_weighted: bool) -> np.ndarray:
    """The sum of each patient's hat values: in the outcome's model, and in any behind weights."""
    study, fitted = solved.study, solved.fitted
    own = slice(study.outcome_design.width)
    prior = 0 if study.prior is None else study.prior.precision[own, own]
    risk = link(model, fitted[OUTCOME][0])
    total = _hat_values(study.outcome_design, study.weights_at(-1), risk, prior)
    for name, chances in chances_by_model(study, fitted).items() if is_weighted else ():
        for part, each in zip(study.nuisance[name], chances, strict=True):
            if isinstance(part.source, Design):
                # Every alternative is taken against the rest, so that none is the reference.
                weights = study.total_weights * part.observed.any(axis=0)
                hats = [_hat_values(part.source, weights, chance) for chance in each]
                total += (len(each) - 1) * np.mean(hats, axis=0)
    return np.minimum(total, _MOST)


def _hat_values(design: Design, weights: Any, chance: Any, prior: Any = 0) -> np.ndarray:
    columns = np.asarray(design.columns)
    weighted = columns * (weights * np.maximum(chance * (1 - chance), _LEAST_VARIANCE))
    inverse = np.linalg.pinv(weighted @ columns.T + prior, hermitian=True)
    return np.einsum("ij,ij->j", inverse @ columns, weighted)
