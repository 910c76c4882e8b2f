"""Advice on the rates, as text that can be pasted without losing what else the user gave."""

from typing import Any

from jaxdtr._model.options.rates import Known
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._rates import RATE_NAMES


def with_rates(settings: Settings, changes: dict[str, Any], pair: int | None = None) -> str:
    """How to change some rates, of one reading's `pair` or of all, and what must go if they do."""
    listed = [
        _written(each, changes if pair in (None, k) else {})
        for k, each in enumerate(settings.rates)
    ]
    text = f"rates=[{', '.join(listed)}]" if listed[1:] else f"rates={listed[0]}"
    has_formula = any(isinstance(value, str) for value in changes.values())
    priors = [name for name in RATE_NAMES if getattr(settings.penalty, name, None) is not None]
    if any(has_formula or name in changes for name in priors):
        text += ", without the Beta prior"
    if has_formula and any(each.external is not None for each in settings.rates):
        text += ", without the external table, which suits only constant rates"
    return text


def _written(rates: Any, changes: dict[str, Any]) -> str:
    def written(name: str) -> str:
        value = changes.get(name, getattr(rates, name))
        is_array = isinstance(value, Known) and value.column.startswith(f"known {name}")
        return "<your array>" if is_array else repr(value)

    given = [f"{name}={written(name)}" for name in RATE_NAMES if written(name) != "None"]
    has_formula = any(isinstance(value, str) for value in changes.values())
    given += ["external=<your table>"] * (rates.external is not None and not has_formula)
    return f"Rates({', '.join(given + ['from_surrogate=True'] * rates.from_surrogate)})"


def fixing_at_zero(settings: Settings, reading: int, pair: int = 0) -> str:
    """Advice to fix at 0 the rate at which this value of a reading is wrong."""
    name = RATE_NAMES[1 - reading]
    flag = f" (--{name} 0)" * (len(settings.rates) == 1)
    how = with_rates(settings, {name: 0}, pair)
    return f"If a reading of {reading} is never wrong, give {how}{flag}."
