"""Who was validated, and whether everyone could have been, as the host sees it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri, expit

from jaxdtr._data import Sample, open_to_validation, reading_columns
from jaxdtr._errors import FitError, InputError
from jaxdtr._fitting.chances import contradiction
from jaxdtr._names import VALIDATION_NAME
from jaxdtr._recipes import Recipe
from jaxdtr._regression import logistic_regression
from jaxdtr._specification import Settings
from jaxdtr.core._engine import Design, Study

_NO_CHANCE = 1e-6
_LEVEL = 1e-3  # at which a group with nobody validated is taken to have had no chance
_FEWEST_EFFECTIVE = 30


@dataclass(frozen=True)
class Validation:
    """For a study with both a surrogate and a column of true outcomes."""

    settings: Settings
    recipe: Recipe
    sample: Sample
    study: Study

    @cached_property
    def rows(self) -> np.ndarray:
        """Those whose outcome is known only if they were chosen."""
        last = self.sample.attendance[-1]
        is_open = open_to_validation(self.settings, self.sample.measures, last, np)
        return is_open & (np.asarray(self.study.weights) > 0)

    @cached_property
    def is_validated(self) -> np.ndarray:
        return self.rows & ~np.isnan(self.sample.measures[self.settings.outcomes[-1]])

    @cached_property
    def stated(self) -> np.ndarray | None:
        """Each patient's chance, if the user gave it."""
        if isinstance(self.settings.validation_chance, str | None):
            return None
        return np.asarray(self.study.chances[VALIDATION_NAME][0].source)[1]

    @cached_property
    def columns(self) -> np.ndarray:
        """The terms of the chance's model: (terms, patients), with none if it is known."""
        source = getattr(self.study.chances.get(VALIDATION_NAME, [None])[0], "source", None)
        if isinstance(source, Design):
            return np.asarray(source.columns)
        return self._usual_columns if source is None else self._usual_columns[:0]

    @cached_property
    def chance(self) -> np.ndarray:
        """As stated or fitted; 1 outside `rows`."""
        return self._fitted(self.columns, self.rows) if self.stated is None else self.stated

    @cached_property
    def strata(self) -> dict[str, np.ndarray]:
        """By the first reading, which is what most often decides who is validated."""
        name = self.settings.surrogate[0]
        reading = np.nan_to_num(self.sample.measures[name], nan=2)
        groups = {
            f" whose {name!r} is {word}": self.rows & (reading == value)
            for value, word in enumerate(("0", "1", "missing"))
        }
        return {who: rows for who, rows in groups.items() if rows.any()}

    @cached_property
    def obstacle(self) -> str | None:
        """Why the validated cannot stand for everyone, if they cannot."""
        if self.rows.any() and not self.is_validated.any():
            return "No patient with a reading was validated."
        if self.stated is not None and (none := self.stated == 0).any():
            return f"validation_chance is 0 for {none.sum():,} patients."
        for who, rows in self.strata.items():
            if (group := self._passed_over(rows)) is not None:
                marked = (
                    ""
                    if group.sum() == rows.sum()
                    else f", marked out by {self._mark(group, rows)!r},"
                )
                return f"None of {group.sum():,} patients{who}{marked} was validated."
        return None

    def check(self) -> None:
        """For an analysis that rests on the chances of validation."""
        if self.stated is not None and (bad := ~((self.stated >= 0) & (self.stated <= 1))).any():
            raise InputError(
                f"validation_chance is {self.stated[bad][0]:g} for some patient with a reading "
                f"({bad.sum():,} such row(s)). It must be above 0 and at most 1."
            )
        model = self.settings.model
        if not (model.design_based or model.weighs_validated) or not self.obstacle:
            return
        what = (
            "The design-based method" if model.design_based else "To estimate rates, G-estimation"
        )
        known = "" if model.design_based else ", or give G-estimation known rates"
        raise FitError(
            f"{self.obstacle} {what} needs everyone to have had some chance of validation. Only "
            f"the likelihood works here: use method='mle' with Q-learning{known}. If a reading "
            "never errs one way, so that nobody who reports failure needs a test, say so with "
            "rates=Rates(gamma01=0).",
            "not_identified",
        )

    def cautions(self) -> Iterator[str]:
        """For an analysis that rests on the chances of validation."""
        if not self.rows.any():
            return
        groups = {"": self.rows} | self.strata
        if belied := contradiction(self.study, self.is_validated, self.chance, groups):
            yield (
                f"validation_chance gives {belied[0]} a chance of {belied[1]:.2f}, but "
                f"{belied[2]:.0%} of them were validated. Correct it, or leave it out so that it "
                "is fitted on the surrogate and the last stage's terms."
            )
        unreached = self.rows & (self.chance < _NO_CHANCE)
        if unreached.sum() > 0.01 * self.rows.sum():
            yield (
                f"For {unreached.sum():,} patients the fitted chance of validation is 0, as nobody "
                "like them was validated, so their outcomes rest on the working model. Give a "
                "known or simpler validation_chance."
            )
        weights = np.asarray(self.study.weights)[self.is_validated] / self.chance[self.is_validated]
        size = weights.sum() ** 2 / (weights @ weights)
        if size < _FEWEST_EFFECTIVE and not self.is_validated[self.rows].all():
            yield (
                f"Once weighted, the validated count as only {size:.0f} patients, so the intervals "
                "may be too narrow."
            )

    @cached_property
    def _usual_columns(self) -> np.ndarray:
        readings = reading_columns(self.settings, self.sample.measures, np).T
        return np.vstack([self.rows, readings, self.study.stages[-1].design.columns])

    def _fitted(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        chance, own = np.ones(len(rows)), columns[:, rows]
        if not self.is_validated[rows].all():
            weights = np.asarray(self.study.weights)[rows]
            chance[rows] = expit(
                logistic_regression(own, self.is_validated[rows], weights, 1e-13) @ own
            )
        return chance

    def _passed_over(self, stratum: np.ndarray) -> np.ndarray | None:
        """Those of a stratum among whom nobody was validated, if luck cannot explain it."""
        group, beside, terms = stratum, self.rows, 1
        if self.is_validated[stratum].any():
            group = self._fitted(self._usual_columns, stratum) < _NO_CHANCE
            beside, terms = stratum, max(self.study.stages[-1].design.width - 1, 1)
        share = self.is_validated[beside].mean() if self.stated is None else self.stated
        return group if 2 * (share * group).sum() > chdtri(terms, _LEVEL) else None

    def _mark(self, group: np.ndarray, among: np.ndarray) -> str:
        """The last stage's term that best tells the group from the rest."""
        last = len(self.recipe.stages) - 1
        design = self.recipe.matrices(last, self.sample.columns, among, np).design(np)[among]
        design = design - design.mean(axis=0)
        sizes = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        return self.recipe.design_names(last)[np.argmax(np.abs(group[among] @ design) / sizes)]
