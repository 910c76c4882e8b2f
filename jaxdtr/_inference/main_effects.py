"""Each stage's arms compared among its patients, with every other treatment as it was assigned."""

import operator
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import confidence_level, names_wrong_keywords, one_of
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, raise_warnings, warn, warning_once
from jaxdtr._common.phrases import arm_name
from jaxdtr._fit.intervals import critical_value
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.assignments import UNCHANGED
from jaxdtr._inference.effects import by_subgroup, named_terms, stage_indices
from jaxdtr._inference.measures import USUAL, as_table, checked_measures
from jaxdtr._inference.refitting import with_everyone_randomised, with_subgroups
from jaxdtr._inference.subgroups import Cell, cells_of, columns_of
from jaxdtr._inference.valuation import LEAST_EFFECTIVE_SIZE, Valuation, within_range
from jaxdtr._inference.value_study import ValueStudy, value_study
from jaxdtr.core._inference.values import ESTIMATORS

_NO_EVENTS = 0.25  # Fewer events than this are none, but for the adjustment.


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
        as_fitted = cache(lambda k: value_study(solved.parts[k], propensity, wanted))
        spared = columns_of(solved.analysis, by)
        for index in indices:
            fits = [with_everyone_randomised(s, index, propensity, spared) for s in solved.parts]
            fits = fits if is_weighted else [with_subgroups(each, index, by) for each in fits]
            is_same = list(map(operator.is_, fits, solved.parts))
            bases = [
                as_fitted(k) if is_same[k] else value_study(each, propensity, wanted)
                for k, each in enumerate(fits)
            ]
            is_modelled = all(is_same) and not is_weighted
            cells = [cells_of(basis.rules.analysis, index, by, is_modelled) for basis in bases]
            arms = [_ArmValues(basis, index, wanted) for basis in bases]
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

    def risks(self, cells: list[Cell]) -> tuple[np.ndarray, ...]:
        analysis, regimes, sizes = self._analysis, [], dict[str, float]()
        stages, patients = len(analysis.spec.stages), len(analysis.weights)
        needed = 8.0 * patients * len(cells) * len(cells[0].arms) * 3
        analysis.require_room("Finding the main effects in a study", needed, "Use a wider by=.")
        for cell in cells:
            for position, label in zip(cell.positions, cell.arms, strict=True):
                arms = np.full((stages, patients), UNCHANGED, np.int8)
                arms[self._index, cell.rows] = position
                regimes.append(list(arms))
                if self._is_weighted:
                    size = self.valuation.followers(regimes[-1]).effective
                    sizes[self._who(cell, label, size)] = size
        self._sizes |= sizes
        covariance = self.valuation.covariances([regimes])[1][0]
        risks = self.valuation.values([regimes])[0]
        for k, (who, size) in enumerate(sizes.items()):
            if min(abs(risks[k]), abs(1 - risks[k])) * size < _NO_EVENTS:
                # The sandwich would call this risk certain. Its error is set by the exact limit.
                risks[k], reach = round(risks[k]), 1 - 0.025 ** (1 / size)
                covariance[k, k] = max(covariance[k, k], (reach / critical_value(0.95)) ** 2)
                warn(
                    f"At stage {self._index + 1}, the risk of those who got {who} is estimated at "
                    f"{risks[k]:.0%}, so the intervals that use it are rough."
                )
        return (
            within_range(risks[None])[0],
            covariance,
            self.valuation.unit_influences([regimes])[0],
        )

    def _who(self, cell: Cell, label: Any, size: float) -> str:
        arm = arm_name(self._analysis.spec.stages[self._index].treatment, label)
        who = " where ".join(filter(None, [arm, " and ".join(cell.conditions)]))
        if not size:
            raise InputError(
                f"No patient with an outcome got {who}. Use a wider by=, or estimator='plug_in'."
            )
        return who

    def few_patients(self) -> list[Note]:
        who = min(self._sizes, key=self._sizes.__getitem__)
        finding = (
            f"At stage {self._index + 1}, those who got {who} count as only "
            f"{self._sizes[who]:.0f} patients, so the main effect's interval may be too narrow."
        )
        return [Note("few_in_arm", finding)] * (self._sizes[who] < LEAST_EFFECTIVE_SIZE)
