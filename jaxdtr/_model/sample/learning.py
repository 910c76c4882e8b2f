"""Learning each stage's terms from coded columns, and dropping those that no patient informs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import cast

import numpy as np

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import Note, remark
from jaxdtr._common.regression import evidence_of_more
from jaxdtr._data.columns.values import Values, label_of
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.interpreter import NOT_ELIGIBLE
from jaxdtr._data.formulas.terms import Factor, Formula, Terms, learn_terms, recorded
from jaxdtr._model.matrices.eligibility import choosing
from jaxdtr._model.matrices.memory import FIT, require_room
from jaxdtr._model.matrices.rank import check_finite, independent_columns, redundant_columns
from jaxdtr._model.matrices.spec import Group, ModelSpec, StageSpec
from jaxdtr._model.sample.coded import CodedTable, ParsedStage, arms_of_groups
from jaxdtr._model.sample.follow_up import FollowUp
from jaxdtr._model.sample.nuisance import NuisanceModel, nuisance_models
from jaxdtr.core._study import VALIDATION_NAME

CROSSING = 0.01  # the p-value below which a nuisance model's terms are crossed with the arms


class TermLearner:
    """Turns formulas into terms, and gathers `notes` on them as it goes."""

    def __init__(self, coded: CodedTable) -> None:
        self._coded, self._columns, self._codings = coded, coded.columns, coded.codings
        self.notes: list[Note] = []
        self._taught: list[tuple[list[str], np.ndarray]] = []
        self._parameters, self._widest = 0, (0, "")

    def _check_memory(self, more: int) -> None:
        """Refuse, before any matrix is made, if the parameters so far and `more` would not fit."""
        width, text = self._widest
        hint = f"The widest formula, {text!r}, has {width:,} columns. Use fewer terms or rows."
        require_room("A fit", FIT, len(self._coded.everyone), self._parameters + more, hint)

    def plain_terms(self, formula: Formula, rows: np.ndarray, fitted: np.ndarray) -> Terms:
        """A formula's terms. Transforms learn from all `rows`, and levels from the `fitted`."""
        weighted = rows & self._coded.weighted
        terms = learn_terms(
            formula, self._columns, self._codings, rows, weighted & fitted, self._taught
        )
        self._widest = max(self._widest, (len(terms.names), terms.text))
        self._check_memory(len(terms.names))
        return self._finite(terms, rows)

    def _finite(self, terms: Terms, rows: np.ndarray) -> Terms:
        weighted, labels = rows & self._coded.weighted, self._coded.table.frame.index
        for factor in terms.factors:
            has_value = recorded(factor.expression, self._columns, weighted, np)
            parts = self._evaluate(factor, has_value).reshape(has_value.sum(), -1)
            check_finite(parts, [factor.expression.name] * parts.shape[1], labels[has_value])
        return terms

    def _evaluate(self, factor: Factor, rows: np.ndarray) -> np.ndarray:
        subset = {name: self._columns[name][rows] for name in factor.expression.columns}
        with np.errstate(all="ignore"):
            return factor.expression.evaluate(subset, self._codings, factor.state, np)

    def terms(
        self, formula: Formula, rows: np.ndarray, fitted: np.ndarray, learnt: Terms | None
    ) -> Terms:
        """`plain_terms` without the columns of empty cells, and with notes on any surprises.

        Terms that were `learnt` from another imputation are kept, with their knots and scales.
        """
        if learnt and learnt.text == formula.text:
            return self._finite(learnt.extended(), rows)
        terms = self.plain_terms(formula, rows, fitted)
        fitted = rows & fitted & self._coded.weighted
        if formula.text in self._coded.settings.written:
            matrix = terms.matrix(self._columns, self._codings, fitted, np, gaps=True)
            return terms.without(redundant_columns(matrix, matrix[:, :0], fitted))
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
            name = factor.expression.name
            finding = f"{name} has no weight at {listing(gone)}, which is left out."
            self.notes.append(remark("unweighted_level", finding))

    def _label(self, factor: Factor, value: float) -> object:
        expression = factor.expression
        if levels := expression.levels(self._codings):
            return levels[int(value)]
        arms = self._codings[expression.columns[0]].levels if expression.is_column else None
        return arms[int(value > 0)] if arms else label_of(value)

    def _without_empty_cells(self, terms: Terms, rows: np.ndarray) -> Terms:
        """Drop the columns that an empty cell of an interaction makes redundant, as R's glm does.

        Columns that are collinear for any other reason stay, and are refused later.
        """
        values = [self._evaluate(factor, rows) for factor in terms.factors]
        factors_of = [tuple(factor for factor, _ in pairs) for pairs in terms.products]
        cells = {each: self._empty_cell(terms, values, each) for each in set(factors_of)}
        # 0 marks a column that must stay, 1 a column of an empty cell, and 2 a column of the level
        # that jaxdtr adds for the ineligible. Those marked 2 are dropped first, and with no note.
        expendable = [
            2 if NOT_ELIGIBLE in name else int(bool(cells[each]))
            for name, each in zip(terms.names, factors_of, strict=True)
        ]
        if not any(expendable):
            return terms
        order = sorted(range(len(expendable)), key=expendable.__getitem__)
        matrix = terms.matrix(self._columns, self._codings, rows, np)
        independent = {order[k] for k in independent_columns(matrix[:, order], rows)}
        gone = [k for k in order if expendable[k] and k not in independent]
        for each, cell in cells.items():
            names = [terms.names[k] for k in gone if factors_of[k] == each and expendable[k] == 1]
            if names:
                finding = (
                    f"No patient has {cell}, so {listing(names)} is left out of {terms.text!r}. "
                    "What is predicted for such a patient rests on the other terms."
                )
                self.notes.append(remark("empty_cell", finding))
        return terms.without(gone)

    def _empty_cell(self, terms: Terms, values: list[np.ndarray], factors: tuple[int, ...]) -> str:
        """In words, a combination of an interaction's levels that no row has; or else "".

        Only categories and two-valued factors count as having levels.
        """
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
        """Warn of ``s:z`` with a yes/no s. R fits a slope for each answer; here "no" gets none."""
        products = {frozenset(pairs) for pairs in terms.products}
        for pairs, name in zip(terms.products, terms.names, strict=True):
            for pair in pairs if pairs[1:] else ():
                rest, factor = tuple(p for p in pairs if p != pair), terms.factors[pair[0]]
                if frozenset(rest) in products or not self._is_yes_no(factor):
                    continue
                wider = replace(terms, products=(*terms.products, rest))
                matrix = wider.matrix(self._columns, self._codings, rows, np)
                if len(terms.products) in independent_columns(matrix, rows):
                    self.notes.append(_yes_no_note(terms.text, factor.expression.name, name))

    def _is_yes_no(self, factor: Factor) -> bool:
        """Whether R would take it as a logical or a factor, while here it is a number."""
        expression = factor.expression
        if factor.values is not None or not expression.is_column:
            return factor.values is None and expression.is_logical
        coding, series = self._codings[expression.columns[0]], self._coded.table[expression.name]
        if not (coding.is_binary or coding.is_flag) or series.dtype.kind in "iuf":
            return False
        return any(isinstance(label, str | bool) for label in Values(series).labels)


def _yes_no_note(formula: str, yes_no: str, term: str) -> Note:
    return Note(
        "yes_no_slope",
        f"In {formula!r}, {yes_no} is 1 or 0, so {term} forces the slope to 0 where {yes_no} is "
        "false; R would fit one there too.",
        f"For both slopes write C({yes_no}), or for one alone put the product inside I().",
    )


class SpecLearner(TermLearner):
    def learn(self) -> ModelSpec:
        coded, spec = self._coded, ModelSpec(self._codings, ())
        for name, coding in coded.settings.learnt.codings.items() if coded.settings.learnt else ():
            if self._codings.get(name, coding).levels != coding.levels:
                raise InputError(
                    f"Column {name!r} does not have the same levels in every imputation, so they "
                    "cannot be pooled. Merge the rare level with a like one."
                )
        for stage, follow_up in zip(coded.stages, coded.follow_up, strict=True):
            spec = ModelSpec(self._codings, (*spec.stages, self._stage(spec, stage, follow_up)))
            self._parameters += len(spec.design_names(len(spec.stages) - 1))
            self._check_memory(0)
        spec = replace(spec, others=dict(self._others(spec)))
        models = [m for m in nuisance_models(spec, coded.settings, coded.sample, np) if m.is_fitted]
        of_rates = sum(len(spec.others[name].names) for name in coded.settings.formulas)
        self._check_memory(of_rates + sum(model.parameter_count for model in models))
        kept = {model.name: tuple(self._kept(model)) for model in models}
        return replace(spec, kept=kept, conditions=coded.conditions)

    def _kept(self, model: NuisanceModel) -> Iterator[tuple[int, ...]]:
        """For each response, the independent columns: with the `crossings`, if those matter."""
        matrix, coded = model.matrix(), self._coded
        further = model.crossings() if model.given is None else matrix[:, :0]
        for at_risk, (*_, passed) in model.responses():
            own, rows = self._independent(matrix, at_risk), at_risk & coded.weighted
            usual, added = np.nan_to_num(matrix[rows][:, own]), np.nan_to_num(further[rows])
            clusters = None if coded.clusters is None else coded.clusters[rows]
            if added.size and evidence_of_more(usual, added, passed[rows], clusters) < CROSSING:
                own = self._independent(np.nan_to_num(np.hstack([matrix, further])), at_risk)
                finding = f"The model of {model.name} has products with the arms, which it needs."
                self.notes.append(remark("crossed_with_arms", finding))
            yield own

    def _independent(self, matrix: np.ndarray, rows: np.ndarray) -> tuple[int, ...]:
        rows = rows & self._coded.weighted
        return tuple(independent_columns(np.where(rows[:, None], matrix, 0), rows))

    def _stage(self, spec: ModelSpec, stage: ParsedStage, follow_up: FollowUp) -> StageSpec:
        eligibility, fitted = follow_up.eligibility, follow_up.fitted & self._coded.weighted
        if not (fitted & eligibility.eligible).any():
            raise InputError(f"No patient who faced {stage.treatment!r} has what that stage needs.")
        held = self._coded.settings.learnt and self._coded.settings.learnt.stages[len(spec.stages)]
        facing, having_choice = (
            follow_up.known & rows for rows in (eligibility.eligible, choosing(stage, eligibility))
        )
        free = self.terms(stage.treatment_free, facing, fitted, held and held.treatment_free)
        blip = self.terms(stage.blip, having_choice, fitted, held and held.blip)
        coding = self._codings[stage.treatment]
        offers = zip(stage.options, arms_of_groups(stage, coding), strict=True)
        every_term = tuple(range(len(blip.names)))
        groups = tuple(Group(condition, arms, every_term) for (condition, _), arms in offers)
        learnt = StageSpec(
            stage.treatment, free, blip, groups, stage.eligible, settled=stage.settled
        )
        if learnt.has_options:
            learnt = self._within_groups(learnt, [fitted & rows for rows in eligibility.groups])
        if self._coded.settings.learning.adds_tailoring_terms:
            learnt = self._with_tailoring_terms(spec, learnt, fitted & eligibility.eligible)
        others = follow_up.known & eligibility.ineligible
        if not (others & self._coded.weighted).any():
            return learnt
        if not (others & fitted).any():
            raise InputError(
                f"No patient who was not eligible for {stage.treatment!r} has an outcome or a "
                "later record. If theirs is certain, as after death or cure, say so with settled=."
            )
        if stage.ineligible or not spec.stages:
            formula = stage.ineligible or Formula("1", ((),))
            return replace(
                learnt, ineligible=self.terms(formula, others, fitted, held and held.ineligible)
            )
        # Inherited terms that are redundant among the ineligible go silently, as no rule uses them.
        previous = spec.matrices(len(spec.stages) - 1, self._columns, others & fitted, np)
        return replace(learnt, inherited=self._independent(previous.design(np), others & fitted))

    def _with_tailoring_terms(
        self, spec: ModelSpec, stage: StageSpec, rows: np.ndarray
    ) -> StageSpec:
        """The stage with its tailoring terms added to the treatment-free ones, where they are new.

        Without them, G-estimation would depend on how the arms are coded.
        """
        so_far = replace(spec, stages=(*spec.stages, stage))
        free, blips = so_far.matrices(len(spec.stages), self._columns, rows, np)
        kept = self._independent(np.hstack([free, *(terms for terms, _ in blips)]), rows)
        return replace(stage, added=tuple(k - free.shape[1] for k in kept if k >= free.shape[1]))

    def _within_groups(self, stage: StageSpec, members: list[np.ndarray]) -> StageSpec:
        """Leave out the terms that the groups make redundant."""
        for group, rows in zip(stage.groups, members, strict=True):
            if not rows.any():
                raise InputError(
                    f"In options= for {stage.treatment!r}, no patient in the fit meets "
                    f"{cast(Expression, group.condition).name}. Correct it, or leave it out."
                )

        def left_out(terms: Terms, beside: np.ndarray, rows: np.ndarray, where: str) -> list[int]:
            matrix = terms.matrix(self._columns, self._codings, rows, np)
            gone = redundant_columns(matrix, beside, rows)
            if names := [terms.names[k] for k in gone if terms.names[k] != "Intercept"]:
                finding = (
                    f"Given the groups of {stage.treatment!r}, {listing(names)} adds nothing to "
                    f"{where}, and is left out."
                )
                self.notes.append(remark("redundant_in_group", finding))
            return gone

        intercepts, groups = 1.0 * np.transpose(members), list(stage.groups)
        gone = left_out(stage.treatment_free, intercepts, intercepts.any(axis=1), "treatment_free")
        for k, group in stage.choices:
            where = f"the blip where {cast(Expression, group.condition).name}"
            lost = left_out(stage.blip, intercepts[:, :0], members[k], where)
            if len(lost) == len(group.terms):
                raise FitError(f"For {stage.treatment!r}, {where} has no term left.", "collinear")
            groups[k] = replace(group, terms=tuple(t for t in group.terms if t not in lost))
        free = stage.treatment_free.without(gone)
        return replace(stage, treatment_free=free, groups=tuple(groups))

    def _others(self, spec: ModelSpec) -> Iterator[tuple[str, Terms]]:
        """The terms of rates, of an estimator's own parameters, and of the nuisance models."""
        coded, fitted = self._coded, self._coded.follow_up[-1].fitted
        for name in coded.settings.formulas:
            held = coded.settings.learnt and coded.settings.learnt.others.get(name)
            yield name, self.terms(coded.formulas[name], fitted, fitted, held)
        for model in nuisance_models(spec, coded.settings, coded.sample, np):
            rows, is_validation = model.rows, model.name == VALIDATION_NAME
            if is_validation and not (rows & coded.weighted).any():
                raise InputError(
                    "No patient has a reading that could be wrong, so there is no chance of "
                    "validation to allow for. Use method='mle' with no validation_chance."
                )
            if not (formula := coded.formulas.get(model.name)):
                continue
            yield model.name, self.plain_terms(formula, rows, rows)
            gaps = [name for name in formula.required if np.isnan(self._columns[name][rows]).any()]
            if gaps and not is_validation:
                finding = (
                    f"In the dropout formula {formula.text!r}, {listing(gaps)} counts as 0 for the "
                    "ineligible who lack it."
                )
                self.notes.append(remark("blank_dropout_term", finding))
