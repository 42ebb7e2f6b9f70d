"""Project a fit or a posterior of `biomass_dynamic` under constant catches or harvest rates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import relaplace as rl
from relaplace import dist

from . import _draws, _production, _tables, fletcher


@dataclass(frozen=True, repr=False)
class Projection:
    """`table` has a row for each scenario and year. `b_bmsy` is shaped (scenario, year, draw)."""

    table: pd.DataFrame
    b_bmsy: Any
    _result: Any

    def __repr__(self) -> str:
        return repr(self.table)

    def plot(self, *, ax: Any = None) -> Any:
        """B / B_msy in the past, and under each scenario, with 95% bands."""
        ax = rl.plot.trajectory(self._result, "b_bmsy", ax=ax)
        for k, (name, rows) in enumerate(self.table.groupby(level=0, sort=False), 1):
            years, colour = (
                rows.index.get_level_values(1),
                rl.plot.COLOURS[k % len(rl.plot.COLOURS)],
            )
            ax.fill_between(years, rows["lower"], rows["upper"], color=colour, alpha=0.15, lw=0)
            ax.plot(years, rows["b_bmsy"], ("-", "--", "-.", ":")[k % 4], color=colour, label=name)
        ax.axhline(1, color="black", linewidth=0.6)
        ax.set(ylabel="Biomass / biomass at MSY", ylim=(0, None))
        rl.plot.legend(ax)
        return ax


def project(
    result: Any,
    *,
    catch: Any = None,
    harvest: Any = None,
    years: int = 30,
    autocorrelation: float = 0.0,
    seed: Any = None,
) -> Projection:
    """One path for each draw, with the same process errors in every scenario.

    The errors have mean one. A catch is cut to what the stock can give.

    Args:
        catch, harvest: Constant catches, and constant harvest rates. Each value is a scenario.
        autocorrelation: That of the log errors from year to year. bdm uses 0.43.
    """
    scenarios = [
        (kind, _tables.number(kind, value, 0.0, most))
        for kind, values, most in (("catch", catch, np.inf), ("harvest", harvest, 1.0))
        for value in (() if values is None else np.ravel(values).tolist())
    ]
    if not scenarios:
        raise rl.ModelError("a projection needs a catch or a harvest rate.")
    years, rng = int(_tables.number("years", years, 1, 1000)), np.random.default_rng(seed)
    wanted = ["r", "k", "next_depletion", "process_sd"]
    (r, k, first, sd), n = (
        _draws.last_values(result, wanted, rng),
        float(_draws.centre(result, "shape")),
    )
    noise = dist.AR1(_tables.number("autocorrelation", autocorrelation, -0.999, 0.999), sd)
    errors = np.exp(noise.sample(rng, (len(r), years)).T - sd**2 / 2)

    depletion, taken = np.empty((2, len(scenarios), years, len(r)))
    for s, (kind, value) in enumerate(scenarios):
        expected = first
        for t in range(years):
            depletion[s, t] = x = expected * errors[t]
            grown = x + fletcher.production(x, r, n)
            asked = value / k if kind == "catch" else value * x
            taken[s, t] = np.minimum(asked, np.maximum(grown - _production.FLOOR, 0.0))
            expected = np.maximum(grown - taken[s, t], _production.FLOOR)

    status = depletion / fletcher.depletion_at_msy(n)
    columns = dict(
        zip(("b_bmsy", "lower", "upper"), np.quantile(status, [0.5, 0.025, 0.975], -1), strict=True)
    )
    columns |= {"p_above_bmsy": (status > 1).mean(axis=-1), "catch": np.median(taken * k, axis=-1)}
    future = result.labels["b_bmsy"][0][-1] + np.arange(1, years + 1)
    names = [f"{kind} {value:g}" for kind, value in scenarios]
    rows = pd.MultiIndex.from_product([names, future.tolist()], names=["scenario", "year"])
    return Projection(pd.DataFrame({x: columns[x].ravel() for x in columns}, rows), status, result)
