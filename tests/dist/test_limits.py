"""Truncation, counts with rounding error, parameters out of range, samplers, and hard fits."""

import autograd
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, special, stats

import relaplace as rl
from relaplace import dist
from tests.helpers import assert_matches_mpmath, central_differences, replay_of

THREE = 0.3 / 0.1  # 2.9999999999999996


def taped(function, point):
    return replay_of(lambda theta, _: function(*theta), point, [], hessian=False)


@pytest.mark.parametrize(
    ("make", "mean", "lower", "upper", "kept"),
    [
        (dist.Poisson, 1.0, 200, None, (200, 260)),
        (dist.Poisson, 1000.0, None, 10, (0, 10)),
        (dist.Poisson, 1e9, 1e9 + 5, 1e9 + 11, (1e9 + 5, 1e9 + 11)),
        (dist.Poisson, 3.0, 7, 7, (7, 7)),
        (dist.Poisson, 3.0, 1.5, 4.5, (2, 4)),
        (lambda a: dist.Poisson(log_mean=a), -900.0, 1, None, (1, 3)),
        (lambda m: dist.NegativeBinomial(m, 2.0), 0.5, 3000, None, (3000, 3040)),
        (lambda a: dist.NegativeBinomial(log_mean=a, size=2.0), -900.0, 1, None, (1, 3)),
        (lambda a: dist.Binomial(5000, logit=a), 3.0, 2, 20, (2, 20)),
        (lambda a: dist.Binomial(9, logit=a), -900.0, 1, None, (1, 9)),
        (lambda a: dist.BetaBinomial(70, a, 1e7), 3.0, 65, None, (65, 70)),
        (lambda a: dist.BetaBinomial(9, a, 2.0), 3.0, 1, None, (1, 9)),
        (lambda m: dist.ZeroInflated(dist.Poisson(m), 0.3), 1.0, 300, 320, (300, 320)),
        (lambda m: dist.ZeroInflated(dist.Poisson(m), 0.3), 2000.0, None, 5, (0, 5)),
        (lambda m: dist.Truncated(dist.Poisson(m), 400), 1.0, 2, 405, (400, 405)),
    ],
)
def test_truncated_counts_are_their_base_renormalised(make, mean, lower, upper, kept):
    x = np.arange(kept[0], kept[1] + 1.0)
    logs = make(mean).logpdf(x)
    expected, truncated = logs - special.logsumexp(logs), dist.Truncated(make(mean), lower, upper)
    replay = taped(lambda m: dist.Truncated(make(m), lower, upper).logpdf(x), [mean])
    for found in truncated.logpdf(x), replay.outputs():
        np.testing.assert_allclose(found, expected, atol=3e-11)
        assert (found <= 0).all()
    np.testing.assert_allclose(truncated.cdf(x), np.exp(expected).cumsum(), atol=3e-11)
    slopes = taped(lambda m: make(m).logpdf(x), [mean]).push(np.ones(1), 0.0)
    np.testing.assert_allclose(
        replay.push(np.ones(1), 0.0), slopes - np.exp(expected) @ slopes, atol=1e-8
    )
    shares = (truncated.sample(0, 200)[:, None] == x).mean(axis=0)
    np.testing.assert_allclose(shares, np.exp(expected), atol=0.1)


@pytest.mark.parametrize(
    ("make", "theta", "lower", "upper"),
    [
        (lambda m: dist.Normal(m, 1), 0.1, 300, 300.05),
        (lambda m: dist.Normal(m, 1), 0.1, 0.5, 0.5 + 1e-12),
        (lambda m: dist.Normal(m, 1), 0.1, 0.5, 0.502),
        (lambda m: dist.Logistic(m, 1), 0.1, -2000, -1995),
        (lambda df: dist.StudentT(df), 500.0, 1e3, 1.02e3),
        (lambda m: dist.LogNormal(m, 0.1), 0.1, 1e-9, 1.001e-9),
        (lambda a: dist.Gamma(a, rate=1), 3.0, 5000, 5008),
        (lambda a: dist.Gamma(a, rate=1), 900.0, 1, 1.01),
        (lambda a: dist.Gamma(a, rate=1), 3.0, 2, 2 + 1e-10),
        (lambda a: dist.InverseGamma(a, 1), 3.0, 1e-4, 1.001e-4),
        (dist.Exponential, 2.0, 4000, 4003),
        (lambda k: dist.Weibull(k, 1), 400.0, 0.01, 0.0101),
        (lambda a: dist.Beta(a, 900), 2.0, 0.9, 0.901),
        (lambda m: dist.ZeroInflated(dist.Gamma(2, scale=m), 0.2), 1.0, 900, 903),
    ],
)
def test_a_truncated_density_integrates_to_one_in_a_tail_or_a_narrow_interval(
    make, theta, lower, upper
):
    nodes, weights = np.polynomial.legendre.leggauss(30)
    x, weights = lower + (upper - lower) * (1 + nodes) / 2, weights * (upper - lower) / 2
    truncated = dist.Truncated(make(theta), lower, upper)
    replay = taped(
        lambda t, low, high: dist.Truncated(make(t), low, high).logpdf(x), [theta, lower, upper]
    )
    for found in truncated.logpdf(x), replay.outputs():
        assert np.exp(found) @ weights == pytest.approx(1, abs=1e-10)
    assert (np.exp(found) * weights) @ replay.push(np.eye(3)[0], 0.0) == pytest.approx(0, abs=1e-8)
    ends = np.exp(truncated.logpdf([lower, upper])) * [1, -1]
    np.testing.assert_allclose(
        [replay.push(unit, 0.0)[0] for unit in np.eye(3)[1:]], ends, rtol=1e-8
    )
    draws = truncated.sample(0, 100)
    assert lower <= draws.min() <= draws.max() <= upper
    assert stats.kstest(truncated.cdf(draws), "uniform").pvalue > 0.01
    assert truncated.cdf([lower - 1, lower, upper, np.inf]).tolist() == [0, 0, 1, 1]


def test_a_tweedie_truncated_far_in_its_tail_integrates_to_one():
    nodes, weights = np.polynomial.legendre.leggauss(30)
    x, weights = 3015 + 15 * nodes, 15 * weights
    replay = taped(lambda *theta: dist.Truncated(dist.Tweedie(*theta), 3000).logpdf(x), [2, 1, 1.5])
    masses = np.exp(replay.outputs()) * weights
    assert masses.sum() == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(
        [masses @ replay.push(unit, 0.0) for unit in np.eye(3)], 0, atol=1e-7
    )


def test_a_tweedie_fitted_to_data_with_no_zeros_ends_at_the_gamma():
    y = np.random.default_rng(2).gamma(3, 1, 60)

    def nll(p, _):
        return rl.observe("y", y, dist.Tweedie(*np.exp(p.t[:2]), 1 + special.expit(p.t[2])))

    model = rl.Model(nll, {"t": np.zeros(3)})
    found = optimize.minimize(model.objective, model.start, jac=model.gradient)
    assert found.fun == pytest.approx(
        -stats.gamma.logpdf(y, *stats.gamma.fit(y, floc=0)).sum(), abs=1e-4
    )


def test_limits_may_differ_by_row_and_be_infinite_in_some():
    lower, upper = np.array([-np.inf, 0.5, 40, -np.inf]), np.array([-50, 2, np.inf, np.inf])
    x = np.array([-50.01, 1, 40.02, 0])

    def function(theta):
        return dist.Truncated(dist.Normal(theta[0], 1), lower, upper).logpdf(x)

    replay = taped(lambda m: function([m]), [0.0])
    np.testing.assert_allclose(
        replay.outputs(), stats.truncnorm(lower, upper).logpdf(x), rtol=1e-11
    )
    np.testing.assert_allclose(
        replay.push(np.ones(1), 0.0), central_differences(function, [0.0])[:, 0], atol=1e-7
    )


def test_a_truncated_density_is_right_to_third_order():
    def exact(a, rate):
        return a * mp.log(rate * 31) - rate * 31 - mp.log(31 * mp.gammainc(a, rate * 30))

    assert_matches_mpmath(
        lambda a, rate: dist.Truncated(dist.Gamma(a, rate=rate), 30).logpdf(31),
        exact,
        [8.0, 1.5],
        digits=20,
    )


def test_a_mass_too_small_for_any_digit_gives_no_number_and_no_draw():
    truncated = dist.Truncated(dist.Poisson(1e20), upper=10)
    assert np.isnan(truncated.logpdf(10))
    with pytest.raises(rl.ModelError, match="too little of its mass"):
        truncated.sample(0)


def test_a_gamma_truncated_by_row_reaches_the_optimum_of_scipys_likelihood():
    rng = np.random.default_rng(0)
    y, limits = rng.gamma(8, 5, 400), rng.uniform(20, 40, 400)
    y, limits = y[y > limits], limits[y > limits]

    def nll(p, _):
        return rl.observe(
            "y", y, dist.Truncated(dist.Gamma(np.exp(p.t[0]), rate=np.exp(p.t[1])), limits)
        )

    def plain(t):
        base = stats.gamma(np.exp(t[0]), scale=np.exp(-t[1]))
        return -(base.logpdf(y) - base.logsf(limits)).sum()

    assert rl.Model(nll, {"t": [0, 0]}).fit().nll == pytest.approx(
        optimize.minimize(plain, [2, -1.5]).fun, abs=1e-5
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda eta: dist.Poisson(log_mean=eta),
        lambda eta: dist.Poisson(np.exp(eta)),
        lambda eta: dist.NegativeBinomial(log_mean=eta, size=5.0),
        lambda eta: dist.Binomial(4e9, logit=eta - 21),
        lambda eta: dist.ZeroInflated(dist.Poisson(log_mean=eta), 0.1),
    ],
)
def test_a_mixed_model_of_huge_counts_has_a_smooth_objective(make):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(10), 5)
    u = rng.normal(0, 0.3, 10)
    y = make(21 + u[group]).sample(rng)

    def nll(p, _):
        return rl.latent(p.u, dist.Normal(0, 0.3)) + rl.observe("y", y, make(p.b + p.u[group]))

    model = rl.Model(nll, {"b": 21.0, "u": u}, random=["u"])
    values = [model.objective(np.array([21 + step])) for step in 1e-6 * np.arange(8)]
    assert abs(np.diff(values, 3)).max() < 1e-7


@pytest.mark.parametrize(
    "distribution",
    [
        dist.Poisson(2.0),
        dist.Binomial(THREE, 0.4),
        dist.BetaBinomial(0.1 * 3 * 10, 1.0, 2.0),
        dist.ZeroInflated(dist.NegativeBinomial(2.0, 1.0), 0.2),
        dist.Truncated(dist.Poisson(2.0), 0, THREE),
    ],
)
def test_a_count_with_rounding_error_is_that_count(distribution):
    rough, whole = [THREE, np.nextafter(3, 4), 0.1 + 0.2 - 0.3, 0.3 - 0.1 - 0.2], [3, 3, 0, 0]
    assert np.isfinite(distribution.logpdf(whole)).all()
    np.testing.assert_array_equal(distribution.logpdf(rough), distribution.logpdf(whole))
    np.testing.assert_array_equal(distribution.cdf(rough), distribution.cdf(whole))


def test_limits_and_residuals_take_such_a_count_as_whole_too():
    assert dist.Truncated(dist.Poisson(2.0), np.nextafter(3, 4), THREE).logpdf(3) == pytest.approx(
        0, abs=1e-14
    )

    def residuals(y):
        model = rl.Model(lambda p, _: rl.observe("y", y, dist.Poisson(log_mean=p.a)), {"a": 0})
        return rl.residuals(model.fit(), "y", seed=1)

    np.testing.assert_allclose(residuals([THREE, 1, 0, 2, THREE]), residuals([3, 1, 0, 2, 3]))


# The distribution, valid parameters, and for each a value out of its range, or None.
RANGES = [
    (dist.Normal, [0, 1], [None, 0]),
    (dist.StudentT, [3, 0, 1], [-2.5, None, -1]),
    (dist.Logistic, [0, 1], [None, 0]),
    (dist.Beta, [2, 3], [0, -0.5]),
    (dist.LogNormal, [0, 1], [None, -1]),
    (lambda a, b: dist.Gamma(a, rate=b), [2, 3], [0, -1]),
    (dist.InverseGamma, [2, 3], [-0.5, 0]),
    (dist.Exponential, [2], [0]),
    (dist.Weibull, [2, 3], [-1, -1]),
    (dist.Tweedie, [2, 3, 1.5], [-1, 0, 2.1]),
    (dist.Tweedie, [2, 3, 1.5], [None, None, 1]),
    (dist.Poisson, [2], [-1e-3]),
    (dist.NegativeBinomial, [2, 3], [-1e-3, -7.5]),
    (lambda p: dist.Binomial(4, p), [0.3], [1.1]),
    (lambda a, b: dist.BetaBinomial(4, a, b), [2, 3], [-7.5, 0]),
    (lambda m, p: dist.ZeroInflated(dist.Poisson(m), p), [2, 0.3], [-1, -0.1]),
    (lambda s: dist.Truncated(dist.Normal(0, s), 0.2, 3), [1], [-1]),
    (lambda m: dist.Truncated(dist.Poisson(m), 1), [1], [-1]),
]


@pytest.mark.parametrize(("make", "valid", "invalid"), RANGES)
def test_a_parameter_out_of_range_gives_nan_at_every_value(make, valid, invalid):
    x = np.array([-1.0, 0.0, 0.5, 1.0, 4.0, 2e4, np.inf])
    for k in (k for k, value in enumerate(invalid) if value is not None):
        wrong = np.array([*valid[:k], invalid[k], *valid[k + 1 :]], float)
        for method in ("logpdf", "cdf"):
            replay = taped(lambda *theta, method=method: getattr(make(*theta), method)(x), valid)
            assert not np.isnan(replay.outputs()).any()
            replay.set_fixed(wrong)
            assert np.isnan(replay.outputs()).all()
            assert np.isnan(getattr(make(*wrong), method)(x)).all()
            assert np.isnan(getattr(make(*valid), method)(np.nan))


@pytest.mark.parametrize(("make", "valid", "_"), RANGES)
def test_a_size_too_small_for_the_parameters_is_refused(make, valid, _):
    distribution = make(*np.outer(valid, np.ones(4)))
    for size in (1, 3, (4, 1), ()):
        with pytest.raises(rl.ModelError, match="does not broadcast to the size"):
            distribution.sample(0, size)
    assert distribution.sample(0, (2, 4)).shape == (2, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dist.Dirichlet(np.ones((4, 3))).sample(0, 1), "does not broadcast"),
        (
            lambda: dist.MultivariateNormal(np.zeros((4, 2)), np.eye(2)).sample(0, (4, 1)),
            "does not broadcast",
        ),
        (lambda: dist.AR1(np.full(4, 0.5)).sample(0, (1, 9)), "does not broadcast"),
        (lambda: dist.Binomial([3, -1], 0.5), "n = -1 trials"),
        (lambda: dist.Binomial(2.5, 0.5).sample(0), "whole number"),
        (lambda: dist.Multinomial([0.5, 0.5]).sample(0, n=-3), "whole number"),
        (lambda: dist.Truncated(dist.Normal(0, 1), [0, 3], 2), "lower = 3 above upper = 2"),
        (lambda: dist.Truncated(dist.Normal(0, 1), 2, 2), "keep none"),
        (lambda: dist.Truncated(dist.Poisson(1), 2.2, 2.8), "keep none"),
        (lambda: dist.Truncated(dist.Exponential(1), upper=-1), "keep none"),
        (lambda: dist.Truncated(dist.AR1(0.5), 0), "distribution of one number"),
        (lambda: dist.ZeroInflated(dist.Poisson(1), 1.5).sample(0), "p = 1.5"),
        (lambda: dist.Truncated(dist.StudentT(3, 0, -1), 0).sample(0), "scale = -1"),
        (lambda: rl.Model(lambda p, _: -dist.Tweedie(1, 1, p.a).logpdf(2), {"a": 0}), "its range"),
        (lambda: dist.NegativeBinomial(2.0), "needs a size"),
        (lambda: dist.BetaBinomial(1e12, 1, 2).cdf(5), "sums over every count"),
        (lambda: taped(lambda n: dist.BetaBinomial(n, 1, 2).cdf(1), [3]), "needs n to be data"),
        (lambda: taped(lambda m: dist.Poisson(m).sample(0), [3]), "may not draw"),
        (lambda: dist.Dirichlet(2.0), "a value for each category"),
        (lambda: dist.Multinomial([0.5, 0.5]).logpdf([1, 2, 3]), "has 2 categories"),
    ],
)
def test_a_misuse_is_named(call, message):
    with pytest.raises(rl.ModelError, match=message):
        call()


@pytest.mark.parametrize(
    "distribution",
    [
        dist.Poisson(1e17),
        dist.Poisson(1e22),
        dist.NegativeBinomial(30.0, np.inf),
        dist.NegativeBinomial(1e19, 2.0),
        dist.Binomial(1e15, logit=30.0),
        dist.StudentT(np.inf, 1.0, 2.0),
        dist.Gamma(1e15, rate=1e-9),
        dist.Beta(1e12, 3e12),
        dist.Tweedie(2.0, 0.5, 2.0),
        dist.Tweedie(2.0, 1e-9, 1.3),
        dist.Tweedie(20.0, 1.0, 1 + 1e-9),
    ],
)
def test_draws_follow_the_cdf_at_extreme_parameters(distribution):
    draws = distribution.sample(0, 1500)
    at = distribution.cdf(draws)
    mass = np.exp(distribution.logpdf(draws)) if distribution.discrete else 0.0
    assert stats.kstest(at - np.random.default_rng(1).random(1500) * mass, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "make", [lambda a: dist.Multinomial(a / a.sum()), dist.DirichletMultinomial]
)
def test_shares_times_an_effective_sample_size_are_fitted_and_simulated(make):
    y = np.random.default_rng(0).dirichlet([2, 3, 5], 12) * np.linspace(20.3, 41.7, 12)[:, None]

    def nll(p, _):
        return rl.observe("ages", y, make(10 * np.exp(np.append(p.a, 0.0))))

    fit = rl.Model(nll, {"a": [0, 0]}).fit()
    if make is not dist.DirichletMultinomial:
        np.testing.assert_allclose(
            np.exp(fit.estimate["a"]), y.sum(axis=0)[:2] / y[:, 2].sum(), rtol=1e-3
        )
    np.testing.assert_allclose(rl.simulate(fit, seed=1)["ages"].sum(axis=1), y.sum(axis=1))
    draws = make(np.array([2.0, 3, 5])).sample(0, 4000, n=0.4)
    np.testing.assert_allclose(draws.mean(axis=0), [0.08, 0.12, 0.2], atol=0.01)
    with pytest.raises(rl.ModelError, match="not whole numbers"):
        rl.residuals(fit, "ages")


@pytest.mark.parametrize(
    "function",
    [
        lambda a, x: dist.Gamma(a, rate=a * a).logpdf(x),
        lambda a, x: dist.InverseGamma(3.0, a).logpdf(x),
        lambda a, x: dist.StudentT(a, 0.0, a).logpdf(x),
        lambda a, x: dist.Weibull(a, a).logpdf(x),
        lambda a, x: dist.Weibull(a, a).cdf(x - 1),
        lambda a, x: dist.Poisson(log_mean=a).logpdf(1e5 * x),
    ],
)
def test_autograd_differentiates_a_density_as_within_an_external_function(function):
    def total(a):
        return function(a[0], np.array([1.0, 2.0])).sum()

    found = autograd.grad(total)(np.array([1.5]))
    np.testing.assert_allclose(found, central_differences(total, [1.5]), rtol=1e-8)
