"""The whole fit as a public function of plain arrays."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdtr._common.errors import InputError
from jaxdtr._common.platforms import unrounded_products
from jaxdtr.core._estimators.corrected_outcomes import RESCALED
from jaxdtr.core._estimators.q_learning import Q_FUNCTIONS
from jaxdtr.core._fits.full import estimate
from jaxdtr.core._likelihood import corrected, logistic
from jaxdtr.core._rates import RATE_NAMES, RatePair, rate_starts
from jaxdtr.core._screen import screened
from jaxdtr.core._study import LINEAR, Blip, Model, StageData, Study
from jaxdtr.core._tuning.control import computed_once
from jaxdtr.core._tuning.design import Design
from jaxdtr.core._types import Flag, Matrix, PerPatient, Scalar, Stacked, Status

_ROUNDING = 5e4  # A column within this many epsilons of the span of the others is collinear.


class QLearning(NamedTuple):
    """The result of `q_learning`. Every number is NaN unless the status is ``CONVERGED``.

    Attributes
    ----------
    blips : tuple of Array
        Each stage's blip coefficients, the first stage's first.
    treatment_free : tuple of Array
        Each stage's other coefficients.
    rates : Array
        ``(gamma10, gamma01)``.
    covariance : Array
        The stacked sandwich. In order: the first stage's treatment-free and blip coefficients,
        those of each later stage, and the two rates. A fixed rate has a variance of 0, and one
        estimated at 0 has NaN.
    status : Array
        A `Status` code.
    """

    blips: tuple[Array, ...]
    treatment_free: tuple[Array, ...]
    rates: Array
    covariance: Array
    status: Array


def q_learning(
    stages: Sequence[tuple[ArrayLike, ArrayLike, ArrayLike]],
    surrogate: ArrayLike,
    outcome: ArrayLike,
    weights: ArrayLike | None = None,
    gamma10: ArrayLike | None = None,
    gamma01: ArrayLike | None = None,
    *,
    counts: ArrayLike | None = None,
) -> QLearning:
    """Corrected Q-learning on arrays, by the code behind `jaxdtr.fit`.

    It works under ``jit`` and ``vmap``, and has exact derivatives by the weights, the fixed rates
    and the covariates. Columns may be in any units. Nothing is raised for a failed fit: read the
    status.

    Parameters
    ----------
    stages : sequence of (treatment_free, blip, treatment)
        For each stage, first to last: an (n, p) and an (n, q) matrix, with any intercepts, and
        the (n,) treatment as -1 and +1.
    surrogate : (n,) or (n, readings) array
        0, 1, or NaN where not recorded.
    outcome : (n,) array
        0, 1, or NaN outside the validation sample.
    weights : (n,) array, optional
        Sampling weights, of which only the relative sizes matter. A row of weight 0 may have
        missing covariates, to serve as padding.
    gamma10, gamma01 : scalar, optional
        Hold a rate fixed at this value, which may be 0. The default is to estimate it.
    counts : (n,) array, optional
        Copies of each row, as in a resample. The covariance is that of the repeated rows.

    Returns
    -------
    QLearning

    Examples
    --------
    >>> import jax, numpy as np, jaxdtr as dtr
    >>> data = {k: v.to_numpy() for k, v in dtr.scenarios.one_stage().sample().items()}
    >>> terms = np.column_stack([np.ones(2000), data["x"]])
    >>> with jax.enable_x64():
    ...     result = dtr.core.q_learning([(terms, terms, data["a"])], data["y_star"], data["y"])
    >>> int(result.status), result.blips[0].shape, result.covariance.shape
    (0, (2,), (6, 6))
    """
    surrogate, outcome = _floats(surrogate), _floats(outcome)
    arrays = tuple(tuple(_floats(part) for part in stage) for stage in stages)
    weights, counts = (
        jnp.ones(outcome.shape) if each is None else jnp.asarray(each, float)
        for each in (weights, counts)
    )
    given = zip(RATE_NAMES, (gamma10, gamma01), strict=True)
    known = {name: jnp.asarray(rate, float) for name, rate in given if rate is not None}
    _check_shapes(arrays, surrogate, outcome, weights, counts, known)
    patients = {"surrogate": surrogate, "outcome": outcome}
    return _q_learning(arrays, patients, weights, counts, known)


def _floats(given: ArrayLike) -> Array:
    is_masked = isinstance(given, np.ma.MaskedArray)
    return jnp.asarray(np.ma.filled(given * 1.0, np.nan) if is_masked else given, float)


def _check_shapes(
    stages: Any, surrogate: Array, outcome: Array, weights: Array, counts: Array, known: Any
) -> None:
    if not stages or any([part.ndim for part in stage] != [2, 2, 1] for stage in stages):
        raise InputError("Each stage must be (treatment-free matrix, blip matrix, treatment).")
    every = [surrogate, outcome, weights, counts, *(part for stage in stages for part in stage)]
    is_flat = outcome.ndim == weights.ndim == counts.ndim == 1 and surrogate.ndim in (1, 2)
    if not is_flat or len({len(array) for array in every}) > 1:
        raise InputError(
            "Every array must have a row for each patient. For many studies, use vmap."
        )
    if any(rate.ndim for rate in known.values()):
        raise InputError("A fixed rate must be one number. For many rates, use vmap.")


@jax.jit
@unrounded_products()
def _q_learning(
    stages: Any, patients: dict[str, Array], weights: PerPatient, counts: PerPatient, known: Any
) -> QLearning:
    # Data that a caller's jit closes over are constants, and XLA would spend its time copying them
    # for each replicate of a vmap.
    stages, patients, weights, counts = computed_once((stages, patients, weights, counts))
    kinds: Any = tuple("fixed" if name in known else "constant" for name in RATE_NAMES)
    pair = RatePair(RATE_NAMES, kinds)
    names = (LINEAR, *pair.named("constant"))
    model = Model(corrected, True, names, (pair,), logistic, Q_FUNCTIONS, RESCALED)
    stages, patients = _without_idle_rows(stages, patients, weights * counts == 0, known)
    study = _study(model, stages, patients, weights, counts, known)
    fit = estimate(model, study, is_differentiable=True)
    status = screened(model, study, fit.status)
    is_collinear = jnp.stack([jnp.isnan(s.design.to_original).any() for s in study.stages]).any()
    status = jnp.where(is_collinear, int(Status.COLLINEAR), status)
    status = jnp.where(_is_valid(stages, patients, study, weights), status, int(Status.BAD_INPUT))
    blank = jnp.where(status == 0, 1.0, jnp.nan)  # A factor, so that derivatives are NaN as well.
    is_zero = jnp.stack([name not in known for name in RATE_NAMES]) & (fit.reported[-2:] < 1e-7)
    no_variance = jnp.pad(is_zero, (len(fit.reported) - 2, 0))
    covariance = jnp.where(no_variance[:, None] | no_variance[None, :], jnp.nan, fit.covariance)
    sizes = [matrix.shape[1] for stage in stages for matrix in stage[:2]]
    *parts, rates = jnp.split(blank * fit.reported, np.cumsum(sizes))
    return QLearning(tuple(parts[1::2]), tuple(parts[::2]), rates, blank * covariance, status)


def _without_idle_rows(
    stages: Any, patients: dict[str, Array], is_idle: PerPatient, known: dict[str, Scalar]
) -> tuple[Any, dict[str, Array]]:
    """Replace whatever in a row of weight 0 would give a NaN, which no weight could cancel."""

    def where_idle(values: Array, is_harmful: Array, filler: float) -> Array:
        return jnp.where(is_idle.reshape(-1, *[1] * (values.ndim - 1)) & is_harmful, filler, values)

    stages = jax.tree.map(lambda values: where_idle(values, jnp.isnan(values), 1.0), stages)
    never_errs = reduce(jnp.logical_or, [rate == 0 for rate in known.values()], jnp.asarray(False))
    return stages, patients | {"surrogate": where_idle(patients["surrogate"], never_errs, jnp.nan)}


def _is_valid(stages: Any, patients: dict[str, Array], study: Study, weights: PerPatient) -> Flag:
    checks = [
        *(jnp.isfinite(each) & (each >= 0) for each in (weights, study.counts)),
        weights @ study.counts > 0,
        *((y == 0) | (y == 1) | jnp.isnan(y) for y in patients.values()),
        *((rate >= 0) & (rate < 1) for rate in study.known.values()),
        *(jnp.isfinite(matrix) for stage in stages for matrix in stage[:2]),
        *(jnp.abs(treatment) == 1 for *_, treatment in stages),
    ]
    return jnp.stack([check.all() for check in checks]).all()


def _study(
    model: Model, stages: Any, patients: Any, weights: PerPatient, counts: PerPatient, known: Any
) -> Study:
    weights = weights * lax.stop_gradient(counts @ (weights > 0) / (counts @ weights))
    shares = counts * weights / (counts @ weights)

    def stage(free: Array, tailoring: Array, treatment: PerPatient) -> StageData:
        columns = jnp.concatenate([free.T, tailoring.T * treatment[None, :]])
        # The estimates do not depend on the choice of basis, so neither do their derivatives.
        transform = _orthonormaliser(*lax.stop_gradient((columns, shares)))
        design = Design(transform @ columns, transform.T)
        return StageData(design, (Blip(tailoring.T, treatment[None]),))

    standardised = tuple(stage(*each) for each in stages)
    starts = rate_starts(model.pairs)
    return Study(
        stages=standardised,
        extra_designs=(None,) * starts.shape[1],
        patients=patients,
        known=known,
        known_by_patient={},
        counts=counts,
        weights=weights,
        units=jnp.int32(len(weights)),
        direction=jnp.ones(()),
        nuisance={},
        starts=jnp.pad(jnp.asarray(starts), ((0, 0), (standardised[-1].design.width, 0))),
    )


def _orthonormaliser(columns: Stacked, share: PerPatient) -> Matrix:
    """The matrix that makes the columns orthonormal, or NaN if they are collinear.

    Gram-Schmidt is applied twice, which is accurate even for a column such as a calendar year.
    """
    least = min(_ROUNDING * float(jnp.finfo(columns.dtype).eps), 1e-5)

    def add(k: Array, done: tuple[Stacked, Matrix]) -> tuple[Stacked, Matrix]:
        basis, transform = done
        column, row = columns[k], jnp.eye(len(columns))[k]
        for _ in range(2):
            overlap = basis @ (share * column)
            column, row = column - overlap @ basis, row - overlap @ transform
        norm, before = jnp.sqrt(share @ column**2), jnp.sqrt(share @ columns[k] ** 2)
        norm = jnp.where(norm > least * before, norm, jnp.nan)
        return basis.at[k].set(column / norm), transform.at[k].set(row / norm)

    empty = jnp.zeros_like(columns), jnp.zeros((len(columns), len(columns)))
    return lax.fori_loop(0, len(columns), add, empty)[1]
