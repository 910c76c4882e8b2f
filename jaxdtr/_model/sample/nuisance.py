"""The nuisance models: each patient's chance of an arm, of staying, and of being validated."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.matrices.eligibility import StageText, choosing
from jaxdtr._model.matrices.spec import ModelSpec, contrasts_of
from jaxdtr._model.options.rates import Known
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.follow_up import Sample, can_be_misread
from jaxdtr.core._study import VALIDATION_NAME, Nuisance, propensity_name, staying_name
from jaxdtr.core._tuning.design import Design

Standardiser = Callable[[AnyArray, AnyArray, Sequence[str], str], Design]


class Response(NamedTuple):
    """Who was at risk in a multinomial logit, and who met each alternative, reference first."""

    at_risk: AnyArray
    alternatives: Sequence[AnyArray]


@dataclass(frozen=True)
class NuisanceModel(ABC):
    """The model of one chance at one stage.

    `given` is a formula, None for the usual terms, or the known chance.
    """

    name: str
    given: Any
    index: int
    spec: ModelSpec
    settings: Settings
    sample: Sample
    xp: ArrayModule

    @property
    @abstractmethod
    def rows(self) -> AnyArray:
        """The patients whom the model is about."""

    @abstractmethod
    def responses(self) -> list[Response]:
        """A response for each set of coefficients. All of them share the model's terms."""

    def _usual_matrix(self) -> AnyArray:
        """Its terms when no formula is given. Unless overridden, these are the stage's design."""
        matrices = self.spec.matrices(self.index, self.sample.columns, self.rows, self.xp)
        return matrices.design(self.xp)

    def crossings(self) -> AnyArray:
        """Products with the arms, which its usual terms gain if the data clearly call for them."""
        return self.xp.zeros((len(self.rows), 0))

    def _known(self, part: int, rows: AnyArray) -> AnyArray:
        """The chances that the user gave, as (alternatives, patients)."""
        raise NotImplementedError

    @property
    def is_fitted(self) -> bool:
        return isinstance(self.given, str | None)

    @property
    def parameter_count(self) -> int:
        """About how many parameters it has, found without making its design."""
        logits = sum(len(response.alternatives) - 1 for response in self.responses())
        terms = self.spec.others.get(self.name)
        return logits * (len(terms.names) if terms else self._usual_width())

    def _usual_width(self) -> int:
        return len(self.spec.design_names(self.index))

    def matrix(self) -> AnyArray:
        """The design with every column that its terms give, even collinear ones."""
        if (terms := self.spec.others.get(self.name)) is None:
            return self._usual_matrix()
        return terms.matrix(self.sample.columns, self.spec.codings, self.rows, self.xp, gaps=True)

    def for_core(self, weights: AnyArray, standardise: Standardiser) -> tuple[Nuisance, ...]:
        """Each response as the core takes it: with its design, or with its known chances."""
        xp, parts, matrix = self.xp, [], self.matrix() if self.is_fitted else None
        if matrix is not None and max(sum(self.spec.kept[self.name], (0,))) >= matrix.shape[1]:
            matrix = xp.concatenate([matrix, self.crossings()], axis=1)
        for k, (at_risk, alternatives) in enumerate(self.responses()):
            rows = at_risk & (weights > 0)
            observed = 1.0 * xp.stack([rows & each for each in alternatives])
            if matrix is None:
                source: Any = self._known(k, rows)
            elif xp is np and len(observed) == 2 and not observed[0].any():
                source = np.outer([0.0, 1.0], np.ones(len(rows)))  # All passed, so the chance is 1.
            else:
                kept = self.spec.kept[self.name][k]
                columns = xp.where(rows[:, None], matrix[:, np.array(kept)], 0.0)
                names, where = list(map(str, kept)), f"The model of {self.name}"
                source = standardise(columns, weights * at_risk, names, where)
            parts.append(Nuisance(observed, source))
        return tuple(parts)

    def _by_row(self, chance: Any) -> Any:
        return self.sample.measures[chance.column] if isinstance(chance, Known) else chance


class Staying(NuisanceModel):
    @property
    def rows(self) -> AnyArray:
        follow_up = self.sample.follow_up[self.index]
        return follow_up.followed & ~follow_up.lost  # Those lost for a reason count as themselves.

    def responses(self) -> list[Response]:
        stayed = self.sample.follow_up[self.index].stayed
        if not has_two_dropout_steps(self.spec.stages, self.settings, self.index):
            return [_passing(self.rows, stayed)]
        facing = self.rows & self.sample.follow_up[self.index + 1].eligibility.eligible
        return [_passing(self.rows, stayed | facing), _passing(facing, stayed)]

    def crossings(self) -> AnyArray:
        matrices = self.spec.matrices(self.index, self.sample.columns, self.rows, self.xp)
        arms = arm_columns(self.spec, self.sample, self.xp, self.index + 1)
        return _products(arms, matrices.treatment_free, self.xp)


class Propensity(NuisanceModel):
    """The chance of each arm, with a response for each group of options that has a choice."""

    @property
    def rows(self) -> AnyArray:
        follow_up = self.sample.follow_up[self.index]
        return follow_up.decided & choosing(self.spec.stages[self.index], follow_up.eligibility)

    def responses(self) -> list[Response]:
        stage = self.spec.stages[self.index]
        groups = self.sample.follow_up[self.index].eligibility.groups
        rows, given = self.rows, self.sample.columns[stage.treatment]
        return [
            Response(rows & groups[k], [given == arm for arm in g.arms]) for k, g in stage.choices
        ]

    def _usual_width(self) -> int:
        stage = self.spec.stages[self.index]
        return len(stage.treatment_free.names) + len(stage.blip.names)

    def _usual_matrix(self) -> AnyArray:
        stage, rows, columns = self.spec.stages[self.index], self.rows, self.sample.columns
        formulas = (stage.treatment_free, stage.blip)
        parts = [terms.matrix(columns, self.spec.codings, rows, self.xp) for terms in formulas]
        if stage.has_options:  # The groups' intercepts have replaced the formula's.
            parts.insert(0, 1.0 * rows[:, None])
        return self.xp.concatenate(parts, axis=1)

    def _known(self, part: int, rows: AnyArray) -> AnyArray:
        """The stated chances of a group's arms. Patients outside the group get equal chances."""
        arms, number = self.spec.stages[self.index].choices[part][1].arms, self.index + 1
        if isinstance(self.given, Mapping):
            what = f"An arm in propensity for stage {number}"
            stated = {
                self.spec.arm(self.index, a, what): self._by_row(p) for a, p in self.given.items()
            }
        elif len(arms) == 2:
            stated = {arms[0]: 1 - self._by_row(self.given), arms[1]: self._by_row(self.given)}
        else:
            raise InputError(
                f"The propensity of stage {number} must be a formula, or a dict with a chance for "
                "each arm."
            )
        return self.xp.stack([self.xp.where(rows, stated.get(a, 0.0), 1 / len(arms)) for a in arms])


class Verification(NuisanceModel):
    @property
    def rows(self) -> AnyArray:
        return open_to_validation(self.settings, self.sample, self.xp)

    def responses(self) -> list[Response]:
        truth = self.sample.measures[self.settings.outcomes[-1]]
        return [_passing(self.rows, ~self.xp.isnan(truth))]

    def _usual_matrix(self) -> AnyArray:
        spec, sample, xp, rows = self.spec, self.sample, self.xp, self.rows
        readings, model = reading_columns(self.settings, sample.measures, xp), self.settings.model
        parts = [1.0 * rows[:, None], readings, super()._usual_matrix()]
        if model.weighs_validated:
            # The rates then rest on these weights alone, so the usual terms gain interactions.
            formulas = [spec.others[name] for name in model.rates_named("regression")]
            of_rates = [t.matrix(sample.columns, spec.codings, rows, xp, True) for t in formulas]
            further = xp.concatenate([arm_columns(spec, sample, xp), *of_rates], axis=1)
            parts += [further, further * readings[:, :1]]
        return xp.concatenate(parts, axis=1)

    def crossings(self) -> AnyArray:
        return by_reading_and_arm(self.spec, self.settings, self.sample, self.xp)

    def _known(self, part: int, rows: AnyArray) -> AnyArray:
        stated = self.xp.where(rows, self._by_row(self.given), 1.0)
        return self.xp.stack([1 - stated, stated])


def nuisance_models(
    spec: ModelSpec, settings: Settings, sample: Sample, xp: ArrayModule
) -> Iterator[NuisanceModel]:
    """The nuisance models that the settings call for."""
    wanted, last = settings.nuisance, len(spec.stages) - 1
    places: list[tuple[type[NuisanceModel], str, int]] = [(Verification, VALIDATION_NAME, last)]
    for j in range(last + 1):
        places += [(Propensity, propensity_name(j), j), (Staying, staying_name(j), j)]
    for kind, name, index in places:
        if name in wanted:
            yield kind(name, wanted[name], index, spec, settings, sample, xp)


def _passing(at_risk: AnyArray, passed: AnyArray) -> Response:
    return Response(at_risk, [~passed, passed])


def has_two_dropout_steps(stages: Sequence[StageText], settings: Settings, index: int) -> bool:
    """Whether staying is modelled separately for those who go on to face the next decision.

    The settled and the ineligible need no further record, so they cannot be lost as the others can.
    """
    if index == len(stages) - 1:
        return False
    name = staying_name(index)
    has_usual_terms = name in settings.nuisance and settings.nuisance[name] is None
    return bool(stages[index + 1].settled or (stages[index + 1].eligible and has_usual_terms))


def open_to_validation(settings: Settings, sample: Sample, xp: ArrayModule) -> AnyArray:
    """Who has a true outcome only if they were chosen for validation."""
    return sample.follow_up[-1].fitted & can_be_misread(settings, sample.measures, xp)


def reading_columns(settings: Settings, measures: Columns, xp: ArrayModule) -> AnyArray:
    """Each reading, 0 where it is missing; and if there are several, which are missing."""
    readings = [measures[name] for name in settings.surrogate]
    gaps = [1.0 * xp.isnan(reading) for reading in readings if len(readings) > 1]
    return xp.stack([*map(xp.nan_to_num, readings), *gaps]).T


def by_reading_and_arm(
    spec: ModelSpec, settings: Settings, sample: Sample, xp: ArrayModule
) -> AnyArray:
    """A term for each first reading on each arm, by which many studies choose whom to validate."""
    reading = reading_columns(settings, sample.measures, xp)[:, :1]
    return _products(arm_columns(spec, sample, xp), reading, xp)


def _products(first: AnyArray, second: AnyArray, xp: ArrayModule) -> AnyArray:
    """Each column of both, a constant, and every product of a column of each."""
    one, other = (xp.concatenate([xp.ones((len(m), 1)), m], axis=1) for m in (first, second))
    return (one[:, :, None] * other[:, None, :]).reshape(len(one), -1)


def arm_columns(spec: ModelSpec, sample: Sample, xp: ArrayModule, stages: Any = None) -> AnyArray:
    """The contrasts of every stage's treatment, or of the first so many `stages`."""
    parts = [
        contrasts_of(
            group.arms, sample.columns[stage.treatment], follow_up.eligibility.groups[k], xp
        )
        for stage, follow_up in zip(spec.stages[:stages], sample.follow_up, strict=False)
        for k, group in stage.choices
    ]
    return xp.concatenate(parts, axis=1)
