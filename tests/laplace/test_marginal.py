"""The inner search, and the marginal's independence of what came before."""

import numpy as np
import pytest
from scipy import optimize

import relaplace as rl
from relaplace import dist
from tests.examples import counts_model
from tests.helpers import central_differences


def test_the_objective_does_not_depend_on_earlier_calls_or_failures():
    model, theta = counts_model(), np.array([0.5, 0.3, -0.4])
    first = model.objective(theta), model.gradient(theta)
    for other in ([9.0, -3.0, 2.0], [np.nan, 0, 0], [800.0, 0, 0], [0, 0, -800.0]):
        model.gradient(other)
        model.fit()
        assert model.objective(theta) == first[0]
        np.testing.assert_array_equal(model.gradient(theta), first[1])
    assert model.objective([800.0, 0, 0]) == np.inf
    np.testing.assert_allclose(first[1], central_differences(model.objective, theta), rtol=1e-8)


def laplace_in_one_dimension(f, bracket):
    slope = lambda u: central_differences(lambda x: f(x[0]), [u], 1e-3)[0]  # noqa: E731
    mode = optimize.brentq(slope, *bracket, xtol=1e-14)
    return f(mode) + 0.5 * np.log(
        central_differences(lambda x: slope(x[0]), [mode], 1e-3)[0] / (2 * np.pi)
    )


@pytest.mark.parametrize(
    ("f", "start", "bracket"),
    [
        (lambda u: np.log1p((u - 3) ** 2), -400.0, (2, 4)),  # concave for almost all the way
        (lambda u: np.exp(u) - 5 * u, 600.0, (0, 3)),
        (lambda u: np.exp(u) - 5 * u, -600.0, (0, 3)),
        (lambda u: (u**2 - 1) ** 2, 0.0, (0.5, 2)),  # exactly on a hilltop
        (lambda u: 50 * u - 2 * np.log(u), 30.0, (0.02, 1)),  # Newton's step leaves the domain
        (lambda u: np.sqrt(1 + u**2), 50.0, (-1, 1)),  # Newton's steps diverge
    ],
)
def test_the_mode_is_found_from_a_poor_start(f, start, bracket):
    model = rl.Model(lambda p, _: f(p.u), {"u": start}, random=["u"])
    np.testing.assert_allclose(model.objective([]), laplace_in_one_dimension(f, bracket), atol=1e-5)


def test_a_long_heavy_tailed_series_is_fitted_from_zeros():
    rng = np.random.default_rng(0)
    y = 50 + np.cumsum(0.2 * rng.standard_normal(800)) + 0.5 * rng.standard_t(6, 800)

    def nll(p, y):
        walk = rl.latent(p.x[1:], dist.Normal(p.x[:-1], np.exp(p.log_sd[0])))
        return walk + rl.observe("y", y, dist.StudentT(6, p.x, np.exp(p.log_sd[1])))

    far, near = (
        rl.Model(nll, {"log_sd": [0, 0], "x": x}, y, random=["x"]).fit() for x in (0 * y, y)
    )
    np.testing.assert_allclose(far.nll, near.nll, rtol=1e-12)
    np.testing.assert_allclose(np.exp(far.estimate["log_sd"]), [0.2, 0.5], rtol=0.15)


@pytest.mark.parametrize(
    "f",
    [
        lambda u: np.exp(u[0]) + u[1] ** 2,
        lambda u: u[0] + u[1] ** 2,
        lambda u: (u[0] - u[1]) ** 2,
        lambda u: u[0] * u[1],
        lambda u: (u**4).sum(),
    ],
)
def test_an_integral_with_no_proper_mode_gives_no_number(f):
    assert rl.Model(lambda p, _: f(p.u), {"u": [0.3, 0.1]}, random=["u"]).objective([]) == np.inf


def test_a_hessian_that_overflows_when_it_is_damped_is_named():
    def nll(p, _):
        return p.a**2 - 0.7e308 * p.u[0] ** 2 + 0.3e308 * p.u[0] * p.u[1] + p.u[1] ** 2

    model = rl.Model(nll, {"a": 1.0, "u": np.zeros(2)}, random=["u"])
    with pytest.warns(rl.ConvergenceWarning, match="a second derivative is not finite"):
        model.fit()


@pytest.mark.parametrize(("root", "order"), [(np.cbrt, "first"), (np.sqrt, "second")])
def test_a_derivative_that_is_not_finite_is_named(root, order):
    def nll(p, _):
        return p.a * (root(p.u) + p.u**2).sum()

    with pytest.warns(rl.ConvergenceWarning, match=f"a {order} derivative is not finite"):
        rl.Model(nll, {"a": 1, "u": [1, 0]}, random=["u"]).fit()
