import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import relaplace as rl
from relaplace_models import _curves, eqsim, stock_recruit
from tests.examples import quietly

PAIRS, AGES = stock_recruit.example(), eqsim.example()
SSB, RECRUITS = PAIRS["ssb"].to_numpy(), PAIRS["rec"].to_numpy()
SHAPES = {
    "ricker": (lambda b, s: s * np.exp(-b * s), np.geomspace(1e-9, 1e-4, 20_001)),
    "segmented": (np.minimum, np.linspace(SSB.min(), SSB.max(), 20_001)),
    "beverton_holt": (lambda b, s: s / (1 + b * s), np.geomspace(1e-9, 1.0, 20_001)),
}


@pytest.mark.parametrize("curve", SHAPES)
def test_each_resample_gets_the_optimum_of_a_fine_grid(curve):
    (shape, grid), n = SHAPES[curve], len(SSB)
    counts = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), 10)
    for weights, _, b, sd in zip(
        counts, *_curves.best(curve, SSB, RECRUITS, counts / n), strict=True
    ):
        ssb, recruits = np.repeat(SSB, weights), np.repeat(RECRUITS, weights)
        assert sd == pytest.approx(
            np.log(recruits / shape(grid[:, None], ssb)).std(1).min(), abs=1e-5
        )
        assert curve != "segmented" or ssb.min() <= b <= ssb.max()


def test_the_average_agrees_with_each_model_and_keeps_the_best():
    average = stock_recruit.average(PAIRS, draws=200, seed=0, exclude=[1980, 1981])
    for curve, row in average.table.iterrows():
        fit = quietly(stock_recruit.build(PAIRS, curve, exclude=[1980, 1981]).fit)
        assert [fit.nll, fit.estimate["b"]] == pytest.approx([row["nll"], row["b"]], rel=1e-4)
        assert row["share"] == (average.draws["curve"] == curve).mean()
    assert 1980 not in fit.labels["recruits"][0]
    pyplot.close(average.plot().figure)


def steady_recruitment(a=2.6, b=2e5, sd=0.0, count=1):
    draws = pd.DataFrame({"curve": ["segmented"] * count, "a": a, "b": b, "sd": sd})
    return dataclasses.replace(stock_recruit.average(PAIRS, draws=1, seed=0), draws=draws)


def per_recruit(f):
    """SSB, catch and landings, from the last year's biology."""
    last = AGES[AGES["year"] == 2020]
    f = f * last["f"].to_numpy() / last["f"][1:4].mean()
    z = f + last["m"].to_numpy()
    n = np.exp(z - np.cumsum(z))
    n[-1] /= 1 - np.exp(-z[-1])
    catch = n * (1 - np.exp(-z)) * f / z * last["catch_wt"]
    landed = last["landings_n"] / last["catch_n"]
    return n @ (last["maturity"] * last["stock_wt"]), catch.sum(), catch @ landed


LAST = {"biology_years": 2020, "selection_years": 2020, "seed": 0}


def test_with_no_noise_the_equilibria_are_those_per_recruit():
    found = eqsim.run(AGES, steady_recruitment(), b_lim=1e5, **LAST)
    grid = found.profiles.index.to_numpy()
    expected = 5.2e5 * np.array([per_recruit(f) for f in grid])
    alive = expected[:, 0] > 2.1e5
    for name, column in zip(("ssb", "catch", "landings"), expected.T, strict=True):
        np.testing.assert_allclose(found.percentiles["p50"][name][alive], column[alive], rtol=1e-6)
    f = found.table["f"]
    assert f["Fmsy_median_landings"] == grid[expected[:, 2].argmax()]
    assert grid[alive][-1] < f["Flim"] <= f["FCrash50"] < grid[alive][-1] + 0.15
    pyplot.close(found.plot()[0, 0].figure)


def test_the_trigger_cuts_f_in_proportion():
    found = eqsim.run(AGES, steady_recruitment(), f_grid=[0, 1.2], b_trigger=1e6, **LAST)
    ssb = found.percentiles["p50"]["ssb"][1.2]
    assert ssb == pytest.approx(5.2e5 * per_recruit(1.2 * ssb / 1e6)[0], rel=1e-4)
    assert np.isnan(found.table["f"]["FCrash50"])


def test_each_source_of_noise_can_be_turned_off():
    def spread(recruitment=None, **options):
        options = {"constant_biology": True, "constant_selection": True, "seed": 0} | options
        found = eqsim.run(
            AGES, recruitment or steady_recruitment(count=20), f_grid=[0, 0.3], **options
        )
        row = found.percentiles.loc["catch", 0.3]
        return row["p95"] / row["p5"] - 1

    assert spread() < 1e-9
    assert min(spread(constant_biology=False), spread(constant_selection=False)) > 0.01
    assert spread(f_cv=0.2) > 0.3 and spread(steady_recruitment(sd=0.4, count=20)) > 0.3


def test_pairs_from_the_ages_are_lagged_to_their_spawning_year():
    pairs, first = eqsim.pairs_of(AGES), AGES[AGES["year"] == 1976]
    assert pairs["ssb"][0] == pytest.approx(first.eval("stock_n * maturity * stock_wt").sum())
    assert pairs["rec"][0] == AGES["stock_n"][8]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (AGES.drop(columns="m"), "no column named m"),
        (AGES[AGES["year"] != 2000], "year skips 2000"),
        (AGES[:-1], "no row for 2020 at age 8"),
        (pd.concat([AGES, AGES[-1:]]), "repeats 2020 at age 8"),
        (AGES.assign(f=-AGES["f"]), "f in 2016 at age 1, .* is negative"),
        (AGES.assign(maturity=100 * AGES["maturity"]), "maturity in 2016 at age 8 is above one"),
    ],
)
def test_a_bad_table_of_ages_is_refused_by_column_and_year(table, message):
    with pytest.raises(rl.DataError, match=message):
        eqsim.run(table, steady_recruitment())
