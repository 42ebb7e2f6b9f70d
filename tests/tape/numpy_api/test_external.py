"""Functions that run whole, off the tape."""

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval
from scipy import optimize, stats

import relaplace as rl
from relaplace import dist


@rl.external
def fishing_mortality(biomass, catch, natural=0.2):
    """Baranov's equation, solved by a loop that stops when it has converged."""
    f, change = 0.1, 1.0
    while abs(change) > 1e-14:
        change = catch * (f + natural) / (biomass * (1 - anp.exp(-f - natural))) - f
        f = f + change
    return f, anp.array([f, f + natural])


def test_an_external_function_may_loop_and_branch_and_carries_standard_errors():
    def nll(p, _):
        f, both = fishing_mortality(p.biomass, 30.0, natural=p.m)
        rl.report(f=f, z=both[1])
        return -dist.Normal([100, 0.2], [5, 0.01]).logpdf([p.biomass, p.m]).sum()

    def solved(biomass, m):
        return optimize.brentq(
            lambda f: biomass * f / (f + m) * -np.expm1(-f - m) - 30, 0, 5, xtol=1e-15
        )

    fit = rl.Model(nll, {"biomass": 80.0, "m": 0.3}).fit()
    slopes = optimize.approx_fprime([100, 0.2], lambda x: solved(*x), 1e-7)
    np.testing.assert_allclose(fit.estimate["f"], solved(100, 0.2))
    np.testing.assert_allclose(fit.se["f"], np.linalg.norm(slopes * [5, 0.01]), rtol=1e-5)
    np.testing.assert_allclose(
        fit.se["z"], np.linalg.norm((slopes + np.array([0, 1])) * [5, 0.01]), rtol=1e-5
    )


def test_a_pullback_that_autograd_cannot_see_through_still_carries_errors():
    cube = primitive(lambda x: x**3)
    defvjp(cube, lambda _, x: lambda g: 3 * getval(g) * x**2)

    def nll(p, _):
        rl.report(cube=rl.external(cube)(p.a))
        return 0.5 * ((p.a - 2) / 0.1) ** 2

    assert np.isclose(rl.Model(nll, {"a": 1.0}).fit().se["cube"], 1.2)


def test_a_primitive_needs_only_a_first_derivative_and_may_fail_at_some_points():
    @primitive
    def root(a):
        return optimize.brentq(lambda x: x**3 + x - a, 0, 2, xtol=1e-15)

    defvjp(root, lambda x, a: lambda g: float(g) / (3 * float(x) ** 2 + 1))

    def nll(p, _):
        x = rl.external(root)(p.a)
        rl.report(x=x)
        return 0.5 * ((p.u - x) / 0.03) ** 2 + 0.5 * ((p.u - 0.1) / 0.04) ** 2

    model = rl.Model(nll, {"a": 9.0, "u": 0.0}, random=["u"])
    assert model.objective([-1.0]) == np.inf
    fit = model.fit()
    np.testing.assert_allclose([fit.estimate["a"], fit.se["x"]], [0.101, 0.05], rtol=1e-4)


def test_a_dense_covariance_is_factorised_off_the_tape():
    n, rng = 120, np.random.default_rng(0)
    distance = np.abs(np.subtract.outer(*[rng.uniform(0, 10, n)] * 2))
    y = rng.multivariate_normal(np.zeros(n), np.exp(-distance) + 0.25 * np.eye(n))

    def nll(p, y):
        field = rl.latent(
            p.u, dist.MultivariateNormal(0.0, np.exp(-distance / np.exp(p.log_range)))
        )
        return field + rl.observe("y", y, dist.Normal(p.u, 0.5))

    model = rl.Model(nll, {"log_range": 0.0, "u": np.zeros(n)}, y, random=["u"])
    exact = stats.multivariate_normal(cov=np.exp(-distance / np.exp(0.3)) + 0.25 * np.eye(n))
    np.testing.assert_allclose(model.objective([0.3]), -exact.logpdf(y), rtol=1e-9)
    assert len(model._compiled.joint.program.code.coef) < 8 * n**2
