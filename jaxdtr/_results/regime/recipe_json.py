"""A recipe as JSON values. This is part of the saved-regime format: keep old keys readable."""

from dataclasses import asdict
from typing import Any

from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.terms import Factor, Terms
from jaxdtr._model.matrices.spec import Group, Recipe, StageRecipe


def recipe_to_json(recipe: Recipe) -> dict[str, Any]:
    return {
        "codings": {name: asdict(coding) for name, coding in recipe.codings.items()},
        "stages": [
            {
                "treatment": stage.treatment,
                "treatment_free": terms_to_json(stage.treatment_free),
                "blip": terms_to_json(stage.blip),
                "eligible": stage.eligible and stage.eligible.source,
                "ineligible": stage.ineligible and terms_to_json(stage.ineligible),
                "inherited": stage.inherited,
                "added": stage.added,
                "groups": [
                    {
                        "condition": g.condition and g.condition.source,
                        "arms": g.arms,
                        "terms": g.terms,
                    }
                    for g in stage.groups
                ],
                "settled": [(condition.source, value) for condition, value in stage.settled],
            }
            for stage in recipe.stages
        ],
        "is_legacy": any(expression.is_legacy for expression in recipe.expressions),
    }


def terms_to_json(terms: Terms) -> dict[str, Any]:
    factors = [
        {"expression": factor.expression.source, "state": factor.state, "values": factor.values}
        for factor in terms.factors
    ]
    return {
        "formula": terms.text,
        "factors": factors,
        "products": terms.products,
        "names": terms.names,
    }


def recipe_from_json(stored: dict[str, Any]) -> Recipe:
    is_legacy = stored.get("is_legacy", True)  # Format 1 has no such key.

    def expression(source: str) -> Expression:
        return Expression.parse(source, is_legacy=is_legacy)

    def terms(given: dict[str, Any]) -> Terms:
        factors = [
            Factor(expression(f["expression"]), f["state"], _frozen(f["values"]))
            for f in given["factors"]
        ]
        products, names = _frozen(given["products"]), _frozen(given["names"])
        return Terms(given["formula"], tuple(factors), products, names)

    read_by_words: dict[str, Any] = {"is_binary": True}  # as format 1 did in any numeric column
    codings = {
        name: Coding(**read_by_words | {key: _frozen(v) for key, v in coding.items()})
        for name, coding in stored["codings"].items()
    }

    def groups(stage: dict[str, Any]) -> tuple[Group, ...]:
        arms, width = len(codings[stage["treatment"]].levels or ()), len(stage["blip"]["names"])
        everyone = {"condition": None, "arms": range(arms), "terms": range(width)}
        return tuple(
            Group(
                g["condition"] and expression(g["condition"]), tuple(g["arms"]), tuple(g["terms"])
            )
            for g in stage.get("groups", [everyone])
        )

    stages = [
        StageRecipe(
            stage["treatment"],
            terms(stage["treatment_free"]),
            terms(stage["blip"]),
            groups(stage),
            stage["eligible"] and expression(stage["eligible"]),
            stage["ineligible"] and terms(stage["ineligible"]),
            tuple(stage["inherited"]),
            tuple((expression(source), value) for source, value in stage.get("settled", ())),
            tuple(stage.get("added", ())),
        )
        for stage in stored["stages"]
    ]
    return Recipe(codings, tuple(stages))


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
