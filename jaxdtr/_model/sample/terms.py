"""Learning one formula's terms, less those that no patient informs."""

from dataclasses import replace
from itertools import product

import numpy as np

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import Note
from jaxdtr._data.columns.labels import label_of
from jaxdtr._data.columns.values import Values
from jaxdtr._data.formulas.formula import Formula
from jaxdtr._data.formulas.interpreter import NOT_ELIGIBLE
from jaxdtr._data.formulas.terms import Factor, Terms, learn_terms, recorded
from jaxdtr._model.matrices.rank import check_finite, independent_columns
from jaxdtr._model.sample.coded import CodedTable


class TermLearner:
    """It gathers `remarks` and `cautions` on the formulas as it goes."""

    def __init__(self, coded: CodedTable) -> None:
        self._coded, self._columns, self._codings = coded, coded.columns, coded.codings
        self.remarks: list[str] = []
        self.cautions: list[str] = []

    def plain_terms(self, formula: Formula, rows: np.ndarray, fitted: np.ndarray) -> Terms:
        """Transforms learn from all the `rows` that need the terms; levels, from the `fitted`."""
        weighted, labels = rows & self._coded.weighted, self._coded.table.frame.index
        terms = learn_terms(formula, self._columns, self._codings, rows, weighted & fitted)
        for factor in terms.factors:
            own = recorded(factor.expression, self._columns, weighted, np)
            parts = self._evaluate(factor, own).reshape(own.sum(), -1)
            check_finite(parts, [factor.expression.name] * parts.shape[1], labels[own])
        return terms

    def _evaluate(self, factor: Factor, rows: np.ndarray) -> np.ndarray:
        subset = {name: self._columns[name][rows] for name in factor.expression.columns}
        with np.errstate(all="ignore"):
            return factor.expression.evaluate(subset, self._codings, factor.state, np)

    def terms(self, formula: Formula, rows: np.ndarray, fitted: np.ndarray) -> Terms:
        terms, fitted = (
            self.plain_terms(formula, rows, fitted),
            rows & fitted & self._coded.weighted,
        )
        for factor in terms.factors:
            self._note_unweighted_levels(factor, rows)
        terms = self._without_empty_cells(terms, fitted)
        self._check_yes_no_slopes(terms, fitted)
        return terms

    def _note_unweighted_levels(self, factor: Factor, rows: np.ndarray) -> None:
        if factor.values is None or self._coded.weighted[rows].all():
            return
        seen = self._evaluate(factor, rows)
        if gone := [self._label(factor, value) for value in np.setdiff1d(seen, factor.values)]:
            self.remarks.append(
                f"{factor.expression.name} has no weight at {listing(gone)}, which is left out."
            )

    def _label(self, factor: Factor, value: float) -> object:
        expression = factor.expression
        if levels := expression.levels(self._codings):
            return levels[int(value)]
        arms = self._codings[expression.columns[0]].levels if expression.is_column else None
        return arms[int(value > 0)] if arms else label_of(value)

    def _without_empty_cells(self, terms: Terms, rows: np.ndarray) -> Terms:
        """As R's glm does. Columns that are collinear for any other reason stay, to be refused."""
        values = [self._evaluate(factor, rows) for factor in terms.factors]
        factors_of = [tuple(factor for factor, _ in pairs) for pairs in terms.products]
        cells = {each: self._empty_cell(terms, values, each) for each in set(factors_of)}
        # The level for the ineligible is ours, so its redundant columns go first, and unremarked.
        doubt = [
            2 if NOT_ELIGIBLE in name else int(bool(cells[each]))
            for name, each in zip(terms.names, factors_of, strict=True)
        ]
        if not any(doubt):
            return terms
        order = sorted(range(len(doubt)), key=doubt.__getitem__)
        matrix = terms.matrix(self._columns, self._codings, rows, np)
        independent = {order[k] for k in independent_columns(matrix[:, order], 1.0 * rows)}
        gone = [k for k in order if doubt[k] and k not in independent]
        for each, cell in cells.items():
            if names := [terms.names[k] for k in gone if factors_of[k] == each and doubt[k] == 1]:
                self.remarks.append(
                    f"No patient has {cell}, so {listing(names)} is left out of {terms.text!r}. "
                    "What is predicted for such a patient rests on the other terms."
                )
        return terms.without(gone)

    def _empty_cell(self, terms: Terms, values: list[np.ndarray], factors: tuple[int, ...]) -> str:
        """A combination that no row has, of an interaction's categories and two-valued factors."""
        levels = {k: np.unique(values[k]) for k in factors if values[k].ndim == 1 and factors[1:]}
        levels = {k: v for k, v in levels.items() if terms.factors[k].values or len(v) == 2}
        if len(levels) < 2:
            return ""
        seen = set(zip(*(values[k].tolist() for k in levels), strict=True))
        cell = next((cell for cell in product(*levels.values()) if cell not in seen), ())
        return " and ".join(
            f"{terms.factors[k].expression.name} = {self._label(terms.factors[k], value)}"
            for k, value in zip(levels, cell, strict=False)
        )

    def _check_yes_no_slopes(self, terms: Terms, rows: np.ndarray) -> None:
        """R gives ``s:z`` a slope for each answer. Here s is 0 or 1, so "no" gets none."""
        present = {frozenset(pairs) for pairs in terms.products}
        for pairs, name in zip(terms.products, terms.names, strict=True):
            for pair in pairs if pairs[1:] else ():
                rest, factor = tuple(p for p in pairs if p != pair), terms.factors[pair[0]]
                if frozenset(rest) in present or not self._is_yes_no(factor):
                    continue
                wider = replace(terms, products=(*terms.products, rest))
                matrix = wider.matrix(self._columns, self._codings, rows, np)
                if len(terms.products) in independent_columns(matrix, 1.0 * rows):
                    yes_no = factor.expression.name
                    self.cautions.append(
                        Note(
                            f"In {terms.text!r}, {yes_no} is 1 or 0, so {name} forces the slope "
                            f"to 0 where {yes_no} is false; R would fit one there too.",
                            "For both slopes "
                            f"write C({yes_no}), or for one alone put the product inside I().",
                        )
                    )

    def _is_yes_no(self, factor: Factor) -> bool:
        """Whether it is a logical or a factor to R, and a number here."""
        expression = factor.expression
        if factor.values is not None or not expression.is_column:
            return factor.values is None and expression.is_logical
        coding, series = self._codings[expression.columns[0]], self._coded.table[expression.name]
        if not (coding.is_binary or coding.is_flag) or series.dtype.kind in "iuf":
            return False
        return any(isinstance(label, str | bool) for label in Values(series).labels)
