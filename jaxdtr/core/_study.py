"""What is fitted: a `Model`, which is compiled in, and a `Study`, whose arrays are not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdtr.core._arrays import xp
from jaxdtr.core._gaps import PREFIX
from jaxdtr.core._rates import RATE_NAMES, RateKind, RatePair
from jaxdtr.core._tuning.design import Design, map_columns
from jaxdtr.core._tuning.patient_sums import widths
from jaxdtr.core._tuning.slices import RowMap
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar, Stacked

LINEAR = "linear"
OUTCOME = "outcome"  # the name of the outcome model's block
VALIDATED_SHARE = "share validated"  # among a study's known numbers
VALIDATION_NAME = "validation"
REFERENCE = "reference"  # the block of a reference test's rates, as another study gives them


def stage_name(index: int) -> str:
    return f"stage{index + 1}"


def stayers_name(index: int, stratum: int) -> str:
    return f"{stage_name(index)}.stayers{stratum}"


def part_name(name: str, part: int) -> str:
    return f"{name}.{part}" if part else name


def propensity_name(index: int) -> str:
    return f"propensity{index + 1}"


def staying_name(index: int) -> str:
    return f"staying{index + 1}"


class CorrectedOutcome(NamedTuple):
    """A number for each patient whose mean is that of the true outcome, if what it `assumes` holds.

    It is ``function(model, study, fitted)``. For one that `uses_validation`, the chances of
    validation are fitted first.
    """

    function: Callable[..., PerPatient]
    assumes: str = ""
    uses_validation: bool = False


class Learning(NamedTuple):
    """A way to learn every stage's blip, once the outcome model has been fitted.

    Attributes
    ----------
    blocks : callable
        ``blocks(model, study)`` gives the stages' blocks, last first, each named by `stage_name`.
    risk_blocks : callable
        ``risk_blocks(model, study)`` gives every block behind the risks under the study's regime.
    arm_risks : callable
        ``arm_risks(model, study, fitted, index)`` gives each patient's risk under each arm.
    models_outcome : bool
        Whether the last stage is the outcome model's own regression.
    carries_lost : bool
        Whether a patient who is lost at one stage still counts at the earlier ones.
    """

    blocks: Callable[..., list[Any]]
    risk_blocks: Callable[..., list[Any]]
    arm_risks: Callable[..., Stacked]
    models_outcome: bool = True
    carries_lost: bool = False


@dataclass(frozen=True)
class PatientModel:
    """One patient's log-likelihood or estimating function, ``function(parameters, patient)``.

    `names` lists its predictors: `LINEAR`, then the estimator's own, then those of any gaps that
    are not at random, then the estimated rates.
    """

    function: Callable[[dict[str, Array], dict[str, Array]], Any]
    is_likelihood: bool
    names: tuple[str, ...]
    pairs: tuple[RatePair, ...]

    @property
    def estimated_rates(self) -> list[str]:
        return self.rates_named("constant", "regression")

    @property
    def gaps(self) -> list[str]:
        return [name for name in self.names if name.startswith(PREFIX)]

    @property
    def reported_names(self) -> list[str]:
        """The predictors whose coefficients are reported after those of the stages."""
        return [k for k in self.names[1:] if k not in (*self.rates_named("constant"), *self.gaps)]

    @property
    def has_varying_rates(self) -> bool:
        return bool(self.rates_named("regression", "per_patient"))

    def rates_named(self, *kinds: RateKind) -> list[str]:
        return [name for pair in self.pairs for name in pair.named(*kinds)]

    def named(self, predictors: Sequence[Array]) -> dict[str, Array]:
        return dict(zip(self.names, predictors, strict=True))

    def natural(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """What `function` is given: the predictors, with rates in place of their parameters."""
        hidden = self.estimated_rates
        natural = {name: values[name] for name in self.names if name not in hidden}
        by_pair = [pair.rates(values) for pair in self.pairs]
        for name, rates in zip(RATE_NAMES, zip(*by_pair, strict=True), strict=False):
            natural[name] = xp.stack(xp.broadcast_arrays(*rates), -1) if rates[1:] else rates[0]
        return natural


@dataclass(frozen=True)
class Model(PatientModel):
    """An estimator as the core takes it: functions, and the few choices that shape a program.

    ``last_stage(model, study, fitted)``, if given, has the equations of a last stage that is fitted
    afresh after the outcome model. A `procedure` is a user's method, which is run in place of the
    blocks: see ``_problem/procedure.py``.
    """

    probability: Callable[[Array], Array]
    learning: Learning
    corrected_outcome: CorrectedOutcome
    last_stage: Callable[..., Any] | None = None
    is_mean_only: bool = False  # The outcome model has no terms, and serves only for the rates.
    fractional: bool = False  # Earlier stages regress a probability, and not a logit.
    every_start: bool = False
    model_based: bool = False
    weighs_dropout: bool = False
    solver: Any = "newton"
    patchy_readings: tuple[int, ...] = ()  # which the rescaled outcome leaves out
    has_reference: bool = False  # The last reading is the reference test, which errs too.
    takes_float32: bool = False  # A user's function may not.
    procedure: Any = None

    @property
    def of_patient(self) -> PatientModel:
        """The part that the likelihood needs. Models that agree in it share its program."""
        return PatientModel(self.function, self.is_likelihood, self.names, self.pairs)

    @property
    def is_auxiliary(self) -> bool:
        """Whether `function` only serves the corrected outcome, and gives no stage's estimates."""
        return self.last_stage is not None or not self.learning.models_outcome

    @property
    def weighs_validated(self) -> bool:
        """Whether the rates are to come from the validated alone, with no model of the outcome."""
        return self.is_mean_only and bool(self.estimated_rates)


class Blip(NamedTuple):
    """The blip columns of one group of patients who share a set of arms; 0 outside the group.

    In a stage without `options`, all the eligible patients are one group.
    `tailoring` is (terms, n) in the user's units; `contrasts` is (arms - 1, n), for the arm given.
    """

    tailoring: Stacked
    contrasts: Stacked


class Lost(NamedTuple):
    """Those who were lost between a decision and the next, and not at random.

    `rows` marks them all. Of one who lacks the next stage's history, something may still be known,
    such as that they did not respond. `strata` has those lost with the same knowledge and the
    patients who are like them, the narrowest first.
    """

    rows: PerPatient
    strata: tuple[tuple[PerPatient, PerPatient], ...]


class StageData(NamedTuple):
    """One stage. The design's last columns are each group's contrasts times its tailoring columns.

    `fitted` is 1 for those in this stage's equations, and None if that is everyone. A user's method
    may weight them by it. `settled` is the outcome of those for whom it is certain by this stage,
    and NaN for the others.

    `treatment_free` and `gain` serve a user's method. The first has those columns in the user's
    units. With a `gain` of (slope, offset), the previous stage regresses
    ``slope * best blip + offset`` in place of the best blip.
    """

    design: Design
    blips: tuple[Blip, ...]
    fitted: PerPatient | None = None
    settled: PerPatient | None = None
    treatment_free: Stacked | None = None
    gain: tuple[PerPatient, PerPatient] | None = None
    lost: Lost | None = None


class Nuisance(NamedTuple):
    """The data of one nuisance model, or of one group's part of it.

    `observed` has an indicator for each alternative, all 0 for patients who were not at risk.
    `source` is the design of a multinomial logit, or the known probability of each alternative.
    """

    observed: Stacked
    source: Design | Stacked

    @property
    def designs(self) -> tuple[Any, ...]:
        """The design of each alternative's logit but the first."""
        return (self.source,) * (len(self.observed) - 1)

    @property
    def parameter_count(self) -> int:
        return sum(widths(self.designs)) if isinstance(self.source, Design) else 0


class Choice(NamedTuple):
    """What a regime does at one stage.

    `contrasts` codes the arm that it chooses for each patient, with an entry for each group.
    `agrees` is 1 for those who were given that arm, and for those who had no choice.

    `assigned` is for patients whose treatment the regime leaves as it was, and is 0 for the others.
    Row k is the chance that each had the k-th arm of their group, which is 0 or 1 if it is known.
    """

    contrasts: tuple[Stacked, ...]
    agrees: PerPatient
    assigned: Stacked | None = None


class Population(NamedTuple):
    """The patients whom a value or a risk averages over.

    `followed` marks, for each stage, those who have been recorded up to it without a gap.
    """

    members: PerPatient
    followed: tuple[PerPatient, ...] = ()


class Prior(NamedTuple):
    """A normal prior's precision for the coefficients, and Beta priors as (pairs, 2, 2) counts."""

    precision: Matrix
    counts: Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Labels:
    """The names of the stages' coefficients, which pass through compiled code as they are."""

    names: tuple[str, ...]


class Study(NamedTuple):
    """A study's arrays, padded with rows of count 0.

    Attributes
    ----------
    extra_designs
        The design of each predictor after the first, or None for one that is a constant.
    counts, weights
        A patient's weight is ``counts * weights``. A bootstrap replicate changes only the counts.
    units
        The number of patients, or of clusters, that a replicate draws from.
    direction
        -1 if an outcome of 1 is bad, and otherwise 1.
    starts
        The outcome model's usual starting parameters, then further rows to try.
    nuisance
        The nuisance models by name, with a part for each group where the groups' arms differ.
    external
        Counts from another study, as (pairs, truth, reading).
    leeway
        A factor for each parameter on the variance above which it is weakly identified.
    separate_design
        The design of the outcome model's logit, if that is not the last stage's design.
    origin
        Each patient's row, if identical patients share one. Such a study has no sandwich.
    regime, population
        What a value or a risk is of: a `Choice` for each stage, and the patients.
    key, labels
        For a user's method alone: the data of its random key, and its coefficients' names.
    """

    stages: tuple[StageData, ...]
    extra_designs: tuple[Design | None, ...]
    patients: dict[str, Array]  # with patients along the first axis
    known: dict[str, Scalar]
    counts: PerPatient
    weights: PerPatient
    units: Scalar
    direction: Scalar
    starts: Array
    known_by_patient: dict[str, PerPatient]
    nuisance: dict[str, tuple[Nuisance, ...]]
    clusters: PerPatient | None = None
    external: Array | None = None
    prior: Prior | None = None
    leeway: Parameters | None = None
    separate_design: Design | None = None
    origin: Array | None = None
    regime: tuple[Choice, ...] = ()
    population: Population | None = None
    key: Array | None = None
    labels: Labels | None = None

    @property
    def outcome_design(self) -> Design:
        return self.stages[-1].design if self.separate_design is None else self.separate_design

    @property
    def designs(self) -> tuple[Design | None, ...]:
        """The design of each of the model's predictors."""
        return (self.outcome_design, *self.extra_designs)

    @property
    def parameter_count(self) -> int:
        """About how many parameters all its blocks have."""
        nuisance = sum(part.parameter_count for parts in self.nuisance.values() for part in parts)
        return nuisance + sum(widths([*(s.design for s in self.stages), *self.extra_designs]))

    @property
    def total_weights(self) -> PerPatient:
        return self.counts * self.weights

    @property
    def readings(self) -> Stacked:
        """The surrogate outcome, with a row for each reading."""
        return self.patients["surrogate"].reshape(len(self.counts), -1).T

    def weights_at(self, index: int) -> PerPatient:
        """Each patient's weight in one stage's equations, before any weighting for dropout."""
        fitted = self.stages[index].fitted
        return self.total_weights if fitted is None else self.total_weights * fitted

    def map_rows(self, change: RowMap) -> "Study":
        """The study with `change` applied to every array that has a row for each patient."""
        first = ("patients", "known_by_patient", "counts", "weights", "clusters")
        last = ("stages", "extra_designs", "nuisance", "separate_design", "regime", "population")
        return self._replace(
            **{name: jax.tree.map(lambda a: change(a, 0), getattr(self, name)) for name in first},
            **{name: map_columns(change, getattr(self, name)) for name in last},
        )

    def among(self, patients: PerPatient) -> "Study":
        return self._replace(counts=xp.where(patients, self.counts, 0.0))

    def without_columns(self) -> "Study":
        """The study with designs of no width, which is all that a function of predictors needs."""

        def bare(node: Any) -> Any:
            if isinstance(node, Blip):
                return node._replace(tailoring=node.tailoring[:0])
            return node.without_columns() if isinstance(node, Design) else node

        names = "clusters", "external", "prior", "leeway", "origin", "key", "labels"
        unused: Any = dict.fromkeys(names)
        stages = tuple(stage._replace(treatment_free=None) for stage in self.stages)
        study = self._replace(stages=stages, starts=self.starts[:1, :0], **unused)
        return jax.tree.map(bare, study, is_leaf=lambda node: isinstance(node, Blip | Design))

    def for_many_fits(self) -> "Study":
        weights = self.weights if self.clusters is None else None
        return jax.tree.map(
            lambda leaf: leaf.for_many_fits(weights) if isinstance(leaf, Design) else leaf,
            self,
            is_leaf=lambda node: isinstance(node, Design),
        )


def belongs_to(model: Model, study: Study, names: list[str]) -> np.ndarray:
    """A mask of the outcome model's parameters that belong to the named predictors."""
    return np.repeat([name in names for name in model.names], widths(study.designs))
