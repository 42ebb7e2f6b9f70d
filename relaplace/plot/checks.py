"""Pictures of the checks on a fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from relaplace.definition.parameters import suggestion
from relaplace.fit.intervals import normal_quantile
from relaplace.inference.refits.profile import Profile
from relaplace.inference.simulation.study import Study
from relaplace.plot import style
from relaplace.support.errors import ModelError


def profile(profile: Profile, *, level: float = 0.95, ax: Any = None) -> Any:
    """The deviance, with the level that it crosses at the ends of the interval."""
    style.require(profile, Profile, "profile", "the result of rl.profile")
    ax, limits, table = style.axes(ax), np.array(profile.interval(level)), profile.table
    # A side that has levelled off is followed much further than is worth showing.
    moving = (table["deviance"].diff().abs() > 1e-3).to_numpy()
    shown = table[np.convolve(moving, np.ones(5))[2:-2] > 0] if moving.any() else table
    ax.plot(shown["value"], shown["deviance"], "o-", **style.DOTS)
    cut = normal_quantile(level) ** 2
    ax.axhline(cut, **style.look(1), label=f"{100 * level:g}%: {limits[0]:.4g} to {limits[1]:.4g}")
    ax.vlines(limits[np.isfinite(limits)], 0, cut, **style.look(1))
    ax.set(xlabel=style.plain(profile.name), ylabel="Deviance")
    style.legend(ax)
    return ax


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
    ax.plot(
        x.ravel(), y.ravel(), "o", **style.DOTS, alpha=0.45, markeredgewidth=0, label="estimates"
    )
    truth = study.table["truth"][rows]
    ax.plot(truth, range(len(rows)), "|", color=style.COLOURS[1], ms=18, mew=2.5, label="truth")
    style.tick_labels(ax.yaxis, rows)
    ax.set(ylim=(max(len(rows), 1) - 0.5, -0.5), xlabel="Estimate")
    style.legend_above(ax)
    return ax
