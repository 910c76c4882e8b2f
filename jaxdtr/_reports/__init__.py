"""What is said about a fit: its summary, and the report for a clinician and a statistician."""

from jaxdtr._reports.comparison import methods_side_by_side, side_by_side
from jaxdtr._reports.detail import diagnostic_plot, naive_failure
from jaxdtr._reports.grid import blip_ranges, rates_in_words, tipping_sentences
from jaxdtr._reports.report import Contents, report_page
from jaxdtr._reports.summary import (
    method_label,
    nonregular_remark,
    patients_section,
    rates_section,
    rule_details,
    title,
)

__all__ = [
    "Contents",
    "blip_ranges",
    "diagnostic_plot",
    "method_label",
    "methods_side_by_side",
    "naive_failure",
    "nonregular_remark",
    "patients_section",
    "rates_in_words",
    "rates_section",
    "report_page",
    "rule_details",
    "side_by_side",
    "tipping_sentences",
    "title",
]
