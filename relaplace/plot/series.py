"""A quantity along one of its axes, with a band and the observations."""

import itertools
from typing import Any

import numpy as np

from relaplace.definition.compiled import ChangedError
from relaplace.definition.labels import Axes
from relaplace.definition.statements import Term, joined
from relaplace.definition.traits.scales import LOG, SCALES
from relaplace.fit.details import details_of
from relaplace.fit.estimates import Estimates
from relaplace.fit.intervals import limits, normal_quantile
from relaplace.fit.named import chosen_names
from relaplace.fit.starts import matched, taken
from relaplace.inference.posterior import Posterior
from relaplace.inference.refits.retrospective import Retrospective
from relaplace.plot import style
from relaplace.support.errors import ModelError, warn
from relaplace.support.problems import listed
from relaplace.support.types import Floats
from relaplace.tape.tracing.data import as_floats

_MOST = 12  # series in one picture


def band(result: Estimates | Posterior, name: str, level: float, log: bool = False) -> Floats:
    """The lower end, centre and upper end, along a first axis, as `print` has them."""
    normal_quantile(level)
    if isinstance(result, Posterior):
        return np.quantile(result.draws[name], [0.5 - level / 2, 0.5, 0.5 + level / 2], (0, 1))
    centre, scale = result.estimate[name], details_of(result).scale_of(name)
    lower, upper = limits(centre, result.se[name], np.where(log & (scale == 0), LOG, scale), level)
    return np.array([lower, centre, upper])


def scale_note(result: Estimates | Posterior, names: list[str], log: bool = False) -> str:
    """The scales other than the natural one on which Wald intervals are drawn, as a clause."""
    if isinstance(result, Posterior):
        return ""
    codes = {int(x) for name in names for x in np.unique(details_of(result).scale_of(name))}
    words = [SCALES[code] for code in sorted({x or LOG * log for x in codes}) if code]
    return f"symmetric on the {listed(words)} scale" if words else ""


def trajectory(
    result: Estimates | Posterior,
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
    style.require(result, Estimates | Posterior, "trajectory", "a Fit, a Posterior or a prediction")
    chosen_names([name], details_of(result).kinds)
    if not (labels := details_of(result).axes[name]):
        raise ModelError(f"{name} is one number, so it has no trajectory.\nUse rl.plot.estimates.")
    if axis not in range(-len(labels), len(labels)):
        raise ModelError(f"{name} has {len(labels)} axes, so there is no axis {axis!r}.")
    axis %= len(labels)
    labels = (*labels[:axis], *labels[axis + 1 :], labels[axis])
    rows, ends = _rows(name, labels, at), band(result, name, level, log)
    if observed is True:
        observed = _observations(result, name)
    points = None if observed is None or observed is False else as_floats(observed)
    if points is not None and points.shape != ends.shape[1:]:
        raise ModelError(f"observed has shape {points.shape}, but {name} has {ends.shape[1:]}.")
    ends = np.moveaxis(ends, axis + 1, -1)
    points = None if points is None else np.moveaxis(points, axis, -1)

    x = style.positions((ax := style.axes(ax)).xaxis, labels[-1])
    order = np.argsort(x)
    x, ends, points = x[order], ends[..., order], None if points is None else points[..., order]
    for k, (label, index) in enumerate(rows.items(), len(ax.collections)):
        look, (lower, centre, upper) = style.look(k), [x[index] for x in ends]
        ax.fill_between(x, lower, upper, color=look["color"], alpha=0.18, linewidth=0)
        ax.plot(x, centre, **look, label=style.plain(label) if len(rows) > 1 else None)
        if points is not None:
            marker = style.MARKERS[k % len(style.MARKERS)]
            ax.plot(x, points[index], marker, color=look["color"], markersize=3.5, fillstyle="none")
    if log:
        style.log_scale(ax)
    only = next(iter(rows)) if len(rows) == 1 else ""
    ax.set_ylabel(style.plain(f"{name}, {only}" if only else name))
    note = ", ".join(filter(None, [f"{100 * level:g}% interval", scale_note(result, [name], log)]))
    ax.set_title(note, loc="left", fontsize="small", color=style.GREY)
    style.legend(ax)
    return ax


def retrospective(
    result: Retrospective,
    name: str | None = None,
    *,
    at: Any = None,
    log: bool = False,
    ax: Any = None,
) -> Any:
    """The full fit with its band, and each peel up to a dot at its last year.

    Args:
        name: By default, the first that the retrospective follows.
        at: The label of the one row to draw, for a quantity that has other axes than time.
    """
    style.require(result, Retrospective, "retrospective", "the result of rl.retrospective")
    name = next(iter(result.rho)) if name is None else name
    rho, (axis, places), full = result.rho[name], result.ends[name], result.fits[0]
    if axis is None or full is None:
        raise ModelError(f"{name} has no axis of years, or no peel converged.\nSee the table.")
    labels = details_of(full).axes[name]
    rows = _rows(name, (*labels[:axis], *labels[axis + 1 :], labels[axis]), at)
    if len(rows) > 1:
        raise ModelError(f"{name} has {len(rows)} rows.\nPass `at`, as one of: {'; '.join(rows)}.")
    ax = trajectory(full, name, axis=axis, at=at, observed=False, log=log, ax=ax)
    index = next(iter(rows.values()))
    ax.lines[-1].set(label="full", zorder=3)
    x = style.positions(ax.xaxis, labels[axis])
    for k, last in places.items():
        peel: Any = result.fits[k]
        own = details_of(peel).axes[name]
        values = taken(peel.estimate[name], list(map(matched, own, labels)))
        y, end = np.moveaxis(values, axis, -1)[index], matched(labels[axis], own[axis])[last]
        shown = np.arange(len(x)) <= end if last else np.arange(len(x)) >= end
        look = {"color": style.look(k)["color"], "linewidth": 1, "label": f"−{k}"}
        marks = {
            "marker": style.MARKERS[k % len(style.MARKERS)],
            "markersize": 4,
            "markevery": [-1 if last else 0],
        }
        ax.plot(x[shown], y[shown], **look, **marks)
    ax.set_title(
        f"Mohn's rho {np.asarray(rho)[index]:z.3f}".replace("-", "−"), loc="right", fontsize="small"
    )
    style.legend(ax, "Peel")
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


def _observations(result: Estimates | Posterior, name: str) -> Floats | None:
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
