import numpy as np
import pytest
from scipy import sparse

import relaplace as rl
from relaplace import dist

MVN, AR1 = dist.MultivariateNormal, dist.AR1
Y = np.random.default_rng(0).multivariate_normal([0, 0], [[9, 2.4], [2.4, 1]], 50)
EYE, UPPER = sparse.eye_array(2), sparse.csr_array([[0.0, 1.0], [0.0, 0.0]])
R = np.array([[1, 0.5], [0.5, 1]])


def model_of(family, y=Y, **options):
    return rl.Model(lambda p, y: rl.observe("y", y, family(p.a)), {"a": [0, 0]}, y, **options)


@pytest.mark.parametrize(
    "family",
    [
        lambda a: MVN(0, [[1, 0.5], [0, 1]]),
        lambda a: MVN(0, np.exp(a) * R * np.exp(a)),
        lambda a: MVN(0, np.exp(a) * dist.correlation(a[:1]) * np.exp(a)),
        lambda a: dist.GMRF(EYE + a[0] * UPPER + a[1] * UPPER.T),
    ],
)
def test_a_matrix_that_is_symmetric_at_the_start_at_most_is_refused(family):
    with pytest.raises(rl.ModelError, match=r"not symmetric.\n  test_gaussian_checks.py"):
        model_of(family)


@pytest.mark.parametrize(
    "family",
    [
        lambda a: MVN(0, np.diag(np.exp(a)) + np.maximum(a[0] - 1, 0) * UPPER.toarray()),
        lambda a: dist.GMRF(np.exp(-a[0]) * EYE + 0.01 * np.maximum(a[0] - 1, 0) * UPPER),
    ],
)
def test_a_matrix_that_is_symmetric_near_the_start_is_refused_at_the_estimates(family):
    model = model_of(family)
    with pytest.raises(rl.ModelError, match="not symmetric"):
        model.fit()


def test_a_symmetric_matrix_is_fitted_and_often_needs_no_second_look():
    fit = model_of(lambda a: MVN(0, np.linalg.inv(np.diag(np.exp(-a))))).fit()
    np.testing.assert_allclose(np.exp(fit.estimate["a"]), (Y**2).mean(axis=0), rtol=1e-3)
    for family in (lambda a: MVN(a, R), lambda a: dist.GMRF(np.exp(a[0]) * EYE)):
        assert not model_of(family)._compiled.assumes_symmetry


@pytest.mark.parametrize("shape", [(10,), (3, 10), (1, 10)])
@pytest.mark.parametrize(
    "route",
    [
        lambda ar1, x: ar1.logpdf(x),
        lambda ar1, x: ar1.sample(0, x.shape),
        lambda ar1, x: rl.latent(x, ar1),
        lambda ar1, x: rl.observe("y", np.where(np.arange(10) == 4, np.nan, x), ar1),
        lambda ar1, x: dist.Separable(ar1).logpdf(x),
        lambda ar1, x: AR1(np.full(3, 0.5), ar1.sd).logpdf(x),
    ],
)
def test_an_sd_for_each_time_names_ar1(route, shape):
    with pytest.raises(rl.ModelError, match="AR1"):
        route(AR1(0.5, np.ones(10)), np.zeros(shape))


@pytest.mark.parametrize("y", [[0.3, 0.1, 0.2], [0.3], [np.nan, 0.3, np.nan]])
@pytest.mark.parametrize("wrap", [lambda ar1: ar1, dist.Separable])
def test_an_ar1_out_of_its_range_is_nan(y, wrap):
    if wrap is dist.Separable:
        y = np.nan_to_num(y)
    model = model_of(lambda a: wrap(AR1(a[0], 1 + a[1])), y)
    for phi, sd in ((1.5, 1), (-1.5, 1), (0.5, -1)):
        assert np.isnan(rl.observe("y", y, wrap(AR1(phi, sd))))
        assert model.objective([phi, sd - 1]) == np.inf


@pytest.mark.parametrize(
    "family",
    [
        lambda a: MVN(0, (1 + a[0]) * R),
        lambda a: dist.GMRF((1 + a[0]) * EYE),
        lambda a: dist.Truncated(dist.Normal(0, 1), upper=50 + 30 * a[0]),
    ],
)
def test_a_range_or_a_support_holds_away_from_the_start(family):
    assert model_of(family).objective([-2, 0]) == np.inf


def test_observed_values_that_leave_their_support_have_no_density():
    model = rl.Model(lambda p, _: rl.observe("y", 2 - p.a, dist.Exponential(1)), {"a": 0})
    assert (model.objective([1]), model.objective([3])) == (1, np.inf)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: MVN(0, R).logpdf(np.zeros(3)), "vectors of length 2"),
        (lambda: MVN(np.zeros(3), R), "must be square, and match"),
        (lambda: AR1(0.5).sample(0), "no length of its own"),
        (lambda: dist.GMRF(np.ones((2, 3))), "must be square"),
        (lambda: dist.GMRF(np.ones((2, 2))).sample(0), "not positive definite"),
        (lambda: dist.correlation([0, 0]), "from 2 numbers"),
        (lambda: dist.Separable(dist.Normal(0, 1)), "not a Gaussian"),
        (lambda: dist.Separable(AR1(0.5), AR1(0.5)).logpdf(np.zeros(3)), "has 2 factors"),
        (lambda: dist.Separable(AR1(0.5), AR1(0.5)).sample(0, 3), "no length of its own"),
    ],
)
def test_a_mistake_is_named(action, message):
    with pytest.raises(rl.ModelError, match=message):
        action()
