"""From a vector of estimates to named rows, with intervals and p-values."""

from jaxdtr._tidy.intervals import (
    INTERVALS,
    TidyColumns,
    blips_only,
    blips_to_show,
    chosen_terms,
    coefficient_table,
    critical_value,
    from_draws,
    rate_table,
    standard_errors,
    usual_intervals,
    variance_ratio,
    wald,
    wald_for_rate,
    with_scale,
)
from jaxdtr._tidy.layout import Entry, Layout, layout_of

__all__ = [
    "INTERVALS",
    "Entry",
    "Layout",
    "TidyColumns",
    "blips_only",
    "blips_to_show",
    "chosen_terms",
    "coefficient_table",
    "critical_value",
    "from_draws",
    "layout_of",
    "rate_table",
    "standard_errors",
    "usual_intervals",
    "variance_ratio",
    "wald",
    "wald_for_rate",
    "with_scale",
]
