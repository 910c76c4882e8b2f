"""Reading new patients with a regime's own codings, and noticing those far outside its study."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxdtr._common.notes import warn
from jaxdtr._data.columns.encoding import encode
from jaxdtr._data.columns.table import Table
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.matrices.eligibility import Eligibility, Need, check_groups, missing_by_column
from jaxdtr._model.matrices.memory import NEW_PATIENTS, require_room
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._results.regime.incomplete import History, expected_terms

Ranges = dict[str, tuple[float, float]]
_MARGIN = 0.15  # A value is far outside a range if it is beyond it by this share of its width.


class NewPatients:
    """Coded columns of new patients: those `required`, and any on who is eligible or settled."""

    def __init__(self, spec: ModelSpec, index: int, table: Table, required: Iterable[str]) -> None:
        self._spec, self._index, self._table = spec, index, table
        self.everyone, wanted = np.ones(len(table.frame), bool), dict.fromkeys(required)
        is_whole = all(name in wanted for name in spec.stages[index].treatment_free.columns)
        terms = spec.design_names(index) if is_whole else spec.blip_terms(index)
        hint = "Give the patients in several parts."
        require_room("A table", NEW_PATIENTS, len(self.everyone), len(terms), hint)
        for number, stage in reversed(list(enumerate(spec.stages[: index + 1]))):
            optional = [condition for condition, _ in stage.settled]
            if stage.eligible and (number == index or stage.treatment in wanted):
                optional.append(stage.eligible)
            for condition in optional:
                if all(name in table for name in condition.columns):
                    wanted |= dict.fromkeys(condition.columns)
        self.columns = {
            name: encode(table[name], spec.codings[name])
            for name in wanted
            if not spec.codings[name].is_treatment
        }
        for number, stage in enumerate(spec.stages):
            if stage.treatment in wanted:
                self.columns[stage.treatment] = self._read_treatment(number)
        self.eligibilities = [self._eligibility(number) for number in range(index + 1)]
        check_groups(spec.stages[index], self.eligibilities[index], table.frame.index)

    def _eligibility(self, index: int) -> Eligibility:
        return self._spec.eligibility(index, self.columns, self.everyone, np)

    def _read_treatment(self, index: int) -> np.ndarray:
        name, eligibility = self._spec.stages[index].treatment, self._eligibility(index)
        treated = ~eligibility.ineligible & np.isnan(eligibility.settled)
        arms = np.full(len(treated), float(len(self._spec.arms(index))))
        arms[treated] = encode(self._table[name][treated], self._spec.codings[name])
        return arms

    def complete(self, needs: Iterable[Need], what: str) -> np.ndarray:
        """The rows that have every value they need. The others are counted in a warning."""
        absent = missing_by_column(needs, self.columns, np)
        lacking = np.logical_or.reduce([~self.everyone, *absent.values()])
        if lacking.any():
            rows = f"{lacking.sum():,} of {len(lacking):,} rows"
            warn(f"{rows} get no {what}, for missing values ({_counts(absent)}).")
        return ~lacking

    def expected_terms(self, history: History, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The blip's terms for `rows`, allowing for gaps; and what each row lacks, as text."""
        spec, index, blip = self._spec, self._index, self._spec.stages[self._index].blip
        absent = missing_by_column(((name, rows) for name in blip.required), self.columns, np)
        lacking = np.logical_or.reduce([~self.everyone, *absent.values()])
        terms = np.array(blip.matrix(self.columns, spec.codings, rows & ~lacking, np))
        names = np.full(len(rows), "", object)
        if not lacking.any():
            return terms, names
        given = [name for name in history.columns if name in self._table]
        columns = NewPatients(spec, index, self._table, [*self.columns, *given]).columns
        terms[lacking] = expected_terms(history, spec, index, columns, lacking)
        names[lacking] = [
            ", ".join(k for k in absent if absent[k][row]) for row in lacking.nonzero()[0]
        ]
        warn(
            f"{lacking.sum():,} of {len(rows):,} rows lack a tailoring variable "
            f"({_counts(absent)}), so they get the advice for patients like them in all else. "
            "Measure what the column to_measure names, as it may change the advice."
        )
        return terms, names

    def far_rows(
        self,
        ranges: Sequence[Ranges],
        names: Iterable[str],
        rows: np.ndarray,
        what: str,
        is_accepted: bool,
    ) -> np.ndarray:
        """Warn of `rows` far outside the study's `ranges`, which are by stage and may be absent."""
        known = ranges[self._index] if ranges else {}
        examples, any_far = [], np.zeros_like(rows)
        for name in dict.fromkeys(name for name in names if name in known):
            (low, high), values = known[name], np.asarray(self.columns[name])
            is_far = rows & (np.abs(values - (low + high) / 2) > (0.5 + _MARGIN) * (high - low))
            if is_far.any():
                row, any_far = int(np.argmax(is_far)), any_far | is_far
                examples.append(
                    f"{name} is {values[row]:g} in row {list(self._table.frame.index)[row]}, where "
                    f"the study had about {low:g} to {high:g}"
                )
        if examples:
            count = f"{any_far.sum():,} of {len(rows):,} rows lie far outside the study"
            outcome = f"their {what} is an extrapolation" if is_accepted else f"they get no {what}"
            way_on = " If the values are right, give accept=['far_patient'] (--accept far_patient)."
            advice = "" if is_accepted else f" Check the units.{way_on}"
            warn(f"{count}, so {outcome}: {'; '.join(examples)}.{advice}")
        return any_far


def _counts(absent: dict[str, np.ndarray]) -> str:
    return ", ".join(f"{name}: {rows.sum():,}" for name, rows in absent.items() if rows.any())


def coarse_ranges(spec: ModelSpec, index: int, columns: Columns, rows: np.ndarray) -> Ranges:
    """The range of each of a stage's numeric columns, rounded outwards to give no patient away."""
    ranges, stage = {}, spec.stages[index]
    for name in {*stage.blip.columns, *stage.treatment_free.columns}:
        values = np.asarray(columns[name])[rows]
        values = values[np.isfinite(values)]
        if spec.codings[name].is_number and values.size and (width := np.ptp(values)):
            power = int(np.floor(np.log10(width / 10)))
            step = max(s for s in 10.0**power * np.array([1, 2, 5]) if s <= 1.001 * width / 10)
            ends = np.floor(values.min() / step + 1e-9), np.ceil(values.max() / step - 1e-9)
            low, high = (round(float(end * step), -power) + 0.0 for end in ends)
            ranges[name] = low, high
    return dict(sorted(ranges.items()))
