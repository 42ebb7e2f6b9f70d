import numpy as np
import pytest
from scipy import special, stats

import relaplace as rl
from relaplace import dist
from tests.examples import counts_model, grouped_counts, quietly

DATA = grouped_counts()


def plain(family, start, **options):
    def nll(p, data):
        return rl.observe("y", data["y"], family(p, np.exp(p.intercept + p.slope * data["x"])))

    return rl.Model(nll, {"intercept": 0, "slope": 0} | start, DATA, **options).fit()


def poisson():
    return plain(lambda p, mean: dist.Poisson(mean), {})


def test_each_fit_is_tested_against_the_one_before_in_either_order():
    fits = [counts_model(frozen=x).fit() for x in (["slope", "intercept"], [], ["slope"])]
    table, deviance = rl.compare(fits, test=True), 2 * abs(np.diff([fit.nll for fit in fits]))
    np.testing.assert_allclose(
        table[["deviance", "df", "p"]][1:].T, [deviance, [2, 1], stats.chi2.sf(deviance, [2, 1])]
    )
    assert np.isnan(table["p"][0]) and not table["note"].any() and "p" not in rl.compare(fits)


def inflated(p, mean):
    return dist.ZeroInflated(dist.Poisson(mean), p.zero)


@pytest.mark.parametrize(
    ("null", "full"),
    [
        (poisson, lambda: counts_model().fit()),
        (poisson, lambda: plain(lambda p, x: dist.NegativeBinomial(x, np.exp(p.k)), {"k": 0})),
        (poisson, lambda: plain(lambda p, x: dist.NegativeBinomial(x, p.k), {"k": 1})),
        (
            poisson,
            lambda: plain(
                lambda p, x: dist.ZeroInflated(dist.Poisson(x), special.expit(p.z)), {"z": 0}
            ),
        ),
        (poisson, lambda: plain(inflated, {"zero": 0.1}, bounds={"zero": (0, 1)})),
        (
            lambda: plain(inflated, {"zero": 0}, frozen=["zero"]),
            lambda: plain(inflated, {"zero": 0.1}, bounds={"zero": (0, 1)}),
        ),
    ],
)
def test_a_null_on_a_boundary_gets_a_word(null, full):
    with pytest.warns(
        rl.ConvergenceWarning, match="'full' against 'null', the null lies on a boundary"
    ):
        table = rl.compare({"null": null(), "full": full()}, test=True)
    assert "boundary" in table["note"]["full"] and 0 <= table["p"]["full"] < 0.05


def test_a_new_coefficient_is_no_boundary():
    square = plain(lambda p, x: dist.Poisson(x * np.exp(p.b * DATA["x"] ** 2)), {"b": 0})
    assert rl.compare([poisson(), square], test=True)["note"][1] == ""


@pytest.mark.parametrize(
    ("other", "note"),
    [
        (lambda: plain(lambda p, x: dist.NegativeBinomial(x, 3), {}), "as many parameters"),
        (lambda: plain(lambda p, x: dist.Poisson(x), {"b": 0}), "did not converge"),
        (
            lambda: plain(
                lambda p, x: dist.NegativeBinomial(x * np.exp(p.b * DATA["x"] ** 2), 0.05), {"b": 0}
            ),
            "not nested",
        ),
        (lambda: counts_model(grouped_counts(seed=2)).fit(), "not likelihoods of the same thing"),
    ],
)
def test_there_is_no_p_where_there_is_no_test(other, note):
    table = quietly(rl.compare, [poisson(), quietly(other)], test=True)
    assert np.isnan(table["p"][1]) and note in table["note"][1]
