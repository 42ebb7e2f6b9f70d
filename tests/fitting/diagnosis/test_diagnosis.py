"""One small failing model for each diagnosis."""

import re

import numpy as np
import pytest
from scipy import special, stats

import relaplace as rl
from relaplace import dist

N = dist.Normal
RNG = np.random.default_rng(0)
Y, X, GROUP = RNG.standard_normal(40), RNG.standard_normal(40), np.arange(40) % 8
LEVEL_Y, LEVEL_X = (each - np.bincount(GROUP, each)[GROUP] / 5 for each in (Y, X))
ZIGZAG = np.where(np.arange(40) % 2, 2.0, -2.0)


def troubled(nll, start, **options):
    """The fit, once its problems are seen to be in the warning and in print."""
    with pytest.warns(rl.ConvergenceWarning) as caught:
        fit = rl.Model(lambda p, _: nll(p), start, random=start.keys() & {"u"}, **options).fit()
    assert str(caught[0].message) == "\n".join(fit.problems)
    assert "".join(fit.problems[0].split()) in "".join(repr(fit).split())
    return fit


def normal(y, mean, log_sd):
    return rl.observe("y", y, N(mean, np.exp(log_sd)))


@pytest.mark.parametrize(
    ("nll", "start", "words"),
    [
        (lambda p: (p.b - 1) ** 2 - p.a, {"a": 0, "b": 0}, "along a."),
        (lambda p: (p.b - 1) ** 2 - np.log(p.a), {"a": 1, "b": 0}, "along a."),
        (lambda p: -normal(Y, p.m, p.log_sd), {"m": 0, "log_sd": 0}, "along log_sd."),
        (lambda p: normal(np.ones(5), p.m, p.log_sd), {"m": 0, "log_sd": 0}, "along log_sd."),
        (lambda p: normal(0.3 + 0.7 * X, p.m + p.b * X, p.s), {"m": 0, "b": 0, "s": 0}, "along s."),
        (
            lambda p: normal(Y, p.v[GROUP], 0) + rl.latent(p.v, N(0, np.exp(p.log_sd))),
            {"log_sd": 0, "v": np.zeros(8)},
            "along log_sd.",
        ),
    ],
)
def test_an_objective_with_no_lower_bound(nll, start, words):
    fit = troubled(nll, start)
    assert "no lower bound" in fit.problems[0] and words in fit.problems[0]
    assert not fit.converged and fit.summary()["se"].isna().all()


def test_an_outer_search_that_meets_the_edge_of_the_domain_names_the_line():
    fit = troubled(lambda p: 0.01 * (3 - p.a) ** 1.5 - p.a + (p.b - 1) ** 2, {"a": 0, "b": 0})
    assert "falling along a," in fit.problems[0] and "(3 - p.a) ** 1.5" in fit.problems[0]
    assert "inner" not in fit.problems[0] and not fit.converged


@pytest.mark.parametrize(
    ("nll", "words"),
    [
        (lambda p: p.a**2 - (p.u**2).sum(), "at the starting values: the objective falls without"),
        (lambda p: p.a**2 + rl.observe("y", [3, 0], dist.Poisson(log_mean=p.u)), "chiefly in u[1]"),
        (lambda p: 50 * (p.a - 5) ** 2 + np.where(p.a > 3, -1, 1) * (p.u**2).sum(), "values of a,"),
    ],
)
def test_an_inner_failure(nll, words):
    fit = troubled(nll, {"a": 0, "u": np.ones(2)})
    assert fit.problems[0].startswith("The inner optimisation") and words in fit.problems[0]


def test_what_the_objective_never_uses():
    fit = troubled(
        lambda p: normal(Y, p.m + p.u[0], 0) + p.u[0] ** 2, {"m": 0, "spare": 1, "u": [0, 0]}
    )
    assert "never uses spare" in fit.problems[0] and "u[1] has no density" in fit.problems[1]
    assert np.isnan([fit.se["spare"], fit.se["u"][1]]).all() and fit.se["m"] > 0


@pytest.mark.parametrize("join", [np.add, np.multiply])
def test_parameters_identified_only_together_leave_the_other_errors_right(join):
    def nll(p):
        rl.report(both=join(p.a, p.b), apart=p.a - p.b)
        return normal(Y + 2, join(p.a, p.b) + p.slope * X, 0)

    fit, design = troubled(nll, {"a": 1, "b": 2, "slope": 0}), np.column_stack([X**0, X])
    assert fit.problems[0].startswith("a and b are only identified together")
    assert np.isnan([fit.se["a"], fit.se["b"], fit.se["apart"]]).all()
    expected = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose([fit.se["both"], fit.se["slope"]], expected, rtol=1e-4)


def test_separated_outcomes_have_no_estimate():
    fit = troubled(
        lambda p: rl.observe("y", X > 0.3, dist.Binomial(1, logit=p.a + p.b * X)), {"a": 0, "b": 0}
    )
    assert not fit.converged and "b runs away" in " ".join(fit.problems)


def test_an_estimate_on_its_bound():
    fit = troubled(lambda p: normal(Y, p.m, p.s), {"m": 2, "s": 0}, bounds={"m": (1, None)})
    assert fit.problems[0].startswith("m is on the lower bound, 1,") and np.isnan(fit.se["m"])
    assert fit.se["s"] == pytest.approx(80**-0.5, rel=1e-4)


SCALES = {
    "log": (np.exp, None),
    "sd": (lambda s: s, {"s": (0, None)}),
    "variance": (np.sqrt, {"s": (0, None)}),
}


@pytest.mark.parametrize("n", [30, 1000])
@pytest.mark.parametrize("scale", SCALES)
def test_a_random_walk_whose_variance_goes_to_zero_has_the_limiting_objective(scale, n):
    (sd, bounds), y = SCALES[scale], np.random.default_rng(1).standard_normal(n)
    y[1::2] = -y[::2]

    def nll(p):
        return rl.latent(p.u[1:], N(p.u[:-1], sd(p.s))) + normal(y, p.u, p.log_sd)

    fit = troubled(nll, {"s": 0.5, "log_sd": 0, "u": np.zeros(n)}, bounds=bounds)
    assert (
        fit.problems[0].startswith("s is heading to") and "variance goes to zero" in fit.problems[0]
    )
    restricted = 0.5 * ((n - 1) * (np.log(2 * np.pi * y.var(ddof=1)) + 1) + np.log(n))
    assert fit.converged and fit.nll == pytest.approx(restricted, abs=1e-4)
    assert np.isnan(fit.se["s"]) and fit.se["log_sd"] == pytest.approx(
        (2 * n - 2) ** -0.5, rel=2e-3
    )


@pytest.mark.parametrize("sd", [np.exp, lambda s: s])
def test_a_group_variance_that_goes_to_zero(sd):
    def nll(p):
        return normal(LEVEL_Y, p.m + p.u[GROUP], 0) + rl.latent(p.u, N(0, sd(p.s)))

    fit = troubled(nll, {"m": 0, "s": 1, "u": np.zeros(8)})
    assert (
        "s is heading" in fit.problems[0] and "zero in the Normal at test_diag" in fit.problems[0]
    )
    assert fit.se["m"] == pytest.approx(40**-0.5, rel=1e-4)


def test_a_correlation_that_goes_to_one():
    y = 2 * Y[GROUP, None] + 0.5 * np.column_stack([LEVEL_Y, LEVEL_X])

    def nll(p):
        cov = np.array([[1, np.tanh(p.r)], [np.tanh(p.r), 1]]) * np.exp(p.log_variance)
        return normal(y, p.u[GROUP], p.s) + rl.latent(p.u, dist.MultivariateNormal(0, cov))

    fit = troubled(nll, {"r": 0, "log_variance": 0, "s": 0, "u": np.zeros((8, 2))})
    assert (
        "r is heading to +∞" in fit.problems[0] and "so a correlation goes to ±1" in fit.problems[0]
    )
    assert fit.se["s"] == pytest.approx((2 * 72) ** -0.5, rel=0.01)


def test_an_autocorrelation_that_goes_to_minus_one():
    def nll(p):
        return normal(ZIGZAG + 0.3 * X, p.u, p.s) + rl.latent(p.u, dist.AR1(np.tanh(p.r), 2))

    fit = troubled(nll, {"r": 0, "s": 0, "u": np.zeros(40)})
    assert "r is heading to −∞" in fit.problems[0] and "±1 in the AR1" in fit.problems[0]


def test_a_dense_hessian_gets_advice_and_its_line():
    def nll(p):
        states = np.cumsum(p.u)
        return normal(np.cumsum(np.tile(Y, 6)), states, 0) + rl.latent(p.u, N(0, np.exp(p.s)))

    fit = troubled(nll, {"s": 0, "u": np.zeros(240)})
    assert fit.converged and "np.cumsum(p.u)" in fit.problems[0] and "deviations" in fit.problems[0]


@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_a_covariate_in_any_unit_is_healthy(unit):
    def nll(p, _):
        return normal(Y + X, p.m + p.b * X * unit + p.u[GROUP], 0) + rl.latent(p.u, N(0, 1))

    fit = rl.Model(nll, {"m": 0, "b": 0, "u": np.zeros(8)}, random=["u"]).fit()
    design, cov = np.column_stack([X**0, X]), np.eye(40) + np.equal.outer(GROUP, GROUP)
    expected = np.sqrt(np.diag(np.linalg.inv(design.T @ np.linalg.solve(cov, design))))
    assert not fit.problems
    np.testing.assert_allclose([fit.se["m"], fit.se["b"] * unit], expected, rtol=1e-5)


def test_an_overflow_short_of_the_minimum_is_named():
    y = stats.rice.rvs(40, scale=50, size=100, random_state=1)

    def rice(p):
        variance = np.exp(2 * p.s)
        bessel = np.log(special.i0(y * p.m / variance))
        return -(np.log(y / variance) - (y * y + p.m**2) / (2 * variance) + bessel).sum()

    assert re.search(
        r"overflows just beyond: .*i0", troubled(rice, {"m": 1000, "s": 6}).problems[0]
    )
