import numpy as np
import pytest
from scipy import sparse, stats

import relaplace as rl
from relaplace import dist
from relaplace.inference.residuals import one_draw
from tests.examples import counts_model, linear_model, series


def test_they_are_standard_normal_where_the_states_are_far_from_gaussian():
    rng, n = np.random.default_rng(0), 20_000
    y = rng.poisson(rng.lognormal(-1, 1.5, n))

    def nll(p, y):
        return rl.latent(p.u, dist.Normal(-1, 1.5)) + rl.observe("y", y, dist.Poisson(log_mean=p.u))

    fit = rl.Model(nll, {"u": np.zeros(n)}, y, random=["u"]).fit()
    found = rl.residuals(fit, ["y", "u"], 1, method="one_draw")
    assert all(stats.kstest(values, "norm").pvalue > 0.01 for values in found.values())
    assert abs(np.mean(found["y"] * found["u"])) < 0.025
    np.testing.assert_array_equal(rl.residuals(fit, "y", 1, method="one_draw"), found["y"])


LINE = sparse.diags_array([-1.0, 2.3, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
LATENT = {
    "series": dist.AR1(0.8),
    "vectors": dist.MultivariateNormal(1.0, 0.5 + np.eye(30)),
    "field": dist.GMRF(LINE),
    "array": dist.Separable(dist.AR1(0.6), dist.GMRF(LINE)),
    "heavy": dist.StudentT(8),
}


@pytest.mark.parametrize("name", LATENT)
def test_a_random_effect_is_whitened_by_its_own_density(name):
    rng, own = np.random.default_rng(1), LATENT[name]
    y = own.sample(rng, 80 if name in ("vectors", "field") else (80, 30)) + rng.normal(
        0, 0.7, (80, 30)
    )

    def nll(p, y):
        return rl.latent(p.u, own) + rl.observe("y", y, dist.Normal(p.u, 0.7))

    fit = rl.Model(nll, {"u": 0 * y}, y, random=["u"]).fit()
    for z in rl.residuals(fit, ["u", "y"], 0, method="one_draw").values():
        assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
        assert max(abs(np.mean(z[1:] * z[:-1])), abs(np.mean(z[:, 1:] * z[:, :-1]))) < 0.07


def test_a_jump_in_the_process_shows_in_its_own_year():
    y = np.cumsum(np.random.default_rng(0).normal(0, 0.2, 40)) + 3 * (np.arange(40) >= 25)

    def nll(p, y):
        return rl.latent(np.diff(p.x), dist.Normal(0, 0.2)) + rl.observe(
            "y", y, dist.Normal(p.x, 0.01)
        )

    found = rl.residuals(
        rl.Model(nll, {"x": 0 * y}, y, random=["x"]).fit(), "x", 0, method="one_draw"
    )
    np.testing.assert_allclose(found, np.append(np.nan, np.diff(y) / 0.2), atol=0.25)


def test_given_and_missing_observations_have_none():
    y = series()
    found = rl.residuals(linear_model(y).fit(), "y", method="one_draw", given=np.arange(60) < 9)
    assert (np.isnan(found) == np.isnan(y) | (np.arange(60) < 9)).all()


def test_a_draw_that_was_not_found_is_said(monkeypatch):
    monkeypatch.setattr(one_draw, "_EFFORT", 0)
    with pytest.warns(rl.ConvergenceWarning, match="no good draw"):
        rl.residuals(counts_model().fit(), "y", method="one_draw")


class Pair(dist.Distribution):
    def logpdf(self, x):
        return -0.5 * (x**2).sum(axis=-1)


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (lambda u: (u**2).sum(), "no call of rl.latent gives its elements a density"),
        (lambda u: rl.latent(u, Pair()), "cannot be taken one at a time from this Pair"),
    ],
)
def test_a_random_effect_needs_a_density(process, message):
    def nll(p, _):
        return process(p.u) + rl.observe("y", np.ones(2), dist.Normal(p.u, 1))

    with pytest.raises(rl.ModelError, match=message):
        rl.residuals(rl.Model(nll, {"u": [0, 0]}, random=["u"]).fit(), "u", method="one_draw")
