import numpy as np
import pytest
from scipy import integrate, special

import relaplace as rl
from relaplace import dist
from tests.examples import kalman_arguments, linear_model, quietly, series
from tests.helpers import kalman


def test_a_lognormal_state_gets_half_its_variance():
    fit = linear_model(y := series()).fit()
    _, mean, sd, _ = kalman(y, *kalman_arguments(fit.summary("fixed")["estimate"].to_numpy()))
    found = rl.bias_correct(fit, ["level", "total", "process_sd", "x"])
    np.testing.assert_allclose(found["level"], np.exp(mean) * (1 + sd**2 / 2), rtol=1e-8)
    np.testing.assert_allclose(found["x"], mean, atol=1e-8)
    assert found["total"] == pytest.approx(mean.sum())
    assert found["process_sd"] == pytest.approx(fit.estimate["process_sd"])


def test_a_name_given_twice_does_not_shift_the_others():
    fit = linear_model(series()).fit()
    found = rl.bias_correct(fit, ["level", "level", "x"])
    np.testing.assert_allclose(found["x"], fit.estimate["x"], atol=1e-8)


def test_a_skewed_state_moves_to_its_mean():
    def nll(p, _):
        return rl.latent(p.u, dist.Normal(0, 1)) + rl.observe("y", 6, dist.Poisson(log_mean=p.u))

    def moment(k):
        return integrate.quad(lambda u: u**k * np.exp(6 * u - np.exp(u) - u * u / 2), -9, 9)[0]

    fit, mean = rl.Model(nll, {"u": 0}, random=["u"]).fit(), moment(1) / moment(0)
    assert abs(rl.bias_correct(fit, "u")["u"] - mean) < 0.05 * abs(fit.estimate["u"] - mean)


def test_one_quantity_that_is_not_finite_spoils_no_other():
    def nll(p, _):
        rl.report(
            bad=np.stack([np.log(p.u[0] - 5), np.sqrt(p.u[0]), p.u[1] ** 2]), good=np.exp(p.u)
        )
        return rl.latent(p.u, dist.Normal(0, 0.5))

    fit = quietly(rl.Model(nll, {"u": np.zeros(2)}, random=["u"]).fit)
    with pytest.warns(rl.ConvergenceWarning, match=r"bad\[0\] and bad\[1\]"):
        found = rl.bias_correct(fit, ["bad", "good"])
    np.testing.assert_allclose(found["bad"], [np.nan, np.nan, 0.25])
    np.testing.assert_allclose(found["good"], 1.125)


def gaussian_fit(quantity):
    """Each u is Normal(y / 2, √2) given the data, which is too wide for an expansion."""

    def nll(p, y):
        rl.report(q=quantity(p.u), smooth=np.exp(p.u))
        return rl.latent(p.u, dist.Normal(0, 2)) + rl.observe("y", y, dist.Normal(p.u, 2))

    return rl.Model(nll, {"u": np.zeros(3)}, np.array([0.0, -1.5, 2.5]), random="u").fit()


@pytest.mark.parametrize(
    "quantity",
    [
        lambda u: u > 0,
        lambda u: 1.0 * (u > 3),
        lambda u: np.where(u > 1, np.sqrt(abs(u)), -u),
        lambda u: abs(u - 0.5) < 0.3,
        lambda u: np.minimum(u, 0.5),
        lambda u: np.clip(u, -1, 1),
        lambda u: u % 4,
        np.floor,
        np.sign,
        abs,
    ],
)
def test_a_step_or_a_kink_is_averaged_over(quantity):
    z = special.ndtri((np.arange(10**5) + 0.5) / 10**5)[:, None]
    fit = gaussian_fit(quantity)
    with pytest.warns(rl.ConvergenceWarning, match=r"correction of smooth\[0\], smooth"):
        found = rl.bias_correct(fit)
    expected = quantity(fit.estimate["u"] + 2**0.5 * z).mean(axis=0)
    np.testing.assert_allclose(found["q"], expected, atol=1e-3)
    np.testing.assert_allclose(found["smooth"], 2 * fit.estimate["smooth"])


def test_a_comparison_of_states_follows_their_joint_distribution():
    found = rl.bias_correct(gaussian_fit(lambda u: u[0] > u[2]), "q")["q"]
    assert found == pytest.approx(special.ndtr(-1.25 / 2), abs=0.01)


@pytest.mark.parametrize(
    ("switched", "smooth"),
    [
        (lambda u: np.maximum(np.exp(u), 1e-6), np.exp),
        (lambda u: np.where(u < 20, u**3, 0), lambda u: u**3),
        (lambda u: np.log(np.exp(u - u.max()).sum()) + u.max(), lambda u: np.log(np.exp(u).sum())),
    ],
)
def test_a_step_that_does_not_matter_changes_nothing(switched, smooth):
    found, expected = (
        quietly(rl.bias_correct, gaussian_fit(each))["q"] for each in (switched, smooth)
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_probability_allows_for_a_skewed_state():
    def nll(p, _):
        rl.report(above=p.u > 0)
        return rl.latent(p.u, dist.Normal(0, 1)) + rl.observe("y", 1, dist.Poisson(log_mean=p.u))

    below, above = (
        integrate.quad(lambda u: np.exp(u - np.exp(u) - u * u / 2), *ends)[0]
        for ends in ((-9, 0), (0, 9))
    )
    found = rl.bias_correct(rl.Model(nll, {"u": 0}, random="u").fit())["above"]
    assert found == pytest.approx(above / (above + below), abs=0.025)
