"""Collinear columns: a calendar year and its powers, and columns that are aliased outright."""

import pickle

import numpy as np
import pytest

import relaplace as rl
from relaplace import dist
from tests.examples import quietly
from tests.mixed import regression, regression_model, said

RNG = np.random.default_rng(1)
GROUP, TIME, LEVEL = np.arange(120) // 10, np.arange(120) % 6 - 2.0, np.arange(120) % 4
X, EFFECTS = RNG.normal(size=120), RNG.normal(size=12)[GROUP]
Y = {"normal": 0.1 * TIME**2 + EFFECTS + RNG.normal(size=120)}
Y["poisson"] = RNG.poisson(np.exp(1 + 0.05 * TIME**2 + 0.5 * EFFECTS))


def powers(origin, degree):
    return np.vander(origin + TIME, degree + 1, True)


def to_raw(degree):
    """From the coefficients of t to those of 2020 + t."""
    polynomials = (np.polynomial.Polynomial([-2020, 1]) ** k for k in range(degree + 1))
    return np.column_stack([np.pad(p.coef, (0, degree + 1 - len(p.coef))) for p in polynomials])


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    ("family", "bare"), [("normal", False), ("normal", True), ("poisson", False)]
)
def test_powers_of_a_calendar_year_give_the_centred_fit(family, bare, degree, reml):
    raw, centred = (
        regression(Y[family], powers(origin, degree), family, GROUP, reml, bare)
        for origin in (2020, 0)
    )
    assert raw.converged and not raw.problems and raw.nll == pytest.approx(centred.nll, abs=1e-5)
    change = to_raw(degree)
    covariance = change @ centred.covariance_of("b").to_numpy() @ change.T
    np.testing.assert_allclose(raw.se["b"], np.sqrt(np.diag(covariance)), rtol=1e-4)
    np.testing.assert_allclose(
        (raw.estimate["b"] - change @ centred.estimate["b"]) / raw.se["b"], 0, atol=1e-4
    )
    np.testing.assert_allclose(raw.covariance_of("b"), covariance, rtol=1e-3)
    np.testing.assert_allclose(
        [raw.se["first"], *raw.se["u"]], [centred.se["first"], *centred.se["u"]], 1e-4
    )


@pytest.mark.parametrize("reml", [False, True])
def test_what_follows_a_fit_in_calendar_years(reml):
    raw, centred = (regression(Y["normal"], powers(x, 2), "normal", GROUP, reml) for x in (2020, 0))
    again = pickle.loads(pickle.dumps(raw))
    np.testing.assert_allclose(again.covariance_of("first"), centred.covariance_of("first"), 1e-4)
    for name in ["s"] if reml else ["s", "b[2]"]:
        np.testing.assert_allclose(
            *(rl.profile(x, name).interval() for x in (raw, centred)), atol=1e-3
        )
    np.testing.assert_allclose(*(rl.simulate(x, 1)["y"] for x in (raw, centred)), atol=1e-3)
    np.testing.assert_allclose(*(rl.bias_correct(x)["first"] for x in (raw, centred)), atol=1e-4)
    draws = quietly(rl.sample, raw, draws=150, chains=1, warmup=150, seed=0).draws["b"][0]
    np.testing.assert_allclose((draws.mean(axis=0) - raw.estimate["b"]) / raw.se["b"], 0, atol=0.5)
    assert (
        regression_model(Y["normal"], powers(2020, 2), "normal", GROUP, reml).fit(raw).evaluations
        < 40
    )


def test_the_joint_precision_is_that_of_the_coefficients_themselves():
    design = powers(2020, 1)
    fit = regression(Y["normal"], design, "normal", GROUP, reml=True)
    block = fit.joint_precision().toarray()[2:4, 2:4]
    np.testing.assert_allclose(block, design.T @ design * np.exp(-2 * fit.estimate["d"][0]))


def test_a_polynomial_that_is_spelled_out_around_random_intercepts():
    def nll(p, year):
        mean = (p.a + p.u)[GROUP] + year * (p.b + year * (p.c + year * p.e))
        return rl.latent(p.u, dist.Normal(0, np.exp(p.s))) + rl.observe(
            "y", Y["normal"], dist.Normal(mean, 1)
        )

    start = dict.fromkeys("abces", 0.0) | {"u": np.zeros(12)}
    for random in (["u"], [*"abceu"]):
        raw, centred = (rl.Model(nll, start, x + TIME, random=random).fit() for x in (2020, 0))
        assert (raw.nll, raw.se["e"]) == pytest.approx((centred.nll, centred.se["e"]), rel=1e-5)


def test_a_long_design_in_calendar_years_equals_least_squares():
    rng = np.random.default_rng(0)
    time, others = rng.integers(30, size=6000) - 15.0, rng.normal(size=(6000, 3))
    y, centred = 0.01 * time**2 + rng.normal(size=6000), np.c_[others, np.vander(time, 4, True)]
    fit = regression(
        y, np.c_[others, np.vander(2000 + time, 4, True)], bounds={"b": (None, [9] + 6 * [None])}
    )
    estimate, squares = np.linalg.lstsq(centred, y)[:2]
    se = np.sqrt(np.diag(np.linalg.inv(centred.T @ centred)) * squares / 6000)
    assert not fit.problems
    for k in (0, 6):
        assert (fit.estimate["b"][k], fit.se["b"][k]) == pytest.approx(
            (estimate[k], se[k]), rel=1e-4
        )


ALIASED = {
    "every level": (np.c_[X**0, X, np.eye(4)[LEVEL]], [0, 2, 3, 4, 5]),
    "a sum, rounded": (np.c_[X**0, X, TIME / 7, 0.1 * X + TIME / 3], [1, 2, 3]),
    "other units": (np.c_[X**0, 1e6 * X, TIME, X / 2.54e3], [1, 3]),
    "age, period and cohort": (np.c_[X**0, X, 2020 + TIME, LEVEL, 2020 + TIME - LEVEL], [2, 3, 4]),
    "after powers of a year": (np.c_[powers(2020, 2), np.eye(4)[LEVEL]], [0, 3, 4, 5, 6]),
}


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("family", Y)
@pytest.mark.parametrize("case", ALIASED)
def test_aliased_coefficients_are_named_and_the_rest_keep_their_errors(case, family, reml):
    design, aliased = ALIASED[case]
    fit, full_rank = (
        regression(Y[family], x, family, GROUP, reml) for x in (design, design[:, :-1])
    )
    assert not fit.converged and said(fit) == {"aliased": [f"b[{k}]" for k in aliased]}
    expected = np.where(np.isin(range(design.shape[1]), aliased), np.nan, [*full_rank.se["b"], 0])
    np.testing.assert_allclose(
        [*fit.se["b"], fit.se["first"]], [*expected, full_rank.se["first"]], 1e-4
    )
    assert fit.nll == pytest.approx(full_rank.nll, abs=1e-5)


def test_aliased_coefficients_with_bounds_are_named():
    fit = regression(Y["normal"], ALIASED["every level"][0], bounds={"b": (-50, 50)})
    assert not fit.converged and said(fit) == {"aliased": [f"b[{k}]" for k in (0, 2, 3, 4, 5)]}


def test_a_prior_makes_aliased_coefficients_healthy():
    def nll(p, design):
        return rl.observe("y", Y["normal"], dist.Normal(design @ p.b, 1)) + 0.5 * (p.b / 100) @ (
            p.b / 100
        )

    fit = rl.Model(nll, {"b": np.zeros(6)}, design := ALIASED["every level"][0]).fit()
    expected = np.linalg.inv(design.T @ design + 1e-4 * np.eye(6))
    np.testing.assert_allclose(fit.se["b"], np.sqrt(np.diag(expected)), rtol=1e-4)


def test_data_changed_after_the_model_was_built_do_not_reach_its_fit():
    y = Y["normal"].copy()
    model, expected = regression_model(y, powers(2020, 1)), regression(y, powers(0, 1))
    y += TIME
    assert model.fit().estimate["b"][1] == pytest.approx(expected.estimate["b"][1], rel=1e-4)
