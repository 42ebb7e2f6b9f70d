"""The files of a run: its tables and its pictures."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import relaplace as rl
from relaplace.fit.details import details_of

_MOST_SERIES, _MOST_ROWS = 12, 12


def write(folder: Path, name: str, content: Any) -> None:
    """A table as CSV, or a function that draws as a picture."""
    name, ending = re.sub(r"[^\w-]", "_", name)[:80], ".png" if callable(content) else ".csv"
    # On Windows and macOS case makes no difference, and Windows keeps some names for devices.
    taken = {path.name.casefold() for path in folder.iterdir()}
    name += "_" * bool(re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", name))
    while (path := folder / f"{name}{ending}").name.casefold() in taken:
        name += "_"
    if not callable(content):
        # Excel needs the mark to read anything but ASCII as UTF-8.
        text = rl.format_table(content, "csv")
        path.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig")
        return
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    figure = np.ravel(content())[0].figure
    figure.savefig(path, dpi=130)
    pyplot.close(figure)


def pictures(fit: rl.Fit, result: Any) -> Iterator[tuple[str, Callable[[], Any]]]:
    """The fixed effects, and each reported series; or each random one, if none is reported."""
    details = details_of(fit)
    if not math.isfinite(fit.nll) or not details.names:
        return
    yield "estimates", functools.partial(rl.plot.estimates, result)
    if isinstance(result, rl.Posterior):
        yield "traces", functools.partial(_panels, rl.plot.trace, result, details.names)
        yield "densities", functools.partial(_panels, rl.plot.density, result, details.names)
    else:
        yield "correlation", functools.partial(rl.plot.correlation, fit)
    series: dict[str, list[tuple[str, int]]] = {"report": [], "random": [], "fixed": []}
    for name, axes in details.axes.items():
        lengths = [len(x) if len(x) and not isinstance(x[0], str) else 0 for x in axes]
        if max(lengths, default=0) > 4 and 0 < np.size(fit.se[name]) <= _MOST_ROWS * max(lengths):
            series[details.kinds[name]].append((name, lengths.index(max(lengths))))
    for name, axis in (series["report"] or series["random"])[:_MOST_SERIES]:
        centre = fit.estimate[name]
        spans_orders = centre.ndim > 1 and centre.max() > 50 * centre.min()
        wide = (centre < 2 * fit.se[name]).any() or spans_orders
        log = bool((centre > 0).all() and wide)
        yield name, functools.partial(rl.plot.trajectory, result, name, axis=axis, log=log)


def _panels(draw: Callable[..., Any], posterior: rl.Posterior, rows: list[str]) -> Any:
    from matplotlib import pyplot

    rows = rows[:48]
    across = min(math.ceil(len(rows) ** 0.5), 4)
    down = math.ceil(len(rows) / across)
    figure = pyplot.figure(figsize=(3.4 * across, 2.3 * down), layout="constrained")
    axes = (figure.add_subplot(down, across, k) for k in range(1, len(rows) + 1))
    return [draw(posterior, row, ax=ax) for row, ax in zip(rows, axes, strict=True)]
