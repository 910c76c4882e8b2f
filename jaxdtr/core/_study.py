"""What is fitted: a `Model`, which is compiled in, and a `Study`, whose arrays are not."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._arrays import Matrix, Parameters, PerPatient, Scalar, Stacked
from jaxdtr.core._rates import RATE_NAMES, RateKind, RatePair
from jaxdtr.core._tuning.design import Design, map_columns
from jaxdtr.core._tuning.patient_sums import widths
from jaxdtr.core._tuning.slices import RowMap

LINEAR = "linear"
VALIDATED_SHARE = "share validated"  # among a study's known numbers
# What stands for a patient's outcome where a number with its mean is needed: a column as it was
# recorded, the readings corrected by the rates, or a prediction augmented by the validated.
StandIn = Literal["outcome", "surrogate", "corrected", "augmented"]
VALIDATION_NAME = "validation"


@dataclass(frozen=True)
class Model:
    """The last stage's model and the rule for going backwards.

    ``function(parameters, patient)`` is one patient's log-likelihood or estimating function.
    `names` has the predictors: `LINEAR`, then the estimator's own, then the estimated rates.
    If `design_based` or under `g_estimation`, the last stage is fitted afresh to the `corrected_outcome`.
    """

    function: Callable[[dict[str, Array], dict[str, Array]], Any]
    is_likelihood: bool
    names: tuple[str, ...]
    pairs: tuple[RatePair, ...]
    probability: Callable[[Array], Array]
    fractional: bool = False
    every_start: bool = False
    model_based: bool = False
    weighs_dropout: bool = False
    solver: Any = "newton"
    corrected_outcome: StandIn = "outcome"
    patchy_readings: tuple[int, ...] = ()  # which the corrected stand-in leaves out
    design_based: bool = False
    g_estimation: bool = False
    takes_float32: bool = False  # A user's function may not.

    @property
    def is_auxiliary(self) -> bool:
        """Whether `function` only serves to make the stand-in, and gives no stage's estimates."""
        return self.design_based or self.g_estimation

    @property
    def weighs_validated(self) -> bool:
        """Whether the rates are to come from the validated alone, with no model of the outcome."""
        is_estimated = bool(self.rates_named("constant", "regression"))
        return self.g_estimation and not self.design_based and is_estimated

    def resting_on_rates(self) -> "Model":
        """The fit whose movement with the rates stands for this one's.

        A design-based fit would not move, but it is as blind to errors that the validated lacked.
        """
        if self.corrected_outcome != "augmented":
            return self
        is_augmented = self.design_based and self.g_estimation
        return replace(self, corrected_outcome="corrected", design_based=is_augmented)

    def rates_named(self, *kinds: RateKind) -> list[str]:
        return [name for pair in self.pairs for name in pair.named(*kinds)]

    def natural(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """What `function` is given: the predictors, with rates in place of their parameters."""
        hidden = self.rates_named("constant", "regression")
        natural = {name: values[name] for name in self.names if name not in hidden}
        by_pair = [pair.rates(values) for pair in self.pairs]
        for name, rates in zip(RATE_NAMES, zip(*by_pair, strict=True), strict=False):
            natural[name] = rates[0] if len(rates) == 1 else jnp.stack(rates)
        return natural


class Blip(NamedTuple):
    """One group's blip, 0 outside the group. Without options, all the eligible are one group.

    `tailoring` is (terms, n) in the user's units; `contrasts` is (arms - 1, n), for the arm given.
    """

    tailoring: Stacked
    contrasts: Stacked


class StageData(NamedTuple):
    """One stage. The design's last columns are each group's contrasts times its tailoring columns.

    `fitted` is 1 for those in this stage's equations, and None if that is everyone. `settled` is
    the outcome of those for whom it is certain by this stage, and NaN for the others.
    """

    design: Design
    blips: tuple[Blip, ...]
    fitted: PerPatient | None = None
    settled: PerPatient | None = None


class Nuisance(NamedTuple):
    """`observed` has an indicator for each alternative, all 0 for patients who faced none.

    `source` is the design of a multinomial logit, or the known chance of each alternative.
    """

    observed: Stacked
    source: Design | Stacked


class Prior(NamedTuple):
    """A normal prior's precision for the coefficients, and Beta priors as (pairs, 2, 2) counts.

    `pull` is a slope of 0 added to the log prior, so that a sandwich can differentiate by it.
    """

    precision: Matrix
    counts: Array
    pull: Parameters


class Study(NamedTuple):
    """A study's arrays, padded with rows of count 0.

    A patient's weight is ``counts * weights``: a bootstrap replicate changes only the counts.
    `units` is the number of patients, or of clusters, that a replicate draws from.
    `external` is (pairs, truth, reading) counts from another study. `direction` is -1 where an
    outcome of 1 is bad. `starts` has the usual starting parameters, then others to try.
    `nuisance` are by name, with a part for each group where the arms differ between groups.
    `leeway` says how many times the usual variance each parameter may have before it is weak.
    `own_design` is that of the outcome model's logit, where it is not the last stage's.
    Where like patients share a row, `origin` has the row of each; such a study has no sandwich.
    """

    stages: tuple[StageData, ...]
    extra_designs: tuple[Design | None, ...]
    patients: dict[str, Array]  # with patients along the first axis
    known: dict[str, Scalar]
    known_by_patient: dict[str, PerPatient]
    counts: PerPatient
    weights: PerPatient
    clusters: PerPatient | None
    units: Scalar
    external: Array | None
    prior: Prior | None
    direction: Scalar
    starts: Array
    nuisance: dict[str, tuple[Nuisance, ...]]
    leeway: Parameters | None = None
    own_design: Design | None = None
    origin: Array | None = None

    @property
    def outcome_design(self) -> Design:
        return self.stages[-1].design if self.own_design is None else self.own_design

    @property
    def designs(self) -> tuple[Design | None, ...]:
        """The design of each of the model's predictors."""
        return (self.outcome_design, *self.extra_designs)

    @property
    def total_weights(self) -> PerPatient:
        return self.counts * self.weights

    def weights_at(self, index: int) -> PerPatient:
        """In one stage's equations, before any allowance for dropout."""
        fitted = self.stages[index].fitted
        return self.total_weights if fitted is None else self.total_weights * fitted

    def map_rows(self, change: RowMap) -> "Study":
        """The one place that knows which arrays have a row for each patient."""
        first = ("patients", "known_by_patient", "counts", "weights", "clusters")
        last = ("stages", "extra_designs", "nuisance", "own_design")
        return self._replace(
            **{name: jax.tree.map(lambda a: change(a, 0), getattr(self, name)) for name in first},
            **{name: map_columns(change, getattr(self, name)) for name in last},
        )

    def among(self, patients: PerPatient) -> "Study":
        return self._replace(counts=jnp.where(patients, self.counts, 0.0))

    def for_many_fits(self) -> "Study":
        weights = self.weights if self.clusters is None else None
        return jax.tree.map(
            lambda leaf: leaf.for_many_fits(weights) if isinstance(leaf, Design) else leaf,
            self,
            is_leaf=lambda node: isinstance(node, Design),
        )


def belongs_to(model: Model, study: Study, names: list[str]) -> np.ndarray:
    """Which of the last stage's parameters belong to these predictors."""
    return np.repeat([name in names for name in model.names], widths(study.designs))


def propensity_name(index: int) -> str:
    return f"propensity{index + 1}"


def staying_name(index: int) -> str:
    return f"staying{index + 1}"
