"""Pictures of one quantity's draws. It is named as in a table: "r", or "z[0,1]"."""

from typing import Any

import numpy as np

from relaplace.definition.labels import find_row
from relaplace.fit.details import details_of
from relaplace.inference.posterior import Posterior, mixing
from relaplace.plot import style
from relaplace.support.types import Floats


def _draws(posterior: Posterior, row: str, function: str) -> Floats:
    style.require(posterior, Posterior, function, "a Posterior")
    name, index = find_row(row, details_of(posterior).axes)
    draws = posterior.draws[name]
    return draws.reshape(*draws.shape[:2], -1)[..., index]


def trace(posterior: Posterior, name: str, *, ax: Any = None) -> Any:
    """The chains end to end, so that none hides another. Ticks below mark divergences."""
    draws, ax = _draws(posterior, name, "trace"), style.axes(ax)
    places = np.arange(draws.size).reshape(draws.shape)
    for k, chain in enumerate(draws):
        ax.plot(places[k], chain, color=style.look(k)["color"], linewidth=0.4)
    diverged = places[posterior.stats["diverging"]]
    ax.plot(diverged, 0 * diverged + 0.02, "|", color="black", transform=ax.get_xaxis_transform())
    ax.set_xticks(places.mean(axis=1), [str(k + 1) for k in range(len(draws))])
    ax.set(xlabel="Chain", ylabel=style.plain(name))
    ax.grid(False, axis="x")
    return ax


def density(posterior: Posterior, name: str, *, prior: Any = None, ax: Any = None) -> Any:
    """A histogram of the draws. `prior` is a distribution, or a function that gives its density."""
    draws, ax = _draws(posterior, name, "density").ravel(), style.axes(ax)
    draws, label = draws[np.isfinite(draws)], None if prior is None else "posterior"
    low, high = np.quantile(draws, [0.001, 0.999]) if len(draws) else (0.0, 1.0)
    look = {"color": style.COLOURS[0], "alpha": 0.5, "label": label}
    ax.hist(draws, 40, range=(low, high), density=True, **look)
    if prior is not None:
        x = np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), 400)
        heights = np.exp(prior.logpdf(x)) if hasattr(prior, "logpdf") else prior(x)
        ax.plot(x, heights, **style.look(1), label="prior")
    ax.set(xlabel=style.plain(name), ylabel="Density")
    style.legend(ax)
    return ax


def geweke(posterior: Posterior, name: str, *, ax: Any = None) -> Any:
    """Geweke's z for each chain, as more of its first draws are left out. Most lie within ±2."""
    draws, ax = _draws(posterior, name, "geweke"), style.axes(ax)
    firsts = np.linspace(0, draws.shape[1] // 2, 11).astype(int)
    scores = np.transpose([mixing.geweke(draws[:, None, first:]) for first in firsts])
    ax.axhspan(-1.96, 1.96, color=style.GREY, alpha=0.1, linewidth=0)
    for k, chain in enumerate(scores):
        marker = style.MARKERS[k % len(style.MARKERS)]
        ax.plot(firsts, chain, marker, color=style.look(k)["color"], markersize=3.5, label=k + 1)
    ax.set(xlabel="Draws left out", ylabel=style.plain(f"z of {name}"))
    style.legend(ax, "Chain")
    return ax
