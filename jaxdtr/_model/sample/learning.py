"""Learning a recipe from coded columns."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.names import VALIDATION_NAME, propensity_name, staying_name
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.formula import Formula
from jaxdtr._data.formulas.terms import Terms
from jaxdtr._model.matrices.eligibility import choosing
from jaxdtr._model.matrices.rank import independent_columns
from jaxdtr._model.matrices.spec import Group, Recipe, StageRecipe
from jaxdtr._model.sample.arms import arms_of_groups, redundant_columns
from jaxdtr._model.sample.chance_designs import chance_designs, open_to_validation
from jaxdtr._model.sample.coded import ParsedStage
from jaxdtr._model.sample.follow_up import Attendance
from jaxdtr._model.sample.terms import TermLearner


class Learner(TermLearner):
    def learn(self) -> Recipe:
        coded, recipe = self._coded, Recipe(self._codings, ())
        for stage, present in zip(coded.stages, coded.attendance, strict=True):
            recipe = Recipe(self._codings, (*recipe.stages, self._stage(recipe, stage, present)))
        recipe = replace(recipe, others=dict(self._others()))
        kept = {
            name: tuple(self._independent(matrix, rows) for matrix, rows in designs)
            for name, designs in chance_designs(
                recipe, coded.settings, self._columns, coded.measures, coded.attendance, np
            )
        }
        return replace(recipe, kept=kept)

    def _independent(self, matrix: np.ndarray, rows: np.ndarray) -> tuple[int, ...]:
        rows = rows & self._coded.weighted
        return tuple(independent_columns(np.where(rows[:, None], matrix, 0), 1.0 * rows))

    def _stage(self, recipe: Recipe, stage: ParsedStage, present: Attendance) -> StageRecipe:
        standing, fitted = present.standing, present.fitted & self._coded.weighted
        if not (fitted & standing.eligible).any():
            raise InputError(f"No patient who faced {stage.treatment!r} has what that stage needs.")
        free = self.terms(stage.treatment_free, present.known & standing.eligible, fitted)
        blip = self.terms(stage.blip, present.known & choosing(stage, standing), fitted)
        arms = arms_of_groups(stage, self._codings[stage.treatment])
        every_term = tuple(range(len(blip.names)))
        groups = tuple(
            Group(c, own, every_term) for (c, _), own in zip(stage.options, arms, strict=True)
        )
        learnt = StageRecipe(
            stage.treatment, free, blip, groups, stage.eligible, settled=stage.settled
        )
        if learnt.has_options:
            learnt = self._within_groups(learnt, [fitted & rows for rows in standing.groups])
        if self._coded.settings.is_g_estimation:
            learnt = self._with_tailoring_terms(recipe, learnt, fitted & standing.eligible)
        others = present.known & standing.ineligible
        if not (others & self._coded.weighted).any():
            return learnt
        if not (others & fitted).any():
            raise InputError(
                f"No patient who was not eligible for {stage.treatment!r} has an outcome or a "
                "later record. If theirs is certain, as after death or cure, say so with settled=."
            )
        if stage.ineligible or not recipe.stages:
            formula = stage.ineligible or Formula("1", ((),))
            return replace(learnt, ineligible=self.terms(formula, others, fitted))
        # Some inherited terms may be constant among the ineligible. They are no part of any rule.
        previous = recipe.matrices(len(recipe.stages) - 1, self._columns, others & fitted, np)
        return replace(learnt, inherited=self._independent(previous.design(np), others & fitted))

    def _with_tailoring_terms(
        self, recipe: Recipe, stage: StageRecipe, rows: np.ndarray
    ) -> StageRecipe:
        """Without each among its treatment-free terms, G-estimation depends on the arms' coding."""
        so_far = replace(recipe, stages=(*recipe.stages, stage))
        free, blips = so_far.matrices(len(recipe.stages), self._columns, rows, np)
        kept = self._independent(np.hstack([free, *(terms for terms, _ in blips)]), rows)
        return replace(stage, added=tuple(k - free.shape[1] for k in kept if k >= free.shape[1]))

    def _within_groups(self, stage: StageRecipe, members: list[np.ndarray]) -> StageRecipe:
        """Leave out the terms that the groups make redundant."""
        for group, rows in zip(stage.groups, members, strict=True):
            if not rows.any():
                raise InputError(
                    f"In options= for {stage.treatment!r}, no patient in the fit meets "
                    f"{cast(Expression, group.condition).name}. Correct it, or leave it out."
                )

        def left_out(terms: Terms, beside: np.ndarray, rows: np.ndarray, where: str) -> list[int]:
            gone = redundant_columns(
                terms.matrix(self._columns, self._codings, rows, np), beside, rows
            )
            if names := [terms.names[k] for k in gone if terms.names[k] != "Intercept"]:
                self.remarks.append(
                    f"Given the groups of {stage.treatment!r}, {listing(names)} adds nothing to "
                    f"{where}, and is left out."
                )
            return gone

        intercepts, groups = 1.0 * np.transpose(members), list(stage.groups)
        gone = left_out(stage.treatment_free, intercepts, intercepts.any(axis=1), "treatment_free")
        for k, group in stage.choices:
            where = f"the blip where {cast(Expression, group.condition).name}"
            lost = left_out(stage.blip, intercepts[:, :0], members[k], where)
            if len(lost) == len(group.terms):
                raise FitError(f"For {stage.treatment!r}, {where} has no term left.", "collinear")
            groups[k] = replace(group, terms=tuple(t for t in group.terms if t not in lost))
        return replace(
            stage, treatment_free=stage.treatment_free.without(gone), groups=tuple(groups)
        )

    def _others(self) -> Iterator[tuple[str, Terms]]:
        coded, last = self._coded, self._coded.attendance[-1]
        for name in coded.settings.formulas:
            yield name, self.terms(coded.formulas[name], last.fitted, last.fitted)
        if coded.settings.models_validation:
            rows = open_to_validation(coded.settings, coded.measures, last, np)
            if not (rows & coded.weighted).any():
                raise InputError(
                    "No patient has a reading that could be wrong, so there is no chance of "
                    "validation to allow for. Use method='mle' with no validation_chance."
                )
            if formula := coded.formulas.get(VALIDATION_NAME):
                yield VALIDATION_NAME, self.plain_terms(formula, rows, rows)
        for index, (stage, present) in enumerate(zip(coded.stages, coded.attendance, strict=True)):
            deciding = present.decided & choosing(stage, present.standing)
            for name, rows in (
                (propensity_name(index), deciding),
                (staying_name(index), present.followed),
            ):
                if formula := coded.formulas.get(name):
                    yield name, self.plain_terms(formula, rows, rows)
                    if gaps := [
                        c for c in formula.required if np.isnan(self._columns[c][rows]).any()
                    ]:
                        self.remarks.append(
                            f"In the dropout formula {formula.text!r}, {listing(gaps)} counts as 0 "
                            "for the ineligible who lack it."
                        )
