"""The adaptive m-out-of-n bootstrap of Chakraborty, Laber and Zhao: how many units to draw."""

import numpy as np

from jaxdtr._analysis.decisions import half_difference, leading_pair
from jaxdtr._analysis.fitted import Fitted
from jaxdtr._analysis.intervals import critical_value, from_draws
from jaxdtr._analysis.problem import Problem
from jaxdtr._analysis.tasks import (
    anchors_of,
    converged_values,
    estimate_job,
    refit_job,
    replicate_lanes,
)
from jaxdtr._batch.checkpoint import Arrays, Identity
from jaxdtr._batch.runner import Execution, run
from jaxdtr._errors import warn
from jaxdtr.core._replicates import Lane

PRETEST_LEVEL = 0.999
_ALPHAS = (0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0)
_OUTER, _INNER = 200, 200
_FIRST_OUTER = 2**31  # Beyond any replicate of the bootstrap itself, so the two share no draws.
_TARGET = 0.95


def nonregular_shares(problem: Problem, values: np.ndarray, covariance: np.ndarray) -> list[float]:
    """For each stage, the share of patients whose two best arms cannot be told apart."""
    shares = []
    for index in range(len(problem.study.stages)):
        positions, tailoring = problem.layout.where(index + 1, "blip"), problem.tailoring(index)
        blip = values[positions]
        pair = leading_pair(tailoring, blip, problem.settings.direction)
        gap, error = half_difference(
            tailoring, blip, covariance[np.ix_(positions, positions)], pair
        )
        unclear = problem.treated(index) & (np.abs(gap) <= critical_value(PRETEST_LEVEL) * error)
        shares.append(float(np.average(unclear, weights=problem.weights)))
    return shares


def later_share(problem: Problem, values: np.ndarray, covariance: np.ndarray) -> float:
    """The largest share among the stages that feed an earlier one."""
    return max(nonregular_shares(problem, values, covariance)[1:], default=0.0)


def resample_size(units: int, share: float | np.ndarray, alpha: float) -> np.ndarray:
    return np.minimum(units, np.ceil(units ** ((1 + alpha * (1 - share)) / (1 + alpha)))).astype(
        np.int32
    )


def choose_alpha(fitted: Fitted, seed: int, execution: Execution, identity: Identity) -> float:
    """The least alpha whose intervals cover the estimates in a double bootstrap.

    The coverage of every earlier-stage blip must reach 95%, less one Monte Carlo error.
    """
    problem = fitted.problem
    last = len(problem.study.stages)
    blips = [k for k in problem.layout.where(component="blip") if problem.layout[k].stage < last]
    if not blips:
        return _ALPHAS[0]

    def outer_lanes(items: np.ndarray) -> Lane:
        return replicate_lanes(problem.study, seed, _FIRST_OUTER + items, None)

    (outer,) = run([estimate_job(problem, _OUTER, outer_lanes)], execution, "Outer resamples")
    sound = np.flatnonzero(outer["status"] == 0)
    if len(sound) < _OUTER:
        warn(f"{_OUTER - len(sound)} of {_OUTER} outer resamples failed while choosing alpha.")
    shares = np.array(
        [later_share(problem, outer["reported"][b], outer["covariance"][b]) for b in sound]
    )
    for alpha in _ALPHAS if len(sound) else ():
        sizes = resample_size(int(problem.study.units), shares, alpha)
        job = refit_job(
            problem,
            f"alpha{alpha}",
            len(sound) * _INNER,
            _Inner(problem, seed, outer, sound, sizes),
        )
        (inner,) = run([job], execution, f"alpha = {alpha}", lambda: identity)
        draws = converged_values(inner)[:, blips].reshape(len(sound), _INNER, -1)
        limits = [
            from_draws(outer["reported"][b, blips], d, _TARGET, "basic")
            for b, d in zip(sound, draws, strict=True)
        ]
        truth = fitted.values[blips]
        coverage = np.mean(
            [(c["conf_low"] <= truth) & (truth <= c["conf_high"]) for c in limits], axis=0
        )
        if coverage.min() >= _TARGET - np.sqrt(_TARGET * (1 - _TARGET) / len(sound)):
            return alpha
    warn("No alpha up to 1 reached 95% coverage in the double bootstrap; alpha = 1 is used.")
    return _ALPHAS[-1]


class _Inner:
    """The lanes of the inner resamples, each starting from its outer resample's fit."""

    def __init__(
        self, problem: Problem, seed: int, outer: Arrays, sound: np.ndarray, sizes: np.ndarray
    ) -> None:
        self.study, self.seed, self.outer, self.sound, self.sizes = (
            problem.study,
            seed,
            outer,
            sound,
            sizes,
        )

    def __call__(self, items: np.ndarray) -> Lane:
        which, replicates = np.divmod(items, _INNER)
        return replicate_lanes(self.study, self.seed, replicates, None)._replace(
            size=self.sizes[which],
            outer=(_FIRST_OUTER + self.sound[which]).astype(np.uint32),
            anchor=anchors_of(self.outer, self.sound[which]),
        )
