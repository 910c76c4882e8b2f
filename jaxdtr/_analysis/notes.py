"""What a reader of a converged fit should know about it."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from jaxdtr._analysis.estimator import NAIVE, VALIDATION
from jaxdtr._analysis.fitted import Fitted
from jaxdtr._analysis.problem import Problem

_FEW_CLUSTERS = 30
_WEAK_RATE_ERROR = 0.15
_WEAK_RATE_ERROR_FROM_SURROGATE = 0.05
_WEAK_LOGIT_VARIANCE = 4.0
_SELECTION_LEVEL = 1e-3


def remarks(fitted: Fitted) -> Iterator[str]:
    """Facts that are no cause for alarm."""
    settings = fitted.problem.settings
    for position in fitted.at_boundary:
        yield (
            f"{fitted.problem.layout[position].term} is estimated at 0, on the boundary. It has no "
            "standard error, its upper limit is from the profile likelihood, and the other "
            "standard errors hold it at 0."
        )
    for name in fitted.run_off:
        yield (
            f"{name} is estimated at 0, on the boundary, for some patients. Its formula's "
            "coefficients are infinite and have no standard errors; the other estimates are sound."
        )
    if fitted.used_fallback:
        yield "Newton's method did not converge, and L-BFGS did."
    if settings.method is NAIVE and len(settings.surrogate) > 1:
        yield f"The naive method uses only the first reading, {settings.surrogate[0]!r}."


def cautions(fitted: Fitted) -> Iterator[str]:
    """Reasons for care, each of which is also raised as a warning."""
    problem = fitted.problem
    yield from design_cautions(problem)
    yield from _weak_rates(fitted)
    width = problem.study.stages[-1].design.width
    variance = np.linalg.eigvalsh(fitted.estimate.anchor.inverse_hessian[:width, :width])[-1]
    if problem.settings.model.is_likelihood and variance > _WEAK_LOGIT_VARIANCE:
        yield (
            "The fit is close to separation, or weakly identified, so Wald intervals are "
            "unreliable. Use fit.profile() for intervals, or penalty=True."
        )
    if problem.settings.method is VALIDATION and (cause := _selection(problem)):
        yield (
            f"Who was validated depends on {cause}, so the validation-only estimator can be "
            "biased. The mle is not."
        )


def design_cautions(problem: Problem) -> Iterator[str]:
    yield from problem.sample.warnings
    if problem.sample.clusters is not None and problem.study.units < _FEW_CLUSTERS:
        yield f"With only {problem.study.units} clusters, standard errors tend to be too small."


def _weak_rates(fitted: Fitted) -> Iterator[str]:
    problem, optima = fitted.problem, np.asarray(fitted.estimate.optima)
    alone = any(rates.from_surrogate for rates in problem.settings.rates)
    errors = np.sqrt(np.abs(np.diagonal(fitted.covariance)))
    limit = _WEAK_RATE_ERROR_FROM_SURROGATE if alone else _WEAK_RATE_ERROR
    weak = [
        k for k in problem.layout.rates if errors[k] > limit or (alone and k in fitted.at_boundary)
    ]
    if weak:
        yield (
            f"{' and '.join(problem.layout.labels(np.array(weak)))}: weakly identified by these "
            "data. See fit.profile(), and prefer more validation data or jaxdtr.sensitivity."
        )
    if np.nanmax(optima) - np.nanmin(optima) > 1e-4:
        yield "The rates are weakly identified: the starts reached different peaks. The best is shown."


def _selection(problem: Problem) -> str | None:
    """Score tests of whether the validation sample is a simple random one."""
    sample, validated = problem.sample, 1.0 * problem.used
    if validated.all() or not problem.settings.surrogate:
        return None
    reading = np.nan_to_num(sample.measures[problem.settings.surrogate[0]], nan=0.5)
    everyone = np.ones(len(validated), bool)
    design = sample.plan.matrices(len(sample.plan.stages) - 1, sample.columns, everyone, np).design(
        np
    )
    centred = validated - validated.mean()
    for cause, columns in (
        ("the surrogate", reading[:, None]),
        ("covariates or treatment", design),
    ):
        columns = columns - columns.mean(axis=0)
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        coefficients, _, rank, _ = np.linalg.lstsq(columns, centred, rcond=1e-10)
        statistic = len(centred) * (columns @ coefficients) @ centred / (centred @ centred)
        if rank and chdtrc(rank, statistic) < _SELECTION_LEVEL:
            return cause
    return None
