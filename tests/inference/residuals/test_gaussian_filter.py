"""Linear Gaussian models, against the Cholesky factor of the observations' dense covariance."""

import numpy as np
import pytest
from scipy import sparse

import relaplace as rl
from relaplace import dist
from relaplace.inference.residuals import one_step
from relaplace.sparse import updating
from tests.examples import quietly, series
from tests.helpers import kalman


@pytest.fixture(autouse=True)
def no_steps(monkeypatch):
    monkeypatch.setattr(one_step, "_by_steps", lambda *_: pytest.fail("this is not the filter"))


def whitened(y, cov, order):
    """Of the values that are present, taken in the order of these flat indices."""
    kept, found = [k for k in order if not np.isnan(y.flat[k])], np.full(y.size, np.nan)
    found[kept] = np.linalg.solve(np.linalg.cholesky(cov[np.ix_(kept, kept)]), y.flat[kept])
    return found.reshape(y.shape)


def lags(n):
    return abs(np.subtract.outer(np.arange(n), np.arange(n)))


PRECISION = sparse.csr_array(np.linalg.inv(0.8 ** lags(12)).round(12))
PRIORS = {
    "ar1": lambda x: rl.latent(x, dist.AR1(0.8)),
    "vector": lambda x: rl.latent(x, dist.MultivariateNormal(0.0, 0.8 ** lags(12))),
    "field": lambda x: rl.latent(x, dist.GMRF(PRECISION)),
    "bare": lambda x: -dist.AR1(0.8).logpdf(x),
    "weighted": lambda x: 2 * rl.latent(x, dist.AR1(0.8, 2**0.5)),
    "steps": lambda x: (
        rl.latent(x[0], dist.Normal(0, 1)) + rl.latent(x[1:] - 0.8 * x[:-1], dist.Normal(0, 0.6))
    ),
}


@pytest.mark.parametrize("prior", PRIORS)
def test_series_are_interleaved_by_time_and_conditioned_on_what_is_given(prior):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(3, 12))
    times = rng.integers(9, size=(2, 12))
    given = rng.random((2, 12)) < 0.2
    y[0, 4] = np.nan

    def nll(p, y):
        parts = (rl.observe(name, y[k], dist.Normal(p.x, k + 0.5)) for k, name in enumerate("abc"))
        return PRIORS[prior](p.x) + sum(parts)

    fit = rl.Model(nll, {"x": np.zeros(12)}, y, random=["x"]).fit()
    cov = np.kron(np.ones((3, 3)), 0.8 ** lags(12)) + np.diag(np.repeat([0.5, 1.5, 2.5], 12) ** 2)
    order = np.argsort(np.append(np.where(given, -1, times), np.full(12, -1)), kind="stable")
    expected = np.where(given, np.nan, whitened(y, cov, order)[:2])
    for form in (list, lambda x: dict(zip("ab", x, strict=True)), np.ravel):
        found = rl.residuals(
            fit, ["a", "b"], order=form(times), given=form(given), method="gaussian"
        )
        np.testing.assert_allclose([found["a"], found["b"]], expected, atol=1e-9)


@pytest.mark.parametrize("family", ["vector", "stack", "ar1"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_vectors_with_gaps_are_taken_in_any_order(family, shuffled):
    rng, within = np.random.default_rng(1), 0.25 * (-0.6) ** lags(4)
    y = np.where(rng.random((9, 4)) < 0.25, np.nan, rng.normal(size=(9, 4)))
    times = rng.permutation(36).reshape(9, 4) if shuffled else np.arange(36).reshape(9, 4)

    def nll(p, y):
        cov = p.scale * (np.tile(within, (9, 1, 1)) if family == "stack" else within)
        errors = dist.MultivariateNormal(p.x[:, None], cov)
        return rl.latent(p.x, dist.AR1(0.7)) + rl.observe(
            "y", y, dist.AR1(-0.6, 0.5) if family == "ar1" else errors
        )

    fit = rl.Model(nll, {"scale": 1, "x": np.zeros(9)}, y, random=["x"], frozen=["scale"]).fit()
    cov = np.kron(np.eye(9), within) + (family != "ar1") * np.kron(0.7 ** lags(9), np.ones((4, 4)))
    expected = whitened(y, cov, np.argsort(times, axis=None))
    np.testing.assert_allclose(rl.residuals(fit, "y", order=times), expected, atol=1e-9)


def test_dates_are_times_and_a_vector_goes_along_its_axis():
    y = np.random.default_rng(2).normal(size=(6, 2))

    def nll(p, y):
        return PRIORS["bare"](p.x) + rl.observe("y", y, dist.Normal(p.x[:, None], 1))

    fit = rl.Model(nll, {"x": np.zeros(6)}, y, random=["x"]).fit()
    expected = whitened(
        y,
        np.kron(0.8 ** lags(6), np.ones((2, 2))) + np.eye(12),
        np.arange(12).reshape(6, 2)[::-1].ravel(),
    )
    dates = np.datetime64("2020-03-01") - np.arange(6)
    np.testing.assert_allclose(rl.residuals(fit, "y", order=dates), expected, atol=1e-9)


@pytest.mark.parametrize("units", [1e-9, 1.0, 1e9])
def test_a_trend_whose_variances_are_zero_has_the_recursive_residuals_of_a_line(units):
    n = 400
    y = units * (0.01 * np.arange(n) + np.random.default_rng(0).normal(size=n))

    def nll(p, y):
        steps = rl.latent(np.diff(p.level) - p.slope[:-1], dist.Normal(0, 1e-5 * units))
        steps += rl.latent(np.diff(p.slope), dist.Normal(0, 1e-8 * units))
        return steps + rl.observe("y", y, dist.Normal(p.level, units))

    start = {"level": np.zeros(n), "slope": np.zeros(n)}
    found = rl.residuals(quietly(rl.Model(nll, start, y, random=list(start)).fit), "y")
    x, expected = np.vander(np.arange(n), 2), [np.nan, np.nan]
    for k in range(2, n):
        weights = x[k] @ np.linalg.pinv(x[:k])
        expected.append((y[k] - weights @ y[:k]) / np.sqrt(1 + weights @ weights) / units)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("tilt", [0.0, 0.7])
@pytest.mark.parametrize("bare", [False, True])
def test_a_flat_start_may_be_tilted_as_by_a_jacobian(tilt, bare):
    y = series(30, gaps=[0, 7])

    def nll(p, y):
        steps = dist.Normal(p.x[:-1], 0.5)
        process = -steps.logpdf(p.x[1:]).sum() if bare else rl.latent(p.x[1:], steps)
        return process - tilt * p.x[0] + rl.observe("y", y, dist.Normal(p.x, 0.4))

    found = rl.residuals(rl.Model(nll, {"x": np.zeros(30)}, y, random=["x"]).fit(), "y")
    expected = kalman(y - tilt * 300**2, 1.0, 0.0, 0.5, 0.4, 300.0)[3]
    np.testing.assert_allclose(found, np.where(np.arange(30) == 1, np.nan, expected), atol=1e-4)


def test_crossed_groups_under_reml_lose_one_residual_for_each_coefficient():
    rng, n = np.random.default_rng(3), 300
    a, b, x = rng.integers(60, size=n), rng.integers(70, size=n), np.vander(rng.normal(size=n), 2)
    y = x @ [1, 2] + rng.normal(size=n)

    def nll(p, y):
        effects = rl.latent(p.a, dist.Normal(0, 0.5)) + rl.latent(p.b, dist.Normal(0, 0.3))
        return effects + rl.observe("y", y, dist.Normal(x @ p.beta + p.a[a] + p.b[b], 1))

    start = {"beta": np.zeros(2), "a": np.zeros(60), "b": np.zeros(70)}
    found = rl.residuals(rl.Model(nll, start, y, random=list(start)).fit(), "y")
    cov = np.eye(n) + 0.25 * (a == a[:, None]) + 0.09 * (b == b[:, None]) + 1e7 * x @ x.T
    assert np.isnan(found[:2]).all()
    np.testing.assert_allclose(found[2:], whitened(y, cov, range(n))[2:], atol=1e-4)


def test_the_work_of_a_series_grows_little_faster_than_its_length():
    def work(n):
        rows = sparse.vstack(
            [sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1), sparse.eye_array(n)],
            "csr",
        )
        return updating.LeastSquares(sparse.coo_array((n, n)), rows, np.arange(n))._cost.sum()

    assert work(20_000) < 15 * work(2000)


@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.parametrize("phi", [0.005, 0.3, 0.5, 0.6, 0.9, 1.05])
@pytest.mark.parametrize("n", [12, 40, 300])
def test_a_flat_start_that_the_process_forgets(n, phi, bare):
    y = series(n, gaps=())

    def nll(p, y):
        steps = dist.Normal(phi * p.x[:-1], 0.7)
        process = -steps.logpdf(p.x[1:]).sum() if bare else rl.latent(p.x[1:], steps)
        return process + rl.observe("y", y, dist.Normal(p.x, 0.4))

    found = rl.residuals(rl.Model(nll, {"x": np.zeros(n)}, y, random=["x"]).fit(), "y")
    np.testing.assert_allclose(found[1:], kalman(y, phi, 0.0, 0.7, 0.4, 1e4)[3][1:], atol=1e-5)
    assert np.isnan(found[0]) or (bare and abs(found[0]) < 1e-4)


def test_a_quadratic_that_is_no_density_by_itself_is_left_to_the_steps(monkeypatch):
    monkeypatch.undo()
    y = np.array([0.3, -1.0])

    def nll(p, y):
        prior = rl.latent(p.x, dist.Normal(0, 0.5)) - 1.5 * (p.x**2).sum()
        return prior + rl.observe("y", y, dist.Normal(p.x, 1))

    found = rl.residuals(rl.Model(nll, {"x": [0, 0]}, y, random=["x"]).fit(), "y")
    np.testing.assert_allclose(found, y / 2**0.5, atol=1e-4)
