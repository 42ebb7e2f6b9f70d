import numpy as np
import pytest
from scipy import optimize, special, stats

import relaplace as rl
from relaplace import dist
from tests.examples import counts_model, kalman_arguments, linear_model, quietly, series
from tests.helpers import kalman

CUT = stats.chi2(1).ppf(0.95) / 2
Y = np.array([2.1, -0.3, 1.4, 3.2, 0.8, 1.9])


@pytest.fixture(scope="module")
def linear():
    return linear_model(series(80)).fit()


@pytest.mark.parametrize(("name", "k"), [("phi", 0), ("log_process_sd", 2), ("process_sd", 2)])
def test_the_interval_is_that_of_the_kalman_filter(linear, name, k):
    y, theta = series(80), linear.summary("fixed")["estimate"].to_numpy()

    def excess(value):
        def nll(rest):
            return kalman(y, *kalman_arguments(np.insert(rest, k, value)))[0]

        return optimize.minimize(nll, np.delete(theta, k)).fun - linear.nll - CUT

    for end in rl.profile(linear, name).interval():
        end = np.log(end) if name == "process_sd" else end
        assert excess(end - 1e-4) * excess(end + 1e-4) < 0


def normal_fit(**options):
    def nll(p, y):
        rl.report(cv=np.exp(p.theta[1]) / p.theta[0], constant=1.0)
        return rl.observe("y", y, dist.Normal(p.theta[0], np.exp(p.theta[1])))

    return rl.Model(
        nll, {"theta": [1, 0]}, Y, labels={"theta": ["mean", "log sd"]}, **options
    ).fit()


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("row", ["theta[0]", "theta[mean]"])
def test_a_normal_mean_has_its_closed_form(row, level):
    reach = Y.std() * np.sqrt(np.expm1(stats.chi2(1).ppf(level) / len(Y)))
    found = rl.profile(normal_fit(), row).interval(level)
    np.testing.assert_allclose(found, Y.mean() + np.array([-reach, reach]), atol=1e-4)


def test_a_function_of_two_parameters_is_profiled():
    fit = normal_fit()
    for cv in rl.profile(fit, "cv", level=0.95).interval():
        found = optimize.minimize_scalar(
            lambda mean, cv=cv: -stats.norm(mean, cv * mean).logpdf(Y).sum(), bounds=(0.01, 9)
        )
        assert found.fun - fit.nll == pytest.approx(CUT, abs=1e-4)


def test_an_interval_that_meets_a_bound_says_so():
    with pytest.warns(rl.ConvergenceWarning, match=r"theta\[0\] is open below"):
        found = rl.profile(normal_fit(bounds={"theta": ([0.9, None], None)}), "theta[0]")
    assert found.interval()[0] == 0.9 and "open" in repr(found)


@pytest.mark.parametrize("effect", [0.0, 0.25])
@pytest.mark.parametrize(("name", "low"), [("log_sd", -np.inf), ("sd", 0.0)])
def test_a_variance_that_may_be_zero_has_an_open_interval(name, low, effect):
    group = np.repeat(np.arange(10), 4)
    y = np.tile([3, 4, 5, 4], 10) + (effect > 0) * np.repeat([-2, 2, 0, 1, -1] * 2, 4)
    model = counts_model({"y": y, "x": np.tile([0, 1, 0, -1.0], 10), "group": group})
    with pytest.warns(rl.ConvergenceWarning, match="open below"):
        lower, upper = rl.profile(fit := quietly(model.fit), name).interval()
    assert lower == pytest.approx(low, abs=1e-3)
    at = {"log_sd": np.log(upper) if name == "sd" else upper}
    held = counts_model(model._compiled.definition.data, at, frozen=["log_sd"]).fit()
    assert held.nll - fit.nll == pytest.approx(CUT, abs=1e-3)


def two_wells():
    return rl.Model(lambda p, _: (p.a**2 - 1) ** 2 + 0.3 * p.a + (p.b - p.a) ** 2, {"a": 1, "b": 1})


def test_a_better_optimum_is_reported_with_a_start_for_it():
    fit = two_wells().fit()
    with pytest.warns(rl.ConvergenceWarning, match="better optimum"):
        found = rl.profile(fit, "a")
    assert two_wells().fit(found.better).nll < fit.nll - 0.5


def test_jitter_finds_the_other_well():
    with pytest.warns(rl.ConvergenceWarning, match="better optimum"):
        found = rl.jitter(two_wells().fit(), seed=1)
    assert not found.ok and found.best.estimate["a"] < -1 and len(found.table) == 20


@pytest.mark.parametrize("scale", [0, np.inf, "wide"])
def test_jitter_needs_a_positive_scale(linear, scale):
    with pytest.raises(rl.ModelError, match="scale must be a positive number"):
        rl.jitter(linear, scale=scale)


def test_jitter_confirms_a_single_optimum():
    found = rl.jitter(fit := counts_model(bounds={"slope": (0, 1)}).fit(), 6, seed=1)
    assert found.ok and found.best is fit and found.table["shift"].max() < 1e-3
    assert "6 of 6" in repr(found)


@pytest.mark.parametrize(
    ("name", "message"),
    [("x[3]", "random effects"), ("total", "random effects"), ("x", "not one"), ("fi", "phi")],
)
def test_what_has_no_profile_says_why(linear, name, message):
    with pytest.raises(rl.ModelError, match=message):
        rl.profile(linear, name)


def test_a_constant_has_no_profile_and_a_level_must_be_reached():
    with pytest.raises(rl.ModelError, match="no free parameter"):
        rl.profile(normal_fit(), "constant")
    with pytest.raises(rl.ModelError, match="does not reach"):
        rl.profile(normal_fit(), "theta[0]", level=0.95).interval(0.9999)


@pytest.mark.parametrize(
    ("function", "y", "sd"),
    [
        (np.exp, 2.0, 3.0),
        (np.reciprocal, 1.0, 0.5),
        (special.expit, 2.0, 2.5),
        (np.square, 1.0, 1.0),
        (np.reciprocal, 1.0, 1.0),
    ],
)
def test_a_strongly_curved_report_has_the_image_of_its_parameters_interval(function, y, sd):
    def nll(p, _):
        rl.report(image=function(p.m))
        return rl.observe("y", y, dist.Normal(p.m, sd))

    low, high = y + np.array([-1, 1]) * sd * np.sqrt(2 * CUT)
    with np.errstate(divide="ignore"):
        expected = np.sort(
            function([low if function in (np.exp, special.expit) else max(low, 0.0), high])
        )
    found = quietly(rl.profile, rl.Model(nll, {"m": 0.7}).fit(), "image").interval()
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_a_reported_variance_at_zero_has_an_upper_limit():
    def nll(p, y):
        rl.report(variance=np.exp(2 * p.s))
        steps = rl.latent(p.x[1:], dist.Normal(p.x[:-1], np.exp(p.s)))
        return steps + rl.observe("y", y, dist.Normal(p.x, 1.0))

    fit = quietly(
        rl.Model(nll, {"s": 0, "x": np.zeros(30)}, np.tile([1.0, -1], 15), random="x").fit
    )
    found, log_sd = (quietly(rl.profile, fit, name).interval() for name in ("variance", "s"))
    np.testing.assert_allclose(found, np.exp(2 * np.array(log_sd)), rtol=1e-3, atol=1e-9)
