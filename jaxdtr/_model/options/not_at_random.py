"""The public `NotAtRandom`, and numbers that are given by condition."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxdtr._common.checks import is_number, names_wrong_keywords
from jaxdtr._common.errors import InputError
from jaxdtr._common.phrases import and_list

GAPS = ("lost", "refused")
_EXTREME = np.log(25)
ByCondition = float | Mapping[str, float]


@names_wrong_keywords
@dataclass(frozen=True)
class NotAtRandom:
    """Outcomes that are missing for a reason: how a gap depends on the true outcome.

    Each number is the odds of that gap among successes over the odds among failures, for patients
    with the same history and treatment. A success is the fit's ``good_outcome``. The data cannot
    tell what these odds ratios are, so they are assumed; vary them with `sensitivity`. At 1 the
    gap is at random, and at 0 everyone who has it is a failure, as in the Russell Standard. At
    infinity everyone who has it is a success.

    Parameters
    ----------
    lost : float or dict, default 1
        For having no outcome of any kind, whether lost before the last decision or after it. A
        dict gives an odds ratio for each condition, as ``{"a2 == 'B'": 0.2}``, and leaves it at 1
        for those who meet none.
    refused : float or dict, default 1
        Likewise, for having no verified outcome although asked for a sample.
    asked : str, optional
        A condition that says who was asked, such as ``"y_star == 1"``. `refused` needs it.

    Examples
    --------
    >>> russell_standard = NotAtRandom(lost=0, refused=0, asked="y_star == 1")
    """

    lost: ByCondition = 1.0
    refused: ByCondition = 1.0
    _: KW_ONLY
    asked: str | None = None

    def __post_init__(self) -> None:
        for name in GAPS:
            given = by_condition(name, getattr(self, name))
            for ratio in values_of(given):
                if not is_number(ratio) or not ratio >= 0:
                    raise InputError(
                        f"{name} must be an odds ratio of at least 0, not {ratio!r}. It is 1 if "
                        "the gap is at random, 0 if only failures have it, and inf if only "
                        "successes do. For several, give jaxdtr.sensitivity a list of NotAtRandom."
                    )
            object.__setattr__(self, name, given)
        if not isinstance(self.asked, str) and (self.asked is not None or "refused" in gaps(self)):
            raise InputError(
                "refused needs a condition that says who was asked for a sample, such as "
                "asked='y_star == 1' (--asked), since those who were not asked did not refuse."
            )


def by_condition(name: str, given: Any) -> Any:
    """A private copy of a number or of a dict of numbers, as plain floats."""
    if not isinstance(given, Mapping):
        return float(given) if is_number(given) else given
    if not given or not all(isinstance(condition, str) for condition in given):
        raise InputError(f"Give {name} by condition as in {{\"a2 == 'B'\": 0.2}}, not {given!r}.")
    return {condition: float(v) if is_number(v) else v for condition, v in given.items()}


def values_of(given: Any) -> list[Any]:
    return list(given.values()) if isinstance(given, Mapping) else [given]


def gaps(assumed: NotAtRandom | None) -> dict[str, ByCondition]:
    """The odds ratios of each gap that is not at random. The others need no model."""
    given = {name: getattr(assumed, name, 1.0) for name in GAPS}
    return {name: ratios for name, ratios in given.items() if set(values_of(ratios)) != {1}}


def second_start(ratios: ByCondition) -> float:
    """A further start for a gap's log odds, or 0 if its odds ratios call for none.

    With one near 0 the likelihood can have a second peak, where successes have the gap after all.
    """
    logs = [np.log(ratio) for ratio in values_of(ratios) if 0 < ratio < np.inf]
    furthest = max(logs, key=abs, default=0.0)
    return -furthest if abs(furthest) > _EXTREME else 0.0


def in_words(given: ByCondition, otherwise: str = "") -> str:
    if not isinstance(given, Mapping):
        return f"{given:.3g}"
    parts = [f"{value:.3g} where {condition}" for condition, value in given.items()]
    return and_list(parts + [f"{otherwise} otherwise"] * bool(otherwise))
