"""The user's description of one decision."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxdtr._errors import InputError
from jaxdtr._options import names_wrong_keywords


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

    def __post_init__(self) -> None:
        for name in ("treatment", "treatment_free", "blip", "eligible", "ineligible"):
            value = getattr(self, name)
            if not isinstance(value, str) and not (value is None and name.endswith("eligible")):
                raise InputError(f"A Stage's {name} must be text, not {value!r}.")
        if self.ineligible is not None and self.eligible is None:
            raise InputError(f"The stage of {self.treatment!r} has ineligible= but no eligible=.")


def as_stages(stages: Any) -> tuple[Stage, ...]:
    listed = tuple(stages) if isinstance(stages, list | tuple) else (stages,)
    if not listed or not all(isinstance(stage, Stage) for stage in listed):
        raise InputError("stages must be a list of jaxdtr.Stage, the first decision first.")
    return listed
