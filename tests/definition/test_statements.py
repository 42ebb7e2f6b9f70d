"""`observe` and `latent`: missing values, supports and shapes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import relaplace as rl
from relaplace import dist


@pytest.mark.parametrize(
    "y",
    [
        np.array([1.0, np.nan, 4.0, 2.0]),
        [1, None, 4, 2],
        [1, pd.NA, 4, 2],
        pd.Series([1, pd.NA, 4, 2], dtype="Int64"),
        pd.Series([1, pd.NA, 4, 2], dtype=object),
        np.ma.masked_equal([1, -99, 4, 2], -99),
    ],
)
def test_a_missing_observation_adds_nothing_even_beside_a_missing_covariate(y):
    def nll(p, data):
        log_mean = p.a * data[1] + p.u
        return rl.observe("y", data[0], dist.Poisson(log_mean=log_mean)) + 0.5 * p.u**2

    start = {"a": 0.0, "u": 0.0}
    gappy = rl.Model(nll, start, (y, np.array([1, np.nan, 2, 0])), random=["u"]).fit()
    whole = rl.Model(nll, start, ([1, 4, 2], np.array([1, 2, 0])), random=["u"]).fit()
    np.testing.assert_allclose(gappy.nll, whole.nll)
    np.testing.assert_allclose(gappy.summary(), whole.summary(), rtol=1e-6)


def test_a_loop_gives_what_one_call_does():
    y = np.array([1.0, np.nan, 4.0, 2.0])
    looped = sum(rl.observe("y", each, dist.Normal(1, 2)) for each in y)
    assert looped == pytest.approx(rl.observe("y", y, dist.Normal(1, 2)))
    assert looped == pytest.approx(-np.nansum(stats.norm(1, 2).logpdf(y)))


@pytest.mark.parametrize(
    "make",
    [
        lambda t: dist.AR1(t, 2.0),
        lambda t: dist.MultivariateNormal(
            0, 4 * t ** np.abs(np.subtract.outer(range(5), range(5)))
        ),
    ],
)
def test_part_of_a_gaussian_draw_may_be_missing(make):
    y = np.array(
        [[np.nan, 1, np.nan, np.nan, -1], [1, 2, 0, 1, 3], [np.nan] * 5, [0, 1, np.nan, 2, 1]]
    )
    covariance = 4 * 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
    kept = [~np.isnan(row) for row in y]
    expected = sum(
        -stats.multivariate_normal(cov=covariance[k][:, k]).logpdf(row[k])
        for row, k in zip(y, kept, strict=True)
        if k.any()
    )
    model = rl.Model(lambda p, y: rl.observe("y", y, make(p.phi)), {"phi": 0.3}, y)
    np.testing.assert_allclose(model.objective([0.6]), expected)


def test_a_whole_composition_may_be_missing_but_not_a_part():
    shares = dist.Multinomial([0.2, 0.8])
    assert rl.observe("ages", [[1, 2], [np.nan, np.nan]], shares) == -shares.logpdf([1, 2])
    with pytest.raises(rl.ModelError, match=r"ages\[1,0\] is missing"):
        rl.observe("ages", [[1, 2], [np.nan, 3]], shares)


@pytest.mark.parametrize(
    ("make", "y", "place"),
    [
        (lambda a: dist.LogNormal(a, 1), [1, 2, 0], r"y\[2\] is 0,"),
        (lambda a: dist.Gamma(a, rate=1), [1, 0, 0], r"y\[1\] is 0,.*1 more"),
        (lambda a: dist.Poisson(a), [[1, 2], [2.5, 1]], r"y\[1,0\] is 2.5,"),
        (lambda a: dist.Binomial([3, 2], logit=a), [3, 3], r"y\[1\] is 3,"),
        (lambda a: dist.Beta(a, a), [0.5, 1], r"y\[1\] is 1,"),
        (lambda a: dist.Normal(a, 1), [np.inf], r"y\[0\] is inf,"),
        (lambda a: dist.Truncated(dist.Poisson(a), 1), [1, 0], r"y\[1\] is 0,"),
        (lambda a: dist.ZeroInflated(dist.LogNormal(a, 1), 0.5), [0, -1], r"y\[1\] is -1,"),
        (lambda a: dist.Dirichlet([a, a]), [[0.5, 0.5], [0.5, 0.6]], r"y\[1,0\]"),
    ],
)
def test_an_observation_outside_the_support_is_named(make, y, place):
    with pytest.raises(rl.ModelError, match=place):
        rl.Model(lambda p, y: rl.observe("y", y, make(p.a)), {"a": 1.0}, y)


def test_in_a_loop_the_call_is_named():
    with pytest.raises(rl.ModelError, match="y, in call 3 under that name, is -1"):
        rl.Model(
            lambda p, y: sum(rl.observe("y", each, dist.Poisson(p.a)) for each in y),
            {"a": 1.0},
            [1, 2, -1],
        )


def test_broadcasting_may_not_count_a_value_twice():
    with pytest.raises(rl.ModelError, match=r"shape \(3,\).*\(3, 1\)"):
        rl.observe("y", np.zeros(3), dist.Normal(np.zeros((3, 1)), 1))
    with pytest.raises(rl.ModelError, match=r"relaplace\.dist"):
        rl.latent(np.zeros(3), stats.norm())


def test_a_term_left_out_of_the_total_is_an_error_unless_its_weight_is_zero():
    def nll(p, weight):
        total = rl.observe("a", [1, 2], dist.Normal(p.mu, 1))
        other = rl.observe("b", [8, 9], dist.Normal(p.mu, 1))
        return total if weight is None else total + weight * other

    with pytest.raises(rl.ModelError, match=r'not a part of what the model returns.*\n.*"b"'):
        rl.Model(nll, {"mu": 0})
    assert rl.Model(nll, {"mu": 0}, 0).fit().estimate["mu"] == pytest.approx(1.5)


@pytest.mark.parametrize("holder", [np.array, pd.Series])
def test_the_log_of_a_negative_observation_does_not_pass_quietly_for_a_gap(holder):
    def nll(p, y):
        return rl.observe("y", np.log(y), dist.Normal(p.mu, 1))

    rl.Model(nll, {"mu": 0}, holder([1, np.nan, 2]))
    with pytest.warns(RuntimeWarning, match=r"taken as missing.*np\.log\(y\)"):
        rl.Model(nll, {"mu": 0}, holder([1, -1, 2]))


def test_a_flag_states_where_its_condition_holds_at_the_estimates():
    def nll(p, _):
        rl.flag(p.a > 1.5, "Too high in {}.", [1990, 1991, 1992])
        return ((p.a - [1, 2, 3]) ** 2).sum()

    with pytest.warns(rl.ConvergenceWarning, match=r"^Too high in 1991 and 1992\.$"):
        assert rl.Model(nll, {"a": [5, 0, 0]}).fit().converged


def weighted_fit(y, weights, family=dist.Normal):
    def nll(p, y):
        return rl.observe("y", y, family(p.mean, np.exp(p.log_sd)), weights=weights)

    return rl.Model(nll, {"mean": 0.0, "log_sd": 0.0}, y).fit()


def pairs(mean, sd):
    return dist.MultivariateNormal(mean, sd**2 * np.array([[1, 0.5], [0.5, 1]]))


@pytest.mark.parametrize(
    ("y", "family"),
    [
        (np.array([0.3, np.nan, 2.0, np.inf, 1.1]), dist.Normal),
        (np.array([[0.3, 1], [np.nan] * 2, [2, 0], [np.inf, 0], [1.1, 3]]), pairs),
        (np.array([[0.3, 1], [np.nan] * 2, [2, np.nan], [np.inf, 0], [1.1, 3]]), pairs),
    ],
)
def test_a_whole_weight_is_that_many_copies(y, family):
    fit = weighted_fit(y, [2, np.nan, 3, 0, 1], family)
    copies = weighted_fit(np.repeat(y, [2, 0, 3, 0, 1], axis=0), None, family)
    assert fit.nll == pytest.approx(copies.nll)
    np.testing.assert_allclose(fit.summary(), copies.summary(), 1e-6)


def test_only_weights_of_zero_and_one_leave_a_density():
    y = np.array([0.3, 0.9, 2.0, 1.1])
    held, heavy = weighted_fit(y, [1, 0, 1, 1]), weighted_fit(y, [1, 0, 2, 1])
    for found in (rl.residuals(held, "y"), rl.simulate(held, 0)["y"]):
        assert np.isnan(found).tolist() == [False, True, False, False]
    for check in (rl.simulate, lambda fit: rl.residuals(fit, "y")):
        with pytest.raises(rl.ModelError, match="is given a weight"):
            check(heavy)
    with pytest.warns(Warning, match="different data"):
        rl.compare({"held": held, "heavy": heavy})


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda p: p.a, "depend on parameters"),
        (lambda p: np.ones((2, 1)), "one weight for each draw"),
        (lambda p: [1, -1], r"weight of y\[1\] is -1"),
        (lambda p: [np.nan, 1], r"weight of y\[0\] is nan"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(rl.ModelError, match=message):
        rl.Model(
            lambda p, y: rl.observe("y", y, dist.Normal(p.a, 1), weights=weights(p)),
            {"a": 1},
            [1, 2],
        )
