"""Q-learning, whose mathematics is in the core's file of the same name."""

import math
from collections.abc import Iterator
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np

from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import as_typed
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.checks.settled import describe_settled
from jaxdtr._model.matrices.spec import Group, ModelSpec
from jaxdtr._model.options.estimator import Learner
from jaxdtr.core._estimators.q_learning import Q_FUNCTIONS

_CLEARLY_SETTLED = 30  # It takes this many outcomes, all the same, to raise a warning.
_UNCARRIED = 0.02  # A later design may leave this share of a column's sum of squares unexplained.
_ROWS_CHECKED = 20_000
_EARLIER_STAGES = {
    "logit": "the best attainable log odds by least squares",
    "probability": "the best attainable probability by a fractional logistic model",
}


class QLearner(Learner):
    name, title, in_full = "q_learning", "Q-learning", "Q-learning"
    equations = Q_FUNCTIONS
    is_default = True

    def notes(self, analysis: Analysis) -> Iterator[Note]:
        yield from (each.note for each in uncarried_blips(analysis))
        if note := describe_settled(analysis, _CLEARLY_SETTLED):
            yield note

    def describe(self, analysis: Analysis) -> str:
        settings = analysis.settings
        kind = "logistic" if analysis.layout[0].scale == "logit" else "binary regression"
        earlier = f", and earlier stages regressed {_EARLIER_STAGES[settings.pseudo_outcome]}"
        return f"The outcome had a {kind} model{earlier if len(settings.stages) > 1 else ''}."


Q_LEARNING = QLearner()


class Uncarried(NamedTuple):
    """The `terms` of an `earlier` stage's blip that a `later` stage's `formula` cannot express."""

    earlier: int
    later: int
    formula: str
    terms: list[str]

    @property
    def note(self) -> Note:
        return Note(
            "uncarried_blip",
            f"Stage {self.later + 1}'s {self.formula} cannot carry stage {self.earlier + 1}'s "
            "blip: whatever part of that effect its own terms do not explain is forced to 0, with "
            "too small an error.",
            f"Add {' + '.join(self.terms)} to it.",
        )


def uncarried_blips(analysis: Analysis) -> Iterator[Uncarried]:
    """A pseudo-outcome is the later stage's fitted value, so it has no effect that those lack."""
    spec, columns = analysis.spec, analysis.sample.columns
    for earlier, later in combinations(range(len(spec.stages)), 2):
        rows = analysis.rows(earlier) & analysis.rows(later)
        step = math.ceil(max(rows.sum(), 1) / _ROWS_CHECKED)
        rows &= np.cumsum(rows) % step == 0  # A large study is thinned, for speed.
        first, second = (spec.matrices(j, columns, rows, np) for j in (earlier, later))
        blips = first.design(np)[:, first.treatment_free.shape[1] :]
        eligibility, stage = analysis.sample.follow_up[later].eligibility, spec.stages[later]
        parts = {"treatment_free": eligibility.eligible}
        if stage.ineligible:  # Without it, they inherit the previous stage's design.
            parts["ineligible"] = eligibility.ineligible
        for formula, part in parts.items():
            lost = _unexplained(blips[rows & part], second.treatment_free[rows & part])
            if lost.any():
                terms = compress(_products(spec, earlier), lost)
                yield Uncarried(earlier, later, formula, list(dict.fromkeys(terms)))


def _unexplained(columns: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Which of `columns` the design leaves too far unexplained."""
    if len(columns) < columns.shape[1]:
        return np.zeros(columns.shape[1], bool)
    scaled = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    left = columns - scaled @ np.linalg.lstsq(scaled, columns, rcond=1e-12)[0]
    # QR takes each column net of the earlier ones, so a tailoring variable's mean hides nothing.
    missed, whole = (np.diagonal(np.linalg.qr(each, "r")) ** 2 for each in (left, columns))
    return (missed > _UNCARRIED * whole) & (whole > 1e-18 * (columns**2).sum(axis=0))


def _products(spec: ModelSpec, index: int) -> list[str]:
    """Each blip column, as the term that a later formula would need."""
    stage = spec.stages[index]

    def term(group: Group, k: int) -> str:
        factors = [stage.blip.factors[f].expression.source for f, _ in stage.blip.products[k]]
        within = [f"I({group.condition.source})"] if group.condition else []
        product = ":".join([*within, *factors, f"`{stage.treatment}`"])
        return as_typed(product)

    return [term(g, k) for _, g in stage.choices for _ in g.arms[1:] for k in g.terms]
