"""Parameters at the end of their range: the verdict, and what is said to be happening."""

import numpy as np
import pytest
from scipy import special, stats

import relaplace as rl
from relaplace import dist
from tests.examples import quietly
from tests.mixed import regression, said

N, RNG = dist.Normal, np.random.default_rng(0)
GROUP, TIME = np.divmod(np.arange(60), 5)
NOISE, EFFECTS = RNG.normal(size=60), RNG.normal(size=12)
LEVEL = NOISE - np.bincount(GROUP, NOISE)[GROUP] / 5  # no group's mean differs
SLOPE = np.bincount(GROUP, LEVEL * (TIME - 2))[GROUP] / 10 * (TIME - 2)
FLAT = LEVEL - SLOPE  # nor does its slope
ONES = np.ones((60, 1))


def fitted(nll, start, **options):
    random = start.keys() & {"u", "v"}
    return quietly(rl.Model(lambda p, _: nll(p), start, random=random, **options).fit)


SCALES = {
    "log": (np.exp, 0.0, None),
    "log variance": (lambda s: np.exp(s / 2), 0.0, None),
    "log precision": (lambda s: np.exp(-s / 2), 0.0, None),
    "softplus": (lambda s: np.logaddexp(0, s), 0.0, None),
    "sd": (lambda s: s, 1.0, None),
    "bounded sd": (lambda s: s, 1.0, {"s": (0, None)}),
    "variance": (np.sqrt, 1.0, None),
}


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("between", [0, 1])
def test_a_variance_is_found_or_is_zero_on_any_scale_and_in_any_units(scale, unit, between):
    (sd, start, bounds), y = SCALES[scale], unit * (10 + LEVEL + between * EFFECTS[GROUP])

    def nll(p):
        return rl.latent(p.u, N(0, sd(p.s))) + rl.observe("y", y, N(p.m + p.u[GROUP], np.exp(p.e)))

    fit = fitted(nll, {"m": 0, "e": 0, "s": start, "u": np.zeros(12)}, bounds=bounds)
    within = LEVEL @ LEVEL / (48 if between else 60)
    total = 5 * EFFECTS.var() if between else within
    exact = 30 * (np.log(2 * np.pi * unit**2) + 1) + 24 * np.log(within) + 6 * np.log(total)
    assert fit.converged and fit.nll == pytest.approx(exact, abs=1e-4)
    assert fit.se["m"] == pytest.approx(unit * np.sqrt(total / 60), rel=1e-3)
    assert said(fit) == ({} if between else {"limit": ["s"]})
    assert between or "so a variance goes to zero in the Normal at test_limits" in fit.problems[0]


@pytest.mark.parametrize(
    "effects",
    [
        lambda p: (rl.latent(p.u, N(0, 1)), np.exp(p.s) * p.u),
        lambda p: (0.5 * p.u @ p.u, np.exp(p.s) * p.u),
        lambda p: (0.5 * p.u @ p.u * np.exp(-2 * p.s) + 12 * p.s, p.u),
    ],
)
def test_a_zero_variance_that_no_statement_shows(effects):
    def nll(p):
        cost, added = effects(p)
        return cost + rl.observe("y", LEVEL, N(p.m + added[GROUP], 1))

    fit = fitted(nll, {"m": 0, "s": 0, "u": np.zeros(12)})
    assert fit.converged and said(fit) == {"limit": ["s"]}
    assert "so a variance goes to zero among the random effects u" in fit.problems[0]


LINKS = {
    "unstructured": (lambda r: dist.correlation([r])[0, 1], None),
    "tanh": (np.tanh, None),
    "bounded": (lambda r: r, {"r": (-0.99, 0.99)}),
}


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("between", "zero"), [(0, ["s[0]", "s[1]"])])
def test_a_correlation_beside_variances_of_zero_is_silenced(between, zero, link, unit):
    def nll(p):
        sd, rho = np.exp(p.s), LINKS[link][0](p.r)
        rl.report(rho=rho)
        cov = np.array([[1, rho], [rho, 1]]) * np.outer(sd, sd)
        mean = p.m + p.u[GROUP, 0] + p.u[GROUP, 1] * TIME
        cost = rl.latent(p.u, dist.MultivariateNormal(0, cov))
        return cost + rl.observe("y", unit * FLAT, N(mean, np.exp(p.e)))

    start = {"m": 0, "e": 0, "s": [0, 0], "r": 0, "u": np.zeros((12, 2))}
    fit = fitted(nll, start, bounds=LINKS[link][1])
    assert fit.converged and said(fit) == {"limit": zero, "silenced": ["r"]}
    assert np.isnan(fit.se["rho"]) and fit.se["e"] == pytest.approx(120**-0.5, rel=1e-3)


def test_an_autocorrelation_is_silenced_by_an_sd_on_its_bound():
    def nll(p):
        series = rl.latent(p.u, dist.AR1(np.tanh(p.r), 1))
        return series + rl.observe("y", NOISE, N(p.s * p.u, 10))

    fit = fitted(nll, {"s": 1, "r": 0, "u": np.zeros(60)}, bounds={"s": (0, None)})
    assert fit.converged and said(fit) == {"limit": ["s"], "silenced": ["r"]}


def test_two_variances_that_only_add_up_are_aliased_in_any_units():
    for unit in (1e-6, 1, 1e6):
        fit = regression(unit * NOISE, ONES, group=np.arange(60))
        assert not fit.converged and said(fit) == {"aliased": ["d[0]", "s"]}


EVEN = RNG.binomial(6, 0.5, 60).clip(1)  # less variable than a Poisson, and with no zeros


@pytest.mark.parametrize(
    ("family", "words"),
    [("nbinom", "extra variance goes to zero"), ("inflated", "share of extra zeros vanishes")],
)
def test_counts_that_need_no_more_than_a_poisson(family, words):
    fit = regression(EVEN, ONES, family)
    assert fit.converged and said(fit) == {"limit": ["d[0]"]} and words in fit.problems[0]
    assert fit.nll == pytest.approx(-stats.poisson.logpmf(EVEN, EVEN.mean()).sum())


def test_a_negative_binomial_whose_own_arithmetic_cancels_ends_at_the_poisson():
    def nll(p):
        mean, k = np.exp(p.a), np.exp(p.b)
        gammas = special.gammaln(EVEN + k) - special.gammaln(k) - special.gammaln(EVEN + 1)
        return -np.sum(gammas + k * np.log(k / (k + mean)) + EVEN * np.log(mean / (k + mean)))

    fit = fitted(nll, {"a": 0, "b": 0})
    assert fit.converged and said(fit) == {"limit": ["b"]}
    assert fit.nll == pytest.approx(-stats.poisson.logpmf(EVEN, EVEN.mean()).sum(), abs=1e-3)
    assert fit.se["a"] == pytest.approx(EVEN.sum() ** -0.5, rel=1e-3)


def test_two_shapes_that_grow_together_to_a_binomial():
    y = np.tile([4, 5, 5, 6], 10)
    fit = fitted(lambda p: rl.observe("y", y, dist.BetaBinomial(12, *np.exp(p.a))), {"a": [0, 0]})
    assert fit.converged and said(fit) == {"limit": ["a[0]", "a[1]"]}
    assert fit.nll == pytest.approx(-stats.binom.logpmf(y, 12, 5 / 12).sum(), abs=1e-4)


def test_a_limit_is_not_read_from_a_name():
    """This `log_sd` is the log of a rate of decline, in data that rise."""
    y = 0.1 * TIME + 0.1 * FLAT

    def nll(p):
        return rl.observe("y", y, N(p.rho - np.exp(p.log_sd) * TIME, 1))

    fit = fitted(nll, {"rho": 0, "log_sd": 0})
    assert fit.converged and said(fit) == {"limit": ["log_sd"]}
    assert "variance" not in fit.problems[0] and "correlation" not in fit.problems[0]


def test_a_growth_curve_through_a_straight_line_runs_away():
    age = TIME + 1.0

    def nll(p):
        length = np.exp(p.log_limit) * -np.expm1(-np.exp(p.log_rate) * age)
        return rl.observe("y", 3 * age + 0.1 * age**2 + 0.3 * FLAT, N(length, 1))

    fit = fitted(nll, {"log_limit": 3, "log_rate": -1})
    assert not fit.converged and said(fit) == {"runaway": ["log_limit", "log_rate"]}


def test_a_kink_is_named_and_a_smooth_minimum_with_no_curvature_is_not_called_one():
    assert said(fitted(lambda p: np.abs(NOISE[:59] - p.m).sum(), {"m": 0})) == {"kink": ["m"]}
    assert said(fitted(lambda p: np.hypot(p.m - 1, 1e-14), {"m": 0})) == {"curvature": ["m"]}


def test_a_threshold_between_the_data_is_undetermined():
    fit = fitted(lambda p: np.maximum(np.abs(p.cut) - 1, 0) ** 2, {"cut": 0.3})
    assert not fit.converged and said(fit) == {"undetermined": ["cut"]}


def test_a_minimum_at_the_edge_of_the_domain():
    fit = fitted(lambda p: (2 - p.a) ** 1.5 + 1e-9 * np.sqrt(2 - p.a), {"a": 0})
    assert said(fit) == {"edge": ["a"]} and "2 - p.a" in fit.problems[0]
