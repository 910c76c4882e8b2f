"""The user's description of one decision."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import Any

import numpy as np

from jaxdtr._common.checks import names_wrong_keywords
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.values import label_of, spelling


@names_wrong_keywords
@dataclass(frozen=True)
class Stage:
    """One treatment decision and its working model.

    Parameters
    ----------
    treatment : str
        The treatment's column: 0/1, -1/+1, booleans or labels, with two or more arms. Two arms
        are coded -1 and +1 wherever they appear, in later stages' formulas too.
    treatment_free : str, default "1"
        The terms that predict the outcome whichever arm is given.
    blip : str, default "1"
        The tailoring terms, which are multiplied by the treatment.
    treated : optional
        The arm coded +1, by its label or its code. The default is the last: by number or code, by
        an ordered category's order, or else by the alphabet.
    eligible : str, optional
        A yes/no column, or a condition such as ``"response == 0"``, for who faced this decision.
        The others stay in the analysis; their treatment and this stage's covariates may be missing.
    ineligible : str, optional
        The terms that predict the outcome of those others. The default is the previous stage's
        terms, treatment and blip included.
    options : dict, optional
        Where the arms on offer depend on the history: from each condition to its list of arms, as
        ``{"a1 == 'A'": ["B", "A+B"], "a1 == 'B'": ["A", "A+B"]}``. Every eligible patient must
        meet exactly one. Each group has its own intercept and blip, and its first arm is -1.
    settled : dict, optional
        From a condition to the true outcome that it makes certain before this decision, as
        ``{"died": 0, "cured": 1}``. Those patients need nothing from this stage on. With
        ``positive=``, 1 stands for that value.

    Examples
    --------
    >>> stage = Stage("a2", treatment_free="x1 + z1*a1 + x2", blip="z2 + a1")
    """

    treatment: str
    treatment_free: str = "1"
    blip: str = "1"
    _: KW_ONLY
    treated: Any = None
    eligible: str | None = None
    ineligible: str | None = None
    options: Mapping[str, Sequence[Any]] | None = field(default=None, hash=False)
    settled: Mapping[str, int] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        for name in ("treatment", "treatment_free", "blip", "eligible", "ineligible"):
            value = getattr(self, name)
            if not isinstance(value, str) and not (value is None and name.endswith("eligible")):
                raise InputError(f"A Stage's {name} must be text, not {value!r}.")
        if self.ineligible is not None and self.eligible is None:
            raise InputError(f"The stage of {self.treatment!r} has ineligible= but no eligible=.")
        if self.options is not None:
            object.__setattr__(self, "options", _checked_options(self.options))
        if self.settled is not None:
            object.__setattr__(self, "settled", _checked_settled(self.settled))


def _is_by_condition(given: Any) -> bool:
    return isinstance(given, Mapping) and bool(given) and all(isinstance(k, str) for k in given)


def _checked_options(given: Any) -> dict[str, list[Any]]:
    if not _is_by_condition(given):
        raise InputError("""options must be a dict such as {"a1 == 'A'": ["B", "A+B"], ...}.""")
    listed = {
        k: list(v) if isinstance(v, list | tuple | np.ndarray) else [v] for k, v in given.items()
    }
    if not all(listed.values()) or max(map(len, listed.values())) < 2:
        raise InputError("In options, each group needs a list of arms, and one needs two or more.")
    return listed


def _checked_settled(given: Any) -> dict[str, int]:
    if not _is_by_condition(given) or not all(value in (0, 1) for value in given.values()):
        raise InputError('settled must be a dict of outcomes, 0 or 1, such as {"died": 0}.')
    return {condition: int(value) for condition, value in given.items()}


def describe_stage(stage: Stage) -> dict[str, Any]:
    """A stage as JSON values.

    Unused `options` and `settled` are left out, so that checkpoints saved without them still match.
    """
    described = asdict(stage) | {"treated": label_of(stage.treated)}
    if stage.options:
        described["options"] = {k: list(map(spelling, v)) for k, v in stage.options.items()}
    return {k: v for k, v in described.items() if v or k not in ("options", "settled")}


def as_stages(stages: Any) -> tuple[Stage, ...]:
    listed = tuple(stages) if isinstance(stages, list | tuple) else (stages,)
    if not listed or not all(isinstance(stage, Stage) for stage in listed):
        raise InputError("stages must be a list of jaxdtr.Stage, the first decision first.")
    return listed
