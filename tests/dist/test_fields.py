"""Sparse precisions with traced entries, and intrinsic, stationary and Matérn fields."""

import numpy as np
import pytest
from scipy import linalg, sparse, special, stats

import relaplace as rl
from relaplace import dist
from tests.helpers import central_differences, dense_hessian, replay_of

N = 9
RNG = np.random.default_rng(0)
X = RNG.normal(size=N)
LINKS = sparse.csr_array(np.triu(RNG.random((N, N)) < 0.3, 1) + np.eye(N, k=1) > 0, dtype=float)
LINKS = LINKS + LINKS.T
EYE = sparse.eye_array(N)


def weighted(w):
    rows, columns = sparse.triu(LINKS).coords
    half = sparse.coo_array((np.exp(w[rows] * w[columns]), (rows, columns)), (N, N))
    return sparse.diags_array((half + half.T).sum(axis=1) + 0.3) - half - half.T


def autoregressive(w):
    steps = sparse.diags_array([np.ones(N), -np.tanh(w[1:])], offsets=[0, -1])
    return 2.0 * (steps.T @ sparse.diags_array(np.exp(w)) @ steps)


def scaled(w):
    scale = sparse.diags_array(np.exp(w))
    return scale @ (9 * EYE - LINKS) @ scale


PRECISIONS = [
    weighted,
    autoregressive,
    scaled,
    lambda w: np.exp(w[0]) * (9 * EYE - LINKS),
    lambda w: 9 * EYE - np.tanh(w[0]) * LINKS,
    lambda w: np.diag(np.exp(w)),
]


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("is_random", [False, True])
def test_a_precision_may_have_traced_entries(precision, is_random):
    def exact(w):
        return stats.multivariate_normal(
            cov=np.linalg.inv(sparse.csr_array(precision(w)).toarray())
        ).logpdf(X)

    w = np.linspace(-0.5, 0.7, N)
    given = ([], 0 * w + 0.1) if is_random else (0 * w + 0.1, [])
    replay = replay_of(
        lambda t, u: dist.GMRF(precision(u if is_random else t)).logpdf(X), *given
    ).at(w)
    assert replay.outputs()[0] == pytest.approx(exact(w)) == dist.GMRF(precision(w)).logpdf(X)
    slope = np.append(replay.pull(outputs=np.ones(1)), replay.pull_fixed())
    np.testing.assert_allclose(slope, central_differences(exact, w), atol=1e-7)
    if is_random:
        hessian = dense_hessian(replay)
        np.testing.assert_allclose(
            hessian, central_differences(lambda x: replay.at(x).gradient(), w), atol=1e-7
        )


@pytest.mark.parametrize(
    ("precision", "entries"), [(autoregressive, N), (scaled, N + LINKS.nnz // 2)]
)
def test_factors_keep_the_hessian_sparse(precision, entries):
    replay = replay_of(lambda _, u: dist.GMRF(precision(u)).logpdf(X), [], X)
    assert len(replay.program.rows) == entries


@pytest.mark.parametrize("is_random", [False, True])
@pytest.mark.parametrize(
    "matrix",
    [
        lambda w: EYE - w[0] * (LINKS / LINKS.sum(axis=1)[:, None]),
        lambda w: sparse.tril(weighted(w)) @ weighted(w),
        weighted,
    ],
)
def test_a_log_determinant_needs_no_symmetry(matrix, is_random):
    def exact(w):
        return np.linalg.slogdet(matrix(w).toarray())[1]

    w, given = np.linspace(-0.5, 0.7, N), ([], np.zeros(N))[:: 1 if is_random else -1]
    replay = replay_of(lambda t, u: dist.log_determinant(matrix(u if is_random else t)), *given).at(
        w
    )
    assert replay.outputs()[0] == pytest.approx(exact(w)) == dist.log_determinant(matrix(w))
    slope = np.append(replay.pull(outputs=np.ones(1)), replay.pull_fixed())
    np.testing.assert_allclose(slope, central_differences(exact, w), atol=1e-7)


def penalty(order, n=N):
    steps = np.diff(np.eye(n), order, axis=0)
    return steps.T @ steps


ISLANDS = sparse.block_diag([LINKS[:5, :5], LINKS[5:, 5:]])
TENSOR = np.kron(penalty(2, 3), np.eye(3)), np.kron(np.eye(3), penalty(1, 3))
INTRINSIC = [
    *((dist.RandomWalk(0.5, order=k), 4 * penalty(k)) for k in (1, 2, 3)),
    (dist.ICAR(ISLANDS, 0.5), 4 * (np.diag(ISLANDS.sum(axis=1)) - ISLANDS.toarray())),
    (dist.Intrinsic(3 * penalty(2)), 3 * penalty(2)),
    (dist.Intrinsic(penalty(2), np.vander(np.arange(N), 2)), penalty(2)),
    (dist.Intrinsic(TENSOR[0] + 7 * TENSOR[1]), TENSOR[0] + 7 * TENSOR[1]),
    (dist.Intrinsic(np.eye(N) + penalty(2)), np.eye(N) + penalty(2)),
]


def singular_normal(precision, x):
    values = np.linalg.eigvalsh(precision)
    return 0.5 * (np.log(values[values > 1e-10] / (2 * np.pi)).sum() - x @ precision @ x)


@pytest.mark.parametrize(("own", "precision"), INTRINSIC)
def test_an_intrinsic_field_has_the_rank_in_its_constant(own, precision):
    assert own.logpdf(X) == pytest.approx(singular_normal(precision, X))
    both, values = dist.Separable(dist.RandomWalk(2.0), own), RNG.normal(size=(4, N))
    assert both.logpdf(values) == pytest.approx(
        singular_normal(np.kron(penalty(1, 4) / 4, precision), values.ravel())
    )
    colours, inverse = own.colour(np.eye(N)), np.linalg.pinv(precision, hermitian=True, rtol=1e-10)
    np.testing.assert_allclose(colours.T @ colours, inverse, atol=1e-10)
    white = own.whiten(colours + own.flat_part(RNG.normal(size=(N, N))))
    white = white[:, ~np.isnan(white[0])]
    np.testing.assert_allclose(white.T @ white, np.eye(own.rank(N)), atol=1e-9)


@pytest.mark.parametrize(
    "make",
    [lambda sd: dist.RandomWalk(sd, order=2), lambda sd: dist.Intrinsic(penalty(2, 30) / sd**2)],
)
def test_a_trend_is_fitted_simulated_and_checked_as_its_steps_are(make):
    y = (
        50
        + np.cumsum(np.cumsum(np.random.default_rng(1).normal(0, 0.3, (30,))))
        + np.random.default_rng(2).normal(0, 0.5, 30)
    )

    def fitted(prior):
        def nll(p, y):
            return prior(p.x, np.exp(p.log_sd[0])) + rl.observe(
                "y", y, dist.Normal(p.x, np.exp(p.log_sd[1]))
            )

        return rl.Model(nll, {"log_sd": [0, 0], "x": np.zeros(30)}, y, random=["x"]).fit()

    fit, steps = (
        fitted(lambda x, sd: rl.latent(x, make(sd))),
        fitted(lambda x, sd: rl.latent(np.diff(x, 2), dist.Normal(0.0, sd))),
    )
    assert fit.nll == pytest.approx(steps.nll - 0.5 * np.log(900 * 899 / 12))
    np.testing.assert_allclose(fit.summary(), steps.summary(), 1e-5)
    np.testing.assert_allclose(rl.residuals(fit, "y"), rl.residuals(steps, "y"), atol=1e-3)
    assert np.isfinite(rl.residuals(fit, "x", 1, method="one_draw")).sum() == 28
    drawn = rl.simulate(fit, 1)["x"]
    np.testing.assert_allclose(*(np.polyfit(range(30), x, 1) for x in (drawn, fit.estimate["x"])))


def autocovariance(theta, n, circular):
    lags = np.minimum(np.arange(n), n - np.arange(n)) if circular else np.arange(n)
    return np.exp(theta[0] - lags * theta[1]) + 0.1 * (lags == 0)


@pytest.mark.parametrize("n", [1, 6, 35, 130])
@pytest.mark.parametrize("family", [dist.Toeplitz, dist.Circulant])
def test_a_stationary_series_has_the_dense_density(family, n):
    x, theta = np.random.default_rng(0).normal(size=(2, n)), np.array([0.3, 0.4])

    def cov(theta):
        return linalg.toeplitz(autocovariance(theta, n, family is dist.Circulant))

    def exact(theta):
        return stats.multivariate_normal(cov=cov(theta)).logpdf(x[0]) + stats.multivariate_normal(
            cov=cov(theta)
        ).logpdf(x[1])

    def ours(theta, x):
        return family(autocovariance(theta, n, family is dist.Circulant)).logpdf(x).sum()

    for replay in (
        replay_of(lambda t, _: ours(t, x), theta, []),
        replay_of(lambda t, u: ours(t, u.reshape(2, n)), theta, x.ravel()),
    ):
        assert replay.outputs()[0] == pytest.approx(exact(theta)) == ours(theta, x)
        replay.pull(outputs=np.ones(1))
        np.testing.assert_allclose(
            replay.pull_fixed(), central_differences(exact, theta), 1e-7, 1e-8
        )
    own = family(cov(theta)[0])
    colours = own.colour(np.eye(n))
    np.testing.assert_allclose(colours.T @ colours, cov(theta), atol=1e-12)
    np.testing.assert_allclose(own.whiten(colours), np.eye(n), atol=1e-12)


@pytest.fixture(scope="module")
def mesh():
    return rl.Mesh([[0, 0], [20, 0], [0, 20], [20, 20]], max_edge=(0.5, 2), margin=12)


@pytest.mark.parametrize("anisotropy", [None, [0.5, -0.6]])
def test_simulated_matern_fields_have_their_sd_and_range(mesh, anisotropy):
    own = dist.Matern(mesh, 6.0, 2.0, anisotropy=anisotropy)
    (long, short, angle), draws = own.ellipse(), own.sample(0, 400)
    places = mesh.vertices[(abs(mesh.vertices - 10) < 3).all(axis=1)]
    here = mesh.project(places) @ draws.T
    assert here.std() == pytest.approx(2.0, rel=0.04) and long * short == pytest.approx(36)
    for reach in (long * np.exp(1j * angle), short * np.exp(1j * angle) * 1j):
        for share in (0.4, 1.0):
            there, d = (
                mesh.project(places + share * np.array([reach.real, reach.imag])) @ draws.T,
                share * 8**0.5,
            )
            assert np.mean(here * there) / here.var() == pytest.approx(
                d * special.kv(1, d), abs=0.05
            )


def test_the_matern_density_is_that_of_its_precision():
    mesh = rl.Mesh([[0, 0], [3, 1]], max_edge=1.0, margin=1)
    x, kappa = RNG.normal(size=(3, len(mesh.vertices))), 8**0.5 / 2.5
    precision = dist.matern_precision(
        kappa, *mesh.matrices(), tau=1 / (2 * np.sqrt(np.pi) * kappa * 0.7)
    )
    expected = stats.multivariate_normal(cov=np.linalg.inv(precision.toarray())).logpdf(x)
    for anisotropy in (None, [0, 0]):
        np.testing.assert_allclose(
            dist.Matern(mesh, 2.5, 0.7, anisotropy=anisotropy).logpdf(x), expected
        )
    own = dist.Matern(mesh, 2.5, 0.7, anisotropy=[0.3, 0.8])
    colours = own.colour(np.eye(x.shape[1]))
    np.testing.assert_allclose(
        own.logpdf(x), stats.multivariate_normal(cov=colours.T @ colours).logpdf(x)
    )
    np.testing.assert_allclose(own.whiten(colours), np.eye(x.shape[1]), atol=1e-10)

    def logpdf(theta, x):
        space = dist.Matern(mesh, theta[0], theta[1], anisotropy=theta[2:])
        return dist.Separable(dist.AR1(0.5), space).logpdf(x.reshape(3, -1))

    replay = replay_of(logpdf, theta := [2.5, 0.7, 0.3, 0.8], x.ravel())
    replay.pull(outputs=np.ones(1))
    np.testing.assert_allclose(
        replay.pull_fixed(), central_differences(lambda t: logpdf(t, x), theta), 1e-7
    )


SMALL = rl.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
GRID = sparse.kronsum(*[sparse.csr_array(penalty(1, 40))] * 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: dist.Matern(np.zeros((3, 2)), p.a), "takes a mesh first"),
        (lambda p: dist.Matern(SMALL, p.u), "the range of Matern has shape"),
        (lambda p: dist.Matern(SMALL, p.a, anisotropy=1.0), "two unbounded numbers"),
        (lambda p: dist.Matern(SMALL, p.a, -p.a), "out of its range"),
        (lambda p: dist.Matern(SMALL, 1e12).sample(), "cannot be drawn from with a range"),
        (lambda p: dist.RandomWalk(p.a, order=0), "Give 1, 2 or 3"),
        (lambda p: dist.RandomWalk(p.a, order=3), "needs more than 3"),
        (lambda p: dist.RandomWalk().sample(), "no length of its own"),
        (lambda p: dist.ICAR(p.a * LINKS), "neighbours of ICAR depend"),
        (lambda p: dist.ICAR(penalty(1), p.a), "negative or on the diagonal"),
        (lambda p: dist.ICAR(sparse.triu(LINKS), p.a), "not symmetric"),
        (
            lambda p: dist.Intrinsic(p.a * penalty(2), np.arange(N) ** 2),
            "is not one of its precision",
        ),
        (lambda p: dist.Intrinsic(p.a * penalty(2), np.ones(N)), "precision.* more than"),
        (lambda p: dist.Intrinsic(p.a * (penalty(2) - np.eye(N))), "negative eigenvalue"),
        (lambda p: dist.Intrinsic(p.a * np.round(penalty(2) / 7, 8)), "in doubt"),
        (lambda p: dist.Intrinsic(p.a * sparse.block_diag([penalty(2)] * 400)), "cannot search"),
        (
            lambda p: dist.GMRF(sparse.diags_array([p.u, p.u[1:] + 1], offsets=[0, 1])),
            "not symmetric",
        ),
        (
            lambda p: dist.GMRF(GRID + p.u[0] * sparse.eye_array(1600)).logpdf(np.ones(1600)),
            "too large for that",
        ),
        (lambda p: dist.log_determinant(p.u), "must be square"),
        (lambda p: dist.Toeplitz(p.a), "first row of the covariance"),
        (lambda p: dist.Toeplitz(p.a * np.arange(200)).logpdf(np.ones(200)), "Durbin"),
        (lambda p: dist.Circulant(p.a * np.array([1, 0.5, 0.2])), "not symmetric"),
        (lambda p: dist.Circulant([1, 2, 2]).sample(), "not positive definite"),
    ],
)
def test_a_mistake_is_named(make, message):
    def nll(p, _):
        return rl.latent(p.u, made) if isinstance(made := make(p), dist.Distribution) else made

    with pytest.raises(rl.ModelError, match=message):
        rl.Model(nll, {"a": 1.0, "u": np.ones(3)}, random=["u"])


def trend(seed, prior, slope=0.0, **options):
    year, rng = np.repeat(np.arange(30), 4), np.random.default_rng(seed)
    y = rng.normal(5 + np.cumsum(rng.normal(0, 0.3, 30))[year], 0.4)

    def nll(p, y):
        seen = dist.Normal(p.u[year] + slope * p.b * (1990 + year), np.exp(p.log_sd[1]))
        return rl.latent(p.u, prior(np.exp(p.log_sd[0]))) + rl.observe("y", y, seen)

    return rl.Model(nll, {"log_sd": [0, 0], "b": 0, "u": np.zeros(30)}, y, random=["u"], **options)


@pytest.mark.parametrize("seed", range(5))
def test_a_slope_that_a_walk_stands_in_for_is_aliased_and_spoils_nothing(seed):
    model = trend(seed, lambda sd: dist.RandomWalk(sd, order=2), 1.0)
    with pytest.warns(rl.ConvergenceWarning):
        fit, right = model.fit(), model.replace(frozen=["b"]).fit()
    assert [(x.kind, x.names) for x in fit.problems] == [("aliased", ["b"])] and not fit.converged
    np.testing.assert_allclose(fit.summary(["log_sd"]), right.summary(["log_sd"]), atol=1e-4)


def test_fields_with_different_flat_parts_are_not_ranked():
    priors = dist.RandomWalk, lambda sd: dist.RandomWalk(sd, order=2), lambda sd: dist.AR1(0.9, sd)
    first, *others = (trend(0, prior, frozen=["b"]).fit() for prior in priors)
    assert rl.compare([first, first])["delta_aic"].notna().all()
    for other in others:
        with pytest.warns(rl.ConvergenceWarning, match="REML in its flat part"):
            assert rl.compare([first, other])["delta_aic"].isna().all()
