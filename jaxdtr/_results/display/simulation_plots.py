"""The figures of a simulation study."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdtr._results.display.canvas import GUIDE, Canvas, Look, dodge, literal, styles
from jaxdtr._results.display.plots import interval_rows, term_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_INTERVALS = 1000
_Z_95 = 1.96
Guides = Mapping[str, float | None]  # each measure to draw, with its ideal value


def performance(
    summary: pd.DataFrame,
    factors: Sequence[str],
    guides: Guides,
    methods: Mapping[str, Look],
    ax: Any,
) -> "Figure":
    table = summary.assign(row=list(map(term_label, summary["stage"], summary["term"])))
    looks = styles(methods)
    canvas = (
        _facets(table, factors, guides, looks, ax) if factors else _rows(table, guides, looks, ax)
    )
    canvas.legend()
    return canvas.figure


def _with_limits(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """The rows to draw for a measure, with its Monte Carlo interval.

    A NaN is drawn as "failed", so a method that merely lacks the measure (as when it has no
    standard errors) is left out.
    """
    table = table[table[measure].notna() | (table["failed"] == table["replicates"])]
    centre, margin = table[measure], _Z_95 * table[f"{measure}_mcse"]
    ends = (0, 1) if measure.endswith(("coverage", "power")) else (None, None)
    low, high = (centre - margin).clip(*ends), (centre + margin).clip(*ends)
    return table.assign(estimate=centre, conf_low=low, conf_high=high)


def _words(measure: str) -> str:
    words = measure.replace("_se", " SE").replace("_", " ").replace("rmse", "RMSE")
    return words + ", %" * (measure == "relative_precision")


def _rows(table: pd.DataFrame, guides: Guides, looks: Mapping[str, Any], ax: Any) -> Canvas:
    rows = list(table["row"].unique())
    height = 1.4 + len(rows) * (0.12 + 0.1 * table["method"].nunique())
    canvas = Canvas(ax, len(guides), (4, height), columns=len(guides))
    for axes, (measure, ideal) in zip(canvas.panels, guides.items(), strict=True):
        interval_rows(axes, _with_limits(table.assign(name=table["method"]), measure), looks, rows)
        if ideal is not None:
            axes.axvline(ideal, **GUIDE)
        axes.set_xlabel(f"{_words(measure)}, with 95% Monte Carlo interval")
        axes.tick_params(labelleft=axes is canvas.panels[0])
    return canvas


def _settings(table: pd.DataFrame, factors: Sequence[str]) -> list[str]:
    """Each row's levels of these factors, as text."""
    rows = table[list(factors)].astype(object).to_numpy()
    texts = [[f"{k} = {_level(v)}" for k, v in zip(factors, row, strict=True)] for row in rows]
    return [literal("\n".join(textwrap.fill(part, 24) for part in parts)) for parts in texts]


def _level(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _facets(
    table: pd.DataFrame, factors: Sequence[str], guides: Guides, looks: Mapping[str, Any], ax: Any
) -> Canvas:
    along, *others = sorted(factors, key=lambda name: -table[name].nunique(dropna=False))
    table = table.assign(facet=_settings(table, others), place=table[along].map(_level))
    ordered = table.sort_values(along) if table[along].dtype.kind in "fiu" else table
    levels, names = list(ordered["place"].unique()), list(table["method"].unique())
    terms, facets = table["row"].unique(), table["facet"].unique()
    shape = len(guides), len(facets), len(terms)
    size = 2.5, 2.0 + 0.8 / len(guides) / len(facets)
    canvas = Canvas(ax, int(np.prod(shape)), size, columns=len(terms))
    panels = np.reshape(np.array(canvas.panels, object), shape)
    for (m, _, t), axes in np.ndenumerate(panels[:, 1:]):  # A term keeps its scale across the grid.
        axes.sharey(panels[m, 0, t])
    for (m, f, t), axes in np.ndenumerate(panels):
        measure, ideal = list(guides.items())[m]
        rows = table[(table["facet"] == facets[f]) & (table["row"] == terms[t])]
        for name, line in _with_limits(rows, measure).groupby("method", sort=False):
            shift = dodge(names.index(name), len(names), 0.3)
            _series(axes, line.assign(x=line["place"].map(levels.index) + shift), name, looks[name])
        if ideal is not None:
            axes.axhline(ideal, **GUIDE)
        slant = {"rotation": 30, "ha": "right"} if len("".join(levels)) > 24 else {}
        axes.set_xticks(range(len(levels)), map(literal, levels), **slant)
        axes.set_xlim(-0.4, len(levels) - 0.6)
        axes.set_title(terms[t] if m == f == 0 else "", fontsize=10)
        axes.set_ylabel(f"{_words(measure)}\n{facets[f]}".strip() if t == 0 else "")
    canvas.label("x", literal(f"{along}; bars are 95% Monte Carlo intervals"))
    return canvas


def _series(axes: Any, line: pd.DataFrame, name: str, look: Mapping[str, Any]) -> None:
    line = line.sort_values("x")
    axes.vlines(line["x"], line["conf_low"], line["conf_high"], color=look["color"], lw=1)
    axes.plot(line["x"], line["estimate"], lw=1, ms=4, label=literal(name), **look)
    for x in line.loc[line["estimate"].isna(), "x"]:
        place = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top"}
        axes.text(x, 1, "failed", color=look["color"], rotation=90, fontsize=8, **place)


def zip_plot(
    table: pd.DataFrame, factors: Sequence[str], methods: Mapping[str, Look], level: float, ax: Any
) -> "Figure":
    """Every replicate's interval (a row of `table`), ranked by its distance from the truth."""
    cells = table[[*factors, "stage", "term"]].drop_duplicates()
    terms = map(term_label, cells["stage"], cells["term"])
    pairs = zip(terms, _settings(cells, factors), strict=True)
    table = table.merge(cells.assign(row=["\n".join(pair).strip() for pair in pairs]))
    rows, names, looks = table["row"].unique(), table["method"].unique(), styles(methods)
    canvas = Canvas(ax, len(rows) * len(names), (2.8, 2.0 + 0.6 / len(rows)), columns=len(names))
    panels = np.reshape(np.array(canvas.panels, object), (len(rows), -1))
    if "scale" not in table:
        for (r, _), axes in np.ndenumerate(panels[:, 1:]):
            axes.sharex(panels[r, 0])
    for (r, c), axes in np.ndenumerate(panels):
        cell = table[(table["row"] == rows[r]) & (table["method"] == names[c])]
        covered = f": {_zip(axes, cell, looks[names[c]]['color']):.1%}" if len(cell) else ": none"
        axes.axvline(0, color="black", lw=0.8)
        axes.axhline(100 * level, color="black", lw=0.8, ls="--", label=f"{100 * level:g}%")
        axes.plot([], [], color="0.15", label="misses the truth")
        axes.set_title(literal(names[c]) + covered, fontsize=10)
        axes.set(ylim=(0, 101), ylabel=rows[r] if c == 0 else "")
    canvas.label(
        "x", "interval less the truth, by centile of\nits distance; titles give the coverage"
    )
    canvas.legend()
    return canvas.figure


def _zip(axes: Any, rows: pd.DataFrame, colour: str) -> float:
    """Draw one panel's intervals and return their coverage.

    Distance from the truth is in half-widths, so that all the intervals that miss are at the top.
    """
    truth = rows["truth"].to_numpy()
    low, high = rows["conf_low"].to_numpy() - truth, rows["conf_high"].to_numpy() - truth
    order = np.argsort(np.abs(low + high) / np.maximum(high - low, 1e-300))
    covers, shown = (low <= 0) & (high >= 0), slice(None, None, -(-len(order) // _MOST_INTERVALS))
    heights, order = np.linspace(0, 100, len(order) + 1)[1:][shown], order[shown]
    colours = np.where(covers[order], colour, "0.15")
    width = min(1.0, 100 / len(order)) + 0.1
    axes.hlines(heights, low[order], high[order], colors=colours, lw=width)
    return covers.mean()
