"""A plan as JSON values. This is part of the saved-regime format: keep old keys readable."""

from typing import Any

from jaxdtr._data.expression import Expression
from jaxdtr._data.formula import Factor, Terms
from jaxdtr._data.plan import Plan, StagePlan
from jaxdtr._data.values import Coding


def plan_to_json(plan: Plan) -> dict[str, Any]:
    return {
        "codings": {
            name: {"levels": c.levels, "is_treatment": c.is_treatment, "is_flag": c.is_flag}
            for name, c in plan.codings.items()
        },
        "stages": [
            {
                "treatment": stage.treatment,
                "treatment_free": terms_to_json(stage.treatment_free),
                "blip": terms_to_json(stage.blip),
                "eligible": stage.eligible and stage.eligible.source,
                "ineligible": stage.ineligible and terms_to_json(stage.ineligible),
                "inherited": stage.inherited,
            }
            for stage in plan.stages
        ],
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


def plan_from_json(stored: dict[str, Any]) -> Plan:
    codings = {
        name: Coding(c["levels"] and tuple(c["levels"]), c["is_treatment"], c["is_flag"])
        for name, c in stored["codings"].items()
    }
    stages = [
        StagePlan(
            stage["treatment"],
            _terms_from_json(stage["treatment_free"]),
            _terms_from_json(stage["blip"]),
            stage["eligible"] and Expression.parse(stage["eligible"]),
            stage["ineligible"] and _terms_from_json(stage["ineligible"]),
            tuple(stage["inherited"]),
        )
        for stage in stored["stages"]
    ]
    return Plan(codings, tuple(stages))


def _terms_from_json(stored: dict[str, Any]) -> Terms:
    factors = [
        Factor(Expression.parse(f["expression"]), f["state"], f["values"] and tuple(f["values"]))
        for f in stored["factors"]
    ]
    products = [tuple((factor, part) for factor, part in pairs) for pairs in stored["products"]]
    return Terms(stored["formula"], tuple(factors), tuple(products), tuple(stored["names"]))
