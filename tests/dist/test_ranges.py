"""Every density and tail against mpmath, at seeded points over the whole range of each.

An error is measured in roundings of the value and of what rounding the arguments would do to it.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from relaplace import dist
from tests import exact
from tests.exact import assert_within, beta_tails, gamma_tails, log_choose, sensitivity, spread
from tests.helpers import assert_matches_mpmath, replay_of

POINTS, TAILS = 120, 30
SEED = 0


def score(rng, n):
    """Standard deviations from the centre, from very near to very far."""
    return rng.choice([-1, 1], n) * np.where(
        rng.random(n) < 0.5, spread(rng, -0.5, 1, n), spread(rng, -3, 4, n)
    )


def around(rng, variance):
    """A positive factor whose log has about that variance, or lies far in a tail."""
    return np.exp(np.clip(score(rng, len(variance)) * np.sqrt(np.minimum(variance, 9)), -80, 80))


def shapes(rng, n):
    return spread(rng, -8, 9, n)


def located(rng, n):
    loc, scale = rng.normal(size=n) * spread(rng, -9, 9, n), spread(rng, -9, 9, n)
    return loc + scale * score(rng, n), loc, scale


def student(rng, n):
    x, loc, scale = located(rng, n)
    x = np.where(rng.random(n) < 0.1, spread(rng, 9, 280, n), x + 1e-9 * abs(loc))
    return x, spread(rng, -8, 18, n), loc, scale


def lognormal(rng, n):
    meanlog, sd = rng.uniform(-30, 30, n), spread(rng, -6, 2, n)
    return np.exp(meanlog) * around(rng, sd**2), meanlog, sd


def gamma(rng, n):
    a, rate = shapes(rng, n), spread(rng, -20, 20, n)
    return np.maximum(a, 1) / rate * around(rng, 1 / a), a, rate


def inverse_gamma(rng, n):
    x, a, rate = gamma(rng, n)
    return 1 / x, a, rate


def weibull(rng, n):
    k, scale = shapes(rng, n), spread(rng, -20, 20, n)
    return scale * np.exp(np.clip(np.minimum(score(rng, n), 40) / k, -300, 300)), k, scale


def beta(rng, n):
    a, b = shapes(rng, n), shapes(rng, n)
    odds = np.minimum((a + 1) / (b + 1) * around(rng, 1 / a + 1 / b), 1e14)
    return odds / (1 + odds), a, b


def counts(rng, mean, variance):
    return np.floor(np.minimum((mean + 1) * around(rng, variance), 1e15))


def poisson(rng, n):
    mean = spread(rng, -12, 12, n)
    return counts(rng, mean, 1 / mean), mean


def negative_binomial(rng, n):
    mean, size = spread(rng, -12, 12, n), spread(rng, -8, 18, n)
    return counts(rng, mean, 1 / mean + 1 / size), mean, size


def binomial(rng, n):
    trials, logit = np.ceil(spread(rng, 0, 12, n)), rng.uniform(-30, 30, n) * rng.random(n)
    mean = trials * special.expit(-abs(logit))
    rarer = np.minimum(counts(rng, mean, 1 / mean), trials)
    return np.where(logit < 0, rarer, trials - rarer), trials, logit


def beta_binomial(rng, n):
    trials, (share, a, b) = np.ceil(spread(rng, 0, 12, n)), beta(rng, n)
    return np.rint(trials * share), trials, a, b


def tweedie(rng, n):
    mean, squared_cv = spread(rng, -9, 9, n), spread(rng, -10, 8, n)
    power = 1 + special.expit(rng.uniform(-34, 34, n) * rng.random(n))
    x = mean * around(rng, squared_cv) * (rng.random(n) > 0.1)
    return x, mean, squared_cv * mean ** (2 - power), power


def last(function, points):
    """The same points, with a function of the last parameter in its place."""
    return lambda rng, n: (*(drawn := points(rng, n))[:-1], function(drawn[-1]))


def normal_density(x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - mp.log(sd * mp.sqrt(2 * mp.pi))


def gamma_density(x, a, rate):
    return a * mp.log(rate * x) - rate * x - mp.loggamma(a) - mp.log(x)


def poisson_density(x, mean):
    return x * mp.log(mean) - mean - mp.loggamma(x + 1)


def negative_binomial_density(x, mean, k):
    return log_choose(x + k - 1, x) - k * mp.log1p(mean / k) - x * mp.log1p(k / mean)


def binomial_density(x, n, odds):
    return log_choose(n, x) + x * mp.log(odds) - n * mp.log1p(odds)


def binomial_tails(x, n, odds):
    return beta_tails(x + 1, n - x, odds)[::-1] if x < n else (0, -mp.inf)


def hazard_tails(hazard):
    return exact.log1mexp(-hazard), -hazard


def inflated_tails(x, p, mean):
    upper = mp.log1p(-p) + gamma_tails(x + 1, mean)[0]
    return exact.log1mexp(upper), upper


# name: the distribution, its points, how many leading arguments are counts, its density, its tails
CASES = {
    "normal": (
        dist.Normal,
        located,
        0,
        normal_density,
        lambda x, m, s: exact.normal_tails((x - m) / s),
    ),
    "logistic": (
        dist.Logistic,
        located,
        0,
        lambda x, m, s: -2 * mp.log(2 * mp.cosh((x - m) / s / 2)) - mp.log(s),
        lambda x, m, s: (-mp.log1p(mp.exp((m - x) / s)), -mp.log1p(mp.exp((x - m) / s))),
    ),
    "t": (
        dist.StudentT,
        student,
        0,
        lambda x, df, m, s: (
            -(df + 1) / 2 * mp.log1p(((x - m) / s) ** 2 / df)
            - exact.log_beta(df / 2, 0.5)
            - mp.log(s * mp.sqrt(df))
        ),
        lambda x, df, m, s: exact.t_tails(df, (x - m) / s),
    ),
    "lognormal": (
        dist.LogNormal,
        lognormal,
        0,
        lambda x, m, s: normal_density(mp.log(x), m, s) - mp.log(x),
        lambda x, m, s: exact.normal_tails((mp.log(x) - m) / s),
    ),
    "gamma": (
        lambda a, r: dist.Gamma(a, rate=r),
        gamma,
        0,
        gamma_density,
        lambda x, a, r: gamma_tails(a, r * x),
    ),
    "inverse gamma": (
        dist.InverseGamma,
        inverse_gamma,
        0,
        lambda x, a, s: gamma_density(1 / x, a, s) - 2 * mp.log(x),
        lambda x, a, s: gamma_tails(a, s / x)[::-1],
    ),
    "exponential": (
        dist.Exponential,
        lambda rng, n: spread(rng, -100, 100, (2, n)),
        0,
        lambda x, r: mp.log(r) - r * x,
        lambda x, r: hazard_tails(r * x),
    ),
    "weibull": (
        dist.Weibull,
        weibull,
        0,
        lambda x, k, s: mp.log(k / x) + k * mp.log(x / s) - (x / s) ** k,
        lambda x, k, s: hazard_tails((x / s) ** k),
    ),
    "beta": (
        dist.Beta,
        beta,
        0,
        lambda x, a, b: (a - 1) * mp.log(x) + (b - 1) * mp.log1p(-x) - exact.log_beta(a, b),
        lambda x, a, b: beta_tails(a, b, x / (1 - x)),
    ),
    "poisson": (
        dist.Poisson,
        poisson,
        1,
        poisson_density,
        lambda x, m: gamma_tails(x + 1, m)[::-1],
    ),
    "poisson log": (
        lambda a: dist.Poisson(log_mean=a),
        last(np.log, poisson),
        1,
        lambda x, a: poisson_density(x, mp.exp(a)),
        lambda x, a: gamma_tails(x + 1, mp.exp(a))[::-1],
    ),
    "negative binomial": (
        dist.NegativeBinomial,
        negative_binomial,
        1,
        negative_binomial_density,
        lambda x, m, k: beta_tails(x + 1, k, m / k)[::-1],
    ),
    "binomial": (
        dist.Binomial,
        last(special.expit, binomial),
        2,
        lambda x, n, p: binomial_density(x, n, p / (1 - p)),
        lambda x, n, p: binomial_tails(x, n, p / (1 - p)),
    ),
    "binomial logit": (
        lambda n, a: dist.Binomial(n, logit=a),
        binomial,
        2,
        lambda x, n, a: binomial_density(x, n, mp.exp(a)),
        lambda x, n, a: binomial_tails(x, n, mp.exp(a)),
    ),
    "zero inflated": (
        lambda p, m: dist.ZeroInflated(dist.Poisson(m), p),
        lambda rng, n: (
            (drawn := poisson(rng, n))[0] * (rng.random(n) < 0.6),
            special.expit(rng.uniform(-60, 20, n)),
            drawn[1],
        ),
        1,
        lambda x, p, m: mp.log(p * (x == 0) + (1 - p) * mp.exp(poisson_density(x, m))),
        inflated_tails,
    ),
    "beta binomial": (
        dist.BetaBinomial,
        beta_binomial,
        2,
        lambda x, n, a, b: (
            log_choose(n, x) + exact.log_beta(x + a, n - x + b) - exact.log_beta(a, b)
        ),
        None,
    ),
    "tweedie": (dist.Tweedie, tweedie, 0, exact.tweedie, None),
}


def compare(function, expected, points, whole, floor, roundings):
    """Plain, and on the tape with the parameters traced and the counts as data."""
    data = max(whole, 1)
    sizes = np.cumsum([len(each) for each in points[data:]])[:-1]
    scale = floor + abs(expected) + sensitivity(function, points, range(whole))
    with np.errstate(all="ignore"):
        replay = replay_of(
            lambda _, u: function(*points[:data], *np.split(u, sizes)),
            [],
            np.ravel(points[data:]),
            hessian=False,
        )
        for found in function(*points), replay.outputs():
            assert_within(found, expected, scale, roundings, points)


def in_mpmath(function, points):
    with mp.workdps(80):
        return np.array(
            [function(*map(mp.mpf, point)) for point in zip(*points, strict=True)], float
        )


@pytest.mark.parametrize("name", CASES)
def test_a_density_holds_over_its_range(name):
    make, draw, whole, density, _ = CASES[name]
    points = list(draw(np.random.default_rng(SEED), TAILS if name == "tweedie" else POINTS))
    # Up to 10,000, counts take the textbook's formula, whose terms are of the size of n log n.
    count = points[whole - 1] if whole else 0.0
    floor = 20.0 + np.where(count <= 1e4, 3.0 * count, 0.0)
    compare(
        lambda x, *theta: make(*theta).logpdf(x),
        in_mpmath(density, points),
        points,
        whole,
        floor,
        30,
    )


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[-1]])
def test_the_tails_and_the_cdf_hold_over_their_range(name):
    make, draw, whole, _, tails = CASES[name]
    points = np.array(draw(np.random.default_rng(SEED + 1), TAILS))
    # Near the mode of a larger count, mpmath takes seconds.
    points = list(
        points[:, np.minimum(points[0], abs(points[0] - points[1]) if whole == 2 else np.inf) < 3e9]
        if whole
        else points
    )
    lower, upper = in_mpmath(tails, points).T
    for side, expected in ((False, lower), (True, upper)):
        # A log near zero is minus the other tail, and inherits the error of that one's log.
        floor = np.minimum(abs(expected), 1.0) * np.minimum(abs(lower if side else upper), 750.0)
        compare(
            lambda x, *theta, side=side: make(*theta).log_tail(x, side),
            expected,
            points,
            whole,
            floor,
            100,
        )
    floor = np.exp(lower) * abs(lower)
    compare(lambda x, *theta: make(*theta).cdf(x), np.exp(lower), points, whole, floor, 100)


@pytest.mark.parametrize("name", CASES)
def test_the_derivatives_of_a_density_and_its_tails_are_numbers_over_its_range(name):
    make, draw, whole, _, tails = CASES[name]
    points, data = list(draw(np.random.default_rng(SEED + 2), POINTS)), max(whole, 1)
    points = [each[abs(points[0]) < 1e60] for each in points]

    def function(_, u, side):
        distribution = make(
            *points[1:data], *(points[data:] * np.exp(u).reshape(-1, len(points[0])))
        )
        found = (
            distribution.logpdf(points[0])
            if side is None
            else distribution.log_tail(points[0], side)
        )
        return np.where(found > -1e100, found, 0.0).sum()

    for side in (None, False, True) if tails else (None,):
        with np.errstate(all="ignore"):
            replay = replay_of(
                functools.partial(function, side=side), [], np.zeros(np.size(points[data:]))
            )
        for found in (
            replay.gradient(),
            replay.hessian(),
            replay.pull(hessian=np.ones(len(replay.program.rows))),
        ):
            assert np.isfinite(found).all(), side


def test_the_tails_in_mpmath_are_its_own_incomplete_functions():
    with mp.workdps(80):
        a, b, x = mp.mpf(2.5), mp.mpf(0.3), mp.mpf(0.9)
        assert (
            abs(mp.exp(beta_tails(a, b, x / (1 - x))[0]) - mp.betainc(a, b, 0, x, regularized=True))
            < 1e-18
        )
        assert (
            abs(mp.exp(gamma_tails(a, 9 * x)[1]) - mp.gammainc(a, 9 * x, regularized=True)) < 1e-18
        )


def test_the_tails_of_a_beta_binomial_hold_over_their_range():
    rng, density = np.random.default_rng(SEED), CASES["beta binomial"][3]
    points = [np.floor(rng.uniform(0, 12, TAILS)), np.full(TAILS, 12.0), *shapes(rng, (2, TAILS))]
    lower = in_mpmath(
        lambda x, *theta: mp.log(
            mp.fsum(mp.exp(density(mp.mpf(k), *theta)) for k in range(int(x) + 1))
        ),
        points,
    )
    compare(
        lambda x, *theta: dist.BetaBinomial(*theta).log_tail(x, False),
        lower,
        points,
        2,
        1e-55 + 30 * abs(lower),
        100,
    )


@pytest.mark.parametrize("power", [1 + 1e-9, 1.004, 1.02, 1.5, 1.97])
@pytest.mark.parametrize(
    ("x", "mean", "dispersion"),
    [(1e-7, 2.0, 1.0), (3.0, 2.9, 1e7), (21.4, 20.0, 1.0), (45.5, 3.0, 1.5), (2.2, 30.0, 1.0)],
)
def test_the_tails_of_a_tweedie_are_those_of_its_sum(x, mean, dispersion, power):
    with mp.workdps(80):
        expected = exact.tweedie_tails(
            *map(mp.mpf, (x, mean, dispersion, power)), 130 if power > 1.9 else 90
        )
    found = [
        dist.Tweedie(mean, dispersion, power).log_tail(np.float64(x), side)
        for side in (False, True)
    ]
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-12)


@pytest.mark.parametrize("power", [1.002, 1.009, 1.011, 1.5, 2 - 1e-7, 2.0])
@pytest.mark.parametrize("dispersion", [1e-10, 1e-4])
@np.errstate(divide="ignore")
def test_the_tails_of_a_narrow_tweedie_are_the_integrals_of_its_density(power, dispersion):
    tweedie, sd = dist.Tweedie(1.0, dispersion, power), np.sqrt(dispersion)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    for z in (-20.0, -0.3, 0.3, 20.0):
        x, half = np.float64(1 + z * sd), np.sign(z) * sd * (6 if abs(z) < 1 else 1.5)
        integral = special.logsumexp(tweedie.logpdf(x + half * (1 + nodes)), b=weights * abs(half))
        assert tweedie.log_tail(x, z > 0) == pytest.approx(integral, abs=1e-13 / sd)


@pytest.mark.parametrize("name", ["multinomial", "dirichlet", "dirichlet multinomial"])
def test_a_composition_holds_over_its_range(name):
    rng = np.random.default_rng(SEED)
    alpha, n = (
        spread(rng, -4, 0, (3, POINTS)) * spread(rng, -4, 12, POINTS),
        spread(rng, 0, 12, POINTS),
    )
    variance = {"multinomial": 1 / n, "dirichlet": 1 / alpha[0]}.get(name, 1 / n + 1 / alpha[0])
    x = alpha * np.stack([around(rng, variance) for _ in range(3)])
    x = x / x.sum(axis=0)
    if name != "dirichlet":
        x = np.where(np.arange(POINTS) % 2, np.rint(n * x), n * x)

    def function(*given):
        x, alpha = np.stack(given[:3], axis=-1), np.stack(given[3:], axis=-1)
        if name == "dirichlet":
            return dist.Dirichlet(alpha).logpdf(x)
        shares = alpha / alpha.sum(axis=-1, keepdims=True)
        return (
            dist.Multinomial(shares) if name == "multinomial" else dist.DirichletMultinomial(alpha)
        ).logpdf(x)

    def log_beta(values):
        return mp.fsum(map(mp.loggamma, values)) - mp.loggamma(sum(values))

    def density(*given):
        x, alpha = np.array(given[:3]), np.array(given[3:])
        if name == "dirichlet":
            return mp.fdot(alpha - 1, map(mp.log, x / x.sum())) - log_beta(alpha)
        orderings = mp.loggamma(x.sum() + 1) - mp.fsum(map(mp.loggamma, x + 1))
        if name == "multinomial":
            return orderings + mp.fdot(x, map(mp.log, alpha / alpha.sum()))
        return orderings + log_beta(alpha + x) - log_beta(alpha)

    points = [*x, *alpha]
    compare(
        function,
        in_mpmath(density, points),
        points,
        3,
        20.0 + np.where(n <= 1e4 + 2, 3.0 * n, 0.0),
        30,
    )


@pytest.mark.parametrize(
    ("name", "data", "theta"),
    [
        ("poisson", [1e9], [1.00003e9]),
        ("negative binomial", [1e9], [7e8, 4.0]),
        ("negative binomial", [1e9], [1.00003e9, 1e15]),
        ("binomial", [3e8, 1e9], [0.30001]),
        ("binomial", [3.0, 1e12], [2e-12]),
        ("beta binomial", [3e8, 1e9], [2.0, 5.0]),
        ("gamma", [1.00002], [1e9, 1e9]),
        ("beta", [0.25001], [1e9, 3e9]),
        ("t", [1.5], [1e12, 0.3, 2.0]),
    ],
)
def test_a_density_of_large_numbers_is_right_to_third_order(name, data, theta):
    make, _, _, density, _ = CASES[name]
    assert_matches_mpmath(
        lambda *t: make(*data[1:], *(theta * np.exp(np.stack(t)))).logpdf(data[0]),
        lambda *t: density(
            *map(mp.mpf, data), *(each * mp.exp(u) for each, u in zip(theta, t, strict=True))
        ),
        np.zeros(len(theta)),
        rtol=1e-10,
        atol=1e-5 if name in ("gamma", "beta") else 1e-10,
        digits=30,
    )


@pytest.mark.parametrize("logit", [-9.0, 3.0, 12.0, 25.0])
def test_the_slopes_of_a_tweedie_hold_towards_each_end_of_its_power(logit):
    point = [np.log(2.0), np.log(0.7), logit]
    replay = replay_of(
        lambda _, u: dist.Tweedie(np.exp(u[0]), np.exp(u[1]), 1 + special.expit(u[2])).logpdf(2.75),
        [],
        point,
    )
    with mp.workdps(50):

        def density(a, b, c):
            return exact.tweedie(mp.mpf(2.75), mp.exp(a), mp.exp(b), 1 + 1 / (1 + mp.exp(-c)))

        steps = np.eye(3) * mp.mpf(1e-12)
        slopes = [(density(*(point + step)) - density(*(point - step))) / 2e-12 for step in steps]
    np.testing.assert_allclose(replay.gradient(), np.array(slopes, float), rtol=1e-9)


@pytest.mark.parametrize(
    ("limit", "same", "x"),
    [
        (lambda m, end: dist.NegativeBinomial(m, size=end), dist.Poisson, [0.0, 3.0, 2e9]),
        (
            lambda m, end: dist.StudentT(end, m, 2.0),
            lambda m: dist.Normal(m, 2.0),
            [-70.0, 2.5, 3.0],
        ),
        (
            lambda m, end: dist.Tweedie(m, 0.4, 2 - 1 / end),
            lambda m: dist.Gamma(2.5, scale=0.4 * m),
            [1e-9, 3.0, 900.0],
        ),
    ],
)
def test_an_infinite_parameter_gives_the_limit(limit, same, x):
    np.testing.assert_allclose(limit(2.5, np.inf).logpdf(x), same(2.5).logpdf(x), rtol=1e-12)
    np.testing.assert_allclose(limit(2.5, np.inf).cdf(x), same(2.5).cdf(x), rtol=1e-12)
    found, expected = (
        replay_of(lambda _, u, make=make: make(u).logpdf(x).sum(), [], [2.5, 800.0])
        for make in (lambda u: limit(u[0], np.exp(u[1])), lambda u: same(u[0]))
    )
    np.testing.assert_allclose(found.outputs(), expected.outputs(), rtol=1e-12)
    np.testing.assert_allclose(found.gradient(), expected.gradient(), rtol=1e-11)
    assert np.isfinite(found.hessian()).all()
    assert np.isfinite(found.pull(hessian=np.ones(len(found.program.rows)))).all()


def test_the_tweedie_by_shared_ratios_is_its_sum_whichever_threads_ask():
    rng = np.random.default_rng(SEED)
    points = np.column_stack([spread(rng, -3, 1.5, (40, 3)), rng.uniform(1.05, 1.95, 40)])
    points[:, 2] = points[:, 2].clip(0.1)
    with mp.workdps(40):
        expected = [float(exact.tweedie(*map(mp.mpf, each))) for each in points]

    def density(each):
        return dist.Tweedie(*each[1:]).logpdf(np.full(3000, each[0]))

    alone = np.array([density(each) for each in points])
    np.testing.assert_allclose(alone[:, 0], expected, rtol=1e-13, atol=1e-13)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(density, points)), alone)
