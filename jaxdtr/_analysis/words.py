"""Each stage's rule in words."""

from collections.abc import Sequence

import numpy as np

from jaxdtr._analysis.decisions import arm_effects, best_arms
from jaxdtr._data.plan import Plan


def rule_in_words(plan: Plan, index: int, blip: np.ndarray, direction: float) -> str:
    stage, arms = plan.stages[index], plan.arms(index)
    names = stage.blip.names
    give = [f"{stage.treatment} = {arm}" for arm in arms]
    if names == ("Intercept",):
        rule = f"give {give[best_arms(np.ones((1, 1)), blip, direction)[0]]} to everyone"
    elif len(arms) == 2:
        test = f"{_linear(blip, names)} {'>' if direction > 0 else '<'} 0"
        threshold = _threshold(plan, index, direction * blip)
        rule = f"give {give[1]} if {test}{threshold}; otherwise {give[0]}"
    else:
        by_arm = arm_effects(np.eye(len(names)), blip).T
        scores = "; ".join(
            f"{a}: {_linear(row, names)}" for a, row in zip(arms, by_arm, strict=True)
        )
        best = "largest" if direction > 0 else "smallest"
        rule = f"give the {stage.treatment} with the {best} score ({scores})"
    who = f"Where {stage.eligible.name}, " if stage.eligible else ""
    sentence = f"{who}{rule}."
    return " ".join([sentence[0].upper() + sentence[1:], *_glossary(plan, index)])


def _linear(coefficients: np.ndarray, names: Sequence[str]) -> str:
    text = ""
    for coefficient, name in zip(coefficients, names, strict=True):
        sign = (" - " if text else "-") if coefficient < 0 else (" + " if text else "")
        text += f"{sign}{abs(coefficient):.{_digits(coefficients)}g}"
        text += "" if name == "Intercept" else f" * {name}"
    return text


def _digits(coefficients: np.ndarray) -> int:
    """A large intercept cancels against a term such as a calendar year, and needs more digits."""
    return 3 + int(np.log10(max(1.0, np.abs(coefficients).max())))


def _threshold(plan: Plan, index: int, blip: np.ndarray) -> str:
    terms = plan.stages[index].blip
    if len(blip) != 2 or terms.names[0] != "Intercept" or not blip[1] or terms.factors[0].values:
        return ""
    cut = f"{-blip[0] / blip[1]:.{_digits(blip) + 2}g}"
    return f", that is, if {terms.names[1]} {'>' if blip[1] > 0 else '<'} {cut}"


def _glossary(plan: Plan, index: int) -> list[str]:
    """What a reader needs to apply the rule by hand."""
    terms, notes = plan.stages[index].blip, []
    for name in terms.columns:
        coding = plan.codings[name]
        if (
            coding.is_treatment
            and coding.levels
            and len(coding.levels) == 2
            and coding.levels != (-1, 1)
        ):
            notes.append(f"Here {name} is +1 for {coding.levels[1]} and -1 for {coding.levels[0]}.")
    for factor in terms.factors:
        for call, state in factor.state.items():
            if call.startswith(("scale(", "center(")):
                centre, scale = state["center"] or 0, state["scale"]
                division = f" and divides by {scale:.5g}" if scale else ""
                notes.append(f"{call} subtracts {centre:.5g}{division}.")
    return notes
