"""Estimates and standard errors against a Kalman filter and closed forms."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import relaplace as rl
from relaplace import dist
from tests.examples import counts_model, grouped_counts, kalman_arguments, linear_model, series
from tests.helpers import central_differences, kalman

Y = series()


def kalman_nll(theta):
    return kalman(Y, *kalman_arguments(theta))[0]


@pytest.fixture(scope="module")
def fit():
    return linear_model(Y).fit()


def fixed_estimates(fit):
    return fit.summary("fixed")["estimate"].to_numpy()


def test_the_objective_and_gradient_equal_the_kalman_filters():
    model = linear_model(Y)
    for theta in ([0.8, 0.2, -0.7, -0.9], [-1.2, 3.0, 2.0, -4.0]):
        np.testing.assert_allclose(model.objective(theta), kalman_nll(theta), rtol=1e-12)
        np.testing.assert_allclose(
            model.gradient(theta), central_differences(kalman_nll, theta), rtol=1e-8, atol=1e-8
        )


def test_with_no_fixed_effects_the_states_equal_the_smoothers():
    model = linear_model(Y, frozen=["phi", "drift", "log_process_sd", "log_survey_sd"])
    nll, mean, sd, _ = kalman(Y, *kalman_arguments([0.5, 0.0, 0.0, -0.5]))
    fit = model.fit()
    assert fit.converged
    assert fit.covariance.shape == (0, 0)
    np.testing.assert_allclose([fit.nll, model.objective([])], nll, atol=1e-10)
    np.testing.assert_allclose([fit.estimate["x"], fit.se["x"]], [mean, sd], atol=1e-10)
    np.testing.assert_allclose(fit.se["level"], np.exp(mean) * sd, rtol=1e-10)


def test_the_fit_is_the_kalman_filters_maximum_with_its_curvature(fit):
    theta = fixed_estimates(fit)
    assert fit.converged
    assert not fit.problems
    np.testing.assert_allclose(
        [fit.nll, fit.aic], [kalman_nll(theta), 2 * kalman_nll(theta) + 8], atol=1e-10
    )
    np.testing.assert_allclose(central_differences(kalman_nll, theta), 0, atol=1e-6)
    hessian = central_differences(lambda t: central_differences(kalman_nll, t, 1e-3), theta, 1e-3)
    np.testing.assert_allclose(np.linalg.inv(fit.covariance), hessian, rtol=1e-4, atol=1e-3)


def test_the_states_errors_carry_the_fixed_effects_uncertainty(fit):
    theta = fixed_estimates(fit)
    _, mean, sd, _ = kalman(Y, *kalman_arguments(theta))
    slopes = central_differences(lambda t: kalman(Y, *kalman_arguments(t))[1], theta)
    variance = sd**2 + np.einsum("ij,jk,ik->i", slopes, fit.covariance.to_numpy(), slopes)
    np.testing.assert_allclose(
        [fit.estimate["x"], fit.se["x"]], [mean, np.sqrt(variance)], atol=1e-8
    )
    np.testing.assert_allclose(fit.se["level"], np.exp(mean) * np.sqrt(variance), rtol=1e-8)
    np.testing.assert_allclose(fit.se["process_sd"], np.exp(theta[2]) * fit.se["log_process_sd"])


def test_the_joint_precision_inverts_to_every_covariance(fit):
    covariance = np.linalg.inv(fit.joint_precision().toarray())
    np.testing.assert_allclose(covariance[:4, :4], fit.covariance, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)[4:]), fit.se["x"], rtol=1e-5)
    np.testing.assert_allclose(np.sqrt(covariance[4:, 4:].sum()), fit.se["total"], rtol=1e-5)
    chosen = fit.covariance_of(["phi", "x", "total"])
    np.testing.assert_allclose(chosen.iloc[1:-1, 1:-1], covariance[4:, 4:], atol=1e-6)
    np.testing.assert_allclose(chosen.loc["total", "phi"], covariance[0, 4:].sum(), rtol=1e-4)


def regression(scale=1.0, n=50):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.standard_normal(n), 1990 + np.arange(n)])
    y = x @ [1.0, 2.0, 0.01] + rng.standard_normal(n)
    return x * [1, scale, 1], y


def regression_nll(p, data):
    return rl.observe("y", data[1], dist.Normal(data[0] @ p.beta, np.exp(p.log_sd)))


@pytest.mark.parametrize("scale", [1e-9, 1e-6, 1.0, 1e6, 1e9])
def test_with_no_random_effects_it_is_least_squares_at_any_scale(scale):
    x, y = regression(scale)
    fit = rl.Model(regression_nll, {"beta": np.zeros(3), "log_sd": 0.0}, (x, y)).fit()
    inverse = np.linalg.pinv(x / [1, scale, 1]) / np.array([1, scale, 1])[:, None]
    sd = np.std(y - x @ inverse @ y)
    np.testing.assert_allclose(fit.estimate["beta"], inverse @ y, rtol=1e-7)
    np.testing.assert_allclose(fit.se["beta"], sd * np.linalg.norm(inverse, axis=1), rtol=1e-5)
    np.testing.assert_allclose(fit.se["log_sd"], 0.1, rtol=1e-5)


def test_integrating_out_the_coefficients_gives_reml():
    x, y = regression()
    fit = rl.Model(
        regression_nll, {"beta": np.zeros(3), "log_sd": 0.0}, (x, y), random=["beta"]
    ).fit()
    np.testing.assert_allclose(
        np.exp(2 * fit.estimate["log_sd"]), np.linalg.lstsq(x, y)[1] / 47, rtol=1e-7
    )


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_covariates_units_change_nothing_else_in_a_mixed_model(scale):
    data = grouped_counts()
    plain, scaled = counts_model(data).fit(), counts_model(data | {"x": data["x"] * scale}).fit()
    assert not scaled.problems
    np.testing.assert_allclose(scaled.nll, plain.nll, rtol=1e-12)
    units = np.array([[1], [scale], [1]])
    np.testing.assert_allclose(scaled.summary("fixed") * units, plain.summary("fixed"), rtol=1e-4)


@pytest.mark.parametrize(
    "start",
    [
        {"intercept": 25.0},
        {"log_sd": -9.0},
        {"log_sd": 6.0, "slope": -8.0},
        {"u": np.full(30, 200.0)},
        {"log_sd": -25.0},
    ],
)
def test_a_poor_start_reaches_the_same_fit(start):
    fit = counts_model(start=start).fit()
    np.testing.assert_allclose(fit.summary(), counts_model().fit().summary(), rtol=1e-3, atol=1e-6)


def test_the_optimiser_backs_off_from_values_that_are_not_finite():
    y = stats.gamma(0.05, scale=1e-3).rvs(80, random_state=0)
    model = rl.Model(
        lambda p, y: rl.observe("y", y, dist.Gamma(p.shape, scale=p.scale)),
        {"shape": 30, "scale": 50},
        y,
    )
    shape, _, scale = stats.gamma.fit(y, floc=0)
    np.testing.assert_allclose(fixed_estimates(model.fit()), [shape, scale], rtol=1e-6)


def test_the_objective_and_gradient_suit_another_optimiser(fit):
    model = linear_model(Y)
    found = optimize.minimize(model.objective, model.start, jac=model.gradient)
    np.testing.assert_allclose(found.x, fixed_estimates(fit), atol=1e-5)


def test_an_earlier_fit_is_a_start_for_the_names_that_match(fit):
    assert linear_model(Y).fit(start=fit).evaluations < fit.evaluations
    shorter = linear_model(Y[:40], frozen=["drift"]).fit(start=fit)
    assert shorter.estimate["drift"] == 0.0
    np.testing.assert_allclose(shorter.nll, linear_model(Y[:40], frozen=["drift"]).fit().nll)


def test_the_summary_has_its_rows_and_columns(fit):
    assert list(fit.summary("fixed").index) == linear_model(Y).names == list(fit.covariance.columns)
    assert len(fit.summary()) == 4 + 60 + 62
    table = fit.summary(["total", "x"], level=0.9)
    assert list(table.columns) == ["estimate", "se", "lower", "upper"]
    assert list(table.index[:2]) == ["total", "x[0]"]
    np.testing.assert_allclose(table["upper"] - table["estimate"], 1.6448536 * table["se"])
    with pytest.raises(rl.ModelError, match="Did you mean 'level'"):
        fit.summary(["levels"])


def test_a_fit_cannot_be_changed(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.nll = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.estimate["x"][0] = 0
    with pytest.raises(TypeError):
        fit.se["x"] = 0
    fit.problems.append("none")
    table = fit.covariance
    table.iloc[0, 0] = -1
    assert not fit.problems
    assert fit.covariance.iloc[0, 0] > 0


def test_a_fit_and_its_model_pickle_even_with_a_lambda():
    model = rl.Model(
        lambda p, y: ((y - p.u) ** 2 + (p.u - p.a) ** 2).sum(),
        {"a": 0, "u": [0, 0]},
        np.arange(2),
        random="u",
    )
    fit = model.fit()
    copy = pickle.loads(pickle.dumps(fit))
    assert repr(copy) == repr(fit)
    assert not copy.estimate["u"].flags.writeable
    assert (copy.joint_precision() != fit.joint_precision()).nnz == 0
    assert pickle.loads(pickle.dumps(model)).objective([1.0]) == model.objective([1.0])


def test_a_fit_pickles_without_a_model_that_cannot():
    fit = rl.Model(lambda p, _: p.a**2, {"a": 1.0}, (x for x in ())).fit()
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.se["a"] == fit.se["a"]
    with pytest.raises(rl.ModelError, match="without its model"):
        copy.joint_precision()


def test_a_fit_prints_its_verdict_and_shortens_long_lists(fit):
    assert repr(fit).startswith(f"Converged: objective {fit.nll:.6f}")
    assert "... 55 more" in repr(fit)
    assert "<td>log_process_sd</td>" in fit._repr_html_()
