"""Who was validated, and whether they can represent everyone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit

from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.regression import logistic_regression
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.advice import fixing_at_zero
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr._model.sample.nuisance import by_reading_and_arm, open_to_validation, reading_columns
from jaxdtr.core._study import VALIDATION_NAME, Study
from jaxdtr.core._tuning.design import Design

_NO_CHANCE = 1e-6
_LEVEL = 1e-3  # of the test for a group that was passed over


class Chances(NamedTuple):
    """A (terms, patients) design, empty if the chances are known, and each patient's chance."""

    columns: np.ndarray
    chance: np.ndarray


@dataclass(frozen=True)
class Validation:
    """Who was validated, and with what chance, in a study with a surrogate and true outcomes."""

    settings: Settings
    spec: ModelSpec
    sample: Sample
    study: Study

    @cached_property
    def rows(self) -> np.ndarray:
        """Who has a true outcome only if they were chosen for validation."""
        is_open = open_to_validation(self.settings, self.sample, np)
        return is_open & (np.asarray(self.study.weights) > 0)

    @cached_property
    def is_validated(self) -> np.ndarray:
        return self.rows & ~np.isnan(self.sample.measures[self.settings.outcomes[-1]])

    @cached_property
    def stated(self) -> np.ndarray | None:
        """Each patient's chance, if the user gave it."""
        if isinstance(self.settings.validation_chance, str | None):
            return None
        return np.asarray(self.study.nuisance[VALIDATION_NAME][0].source)[1]

    @cached_property
    def model(self) -> Chances:
        """The chances of validation as the analysis models them."""
        if self.stated is not None:
            return Chances(self._usual_columns[:0], self.stated)
        return Chances(self._model_columns, self._fitted(self._model_columns, self.rows))

    @cached_property
    def flexible_model(self) -> Chances:
        """`model` with a term for each reading on each arm, unless the chances are known.

        Many studies choose whom to validate by those two.
        """
        if self.stated is not None:
            return self.model
        columns = np.vstack([self._model_columns, self.crossings])
        return Chances(columns, self._fitted(columns, self.rows))

    @cached_property
    def strata(self) -> dict[str, np.ndarray]:
        """The patients by their first reading, which most often decides who is validated."""
        name = self.settings.surrogate[0]
        reading = np.nan_to_num(self.sample.measures[name], nan=2)
        groups = {
            f" whose {name!r} is {word}": self.rows & (reading == value)
            for value, word in enumerate(("0", "1", "missing"))
        }
        return {who: rows for who, rows in groups.items() if rows.any()}

    @cached_property
    def obstacle(self) -> str | None:
        """Why the validated cannot represent everyone, or None if they can."""
        if self.rows.any() and not self.is_validated.any():
            return "No patient with a reading that could be wrong was validated."
        if self.stated is not None and (none := self.stated == 0).any():
            return f"validation_chance is 0 for {none.sum():,} patients."
        last = len(self.spec.stages) - 1
        for who, rows in self.strata.items():
            if (group := self._passed_over(rows, self._usual_columns)) is not None:
                design = self.spec.matrices(last, self.sample.columns, rows, np).design(np)
                return _describe(group, rows, who, design, self.spec.design_names(last))
        terms = self.spec.others.get(VALIDATION_NAME)
        if terms and (group := self._passed_over(self.rows, self._model_columns)) is not None:
            design = terms.matrix(self.sample.columns, self.spec.codings, self.rows, np, True)
            return _describe(group, self.rows, "", design, terms.names)
        return None

    def check(self) -> None:
        """Refuse stated chances outside 0 to 1, and any `obstacle` if the method needs chances."""
        if self.stated is not None and (bad := ~((self.stated >= 0) & (self.stated <= 1))).any():
            raise InputError(
                f"validation_chance is {self.stated[bad][0]:g} for some patient with a reading "
                f"({bad.sum():,} such row(s)). It must be above 0 and at most 1."
            )
        method, learner = self.settings.method, self.settings.learning.title
        needs_chances = method.rests_on_validation or self.settings.model.weighs_validated
        if not needs_chances or not self.obstacle:
            return
        what, known = f"The {method.label} method", ""
        if not method.rests_on_validation:
            what = f"To estimate rates, {learner}"
            known = f", or give {learner} known or external rates and no outcome="
        reading, advice = self.sample.measures[self.settings.surrogate[0]], ""
        unchecked = [k for k in (0, 1) if not self.is_validated[self.rows & (reading == k)].any()]
        if len(unchecked) == 1 and (self.rows & (reading == unchecked[0])).any():
            advice = f" {fixing_at_zero(self.settings, unchecked[0])}"
        raise FitError(
            f"{self.obstacle} {what} needs everyone to have had some chance of validation. Only "
            f"the likelihood works here: use method='mle' with Q-learning{known}.{advice}",
            "not_identified",
        )

    @cached_property
    def _usual_columns(self) -> np.ndarray:
        readings = reading_columns(self.settings, self.sample.measures, np).T
        return np.vstack([self.rows, readings, self.study.stages[-1].design.columns])

    @property
    def _model_columns(self) -> np.ndarray:
        source = getattr(self.study.nuisance.get(VALIDATION_NAME, [None])[0], "source", None)
        return np.asarray(source.columns) if isinstance(source, Design) else self._usual_columns

    @cached_property
    def crossings(self) -> np.ndarray:
        return self.rows * by_reading_and_arm(self.spec, self.settings, self.sample, np).T

    def _fitted(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        chance, design = np.ones(len(rows)), columns[:, rows]
        if not self.is_validated[rows].all():
            weights = np.asarray(self.study.weights)[rows]
            coefficients = logistic_regression(design, self.is_validated[rows], weights, 1e-13)
            chance[rows] = expit(coefficients @ design)
        return chance

    def _passed_over(self, stratum: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
        """The part of a stratum in which nobody was validated, if luck cannot explain that."""
        group, peers, df = stratum, self.rows, 1
        if self.is_validated[stratum].any():
            group = self._fitted(columns, stratum) < _NO_CHANCE
            peers, df = stratum, max(len(columns) - 3, 1)
        share = self.is_validated[peers].mean() if self.stated is None else self.stated
        return group if 2 * (share * group).sum() > chdtri(df, _LEVEL) else None


def _describe(
    group: np.ndarray, among: np.ndarray, who: str, design: np.ndarray, names: Sequence[str]
) -> str:
    """Say that nobody in `group` was validated, naming the term that best sets it apart."""
    if group.sum() < among.sum():
        centred = design[among] - design[among].mean(axis=0)
        sizes = np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        best = int(np.argmax(np.abs(group[among] @ centred) / sizes))
        who += f", marked out by {names[best]!r},"
    return f"None of {group.sum():,} patients{who} was validated."
