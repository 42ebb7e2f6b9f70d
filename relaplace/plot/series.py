"""A quantity along one of its axes, with a band and the observations."""

import itertools
from typing import Any

import numpy as np

from relaplace.definition.compiled import ChangedError
from relaplace.definition.labels import Axes
from relaplace.definition.statements import Term, joined
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fit.intervals import normal_quantile
from relaplace.fit.named import chosen_names
from relaplace.inference.posterior import Posterior
from relaplace.plot import style
from relaplace.support.errors import ModelError, warn
from relaplace.support.types import Floats
from relaplace.tape.tracing.data import as_floats

_MOST = 12  # series in one picture


def band(result: Fit | Posterior, name: str, level: float, log: bool = False) -> Floats:
    """The lower end, centre and upper end, along a first axis."""
    reach = normal_quantile(level)
    if isinstance(result, Posterior):
        return np.quantile(result.draws[name], [0.5 - level / 2, 0.5, 0.5 + level / 2], (0, 1))
    centre, moves = result.estimate[name], np.multiply.outer([-reach, 0, reach], result.se[name])
    moves[1] = 0.0
    with np.errstate(all="ignore"):
        return centre * np.exp(moves / centre) if log else centre + moves


def trajectory(
    result: Fit | Posterior,
    name: str,
    *,
    axis: int = -1,
    at: Any = None,
    observed: Any = True,
    level: float = 0.95,
    log: bool = False,
    ax: Any = None,
) -> Any:
    """A quantity against the labels of one axis, with a line and band for each of its rows.

    Args:
        at: The label of the one row to draw, or a tuple of them if there are more than two axes.
        observed: Values to draw as points, in the quantity's shape. By default they are those of
            an `rl.observe` that is centred on the quantity or on its log. False draws none.
        log: A log axis, on which a fit's band is symmetric, and so stays positive.
    """
    style.require(result, Fit | Posterior, "trajectory", "a Fit or a Posterior")
    chosen_names([name], details_of(result).kinds)
    if not (labels := details_of(result).axes[name]):
        raise ModelError(f"{name} is one number, so it has no trajectory.\nUse rl.plot.estimates.")
    if axis not in range(-len(labels), len(labels)):
        raise ModelError(f"{name} has {len(labels)} axes, so there is no axis {axis!r}.")
    axis %= len(labels)
    labels = (*labels[:axis], *labels[axis + 1 :], labels[axis])
    rows, limits = _rows(name, labels, at), band(result, name, level, log)
    if observed is True:
        observed = _observations(result, name)
    points = None if observed is None or observed is False else as_floats(observed)
    if points is not None and points.shape != limits.shape[1:]:
        raise ModelError(f"observed has shape {points.shape}, but {name} has {limits.shape[1:]}.")
    limits = np.moveaxis(limits, axis + 1, -1)
    points = None if points is None else np.moveaxis(points, axis, -1)

    ax, numeric = style.axes(ax), not any(isinstance(label, str) for label in labels[-1])
    x = np.array(labels[-1]) if numeric else np.arange(len(labels[-1]))
    order = np.argsort(x)
    x, limits, points = x[order], limits[..., order], None if points is None else points[..., order]
    for k, (label, index) in enumerate(rows.items(), len(ax.collections)):
        look, (lower, centre, upper) = style.look(k), [x[index] for x in limits]
        ax.fill_between(x, lower, upper, color=look["color"], alpha=0.18, linewidth=0)
        ax.plot(x, centre, **look, label=style.plain(label) if len(rows) > 1 else None)
        if points is not None:
            marker = style.MARKERS[k % len(style.MARKERS)]
            ax.plot(x, points[index], marker, color=look["color"], markersize=3.5, fillstyle="none")
    if not numeric:
        style.tick_labels(ax.xaxis, labels[-1], 12)
    elif x.dtype.kind == "i":
        style.whole_ticks(ax.xaxis)
    if log:
        style.log_scale(ax)
    only = next(iter(rows)) if len(rows) == 1 else ""
    ax.set_ylabel(style.plain(f"{name}, {only}" if only else name))
    style.legend(ax)
    return ax


def _rows(name: str, labels: Axes, at: Any) -> dict[str, tuple[int, ...]]:
    indices = itertools.product(*(range(len(axis)) for axis in labels[:-1]))
    rows = {",".join(str(x[k]) for x, k in zip(labels, i, strict=False)): i for i in indices}
    if at is None and len(rows) <= _MOST:
        return rows
    key = ",".join(map(str, at if isinstance(at, tuple) else [at]))
    if key not in rows:
        fault = f"has {len(rows):,} rows, too many to draw" if at is None else f"has no row {at!r}"
        raise ModelError(f"{name} {fault}.\nPass `at`, as one of: {'; '.join(list(rows)[:_MOST])}.")
    return {key: rows[key]}


def _observations(result: Fit | Posterior, name: str) -> Floats | None:
    """Those whose distribution is centred on the quantity or its log, on the quantity's scale."""
    try:
        model, solution = details_of(result).opened()
        observed = model.statements_at(solution.values[: model.parameters.size]).observed
    except ChangedError as error:
        warn(f"No observations are drawn, because {error}")
        return None
    except ModelError:
        return None
    estimate = model.by_name(solution.values)[name]
    for terms in observed.values():
        values, centres = (joined(list(each)) for each in zip(*map(_centred, terms), strict=True))
        if values.shape == np.shape(estimate):
            with np.errstate(all="ignore"):
                for scale in (np.asarray, np.exp, np.log):
                    if np.allclose(scale(centres), estimate, 1e-9, 0.0):
                        return np.where(np.isfinite(scale(values)), scale(values), np.nan)
    return None


def _centred(term: Term) -> list[Floats]:
    given = {key: value for key, value in vars(term.distribution).items() if value is not None}
    centre = next((given[key] for key in ("mean", "loc") if key in given), np.nan)
    centre = next((np.exp(given[key]) for key in ("log_mean", "meanlog") if key in given), centre)
    return [np.asarray(term.values), np.broadcast_to(centre, np.shape(term.values))]
