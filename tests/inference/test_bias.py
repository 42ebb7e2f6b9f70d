import numpy as np
import pytest
from scipy import integrate

import relaplace as rl
from relaplace import dist
from tests.examples import kalman_arguments, linear_model, quietly, series
from tests.support import kalman


def test_a_lognormal_state_gets_half_its_variance():
    fit = linear_model(y := series()).fit()
    _, mean, sd, _ = kalman(y, *kalman_arguments(fit.summary("fixed")["estimate"].to_numpy()))
    found = rl.bias_correct(fit, ["level", "total", "process_sd", "x"])
    np.testing.assert_allclose(found["level"], np.exp(mean) * (1 + sd**2 / 2), rtol=1e-8)
    np.testing.assert_allclose(found["x"], mean, atol=1e-8)
    assert found["total"] == pytest.approx(mean.sum())
    assert found["process_sd"] == pytest.approx(fit.estimate["process_sd"])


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
