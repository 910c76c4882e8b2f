"""The picture of a rule: the effect along a tailoring variable, over the patients."""

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._results.display.canvas import GUIDE, SERIES, Canvas, Look, dodge, literal, style_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLOOR = 0.2  # The share of the height that is kept for the histogram of patients.
_LABEL_HEIGHT = 0.1
_SKEWED = 0.1  # The axis is logarithmic if 75% of patients would crowd into this share of it.
_NOTE: dict[str, Any] = {"fontsize": 8.5, "color": "0.3"}


class RulePicture(NamedTuple):
    """Everything that the plot of a rule shows.

    `curves` has the columns curve, place, estimate, conf_low and conf_high. Each of `thresholds` is
    a value, its text, and its curve's name if it belongs to just one. `favoured` labels the two
    sides of the line of no effect. `patients` has their measurements, or else their counts by
    category. `held` says at which values the other variables are held.
    """

    title: str
    variable: str
    held: str
    measure: str
    is_ratio: bool
    level: float
    favoured: tuple[str, ...]
    curves: pd.DataFrame
    thresholds: list[tuple[float, str, str | None]]
    patients: pd.Series

    @property
    def is_measured(self) -> bool:
        return self.curves["place"].dtype.kind == "f"


def rule_plot(
    picture: RulePicture, method: Look, ax: Any, size: tuple[float, float] = (6.4, 4.2)
) -> "Figure":
    canvas, names = Canvas(ax, 1, size), picture.curves["curve"].unique()
    (axes,) = canvas.panels
    palette = SERIES * len(names) if len(names) > 1 else [style_of(method)["color"]]
    colours, null = dict(zip(names, palette, strict=False)), float(picture.is_ratio)
    if picture.is_measured:
        _along_measurement(axes, picture, colours)
    else:
        _by_category(axes, picture, colours)
    axes.axhline(null, **GUIDE)
    _set_y_axis(axes, picture)
    for text, side in zip(picture.favoured, (-1, 1), strict=False):
        _name_side(axes, picture, text, side)
    held = textwrap.fill(f"at {picture.held}", int(size[0] * 12)) if picture.held else ""
    axes.set_xlabel(literal("\n".join(filter(None, [picture.variable, held]))))
    measure = f"{picture.measure} ({100 * picture.level:g}%\N{NO-BREAK SPACE}interval)"
    axes.set_ylabel(literal(textwrap.fill(measure, int(size[1] * (10 if len(names) < 2 else 8)))))
    if size[1] > 3:  # A small plot is for the report, which gives it a heading.
        axes.set_title(literal(picture.title), fontsize=11)
    canvas.legend()
    return canvas.figure


def _name_side(axes: Any, picture: RulePicture, text: str, side: int) -> None:
    """Label one side of the line of no effect, at the end where the curves leave more room."""
    null, curves = float(picture.is_ratio), picture.curves.groupby("curve")["estimate"]
    to_height = (axes.transScale + axes.transLimits).transform

    def room(values: pd.Series) -> float:
        heights = to_height([(1, value) for value in (null, *values)])[:, 1]
        beyond = side * (heights[1:] - heights[0])
        return np.where(beyond < 0, _LABEL_HEIGHT, beyond).min()

    end = int(picture.is_measured and room(curves.last()) > room(curves.first()))
    axes.annotate(
        ("\N{UPWARDS ARROW} " if side > 0 else "\N{DOWNWARDS ARROW} ") + literal(text),
        (end, null),
        (4 - 8 * end, 3 * side),
        xycoords=axes.get_yaxis_transform(),
        textcoords="offset points",
        ha=("left", "right")[end],
        va="bottom" if side > 0 else "top",
        **_NOTE,
    )


def _label(name: str) -> dict[str, str]:
    return {"label": literal(name)} if name else {}


def _along_measurement(axes: Any, picture: RulePicture, colours: dict[str, str]) -> None:
    for name, curve in picture.curves.groupby("curve", sort=False):
        colour, limits = colours[name], (curve["conf_low"], curve["conf_high"])
        axes.plot(curve["place"], curve["estimate"], color=colour, **_label(name))
        axes.fill_between(curve["place"], *limits, color=colour, alpha=0.16, lw=0)
    values, upright = picture.patients.to_numpy(), axes.get_xaxis_transform()
    edges: Any = 40
    if values.min() >= 0 and np.quantile(values, 0.75) < _SKEWED * values.max():
        edges = _on_log_scale(axes, values)
    elif (values % 1 == 0).all():  # Whole numbers would fill some bins twice as full as others.
        width = np.ceil((np.ptp(values) + 1) / 40)
        edges = np.arange(values.min() - 0.5, values.max() + width, width)
    counts, edges = np.histogram(values, edges)
    heights = 0.8 * _FLOOR * counts / counts.max()
    axes.stairs(heights, edges, fill=True, color="0.8", transform=upright, zorder=0)
    axes.text(1, 0.02, f"{len(values):,} patients", ha="right", transform=axes.transAxes, **_NOTE)
    for k, (value, text, name) in enumerate(sorted(picture.thresholds, key=lambda each: each[0])):
        colour = colours.get(name, "black") if len(colours) > 1 else "black"  # type: ignore[arg-type]
        axes.axvline(value, color=colour, ls="--", lw=1)
        place = {"xycoords": upright, "textcoords": "offset points", "va": "top"}
        axes.annotate(text, (value, 1), (3, -11 * (k % 3)), color=colour, fontsize=9, **place)
    axes.set_xlim(edges[0], edges[-1])


def _on_log_scale(axes: Any, values: np.ndarray) -> np.ndarray:
    """Make the x axis logarithmic (linear near any zeros), and return evenly spaced bin edges."""
    from matplotlib.ticker import FuncFormatter

    least = values[values > 0].min()
    if values.min() > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=least, linscale=0.4)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.12g}"))
    return np.union1d(values.min(), np.geomspace(least, values.max(), 31))


def _by_category(axes: Any, picture: RulePicture, colours: dict[str, str]) -> None:
    labels = list(picture.patients.index)
    for k, (name, curve) in enumerate(picture.curves.groupby("curve", sort=False)):
        places = curve["place"].map(labels.index) + dodge(k, len(colours), 0.5)
        axes.vlines(places, curve["conf_low"], curve["conf_high"], color=colours[name])
        axes.plot(places, curve["estimate"], "o", color=colours[name], **_label(name))
    ticks = [f"{textwrap.fill(label, 16)}\nn = {n:,}" for label, n in picture.patients.items()]
    axes.set_xticks(range(len(labels)), map(literal, ticks), rotation=90 * (len(labels) > 7))
    axes.set_xlim(-0.9, len(labels) - 0.5)


def _set_y_axis(axes: Any, picture: RulePicture) -> None:
    """Keep the line of no effect in view, and cut off a band that flares where patients are few."""
    from matplotlib.ticker import FuncFormatter, NullLocator

    figures = picture.curves[["estimate", "conf_low", "conf_high"]].to_numpy(float)
    with np.errstate(divide="ignore"):
        figures = np.log(figures) if picture.is_ratio else figures
    figures = np.nan_to_num(figures).clip(-20, 20)
    reach = 4 * np.median(np.abs(figures).max(axis=1)) if picture.is_measured else np.inf
    low, high = np.clip([min(figures.min(), 0), max(figures.max(), 0)], -reach, reach)
    span = (high - low) or 1.0
    low, high = min(low - 0.05 * span, -0.15 * span), max(high + 0.08 * span, 0.15 * span)
    limits = np.array([low - picture.is_measured * _FLOOR * (high - low), high])
    if not picture.is_ratio:
        axes.set_ylim(*limits)
        return
    axes.set_yscale("log")
    axes.set_ylim(*np.exp(limits))
    powers = 10.0 ** (np.arange(1, 9) * np.ceil(span / 14))
    choices = [(1.1, 1.2, 1.5), (1.5, 2, 3, 5), (2, 5, 10, 20), (3, 10, 30, 100), powers]
    steps = np.array(choices[np.searchsorted([0.6, 2.2, 4.5, 8], np.ptp(limits))])
    ticks = np.array([*(float(f"{1 / step:.2g}") for step in steps), 1, *steps])
    axes.set_yticks(ticks[(np.log(ticks) >= low) & (np.log(ticks) <= high)])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_locator(NullLocator())
