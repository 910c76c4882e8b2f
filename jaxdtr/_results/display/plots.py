"""The figures of estimates, replicates, diagnostics and sensitivity."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdtr._common.phrases import level_text, scale_tag
from jaxdtr._results.display.canvas import (
    GUIDE,
    OFF_SCREEN,
    SERIES,
    Canvas,
    Look,
    dodge,
    literal,
    style_of,
    styles,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 3000
_DASHES = (":", "--", "-", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (1, 3)))
_UNLIKE = 8.0  # An interval this many times smaller than another is hard to read on the same axis.


def term_label(stage: int, term: str) -> str:
    return literal(textwrap.fill(f"stage {stage}: {term}" if stage else term, 34))


def _is_risk(table: pd.DataFrame) -> pd.Series:
    return table.get("scale", pd.Series("", table.index)) == "risk_difference"


def _scale_label(table: pd.DataFrame) -> str:
    what = "blip coefficient" if (table["component"] == "blip").all() else "coefficient"
    return what + " (risk-difference scale)" * bool(_is_risk(table).all())


def interval_rows(
    axes: Any, table: pd.DataFrame, looks: Mapping[str, Any], rows: list[str]
) -> None:
    """Draw horizontal intervals from the columns name, row, estimate, conf_low and conf_high."""
    names = list(table["name"].unique())
    for k, name in enumerate(names):
        part, colour = table[table["name"] == name], looks[name]["color"]
        heights = part["row"].map(rows.index) + dodge(k, len(names), 0.7)
        axes.hlines(heights, part["conf_low"], part["conf_high"], color=colour)
        axes.plot(part["estimate"], heights, ls="", ms=5, label=literal(name), **looks[name])
        place = {"transform": axes.get_yaxis_transform(), "ha": "right", "va": "center"}
        for height in heights[part["estimate"].isna()]:
            axes.text(0.99, height, "failed", color=colour, **place)
    axes.set_yticks(range(len(rows)), rows)
    axes.set_ylim(len(rows) - 0.5, -0.5)


def _by_scale(table: pd.DataFrame, splits_sizes: bool) -> list[pd.DataFrame]:
    """Split a table into panels: log odds apart from risks and, if asked, small terms from large.

    A slope per year or per milligram would be invisible on the axis of an intercept.
    """
    parts = []
    for _, rows in table.groupby(_is_risk(table)):
        ends = rows[["estimate", "conf_low", "conf_high"]].abs().replace(np.inf, np.nan)
        reach = ends.max(axis=1).groupby(rows["row"]).max().fillna(0)
        while len(reach):
            alike = reach.index[reach * _UNLIKE >= reach.max() * splits_sizes]
            parts.append(rows[rows["row"].isin(alike)])
            reach = reach.drop(alike)
    return parts


def forest(
    table: pd.DataFrame, methods: Mapping[str, Look], ax: Any = None, level: float = 0.95
) -> "Figure":
    """A forest plot. `methods` has the method of each name in the table.

    Terms of unlike sizes get separate panels, unless the user gave a single Axes.
    """
    table = table.assign(row=list(map(term_label, table["stage"], table["term"])))
    if _is_risk(table).nunique() > 1:
        scales = _is_risk(table).map(scale_tag)
        pairs = zip(table["name"], scales, strict=True)
        methods = {name + scale: methods[name] for name, scale in pairs}
        table = table.assign(name=table["name"] + scales)
    parts = _by_scale(table, ax is None or ax is OFF_SCREEN or np.size(ax) > 1)
    heights = [p["row"].nunique() * (0.22 + 0.14 * p["name"].nunique()) + 0.1 for p in parts]
    size = 7, 0.6 + (0.6 + sum(heights)) / len(parts)
    canvas = Canvas(ax, len(parts), size, columns=1, height_ratios=heights)
    for axes, part in zip(canvas.panels, parts, strict=True):
        interval_rows(axes, part, styles(methods), list(part["row"].unique()))
        axes.axvline(0, **GUIDE)
        axes.set_xlabel(f"{_scale_label(part)}, with {level_text(level)} interval")
    canvas.legend()
    return canvas.figure


def regime_forest(
    table: pd.DataFrame, direction: float, level: float, method: Look, ax: Any
) -> "Figure":
    """The values in a table with simultaneous intervals, the best first."""
    values = table[table["may_be_best"].notna()]
    values = values.sort_values("estimate", ascending=direction < 0, kind="stable")
    labels = [literal(textwrap.fill(name, 44)) for name in values["regime"]]
    lines = max(label.count("\n") for label in labels) + 1
    canvas = Canvas(ax, 1, (7.0, 1.1 + len(labels) * (0.14 + 0.17 * lines)))
    (axes,), look, heights = canvas.panels, style_of(method), np.arange(len(values))
    for is_best, name in ((True, "may be best"), (False, "clearly beaten by another")):
        if (rows := (values["may_be_best"] == is_best).to_numpy(bool)).any():
            own = look if is_best else look | {"color": "0.45", "markerfacecolor": "white"}
            estimate, *limits = 100 * values[["estimate", "conf_low", "conf_high"]][rows].T.values
            axes.hlines(heights[rows], *limits, color=own["color"])
            axes.plot(estimate, heights[rows], ls="", ms=6, label=name, **own)
    axes.set_yticks(heights, labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.set_xlabel(f"chance of the outcome (%), with {100 * level:g}% interval")
    canvas.legend()
    return canvas.figure


def distributions(
    table: pd.DataFrame, draws: np.ndarray, method: Look, ax: Any, level: float
) -> "Figure":
    canvas, colour = Canvas(ax, len(table), (3.2, 2.3)), style_of(method)["color"]
    for axes, row, values in zip(canvas.panels, table.to_dict("records"), draws.T, strict=True):
        axes.hist(values[np.isfinite(values)], bins=40, color=colour, alpha=0.45)
        axes.axvline(row["estimate"], color="black", label="estimate")
        for limit in ("conf_low", "conf_high"):
            axes.axvline(
                row[limit], color="black", ls="--", lw=1, label=f"{level_text(level)} interval"
            )
        axes.set_title(term_label(row["stage"], row["term"]), fontsize=10)
    canvas.panels[0].set_ylabel("replicates")
    canvas.label("x", _scale_label(table))
    canvas.legend()
    return canvas.figure


def diagnostics(
    calibration: pd.DataFrame, residuals: Sequence[pd.DataFrame], method: Look, ax: Any
) -> "Figure":
    by_column, look = list(calibration.groupby("column", sort=False)), style_of(method)
    canvas = Canvas(ax, len(by_column) + len(residuals), (3.2, 3.2))
    for axes, (column, table) in zip(canvas.panels, by_column, strict=False):
        axes.vlines(table["implied"], table["conf_low"], table["conf_high"], color=look["color"])
        axes.plot(table["implied"], table["observed"], ls="", ms=4, **look)
        axes.axline((table["implied"].mean(),) * 2, slope=1, **GUIDE)
        axes.set(xlabel="probability implied by the fit", ylabel="share observed")
        axes.set_title(literal(f"calibration of {column}"), fontsize=10)
    later = zip(canvas.panels[len(by_column) :], residuals, strict=True)
    for stage, (axes, table) in enumerate(later, 1):
        shown = table.iloc[:: math.ceil(len(table) / _MOST_POINTS)]
        axes.plot(shown["fitted"], shown["residual"], ".", ms=3, alpha=0.3, color=look["color"])
        tenths = np.ceil(table["fitted"].rank(pct=True).to_numpy() * 10)
        trend = table[["fitted", "residual"]].groupby(tenths).mean()
        axes.plot(trend["fitted"], trend["residual"], color="black")
        axes.axhline(0, **GUIDE)
        axes.set(xlabel="fitted pseudo-outcome", ylabel="residual")
        axes.set_title(f"stage {stage} residuals, with their mean", fontsize=10)
    return canvas.figure


def sensitivity_curves(
    table: pd.DataFrame, method: Look, along: str, measure: str | None, ax: Any, level: float
) -> "Figure":
    """Each term against the column x, which is called `along`, with a line for each curve."""
    terms, count = list(table.groupby(["stage", "term"], sort=False)), table["curve"].nunique()
    canvas = Canvas(ax, len(terms), (3.2, 3.0))
    colours = SERIES if count > 1 else [style_of(method)["color"]]
    for axes, ((stage, term), rows) in zip(canvas.panels, terms, strict=True):
        for k, (name, line) in enumerate(rows.groupby("curve", sort=False)):
            look, label = {"color": colours[k % len(colours)]}, literal(str(name))
            axes.plot(line["x"], line["estimate"], "o-", ms=4, label=label, **look)
            limits = line["conf_low"], line["conf_high"]
            axes.fill_between(line["x"], *limits, alpha=0.13, lw=0, **look)
            if len(failed := line.loc[line["estimate"].isna(), "x"]):
                # Above the frame, where no height can be read as an estimate.
                look |= {"transform": axes.get_xaxis_transform(), "clip_on": False}
                label = "no fit" + f" at {label}" * (count > 1)
                axes.plot(failed, np.full(len(failed), 1.02 + 0.035 * k), "x", label=label, **look)
        if "is_contrast" not in rows or rows["is_contrast"].all():
            axes.axhline(0, **GUIDE)
        axes.set_xlabel(literal(textwrap.fill(along, 36)))
        lift = 5 * count * bool(rows["estimate"].isna().any())
        axes.set_title(term_label(stage, term), fontsize=10, pad=6 + lift)
    canvas.label("y", f"{measure or _scale_label(table)},\nwith {level_text(level)} interval")
    canvas.legend()
    return canvas.figure


def sensitivity_contour(blip: pd.DataFrame, ax: Any) -> "Figure":
    canvas = Canvas(ax, 1, (6, 4.4))
    (axes,) = canvas.panels
    axes.set_facecolor("0.85")
    margin = np.maximum(blip["conf_low"], -blip["conf_high"])  # Positive where significant.
    wide = blip.assign(margin=margin).pivot(
        index="gamma01", columns="gamma10", values=["estimate", "margin"]
    )
    x, y = wide["estimate"].columns, wide.index
    axes.figure.colorbar(axes.contourf(x, y, wide["estimate"], 12), label=_scale_label(blip))
    contours = ("estimate", "-", "sign changes"), ("margin", "--", "significance changes")
    for name, style, label in contours:
        if wide[name].min(axis=None) < 0 < wide[name].max(axis=None):
            axes.contour(x, y, wide[name], [0], colors="red", linestyles=style)
            axes.plot([], [], color="red", linestyle=style, label=label)
    if (failed := blip[blip["estimate"].isna()]).size:
        axes.plot(failed["gamma10"], failed["gamma01"], "kx", clip_on=False, label="no fit")
    axes.set(xlabel="gamma10", ylabel="gamma01", title=term_label(*blip.iloc[0][["stage", "term"]]))
    canvas.legend()
    return canvas.figure


def precision_curves(
    table: pd.DataFrame, measure: str, methods: Mapping[str, Look], ax: Any
) -> "Figure":
    """Power or standard error against n, coloured by method and dashed by share verified."""
    terms, dashes = list(table.groupby(["stage", "term"], sort=False)), dict[Any, Any]()
    canvas = Canvas(ax, len(terms), (3.3, 2.9) if len(terms) > 1 else (6.4, 4.0))
    by_reading = [name for name in ("verified_if_1", "verified_if_0") if name in table]
    line_keys = ["method", *(by_reading or table.filter(["verified"]))]
    for axes, ((stage, term), rows) in zip(canvas.panels, terms, strict=True):
        for (method, *shares), line in rows.groupby(line_keys, sort=False):
            dash = dashes.setdefault(tuple(shares), _DASHES[len(dashes) % len(_DASHES)])
            colour = style_of(methods[method])["color"]
            axes.plot(line["n"], line[measure].replace(np.inf, np.nan), color=colour, ls=dash)
        axes.set_title(term_label(stage, term), fontsize=10)
        axes.set_ylim(0, 1.02 if measure == "power" else None)
        if measure == "power":
            axes.axhline(0.8, **GUIDE)
    for method, look in styles(methods).items():
        canvas.panels[0].plot([], [], color=look["color"], label=method)
    for shares, dash in dashes.items() if len(line_keys) > 1 else ():
        is_even = len(set(shares)) == 1
        text = f"{shares[0]:.0%}" if is_even else f"{shares[0]:.0%} of 1s, {shares[1]:.0%} of 0s"
        canvas.panels[0].plot([], [], color="0.3", ls=dash, label=f"{text} verified")
    canvas.label("x", "patients enrolled")
    canvas.label("y", "power" if measure == "power" else "standard error")
    canvas.legend()
    return canvas.figure
