"""What each entry of the core's reported vector is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._likelihood import logistic

Rules = tuple[Any, ...]  # for each stage, its blip as `ArmTable` takes it
_SCALE_NAMES = {
    "logit": "log-odds",
    "risk_difference": "risk-difference",
    "link": "estimator's own",
}


class Entry(NamedTuple):
    """One reported parameter.

    `stage` is 0 outside the stages, where `component` is a parameter's name or ``"rate"``.
    """

    stage: int
    component: str
    term: str
    is_fixed: bool = False
    scale: str = "logit"  # of a stage's coefficient; or "risk_difference", or an estimator's "link"

    @property
    def label(self) -> str:
        if self.stage:
            return f"stage{self.stage}.{self.component}.{self.term}"
        if self.component == "rate":
            return self.term
        return f"{self.component}.{self.term}" if self.term else self.component


class Layout(tuple[Entry, ...]):
    __slots__ = ()

    def where(self, stage: int | None = None, component: str | None = None) -> np.ndarray:
        """The positions that match. With no `stage`, those of every stage's coefficients."""
        matches = [
            (entry.stage > 0 if stage is None else entry.stage == stage)
            and component in (None, entry.component)
            for entry in self
        ]
        return np.flatnonzero(matches)

    @property
    def is_risk_difference(self) -> bool:
        return self[0].scale == "risk_difference"

    @property
    def on_scale(self) -> str:
        """The coefficients' scale, as words for a heading."""
        return f"on the {_SCALE_NAMES[self[0].scale]} scale"

    @property
    def contrast_name(self) -> str:
        """What the contrast of two arms for one patient is called."""
        names = {"logit": "odds ratio", "risk_difference": "risk difference"}
        return names.get(self[0].scale, "difference on the estimator's scale")

    def as_contrast(self, difference: Any) -> Any:
        """The contrast of two arms, from the difference of their linear predictors."""
        return np.exp(np.minimum(difference, 700)) if self[0].scale == "logit" else difference

    @property
    def rates(self) -> np.ndarray:
        return self.where(0, "rate")

    @property
    def extras(self) -> np.ndarray:
        return np.setdiff1d(self.where(0), self.rates)

    @property
    def estimated(self) -> np.ndarray:
        return np.flatnonzero([not entry.is_fixed for entry in self])

    @property
    def is_earlier(self) -> np.ndarray:
        """Whether each entry belongs to a stage before the last."""
        stages = np.array([entry.stage for entry in self])
        return (stages > 0) & (stages < stages.max())

    def rule(self, values: Any, functions: Sequence[Any] = ()) -> Rules:
        """The rule of these estimates, or of a user's `functions` at the stages that have one."""
        each = enumerate(functions or [None] * max(entry.stage for entry in self), 1)
        return tuple(own or values[self.where(stage, "blip")] for stage, own in each)

    def labels(self, positions: np.ndarray) -> list[str]:
        return [self[k].label for k in positions]


def layout_of(settings: Settings, spec: ModelSpec) -> Layout:
    model, terms = settings.model, spec.others
    scale = settings.learning.scale or ("logit" if model.probability is logistic else "link")
    entries: list[Entry] = []
    for index in range(len(spec.stages)):
        free, blip = spec.term_names(index)
        entries += [Entry(index + 1, "treatment_free", name, scale=scale) for name in free]
        entries += [Entry(index + 1, "blip", name, scale=scale) for name in blip]
    for name in model.reported_names:
        entries += [Entry(0, name, t) for t in (terms[name].names if name in terms else [""])]
    fixed = model.rates_named("fixed", "per_patient")
    entries += [Entry(0, "rate", name, name in fixed) for p in model.pairs for name in p.names]
    return Layout(entries)
