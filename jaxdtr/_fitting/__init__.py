"""Checked data to a solution, or to a named failure."""

from jaxdtr._fitting.analysis import Analysis, design_cautions, prepare, standardised_on_host
from jaxdtr._fitting.checks import check_sample
from jaxdtr._fitting.dry_run import check_estimator
from jaxdtr._fitting.failures import (
    describe_failures,
    failure_counts,
    status_names,
    warn_of_failures,
)
from jaxdtr._fitting.intervals import (
    TidyColumns,
    blips_only,
    coefficient_table,
    critical_value,
    from_draws,
    rate_table,
    standard_errors,
    wald,
    wald_for_rate,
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
from jaxdtr._fitting.layout import Entry, Layout, layout_of
from jaxdtr._fitting.padding import pad_columns, pad_study
from jaxdtr._fitting.solving import (
    ZERO_RATE,
    SolvedAnalysis,
    attempt,
    snap_rates,
    solve,
    tuning_for,
)
from jaxdtr._fitting.study import Constants, build_study, constants_of

__all__ = [
    "ZERO_RATE",
    "Analysis",
    "Batch",
    "Constants",
    "Entry",
    "Layout",
    "SolvedAnalysis",
    "TidyColumns",
    "anchors_of",
    "at_rates",
    "attempt",
    "attempt_at",
    "blips_only",
    "build_study",
    "check_estimator",
    "check_sample",
    "coefficient_table",
    "constants_of",
    "converged_values",
    "critical_value",
    "describe_failures",
    "design_cautions",
    "estimate_cost",
    "estimate_job",
    "failure_counts",
    "fit_at",
    "from_draws",
    "layout_of",
    "pad_columns",
    "pad_study",
    "prepare",
    "rate_lanes",
    "rate_table",
    "rates_or_accuracies",
    "refit_cost",
    "refit_job",
    "repeated",
    "replicate_lanes",
    "screen_rates",
    "snap_rates",
    "solve",
    "standard_errors",
    "standardised_on_host",
    "status_names",
    "tuning_for",
    "wald",
    "wald_for_rate",
    "warn_of_failures",
    "with_known_rates",
]
