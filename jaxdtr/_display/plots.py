"""The figures. matplotlib is imported when the first is drawn."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "osD^vP*"
_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 0}
_MOST_POINTS = 3000


def _figure(width: float, height: float, on_screen: bool) -> "Figure":
    if on_screen:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=(width, height), layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _panels(count: int, on_screen: bool = True, height: float = 2.8) -> tuple["Figure", list[Any]]:
    columns = min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    figure = _figure(max(3.2 * columns, 4.5), height * rows, on_screen)
    return figure, [_plain(figure.add_subplot(rows, columns, k + 1)) for k in range(count)]


def _plain(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _literal(text: Any) -> str:
    """A user's text, with no ``$`` taken for mathematics."""
    return str(text).replace("$", r"\$")


def _label(stage: int, term: str) -> str:
    return _literal(f"stage {stage}: {term}")


def _panel_title(stage: int, term: str) -> str:
    return _literal(textwrap.fill(f"stage {stage}: {term}", 34))


def _is_risk(table: pd.DataFrame) -> bool:
    return "scale" in table and (table["scale"] == "risk_difference").all()


def _blip_label(*tables: pd.DataFrame) -> str:
    return "blip coefficient" + " (risk-difference scale)" * all(map(_is_risk, tables))


def _style(k: int) -> dict[str, Any]:
    return {"color": _COLOURS[k % len(_COLOURS)], "marker": _MARKERS[k % len(_MARKERS)]}


def _intervals(axes: Any, rows: Sequence[str], series: Mapping[str, pd.DataFrame]) -> None:
    """Each frame has the columns row, centre, low and high."""
    for k, (name, table) in enumerate(series.items()):
        offset = 0.7 * (k - (len(series) - 1) / 2) / len(series)
        heights = np.array([rows.index(row) for row in table["row"]]) + offset
        axes.hlines(heights, table["low"], table["high"], color=_style(k)["color"])
        axes.plot(
            table["centre"], heights, linestyle="", markersize=5, label=_literal(name), **_style(k)
        )
    axes.set_yticks(range(len(rows)), rows)
    axes.set_ylim(len(rows) - 0.5, -0.5)


def _legend(figure: "Figure", axes: Any, title: str | None = None) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False, title=title)


def forest(blips: Mapping[str, pd.DataFrame], on_screen: bool = True) -> "Figure":
    names = {"estimate": "centre", "conf_low": "low", "conf_high": "high"}
    is_mixed = len(set(map(_is_risk, blips.values()))) > 1
    scales = {True: " (risk difference)", False: " (log odds)"}
    series = {
        f"{name}{scales[_is_risk(table)] * is_mixed}": table.rename(columns=names).assign(
            row=list(map(_label, table["stage"], table["term"]))
        )
        for name, table in blips.items()
    }
    rows = list(dict.fromkeys(row for table in series.values() for row in table["row"]))
    figure = _figure(7, 1.3 + len(rows) * (0.2 + 0.14 * len(series)), on_screen)
    axes = _plain(figure.add_subplot())
    _intervals(axes, rows, series)
    axes.axvline(0, **_GUIDE)
    axes.set_xlabel(f"{_blip_label(*blips.values())}, with 95% interval")
    _legend(figure, axes)
    return figure


def distributions(blips: pd.DataFrame, draws: np.ndarray, on_screen: bool) -> "Figure":
    figure, panels = _panels(len(blips), on_screen, height=2.3)
    for axes, row, values in zip(panels, blips.to_dict("records"), draws.T, strict=True):
        axes.hist(values[np.isfinite(values)], bins=40, color=_COLOURS[5])
        axes.axvline(row["estimate"], color="black", label="estimate")
        for limit, label in (("conf_low", "95% interval"), ("conf_high", None)):
            axes.axvline(row[limit], color="black", linestyle="--", linewidth=1, label=label)
        axes.set_title(_panel_title(row["stage"], row["term"]), fontsize=10)
    panels[0].set_ylabel("replicates")
    figure.supxlabel(_blip_label(blips), fontsize=10)
    _legend(figure, panels[0])
    return figure


def diagnostics(
    calibration: pd.DataFrame, residuals: Sequence[pd.DataFrame], on_screen: bool
) -> "Figure":
    by_column = list(calibration.groupby("column", sort=False))
    figure, panels = _panels(len(by_column) + len(residuals), on_screen, height=3.2)
    for axes, (column, table) in zip(panels, by_column, strict=False):
        axes.vlines(table["implied"], table["conf_low"], table["conf_high"], color=_COLOURS[0])
        axes.plot(table["implied"], table["observed"], linestyle="", markersize=4, **_style(0))
        axes.axline((table["implied"].mean(),) * 2, slope=1, **_GUIDE)
        axes.set(xlabel="probability implied by the fit", ylabel="share observed")
        axes.set_title(_literal(f"calibration of {column}"), fontsize=10)
    for stage, (axes, table) in enumerate(zip(panels[len(by_column) :], residuals, strict=True), 1):
        shown = table.iloc[:: math.ceil(len(table) / _MOST_POINTS)]
        axes.plot(
            shown["fitted"], shown["residual"], ".", markersize=3, alpha=0.3, color=_COLOURS[0]
        )
        trend = table.groupby(np.ceil(table["fitted"].rank(pct=True).to_numpy() * 12)).mean()
        axes.plot(trend["fitted"], trend["residual"], color=_COLOURS[1])
        axes.axhline(0, **_GUIDE)
        axes.set(xlabel="fitted pseudo-outcome", ylabel="residual")
        axes.set_title(f"stage {stage} residuals, with their mean", fontsize=10)
    return figure


def sensitivity_curves(blips: pd.DataFrame) -> "Figure":
    along, other = sorted(["gamma10", "gamma01"], key=lambda name: -blips[name].nunique())
    terms = list(blips.groupby(["stage", "term"], sort=False))
    figure, panels = _panels(len(terms), height=3.0)
    for axes, ((stage, term), table) in zip(panels, terms, strict=True):
        for k, (value, line) in enumerate(table.groupby(other)):
            axes.plot(
                line[along],
                line["estimate"],
                markersize=4,
                label=f"{other} = {value:g}",
                **_style(k),
            )
            band = {"color": _style(k)["color"], "alpha": 0.13, "linewidth": 0}
            axes.fill_between(line[along], line["conf_low"], line["conf_high"], **band)
        unsupported = table[table["estimate"].isna()][along].unique()
        if len(unsupported):
            axes.plot(unsupported, 0 * unsupported, "kx", label="not supported")
        axes.axhline(0, **_GUIDE)
        axes.set_xlabel(along)
        axes.set_title(_panel_title(stage, term), fontsize=10)
    figure.supylabel(f"{_blip_label(blips)},\nwith 95% interval", fontsize=10, ma="center")
    _legend(figure, panels[0])
    return figure


def sensitivity_contour(blip: pd.DataFrame) -> "Figure":
    figure = _figure(6, 4.4, on_screen=True)
    axes = figure.add_subplot(facecolor="0.85")
    margin = np.maximum(blip["conf_low"], -blip["conf_high"])  # Positive where 0 is left out.
    wide = blip.assign(margin=margin).pivot(
        index="gamma01", columns="gamma10", values=["estimate", "margin"]
    )
    x, y = wide["estimate"].columns, wide.index
    figure.colorbar(axes.contourf(x, y, wide["estimate"], 12), label=_blip_label(blip))
    for name, style, label in (
        ("estimate", "-", "sign changes"),
        ("margin", "--", "significance changes"),
    ):
        if wide[name].min(axis=None) < 0 < wide[name].max(axis=None):
            axes.contour(x, y, wide[name], [0], colors=_COLOURS[1], linestyles=style)
            axes.plot([], [], color=_COLOURS[1], linestyle=style, label=label)
    if (unsupported := blip[blip["estimate"].isna()]).size:
        axes.plot(
            unsupported["gamma10"],
            unsupported["gamma01"],
            "kx",
            clip_on=False,
            label="not supported",
        )
    axes.set(xlabel="gamma10", ylabel="gamma01", title=_label(*blip.iloc[0][["stage", "term"]]))
    if axes.get_legend_handles_labels()[0]:
        _legend(figure, axes)
    return figure


def bias_and_coverage(summary: pd.DataFrame, cells: Sequence[str], level: float) -> "Figure":
    """`cells` labels each row's scenario."""
    terms = map(_label, summary["stage"], summary["term"])
    summary = summary.assign(
        row=[f"{_literal(c)}  {t}".strip() for c, t in zip(cells, terms, strict=True)]
    )
    rows = list(dict.fromkeys(summary["row"]))
    height = 1.4 + len(rows) * (0.12 + 0.1 * summary["method"].nunique())
    figure = _figure(8 + max(map(len, cells)) / 14, height, on_screen=True)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, measure, ideal in zip(panels, ("bias", "coverage"), (0, level), strict=True):
        centre, margin = summary[measure], 1.96 * summary[f"{measure}_mcse"]
        table = summary.assign(centre=centre, low=centre - margin, high=centre + margin)
        _intervals(
            _plain(axes),
            rows,
            {str(name): each for name, each in table.groupby("method", sort=False)},
        )
        axes.axvline(ideal, **_GUIDE)
        axes.set_xlabel(f"{measure}, with 95% Monte Carlo interval")
    _legend(figure, panels[0])
    return figure
