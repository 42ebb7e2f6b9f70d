import numpy as np
import pytest
from scipy import special, stats

import relaplace as rl
from relaplace import dist
from relaplace.inference.residuals.one_step import predictive_shares
from tests.examples import kalman_arguments, linear_model, quietly, series
from tests.helpers import kalman


def test_gaussian_residuals_are_the_kalman_innovations():
    y = series()
    y[40] += 6
    fit = linear_model(y).fit()
    expected = kalman(y, *kalman_arguments(fit.summary("fixed")["estimate"].to_numpy()))[3]
    np.testing.assert_allclose(rl.residuals(fit, "y"), expected, atol=1e-8)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("lognormal", [False, True])
def test_walks_with_no_prior_on_their_start_lose_their_first_residual(order, lognormal):
    y = np.stack([series(20, seed, [4]) for seed in (1, 2)])

    def nll(p, y):
        steps = rl.latent(np.diff(p.x), dist.Normal(0, 0.5))
        family, y = (dist.LogNormal, np.exp(y)) if lognormal else (dist.Normal, y)
        return steps + sum(rl.observe("y", y[k], family(p.x[k], 0.01)) for k in range(2))

    found = rl.residuals(
        rl.Model(nll, {"x": np.zeros((2, 20))}, y, random=["x"]).fit(), "y", order=order
    )
    expected = np.array([kalman(each, 1.0, 0.0, 0.5, 0.01, 1e5)[3] for each in y])
    expected[:, 0] = np.nan
    np.testing.assert_allclose(found, expected, atol=1e-6)


FAMILIES = {
    "poisson": (lambda u: dist.Poisson(log_mean=1 + u), [0, 3, 9, 1]),
    "large counts": (lambda u: dist.Poisson(log_mean=11 + u), [70_000, 69_800, 70_500]),
    "binomial": (lambda u: dist.Binomial(7, logit=u), [7, 0, 3]),
    "binary": (lambda u: dist.Binomial(1, logit=u), [1, 0, 1]),
    "inflated": (
        lambda u: dist.ZeroInflated(dist.NegativeBinomial(np.exp(2 + u), 2), 0.3),
        [0, 12, 1],
    ),
    "truncated": (lambda u: dist.Truncated(dist.Poisson(log_mean=1 + u), 2, 6), [2, 6, 4]),
    "gamma": (lambda u: dist.Gamma(3, scale=np.exp(u)), [0.2, 4.0, 9.0]),
    "beta": (lambda u: dist.Beta(3 * np.exp(u), 2), [0.2, 0.9, 0.5]),
    "student": (lambda u: dist.StudentT(3, u, 1), [0.3, -4.0, 1.0]),
    "tweedie": (lambda u: dist.Tweedie(np.exp(u), 1.5, 1.4), [0.0, 2.5, 0.3]),
    "inflated normal": (lambda u: dist.ZeroInflated(dist.Normal(u, 1), 0.3), [0.0, -1.0, 0.4]),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_predictive_chances_agree_with_quadrature(name):
    family, y = FAMILIES[name][0], np.array(FAMILIES[name][1], float)

    def nll(p, y):
        return rl.latent(p.u, dist.Normal(0, 0.4)) + rl.observe("y", y, family(p.u))

    found = predictive_shares(rl.Model(nll, {"u": 0}, y, random=["u"]).fit(), ["y"])["y"]
    u = np.linspace(-2.5, 2.5, 4001)
    logs, given = stats.norm(0, 0.4).logpdf(u), family(u)
    for value, (below, at, _) in zip(y, found, strict=True):
        expected = [special.softmax(logs) @ given.cdf(x) for x in (value - 1e-9, value)]
        np.testing.assert_allclose([below, below + at], expected, atol=3e-3)
        logs = logs + given.logpdf(value)


def test_counts_are_randomised_by_the_seed_into_standard_normals():
    y = np.random.default_rng(0).poisson(0.7, 2000).astype(float)
    y[5] = np.nan
    fit = rl.Model(lambda p, y: rl.observe("y", y, dist.Poisson(log_mean=p.a)), {"a": 0}, y).fit()
    found = rl.residuals(fit, "y", 1)
    assert np.isnan(found[5]) and stats.kstest(np.delete(found, 5), "norm").pvalue > 0.01
    np.testing.assert_array_equal(found, rl.residuals(fit, "y", 1))
    assert found[0] != rl.residuals(fit, "y", 2)[0]


VECTORS = {
    "normal": lambda a: dist.MultivariateNormal(a, [[1, 0.8, 0], [0.8, 2, -1], [0, -1, 3]]),
    "ar1": lambda a: dist.AR1(0.7, np.exp(a)),
    "multinomial": lambda a: dist.Multinomial(special.softmax(a * np.arange(3))),
    "dirichlet": lambda a: dist.Dirichlet(np.exp(a * np.arange(3))),
    "both": lambda a: dist.DirichletMultinomial(np.exp(a * np.arange(3))),
}


@pytest.mark.parametrize("name", VECTORS)
def test_a_vector_gives_independent_residuals(name):
    family = VECTORS[name]
    totals = {"n": 12} if family(0.5).discrete else {}
    y = family(0.5).sample(1, (1500, 3) if name == "ar1" else 1500, **totals)
    found = rl.residuals(
        rl.Model(lambda p, y: rl.observe("y", y, family(p.a)), {"a": 0}, y).fit(), "y", 2
    )
    assert np.isnan(found[:, 2]).all() == (name not in ("normal", "ar1"))
    assert stats.kstest(found[np.isfinite(found)], "norm").pvalue > 0.01
    assert abs(np.nanmean(found[:, 0] * found[:, 1])) < 0.08


def test_gaussian_vectors_with_states_are_whitened_exactly():
    cov, y = np.array([[1, 0.5], [0.5, 2]]), np.random.default_rng(0).standard_normal((3, 2))

    def nll(p, y):
        return rl.latent(p.u, dist.Normal(0, 1)) + rl.observe(
            "y", y, dist.MultivariateNormal(p.u, cov)
        )

    found = rl.residuals(rl.Model(nll, {"u": [0]}, y, random=["u"]).fit(), "y")
    expected = np.linalg.solve(np.linalg.cholesky(1 + np.kron(np.eye(3), cov)), y.ravel())
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-8)


def test_residuals_that_cannot_be_had_say_why():
    with pytest.raises(rl.ModelError, match=r"observes nothing named 'z'.*y"):
        rl.residuals(linear_model(series()).fit(), "z")
    model = rl.Model(
        lambda p, y: rl.observe("y", y - p.a, dist.Normal(0, 1)), {"a": 0}, np.ones(3), random="a"
    )
    with pytest.raises(rl.ModelError, match="depend on parameters"):
        rl.residuals(model.fit(), "y")
    with pytest.raises(rl.ModelError, match="no lower bound"):
        rl.residuals(quietly(rl.Model(lambda p, _: -p.a, {"a": 0}).fit), "y")


def test_a_weighted_likelihood_has_no_residuals():
    def nll(p, y):
        return rl.latent(p.x, dist.AR1(0.5)) + 2 * rl.observe("y", y, dist.Normal(p.x, 1))

    with pytest.raises(rl.ModelError, match="given a weight"):
        rl.residuals(rl.Model(nll, {"x": np.zeros(3)}, np.ones(3), random="x").fit(), "y")


@pytest.mark.parametrize("random", [(), "a"])
@pytest.mark.parametrize(
    "combine",
    [
        lambda one, other: 0.5 * one + 1.5 * other,
        lambda one, other: -2 * np.logaddexp(-one, -other),
        lambda one, other: np.minimum(one, 500) + other,
        lambda one, other: np.maximum(one, other + 9) + one,
    ],
)
def test_terms_that_are_not_simply_added_have_no_residuals(combine, random):
    def nll(p, _):
        return p.a**2 + combine(*(rl.observe("y", y, dist.Normal(p.a, 1)) for y in (0.1, 0.4)))

    with pytest.raises(rl.ModelError, match="term of y is given a weight, or is not simply added"):
        rl.residuals(rl.Model(nll, {"a": 0}, random=random).fit(), "y")


def test_a_regression_on_earlier_observations_has_its_innovations():
    y = series(gaps=())
    fit = rl.Model(
        lambda p, y: rl.observe("y", y[1:], dist.Normal(p.a * y[:-1], 1)), {"a": 0}, y
    ).fit()
    np.testing.assert_allclose(rl.residuals(fit, "y"), y[1:] - fit.estimate["a"] * y[:-1])


def test_trials_may_be_successes_plus_failures():
    def nll(p, data):
        return rl.observe("y", data[0], dist.Binomial(data[0] + data[1], logit=p.a))

    fit = rl.Model(nll, {"a": 0}, (np.array([1, 4, 2, 3]), np.array([9, 7, 8, 8]))).fit()
    assert np.isfinite(rl.residuals(fit, "y", 0)).all()


@pytest.mark.parametrize(
    "family",
    [
        lambda a, y: dist.Normal(a, 0.1 + abs(y)),
        lambda a, y: dist.Normal(a * (np.roll(y, 1) + np.roll(y, -1)), 1),
    ],
)
def test_a_distribution_built_from_its_own_observation_is_no_prediction(family):
    model = rl.Model(lambda p, y: rl.observe("y", y, family(p.a, y)), {"a": 0}, series(gaps=()))
    with pytest.warns(rl.ConvergenceWarning, match="built from that observed value"):
        rl.residuals(model.fit(), "y")


@pytest.mark.parametrize("name", ["multinomial", "dirichlet", "both"])
def test_a_composition_may_be_taken_in_another_order(name):
    family = VECTORS[name]
    y = family(0.5).sample(1, 20, **({"n": 12} if family(0.5).discrete else {}))

    def shares(y, family, order):
        model = rl.Model(lambda p, y: p.a**2 + rl.observe("y", y, family), {"a": 1}, y)
        return predictive_shares(model.fit(), ["y"], order)["y"]

    turned = family(0.5).map_parameters(lambda x: x[[2, 0, 1]])
    expected = shares(y[:, [2, 0, 1]], turned, "C")[:, [1, 2, 0]]
    np.testing.assert_allclose(shares(y, family(0.5), [1, 2, 0]), expected)


def test_dates_and_numbers_are_not_mixed():
    def nll(p, _):
        return sum(rl.observe(name, np.ones(2), dist.Normal(p.a, 1)) for name in "ab")

    times = [np.array([2020.5, 2021.5]), np.array(["2020-01", "2021-01"], "datetime64")]
    with pytest.raises(rl.ModelError, match="dates for one name and numbers for another"):
        rl.residuals(rl.Model(nll, {"a": 0}).fit(), ["a", "b"], order=times)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("y", {"method": "cdf"}, "method must be one of generic, gaussian, one_draw"),
        ("x", {}, 'x is a random effect.*\n.*method="one_draw"'),
        (["y", "y"], {}, "repeat"),
        ([], {}, "observes nothing named"),
        ("y", {"order": "K"}, "order must be"),
        ("y", {"order": np.arange(3)}, r"shape \(3,\), but the values of y have \(60,\)"),
        ("y", {"order": np.full(60, np.nan)}, "no time for an observation"),
        ("y", {"order": ["early"] * 60}, "must hold numbers or dates"),
        (["y"], {"order": {}}, "no times for y"),
        (["y"], {"given": {"z": True}}, "names 'z'"),
        ("y", {"given": np.arange(60)}, "must be a mask"),
    ],
)
def test_a_wrong_argument_is_named(names, options, message):
    with pytest.raises(rl.ModelError, match=message):
        rl.residuals(linear_model(series()).fit(), names, **options)
