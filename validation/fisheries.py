"""The other fisheries models, against their published numbers and TMB's stored answers."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import relaplace as rl
from relaplace_models import (
    biomass_dynamic,
    biscay,
    eqsim,
    kobe,
    projection,
    schaefer,
    stock_recruit,
)
from validation.checks import stored
from validation.report import Row, Table, save, shared_table, skipped, worst

# Meyer and Millar (1999), posterior means.
MEYER_MILLAR = {"k": 279.8, "r": 0.293, "q": 0.2389, "next_biomass": 83.97, "next_depletion": 0.297}
MEYER_MILLAR |= {"msy": 19.26, "effort_at_msy": 0.6086}
# Simmonds, Millar and Hjörleifsson (2014): a, b and sd; then reference points.
CURVES = {
    "ricker": (6.2957, 8.5413e-7, 0.48199),
    "segmented": (6.0853, 177075, 0.46265),
    "beverton_holt": (6.2528, 8.5739e-7, 0.48249),
}
LIMITS = {"Flim": 0.71, "Flim10": 0.74, "Flim50": 0.80}
ON_GRID = {"Fmsy_median_catch": 0.28, "Fmsy_median_landings": 0.22, "Fmsy_mean_catch": 0.28}
ON_GRID |= {"Fmsy_mean_landings": 0.22, "FCrash05": 0.77, "FCrash50": 0.86}
AT_MSY = {"catch": 420_750, "ssb": 1_035_951}


def albacore() -> Iterator[Table | str]:
    old, new = (shared_table(f"albacore_{name}.csv") for name in ("polacheck", "south_atlantic"))
    if old is None or new is None:
        yield skipped("albacore", "C. T. T. Edwards's R package bdm")
        return
    draws = dict(rl.sample(biomass_dynamic.meyer_millar(old).fit(), "joint", seed=0).draws)
    draws["effort_at_msy"] = draws["h_msy"] / draws["q"][..., 0]
    rows = [Row(name, draws[name].mean(), x, 0.035 * x) for name, x in MEYER_MILLAR.items()]
    yield Table("Albacore: posterior means", "Meyer, Millar", rows)

    fit = biomass_dynamic.build(new).fit()
    rows = [
        # Three fleets are far noisier than the published sd, and the fit must say so, and no more.
        Row("wide residuals flagged", [x.kind for x in fit.problems] == ["flag"], 1, 0),
        Row("objective", fit.nll, stored()["biomass"], 1e-7),
    ]
    yield Table("South Atlantic albacore, five fleets", "TMB", rows)
    posterior = rl.sample(fit, "joint", seed=0)
    save(kobe.plot(posterior), "albacore_kobe")
    future = projection.project(posterior, harvest=[0.01, 0.05, 0.1], autocorrelation=0.43, seed=0)
    save(future.plot(), "albacore_projections")


def cod() -> Iterator[Table | str]:
    pairs, ages = (shared_table(f"cod_north_sea_{name}.csv") for name in ("by_year", "at_age"))
    if pairs is None or ages is None:
        yield skipped("cod", "`icesStocks` in the R package msy, from ICES (2014)")
        return
    began, rows = time.perf_counter(), []
    for curve, published in CURVES.items():
        fit = stock_recruit.build(pairs, curve).fit()
        each = zip(("a", "b", "sd"), published, strict=True)
        rows += [Row(f"{curve} {name}", fit.estimate[name], x, 5e-5 * x) for name, x in each]
    average = stock_recruit.average(pairs, seed=0)
    rows.append(Row("share of the segmented curve", average.table["share"]["segmented"], 1, 0.07))
    options: Any = {"b_lim": 70_000, "b_pa": 150_000, "f_cv": 0.25, "f_phi": 0.3}
    found = eqsim.run(ages, average, biology_years=(2008, 2012), seed=0, **options)
    seconds, f, step = time.perf_counter() - began, found.table["f"], 1.2 / 39
    rows += [Row(name, f[name], x, 0.012) for name, x in LIMITS.items()]
    # The published values are points of the grid, printed to two places.
    rows += [Row(name, f[name], step * round(x / step), step + 1e-9) for name, x in ON_GRID.items()]
    rows += [
        Row(f"{k} at Fmsy", found.table[k]["Fmsy_median_catch"], x, 0.035 * x)
        for k, x in AT_MSY.items()
    ]
    yield Table(f"North Sea cod, in {seconds:.1f} s", "published", rows)
    save(average.plot(), "cod_recruitment")
    save(found.plot(), "cod_equilibria")


def _two_way_trip(rng: np.random.Generator) -> tuple[rl.Model, dict[str, float]]:
    return schaefer.build(schaefer.two_way_trip(rng)), schaefer.TRUTH


def two_way_trips() -> Iterator[Table | str]:
    study = rl.simulation_study(_two_way_trip, 200, seed=0)
    yield Table(
        "Schaefer: 200 two-way trips", "all", [Row("converged", len(study.estimates), 200, 1)]
    )
    columns = ["truth", "median", "bias", "rmse", "coverage", "intervals"]
    yield rl.format_table(study.table[columns])


def food_web() -> Iterator[Table | str]:
    began = time.perf_counter()
    fit = biscay.build(biscay.example()).fit()
    rows = [
        Row(f"objective, in {time.perf_counter() - began:.1f} s", fit.nll, stored()["web"], 1e-7)
    ]
    summaries = []
    # At the usual step, about one joint run in four sticks in a funnel, and reports divergences.
    # With 1,000 joint draws a chain, the worst R-hat is anywhere from 1.004 to 1.02, by the seed.
    for method, accept, draws in (("laplace", 0.9, 1000), ("joint", 0.99, 4000)):
        began = time.perf_counter()
        posterior = rl.sample(fit, method, draws=draws, seed=0, target_accept=accept)
        summaries.append(posterior.summary("fixed"))
        title = f"worst R-hat, {method}, in {time.perf_counter() - began:.0f} s"
        rows.append(Row(title, summaries[-1]["r_hat"].max(), 1, 0.02))
    laplace, joint = summaries
    gap, ratio = (laplace["mean"] - joint["mean"]).abs() / joint["sd"], laplace["sd"] / joint["sd"]
    rows.append(Row(f"largest gap in the means, in sds: {gap.idxmax()}", gap.max(), 0, 0.2))
    rows.append(worst(Row(f"worst ratio of the sds: {k}", x, 1, 0.25) for k, x in ratio.items()))
    yield Table("Biscay, on simulated data", "TMB, or 1", rows)


def tables() -> Iterator[Table | str]:
    for part in (albacore, cod, two_way_trips, food_web):
        yield from part()
