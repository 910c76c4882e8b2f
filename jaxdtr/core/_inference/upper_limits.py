"""What the sandwich misses when a rate only seems to be 0."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdtr.core._arrays import map_in_turn, repeat, xp
from jaxdtr.core._blocks import parameters_of, solve_blocks
from jaxdtr.core._equations import Equations
from jaxdtr.core._estimators.corrected_outcomes import resting_on_rates
from jaxdtr.core._estimators.stack import blocks_of, reported_vector
from jaxdtr.core._fits.warm_start import WarmStart
from jaxdtr.core._outcome import OutcomeModel
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._solvers.newton_method import Solution, minimise
from jaxdtr.core._study import OUTCOME, Model, Study, belongs_to
from jaxdtr.core._tuning.patient_sums import PatientSum
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar

_TRIES = 5
_AT_ZERO = 1e-7


class UpperLimits(NamedTuple):
    """The fit with a rate of 0 raised to its upper limit, in a row for each estimated rate.

    `parameters` are the outcome model's, and `shift` is the change in the reported estimates.
    `rate` is the raised rate's mean over the patients for whom it was 0. If there are no such
    patients, `shift` and `rate` are 0.
    """

    parameters: Array
    shift: Array
    rate: Array


def at_upper_limits(model: Model, study: Study, warm_start: WarmStart, drop: float) -> UpperLimits:
    """Raise each rate where it is 0, until the log-likelihood has fallen by `drop`."""
    model = resting_on_rates(model)
    blocks, estimated = blocks_of(model, study), model.estimated_rates
    names = [name for pair in model.pairs for name in pair.names]

    def one(which: tuple[Array, Array]) -> UpperLimits:
        position, mask = which  # the rate's place among the rates, and its parameters

        def rates(parameters: Parameters) -> PerPatient:
            natural = OutcomeModel(model, study).natural(parameters)
            by_pair = xp.stack([natural[name] for name in RATE_NAMES], axis=-1)
            return by_pair.reshape(len(study.counts), -1)[:, position]

        at_zero = study.weights_at(-1) * (rates(warm_start.parameters) < _AT_ZERO) * mask.any()
        shares = at_zero / xp.maximum(at_zero.sum(), 1e-300)
        start = xp.where(mask & at_zero.any(), study.starts[0], warm_start.parameters)

        def solver(equations: Equations) -> Solution:
            least = equations.loss(warm_start.parameters)
            log_rate = OutcomeModel(model, study).rate_sum(position, shares, is_log=True)
            return _pushed(equations, log_rate, start, least, drop)

        roots = parameters_of(solve_blocks(blocks, study, solver))
        reported = reported_vector(model, study, roots)
        return UpperLimits(roots[OUTCOME], reported, shares @ rates(roots[OUTCOME]))

    # An extra last row raises no rate, and is the baseline for the shifts.
    masks = np.array([belongs_to(model, study, rate) for rate in (*([k] for k in estimated), [])])
    rows = map_in_turn(one, (np.array([*map(names.index, estimated), 0]), masks))
    return UpperLimits(rows.parameters[:-1], rows.shift[:-1] - rows.shift[-1], rows.rate[:-1])


def _pushed(
    equations: Equations,
    log_rate: PatientSum,
    start: Parameters,
    least: Scalar,
    drop: float,
) -> Solution:
    """The fit in which a rate is raised until the loss is about `drop` above its minimum, `least`.

    It minimises ``loss - push * log_rate``. The loss rises nearly in proportion to `push`, so
    rescaling `push` a few times finds the right one.
    """

    def closer(_: int, state: tuple[Scalar, Solution]) -> tuple[Scalar, Solution]:
        push, before = state

        def derivatives(at: Parameters) -> tuple[Scalar, Parameters, Matrix]:
            loss, gradient, hessian = equations.derivatives(at)
            gain, slope, curve = log_rate.expansion(at)
            return loss - push * gain, gradient - push * slope, hessian - push * curve

        solution = minimise(derivatives, before.parameters)
        rise = xp.maximum(equations.loss(solution.parameters) - least, drop / 4)
        return push * drop / rise, solution

    zero = xp.int32(0)
    first = Solution(start, least, xp.eye(len(start)), zero, zero)
    return repeat(_TRIES, closer, (drop, first))[1]
