"""Checked data to a solution, or to a named failure."""

from jaxdtr._fitting.analysis import Analysis, prepare
from jaxdtr._fitting.cautions import design_cautions, uncarried_blips
from jaxdtr._fitting.chances import check_known_propensities
from jaxdtr._fitting.checks import check_sample
from jaxdtr._fitting.dry_run import check_estimator, check_sign
from jaxdtr._fitting.failures import (
    describe_failures,
    failure_counts,
    status_names,
    warn_of_failures,
)
from jaxdtr._fitting.jobs import (
    Batch,
    anchors_of,
    converged_values,
    estimate_cost,
    estimate_job,
    refit_cost,
    refit_job,
    repeated,
    replicate_lanes,
)
from jaxdtr._fitting.known_rates import (
    at_rates,
    attempt_at,
    fit_at,
    rate_lanes,
    rates_or_accuracies,
    screen_rates,
    with_known_rates,
)
from jaxdtr._fitting.padding import pad_columns, pad_study, tuning_for
from jaxdtr._fitting.solving import (
    LIKELIHOOD_DROP,
    ZERO_RATE,
    SolvedAnalysis,
    attempt,
    doubt_from,
    is_in_doubt,
    naive_fit,
    rate_parameters,
    snap_rates,
    solve,
)
from jaxdtr._fitting.study import Constants, build_study, constants_of, is_uniform
from jaxdtr._fitting.validation import Validation

__all__ = [
    "LIKELIHOOD_DROP",
    "ZERO_RATE",
    "Analysis",
    "Batch",
    "Constants",
    "SolvedAnalysis",
    "Validation",
    "anchors_of",
    "at_rates",
    "attempt",
    "attempt_at",
    "build_study",
    "check_estimator",
    "check_known_propensities",
    "check_sample",
    "check_sign",
    "constants_of",
    "converged_values",
    "describe_failures",
    "design_cautions",
    "doubt_from",
    "estimate_cost",
    "estimate_job",
    "failure_counts",
    "fit_at",
    "is_in_doubt",
    "is_uniform",
    "naive_fit",
    "pad_columns",
    "pad_study",
    "prepare",
    "rate_lanes",
    "rate_parameters",
    "rates_or_accuracies",
    "refit_cost",
    "refit_job",
    "repeated",
    "replicate_lanes",
    "screen_rates",
    "snap_rates",
    "solve",
    "status_names",
    "tuning_for",
    "uncarried_blips",
    "warn_of_failures",
    "with_known_rates",
]
