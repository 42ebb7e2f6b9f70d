"""A stock's status against MSY, from a fit or a posterior of `schaefer` or `biomass_dynamic`."""

from typing import Any

import numpy as np
import pandas as pd

import relaplace as rl

from . import _draws

# Whether the stock is overfished, whether it is being overfished, and the customary colour.
_QUADRANTS = {
    "healthy": (False, False, "#009E73"),
    "overfishing": (False, True, "#E69F00"),
    "overfished": (True, False, "#F0E442"),
    "overfished and overfishing": (True, True, "#D55E00"),
}
_LABEL = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}


def _names(result: Any) -> list[str]:
    return ["b_bmsy", "u_umsy" if "u_umsy" in result.labels else "h_hmsy"]


def _shares(biomass: Any, harvest: Any) -> dict[str, float]:
    return {
        name: float(np.mean(((biomass < 1) == low) & ((harvest > 1) == high)))
        for name, (low, high, _) in _QUADRANTS.items()
    }


def quadrants(result: Any, seed: Any = 0) -> pd.DataFrame:
    """The probability of each quadrant in the final year."""
    shares = _shares(*_draws.last_values(result, _names(result), seed))
    year = result.labels["b_bmsy"][0][-1]
    return pd.DataFrame({"probability": shares}).rename_axis(f"Status in {year}")


def plot(result: Any, seed: Any = 0, *, ax: Any = None) -> Any:
    """The stock's path, with draws of its final year and the probability of each quadrant."""
    names, years, ax = _names(result), result.labels["b_bmsy"][0], rl.plot.axes(ax, (6.0, 5.2))
    final = _draws.last_values(result, names, seed)
    path = np.array([_draws.centre(result, name) for name in names])
    right, top = np.max([1.12 * path.max(1), 1.12 * np.quantile(final, 0.99, axis=1), [2, 2]], 0)
    for (name, (low, high, colour)), share in zip(
        _QUADRANTS.items(), _shares(*final).values(), strict=True
    ):
        ax.fill_between(
            [0, 1] if low else [1, right],
            *((1, top) if high else (0, 1)),
            color=colour,
            alpha=0.22,
            linewidth=0,
        )
        corner = {"ha": "left" if low else "right", "va": "top" if high else "bottom"}
        text = f"{name.capitalize()}: {share:.0%}".replace(" and ", " and\n")
        place = 0.02 if low else 0.98, 0.98 if high else 0.02
        ax.text(*place, text, transform=ax.transAxes, fontsize="small", **corner)
    shown = final[:, :: 1 + final.shape[1] // 1500]
    ax.plot(*shown, ".", color=rl.plot.COLOURS[0], alpha=0.25, markersize=3, markeredgewidth=0)
    ax.plot(*path, "o-", color="black", linewidth=0.8, markersize=2.5)
    for at in (0, -1):
        ax.plot(*path[:, at], "o", color="white", markeredgecolor="black")
        ax.annotate(str(years[at]), path[:, at], (8, 9), textcoords="offset points", bbox=_LABEL)
    ax.set(xlim=(0, right), xlabel="Biomass / biomass at MSY")
    ax.set(ylim=(-0.08 * top, top), ylabel="Harvest rate / harvest rate at MSY")
    ax.grid(False)
    return ax
