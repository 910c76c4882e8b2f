"""Each stage's rule in words."""

from collections.abc import Sequence

import numpy as np

from jaxdtr._model.matrices.spec import Group, ModelSpec
from jaxdtr._model.words import AS_TYPED, Words


def rule_in_words(
    spec: ModelSpec,
    index: int,
    blip: np.ndarray,
    direction: float,
    plain: Sequence[str | None],
    words: Words = AS_TYPED,
) -> str:
    """A stage's rule as text, with a sentence for each group of patients.

    `plain` has simpler wording, or None, for each group with a choice. Groups without it are given
    the blip's formula.
    """
    stage, by_arm, sentences = spec.stages[index], spec.mixing(index) @ blip, []
    given = dict(zip((k for k, _ in stage.choices), plain, strict=False))
    for position, group in enumerate(stage.groups):
        width = len(group.terms) * (len(group.arms) > 1)
        block, by_arm = by_arm[list(group.arms), :width], by_arm[:, width:]
        conditions = [words.condition(each) for each in (stage.eligible, group.condition) if each]
        if len(conditions) > 1:
            conditions = [f"({c})" if " or " in c or "|" in c else c for c in conditions]
        who = f"where {' and '.join(conditions)}, " if conditions else ""
        rule = given.get(position) or _rule(spec, index, group, block, direction, words)
        sentence = f"{who}{rule}."
        sentences.append(sentence[0].upper() + sentence[1:])
    return " ".join([*sentences, *(() if plain and all(plain) else _glossary(spec, index))])


def _rule(
    spec: ModelSpec, index: int, group: Group, by_arm: np.ndarray, direction: float, words: Words
) -> str:
    """One group's rule as a formula. `by_arm` has a row of coefficients for each of its arms."""
    stage, arms = spec.stages[index], [spec.arms(index)[arm] for arm in group.arms]
    names = [words.column(stage.blip.names[k]) for k in group.terms]
    give = [words.arm(stage.treatment, arm) for arm in arms]
    if len(arms) == 1:
        return f"{give[0]} is the only option"
    if names == ["Intercept"]:
        return f"give {give[np.argmax(direction * by_arm[:, 0])]} to everyone"
    if len(arms) == 2:
        test = f"{_linear(by_arm[1], names)} {'>' if direction > 0 else '<'} 0"
        return f"give {give[1]} if {test}; otherwise {give[0]}"
    scores = "; ".join(f"{a}: {_linear(row, names)}" for a, row in zip(arms, by_arm, strict=True))
    best = "largest" if direction > 0 else "smallest"
    return f"give the {words.column(stage.treatment)} with the {best} score ({scores})"


def _linear(coefficients: np.ndarray, names: Sequence[str]) -> str:
    text = ""
    for coefficient, name in zip(coefficients, names, strict=True):
        sign = (" - " if text else "-") if coefficient < 0 else (" + " if text else "")
        text += f"{sign}{abs(coefficient):.{_digits(coefficients)}g}"
        text += "" if name == "Intercept" else f" * {name}"
    return text


def _digits(coefficients: np.ndarray) -> int:
    """Significant digits to show: more if a large intercept cancels a term such as a year."""
    return 3 + int(np.log10(max(1.0, np.abs(coefficients).max())))


def _glossary(spec: ModelSpec, index: int) -> list[str]:
    """What a reader needs to apply the rule by hand."""
    terms, notes = spec.stages[index].blip, []
    as_numbers = (f.expression for f in terms.factors if not f.expression.is_logical)
    for name in dict.fromkeys(name for each in as_numbers for name in each.columns):
        levels = spec.codings[name].levels or ()
        if spec.codings[name].is_treatment and len(levels) == 2 and levels != (-1, 1):
            notes.append(f"Here {name} is +1 for {levels[1]} and -1 for {levels[0]}.")
    for factor in terms.factors:
        for call, state in factor.state.items():
            if call.startswith(("scale(", "center(")):
                centre, scale = state["center"] or 0, state["scale"]
                division = f" and divides by {scale:.5g}" if scale else ""
                notes.append(f"{call} subtracts {centre:.5g}{division}.")
    return notes
