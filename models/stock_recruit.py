"""Stock–recruitment curves, averaged by the bootstrap (Simmonds, Millar and Hjörleifsson 2014).

log R is normal about the log of a curve in the spawning stock S:

    ricker: a S exp(−b S)      segmented: a min(S, b)      beverton_holt: a S / (1 + b S)
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import relaplace as rl
from relaplace import dist

from . import _curves, _overview, _tables

SIMULATED = True
CURVES = tuple(_curves.SHAPES)
TITLES = {"recruits": "Recruits (thousands)"}
_BENDS = {
    "ricker": "Spawning stock that gives the most recruits",
    "segmented": "Spawning stock below which recruitment falls",
    "beverton_holt": "Spawning stock that gives half the most recruits",
}


class Pairs(NamedTuple):
    years: Any
    ssb: Any
    recruits: Any


def nll(p: Any, data: tuple[str, Pairs]) -> Any:
    curve, pairs = data
    a, b, sd = np.exp(p.log_a), np.exp(p.log_b), np.exp(p.log_sd)
    expected = _curves.log_recruits(curve, a, b, pairs.ssb)
    rl.report(a=a, b=b, sd=sd, recruits=np.exp(expected))
    return rl.observe("log_recruits", np.log(pairs.recruits), dist.Normal(expected, sd))


def _pairs(table: pd.DataFrame, exclude: Any) -> Pairs:
    table, exclude = _tables.by_year(table), np.ravel(() if exclude is None else exclude)
    if unknown := [year for year in exclude.tolist() if year not in table.index]:
        raise rl.DataError(f"column year has no {unknown[0]} to leave out.")
    table = table.drop(index=exclude)
    ssb = _tables.numbers(table, "ssb", gaps=True)
    recruits = _tables.numbers(table, "rec", "recruits", "recruitment", gaps=True)
    kept = np.isfinite(ssb + recruits)
    if len(np.unique(ssb[kept])) < 5:
        raise rl.DataError("the curves need five years or more with both rec and a different ssb.")
    return Pairs(table.index.to_numpy()[kept], ssb[kept], recruits[kept])


def _chosen(curves: Any) -> list[str]:
    curves = [curves] if isinstance(curves, str) else list(curves) or [None]
    for curve in curves:
        _tables.choice("each curve", curve, CURVES)
    return curves


def build(table: pd.DataFrame, curves: Any = CURVES, exclude: Any = None) -> rl.Model:
    """The model of a table with columns year, ssb and rec: the recruits that year's spawners gave.

    It starts from the result of a global search, since the segmented curve has local optima.

    Args:
        curves: One of ricker, segmented and beverton_holt; or several, of which the best is taken.
        exclude: Years to leave out.
    """
    pairs = _pairs(table, exclude)
    even = np.full((1, len(pairs.ssb)), 1 / len(pairs.ssb))
    found = {x: np.ravel(_curves.best(x, pairs.ssb, pairs.recruits, even)) for x in _chosen(curves)}
    curve = min(found, key=lambda each: found[each][2])
    span = np.array(_curves.SPAN) / pairs.ssb.mean()
    limits = np.log([pairs.ssb.min(), pairs.ssb.max()] if curve == "segmented" else span)
    log_a, log_b, log_sd = np.log(np.maximum(found[curve], [0, 0, 1e-9]))
    start = {"log_a": log_a, "log_b": log_b.clip(*limits), "log_sd": log_sd}
    labels = dict.fromkeys(("recruits", "log_recruits"), _overview.years(pairs.years))
    return rl.Model(nll, start, (curve, pairs), bounds={"log_b": limits}, labels=labels)


@dataclass(frozen=True, repr=False)
class Average:
    """Curves fitted to resamples of the pairs.

    Attributes:
        table: Each curve's fit to the data, and the `share` of resamples in which it was best.
        draws: The best `curve` of each resample, with its `a`, `b` and `sd`.
    """

    table: pd.DataFrame
    draws: pd.DataFrame
    _pairs: Pairs

    def __repr__(self) -> str:
        return rl.format_table(self.table)

    def median_recruits(self, ssb: Any) -> Any:
        """By each draw's curve. The last axis of `ssb` runs over the draws, or has length one."""
        ssb = np.broadcast_to(ssb, (*np.shape(ssb)[:-1], len(self.draws)))
        recruits, (a, b) = np.empty(ssb.shape), self.draws[["a", "b"]].to_numpy().T
        for curve in self.table.index:
            own = (self.draws["curve"] == curve).to_numpy()
            part = np.maximum(ssb[..., own], 1e-300)
            recruits[..., own] = np.exp(_curves.log_recruits(curve, a[own], b[own], part))
        return recruits

    def plot(self, seed: Any = 0, *, ax: Any = None) -> Any:
        """The pairs and each curve, over the median and 90% band of the predicted recruitment."""
        ax, rng = rl.plot.axes(ax, (7.6, 4.0)), np.random.default_rng(seed)
        ssb = np.linspace(1e-3, 1.08, 100) * self._pairs.ssb.max()
        errors = rng.lognormal(
            0, self.draws["sd"], (1 + 20_000 // len(self.draws), 1, len(self.draws))
        )
        low, middle, high = np.quantile(
            errors * self.median_recruits(ssb[:, None]), [0.05, 0.5, 0.95], (0, 2)
        )
        ax.fill_between(ssb, low, high, color="black", alpha=0.1, linewidth=0)
        ax.plot(ssb, middle, color="black", label="predicted, with 90% band")
        for k, (curve, row) in enumerate(self.table.iterrows()):
            fitted = np.exp(_curves.log_recruits(str(curve), row["a"], row["b"], ssb))
            label = f"{curve}: best in {row['share']:.0%}"
            ax.plot(ssb, fitted, ("--", "-.", ":")[k], color=rl.plot.COLOURS[k], label=label)
        ax.plot(self._pairs.ssb, self._pairs.recruits, "o", color="black", ms=3.5, fillstyle="none")
        ax.set(xlabel="Spawning stock (tonnes)", ylabel=TITLES["recruits"])
        ax.set(xlim=(0, ssb[-1]), ylim=(0, None))
        rl.plot.legend(ax)
        return ax


def average(
    table: pd.DataFrame,
    curves: Any = CURVES,
    exclude: Any = None,
    draws: int = 1000,
    seed: Any = None,
) -> Average:
    """Resample the pairs, fit every curve, and keep the one with the best AIC each time."""
    pairs, curves = _pairs(table, exclude), _chosen(curves)
    n, draws = len(pairs.ssb), int(_tables.number("draws", draws, 1, 100_000))
    counts = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), draws)
    parts = np.array_split(np.vstack([np.ones(n), counts]) / n, 1 + draws * n**2 // 2_000_000)
    fits = np.array(
        [np.hstack([_curves.best(x, *pairs[1:], w) for w in parts if len(w)]) for x in curves]
    )
    # Every curve has three parameters, so the least sd has the best AIC.
    winner = np.argmin(fits[:, 2, 1:], axis=0)
    kept = pd.DataFrame(fits[winner, :, 1 + np.arange(draws)], columns=["a", "b", "sd"])
    kept.insert(0, "curve", np.array(curves)[winner])
    summary = pd.DataFrame(fits[..., 0], pd.Index(curves, name="Curve"), ["a", "b", "sd"])
    summary["nll"] = n * (np.log(summary["sd"]) + (1 + np.log(2 * np.pi)) / 2)
    summary["share"] = np.bincount(winner, minlength=len(curves)) / draws
    return Average(summary, kept, pairs)


def example(seed: Any = 0) -> pd.DataFrame:
    """Simulated about a segmented curve with a = 5 and b = 120,000 t. Recruits are in thousands."""
    rng = np.random.default_rng(seed)
    ssb = np.interp(np.arange(45), [0, 12, 34, 44], [2e5, 2.8e5, 3.5e4, 9e4]) * rng.lognormal(
        0, 0.12, 45
    )
    recruits = rng.lognormal(_curves.log_recruits("segmented", 5.0, 1.2e5, ssb), 0.4)
    return pd.DataFrame(
        {"year": np.arange(1976, 2021), "ssb": ssb.round(), "rec": recruits.round()}
    )


def _plainly(p: Any, data: tuple[str, Pairs]) -> dict[str, Any]:
    bend = np.exp(p.log_b if data[0] == "segmented" else -p.log_b)
    return {"bend": bend, "a": np.exp(p.log_a), "sd": np.exp(p.log_sd)}


def advice(
    result: Any,
    table: pd.DataFrame,
    seed: Any = None,
    curves: Any = CURVES,
    exclude: Any = None,
    draws: int = 1000,
) -> Iterator[tuple[str, Any]]:
    """The best curve in plain terms, every curve, and their average.

    Args:
        draws: How many resamples to fit.
    """
    found = average(table, curves, exclude, draws, seed)
    curve = str(found.table["nll"].idxmin())
    rows = {f"{_BENDS[curve]} (t)": "bend", "Recruits per tonne of a small stock (thousands)": "a"}
    rows["Sd of log recruitment about the curve"] = "sd"
    title = f"Best curve: {curve}"
    yield "key_results", _overview.key_results(rl.predict(result, _plainly), rows, title)
    yield "curves", found.table
    yield "recruitment", found.plot
