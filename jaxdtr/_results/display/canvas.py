"""Where a plot is drawn, and in which colours. matplotlib is imported when the first is."""

import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdtr._common.errors import InputError

OFF_SCREEN = "off screen"  # for `ax`: a figure of its own, which pyplot does not hold
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 0}
# Okabe and Ito's colours, and then Paul Tol's, which colour-blind readers can tell apart.
_PALETTE = (
    ("#0072b2", "o"),
    ("#d55e00", "s"),
    ("#009e73", "D"),
    ("#cc79a7", "^"),
    ("#e69f00", "v"),
    ("#000000", "o"),
)
_OTHERS = (("#8c510a", "P"), ("#882255", "X"), ("#999933", "*"), ("#332288", "<"), ("#777777", ">"))
SERIES = ("#332288", "#44aa99", "#aa4499", "#999933", "#88ccee", "#882255", "#777777")
Look = tuple[str, int | None]  # a method's name, and its position in the palette if it has one


def styles(methods: Mapping[str, Look]) -> dict[str, dict[str, Any]]:
    """A colour and marker for each label.

    A method looks the same in every plot. If it appears twice, one of the two gets a spare style.
    """
    chosen: dict[str, tuple[str, str]] = {}
    for label in sorted(methods, key=lambda label: label != methods[label][0]):
        name, place = methods[label]
        first = zlib.crc32(name.encode()) % len(_OTHERS)
        preferred = [] if place is None else [_PALETTE[place]]
        liked = [*preferred, *_OTHERS[first:], *_OTHERS[:first], *reversed(_PALETTE)]
        chosen[label] = next((each for each in liked if each not in chosen.values()), liked[0])
    return {label: {"color": c, "marker": marker} for label, (c, marker) in chosen.items()}


def style_of(method: Look) -> dict[str, Any]:
    """The colour and marker of a method that is plotted alone."""
    return styles({"": method})[""]


def dodge(position: int, count: int, width: float) -> float:
    """The offset of one of `count` series that share `width` around a tick."""
    return width * (position - (count - 1) / 2) / count


def literal(text: Any) -> str:
    """A user's text, escaped so that matplotlib does not take ``$`` for mathematics."""
    return str(text).replace("$", r"\$")


class Canvas:
    """`count` panels, each of `size`: in a new figure, on the user's axes, or dividing just one."""

    def __init__(
        self, ax: Any, count: int, size: tuple[float, float], columns: int = 0, **grid: Any
    ) -> None:
        columns = columns or min(count, 2 if count == 4 else 3)
        rows, self._is_new_figure = math.ceil(count / columns), ax is None or ax is OFF_SCREEN
        given = [] if self._is_new_figure else _checked_axes(ax, count)
        if self._is_new_figure:
            self.figure = _figure((max(size[0] * columns, 4.5), size[1] * rows), ax is None)
            holder, places = self.figure, self.figure.add_gridspec(rows, columns, **grid)
        else:
            holder = given[0].figure
            self.figure = holder.figure  # The axes may be in a subfigure.
            if len(given) < count:
                places = given[0].get_subplotspec().subgridspec(rows, columns, **grid)
                given.pop().remove()
        self.panels = given[:count] or [holder.add_subplot(places[k]) for k in range(count)]
        for axes in self.panels:
            axes.spines[["top", "right"]].set_visible(False)

    def legend(self) -> None:
        lines = {
            artist.get_label(): artist
            for axes in self.panels
            for artist in axes.lines
            if not artist.get_label().startswith("_child")
        }
        if not lines:
            return
        handles, blanks = list(lines.values()), [""] * len(lines)
        if self._is_new_figure:
            room = int(self.figure.get_figwidth() * 13 // (max(map(len, lines)) + 8))
            # A long legend would squeeze the panels to nothing, so the figure grows to hold it.
            extra_rows = max(math.ceil(len(lines) / max(room, 1)) - 4, 0)
            self.figure.set_figheight(self.figure.get_figheight() + 0.22 * extra_rows)
            legend = self.figure.legend(
                handles, blanks, loc="outside upper center", ncols=max(room, 1), frameon=False
            )
        else:
            legend = self.panels[0].legend(handles, blanks, frameon=False, fontsize="small")
        for text, label in zip(legend.get_texts(), lines, strict=True):
            text.set_text(label)  # Set afterwards, as legend() may drop a label starting with _.

    def label(self, axis: str, text: str) -> None:
        """One label for the x or y axis of every panel."""
        if self._is_new_figure and len(self.panels) > 1:
            getattr(self.figure, f"sup{axis}label")(text, fontsize=10, ma="center")
            return
        for axes in self.panels:
            axes.set(**{f"{axis}label": text})


def _figure(size: tuple[float, float], on_screen: bool) -> Any:
    if on_screen:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=size, layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def _checked_axes(ax: Any, count: int) -> list[Any]:
    from matplotlib.axes import Axes

    given = list(np.ravel(np.array(ax, object)))
    if not given or not all(isinstance(each, Axes) for each in given):
        raise InputError(f"ax must be matplotlib Axes, or a list of them, not {ax!r}.")
    if len(given) < count and (len(given) > 1 or given[0].get_subplotspec() is None):
        raise InputError(
            f"This plot has {count} panels, and ax has {len(given)}. Give as many, or one subplot "
            "to divide, or choose fewer with terms=."
        )
    return given
