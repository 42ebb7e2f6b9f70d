"""The curvature in linear coefficients, against differences of the exact gradient."""

import numpy as np
import pytest
from scipy import sparse, special

import relaplace as rl
from relaplace import dist
from relaplace.laplace import Marginal
from relaplace.laplace.profiled import profiled
from relaplace.tape.runtime.coefficients import coefficients_of
from tests.helpers import central_differences

N, LEVELS, COLUMNS = 4000, 40, 20


def mixed(family, per_group, centred=True, dense=True):
    rng = np.random.default_rng(0)
    x, level, group = (
        rng.standard_normal((N, COLUMNS)),
        rng.integers(LEVELS, size=N),
        np.arange(N) // per_group,
    )
    eta = (
        0.3 * rng.standard_normal(LEVELS)[level]
        + 0.1 * x.sum(axis=1)
        + rng.standard_normal(N)[group]
    )
    y = {"counts": rng.poisson(np.exp(eta)), "binary": 1 * (rng.random(N) < special.expit(eta))}[
        family
    ]
    matrix = x if dense else sparse.csr_array(x)

    def nll(p, _):
        sd = np.exp(p.log_sd)
        eta = (
            p.level[level]
            + matrix @ p.slopes
            + p.trend * x[:, 0] ** 2
            + (p.u if centred else sd * p.u)[group]
        )
        own = dist.Poisson(log_mean=eta) if family == "counts" else dist.Binomial(1, logit=eta)
        return rl.observe("y", y, own) + rl.latent(p.u, dist.Normal(0.0, sd if centred else 1.0))

    start = {"level": np.zeros(LEVELS), "slopes": np.zeros(COLUMNS), "trend": 0.0, "log_sd": 0.0}
    return rl.Model(nll, start | {"u": np.zeros(N // per_group)}, random=["u"])


def by_differences(model, theta):
    marginal = Marginal(model._compiled.joint)
    marginal.evaluate(theta)
    marginal.accept()
    return central_differences(lambda x: marginal.evaluate(x)[1], theta, 1e-3)


@pytest.mark.parametrize(
    ("family", "per_group", "centred", "dense", "most"),
    [
        ("counts", 20, True, True, 55),
        ("binary", 40, True, True, 70),
        ("counts", 20, False, False, 55),
        ("binary", 2, True, True, 120),  # where log det H matters, so that all is measured
    ],
)
def test_many_coefficients_get_their_errors_from_few_gradients(
    family, per_group, centred, dense, most
):
    model = mixed(family, per_group, centred, dense)
    table = (fit := model.fit()).summary("fixed")
    expected = np.sqrt(np.diag(np.linalg.inv(by_differences(model, table["estimate"].to_numpy()))))
    assert fit.converged and fit.evaluations < most
    np.testing.assert_allclose(table["se"], expected, rtol=5e-4)


def test_the_average_over_the_effects_gives_most_of_the_determinants_curvature():
    model = mixed("binary", 40)
    places, theta = coefficients_of(model._compiled.joint.program), model.start + 0.1
    assert places.tolist() == list(range(LEVELS + COLUMNS + 1))
    block, exact = (
        profiled(Marginal(model._compiled.joint)),
        by_differences(model, theta)[:-1, :-1],
    )
    rough, close = (
        abs(np.diag(block.at(theta, closely=x)) / np.diag(exact) - 1).max() for x in (False, True)
    )
    assert close < rough / 5 and close < 3e-3


def test_a_large_regression_has_the_errors_of_least_squares():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60_000, 30)) + 0.5
    y = x @ rng.standard_normal(30) + rng.standard_normal(60_000)

    def nll(p, _):
        return rl.observe("y", y, dist.Normal(x @ p.beta, np.exp(p.log_sd)))

    fit = rl.Model(nll, {"beta": np.zeros(30), "log_sd": 0.0}).fit()
    beta, (squares,), *_ = np.linalg.lstsq(x, y)
    np.testing.assert_allclose(fit.estimate["beta"], beta, atol=1e-8)
    np.testing.assert_allclose(
        fit.se["beta"], np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / len(y)), rtol=1e-5
    )
    assert fit.evaluations < 30


def test_coefficients_written_as_terms_keep_no_entry_for_each_row_and_pair():
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((N, 30)), rng.poisson(2.0, N)

    def nll(p, _):
        return rl.observe("y", y, dist.Poisson(log_mean=(x * p.beta).sum(axis=1)))

    model = rl.Model(nll, {"beta": np.zeros(30)})
    block, theta = profiled(Marginal(model._compiled.joint)), np.full(30, 0.05)
    assert block._coefficients.size < N
    np.testing.assert_allclose(block.at(theta), x.T * np.exp(x @ theta) @ x, rtol=1e-10, atol=1e-9)
