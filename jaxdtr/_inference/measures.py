"""From each arm's risk in each subgroup to a table of risks, differences and ratios."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from jaxdtr._common.checks import confidence_level, listed_choices, whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.phrases import arm_name
from jaxdtr._fit.estimates import Estimates
from jaxdtr._fit.intervals import TidyColumns
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.inquiry import Answers, Inquiry, Resampled, pooled
from jaxdtr._inference.subgroups import Cell, conditions_of

RISK, DIFFERENCE = "risk", "risk_difference"
USUAL = (RISK, DIFFERENCE, "odds_ratio")
# A ratio is a difference between risks on a logarithmic scale: its link, and that link's slope.
_RATIOS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "odds_ratio": (logit, lambda risk: 1 / (risk * (1 - risk))),
    "risk_ratio": (np.log, lambda risk: 1 / risk),
}
MEASURES = (RISK, DIFFERENCE, *_RATIOS)


class _Group(NamedTuple):
    """The subgroups of one group of a stage's options.

    `risks` has the position of each arm of each of the `cells`, among the `call`'s estimates.
    """

    call: int
    cells: list[Cell]
    risks: np.ndarray

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each arm against the first of its subgroup."""
        size = self.risks.shape[1]
        return [(k, k - k % size) for k in range(self.risks.size) if k % size]


class ByArm(Inquiry):
    """The risk under each arm and its contrasts, with a call for each stage.

    A subclass makes the calls, and gives `add_stage` the cells of each.
    """

    def __init__(
        self, solved: SolvedAnalysis, stage: int | None, measures: Any, level: float
    ) -> None:
        self._measures = listed_choices("measures", measures, MEASURES)
        if not self._measures:
            raise InputError("measures is empty. Give at least one, such as 'risk_difference'.")
        self.level, self._stages = confidence_level(level), solved.analysis.spec.stages
        count = len(self._stages)
        self.indices = (
            range(count) if stage is None else [whole_number("stage", stage, 1, count) - 1]
        )
        self.calls, self.cells = [], list[list[Cell]]()
        self._groups, self._rows = list[_Group](), list[tuple[Any, dict[str, Any]]]()

    def add_stage(self, cells: list[list[Cell]], widths: Sequence[int], rests_on: str) -> None:
        """Add the rows of the next call. `cells` are by imputation, with so many estimates each."""
        if len(set(map(len, cells))) > 1:
            raise InputError("Only some imputations have some of these subgroups. Use a wider by=.")
        own, call, starts = cells[0], len(self.cells), [0, *accumulate(widths)]
        self.cells.append(own)
        names = [cell.labels.get("group", "") for cell in own]
        for _, alike in groupby(sorted(range(len(own)), key=names.__getitem__), names.__getitem__):
            places = list(alike)
            arms = own[places[0]].arms
            risks = np.array([starts[k] + np.arange(len(arms)) for k in places])
            self._groups.append(_Group(call, [own[k] for k in places], risks))
            # These are in the order in which `figures` finds them, each with its key for sorting.
            for rank, measure in enumerate(self._measures):
                for place in places:
                    for k in range(measure != RISK, len(arms)):
                        row = own[place].labels | {"arm": arms[k], "measure": measure}
                        key = call, place, measure != RISK, k, rank
                        self._rows.append((key, row | {"rests_on": rests_on}))

    @cached_property
    def _order(self) -> list[int]:
        return sorted(range(len(self._rows)), key=lambda k: self._rows[k][0])

    @cached_property
    def labels(self) -> pd.DataFrame:  # type: ignore[override]
        table = pd.DataFrame([self._rows[k][1] for k in self._order])
        last = [name for name in ("group", "arm", "measure", "rests_on") if name in table]
        return table[[*table.columns.drop(last), *last]]

    @cached_property
    def terms(self) -> pd.DataFrame:
        table = self.labels[self.labels["measure"].isin([RISK, DIFFERENCE])]
        names = []
        for row in table.to_dict("records"):
            name = arm_name(self._stages[row["stage"] - 1].treatment, row["arm"])
            if row["measure"] == DIFFERENCE:
                name += f" minus {self._reference(row)}"
            names.append(", ".join([name, *conditions_of(row)]))
        return table[["stage"]].assign(term=names, is_contrast=table["measure"] == DIFFERENCE)

    def of_terms(self, values: list[np.ndarray]) -> np.ndarray:
        parts = []
        for group in self._groups:
            risks = values[group.call][:, group.risks]
            differences = risks[..., 1:] - risks[..., :1]
            each = [risks if measure == RISK else differences for measure in self._measures]
            parts += [own.reshape(len(own), -1) for own in each]
        return np.hstack(parts)[:, self._order][:, self.terms.index]

    def _reference(self, row: dict[Any, Any]) -> str:
        cells = self.cells[list(self.indices).index(row["stage"] - 1)]
        cell = next(c for c in cells if c.labels.get("group") in (None, row.get("group")))
        return arm_name(self._stages[row["stage"] - 1].treatment, cell.arms[0])

    def figures(
        self, answers: Answers, level: float, resampled: Resampled | None = None
    ) -> TidyColumns:
        found, parts = [pooled(answers, k, 0, resampled) for k in range(len(answers))], []
        for group in self._groups:
            risks, size = found[group.call].take(group.risks.ravel()), group.risks.size
            rows = risks.rows(group.pairs)
            plain = rows.of_risks(np.arange(len(rows.estimate)) < size, level)
            for measure in self._measures:
                scaled = risks.on_scale(*_RATIOS[measure]) if measure in _RATIOS else risks
                columns = _ratios(scaled, group, level) if measure in _RATIOS else plain
                own = slice(size) if measure == RISK else slice(size, None)
                columns = {name: values[own] for name, values in columns.items()}
                if group.cells[0].ways is not None:
                    p_value = np.nan if measure == RISK else _interaction(scaled, group)
                    columns["p_interaction"] = np.full(len(columns["estimate"]), p_value)
                parts.append(columns)
        has_test = set(self._measures) != {RISK}
        names = [name for name in parts[0] if has_test or name != "p_interaction"]
        return {name: np.concatenate([p[name] for p in parts])[self._order] for name in names}


def _ratios(scaled: Estimates, group: _Group, level: float) -> TidyColumns:
    """Their limits are found on the logit or log scale, to stay in range."""
    columns = scaled.rows(group.pairs).columns(level)
    for name in ("estimate", "conf_low", "conf_high"):
        columns[name] = np.exp(np.minimum(columns[name], 700))
    return columns | {"std_error": columns["std_error"] * columns["estimate"]}


def _interaction(scaled: Estimates, group: _Group) -> float:
    """The p-value of the test that the arms differ alike in every subgroup, on this scale."""
    subgroups, arms = group.risks.shape
    # Centred both ways, so that neither the first arm nor the first subgroup is special.
    centring = np.kron(*(np.eye(k) - 1 / k for k in (subgroups, arms)))
    most = min(group.cells[0].ways or 0, subgroups - 1) * (arms - 1)
    return scaled.mapped(centring).on_rank(most).test()["p_value"]
