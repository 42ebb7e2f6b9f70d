"""Distributions of vectors and arrays against SciPy, plain and on the tape."""

import numpy as np
import pytest
from scipy import sparse, stats

import relaplace as rl
from relaplace import dist
from tests.helpers import central_differences, replay_of


def ring(n):
    shift = sparse.csr_array(np.roll(np.eye(n), 1, axis=1))
    return 2 * sparse.eye_array(n) - shift - shift.T


def ar1_covariance(n, phi, sd=1.0):
    return sd**2 * phi ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


def kernel(n, scale):
    return np.exp(-(np.abs(np.subtract.outer(np.arange(n), np.arange(n))) ** 1.5) * scale)


def matern(t, n=7):
    return dist.matern_precision(t[0], sparse.eye_array(n), ring(n), ring(n) @ ring(n), tau=t[1])


# name: the distribution from two parameters, the shape of a draw, and its covariance
GAUSSIAN = {
    "small": (
        lambda t: dist.MultivariateNormal(0, t[1] * kernel(3, t[0])),
        (3,),
        lambda t: t[1] * kernel(3, t[0]),
    ),
    "large": (
        lambda t: dist.MultivariateNormal(0, t[1] * kernel(12, t[0])),
        (12,),
        lambda t: t[1] * kernel(12, t[0]),
    ),
    "ar1": (lambda t: dist.AR1(*t), (6,), lambda t: ar1_covariance(6, *t)),
    "ar1 of one": (lambda t: dist.AR1(*t), (1,), lambda t: ar1_covariance(1, *t)),
    "gmrf": (lambda t: dist.GMRF(matern(t)), (7,), lambda t: np.linalg.inv(matern(t).toarray())),
    "separable": (
        lambda t: dist.Separable(
            dist.AR1(t[0], 2), dist.GMRF(matern(t, 4)), dist.MultivariateNormal(0, kernel(2, t[0]))
        ),
        (3, 4, 2),
        lambda t: np.kron(
            np.kron(ar1_covariance(3, t[0], 2), np.linalg.inv(matern(t, 4).toarray())),
            kernel(2, t[0]),
        ),
    ),
}
THETA = np.array([0.7, 1.3])


@pytest.mark.parametrize("name", GAUSSIAN)
def test_a_gaussian_density_agrees_with_scipy(name):
    make, shape, covariance = GAUSSIAN[name]
    x = np.random.default_rng(0).standard_normal((2, *shape))

    def peer(theta):
        return stats.multivariate_normal(cov=covariance(theta)).logpdf(x.reshape(2, -1))

    np.testing.assert_allclose(make(THETA).logpdf(x), peer(THETA), rtol=1e-10)
    replay = replay_of(
        lambda t, u: make(t).logpdf(u.reshape(x.shape)).sum(), THETA * 0.9, x.ravel()
    )
    replay.set_fixed(THETA)
    replay.pull(outputs=np.ones(1))
    slopes = central_differences(peer, THETA).sum(axis=0)
    np.testing.assert_allclose(replay.outputs(), peer(THETA).sum(), rtol=1e-10)
    np.testing.assert_allclose(replay.pull_fixed(), slopes, rtol=1e-7)
    np.testing.assert_allclose(replay.push(THETA, 0.0), slopes @ THETA, rtol=1e-7)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_draws_have_their_covariance(name):
    make, shape, covariance = GAUSSIAN[name]
    size = (4000, *shape) if name.startswith(("ar1", "separable")) else 4000
    draws = make(THETA).sample(np.random.default_rng(0), size).reshape(4000, -1)
    white = np.linalg.solve(np.linalg.cholesky(covariance(THETA)), draws.T)
    np.testing.assert_allclose(np.atleast_2d(np.cov(white)), np.eye(len(white)), atol=0.08)


@pytest.mark.parametrize(
    ("make", "shape", "entries"),
    [
        (lambda t: dist.AR1(*t), (500,), 999),
        (lambda t: dist.GMRF(matern(t, 500)), (500,), 1500),
        (lambda t: dist.Separable(dist.AR1(*t), dist.AR1(t[0])), (20, 30), (58 * 88 + 600) // 2),
    ],
)
def test_a_markov_density_keeps_the_hessian_sparse(make, shape, entries):
    replay = replay_of(
        lambda t, u: make(t).logpdf(u.reshape(shape)), THETA, np.zeros(np.prod(shape))
    )
    assert len(replay.program.rows) == entries
    assert replay.program.has_constant_hessian


def test_each_draw_may_have_its_own_mean_and_covariance():
    rng = np.random.default_rng(0)
    mean, x = rng.standard_normal((2, 4, 3))
    covariances = np.stack([kernel(3, scale) for scale in (0.3, 0.6, 1.0, 2.0)])
    expected = [
        stats.multivariate_normal(*pair).logpdf(row)
        for *pair, row in zip(mean, covariances, x, strict=True)
    ]
    np.testing.assert_allclose(
        dist.MultivariateNormal(mean, covariances).logpdf(x), expected, rtol=1e-10
    )


ALPHA = np.array([0.6, 2.0, 5.0])
COMPOSITIONS = [
    (
        lambda a: dist.Multinomial(a / a.sum()),
        [0, 3, 6],
        stats.multinomial(9, ALPHA / ALPHA.sum()).logpmf,
    ),
    (dist.Dirichlet, [0.1, 0.3, 0.6], stats.dirichlet(ALPHA).logpdf),
    (dist.DirichletMultinomial, [0, 3, 6], stats.dirichlet_multinomial(ALPHA, 9).logpmf),
]


@pytest.mark.parametrize(("make", "x", "peer"), COMPOSITIONS)
def test_a_composition_agrees_with_scipy_and_its_draws_with_its_mean(make, x, peer):
    np.testing.assert_allclose(make(ALPHA).logpdf([x, x]), [peer(x)] * 2, rtol=1e-10)
    replay = replay_of(lambda _, u: make(u).logpdf(x), [], ALPHA)
    np.testing.assert_allclose(
        replay.gradient(), central_differences(lambda a: make(a).logpdf(x), ALPHA), rtol=1e-7
    )
    draws = make(ALPHA).sample(
        np.random.default_rng(0), 20_000, **({"n": 9} if sum(x) == 9 else {})
    )
    np.testing.assert_allclose(draws.sum(axis=1), sum(x))
    np.testing.assert_allclose(draws.mean(axis=0) / sum(x), ALPHA / ALPHA.sum(), atol=0.006)
    if sum(x) == 9:
        np.testing.assert_allclose((draws == x).all(axis=1).mean(), np.exp(peer(x)), atol=0.008)


def test_probabilities_that_do_not_add_up_give_no_number():
    assert np.isnan(dist.Multinomial([0.5, 0.6]).logpdf([1, 2]))


def test_a_correlation_matrix_is_valid_for_any_numbers():
    matrix = dist.correlation(np.random.default_rng(0).normal(0, 3, 6))
    assert (np.diag(matrix) == 1).all()
    assert np.linalg.eigvalsh(matrix).min() > 0
    np.testing.assert_allclose(dist.correlation([0.75]), [[1, 0.6], [0.6, 1]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.MultivariateNormal(0, [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: dist.GMRF(sparse.csr_array([[1, 0.5], [0, 1]])), "not symmetric"),
        (lambda: dist.MultivariateNormal([0, 0, 0], np.eye(2)), "mean of shape"),
        (lambda: dist.GMRF(ring(4)).logpdf(np.zeros(5)), "length 4"),
        (lambda: dist.AR1(np.full(5, 0.5)).logpdf(np.zeros(5)), "for each series"),
        (lambda: dist.AR1(0.5).sample(0), "no length"),
        (lambda: dist.Separable(dist.Normal(0, 1)), "AR1, GMRF and MultivariateNormal"),
        (lambda: dist.Separable(dist.MultivariateNormal([1, 0], np.eye(2))), "mean zero"),
        (lambda: dist.correlation([1, 2]), "from 2 numbers"),
    ],
)
def test_a_misuse_is_named(make, message):
    with pytest.raises(rl.ModelError, match=message):
        make()


def test_a_singular_precision_gives_no_number():
    assert np.isnan(dist.GMRF(ring(300) * 0.7).logpdf(np.zeros(300)))
