"""Text, HTML and plots. This layer is handed frames, and knows no statistics."""

from jaxdtr._display import plots, simulation_plots
from jaxdtr._display.canvas import OFF_SCREEN
from jaxdtr._display.document import Document, Printable
from jaxdtr._display.items import Caution, Flow, Lead, Picture, Section, SideBySide, Step
from jaxdtr._display.phrases import (
    and_list,
    arm_name,
    p_text,
    scale_tag,
    span_text,
    with_error,
    with_interval,
)
from jaxdtr._display.rule_plot import RulePicture, rule_plot
from jaxdtr._display.text import cells_of, table_text

__all__ = [
    "OFF_SCREEN",
    "Caution",
    "Document",
    "Flow",
    "Lead",
    "Picture",
    "Printable",
    "RulePicture",
    "Section",
    "SideBySide",
    "Step",
    "and_list",
    "arm_name",
    "cells_of",
    "p_text",
    "plots",
    "rule_plot",
    "scale_tag",
    "simulation_plots",
    "span_text",
    "table_text",
    "with_error",
    "with_interval",
]
