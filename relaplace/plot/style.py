"""The one style. It is set on each axes, and Matplotlib's own settings are left alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from relaplace.definition.labels import axis_title, calendar_axis
from relaplace.support.errors import ModelError

# Okabe and Ito's palette, which the colour-blind can tell apart. Lines and markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v")
GREY = "#555555"
DOTS: dict[str, Any] = {"color": COLOURS[0], "markersize": 3.5}


def axes(ax: Any = None, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    """`ax` in the style of these plots, or new axes on a figure of `size` inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color="#E6E6E6", linewidth=0.6)
    ax.set_axisbelow(True)
    for axis in ax.xaxis, ax.yaxis:
        if hasattr(numbers := axis.get_major_formatter(), "set_useOffset"):
            numbers.set_useOffset(False)
            numbers.set_powerlimits((-5, 8))
    return ax


def look(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": LINES[k % len(LINES)]}


def plain(label: Any) -> str:
    """Text that Matplotlib will not read as mathematics, or hide for a leading underscore."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend(ax: Any, title: str | None = None) -> None:
    """A legend to the right of the axes, where it covers no data."""
    if not ax.get_legend_handles_labels()[0]:
        return
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
    drawn = ax.legend(frameon=False, fontsize="small", title=title, title_fontsize="small", **place)
    figure = ax.get_figure()
    if figure.get_layout_engine() is None and (cell := ax.get_subplotspec()):
        # Nothing else would make room, so the legend would cover the next axes or be cut off.
        whole, box = cell.get_position(figure), ax.get_position()
        share = min(1.1 * drawn.get_window_extent().width / figure.bbox.width, whole.width / 2)
        ax.set_position([box.x0, box.y0, whole.x1 - share - box.x0, box.height])


def legend_above(ax: Any) -> None:
    place = {
        "loc": "lower right",
        "bbox_to_anchor": (1, 1),
        "columnspacing": 1,
        "handletextpad": 0.3,
    }
    ax.legend(frameon=False, fontsize="small", ncols=6, **place)


def tick_labels(axis: Any, labels: Sequence[Any], most: int = 60, **options: Any) -> None:
    """One for each position from zero, thinned out if they are many."""
    places = range(0, len(labels), 1 + (len(labels) - 1) // most) if len(labels) else range(0)
    axis.set_ticks(places, [plain(labels[k]) for k in places], fontsize="small", **options)


def room_for(labels: Sequence[Any]) -> float:
    """The inches that the longest takes, as a tick's label."""
    return 0.072 * min(max((len(str(x)) for x in labels), default=0), 100)


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator, StrMethodFormatter

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(StrMethodFormatter("{x:.10g}"))


def log_scale(ax: Any) -> None:
    from matplotlib import ticker

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,)))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}"))
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def require(value: Any, kind: Any, function: str, wanted: str) -> None:
    if not isinstance(value, kind):
        raise ModelError(f"rl.plot.{function} takes {wanted}, and not a {type(value).__name__}.")


def positions(axis: Any, labels: Sequence[Any], otherwise: str = "Position") -> Any:
    """Where labels stand along an axis, which is given a title and ticks to suit them."""
    axis.set_label_text(
        plain(axis_title(labels, otherwise if isinstance(labels, range) else "Label"))
    )
    if any(isinstance(label, str) for label in labels):
        is_long = max(len(str(x)) for x in labels) * min(len(labels), 12) > 60
        tick_labels(axis, labels, 12, **({"rotation": 45, "ha": "right"} if is_long else {}))
        return np.arange(len(labels))
    places = np.array(labels)
    if places.dtype.kind == "i" or calendar_axis([labels]) is not None:
        whole_ticks(axis)
    return places
