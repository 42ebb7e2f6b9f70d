"""Pictures of residuals."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from relaplace.definition.labels import Axes, axes_of, axis_title, calendar_axis
from relaplace.fit.intervals import normal_quantile
from relaplace.plot import style
from relaplace.support.errors import ModelError
from relaplace.support.types import Floats
from relaplace.tape.tracing.data import as_floats

_SHADE: dict[str, Any] = {"color": style.GREY, "alpha": 0.12, "linewidth": 0}
_REACH = normal_quantile(0.95)
_USUAL = "sequence", "quantiles", "autocorrelation"
_LISTED = 5  # series, up to which each has its own marker


class _Table(NamedTuple):
    values: Floats  # by series and time
    series: list[Any]
    times: Any
    across: str  # what the series differ in


def residuals(
    values: Any,
    kind: str | None = None,
    *,
    labels: Any = None,
    axis: int | None = None,
    ax: Any = None,
) -> Any:
    """Residuals against the bands that hold 95% of standard normal ones.

    Args:
        kind: "sequence", "quantiles", "autocorrelation", or "bubbles" for an array by age and year.
            With neither it nor `ax`, the first three are drawn, and their axes are returned.
        labels: A list for each axis of the values, such as their years.
        axis: The one that is time. By default it is labelled with years, or else is the longest.
    """
    if isinstance(values, Mapping):
        what = f"rl.plot.residuals takes those of one name, and these are of {len(values)}."
        raise ModelError(f"{what}\nPass one of them, as in found[{next(iter(values), 'y')!r}].")
    if np.isfinite(values := np.atleast_1d(as_floats(values))).sum() < 2:
        raise ModelError("there are too few finite residuals to plot.")
    table = _table(
        values,
        axes_of({"residuals": values.shape}, {} if labels is None else {"residuals": labels})[
            "residuals"
        ],
        axis,
    )
    if kind is None and ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")[1]
    if np.ndim(ax):
        for each, own in zip(_USUAL, np.ravel(ax), strict=True):
            _PANELS[each](table, style.axes(own))
        return ax
    if (kind := kind or "quantiles") not in _PANELS:
        raise ModelError(f"kind must be one of {', '.join(_PANELS)}, and not {kind!r}.")
    size = (8.0, min(1.6 + 0.36 * len(table.series), 12)) if kind == "bubbles" else (6.4, 4.0)
    _PANELS[kind](table, ax := style.axes(ax, size))
    return ax


def _table(values: Floats, axes: Axes, axis: int | None) -> _Table:
    if axis is None and (axis := calendar_axis(axes)) is None:
        axis = values.ndim - 1 - int(np.argmax(values.shape[::-1]))
    if axis not in range(-values.ndim, values.ndim):
        raise ModelError(f"the residuals have {values.ndim} axes, so there is no axis {axis!r}.")
    times, others = axes[axis], [x for k, x in enumerate(axes) if k != axis % values.ndim]
    series = [", ".join(map(str, each)) for each in itertools.product(*others)]
    across = ", ".join(axis_title(x, "Series") for x in others)
    return _Table(np.moveaxis(values, axis, -1).reshape(len(series), -1), series, times, across)


def _sequence(table: _Table, ax: Any) -> None:
    ax.axhspan(-_REACH, _REACH, **_SHADE)
    ax.axhline(0.0, color=style.GREY, linewidth=0.8)
    x = style.positions(ax.xaxis, table.times, "Observation")
    if 1 < len(table.series) <= _LISTED:
        for k, (name, values) in enumerate(zip(table.series, table.values, strict=True)):
            look = style.DOTS | {"color": style.COLOURS[k], "label": style.plain(name)}
            ax.plot(x, values, style.MARKERS[k], **look)
        style.legend_above(ax)
    else:
        ax.plot(np.tile(x, len(table.series)), table.values.ravel(), "o", **style.DOTS)
    ax.set_ylabel("Residual")


def _quantiles(table: _Table, ax: Any) -> None:
    values = np.sort(table.values[np.isfinite(table.values)])
    rank = np.arange(1, len(values) + 1)
    low, x, high = special.ndtri(special.betaincinv(rank, rank[::-1], [[0.025], [0.5], [0.975]]))
    ax.fill_between(x, low, high, **_SHADE)
    ax.plot(x, x, color=style.GREY, linewidth=0.8)
    ax.plot(x, values, "o", **style.DOTS)
    ax.set(xlabel="Normal quantile", ylabel="Residual")


def _autocorrelation(table: _Table, ax: Any) -> None:
    """In time, pooled over the series."""
    known = np.isfinite(values := table.values)
    centred = np.where(known, values - values[known].mean(), 0.0)
    lags, reach = np.arange(1, min(values.shape[1] // 3, 20) + 2), _REACH / np.sqrt(known.sum())
    sums = np.array([np.sum(centred[:, lag:] * centred[:, :-lag]) for lag in lags])
    ax.axhspan(-reach, reach, **_SHADE)
    ax.bar(lags, sums / (np.sum(centred**2) or 1.0), 0.4, color=style.COLOURS[0])
    ax.set(xlabel="Lag", ylabel="Autocorrelation")
    style.whole_ticks(ax.xaxis)


def _bubbles(table: _Table, ax: Any) -> None:
    """A circle's area is the size of its residual. Negative ones are hollow."""
    x, y = np.meshgrid(
        style.positions(ax.xaxis, table.times, "Observation"), np.arange(len(table.series))
    )
    values = np.clip(table.values, -6, 6)
    unit = min(70.0, 0.5 * (480 / max(table.values.shape)) ** 2)
    looks: dict[int, Any] = {
        1: {"color": style.COLOURS[0], "alpha": 0.7, "linewidths": 0},
        -1: {"facecolors": "none", "edgecolors": style.COLOURS[1]},
    }
    for sign, look in looks.items():
        chosen = sign * values > 0
        ax.scatter(x[chosen], y[chosen], unit * abs(values[chosen]), **look)
    for size in (-2, -1, 1, 2):
        ax.scatter(
            [], [], unit * abs(size), **looks[np.sign(size)], label=f"{size:+}".replace("-", "−")
        )
    style.tick_labels(ax.yaxis, table.series)
    ax.set(ylabel=style.plain(table.across), ylim=(-0.6, len(table.series) - 0.4))
    style.legend_above(ax)


_PANELS = dict(zip(_USUAL, (_sequence, _quantiles, _autocorrelation), strict=True))
_PANELS["bubbles"] = _bubbles
