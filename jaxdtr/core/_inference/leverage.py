"""How much of each patient's own error the fitted models absorb, which a sandwich leaves out."""

from typing import Any

from jaxdtr.core._arrays import xp
from jaxdtr.core._estimators.nuisance import chances_by_model
from jaxdtr.core._inference.values import SolvedBlocks
from jaxdtr.core._outcome import link
from jaxdtr.core._solvers.linalg import factorise
from jaxdtr.core._study import OUTCOME, Model
from jaxdtr.core._tuning.design import Design
from jaxdtr.core._types import PerPatient

_MOST = 0.75
_LEAST_VARIANCE = 1e-4  # Where a model has diverged, the rest is only where its solver stopped.


def leverage(model: Model, solved: SolvedBlocks) -> PerPatient:
    """The sum of each patient's hat values: in the outcome's model, and in any behind weights."""
    study, fitted = solved.study, solved.fitted
    own = slice(study.outcome_design.width)
    prior = 0 if study.prior is None else study.prior.precision[own, own]
    risk = link(model, fitted[OUTCOME][0])
    total = _hat_values(study.outcome_design, study.weights_at(-1), risk, prior)
    for name, chances in chances_by_model(study, fitted).items():
        for part, each in zip(study.nuisance[name], chances, strict=True):
            if isinstance(part.source, Design):
                weights = study.total_weights * part.observed.any(axis=0)
                # Every alternative is taken against the rest, so that none is the reference.
                distinct = each[1:] if len(each) == 2 else each
                hats = sum(_hat_values(part.source, weights, chance) for chance in distinct)
                is_needed = part.observed[0].any()  # If all passed, nothing was fitted.
                total += is_needed * hats * (len(each) - 1) / len(distinct)
    return xp.minimum(total, _MOST)


def _hat_values(design: Design, weights: PerPatient, chance: PerPatient, prior: Any = 0) -> Any:
    weights = weights * xp.maximum(chance * (1 - chance), _LEAST_VARIANCE)
    factor = factorise(design.gram(weights) + prior)
    whitened = factor.transform / xp.sqrt(factor.pivots)[:, None] @ design.columns
    return weights * (whitened * whitened).sum(axis=0)
