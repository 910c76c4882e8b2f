"""Gaps in a patient's record whose chance depends on the true outcome.

Each gap has ``logit P(gap | y) = predictor + shift[y]``. The predictor is estimated with the rest
of the outcome model, and the shifts are assumed. By Bayes's rule, what is seen of the gaps only
moves the outcome's log odds, so the likelihood of the rest of the record is used as it stands.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from jax import Array

from jaxdtr.core._arrays import xp
from jaxdtr.core._tuning.logarithms import softplus

PREFIX = "gap: "  # of a gap's predictor, among the model's names
NEVER = -100.0  # the log of an odds ratio of 0, which leaves no trace in a float


def gap_columns(gap: str, signs: Any, shifts: Sequence[Any]) -> dict[str, Any]:
    """A gap's known numbers. A sign is +1 for the gap, -1 for none, and 0 if not at risk of it."""
    return {f"{gap} sign": signs, f"{gap} if 0": shifts[0], f"{gap} if 1": shifts[1]}


def log_odds_ratio(gap: str, values: Mapping[str, Any]) -> Any:
    """That of the outcome in those with the gap, against like patients without it."""
    return values[f"{PREFIX}{gap} if 1"] - values[f"{PREFIX}{gap} if 0"]


def given_gaps(gaps: Sequence[str], logit: Array, values: Mapping[str, Any]) -> tuple[Array, Array]:
    """One patient's log odds of the outcome given their gaps, and the log chance of those gaps."""

    def log_chance(truth: int) -> Any:
        logits = [(values[f"{g} sign"], values[g] + values[f"{g} if {truth}"]) for g in gaps]
        return -sum(abs(sign) * softplus(-sign * each) for sign, each in logits)

    if_zero = log_chance(0)
    moved = logit + log_chance(1) - if_zero
    return moved, if_zero + softplus(moved) - softplus(logit)


def tilted(chance: Any, shift: Any) -> Any:
    """A probability with `shift` added to its log odds. It may be 0 or 1."""
    raised = chance * xp.exp(shift)
    return raised / (raised + (1 - chance))
