"""Profile-likelihood intervals, and the table of rates that falls back on them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdtr._analysis.estimator import NAIVE
from jaxdtr._analysis.fitted import ZERO_RATE, Fitted, tuning_for
from jaxdtr._analysis.intervals import (
    critical_value,
    rate_table,
    standard_errors,
    wald,
    wald_for_rate,
)
from jaxdtr._analysis.padding import pad_study
from jaxdtr._batch.kernel import call
from jaxdtr._errors import InputError, warn
from jaxdtr._options import listing, suggestion
from jaxdtr.core import Status
from jaxdtr.core._profile import ProfilePoint, profile_point
from jaxdtr.core._search import ran_off

_STIFFNESS = 100.0  # relative to the likelihood's own curvature
_MOST_DOUBLINGS = 10
# Nearer 0 than this many standard errors, a rate's likelihood is far from normal on any scale.
_NEAR_ZERO = 1.0


class _NoProfileError(Exception):
    pass


def profile_table(fitted: Fitted, labels: Sequence[str] | str | None, level: float) -> pd.DataFrame:
    settings, layout = fitted.problem.settings, fitted.problem.layout
    if not settings.model.is_likelihood or settings.weights or settings.cluster:
        raise InputError(
            "Profile intervals need a likelihood, with no weights or clusters. Use the bootstrap."
        )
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
        (*layout[k][:3], fitted.values[k], *profile_limits(fitted, k, level))
        for k in map(allowed.__getitem__, labels)
    ]
    columns = ["stage", "component", "term", "estimate", "conf_low", "conf_high"]
    table = pd.DataFrame(rows, index=list(labels), columns=columns)
    return table.assign(stage=last)


def profile_limits(fitted: Fitted, position: int, level: float) -> tuple[float, float]:
    """Infinite where the likelihood never falls far enough; NaN, with a warning, on failure."""
    from scipy.optimize import brentq  # Slow to import, and rarely needed.

    problem, estimate = fitted.problem, fitted.values[position]
    is_rate, study = position in problem.layout.rates, pad_study(problem.study)
    scale = np.nan_to_num(standard_errors(fitted.covariance)[position], nan=0.0)
    scale = float(np.clip(scale, 0.005, 0.1) if is_rate else scale or 1.0)
    lost = ran_off(problem.settings.model, study, fitted.anchor.inverse_hessian)
    start = np.where(lost, study.starts[0], fitted.anchor.parameters)

    def point(target: float) -> ProfilePoint:
        arrays = study, start, position, np.float64(target), np.float64(_STIFFNESS / scale**2)
        found = call(profile_point, (problem.settings.model,), *arrays, tuning=tuning_for(study))
        if found.status != Status.CONVERGED:
            raise _NoProfileError
        return found

    def limit(side: int) -> float:
        cutoff = fitted.estimate.loss + _design_effect(fitted) * critical_value(level) ** 2 / 2
        inside = estimate
        for doubling in range(_MOST_DOUBLINGS):
            outside = estimate + side * scale * 2**doubling
            reached = point(outside)
            if reached.loss > cutoff:
                root = brentq(lambda t: point(t).loss - cutoff, inside, outside, xtol=1e-7 * scale)
                return float(point(root).quantity)
            if is_rate and not ZERO_RATE < reached.quantity < 0.99:
                break
            inside = outside
        return max(side, 0) if is_rate else side * np.inf

    def guarded(side: int) -> float:
        try:
            return limit(side)
        except _NoProfileError:
            warn(
                f"The profile of {problem.layout[position].label} did not converge; a limit is NaN."
            )
            return np.nan

    return guarded(-1), guarded(1)


def _design_effect(fitted: Fitted) -> float:
    """How far weights and clusters inflate the variances, on average over the last stage.

    It scales the cutoff for a rate near 0, which has no other interval (Rao and Scott's device).
    """
    problem = fitted.problem
    if not (problem.settings.weights or problem.settings.cluster):
        return 1.0
    design, last = problem.study.stages[-1].design, problem.layout.where(len(problem.study.stages))
    to_standard = np.linalg.inv(design.to_original)
    sandwich = to_standard @ fitted.covariance[np.ix_(last, last)] @ to_standard.T
    model_based = fitted.estimate.anchor.inverse_hessian[: design.width, : design.width]
    return max(1.0, np.trace(np.linalg.solve(model_based, sandwich)) / design.width)


def rates_with_intervals(fitted: Fitted, level: float) -> pd.DataFrame:
    layout = fitted.problem.layout
    columns = wald(fitted.values, standard_errors(fitted.covariance), level)
    if not len(layout.rates):  # The naive method takes them to be 0; the others have no view.
        assumed = 0.0 if fitted.problem.settings.method is NAIVE else np.nan
        return pd.DataFrame(assumed, ["gamma10", "gamma01"], list(columns)[:4])
    for k in np.intersect1d(layout.rates, layout.estimated):
        rate, error = float(fitted.values[k]), float(columns["std_error"][k])
        if rate > _NEAR_ZERO * error:
            limits = wald_for_rate(rate, error, level)
        else:
            limits = profile_limits(fitted, k, level)
        columns["conf_low"][k], columns["conf_high"][k] = limits
    return rate_table(layout, columns)
