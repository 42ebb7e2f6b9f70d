"""Quantiles, and the rarer distributions of one number or one composition."""

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import relaplace as rl
from relaplace import dist
from relaplace.inference.residuals.one_step import predictive_shares
from tests.helpers import assert_matches_mpmath, central_differences, taped_derivatives

SHARES = np.array([1e-12, 0.003, 0.2, 0.5, 0.77, 0.999, 1 - 1e-9])


def listed(logs):
    """A distribution of counts from its log probabilities, as SciPy would have it."""
    return stats.rv_discrete(values=(np.arange(len(logs)), special.softmax(logs)))


def com_poisson(rate, nu, most=400):
    return listed(rate * np.arange(most) - nu * special.gammaln(np.arange(most) + 1))


def ordinal(cdf):
    return listed(np.log(np.diff(cdf(np.array([-np.inf, -1.4, -0.2, 1.6, np.inf])))))


PEERS = [
    (dist.Normal(1, 2), stats.norm(1, 2)),
    (dist.StudentT(2.5, 1, 2), stats.t(2.5, 1, 2)),
    (dist.Logistic(1, 2), stats.logistic(1, 2)),
    (dist.Beta(0.7, 3), stats.beta(0.7, 3)),
    (dist.LogNormal(1, 2), stats.lognorm(2, 0, np.e)),
    (dist.Gamma(0.4, rate=2), stats.gamma(0.4, 0, 0.5)),
    (dist.InverseGamma(3, 2), stats.invgamma(3, 0, 2)),
    (dist.Exponential(2), stats.expon(0, 0.5)),
    (dist.Weibull(3, 2), stats.weibull_min(3, 0, 2)),
    (dist.Poisson(40), stats.poisson(40)),
    (dist.NegativeBinomial(6, 2), stats.nbinom(2, 0.25)),
    (dist.Binomial(9, 0.3), stats.binom(9, 0.3)),
    (dist.BetaBinomial(9, 2, 3), stats.betabinom(9, 2, 3)),
    (dist.Truncated(dist.Normal(0, 1), 0.5, 3), stats.truncnorm(0.5, 3)),
]
NEW = [
    (dist.SkewNormal(1, 2, 4), stats.skewnorm(4, 1, 2)),
    (dist.SkewNormal(1, 2, -0.3), stats.skewnorm(-0.3, 1, 2)),
    (dist.VonMises(0, 2.5), stats.vonmises(2.5)),
    (
        dist.GeneralisedGamma(0.3, 0.5, 0.8),
        stats.gengamma(1 / 0.64, 1.6, 0, np.exp(0.3) * 0.64**0.625),
    ),
    (
        dist.GeneralisedGamma(0.3, 0.5, -0.8),
        stats.gengamma(1 / 0.64, -1.6, 0, np.exp(0.3) / 0.64**0.625),
    ),
    (dist.GeneralisedGamma(0.3, 0.5, 0), stats.lognorm(0.5, 0, np.exp(0.3))),
    *(
        (dist.COMPoisson((x := com_poisson(*pair)).mean(), pair[1]), x)
        for pair in ((0.4, 0.3), (5, 3))
    ),
    (dist.COMPoisson(log_mean=np.log(7), nu=1), stats.poisson(7)),
    (dist.Ordinal([-1, 0.2, 2], 0.4), ordinal(special.expit)),
    (dist.Ordinal([-1, 0.2, 2], 0.4, link="probit"), ordinal(special.ndtr)),
    (dist.Ordinal([-1, 0.2, 2], 0.4, link="cloglog"), ordinal(stats.gumbel_l.cdf)),
    (
        dist.Hurdle(dist.Poisson(2), 0.05),
        listed(np.log([0.05, *0.95 * stats.poisson(2).pmf(range(1, 60)) / -np.expm1(-2)])),
    ),
    (
        dist.Censored(dist.Poisson(4), 2, 4),
        stats.rv_discrete(values=([2, 3, 4], np.diff([0, *stats.poisson(4).cdf([2, 3]), 1]))),
    ),
    (
        dist.Mixture([dist.Poisson(1), dist.Poisson(20)], [0.3, 0.7]),
        listed(np.log(stats.poisson.pmf(np.arange(90)[:, None], [1, 20]) @ [0.3, 0.7])),
    ),
    (
        dist.Mixture([dist.Normal(-3, 1), dist.Normal(4, 0.5)], [0.3, 0.7]),
        stats.Mixture(
            [stats.Normal(mu=-3, sigma=1), stats.Normal(mu=4, sigma=0.5)], weights=[0.3, 0.7]
        ),
    ),
]


def name_of(value):
    return getattr(value, "name", "") if isinstance(value, dist.Distribution) else ""


def ppf_of(peer):
    return getattr(peer, "ppf", None) or peer.icdf


@pytest.mark.parametrize(("ours", "peer"), PEERS + NEW, ids=name_of)
def test_quantiles_are_scipys(ours, peer):
    shares = SHARES[1:-1] if (ours, peer) in NEW else SHARES
    np.testing.assert_allclose(ours.ppf(shares), ppf_of(peer)(shares), 1e-7, 1e-12)
    assert np.isnan(ours.ppf([-0.1, 1.1, np.nan])).all()
    low, high = ours.ppf([0, 1])
    assert low <= ours.ppf(1e-9) <= ours.ppf(1 - 1e-9) <= high and ours.cdf(high) == pytest.approx(
        1
    )


@pytest.mark.parametrize(("ours", "peer"), NEW, ids=name_of)
def test_the_density_the_cdf_and_draws_are_scipys(ours, peer):
    x = ppf_of(peer)(SHARES[1:-1])
    np.testing.assert_allclose(
        ours.logpdf(x), (peer.logpmf if ours.discrete else peer.logpdf)(x), 1e-10
    )
    np.testing.assert_allclose(ours.cdf(x), peer.cdf(x), 1e-9)
    draws = ours.sample(0, 4000)
    np.testing.assert_allclose((draws[:, None] <= x).mean(axis=0), peer.cdf(x), atol=0.025)
    assert np.isnan(ours.cdf(np.nan)) and ours.cdf([-np.inf, np.inf]) == pytest.approx([0, 1])
    assert not ours.discrete or (ours.ppf(ours.cdf(x[:-1])) == x[:-1]).all() or ours.cdf(x[-2]) == 1


MAKERS = {
    "StudentT": lambda a, b: dist.StudentT(4 * a, 0, b),
    "Gamma": lambda a, b: dist.Gamma(a, rate=b),
    "InverseGamma": lambda a, b: dist.InverseGamma(a, b),
    "Beta": dist.Beta,
    "Weibull": dist.Weibull,
    "LogNormal": dist.LogNormal,
    "SkewNormal": lambda a, b: dist.SkewNormal(0, b, a),
    "GeneralisedGamma": lambda a, b: dist.GeneralisedGamma(0, b, a),
    "VonMises": dist.VonMises,
    "Truncated": lambda a, b: dist.Truncated(dist.Normal(a, b), 0),
    "Mixture": lambda a, b: dist.Mixture([dist.Normal(a, 1), dist.Gamma(2, rate=b)], [0.4, 0.6]),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("z", [0.0, 1.2])
def test_a_traced_quantile_undoes_the_cdf_to_third_order(make, z):
    def round_trip(a, b, z):
        return special.ndtri(make(a, b).cdf(make(a, b).ppf(special.ndtr(z)))) + a * b * z**3

    assert_matches_mpmath(
        round_trip, lambda a, b, z: z + a * b * z**3, [0.8, 1.3, z], atol=1e-7, digits=20
    )


def test_skewed_tails_hold_far_out():
    def tail(z, shape):
        def density(t):
            return mp.npdf(z - t) * mp.ncdf(shape * (z - t)) / (mp.npdf(z) * mp.ncdf(shape * z))

        scaled = mp.quad(density, [0, *10.0 ** np.arange(-6, 3)])
        return float(mp.log(2 * scaled * mp.npdf(z) * mp.ncdf(shape * z)))

    for z, shape in ((-30, 0.5), (-3, 40), (-8, -1000), (0.01, 300)):
        assert dist.SkewNormal(0, 1, shape).log_tail(np.float64(z), False) == pytest.approx(
            tail(z, shape), 1e-9
        )
    own = dist.VonMises(1.0, 1e6)
    assert own.cdf(0.997) == pytest.approx(special.ndtr(-3), 1e-5)
    assert own.log_tail(np.float64(0), False) == pytest.approx(
        own.logpdf(0) - np.log(1e6 * np.sin(1)), 1e-9
    )


@pytest.mark.parametrize("q", [0.0, 1e-9, -0.0019, 0.0021, 0.13, -0.15, 3.0])
def test_the_generalised_gamma_is_smooth_through_the_lognormal(q):
    def exact(x, q):
        a, w = 1 / (q := q + mp.mpf(1e-12)) ** 2, mp.log(x) / mp.mpf(0.6)
        return (
            mp.log(abs(q) / x / mp.mpf(0.6))
            + a * mp.log(a)
            - mp.loggamma(a)
            + a * (q * w - mp.exp(q * w))
        )

    assert_matches_mpmath(
        lambda x, q: dist.GeneralisedGamma(0, 0.6, q).logpdf(x),
        exact,
        [2.0, q],
        rtol=1e-6,
        atol=1e-9,
    )
    own = dist.GeneralisedGamma(0, 0.6, q)
    above = integrate.quad(lambda x: np.exp(own.logpdf(x)), 2, np.inf, epsabs=0, epsrel=1e-12)[0]
    assert 1 - own.cdf(2.0) == pytest.approx(above, 1e-8)


def test_com_poisson_has_its_mean_over_its_range():
    rng = np.random.default_rng(0)
    for mean, nu in 10 ** rng.uniform([-6, -2.5], [4, 2], (60, 2)):
        counts = np.arange(mean + 400 + 45 * min(np.sqrt(mean / nu), mean) + 20 / nu)
        mass = np.exp((own := dist.COMPoisson(mean, nu)).logpdf(counts))
        assert (mass.sum(), mass @ counts) == pytest.approx((1, mean), 1e-8)
        k = int(mean)
        assert own.cdf(k) == pytest.approx(mass[: k + 1].sum(), 1e-8)
    assert dist.COMPoisson(1e6, 1).logpdf(1e6 + 900) == pytest.approx(
        stats.poisson.logpmf(1e6 + 900, 1e6), 1e-8
    )
    np.testing.assert_equal(dist.COMPoisson(0, 2).logpdf([0, 1]), [0, -np.inf])


@pytest.mark.parametrize(
    "logpdf",
    [
        lambda a, b: dist.COMPoisson(900 * a, b).logpdf(700.0),
        lambda a, b: dist.Censored(dist.COMPoisson(5 * a, b), upper=7).logpdf([3.0, 7.0]).sum(),
        lambda a, b: dist.Hurdle(dist.COMPoisson(a, b), a / 2).logpdf([0.0, 2.0]).sum(),
        lambda a, b: dist.Hurdle(dist.Tweedie(a, b, 1.5), a / 2).logpdf([0.0, 2.0]).sum(),
        lambda a, b: dist.Censored(dist.SkewNormal(a, 1, b), 0, 3).logpdf([0.0, 1.0, 3.0]).sum(),
        lambda a, b: dist.Ordinal([a, b, 3.0], a * b, link="probit").logpdf(np.arange(4)).sum(),
        lambda a, b: dist.VonMises(a, b - 1).logpdf(2.0) + dist.VonMises(a, 40 * b).logpdf(5.0),
        lambda a, b: (
            dist.Mixture([dist.Normal(a, 1), dist.Gamma(b, rate=1)], [a, 1 - a])
            .logpdf([-1.0, 2.0])
            .sum()
        ),
        lambda a, b: dist.LogisticNormal([a, b, 1.0], b).logpdf([0.2, 0.3, 0.5]),
    ],
)
def test_derivatives_are_those_of_the_plain_density(logpdf):
    point = np.array([0.8, 1.3])
    found = taped_derivatives(logpdf, point)
    assert found[()] == pytest.approx(logpdf(*point), 1e-12)
    for key in ((), (0,), (1,), (0, 0), (1, 1)):
        slopes = central_differences(
            lambda x, key=key: taped_derivatives(logpdf, x).get(key, 0.0), point, 1e-3
        )
        np.testing.assert_allclose(
            [found.get(tuple(sorted((*key, k))), 0) for k in (0, 1)], slopes, 1e-6, 1e-6
        )


def test_a_value_at_a_limit_stands_for_all_beyond_it():
    own, peer = dist.Censored(dist.Normal(1, 2), [0, -np.inf, 0, 0], 3), stats.norm(1, 2)
    expected = [peer.logcdf(0), peer.logpdf(0), peer.logsf(3), -np.inf]
    np.testing.assert_allclose(own.logpdf([0, 0, 3, 4]), expected)
    np.testing.assert_allclose(own.cdf([-1, -1, 3, 0]), [0, peer.cdf(-1), 1, peer.cdf(0)])
    np.testing.assert_allclose(own.ppf(0.1), [0, peer.ppf(0.1), 0, 0])


def test_a_mass_at_zero_outweighs_a_density_there():
    tweedie = dist.Tweedie(1, 2, 1.5)
    own = dist.Mixture([tweedie, dist.Exponential(1)], [0.3, 0.7])
    assert own.logpdf(0) == pytest.approx(np.log(0.3) + tweedie.logpdf(0))
    assert dist.Hurdle(dist.Gamma(2, rate=1), 0.3).logpdf([0, 1]) == pytest.approx(
        np.log([0.3, 0.7 / np.e])
    )


def test_the_logistic_normal_is_that_of_its_log_ratios():
    p, x, cov = (
        np.array([0.2, 0.3, 0.5]),
        np.array([0.1, 0.5, 0.4]),
        0.3 * 0.5 ** abs(np.subtract.outer(*[range(3)] * 2)),
    )
    contrast = np.array([[1, 0, -1], [0, 1, -1]])
    for given, whole in (
        ({"cov": cov}, cov),
        ({"sd": 0.4}, 0.16 * np.eye(3)),
        ({"cov": contrast @ cov @ contrast.T}, cov),
    ):
        own, peer = (
            dist.LogisticNormal(p, **given),
            stats.multivariate_normal(contrast @ np.log(p), contrast @ whole @ contrast.T),
        )
        assert own.logpdf(x) == pytest.approx(peer.logpdf(contrast @ np.log(x)) - np.log(x).sum())
        np.testing.assert_allclose(
            np.cov(contrast @ np.log(own.sample(0, 9000)).T), peer.cov, atol=0.02
        )


OF_STATES = {
    "censored": lambda u: dist.Censored(dist.Normal(u, 0.5), -0.4, 0.6),
    "censored counts": lambda u: dist.Censored(dist.Poisson(log_mean=1.5 + u), 2, 7),
    "COM-Poisson": lambda u: dist.COMPoisson(log_mean=1 + u, nu=2.0),
    "hurdle": lambda u: dist.Hurdle(dist.Poisson(log_mean=1 + u), special.expit(-u - 1)),
    "delta gamma": lambda u: dist.Hurdle(dist.Gamma(3, scale=np.exp(u)), 0.3),
    "mixture": lambda u: dist.Mixture(
        [dist.Normal(u - 6, 0.8), dist.Normal(u + 6, 0.5)], [0.4, 0.6]
    ),
    "ordinal": lambda u: dist.Ordinal([-2, -1.9, 0, 0.2, 1.5, 1.6], u),
    "generalised gamma": lambda u: dist.GeneralisedGamma(u, 0.6, -0.5),
    "skew normal": lambda u: dist.SkewNormal(u, 1.0, 2.0),
    "von Mises": lambda u: dist.VonMises(2.8 + 0.5 * u, 3.0),
}


def fitted(make, y, sd=0.4):
    def nll(p, y):
        return rl.latent(p.u, dist.Normal(0.0, sd)) + rl.observe("y", y, make(p.u))

    return rl.Model(nll, {"u": np.zeros(len(y))}, y, random=["u"]).fit()


@pytest.mark.parametrize("make", OF_STATES.values(), ids=OF_STATES)
def test_one_step_shares_are_those_of_the_exact_integral(make):
    y = make(np.random.default_rng(0).normal(0, 0.4, 12)).sample(1).astype(float)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    below = (weights / weights.sum()) @ make(0.4 * nodes[:, None]).cdf(y)
    for method in ("generic", "gaussian"):
        shares = predictive_shares(fitted(make, y), ["y"], method=method)["y"]
        np.testing.assert_allclose(
            shares[:, :2].sum(axis=1), below, atol=0.008 if method == "generic" else 0.06
        )


@pytest.mark.parametrize(
    "make",
    [*OF_STATES.values(), lambda u: dist.LogisticNormal(np.exp(u[:, None] * [1, 0, -1]), 0.5)],
    ids=[*OF_STATES, "logistic normal"],
)
def test_residuals_of_simulated_data_are_standard_normal(make):
    fit = fitted(make, make(np.zeros(600)).sample(0))
    residuals = rl.residuals(fitted(make, rl.simulate(fit, 1)["y"]), "y", 2, method="one_draw")
    assert np.isfinite(residuals).sum() >= 600
    assert stats.kstest(residuals[np.isfinite(residuals)], "norm").pvalue > 0.01


def test_a_mixture_of_angles_has_the_same_residuals_however_they_are_written():
    def residuals(y, other):
        def nll(p, _):
            return rl.observe("y", y, dist.Mixture([dist.VonMises(p.a, 8), other], [0.6, 0.4]))

        return rl.residuals(rl.Model(nll, {"a": 3.0}).fit(), "y", 0)

    y, other = np.array([2.9, -3.0, 2.6, -1.2, -0.4]), dist.VonMises(-1, 3)
    np.testing.assert_allclose(residuals(y % (2 * np.pi), other), residuals(y, other), atol=1e-6)
    with pytest.raises(rl.ModelError, match="only a part of it goes round"):
        residuals(y % (2 * np.pi), dist.Normal(5, 1))


class Signed(dist.Distribution):
    discrete, support = True, (-np.inf, np.inf)

    def logpdf(self, x):
        return -abs(x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a: dist.Censored(dist.Normal(0, 1), a), "limit of Censored depends"),
        (lambda a: dist.Censored(dist.Normal(a, 1), 2, 1), "Censored has lower = 2 above"),
        (lambda a: dist.Censored(dist.Normal(a, 1), 2), "as np.clip does"),
        (lambda a: dist.Censored(dist.Poisson(a), 0.5), "not a whole number"),
        (
            lambda a: dist.Truncated(dist.Censored(dist.Normal(a, 1), 0)),
            "cannot be made from a Censored",
        ),
        (lambda a: dist.COMPoisson(a), "needs a nu"),
        (lambda a: dist.Hurdle(Signed(), a), "negative values too"),
        (lambda a: dist.Mixture(dist.Normal(a, 1), 1), "list of distributions"),
        (lambda a: dist.Mixture([dist.Normal(a, 1)] * 2, a), "weights of shape"),
        (
            lambda a: dist.Mixture([dist.Normal(a, 1), dist.Poisson(a)], [0.5, 0.5]),
            "some that are continuous",
        ),
        (lambda a: dist.Mixture([dist.Normal(a, 1)] * 2, [a, 1]), "out of its range"),
        (lambda a: dist.Mixture([dist.Normal(0, 1)] * 2, [1, 1]).sample(), "must add up to 1"),
        (lambda a: dist.Ordinal([a, a]), "do not increase"),
        (lambda a: dist.Ordinal([1, 0]).sample(), "do not increase"),
        (lambda a: dist.Ordinal(a), "have shape"),
        (lambda a: dist.Ordinal([a], link="log"), "Give one of logit"),
        (lambda a: dist.LogisticNormal([a, 1], cov=np.eye(4)), "2 categories, and a covariance"),
        (lambda a: dist.LogisticNormal([a, 1], [1, 1, 1]), "an sd of shape"),
        (lambda a: dist.Truncated(dist.VonMises(a, 1), 0, 5), "beyond ±π"),
        (lambda a: rl.observe("angle", 4.0, dist.Censored(dist.VonMises(a, 1), 0)), "−π to π"),
        (lambda a: dist.Poisson(a).ppf(0.5), "flat in places"),
        (lambda a: rl.observe("angle", 90.0, dist.VonMises(a, 1)), "np.radians converts"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(rl.ModelError, match=message):
        rl.Model(lambda p, y: rl.observe("y", y, make(p.a)), {"a": 0.5}, 1.0)


def test_the_sd_of_a_logistic_normal_broadcasts_with_its_shares():
    p, sd, x = np.array([0.2, 0.3, 0.5]), np.array([0.3, 0.6, 1.0]), np.eye(3) / 2 + 1 / 6
    by_category = dist.LogisticNormal(p, cov=np.diag(sd**2)).logpdf(x)
    by_row = [
        dist.LogisticNormal(p, cov=s * s * np.eye(3)).logpdf(row)
        for s, row in zip(sd, x, strict=True)
    ]
    np.testing.assert_allclose(dist.LogisticNormal(p, sd).logpdf(x), by_category)
    np.testing.assert_allclose(dist.LogisticNormal(p, sd[:, None]).logpdf(x), by_row)


@pytest.mark.parametrize("rounded", [np.float32, lambda y: np.exp(np.log(y)), lambda y: y - 1e-17])
def test_a_value_is_at_its_limit_but_for_rounding(rounded):
    def nll(p, y):
        return rl.observe("y", y, dist.Censored(dist.LogNormal(p.m, 1), 0.1))

    fit, peer = rl.Model(nll, {"m": 0}, rounded(np.array([0.1, 0.1, 0.5]))).fit(), stats.lognorm
    exact = peer(1, scale=np.exp(fit.estimate["m"]))
    assert fit.nll == pytest.approx(-2 * exact.logcdf(0.1) - exact.logpdf(0.5))
    assert predictive_shares(fit, ["y"])["y"][0, 1] == pytest.approx(exact.cdf(0.1))


@pytest.mark.parametrize(
    "make",
    [
        lambda m: dist.Censored(dist.Normal(m, 1), 1),
        lambda m: dist.Hurdle(dist.LogNormal(0, 1), special.expit(m)),
    ],
)
def test_a_year_that_is_all_censored_or_has_no_zeros_is_separation(make):
    y = [[1, 1, 1], [1, 2, 3]] if isinstance(make(0), dist.Censored) else [[1, 1, 1], [0, 2, 3]]
    with pytest.warns(rl.ConvergenceWarning, match=r"m\[0\] runs away.*separation"):
        fit = rl.Model(lambda p, y: rl.observe("y", y, make(p.m[:, None])), {"m": [0, 0]}, y).fit()
    assert not fit.converged


def test_residuals_follow_the_component_that_explains_each_value():
    def mixed(line):
        return dist.Mixture([dist.Poisson(np.exp(line + k)) for k in (1, 5)], [0.6, 0.4])

    def nll(p, y):
        return rl.latent(p.u, dist.Normal(0, 0.5)) + rl.observe("y", y, mixed(p.u[:, None]))

    rng, z = np.random.default_rng(0), np.linspace(-4, 4, 4001)
    y = mixed(rng.normal(0, 0.5, (4, 1))).sample(rng, (4, 5))
    shares = predictive_shares(rl.Model(nll, {"u": np.zeros(4)}, y, random=["u"]).fit(), ["y"])["y"]
    for values, found in zip(y, shares, strict=True):
        logs = -2 * z**2
        for value, (below, at, _) in zip(values, found, strict=True):
            assert below + at == pytest.approx(
                special.softmax(logs) @ mixed(z).cdf(value), abs=0.02
            )
            logs = logs + mixed(z).logpdf(value)
