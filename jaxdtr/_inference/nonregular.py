"""Later blips near 0: the bias they cause, and Chakraborty, Laber and Zhao's m-out-of-n rule."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import warn
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.failures import warn_of_failures
from jaxdtr._fit.intervals import Resampling, critical_value, standard_errors
from jaxdtr._fit.refits import Runner, bootstrap_inputs, warm_starts_of
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.scales import pseudo_outcome
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.matrices.spec import ArmTable
from jaxdtr.core._fits.refits import Replicate

PRETEST_LEVEL = 0.999
USUAL_ALPHA = 0.1
_ALPHAS = (0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0)
_OUTER, _INNER = 200, 200
_FIRST_OUTER = 2**31  # Beyond any replicate of the bootstrap itself, so the two share no draws.
_TARGET = 0.95
_NOISE_DRAWS = 32


def nonregular_shares(
    analysis: Analysis, values: np.ndarray, covariance: np.ndarray
) -> list[float]:
    """For each stage, the share of patients whose two best arms cannot be told apart."""
    shares = []
    for index in range(len(analysis.study.stages)):
        positions, offer = analysis.layout.where(index + 1, "blip"), analysis.arm_table(index)
        blip = values[positions], covariance[np.ix_(positions, positions)]
        unclear = analysis.treated(index) & is_unclear(offer, *blip, analysis.settings.direction)
        shares.append(float(np.average(unclear, weights=analysis.weights)))
    return shares


def is_unclear(
    offer: ArmTable, blip: AnyArray, covariance: AnyArray, direction: float, xp: ArrayModule = np
) -> AnyArray:
    """For each patient, whether the pretest cannot tell their two best arms apart."""
    gap, error = offer.half_difference(
        blip, covariance, offer.leading_pair(blip, direction, xp), xp
    )
    return xp.abs(gap) <= critical_value(PRETEST_LEVEL) * error


def require_errors(has_errors: bool, method: str) -> None:
    if not has_errors:
        raise InputError(
            f"m='adaptive' tests the later blips, but the method {method!r} gives no covariance. "
            "Give m as a number."
        )


def later_share(analysis: Analysis, values: np.ndarray, covariance: np.ndarray) -> float:
    """The largest share among the stages that feed an earlier one."""
    return max(nonregular_shares(analysis, values, covariance)[1:], default=0.0)


def bias_of_best(solved: SolvedAnalysis, index: int) -> np.ndarray:
    """The bias of a stage's blips, if those of the next stage that are unclear are in truth 0.

    The best of several noisy blips is too high on average, and more so after some arms than others.
    """
    analysis, design = solved.analysis, solved.analysis.study.stages[index].design
    excess, weights = _excess_of_best(solved, index + 1), solved.stage_weights[index]
    columns, slope = np.asarray(design.columns), np.ones(len(weights))
    if analysis.settings.pseudo_outcome == "probability":
        mean = expit(analysis.matrices(index).design(np) @ solved.coefficients(index))
        later = pseudo_outcome(solved, index + 1, solved.coefficients(index + 1), True)
        slope, excess = mean * (1 - mean), excess * later * (1 - later)
    information = (columns * weights * slope) @ columns.T
    fitted = np.linalg.lstsq(information, columns @ (weights * excess))[0]
    return np.asarray(design.to_original @ fitted)[-len(solved.blip(index)) :]


def _excess_of_best(solved: SolvedAnalysis, index: int) -> np.ndarray:
    """Each patient's bias from choosing the best arm by noisy blips, if unclear blips are 0."""
    analysis, sign = solved.analysis, solved.analysis.settings.direction
    blip, covariance = solved.blip(index), solved.blip_covariance(index)
    treated = analysis.treated(index)
    offer = analysis.arm_table(index).of(treated)
    gap, error = offer.half_difference(blip, covariance, offer.leading_pair(blip, sign))
    unclear = np.abs(gap) < critical_value(0.95) * error
    offer, excess = offer.of(unclear), np.zeros(len(treated))
    scale = np.maximum(standard_errors(covariance), 1e-150)  # so that units do not matter
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    noise = np.random.default_rng(0).normal(size=(_NOISE_DRAWS, len(blip)))
    noise = (noise * np.sqrt(variances.clip(0))) @ axes.T * scale
    gains = [offer.scores(side * draw, sign).max(axis=1) for draw in noise for side in (1, -1)]
    excess[np.flatnonzero(treated)[unclear]] = sign * np.mean(gains, axis=0)
    return excess


def resample_size(units: Any, share: Any, alpha: float, xp: ArrayModule = np) -> AnyArray:
    exponent = (1 + alpha * (1 - share)) / (1 + alpha)
    return xp.minimum(units, xp.ceil(units**exponent)).astype(np.int32)


def choose_alpha(solved: SolvedAnalysis, seed: int, runner: Runner) -> float:
    """The least alpha whose intervals cover the estimates in a double bootstrap.

    The coverage of every earlier-stage blip must reach 95%, less one Monte Carlo error.
    """
    analysis, units = solved.analysis, int(solved.analysis.study.units)
    last = len(analysis.study.stages)
    blips = [k for k in analysis.layout.where(component="blip") if analysis.layout[k].stage < last]
    if not blips:
        return _ALPHAS[0]
    outer = _outer_fits(replace(runner, identity=None), seed)
    fits = zip(outer["reported"], outer["covariance"], strict=True)
    shares = np.array([later_share(analysis, *fit) for fit in fits])
    for alpha in _ALPHAS:
        inputs = partial(_inner_inputs, seed, outer, resample_size(units, shares, alpha))
        inner = runner.refit(f"alpha = {alpha}", len(shares) * _INNER, inputs, name=f"alpha{alpha}")
        warn_of_failures(inner.causes, "inner resamples")
        draws = inner.values[:, blips].reshape(len(shares), _INNER, -1)
        coverage = _coverage(solved.values[blips], outer["reported"][:, blips], draws)
        if coverage.min() >= _TARGET - np.sqrt(_TARGET * (1 - _TARGET) / len(shares)):
            return alpha
    warn("No alpha up to 1 reached 95% coverage in the double bootstrap; alpha = 1 is used.")
    return _ALPHAS[-1]


def _outer_fits(runner: Runner, seed: int) -> Arrays:
    """The double bootstrap's outer fits that converged, with their replicate numbers."""
    numbers, units = _FIRST_OUTER + np.arange(_OUTER, dtype=np.uint32), runner.analysis.study.units
    fits = runner.fit(
        "Outer resamples", _OUTER, lambda k: bootstrap_inputs(seed, numbers[k], units)
    )
    if not fits.converged.any():
        raise FitError("Every resample failed, so alpha cannot be chosen.", "not_converged")
    warn_of_failures(fits.causes, "outer resamples")
    arrays = fits.arrays | {"number": numbers}
    return {name: rows[fits.converged] for name, rows in arrays.items()}


def _inner_inputs(seed: int, outer: Arrays, sizes: np.ndarray, items: np.ndarray) -> Replicate:
    which, replicates = np.divmod(items, _INNER)
    inputs = bootstrap_inputs(seed, replicates, sizes[which])
    return inputs._replace(outer=outer["number"][which], warm_starts=warm_starts_of(outer, which))


def _coverage(truth: np.ndarray, estimates: np.ndarray, draws: np.ndarray) -> np.ndarray:
    basic = Resampling("basic")
    limits = [basic.intervals(*pair, _TARGET) for pair in zip(estimates, draws, strict=True)]
    return np.mean([(c["conf_low"] <= truth) & (truth <= c["conf_high"]) for c in limits], axis=0)
