"""Each stage's arms compared among its patients, with every other treatment as it was assigned."""

import operator
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from jaxdtr._common.checks import names_wrong_keywords, one_of
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, warn, warning_once
from jaxdtr._common.phrases import arm_name
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.inquiry import Answers, Call, call_of, warn_if_clipped, warn_if_eventless
from jaxdtr._inference.measures import USUAL, ByArm
from jaxdtr._inference.offers import UNCHANGED
from jaxdtr._inference.refitting import with_everyone_randomised, with_subgroups
from jaxdtr._inference.subgroups import Cell, cells_of, columns_of
from jaxdtr._inference.valuation import DOUBLY_ROBUST, LEAST_EFFECTIVE_SIZE, PLUG_IN, RegimeValues
from jaxdtr._inference.value_study import ValueStudy, value_study
from jaxdtr.core._inference.values import ESTIMATORS

_WORK = "Finding the main effects in a study"


@names_wrong_keywords
class MainEffects(ByArm):
    def __init__(
        self,
        solved: SolvedAnalysis,
        stage: int | None = None,
        by: str | Sequence[str] | None = None,
        estimator: str = DOUBLY_ROBUST,
        propensity: Any = None,
        measures: Any = USUAL,
        level: float = 0.95,
    ) -> None:
        super().__init__(solved, stage, measures, level)
        wanted = [one_of("estimator", estimator, ESTIMATORS)]
        self._is_weighted = estimator != PLUG_IN
        solved.analysis.require_room(_WORK)
        with warning_once():
            as_fitted = cache(lambda k: value_study(solved.parts[k], propensity, wanted))
            spared = columns_of(solved.analysis, by)
            for index in self.indices:
                fits = [
                    with_everyone_randomised(s, index, propensity, spared) for s in solved.parts
                ]
                if not self._is_weighted:
                    fits = [with_subgroups(each, index, by) for each in fits]
                is_same = list(map(operator.is_, fits, solved.parts))
                self.is_plain &= all(is_same)
                bases = [
                    as_fitted(k) if is_same[k] else value_study(each, propensity, wanted)
                    for k, each in enumerate(fits)
                ]
                is_modelled = all(is_same) and not self._is_weighted
                cells = [cells_of(basis.rules.analysis, index, by, is_modelled) for basis in bases]
                self.add_stage(cells, [len(c.arms) for c in cells[0]], bases[0].rests_on(estimator))
                pairs = zip(bases, cells, strict=True)
                self.calls.append([_call(*each, index, estimator) for each in pairs])

    def check(self, answers: Answers) -> None:
        for index, cells, own in zip(self.indices, self.cells, answers, strict=True):
            warn_if_clipped(own)
            if not self._is_weighted:
                continue
            who = [self._who(index, cell, arm) for cell in cells for arm in cell.arms]
            sizes = np.min([each.followers[:, 1] for each in own], axis=0)
            fewest, size = who[sizes.argmin()], sizes.min()
            if not size:
                raise InputError(
                    f"No patient with an outcome got {fewest}. Use a wider by=, or "
                    "estimator='plug_in'."
                )
            start = f"At stage {index + 1},"
            warn_if_eventless(own, [f"{start} the risk of those who got {each}" for each in who])
            if size < LEAST_EFFECTIVE_SIZE:
                finding = (
                    f"{start} those who got {fewest} count as only {size:.0f} patients, so the "
                    "main effect's interval may be too narrow."
                )
                warn(Note("few_in_arm", finding))

    def _who(self, index: int, cell: Cell, label: Any) -> str:
        arm = arm_name(self._stages[index].treatment, label)
        return " where ".join(filter(None, [arm, " and ".join(cell.conditions)]))


def _call(basis: ValueStudy, cells: list[Cell], index: int, estimator: str) -> Call:
    analysis = basis.rules.analysis
    stages, patients = len(analysis.spec.stages), len(analysis.weights)
    each = [(cell.rows, position) for cell in cells for position in cell.positions]
    analysis.require_room(_WORK, 24.0 * patients * len(each), "Use a wider by=.")
    regimes = np.full((len(each), stages, patients), UNCHANGED, np.int8)
    for arms, (rows, position) in zip(regimes, each, strict=True):
        arms[index, rows] = position
    return call_of(RegimeValues.at_stage(index, estimator, len(each), stages), regimes, basis)
