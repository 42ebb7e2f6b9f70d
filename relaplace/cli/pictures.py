"""The pictures of a run."""

import functools
import io
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

import relaplace as rl
from relaplace.cli.results import Outputs, Results
from relaplace.definition.labels import calendar_axis
from relaplace.fit.details import details_of
from relaplace.plot.style import plain

DPI = 150
_MOST_SERIES, _MOST_ROWS, _MOST_PANELS = 12, 12, 6


def drawn(outputs: Outputs) -> Outputs:
    """With the bytes of a PNG in place of each function that draws."""
    return [(name, _png(x) if callable(x) else x) for name, x in outputs]


def _png(draw: Callable[[], Any]) -> bytes:
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    figure, file = np.ravel(draw())[0].figure, io.BytesIO()
    figure.savefig(file, dpi=DPI, format="png")
    pyplot.close(figure)
    return file.getvalue()


def titled(title: str | None, draw: Callable[..., Any], *given: Any, **named: Any) -> Any:
    """A plot of a series, with the model's own words for it on its vertical axis."""
    ax = draw(*given, **named)
    if title:
        row = ax.get_ylabel().partition(", ")[2]
        ax.set_ylabel(plain(title) + (row and f"\n{row}"))
    return ax


def general(results: Results) -> Iterator[tuple[str, Any]]:
    """Each reported series, or each random one if none is reported; and the fixed effects."""
    fit, result, details = results.fit, results.result, details_of(results.fit)
    if not math.isfinite(fit.nll) or not details.names:
        return
    if not results.is_whole:
        yield from _quantities(fit, result, results.titles)
        yield "estimates", functools.partial(rl.plot.estimates, result)
    if isinstance(result, rl.Posterior):
        yield "traces", functools.partial(_panels, rl.plot.trace, result, details.names)
        yield "densities", functools.partial(_panels, rl.plot.density, result, details.names)
    else:
        yield "correlation", functools.partial(rl.plot.correlation, fit)


def _quantities(fit: rl.Fit, result: Any, titles: Mapping[str, str]) -> Iterator[tuple[str, Any]]:
    details = details_of(fit)
    series: dict[str, list[tuple[str, int]]] = {"report": [], "random": [], "fixed": []}
    for name, axes in details.axes.items():
        is_by_group = len(axes) in (1, 2) and len(axes[0]) > 2 and isinstance(axes[0][0], str)
        is_few = len(axes) == 1 or (len(axes) == 2 and 0 < len(axes[1]) <= _MOST_PANELS)
        if (
            details.kinds[name] == "random"
            and is_by_group
            and is_few
            and calendar_axis(axes) is None
        ):
            yield name, functools.partial(rl.plot.random_effects, result, name)
            continue
        lengths = [len(x) if len(x) and not isinstance(x[0], str) else 0 for x in axes]
        if max(lengths, default=0) > 4 and 0 < np.size(fit.se[name]) <= _MOST_ROWS * max(lengths):
            series[details.kinds[name]].append((name, lengths.index(max(lengths))))
    for name, axis in (series["report"] or series["random"])[:_MOST_SERIES]:
        centre = fit.estimate[name]
        spans_orders = centre.ndim > 1 and centre.max() > 50 * centre.min()
        wide = (centre < 2 * fit.se[name]).any() or spans_orders
        log = bool((centre > 0).all() and wide)
        yield name, functools.partial(_series, result, name, axis, log, titles.get(name))


def _series(result: Any, name: str, axis: int, log: bool, title: str | None) -> Any:
    """A few rows get a panel each, since their bands would hide one another."""
    from matplotlib import pyplot

    draw = functools.partial(rl.plot.trajectory, result, name, axis=axis, log=log)
    rows = list(itertools.product(*(x for k, x in enumerate(result.labels[name]) if k != axis)))
    if not 1 < len(rows) <= _MOST_PANELS:
        panels = [titled(title, draw)]
    else:
        size = 6.4, 0.6 + 1.9 * len(rows)
        figure, panels = pyplot.subplots(len(rows), figsize=size, layout="constrained", sharex=True)
        for k, (at, ax) in enumerate(zip(rows, panels, strict=True)):
            draw(at=at, ax=ax).set_ylabel(plain(", ".join(map(str, at))))
            if k:
                ax.set_title("", loc="left")
            ax.label_outer()
        figure.supylabel(plain(title or name), size="medium")
    for ax in panels:
        if not log and details_of(result).scale_of(name).all() and ax.dataLim.y0 >= 0:
            ax.set_ylim(bottom=0)
    return panels


def _panels(draw: Callable[..., Any], posterior: rl.Posterior, rows: list[str]) -> Any:
    from matplotlib import pyplot

    rows = rows[:48]
    across = min(math.ceil(len(rows) ** 0.5), 4)
    down = math.ceil(len(rows) / across)
    figure = pyplot.figure(figsize=(3.4 * across, 2.3 * down), layout="constrained")
    axes = (figure.add_subplot(down, across, k) for k in range(1, len(rows) + 1))
    return [draw(posterior, row, ax=ax) for row, ax in zip(rows, axes, strict=True)]
