"""EqSim: reference points from long simulations at each F (Simmonds, Millar and Hjörleifsson 2014).

Each draw of a stock–recruitment curve is run for 200 years at each target F, and the last 50 are
summarised. Realised F is F min(1, SSB / B_trigger) exp(e), where e is an AR(1) assessment error.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import relaplace as rl

from . import _ages, _tables, stock_recruit
from ._reference_points import Equilibria, summarise

SIMULATED = True
YEARS, KEPT = 200, 50
TITLES = stock_recruit.TITLES
_KEY_POINTS = {
    "Fmsy_median_catch": "F that gives the most catch (Fmsy)",
    "Fmsy_median_landings": "F that gives the most landings",
    "Flim": "F with a 5% risk of a stock below Blim",
    "Flim50": "F with a 50% risk of a stock below Blim",
    "FCrash05": "F with a 5% risk of collapse",
}
_KEY_COLUMNS = {"f": "F (per year)", "catch": "catch (t)", "landings": "landings (t)"}
_KEY_COLUMNS["ssb"] = "spawning stock (t)"


def run(
    table: pd.DataFrame,
    recruitment: stock_recruit.Average,
    *,
    b_lim: float | None = None,
    b_pa: float | None = None,
    b_trigger: float = 0.0,
    f_cv: float = 0.0,
    f_phi: float = 0.0,
    f_grid: Any = None,
    f_ages: Any = None,
    biology_years: Any = None,
    selection_years: Any = None,
    constant_biology: bool = False,
    constant_selection: bool = False,
    seed: Any = None,
) -> Equilibria:
    """Simulate a stock from its table by year and age. The last age is a plus group.

    Args:
        recruitment: From `stock_recruit.average`.
        b_lim, b_pa: The limit and precautionary biomasses. Without b_lim there is no Flim.
        b_trigger: Below this spawning stock, F falls in proportion. Zero is no rule.
        f_cv, f_phi: The sd of the assessment error's yearly innovation, and its autocorrelation.
        f_grid: The target values of F. By default, 40 from 0 to 1.2.
        f_ages: The first and last of the ages whose mean F is the target. By default, 2 to 4.
        biology_years, selection_years: The first and last of the years that are drawn from. By
            default, the last five.
        constant_biology, constant_selection: Use their means over those years, and not draws.
    """
    ages, rng, draws = _ages.Ages(table), np.random.default_rng(seed), len(recruitment.draws)
    biology = ages.biology(ages.span("biology_years", biology_years, ages.years, ages.years[-5:]))
    selection = ages.selection(
        ages.span("selection_years", selection_years, ages.years, ages.years[-5:]),
        ages.span("f_ages", (2, 4) if f_ages is None else f_ages, ages.ages, None),
    )
    f_grid = np.linspace(0, 1.2, 40) if f_grid is None else f_grid
    targets = np.unique(_tables.number("f_grid", f_grid, size=max(np.size(f_grid), 2)))
    limits = {"b_lim": b_lim, "b_pa": b_pa}
    known = {
        name: _tables.number(name, value) for name, value in limits.items() if value is not None
    }
    b_trigger, f_cv = _tables.number("b_trigger", b_trigger), _tables.number("f_cv", f_cv)
    f_phi, sd = _tables.number("f_phi", f_phi, -0.999, 0.999), recruitment.draws["sd"].to_numpy()

    def one_year(arrays: Any, constant: bool) -> Any:
        """For each draw, shaped (age, 1, draw)."""
        year = rng.integers(arrays[0].shape[1], size=draws)
        parts = (x.mean(axis=1, keepdims=True) if constant else x[:, year] for x in arrays)
        return arrays._make(part[:, None] for part in parts)

    n = np.tile(ages.values("stock_n", ages.years[-1:])[..., None], (1, len(targets), draws))
    ssb = _ages.spawners(n, 0.0, one_year(biology, True))
    error = rng.normal(0, f_cv / np.sqrt(1 - f_phi**2), draws)
    history = np.empty((4, len(targets), KEPT, draws))
    for year in range(-YEARS + KEPT, KEPT):
        now, gear = one_year(biology, constant_biology), one_year(selection, constant_selection)
        error = f_phi * error + rng.normal(0, f_cv, draws)
        # Advice rests on the last known spawning stock.
        cut = np.minimum(ssb / b_trigger, 1.0) if b_trigger else 1.0
        f = targets[:, None] * cut * np.exp(error) * gear.relative_f
        ssb, survivors = _ages.spawners(n, f, now), n * np.exp(-f - now.m)
        if year >= 0:
            caught = (n - survivors) * f / np.maximum(f + now.m, 1e-300)  # Baranov's equation
            weights = now.catch_wt, gear.landed * now.landings_wt
            history[:, :, year] = n[0], ssb, *((caught * each).sum(axis=0) for each in weights)
        n[1:] = survivors[:-1]
        n[-1] += survivors[-1]
        n[0] = recruitment.median_recruits(ssb) * np.exp(
            sd * rng.standard_normal(draws).clip(-3, 3)
        )
    return summarise(targets, history, known)


def pairs_of(table: pd.DataFrame) -> pd.DataFrame:
    """Each year's ssb, with the recruits that it gave, from a table by year and age."""
    return _ages.Ages(table).pairs()


def _pairs(table: pd.DataFrame, pairs: Any) -> pd.DataFrame:
    if pairs is None:
        return pairs_of(table)
    return rl.read_table(pairs) if isinstance(pairs, str | os.PathLike) else pairs


def build(
    table: pd.DataFrame, pairs: Any = None, curves: Any = stock_recruit.CURVES, exclude: Any = None
) -> rl.Model:
    """The stock–recruitment model of a table by year and age.

    Args:
        pairs: A table or file of year, ssb and rec. By default they are worked out from the ages.
        curves, exclude: As in stock_recruit.
    """
    return stock_recruit.build(_pairs(table, pairs), curves, exclude)


def advice(
    result: Any,
    table: pd.DataFrame,
    seed: Any = None,
    pairs: Any = None,
    curves: Any = stock_recruit.CURVES,
    exclude: Any = None,
    draws: int = 1000,
    **options: Any,
) -> Iterator[tuple[str, Any]]:
    """The reference points that `run` finds, and the averaged curves that they rest on.

    Args:
        draws: How many resamples of the pairs to fit and simulate.
    """
    rng = np.random.default_rng(seed)
    recruitment = stock_recruit.average(_pairs(table, pairs), curves, exclude, draws, rng)
    found = run(table, recruitment, seed=rng, **(table.attrs.get("limits", {}) | options))
    key = found.table.loc[[x for x in _KEY_POINTS if x in found.table.index]]
    yield (
        "key_results",
        key.rename(_KEY_POINTS).rename(columns=_KEY_COLUMNS).rename_axis("Key results"),
    )
    yield from {"reference_points": found.table, "percentiles": found.percentiles}.items()
    yield from {"profiles": found.profiles, "equilibria": found.plot}.items()
    yield from {"curves": recruitment.table, "recruitment": recruitment.plot}.items()


FURTHER_OPTIONS = run


def example(seed: Any = 0) -> pd.DataFrame:
    """A simulated cod-like stock, in thousands and kilograms, fished down and then rebuilt."""
    rng, age = np.random.default_rng(seed), np.arange(1, 9)
    m, maturity = 0.2 + 0.6 * np.exp(1.0 - age), 1 / (1 + np.exp(1.8 * (3.3 - age)))
    selection, landed = 1 / (1 + np.exp(2.5 * (1.8 - age))), 1 / (1 + np.exp(3 * (1.7 - age)))
    n, parts = 5e5 * np.exp(-np.cumsum(m + 0.4) + m[0] + 0.4), []
    for year in range(1976, 2021):
        f = np.interp(year, [1976, 1988, 2006, 2020], [0.45, 1.1, 1.1, 0.4]) * selection
        f = f * rng.lognormal(0, 0.08, len(age))
        weight = 13 * (1 - np.exp(-0.27 * age)) ** 3 * rng.lognormal(0, 0.06, len(age))
        survivors = n * np.exp(-f - m)
        catch = (n - survivors) * f / (f + m)
        columns = {"year": year, "age": age, "stock_n": n, "f": f, "m": m, "maturity": maturity}
        columns |= {"stock_wt": weight, "catch_wt": weight, "catch_n": catch}
        parts.append(pd.DataFrame(columns | {"landings_n": landed * catch}))
        recruits = 2.6 * min(n @ (maturity * weight), 2e5) * rng.lognormal(0, 0.4)
        n = np.concatenate([[recruits], survivors[:-2], [survivors[-2:].sum()]])
    table = pd.concat(parts, ignore_index=True)
    table.attrs["limits"] = {"b_lim": 140_000, "b_pa": 200_000}
    return table
