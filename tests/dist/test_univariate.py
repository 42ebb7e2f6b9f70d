"""Each distribution of one number against SciPy or mpmath, plain and on the tape."""

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import relaplace as rl
from relaplace import dist
from tests.helpers import assert_matches_mpmath, central_differences, replay_of, taped_derivatives

REAL = np.array([-30.0, -1.2, 0.0, 0.4, 2.5, 40.0])
POSITIVE = np.array([-1.0, 1e-6, 0.4, 2.5, 40.0])
COUNTS = np.array([-1.0, 0.0, 1.0, 2.5, 4.0, 9.0, 60.0])


class Mixture:
    def __init__(self, base, p):
        self.base, self.p = base, p

    def logpmf(self, x):
        with np.errstate(divide="ignore"):
            return np.log(self.p * (x == 0) + (1 - self.p) * self.base.pmf(x))

    def cdf(self, x):
        return self.p * (x >= 0) + (1 - self.p) * self.base.cdf(x)


class Cut:
    def __init__(self, base, lower, upper):
        self.base, self.lower, self.upper = base, lower, upper
        self.below = base.cdf(lower - hasattr(base, "pmf"))
        self.mass = base.cdf(upper) - self.below

    def logpmf(self, x):
        inside = (x >= self.lower) & (x <= self.upper)
        return np.where(inside, log_density(self.base, x) - np.log(self.mass), -np.inf)

    def cdf(self, x):
        return np.clip((self.base.cdf(x) - self.below) / self.mass, 0, 1)


def log_density(peer, x):
    return peer.logpmf(x) if hasattr(peer, "logpmf") else peer.logpdf(x)


NB = stats.nbinom(1.7, 1.7 / (1.7 + 3.0))
# name: the distribution from its parameters, those, the peer, and values to try
CASES = {
    "normal": (dist.Normal, [0.4, 1.7], stats.norm(0.4, 1.7), REAL),
    "lognormal": (dist.LogNormal, [0.4, 0.7], stats.lognorm(0.7, scale=np.exp(0.4)), POSITIVE),
    "t": (dist.StudentT, [3.5, 0.4, 1.7], stats.t(3.5, 0.4, 1.7), REAL),
    "gamma rate": (
        lambda a, b: dist.Gamma(a, rate=b),
        [2.2, 0.5],
        stats.gamma(2.2, scale=2),
        POSITIVE,
    ),
    "gamma scale": (
        lambda a, b: dist.Gamma(a, scale=b),
        [1.0, 2.0],
        stats.gamma(1, scale=2),
        POSITIVE,
    ),
    "inverse gamma": (dist.InverseGamma, [3.0, 2.0], stats.invgamma(3, scale=2), POSITIVE),
    "exponential": (dist.Exponential, [0.5], stats.expon(scale=2), REAL),
    "beta": (dist.Beta, [2.5, 0.7], stats.beta(2.5, 0.7), np.array([-1, 1e-9, 0.3, 0.99, 2])),
    "weibull": (dist.Weibull, [1.4, 2.0], stats.weibull_min(1.4, scale=2), POSITIVE),
    "logistic": (dist.Logistic, [0.4, 1.7], stats.logistic(0.4, 1.7), REAL),
    "poisson": (dist.Poisson, [3.0], stats.poisson(3), COUNTS),
    "poisson log": (lambda a: dist.Poisson(log_mean=a), [1.0], stats.poisson(np.e), COUNTS),
    "binomial": (lambda p: dist.Binomial(9, p), [0.3], stats.binom(9, 0.3), COUNTS),
    "binomial logit": (
        lambda a: dist.Binomial(9, logit=a),
        [np.log(3)],
        stats.binom(9, 0.75),
        COUNTS,
    ),
    "negative binomial": (lambda m, k: dist.NegativeBinomial(m, size=k), [3.0, 1.7], NB, COUNTS),
    "negative binomial log": (
        lambda a, k: dist.NegativeBinomial(log_mean=a, size=k),
        [np.log(3), 1.7],
        NB,
        COUNTS,
    ),
    "beta binomial": (
        lambda a, b: dist.BetaBinomial(9, a, b),
        [0.6, 2.0],
        stats.betabinom(9, 0.6, 2),
        COUNTS,
    ),
    "zero inflated": (
        lambda m, p: dist.ZeroInflated(dist.Poisson(m), p),
        [3.0, 0.2],
        Mixture(stats.poisson(3), 0.2),
        COUNTS,
    ),
    "truncated normal": (
        lambda m, s: dist.Truncated(dist.Normal(m, s), -1.5, 3),
        [0.5, 2.0],
        stats.truncnorm(-1, 1.25, 0.5, 2),
        REAL,
    ),
    "far truncated normal": (
        lambda m: dist.Truncated(dist.Normal(m, 1), 39.9, None),
        [0.0],
        stats.truncnorm(39.9, np.inf),
        REAL,
    ),
    "truncated gamma": (
        lambda a: dist.Truncated(dist.Gamma(a, rate=1), 0.3, 5),
        [2.2],
        Cut(stats.gamma(2.2), 0.3, 5),
        POSITIVE,
    ),
    "truncated lognormal": (
        lambda m: dist.Truncated(dist.LogNormal(m, 1), 0, 5),
        [0.0],
        Cut(stats.lognorm(1), 0, 5),
        POSITIVE,
    ),
    "positive counts": (
        lambda m, k: dist.Truncated(dist.NegativeBinomial(m, size=k), 1, np.inf),
        [3.0, 1.7],
        Cut(NB, 1, np.inf),
        COUNTS,
    ),
    "truncated counts": (
        lambda m: dist.Truncated(dist.Poisson(m), 2, 9),
        [3.0],
        Cut(stats.poisson(3), 2, 9),
        COUNTS,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_density_and_cdf_agree_with_scipy(name):
    make, parameters, peer, x = CASES[name]
    np.testing.assert_allclose(
        make(*parameters).logpdf(x), log_density(peer, x), rtol=1e-10, atol=1e-12
    )
    whole = np.floor(x) if name == "beta binomial" else x
    np.testing.assert_allclose(make(*parameters).cdf(x), peer.cdf(whole), rtol=1e-10, atol=1e-15)
    assert make(*parameters).logpdf(x[2]) == make(*parameters).logpdf(x)[2]


@pytest.mark.parametrize("method", ["logpdf", "cdf"])
@pytest.mark.parametrize("name", CASES)
def test_the_tape_gives_the_same_values_and_their_slopes(name, method):
    make, parameters, peer, x = CASES[name]
    x = x[np.isfinite(log_density(peer, x))]

    def function(theta, _=None):
        return getattr(make(*theta), method)(x)

    replay = replay_of(function, parameters, [], hessian=False)
    np.testing.assert_allclose(replay.outputs(), function(parameters), rtol=1e-10, atol=1e-14)
    slopes = [replay.push(unit, 0.0) for unit in np.eye(len(parameters))]
    np.testing.assert_allclose(
        slopes, central_differences(function, parameters).T, rtol=1e-6, atol=1e-8
    )


@pytest.mark.parametrize("name", [*CASES, "tweedie"])
def test_draws_follow_the_cdf(name):
    make, parameters = CASES[name][:2] if name in CASES else (dist.Tweedie, [2.0, 1.5, 1.4])
    distribution, rng = make(*parameters), np.random.default_rng(0)
    draws = distribution.sample(rng, 3000)
    below, at = distribution.cdf(draws - 1e-9), distribution.cdf(draws)
    assert stats.kstest(below + rng.random(3000) * (at - below), "uniform").pvalue > 0.002
    assert np.shape(distribution.sample(rng)) == ()
    assert make(*np.multiply.outer(parameters, np.ones((2, 3)))).sample(rng).shape == (2, 3)


@pytest.mark.parametrize("name", CASES)
def test_a_parameter_out_of_range_never_gives_a_number(name):
    make, parameters, peer, x = CASES[name]
    if name in ("poisson log", "binomial logit", "far truncated normal", "truncated lognormal"):
        assert np.isfinite(make(-0.5).cdf(x[2]))  # any real number is in range for these
        return
    wrong, x = [*parameters[:-1], -0.5], x[np.isfinite(log_density(peer, x))]
    assert not np.isfinite(make(*wrong).logpdf(x)).any()
    replay = replay_of(lambda theta, _: make(*theta).logpdf(x), parameters, [], hessian=False)
    replay.set_fixed(np.array(wrong))
    assert not np.isfinite(replay.outputs()).any()


def exact_tweedie(x, mean, dispersion, power):
    count = mean ** (2 - power) / (dispersion * (2 - power))
    shape, rate = (2 - power) / (power - 1), mean ** (1 - power) / (dispersion * (power - 1))
    if x == 0:
        return -count
    peak = int(x ** (2 - float(power)) / (float(dispersion) * (2 - float(power))))
    reach = 40 + int(10 * peak**0.5)
    s = mp.log(count) + shape * mp.log(rate * x)
    terms = (
        mp.exp(j * s - mp.loggamma(j + 1) - mp.loggamma(j * shape))
        for j in range(max(peak - reach, 1), peak + reach)
    )
    return mp.log(mp.fsum(terms) / x) - count - rate * x


@pytest.mark.parametrize("x", [0.0, 1e-6, 3.0, 1e3, 1e6])
@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
def test_the_tweedie_density_agrees_with_mpmath(x, power):
    with mp.workdps(30):
        exact = exact_tweedie(x, mp.mpf(x + 2), mp.mpf(40 if x > 1e3 else 1.5), mp.mpf(power))
    found = dist.Tweedie(x + 2, 40 if x > 1e3 else 1.5, power).logpdf(x)
    np.testing.assert_allclose(found, float(exact), rtol=1e-10)


@pytest.mark.parametrize(("x", "mean"), [(0.0, 2.0), (3.0, 2.0), (5e3, 4e3)])
def test_the_tweedie_is_right_to_third_order(x, mean):
    assert_matches_mpmath(
        lambda *theta: dist.Tweedie(*theta).logpdf(x),
        lambda *theta: exact_tweedie(x, *theta),
        [mean, 2.5, 1.6],
        rtol=1e-7,
        digits=15,
    )


def test_the_tweedie_cdf_is_the_integral_of_its_density():
    tweedie = dist.Tweedie(2.0, 1.5, 1.4)
    integral = integrate.quad(lambda x: np.exp(tweedie.logpdf(x)), 0, 3, epsabs=1e-13)[0]
    np.testing.assert_allclose(
        tweedie.cdf([-1, 0, 3]),
        np.exp(tweedie.logpdf(0)) * np.array([0, 1, 1]) + [0, 0, integral],
        atol=1e-10,
    )


@pytest.mark.parametrize("size", [1e-3, 2.0, 1e6, 1e14])
@pytest.mark.parametrize("x", [0, 7])
def test_the_negative_binomial_is_right_at_any_size(x, size):
    def exact(log_mean, log_size):
        mean, k = mp.exp(log_mean), mp.exp(log_size)
        gammas = mp.loggamma(x + k) - mp.loggamma(k) - mp.loggamma(x + 1)
        return gammas + k * mp.log(k / (k + mean)) + x * mp.log(mean / (k + mean))

    assert_matches_mpmath(
        lambda a, b: dist.NegativeBinomial(log_mean=a, size=np.exp(b)).logpdf(x),
        exact,
        [1.1, np.log(size)],
        rtol=1e-8,
    )


@pytest.mark.parametrize("logit", [-800.0, -40.0, 40.0, 800.0])
@pytest.mark.parametrize("x", [0, 2, 5])
def test_the_binomial_is_right_at_extreme_logits(x, logit):
    def exact(a):
        return mp.log(mp.binomial(5, x)) - x * mp.log1p(mp.exp(-a)) - (5 - x) * mp.log1p(mp.exp(a))

    assert_matches_mpmath(lambda a: dist.Binomial(5, logit=a).logpdf(x), exact, [logit], atol=1e-40)


@pytest.mark.parametrize(
    ("density", "exact"),
    [
        (lambda m: dist.Poisson(m).logpdf(0), lambda m: -m),
        (lambda p: dist.Binomial(4, p).logpdf(0), lambda p: 4 * mp.log1p(-p)),
        (lambda q: dist.Binomial(4, 1 - q).logpdf(4), lambda q: 4 * mp.log1p(-q)),
        (lambda m: dist.NegativeBinomial(m, size=2).logpdf(0), lambda m: -2 * mp.log1p(m / 2)),
        (lambda p: dist.Multinomial([p, 1 - p]).logpdf([0, 4]), lambda p: 4 * mp.log1p(-p)),
        (
            lambda p: dist.ZeroInflated(dist.Poisson(2), p).logpdf(0),
            lambda p: mp.log(p + (1 - p) * mp.exp(-2)),
        ),
    ],
)
def test_a_zero_count_allows_a_zero_probability(density, exact):
    assert_matches_mpmath(density, exact, [0.0], atol=1e-14)


def test_a_density_is_differentiable_in_its_value_too():
    found = taped_derivatives(lambda x: dist.Gamma(3.0, rate=2.0).logpdf(x), [0.5])
    np.testing.assert_allclose([found[(0,)], found[0, 0], found[0, 0, 0]], [2, -8, 32])


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Gamma(2),
        lambda: dist.Gamma(2, rate=1, scale=1),
        lambda: dist.Poisson(),
        lambda: dist.Binomial(3, 0.5, logit=0),
    ],
)
def test_alternative_arguments_are_not_guessed_at(make):
    with pytest.raises(rl.ModelError, match="exactly one of"):
        make()


@pytest.mark.parametrize(
    ("ours", "peer"),
    [
        (dist.Poisson, stats.poisson),
        (lambda a: dist.NegativeBinomial(a, 2), lambda a: stats.nbinom(2, 2 / (2 + a))),
        (lambda a: dist.Binomial(23, a / 25), lambda a: stats.binom(23, a / 25)),
        (lambda a: dist.Gamma(a, rate=1), stats.gamma),
        (dist.StudentT, stats.t),
    ],
)
def test_a_cdf_holds_where_its_arguments_are_whole_numbers(ours, peer):
    a, x = np.meshgrid(np.arange(1.0, 25), np.arange(0.0, 25))
    np.testing.assert_allclose(ours(a).cdf(x), peer(a).cdf(x), 1e-11)
