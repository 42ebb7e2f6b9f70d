"""Write a run's results, so that one that fails leaves the last run's as they were."""

import contextlib
import functools
import math
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import relaplace as rl
from relaplace.fit.details import details_of

_LIST = ".relaplace-files"  # those of the last run, which the next may remove
_MOST_SERIES, _MOST_ROWS = 12, 12


@contextlib.contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """An empty folder to fill. Its files move into `folder` once all of them are written."""
    is_new = not folder.exists()
    if not is_new and not folder.is_dir():
        raise rl.ModelError(f"--out needs a folder, and {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=".relaplace-", dir=folder))
    try:
        yield draft
        _publish(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def _publish(draft: Path, folder: Path) -> None:
    """The old files are set aside first, and put back if a move fails."""
    new = [path.name for path in draft.iterdir()]
    (draft / _LIST).write_text("\n".join(new), encoding="utf-8")
    listed = (folder / _LIST).read_text("utf-8", "replace") if (folder / _LIST).is_file() else ""
    replaced = {*new, _LIST, *listed.splitlines()}
    (aside := draft / "earlier").mkdir()
    moves = [(x, aside / x.name) for x in folder.iterdir() if x.name in replaced and not x.is_dir()]
    with contextlib.ExitStack() as undo:
        for source, target in [*moves, *((draft / name, folder / name) for name in [*new, _LIST])]:
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()


def write(folder: Path, name: str, content: Any) -> None:
    """A table as CSV, or a function that draws as a picture."""
    name, ending = re.sub(r"[^\w-]", "_", name)[:80], ".png" if callable(content) else ".csv"
    while (path := folder / f"{name}{ending}").exists():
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
