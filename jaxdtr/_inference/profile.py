"""Profile-likelihood intervals, and the table of rates that falls back on them."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing, suggestion
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import warn
from jaxdtr._fit.host import on_host
from jaxdtr._fit.intervals import critical_value, rate_table, standard_errors, wald_for_rate
from jaxdtr._fit.solving import ZERO_RATE, SolvedAnalysis
from jaxdtr.core._fits.search import WEAK_VARIANCE, Objective, diverged
from jaxdtr.core._inference.profile import ProfilePoint, profile_point, reported_quantity
from jaxdtr.core._outcome import OutcomeModel
from jaxdtr.core._types import Status

_STIFFNESS = 100.0  # relative to the likelihood's own curvature
_MOST_DOUBLINGS = 10
_FAR_BEYOND = 10.0  # of log-likelihood past the cutoff, from which a profile does not come back
# Nearer 0 than this many standard errors, a rate's likelihood is far from normal on any scale.
_NEAR_ZERO = 1.0


class _NoProfileError(Exception):
    pass


def profile_table(
    solved: SolvedAnalysis, labels: Sequence[str] | str | None, level: float
) -> pd.DataFrame:
    settings, layout = solved.analysis.settings, solved.analysis.layout
    settings.method.require_equations("A profile interval")
    solved.analysis.refuse_imputed("A profile interval", "Use the pooled intervals.")
    if settings.model.is_auxiliary:
        raise InputError(
            f"{settings.method.title(settings)} maximises no likelihood, so there is none to "
            "profile. Use the bootstrap."
        )
    if not settings.has_profile:
        raise InputError(
            "Profile intervals need a likelihood, with no weights, clusters or dropout=. "
            "Use the bootstrap."
        )
    solved.analysis.require_room("Profiling a study")
    last = len(settings.stages)
    allowed = {layout[k].label: k for k in layout.estimated if layout[k].stage in (0, last)}
    if labels is None:
        labels = [name for name, k in allowed.items() if layout[k].component in ("blip", "rate")]
    labels = [labels] if isinstance(labels, str) else labels
    for label in labels:
        if label not in allowed:
            hint = suggestion(label, allowed) or f" Choose from {listing(allowed)}."
            raise InputError(f"{label!r} is not a last-stage parameter or estimated rate.{hint}")
    rows = [
        (*layout[k][:3], solved.values[k], *profile_limits(solved, k, level))
        for k in map(allowed.__getitem__, labels)
    ]
    columns = ["stage", "component", "term", "estimate", "conf_low", "conf_high"]
    return pd.DataFrame(rows, index=list(labels), columns=columns).assign(stage=last)


@on_host()
def profile_limits(solved: SolvedAnalysis, position: int, level: float) -> tuple[float, float]:
    """One parameter's profile-likelihood limits.

    A limit is infinite if the likelihood never falls far enough. If a fit on the way fails, the
    limit is NaN, with a warning.
    """
    from scipy.optimize import brentq  # Slow to import, and rarely needed.

    analysis, estimate = solved.analysis, solved.values[position]
    is_rate = position in analysis.layout.rates
    study = analysis.study._replace(weights=cast(Any, solved.outcome_weights))
    scale = np.nan_to_num(standard_errors(solved.covariance)[position], nan=0.0)
    scale = float(np.clip(scale, 0.005, 0.1) if is_rate else scale or 1.0)
    model, solution = analysis.settings.model, solved.estimate.outcome_fit
    is_infinite = diverged(model, study, solution.inverse_hessian)
    start: Any = np.where(is_infinite, study.starts[0], solution.parameters)
    objective = Objective(model, study, OutcomeModel(model, study).equations(study.weights_at(-1)))
    roots = {name: each.parameters for name, each in solved.estimate.warm_starts.items()}
    quantity = reported_quantity(model, study, roots, int(position))
    least = solved.estimate.loss
    may_have_peaks = bool(solution.inverse_hessian.diagonal().max() > WEAK_VARIANCE / 2)
    half_step = 0 * start
    if not may_have_peaks and (estimate > scale or not is_rate):  # It is then nearly a parabola.
        slope = quantity(start).slope
        half_step = (
            solution.inverse_hessian
            @ slope
            * scale
            / (2 * slope @ solution.inverse_hessian @ slope)
        )
    cutoff = least + _design_effect(solved) * critical_value(level) ** 2 / 2

    def point(target: float, *starts: Any) -> ProfilePoint:
        """The best fit with the parameter pulled to `target`, from each of `starts`."""
        spring = target, _STIFFNESS / scale**2
        fits = [profile_point(objective, quantity, each, *spring) for each in starts]
        if not (converged := [each for each in fits if each.status == Status.CONVERGED]):
            raise _NoProfileError
        return min(converged, key=lambda each: float(each.loss))

    def ladder(side: int) -> Iterator[tuple[float, ProfilePoint]]:
        """Points of the profile on one side of the estimate, at doubling distances.

        With misclassification a profile can pass the cutoff and fall back, so the search goes on
        until it is far beyond.
        """
        last, has_passed = start + side * half_step, False
        for doubling in range(_MOST_DOUBLINGS):
            target = estimate + side * scale * 2**doubling
            try:
                reached = point(target, *[start] * may_have_peaks, 2 * last - start)
            except _NoProfileError:
                if has_passed:
                    return
                raise
            yield target, reached
            is_at_edge = is_rate and not ZERO_RATE < reached.quantity < 0.99
            if is_at_edge or reached.loss > cutoff + _FAR_BEYOND * (not is_rate):
                return
            last, has_passed = np.asarray(reached.parameters), bool(reached.loss > cutoff)

    def limit(side: int) -> float:
        rungs = list(ladder(side))
        last = max((k for k, (_, p) in enumerate(rungs) if p.loss <= cutoff), default=-1)
        if last == len(rungs) - 1:
            return max(side, 0) if is_rate else side * np.inf
        inside, outside = rungs[last][0] if last >= 0 else estimate, rungs[last + 1][0]
        known = dict(rungs[max(last, 0) : last + 2])
        ends = [start, *(each.parameters for each in known.values())]

        def guess(target: float) -> Any:
            """On the line through the two nearest solutions."""
            solved = {estimate: start} | {k: each.parameters for k, each in known.items()}
            one, other = sorted(solved, key=lambda k: abs(k - target))[:2]
            return solved[one] + (target - one) / (other - one) * (solved[other] - solved[one])

        def excess(target: float) -> float:
            """On the scale of a z statistic, where a profile is nearly a straight line."""
            if target not in known:
                known[target] = point(target, *(ends if may_have_peaks else [guess(target)]))
            return np.sqrt(max(float(known[target].loss - least), 0)) - np.sqrt(cutoff - least)

        return float(known[brentq(excess, inside, outside, xtol=1e-7 * scale)].quantity)

    def guarded(side: int) -> float:
        try:
            return limit(side)
        except _NoProfileError:
            label = analysis.layout[position].label
            warn(f"The profile of {label} did not converge; a limit is NaN.")
            return np.nan

    return guarded(-1), guarded(1)


def _design_effect(solved: SolvedAnalysis) -> float:
    """How far weights and clusters inflate the variances, on average over the last stage.

    It scales the cutoff for a rate near 0, which has no other interval (Rao and Scott's device).
    """
    analysis = solved.analysis
    model = analysis.settings.model
    if model.is_auxiliary or model.procedure:  # Its last stage's errors say nothing of the rates'.
        weights = solved.outcome_weights
        return max(1.0, weights @ weights / weights.sum())
    if not analysis.settings.is_weighted:
        return 1.0
    design = analysis.study.stages[-1].design
    last = analysis.layout.where(len(analysis.study.stages))
    to_standard = np.linalg.inv(design.to_original)
    sandwich = to_standard @ solved.covariance[np.ix_(last, last)] @ to_standard.T
    model_based = solved.estimate.outcome_fit.inverse_hessian[: design.width, : design.width]
    return max(1.0, np.trace(np.linalg.solve(model_based, sandwich)) / design.width)


def rates_with_intervals(solved: SolvedAnalysis, level: float) -> pd.DataFrame:
    layout = solved.analysis.layout
    columns = solved.wald(level)
    if not len(layout.rates):  # The naive method takes them to be 0; others assume nothing.
        assumed = 0.0 if solved.analysis.settings.method.ignores_errors else np.nan
        return pd.DataFrame(assumed, ["gamma10", "gamma01"], list(columns)[:4])
    for k in np.intersect1d(layout.rates, layout.estimated):
        rate, error = float(solved.values[k]), float(columns["std_error"][k])
        if rate > _NEAR_ZERO * error:
            limits = wald_for_rate(rate, error, level, solved.df[k])
        elif solved.is_maximum:
            # Imputed covariates say little of a rate, so the imputation nearest to it will do.
            nearest = min(solved.parts, key=lambda part: abs(part.values[k] - rate))
            limits = profile_limits(nearest, k, level)
        else:
            limits = 0 * rate, columns["conf_high"][k]
        columns["conf_low"][k], columns["conf_high"][k] = limits
    return rate_table(layout, columns)
