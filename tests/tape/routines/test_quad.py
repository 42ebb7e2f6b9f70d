"""`rl.quad`, against closed forms and mpmath."""

import mpmath as mp
import numpy as np
import pytest
from scipy import special

import relaplace as rl
from relaplace import dist
from tests.helpers import assert_matches_mpmath, replay_of

INF = np.inf


def density(distribution):
    return lambda x: np.exp(distribution.logpdf(x))


@pytest.mark.parametrize(
    ("f", "a", "b", "expected", "tolerance"),
    [
        (np.sin, 0, np.pi, 2, 1e-14),
        (np.sin, np.pi, 0, -2, 1e-14),
        (np.sin, 1, 1, 0, 0),
        (lambda x: 3.0, 1, 2, 3, 1e-14),
        (lambda x: 1 / (1 + x * x), -INF, INF, np.pi, 1e-13),
        (lambda x: x**-1.5, 1, INF, 2, 1e-9),
        (np.exp, -INF, 2, np.exp(2), 1e-13),
        (np.exp, 2, -INF, -np.exp(2), 1e-13),
        (np.log, 0, 1, -1, 1e-10),
        (lambda x: x**-0.9, 0, 1, 10, 1e-8),
        (lambda x: 1 / np.sqrt(1 - x * x), -1, 1, np.pi, 1e-7),
        (lambda x: abs(x - 0.3), -1, 1, 1.09, 1e-10),
        (lambda x: np.where(x > 0.123, 1.0, 0.0), 0, 1, 0.877, 1e-10),
        (lambda x: np.where(x > 0.9995, 1.0, 0.0), 0, 1, 0.0005, 1e-8),
        (lambda x: np.cos(200 * x) * np.exp(-x), 0, INF, 1 / 40001, 1e-7),
        (lambda x: np.exp(-1e15 * x), 0, 1, 1e-15, 1e-10),
        (lambda x: np.exp(x) ** 3 * np.exp(-np.exp(x)), -INF, INF, 2, 1e-12),  # with 0 · ∞ far out
        (lambda x: x * np.exp(-x * x), -INF, INF, 0, 1e-13),
        (
            lambda x: rl.quad(lambda y: np.exp(-x * y), 0, x),
            0,
            1,
            (np.euler_gamma + special.exp1(1)) / 2,
            1e-12,
        ),
    ],
)
def test_an_integral_is_its_closed_form(f, a, b, expected, tolerance):
    assert rl.quad(f, a, b) == pytest.approx(
        expected, rel=tolerance, abs=tolerance * (not expected)
    )


@pytest.mark.parametrize(("centre", "width"), [(1e3, 10), (2e3, 40), (1e5, 1e3), (1e9, 1e7)])
def test_a_far_peak_is_found_though_it_is_no_exponential(centre, width):
    def chance_of_bin(x):
        z = (x - centre) / width
        return (special.ndtr(z + 1) - special.ndtr(z - 1)) / (2 * width)

    for low, high in (0, INF), (-INF, INF), (0, 100 * centre):
        assert rl.quad(chance_of_bin, low, high) == pytest.approx(1, rel=1e-9)
    assert rl.quad(lambda x: 0 * x, -INF, INF) == 0


def test_a_density_integrates_to_one_in_any_units():
    rng = np.random.default_rng(0)
    scale = 10 ** rng.uniform(-8, 9, 400)
    centre, shape = scale * rng.choice([0, 1, -30, 3000], 400), 10 ** rng.uniform(-0.7, 4, 400)
    for own, low in (
        (dist.Normal(centre, scale), -INF),
        (dist.StudentT(3, centre, scale), -INF),
        (dist.Logistic(centre, scale), -INF),
        (dist.Gamma(shape, scale=scale), 0),
        (dist.LogNormal(np.log(scale), shape**-0.5), 0),
        (dist.Weibull(np.sqrt(shape), scale), 0),
    ):
        np.testing.assert_allclose(rl.quad(density(own), low, INF), 1, 1e-8, err_msg=own.name)


def test_a_narrow_peak_is_found_beside_a_wide_one():
    def f(x):
        return density(dist.Normal(0, 1))(x) + density(dist.Normal(np.array([0.7, 900]), 1e-4))(x)

    np.testing.assert_allclose(rl.quad(f, -INF, INF), 2, 1e-8)


def test_an_integral_is_right_to_third_order():
    def found(mean, sd):
        return np.log(
            rl.quad(lambda u: special.expit(mean + sd * u) ** 3 * np.exp(-u * u / 2), -INF, INF)
        )

    def exact(mean, sd):
        terms = (
            mp.exp(-u * u / 2) / (1 + mp.exp(-mean - sd * u)) ** 3 for u in mp.linspace(-12, 12, 97)
        )
        return mp.log(mp.fsum(terms) / 4)

    assert_matches_mpmath(found, exact, [-0.4, 0.9], digits=25)


@pytest.mark.parametrize(
    ("found", "exact"),
    [
        (
            lambda a, b, c: rl.quad(lambda x: np.exp(c * x), a, b),
            lambda a, b, c: (mp.exp(c * b) - mp.exp(c * a)) / c,
        ),
        (
            lambda a, b, c: rl.quad(lambda x: b * np.exp(c * x), a, INF),
            lambda a, b, c: -b * mp.exp(c * a) / c,
        ),
        (
            lambda a, b, c: rl.quad(lambda x: a * np.exp(-c * x), -INF, b),
            lambda a, b, c: -a * mp.exp(-c * b) / c,
        ),
        (
            lambda a, b, c: rl.quad(lambda x: x ** (a - 1) * np.exp(c * b * x), 0, INF),
            lambda a, b, c: mp.gamma(a) / (-c * b) ** a,
        ),
        (  # The equation of Euler and Lotka.
            lambda a, b, c: rl.root(
                lambda r: rl.quad(lambda t: a * b * t * np.exp((c - r) * t), 0, INF) - 1, 0.0
            ),
            lambda a, b, c: mp.sqrt(a * b) + c,
        ),
        (
            lambda a, b, c: rl.quad(lambda x: rl.quad(lambda y: np.exp(c * y), 0, x), a, b),
            lambda a, b, c: (mp.exp(c * b) - mp.exp(c * a)) / c**2 - (b - a) / c,
        ),
        (
            lambda a, b, c: rl.quad(lambda x: rl.root(lambda y: np.exp(c * y) - a * x, 0.0), 1, b),
            lambda a, b, c: (b * mp.log(a * b) - b - mp.log(a) + 1) / c,
        ),
    ],
)
def test_limits_and_inner_routines_have_their_derivatives(found, exact):
    assert_matches_mpmath(found, exact, [0.6, 1.7, -0.8], rtol=1e-7, atol=1e-9, digits=30)


@pytest.mark.parametrize("n", [5, 3000])
def test_derivatives_mix_fixed_and_random_leaves(n):
    def mean(theta, u):
        return rl.quad(lambda x: np.exp(u + theta[0] * x - x * x / 2), -INF, INF)

    def exact(theta, u):
        return np.exp(u + theta[0] ** 2 / 2) * np.sqrt(2 * np.pi)

    point = [0.7], np.random.default_rng(0).normal(size=n)
    pair = [replay_of(lambda t, u, x=x: np.log1p(x(t, u)).sum(), *point) for x in (mean, exact)]
    assert len(pair[0].program.rows) == n
    np.testing.assert_allclose(*(x.pull(hessian=np.ones(n)) for x in pair), 1e-9, 1e-12)
    np.testing.assert_allclose(*(x.pull_fixed() for x in pair), 1e-9)


def test_a_mixture_by_quad_is_the_negative_binomial():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(12), 8)
    y = rng.negative_binomial(3, 3 / (3 + np.exp(2 + rng.normal(0, 0.7, 12)[group])))

    def mixed(mean, size):
        rate = dist.Gamma(size, rate=size)
        return np.log(
            rl.quad(lambda x: np.exp(rate.logpdf(x) + dist.Poisson(mean * x).logpdf(y)), 0, INF)
        )

    def fitted(logpdf):
        def nll(p, _):
            effects = rl.latent(p.u, dist.Normal(0.0, np.exp(p.log_sd)))
            return effects - logpdf(np.exp(p.mean + p.u[group]), np.exp(p.log_size)).sum()

        start = {"mean": 0, "log_sd": 0, "log_size": 0, "u": np.zeros(12)}
        return rl.Model(nll, start, random=["u"]).fit()

    fit, exact = (
        fitted(mixed),
        fitted(lambda mean, size: dist.NegativeBinomial(mean, size).logpdf(y)),
    )
    assert fit.nll == pytest.approx(exact.nll, abs=1e-8)
    np.testing.assert_allclose(*(x.summary()[["estimate", "se"]] for x in (fit, exact)), 1e-4, 1e-6)


def test_limits_may_differ_by_element():
    a, b = np.array([0.0, 1.0, -INF]), np.array([[2.0], [INF]])
    expected = special.ndtr(b) - special.ndtr(a)
    np.testing.assert_allclose(rl.quad(density(dist.Normal(0, 1)), a, b), expected, 1e-12)
    replay = replay_of(
        lambda t, _: rl.quad(density(dist.Normal(0, 1)), np.where(a == 1, t[0], a), b),
        [3.0],
        [],
        hessian=False,
    )
    np.testing.assert_allclose(replay.at(np.ones(1)).outputs(), expected.ravel(), 1e-12)


def test_a_step_that_moves_is_refused_and_a_kink_only_where_it_matters():
    def kinked(a):
        return rl.quad(lambda x: np.maximum(x - a, 0.0), 0, 1)

    def stepped(p, _):
        return rl.quad(lambda x: np.where(x > p.a, x, 0.0), 0, 1)

    with pytest.raises(rl.ModelError, match=r"a step or a kink in f, at x = 0.3, that moves"):
        rl.Model(stepped, {"a": 0.3})
    with pytest.raises(rl.ModelError, match="a step or a kink"):
        rl.Model(lambda p, _: kinked(p.a), {"a": 0.3}, random=["a"])
    assert rl.Model(lambda p, _: kinked(p.a), {"a": 0.3}).gradient([0.4]) == pytest.approx(-0.6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rl.quad(lambda x: 1 / x, 0, 1), "did not converge near"),
        (lambda: rl.quad(lambda x: 1 / x, 1, INF), "did not converge near"),
        (lambda: rl.quad(lambda x: 1 / (x - 0.3), 0, 1), "did not converge near x = 0.3"),
        (lambda: rl.quad(np.sin, 0, INF), "did not converge"),
        (lambda: rl.quad(np.exp, 0, INF), "infinite or NaN at x"),
        (
            lambda: rl.quad(lambda x: np.sqrt(x + np.array([2, 0])), -1, 1),
            r"element \[1\]: .*NaN at x = -",
        ),
        (lambda: rl.quad(lambda x: np.sqrt(x) * np.exp(-x * x), -INF, INF), "NaN at x"),
        (lambda: rl.quad(lambda x: x * np.nan, 0, INF), "NaN at x"),
        (lambda: rl.quad(np.sin, 0, np.nan), "a limit that is NaN"),
        (lambda: rl.quad(lambda x: x.sum() * x, 0, np.ones(2)), "another element's x"),
        (lambda: rl.quad(np.sin, np.zeros(3), np.ones(2)), "the limits have shapes"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(rl.ModelError, match=message):
        call()


def test_too_many_random_leaves_are_refused():
    def nll(p, _):
        return rl.quad(lambda x: np.sin(x * p.u).sum(), 0, 1)

    with pytest.raises(rl.ModelError, match="takes 40 values that depend on random effects"):
        rl.Model(nll, {"u": np.zeros(40)}, random=["u"])
