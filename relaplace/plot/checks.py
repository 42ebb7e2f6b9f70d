"""Pictures of the checks on a fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special

from relaplace.definition.parameters import suggestion
from relaplace.fit.intervals import normal_quantile
from relaplace.inference.refits.profile import Profile
from relaplace.inference.simulation.study import Study
from relaplace.plot import style
from relaplace.support.errors import ModelError
from relaplace.support.types import Floats
from relaplace.tape.tracing.data import as_floats

_SHADE: dict[str, Any] = {"color": style.GREY, "alpha": 0.12, "linewidth": 0}
_DOTS: dict[str, Any] = {"color": style.COLOURS[0], "markersize": 3.5}
_REACH = normal_quantile(0.95)


def profile(profile: Profile, *, level: float = 0.95, ax: Any = None) -> Any:
    """The deviance, with the level that it crosses at the ends of the interval."""
    style.require(profile, Profile, "profile", "the result of rl.profile")
    ax, limits, table = style.axes(ax), np.array(profile.interval(level)), profile.table
    # A side that has levelled off is followed much further than is worth showing.
    moving = (table["deviance"].diff().abs() > 1e-3).to_numpy()
    shown = table[np.convolve(moving, np.ones(5))[2:-2] > 0] if moving.any() else table
    ax.plot(shown["value"], shown["deviance"], "o-", **_DOTS)
    cut = normal_quantile(level) ** 2
    ax.axhline(cut, **style.look(1), label=f"{100 * level:g}%: {limits[0]:.4g} to {limits[1]:.4g}")
    ax.vlines(limits[np.isfinite(limits)], 0, cut, **style.look(1))
    ax.set(xlabel=style.plain(profile.name), ylabel="Deviance")
    style.legend(ax)
    return ax


def residuals(values: Any, kind: str | None = None, *, ax: Any = None) -> Any:
    """Residuals against the bands that hold 95% of standard normal ones.

    `kind` is "sequence", "quantiles" or "autocorrelation". With neither it nor `ax`, all three are
    drawn, and their axes returned as an array.
    """
    values = as_floats(values).ravel()
    if np.isfinite(values).sum() < 2:
        raise ModelError("there are too few finite residuals to plot.")
    if kind is None and ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")[1]
    if np.ndim(ax):
        for each, own in zip(_PANELS, np.ravel(ax), strict=True):
            residuals(values, each, ax=own)
        return ax
    if (kind := kind or "quantiles") not in _PANELS:
        raise ModelError(f"kind must be one of {', '.join(_PANELS)}, and not {kind!r}.")
    _PANELS[kind](values, ax := style.axes(ax))
    return ax


def _sequence(values: Floats, ax: Any) -> None:
    ax.axhspan(-_REACH, _REACH, **_SHADE)
    ax.plot(values, "o", **_DOTS)
    ax.set(xlabel="Observation", ylabel="Residual")


def _quantiles(values: Floats, ax: Any) -> None:
    values = np.sort(values[np.isfinite(values)])
    rank = np.arange(1, len(values) + 1)
    low, x, high = special.ndtri(special.betaincinv(rank, rank[::-1], [[0.025], [0.5], [0.975]]))
    ax.fill_between(x, low, high, **_SHADE)
    ax.plot(x, x, color=style.GREY, linewidth=0.8)
    ax.plot(x, values, "o", **_DOTS)
    ax.set(xlabel="Normal quantile", ylabel="Residual")


def _autocorrelation(values: Floats, ax: Any) -> None:
    known = np.isfinite(values)
    centred = np.where(known, values - values[known].mean(), 0.0)
    lags, reach = np.arange(1, min(len(values) // 3, 20) + 2), _REACH / np.sqrt(known.sum())
    heights = [centred[lag:] @ centred[:-lag] / (centred @ centred or 1.0) for lag in lags]
    ax.axhspan(-reach, reach, **_SHADE)
    ax.bar(lags, heights, 0.4, color=style.COLOURS[0])
    ax.set(xlabel="Lag", ylabel="Autocorrelation")
    style.whole_ticks(ax.xaxis)


_PANELS = {"sequence": _sequence, "quantiles": _quantiles, "autocorrelation": _autocorrelation}


def study(study: Study, which: str | Iterable[str] | None = None, *, ax: Any = None) -> Any:
    """The spread of each quantity's estimates over the replicates, and its true value."""
    style.require(study, Study, "study", "the result of rl.simulation_study")
    known, rows = list(map(str, study.estimates)), []
    for name in known if which is None else [which] if isinstance(which, str) else which:
        if not (found := [row for row in known if name in (row, row.partition("[")[0])]):
            raise ModelError(f"the study does not follow {name!r}. {suggestion(name, known)}")
        rows += found
    ax, rng = style.axes(ax, (6.4, min(1.4 + 0.35 * len(rows), 14))), np.random.default_rng(0)
    y = np.arange(len(rows)) + rng.uniform(-0.25, 0.25, (len(study.estimates), len(rows)))
    x = study.estimates[rows].to_numpy()
    ax.plot(x.ravel(), y.ravel(), "o", **_DOTS, alpha=0.45, markeredgewidth=0, label="estimates")
    truth = study.table["truth"][rows]
    ax.plot(truth, range(len(rows)), "|", color=style.COLOURS[1], ms=18, mew=2.5, label="truth")
    style.tick_labels(ax.yaxis, rows)
    ax.set(ylim=(max(len(rows), 1) - 0.5, -0.5), xlabel="Estimate")
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    return ax
