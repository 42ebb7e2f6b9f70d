"""From EqSim's simulated years to its tables and its plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import relaplace as rl

QUANTITIES = ("recruitment", "ssb", "catch", "landings")
_TITLES = {
    "recruitment": "Recruits (thousands)",
    "ssb": "Spawning stock (tonnes)",
    "catch": "Yield (tonnes)",
    "below_b_lim": "stock below Blim",
    "below_b_pa": "stock below Bpa",
    "most_catch": "the most catch",
    "most_landings": "the most landings",
    "Fmsy_median_catch": "Fmsy",
    "Flim": "Flim",
}
_PERCENTS = (2.5, 5, 25, 50, 75, 95, 97.5)


@dataclass(frozen=True, repr=False)
class Equilibria:
    """What a stock settles to at each target F.

    Attributes:
        table: Each reference point's `f`, with the median catch, landings and SSB there. One that
            lies beyond the grid of F is NaN.
        percentiles: Of recruitment, SSB, catch and landings at each F, with their means.
        profiles: At each F, the chance that SSB is below each limit, and the share of draws in
            which that F gives the most catch, or landings.
    """

    table: pd.DataFrame
    percentiles: pd.DataFrame
    profiles: pd.DataFrame

    def __repr__(self) -> str:
        return rl.format_table(self.table)

    def plot(self, *, ax: Any = None) -> Any:
        """Recruitment, SSB and yield with 90% bands, and the profiles, on four axes."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(2, 2, figsize=(11, 6.4), layout="constrained", sharex=True)[1]
        panels, colours = [rl.plot.axes(each) for each in np.ravel(ax)], rl.plot.COLOURS
        for panel, names in zip(
            panels, (["recruitment"], ["ssb"], ["catch", "landings"]), strict=False
        ):
            for name, colour, line in zip(names, colours, ("-", "--"), strict=False):
                rows: Any = self.percentiles.loc[name]
                panel.fill_between(
                    rows.index, rows["p5"], rows["p95"], color=colour, alpha=0.15, lw=0
                )
                panel.plot(rows["p50"], line, color=colour, label=name if len(names) > 1 else None)
            panel.set(ylabel=_TITLES[names[0]], ylim=(0, None))
        for name, colour, line in zip(
            map(str, self.profiles), colours, ("-", "--", "-.", ":"), strict=False
        ):
            panels[3].plot(self.profiles[name], line, color=colour, label=_TITLES[name])
        panels[3].set(ylabel="Probability")
        marks = self.table["f"].reindex(["Fmsy_median_catch", "Flim"]).dropna()
        for panel in panels:
            for (point, f), line in zip(marks.items(), (":", "--"), strict=False):
                label = _TITLES[str(point)] if panel is panels[1] else None
                panel.axvline(f, color="black", linestyle=line, linewidth=0.8, label=label)
        for panel in panels[1:]:
            rl.plot.legend(panel)
        for panel in panels[2:]:
            panel.set_xlabel("Target F (per year)")
        return ax


def summarise(f: Any, history: Any, limits: dict[str, float]) -> Equilibria:
    """`history` is shaped (quantity, F, year, draw)."""
    by_name = dict(zip(QUANTITIES, history, strict=True))
    pooled = history.reshape(*history.shape[:2], -1)
    columns = dict(
        zip((f"p{x:g}" for x in _PERCENTS), np.percentile(pooled, _PERCENTS, axis=-1), strict=True)
    )
    rows = pd.MultiIndex.from_product([QUANTITIES, f], names=["quantity", "f"])
    percentiles = pd.DataFrame(
        {k: x.ravel() for k, x in (columns | {"mean": pooled.mean(-1)}).items()}, rows
    )

    profiles = {f"below_{k}": (by_name["ssb"] < x).mean(axis=(1, 2)) for k, x in limits.items()}
    points = {}
    for name, risk in (
        (("Flim", 0.05), ("Flim10", 0.1), ("Flim50", 0.5)) if "b_lim" in limits else ()
    ):
        points[name] = _crossing(f, profiles["below_b_lim"], risk)
    for name in ("catch", "landings"):
        yields = by_name[name]
        best = yields.mean(axis=1).argmax(axis=0)
        profiles[f"most_{name}"] = np.bincount(best, minlength=len(f)) / len(best)
        points[f"Fmsy_median_{name}"] = np.median(f[best])
        low, high = np.percentile(yields, [5, 95])
        kept = (yields >= low) & (yields <= high)
        points[f"Fmsy_mean_{name}"] = f[
            np.argmax((yields * kept).sum((1, 2)) / kept.sum((1, 2)).clip(1))
        ]
    # A peak at the last F may only be the end of the grid.
    points = {k: np.nan if k.startswith("Fmsy") and x == f[-1] else x for k, x in points.items()}
    for name, percent in (("FCrash05", "p5"), ("FCrash50", "p50")):
        catch = columns[percent][QUANTITIES.index("catch")]
        crashed = (catch < 0.05 * catch.max()) & (f > f[catch.argmax()])
        points[name] = f[crashed][0] if crashed.any() else np.nan

    table = pd.DataFrame({"f": points}).rename_axis("Reference point")
    for name in ("catch", "landings", "ssb"):
        table[name] = np.interp(table["f"], f, columns["p50"][QUANTITIES.index(name)])
    return Equilibria(table, percentiles, pd.DataFrame(profiles, pd.Index(f, name="f")))


def _crossing(f: Any, chance: Any, level: float) -> float:
    """The F at which a chance first rises to a level."""
    at = int(np.argmax(chance >= level))
    return float(np.interp(level, chance[at - 1 : at + 1], f[at - 1 : at + 1])) if at else np.nan
