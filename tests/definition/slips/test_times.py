import numpy as np
import pandas as pd
import pytest

import relaplace as rl
from relaplace import dist

N = dist.Normal
YEARS = np.arange(2000, 2012)
UNSORTED, GAPPED = np.roll(YEARS, 6), np.r_[2000:2006, 2015:2021]
DT, MONTHS = np.diff(GAPPED), pd.date_range("2020-01-01", periods=13, freq="MS")
LINKED = {
    "ar1": lambda x, s: rl.latent(x, dist.AR1(np.tanh(s))),
    "walk": lambda x, s: rl.latent(x[1:], N(x[:-1], np.exp(s))),
    "bare": lambda x, s: np.exp(s) * (np.diff(x) ** 2).sum(),
    "second order": lambda x, s: rl.latent(np.diff(x, 2), N(0, np.exp(s))),
    "nonlinear": lambda x, s: rl.latent(x[1:], N(x[:-1] + s * (1 - np.exp(x[:-1])), 1)),
}
AWARE = {
    "independent": lambda x, s: rl.latent(x, N(0, np.exp(s))),
    "sd by gap": lambda x, s: rl.latent(x[1:], N(x[:-1], np.exp(s) * np.sqrt(DT))),
    "phi by gap": lambda x, s: rl.latent(x[1:], N(x[:-1] * (0.5 + s) ** DT, 1)),
    "drift by gap": lambda x, s: rl.latent(x[1:], N(x[:-1] + s * DT, 1)),
    "drift in a loop": lambda x, s: sum(
        rl.latent(x[t + 1], N(x[t] + s * DT[t], 1)) for t in range(11)
    ),
    "two series": lambda x, s: rl.latent(x.reshape(2, 6), dist.AR1(0.5)),
    "by distance": lambda x, s: rl.latent(
        x, dist.MultivariateNormal(0, np.exp(s - abs(GAPPED - GAPPED[:, None])))
    ),
}


def model_of(process, labels, shape=12):
    def nll(p, _):
        return process(p.x, p.s) + rl.observe(
            "y", np.cos(np.arange(12.0)) + np.zeros(shape), N(p.x, 0.2)
        )

    return rl.Model(nll, {"s": 0, "x": np.zeros(shape)}, random="x", labels={"x": labels})


def said(*arguments):
    return " ".join(model_of(*arguments)._compiled.slips)


@pytest.mark.parametrize("name", LINKED)
def test_years_that_jump_between_linked_states_are_named(name):
    assert "out of order: they go from 2011 to 2000" in said(LINKED[name], UNSORTED)
    assert "unevenly spaced: they go from 2005 to 2015" in said(LINKED[name], GAPPED)


@pytest.mark.parametrize("name", AWARE)
def test_a_model_that_allows_for_the_gap_is_quiet(name):
    assert not said(AWARE[name], GAPPED)


@pytest.mark.parametrize(
    ("labels", "is_slip"),
    [
        (YEARS, False),
        (YEARS[::-1], False),
        (5 * YEARS - 8020, False),
        (np.round(2000 + np.arange(12) / 12, 2), False),
        (MONTHS[:12], False),
        (MONTHS[1:].strftime("%Y%m").astype(int), False),
        ([3, 17, 42, 8, 101, 55, 56, 90, 12, 7, 300, 71], False),
        (list("qwertyuiopas"), False),
        (np.r_[101:107, 201:207], False),
        ([f"{year}/{year % 100 + 1:02}" for year in GAPPED], True),
        (GAPPED[::-1], True),
        (GAPPED - 1999, True),
        (GAPPED.astype(str), True),
        (MONTHS.delete(4), True),
        (np.random.default_rng(0).permutation(YEARS), True),
    ],
)
def test_only_labels_that_are_irregular_times_are_a_slip(labels, is_slip):
    assert bool(said(LINKED["walk"], labels)) == is_slip


def test_the_years_may_be_those_of_a_report():
    def nll(p, _):
        rl.report(biomass=np.exp(p.x))
        return rl.latent(p.x, dist.AR1(0.5))

    with pytest.warns(rl.ConvergenceWarning, match="labels of biomass skip.*each element of x"):
        rl.Model(nll, {"x": np.zeros(12)}, random="x", labels={"biomass": GAPPED}).fit()


def test_rows_that_the_model_sorts_are_no_slip():
    assert not said(lambda x, s: LINKED["walk"](x[np.argsort(UNSORTED)], s), UNSORTED)


def test_only_the_linked_axis_of_an_array_is_judged():
    assert not said(LINKED["ar1"], [[2001, 2002, 2007], YEARS], (3, 12))
    with pytest.warns(rl.ConvergenceWarning, match="from 2005 to 2015"):
        fit = model_of(LINKED["ar1"], [None, GAPPED], (3, 12)).fit()
    assert fit.converged and [(x.kind, x.names) for x in fit.problems] == [("labels", ["x"])]
