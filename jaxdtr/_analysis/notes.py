"""What a reader of a converged fit should know about it."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from jaxdtr._analysis.estimator import NAIVE, VALIDATION
from jaxdtr._analysis.fitted import Fitted
from jaxdtr._analysis.problem import Problem, describe_constant_outcome

_MANY_BLANK = 0.25
_FEW_CLUSTERS = 30
_WEAK_RATE_ERROR = 0.15
_WEAK_RATE_ERROR_FROM_SURROGATE = 0.05
_WEAK_LOGIT_VARIANCE = 4.0
_SELECTION_LEVEL = 1e-3


def remarks(fitted: Fitted) -> Iterator[str]:
    """Facts that are no cause for alarm."""
    settings = fitted.problem.settings
    yield from fitted.problem.sample.remarks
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
    yield from _validation_cautions(problem)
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
    settings, measures = problem.settings, problem.sample.measures
    if len(settings.surrogate) == 1 and settings.outcome is not None:
        blank = [
            np.isnan(measures[name]).mean() for name in (*settings.surrogate, settings.outcome)
        ]
        if blank[0] > _MANY_BLANK and not blank[1]:
            yield "The true outcome is complete and the surrogate is not. Are they swapped?"
    if message := describe_constant_outcome(settings, problem.sample):
        yield f"{message} Only the penalty keeps the estimates finite."
    if problem.sample.clusters is not None:
        count = len(np.unique(problem.sample.clusters[problem.used]))
        if count < _FEW_CLUSTERS:
            yield f"With only {count} clusters, standard errors tend to be too small."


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
    if (np.abs(optima - fitted.estimate.loss) > 1e-4).any():
        best = "a finite one" if (optima < fitted.estimate.loss - 1e-4).any() else "the highest"
        yield f"The rates are weakly identified: the likelihood has several peaks. This is {best}."


def _validation_cautions(problem: Problem) -> Iterator[str]:
    settings, truth = problem.settings, problem.truth[problem.used]
    if len(settings.surrogate) != 1 or not settings.pairs or np.isnan(truth).all():
        return
    reading = problem.readings[problem.used, 0]
    table = np.array([[((truth == y) & (reading == s)).sum() for s in (0, 1)] for y in (0, 1)])
    if table[0, 0] * table[1, 1] < table[0, 1] * table[1, 0]:
        yield "In the few validated rows the surrogate does worse than chance. Check its coding."
    for y, name in enumerate(settings.pairs[0].names):
        estimated = name in settings.model.names and settings.rates[0].external is None
        if estimated and not table[y].any():
            yield f"No validated patient has a true outcome of {y}, so {name} is weakly identified."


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
        columns = np.nan_to_num(columns)  # A level with no weight has no column.
        columns = columns - columns.mean(axis=0)
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        coefficients, _, rank, _ = np.linalg.lstsq(columns, centred, rcond=1e-10)
        statistic = len(centred) * (columns @ coefficients) @ centred / (centred @ centred)
        if rank and chdtrc(rank, statistic) < _SELECTION_LEVEL:
            return cause
    return None
