"""Each stage's arms compared among its patients, with every other treatment as it was assigned."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import confidence_level, names_wrong_keywords, one_of
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, raise_warnings, warning_once
from jaxdtr._common.phrases import arm_name
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.assignments import UNCHANGED
from jaxdtr._inference.effects import by_subgroup, named_terms, stage_indices
from jaxdtr._inference.measures import USUAL, as_table, checked_measures
from jaxdtr._inference.subgroups import Cell, cells_of
from jaxdtr._inference.valuation import LEAST_EFFECTIVE_SIZE, Valuation, within_range
from jaxdtr._inference.value_study import ValueStudy, value_study
from jaxdtr.core._inference.values import ESTIMATORS


@names_wrong_keywords
def main_effect_table(
    solved: SolvedAnalysis,
    stage: int | None = None,
    by: str | Sequence[str] | None = None,
    estimator: str = ESTIMATORS[0],
    propensity: Any = None,
    measures: Any = USUAL,
    level: float = 0.95,
) -> pd.DataFrame:
    level, measures = confidence_level(level), checked_measures(measures)
    wanted, rows = [one_of("estimator", estimator, ESTIMATORS)], []
    indices, is_weighted = stage_indices(solved, stage), estimator != "plug_in"
    solved.analysis.require_room("Finding the main effects in a study")
    with warning_once():
        bases = [value_study(part, propensity, wanted) for part in solved.parts]
        for index in indices:
            arms = [_ArmValues(basis, index, wanted) for basis in bases]
            cells = [cells_of(basis.rules.analysis, index, by, not is_weighted) for basis in bases]
            df = bases[0].rules.stage_df.min()
            rows += by_subgroup(cells, [each.risks for each in arms], df, measures, level)
            if is_weighted:
                raise_warnings([*arms[0].valuation.weight_notes(), *arms[0].few_patients()])
    return as_table(rows)


def main_effect_terms(solved: SolvedAnalysis, level: float, **options: Any) -> pd.DataFrame:
    return named_terms(solved, main_effect_table(solved, level=level, **options))


class _ArmValues:
    """The value of each arm of a stage, in one imputation."""

    def __init__(self, basis: ValueStudy, index: int, wanted: list[str]) -> None:
        self.valuation = Valuation(basis, wanted, stage=index)
        self._analysis, self._index = basis.rules.analysis, index
        self._is_weighted, self._sizes = wanted != ["plug_in"], dict[str, float]()

    def risks(self, cells: list[Cell]) -> tuple[np.ndarray, np.ndarray]:
        analysis, regimes = self._analysis, []
        stages, patients = len(analysis.spec.stages), len(analysis.weights)
        needed = 8.0 * patients * len(cells) * len(cells[0].arms) * 3
        analysis.require_room("Finding the main effects in a study", needed, "Use a wider by=.")
        for cell in cells:
            for position, label in zip(cell.positions, cell.arms, strict=True):
                arms = np.full((stages, patients), UNCHANGED, np.int8)
                arms[self._index, cell.rows] = position
                regimes.append(list(arms))
                if self._is_weighted:
                    self._count(cell, label, self.valuation.followers(regimes[-1]).effective)
        covariance = self.valuation.covariances([regimes])[1][0]
        return within_range(self.valuation.values([regimes]))[0], covariance

    def _count(self, cell: Cell, label: Any, size: float) -> None:
        arm = arm_name(self._analysis.spec.stages[self._index].treatment, label)
        who = " where ".join(filter(None, [arm, " and ".join(cell.conditions)]))
        if not size:
            raise InputError(
                f"No patient with an outcome got {who}. Use a wider by=, or estimator='plug_in'."
            )
        self._sizes[who] = size

    def few_patients(self) -> list[Note]:
        who = min(self._sizes, key=self._sizes.__getitem__)
        finding = (
            f"At stage {self._index + 1}, those who got {who} count as only "
            f"{self._sizes[who]:.0f} patients, so the main effect's interval may be too narrow."
        )
        return [Note("few_in_arm", finding)] * (self._sizes[who] < LEAST_EFFECTIVE_SIZE)
