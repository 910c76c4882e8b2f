"""What is fitted: a `Model`, which is compiled in, and a `Study`, whose arrays are not."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._arrays import Matrix, PerPatient, Scalar, Stacked
from jaxdtr.core._rates import RATE_NAMES, RateKind, RatePair
from jaxdtr.core._tuning import Design, RowMap, widths

LINEAR = "linear"


@dataclass(frozen=True)
class Model:
    """The last stage's model and the rule for going backwards.

    ``function(parameters, patient)`` is one patient's log-likelihood or estimating function.
    `names` has the predictors: `LINEAR`, then the estimator's own, then the estimated rates.
    """

    function: Callable[[dict[str, Array], dict[str, Array]], Any]
    is_likelihood: bool
    names: tuple[str, ...]
    pairs: tuple[RatePair, ...]
    probability: Callable[[Array], Array]
    fractional: bool = False
    every_start: bool = False
    model_based: bool = False
    solver: Any = "newton"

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


class StageData(NamedTuple):
    """One stage. The design's last columns are each contrast times the tailoring columns.

    `tailoring` is (terms, n) in the user's units; `contrasts` is (arms - 1, n), for the arm given.
    """

    design: Design
    tailoring: Stacked
    contrasts: Stacked

    def map_rows(self, change: RowMap) -> "StageData":
        blip = (change(part, -1) for part in (self.tailoring, self.contrasts))
        return StageData(self.design.map_rows(change), *blip)


class Prior(NamedTuple):
    """A normal prior's precision for the coefficients, and Beta priors as (pairs, 2, 2) counts."""

    precision: Matrix
    counts: Array


class Study(NamedTuple):
    """A study's arrays, padded with rows of count 0.

    A patient's weight is ``counts * weights``: a bootstrap replicate changes only the counts.
    `units` is the number of patients, or of clusters, that a replicate draws from.
    `external` is (pairs, truth, reading) counts from another study. `direction` is -1 where an
    outcome of 1 is bad. `starts` has the usual starting parameters, then others to try.
    """

    stages: tuple[StageData, ...]
    extra_designs: tuple[Design | None, ...]
    patients: dict[str, Array]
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

    @property
    def designs(self) -> tuple[Design | None, ...]:
        """The design of each of the model's predictors."""
        return (self.stages[-1].design, *self.extra_designs)

    @property
    def total_weights(self) -> PerPatient:
        return self.counts * self.weights

    def map_rows(self, change: RowMap) -> "Study":
        """The one place that knows which arrays have a row for each patient."""
        plain = ("patients", "known_by_patient", "counts", "weights", "clusters")
        return self._replace(
            stages=tuple(stage.map_rows(change) for stage in self.stages),
            extra_designs=tuple(d and d.map_rows(change) for d in self.extra_designs),
            **{name: jax.tree.map(lambda a: change(a, 0), getattr(self, name)) for name in plain},
        )

    def among(self, patients: PerPatient) -> "Study":
        return self._replace(counts=jnp.where(patients, self.counts, 0.0))

    def for_many_fits(self) -> "Study":
        stages = tuple(stage._replace(design=stage.design.for_many_fits()) for stage in self.stages)
        extra = tuple(None if d is None else d.for_many_fits() for d in self.extra_designs)
        return self._replace(stages=stages, extra_designs=extra)


def belongs_to(model: Model, study: Study, names: list[str]) -> np.ndarray:
    """Which of the last stage's parameters belong to these predictors."""
    return np.repeat([name in names for name in model.names], widths(study.designs))
