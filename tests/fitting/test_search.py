"""The search reaches the lowest minimum, whatever the units, from starts of zero."""

import numpy as np
import pytest
from scipy import optimize, stats

import relaplace as rl
from relaplace import dist
from relaplace.fitting import search
from tests.examples import counts_model, quietly
from tests.mixed import said
from validation.search import exact
from validation.search.cases import case
from validation.search.models import model, shift

# Seeds of the sweep's Gaussian cases on which a plain descent ends on a plateau, or in noise.
HARD = [1, 2, 9, 11, 26, 31, 34, 36, 59, 84, 104, 134, 136, 184, 264, 279, 339, 636]


@pytest.mark.parametrize("seed", HARD)
def test_the_optimum_is_that_of_the_exact_likelihood(seed):
    fit = quietly(model(raw := case(seed)).fit)
    assert fit.converged and set(said(fit)) <= {"limit", "silenced"}
    assert fit.nll - shift(raw) == pytest.approx(exact.least(raw), abs=3e-3)


@pytest.mark.parametrize("seed", [5, 6, 7, 8, 4, 20, 22])
def test_a_response_in_any_unit_gives_the_same_fit(seed):
    standard = case(seed)._replace(unit=1.0)
    expected = quietly(model(standard).fit)
    for unit in (1e-9, 1e9):
        fit = quietly(model(raw := standard._replace(unit=unit)).fit)
        assert (fit.converged, said(fit)) == (True, said(expected))
        assert fit.nll - shift(raw) == pytest.approx(expected.nll - shift(standard), abs=1e-4)
        np.testing.assert_allclose(fit.se["log_sd"], expected.se["log_sd"], rtol=0.01)


def slopes(seed, sds):
    rng, time = np.random.default_rng(seed), np.arange(5)
    intercepts, slopes = (rng.normal(0, sd, (15, 1)) for sd in sds)
    y = 5 + 0.5 * time + intercepts + slopes * time + rng.normal(0, 1, (15, 5))
    group, time = np.divmod(np.arange(75), 5)
    return case(1)._replace(y=y.ravel(), time=time, group=group, scaled=False, unit=1, origin=0)


@pytest.mark.parametrize(
    ("seed", "sds", "least"), [(32, (0, 0), 99.144), (3, (1, 0.3), 126.517)], ids=["weak", "small"]
)
def test_random_slopes_reach_the_optimum_of_lme4(seed, sds, least):
    fit = quietly(model(slopes(seed, sds)).fit)
    assert fit.converged and fit.nll == pytest.approx(least, abs=1e-3)


SERIES = {
    "AR1": lambda x, phi, sd: rl.latent(x, dist.AR1(phi, sd)),
    "by steps": lambda x, phi, sd: (
        rl.latent(x[0], dist.Normal(0, sd))
        + rl.latent(x[1:], dist.Normal(phi * x[:-1], sd * np.sqrt(1 - phi**2)))
    ),
}


@pytest.mark.parametrize("form", SERIES)
@pytest.mark.parametrize(("seed", "signal", "noise"), [(24, 0.1, 0.03), (8, 0.5, 1), (21, 0.5, 1)])
def test_a_small_or_weak_series_reaches_its_lowest_minimum(seed, signal, noise, form):
    rng, lags = np.random.default_rng(seed), abs(np.subtract.outer(range(40), range(40)))
    z = rng.normal(size=40)
    for t in range(1, 40):
        z[t] = 0.8 * z[t - 1] + 0.6 * z[t]
    y = 3 + signal * z + noise * rng.normal(size=40)

    def nll(p, _):
        series = SERIES[form](p.x, np.tanh(p.link), np.exp(p.log_sd[0]))
        return series + rl.observe("y", y, dist.Normal(p.mean + p.x, np.exp(p.log_sd[1])))

    def dense(v):
        cov = v[0] ** 2 * np.sin(v[2]) ** lags + (v[1] ** 2 + 1e-12) * np.eye(40)
        return -stats.multivariate_normal(np.full(40, v[3]), cov, allow_singular=True).logpdf(y)

    least = min(optimize.minimize(dense, [signal, noise, x, 3]).fun for x in (-1.2, 0.3, 1.2))
    start = {"mean": 0, "link": 0, "log_sd": [0, 0], "x": np.zeros(40)}
    fit = quietly(rl.Model(nll, start, random=["x"]).fit)
    assert fit.converged and fit.nll < least + 1e-3


def test_a_healthy_fit_is_not_searched_again(monkeypatch):
    monkeypatch.delattr(search.Search, "_restarts")
    assert not counts_model().fit().problems
