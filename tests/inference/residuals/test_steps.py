"""Models that are not linear and Gaussian, against filters on a fine grid and against TMB."""

import json
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pytest
from scipy import special, stats

import relaplace as rl
from relaplace import dist
from relaplace.inference.residuals import barren, one_step
from relaplace.inference.residuals.stepwise import modes, predictive_cdf, switched, windows
from relaplace.inference.residuals.support import Support
from tests.examples import counts_model, grouped_counts, quietly
from validation.assessments import ages, agreement, production
from validation.report import REFERENCE

GRID = np.linspace(-4, 3, 1401)


def grown(x):
    return x + 0.4 * (1 - np.exp(x))


def by_grid(y, first, transition, family):
    """The chances of a value below each observation and up to it."""
    weights, found = first / first.sum(), []
    for value in y:
        found.append([weights @ family(GRID).cdf(x) for x in (value - 1e-9, value)])
        weights = (weights * np.exp(family(GRID).logpdf(value))) @ transition
        weights /= weights.sum()
    return np.array(found)


def growth(family, first_sd=1.0, form="states", noise=dist.Normal, n=25):
    rng, x = np.random.default_rng(0), [-1.0]
    for _ in range(n - 1):
        x.append(grown(x[-1]) + rng.normal(0, 0.15))
    y = family(np.array(x)).sample(rng)

    def nll(p, y):
        total = rl.latent(p.x[0], dist.Normal(-1, first_sd)) if first_sd else 0
        if form == "states":
            total += rl.latent(p.x[1:], noise(grown(p.x[:-1]), 0.15))
        elif form == "errors":
            total += rl.latent(3 * (p.x[1:] - grown(p.x[:-1])), noise(0, 0.45))
        else:
            total -= noise(grown(p.x[:-1]), 0.15).logpdf(p.x[1:]).sum()
        return total + rl.observe("y", y, family(p.x))

    first = stats.norm(-1, first_sd or 1e3).pdf(GRID)
    exact = by_grid(y, first, np.exp(noise(grown(GRID)[:, None], 0.15).logpdf(GRID)), family)
    return rl.Model(nll, {"x": np.zeros(n)}, y, random=["x"]).fit(), exact


def seen(x):
    return dist.Normal(x, 0.1)


@pytest.mark.parametrize("method", ["generic", "gaussian"])
@pytest.mark.parametrize("form", ["states", "errors", "bare"])
@pytest.mark.parametrize("first_sd", [0.5, 10, None])
def test_a_nonlinear_series_has_the_residuals_of_an_exact_filter(method, form, first_sd):
    fit, exact = growth(seen, first_sd, form)
    found = rl.residuals(fit, "y", method=method)
    np.testing.assert_allclose(found[1:], special.ndtri(exact[1:, 1]), atol=0.01)
    y = fit.model._compiled.definition.data
    first = (y[0] + 1) / np.hypot(first_sd, 0.1) if first_sd else np.nan
    np.testing.assert_allclose(found[0], first, atol=0.01)


@pytest.mark.parametrize(
    ("family", "allowed"),
    [
        (lambda x: dist.LogNormal(x, 0.2), 0.01),
        (lambda x: dist.Gamma(30, scale=np.exp(x)), 0.07),
        (lambda x: dist.Beta(40 * np.exp(x), 30), 0.1),
        (lambda x: dist.StudentT(8, x, 0.1), 0.1),
    ],
)
def test_a_normal_is_fitted_on_the_scale_that_has_no_ends(family, allowed):
    fit, exact = growth(family, 0.5)
    np.testing.assert_allclose(
        rl.residuals(fit, "y", method="gaussian"), special.ndtri(exact[:, 1]), atol=allowed
    )


def test_steps_that_are_not_normal_leave_no_error_in_the_constant():
    fit, exact = growth(lambda x: dist.Normal(x, 0.05), 0.5, noise=lambda *x: dist.StudentT(30, *x))
    found = rl.residuals(fit, "y", method="gaussian")
    np.testing.assert_allclose(found, special.ndtri(exact[:, 1]), atol=0.03)


@pytest.mark.parametrize("form", ["states", "bare"])
@pytest.mark.parametrize("first_sd", [0.5, 10, None])
def test_counts_are_summed_whatever_the_method(form, first_sd):
    fit, exact = growth(lambda x: dist.Poisson(log_mean=4 + x), first_sd, form, n=12)
    below, at, _ = one_step.predictive_shares(fit, ["y"], method="gaussian")["y"].T
    np.testing.assert_allclose(np.transpose([below, below + at])[1:], exact[1:], atol=0.01)
    first = (np.log(fit.model._compiled.definition.data[0]) - 3) / (first_sd or np.nan)
    assert below[0] == pytest.approx(special.ndtr(first), abs=0.07, nan_ok=True)


def test_a_trend_with_no_prior_loses_two_residuals_and_no_more():
    rng, t = np.random.default_rng(0), np.arange(300.0)
    y = rng.lognormal(0.01 * t, 0.1)

    def found(family):
        def nll(p, y):
            return rl.observe("y", y, family(p.b[0] + p.b[1] * t))

        return rl.residuals(
            rl.Model(nll, {"b": [0, 0]}, y, random=["b"]).fit(), "y", method="gaussian"
        )

    exact = found(lambda x: dist.LogNormal(x, 0.1))
    np.testing.assert_allclose(
        found(lambda x: dist.Gamma(100, scale=np.exp(x) / 100))[:15], exact[:15], atol=0.15
    )


@pytest.mark.parametrize("module", [production, ages])
def test_assessments_have_the_residuals_of_tmb(module):
    stored = json.loads((REFERENCE / "assessments.json").read_text())[
        module.__name__.split(".")[-1]
    ]
    fit = module.build(data := module.simulate()).fit()
    found = agreement.residuals(module, data, fit, "gaussian")
    np.testing.assert_allclose(found, stored["residuals"], atol=5e-4)


def test_a_process_variance_of_zero_is_the_limit_of_small_ones():
    model = production.build(data := production.simulate(0))
    fit = quietly(model.fit)
    start = {name: np.array(fit.estimate[name]) for name in model._compiled.parameters.starts}
    assert start["log_sd"][0] < -8
    start["log_sd"][0] = -6
    near = model.replace(parameters=start, frozen=["log_r", "log_k", "log_q", "log_sd"]).fit()
    found, expected = (agreement.residuals(production, data, x, "gaussian") for x in (fit, near))
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_first_states_with_no_prior_cost_a_few_residuals_and_leave_the_rest():
    data = ages.simulate()
    data = {"catch": data["catch"][5:17], "survey": data["survey"][5:17]}

    def flat(p, data):
        priors = (
            dist.Normal(-1.0, 2.0).logpdf(p.log_f[0]).sum()
            + dist.Normal(10.0, 5.0).logpdf(p.log_n[0]).sum()
        )
        return ages.nll(p, data) + priors

    fit = ages.build(data).fit()
    start = {name: fit.estimate[name] for name in fit.model._compiled.parameters.starts}
    other = fit.model.replace(
        nll=flat, parameters=start, frozen=["log_q", "log_sd", "atanh_rho"]
    ).fit()
    found, expected = (
        quietly(agreement.residuals, ages, data, x, "gaussian") for x in (other, fit)
    )
    assert np.isnan(found[:7]).all() and np.isfinite(found[40:]).all()
    np.testing.assert_allclose(found[60:], expected[60:], atol=0.15)


def test_states_that_a_stretch_does_not_move_are_held(monkeypatch):
    fit, sizes, over = counts_model(grouped_counts(200, 1)).fit(), [], windows.Windows.over

    def watched(self, steps):
        sizes.append(len((found := over(self, steps))[0].sd))
        return found

    monkeypatch.setattr(windows.Windows, "over", watched)
    with ThreadPoolExecutor(2) as executor:
        found = rl.residuals(fit, "y", 0, executor=executor)
    assert min(sizes[-2:]) == 25
    monkeypatch.setattr(windows, "_FEW", 10**6)
    np.testing.assert_allclose(found, rl.residuals(fit, "y", 0), atol=2e-3)


def test_states_that_matter_only_together_are_not_held(monkeypatch):
    y = np.random.default_rng(0).gamma(20, 0.05, 400)

    def nll(p, y):
        effects = rl.latent(p.mean, dist.Normal(0, 1)) + rl.latent(p.u, dist.Normal(p.mean, 0.01))
        return effects + rl.observe("y", y, dist.Gamma(20, scale=np.exp(p.u) / 20))

    fit = rl.Model(nll, {"mean": 0, "u": np.zeros(400)}, y, random=["mean", "u"]).fit()
    monkeypatch.setattr(windows, "_MOVED", 10.0)
    found = rl.residuals(fit, "y", method="gaussian")
    monkeypatch.setattr(windows, "_FEW", 10**6)
    np.testing.assert_allclose(found, rl.residuals(fit, "y", method="gaussian"), atol=1e-3)


@pytest.mark.parametrize(
    ("process", "expected"),
    [
        (lambda x: rl.latent(x[1:], dist.Normal(np.sin(x[:-1]), 1)), [0, 1, 2, 3]),
        (lambda x: rl.latent(x[:-1], dist.Normal(np.sin(x[1:]), 1)), [0, 0, 0, 0]),
        (lambda x: rl.latent(x[1:], dist.Normal(np.sin(x[:-1]), 1)) + x[2] ** 2, [0, 0, 0, 3]),
        (lambda x: rl.latent(x, dist.Normal(0.3 * np.sin(np.roll(x, 1)), 1)), [0, 0, 0, 0]),
        (lambda x: rl.latent(x, dist.Normal(0.3 * np.sin(x), 1)), [0, 0, 0, 0]),
        (lambda x: rl.latent(np.sinh(x), dist.Normal(0, 1)), [0, 0, 0, 0]),
        (
            lambda x: rl.latent(x, dist.Normal(0, 1)) + rl.latent(x[3], dist.Normal(0, 1)),
            [0, 1, 2, 0],
        ),
    ],
)
def test_only_a_state_whose_density_integrates_to_a_constant_waits(process, expected, monkeypatch):
    found = []
    monkeypatch.setattr(switched, "needs", lambda *x: found.append(barren.needs(*x)) or found[0])

    def nll(p, y):
        return process(p.x) + rl.observe("y", y, dist.Normal(np.sinh(p.x), 0.3))

    rl.residuals(
        rl.Model(nll, {"x": np.zeros(4)}, np.arange(4) / 9, random=["x"]).fit(),
        "y",
        method="gaussian",
    )
    assert found[0][0].states.tolist() == expected


def test_what_cannot_be_followed_into_its_tails_is_said(monkeypatch):
    fit, _ = growth(seen, 0.2, n=6)
    expected = rl.residuals(fit, "y", method="gaussian")
    monkeypatch.setattr(predictive_cdf._Curve, "spread", lambda *_: False)
    with pytest.warns(rl.ConvergenceWarning, match="6 of the values of y could not be followed"):
        np.testing.assert_allclose(rl.residuals(fit, "y"), expected)
    monkeypatch.setattr(modes.Modes, "_newton", lambda *_: modes.Mode(np.nan))
    with pytest.warns(rl.ConvergenceWarning, match="6 of the values of y could not be worked out"):
        assert np.isnan(rl.residuals(fit, "y")).all()


def test_counts_that_are_out_of_reach_take_what_is_left_of_the_total():
    exact = stats.nbinom(0.5, 0.001)

    def shares(reach):
        hints = predictive_cdf.Hints(np.array([15.0, 25.0]), False, np.nan, False, 0.0)

        def cost(y):
            return -exact.logpmf(y) if y < reach else np.nan

        return predictive_cdf.shares(cost, 20.0, Support(0, np.inf, True, (0.0,)), hints)

    np.testing.assert_allclose(shares(400), [exact.cdf(19), exact.pmf(20), exact.sf(20)], atol=1e-3)


def test_coefficients_of_raw_years_under_reml_have_the_residuals_of_centred_ones():
    rng, years = np.random.default_rng(0), np.arange(1960.0, 2020)
    y = rng.gamma(20, np.exp(0.02 * (years - 1990) + dist.AR1(0.5, 0.3).sample(rng, 60)) / 20)

    def found(t):
        def nll(p, y):
            mean = np.exp(p.b[0] + p.b[1] * t + p.b[2] * t**2 + p.u)
            return rl.latent(p.u, dist.AR1(0.5, 0.3)) + rl.observe(
                "y", y, dist.Gamma(20, rate=20 / mean)
            )

        fit = rl.Model(nll, {"b": np.zeros(3), "u": 0 * y}, y, random=["b", "u"]).fit()
        return rl.residuals(fit, "y", method="gaussian")

    raw, centred = found(years), found((years - 1990) / 30)
    assert np.isnan(raw).tolist() == [True] * 3 + [False] * 57
    np.testing.assert_allclose(raw, centred, atol=5e-3)


def test_steps_run_in_other_processes():
    fit = counts_model(grouped_counts(20, 3)).fit()
    with loky.ProcessPoolExecutor(1) as executor:
        np.testing.assert_array_equal(
            rl.residuals(fit, "y", 0, executor=executor), rl.residuals(fit, "y", 0)
        )


@pytest.mark.parametrize("method", ["generic", "gaussian"])
@pytest.mark.parametrize(("mean", "sd"), [(0, 10), (8, 10), (0, 100), (-500, 1000)])
@pytest.mark.parametrize("kind", ["count", "share"])
def test_a_vague_first_state_gives_its_observation_the_residual_of_the_state(
    kind, mean, sd, method
):
    def nll(p, _):
        shares = dist.Beta(200 * special.expit(p.x), 200 * special.expit(-p.x))
        y, own = (2470.0, dist.Poisson(log_mean=p.x)) if kind == "count" else (0.4, shares)
        return rl.latent(p.x, dist.Normal(mean, sd)) + rl.observe("y", y, own)

    fit = rl.Model(nll, {"x": 0}, random=["x"]).fit()
    expected = ((np.log(2470) if kind == "count" else special.logit(0.4)) - mean) / sd
    assert rl.residuals(fit, "y", method=method) == pytest.approx(expected, abs=0.02)
