"""Sparse matrices and Fourier transforms on the tape, against the same code on plain arrays."""

import numpy as np
import pytest
from scipy import fft, linalg, sparse
from scipy.sparse import csr_array, diags_array

import relaplace as rl
from tests.helpers import central_differences, dense_hessian, replay_of

A = sparse.random_array((6, 6), density=0.4, rng=0, format="csr") + sparse.eye_array(6)
ROWS, COLUMNS = [0, 5, 2, 2, 0, 3], [1, 0, 4, 4, 0, 3]
WAVE = np.fft.fft(np.arange(6.0) ** 2)


def built(x):
    return sparse.coo_array((x, (ROWS, COLUMNS)), shape=(6, 6))


CASES = [
    built,
    lambda x: csr_array((x, COLUMNS, [0, 2, 2, 6]), (3, 6)),
    lambda x: sparse.csc_matrix((x, COLUMNS, [0, 2, 2, 6])) * np.arange(3.0),
    lambda x: csr_array(np.outer(x, [1, 0, 2])),
    lambda x: diags_array(x) @ A - A.T @ built(x) * x[0],
    lambda x: sparse.diags([x, x[0], 2.0], [0, -1, 2], shape=(6, 6)) * sparse.csr_matrix(A),
    lambda x: sparse.spdiags(np.stack([x, x * x]), [0, 1], 6, 6),
    lambda x: (x[0] * A + built(x)).T / x[1],
    lambda x: built(x) @ built(np.exp(x)) @ x,
    lambda x: np.outer(x, x) @ built(x) + built(x) @ np.eye(6),
    lambda x: built(x).multiply(A) + built(x) * x + A * x[:, None] + (x[0] * A) * (x[1] * A.T),
    lambda x: built(x).sum(axis=0) * built(x).sum(axis=1) + built(x).sum() + built(x).diagonal(),
    lambda x: (x[0] * A).diagonal() + (x[0] * A).toarray(),
    lambda x: (
        sparse.kron(built(x), x[0] * A) + sparse.kron(A, np.diag(x)) + sparse.kronsum(A, built(x))
    ),
    lambda x: sparse.block_diag([built(x), A, x[0] * A], format="csr"),
    lambda x: sparse.block_array([[built(x), None], [A, x[0] * A]]),
    lambda x: (
        sparse.hstack([built(x), A])
        @ sparse.vstack([sparse.tril(built(x)), sparse.triu(x[0] * A, 1)])
    ),
    lambda x: built(x).tocsr()[:3, 1:] @ (x[0] * A)[1:, [0, 2]],
    lambda x: built(x).tocsr()[2, 4] + built(x).tocsr()[1, 1] + built(x).tocsr()[[0, 5], [1, 0]],
    lambda x: x * isinstance(A, sparse.csr_array),
    lambda x: linalg.toeplitz(x) + linalg.circulant(x) + linalg.toeplitz(x, np.sin(x)),
    lambda x: np.fft.fft(x),
    lambda x: np.fft.ifft(np.fft.fft(x) * WAVE / np.fft.fft(np.exp(x)).conj()),
    lambda x: (WAVE / x + x * 1j - 2 * np.fft.fft(x) ** 2).sum(),
    lambda x: np.fft.fft(x, 77, norm="ortho") + np.fft.ifft(x, 77, norm="forward"),
    lambda x: np.fft.irfft(np.fft.rfft(x, 64) ** 2, 64),
    lambda x: np.fft.irfft(np.fft.fft(x), 7) + fft.irfft(fft.rfft(x, 7) * 2j, 7),
    lambda x: np.fft.fft(np.outer(x, x), axis=0) + np.fft.fft2(np.outer(x, np.cos(x))),
    lambda x: np.fft.irfft2(np.fft.rfft2(np.outer(x, np.cos(x)), (5, 8)) ** 2),
    lambda x: (
        np.fft.ifftn(np.fft.fftshift(np.fft.fftn(x.reshape(1, 2, 3)))) + np.fft.ifftshift(x[:3])
    ),
    lambda x: (
        abs(np.fft.fft(x))[1:] ** 2 + np.abs(np.fft.fft(x))[1:] ** 3 + np.angle(np.fft.fft(x)[1])
    ),
    lambda x: np.sqrt(z := np.fft.fft(x)[1:3]) + np.log(z) - np.exp(-z) + np.real(z) * np.imag(z),
]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("is_random", [False, True])
def test_a_record_computes_what_scipy_does(case, is_random):
    def total(x):
        found = found.toarray() if hasattr(type(found := case(x)), "toarray") else found
        found = found.real + 2 * found.imag if np.iscomplexobj(found) else found
        return np.sum(np.sin(1 + np.arange(found.size)) * np.ravel(found))

    point, given = (
        np.array([0.3, 1.7, -0.8, 0.5, 1.1, 0.9]),
        ([], np.linspace(1, 2, 6))[:: 1 if is_random else -1],
    )
    replay = replay_of(lambda t, u: total(u if is_random else t), *given).at(point)
    assert replay.outputs()[0] == pytest.approx(total(point), 1e-12)
    slope = np.append(replay.pull(outputs=np.ones(1)), replay.pull_fixed())
    np.testing.assert_allclose(slope, central_differences(total, point), 1e-7, 1e-8)
    moved = replay.push(*((point[:0], point) if is_random else (point, 0.0)))
    assert moved[0] == pytest.approx(slope @ point)


def test_a_periodogram_is_smooth_at_zero():
    replay = replay_of(lambda _, u: (np.abs(np.fft.fft(u)) ** 2).sum(), [], np.zeros(12))
    np.testing.assert_allclose(dense_hessian(replay), 24 * np.eye(12), atol=1e-12)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.fft.fft(x).sum(), "Take its .real"),
        (lambda x: np.tanh(np.fft.fft(x)), "given to tanh"),
        (lambda x: np.sort(np.fft.fft(x)), "given to sort"),
        (lambda x: np.fft.fft(x).max(), "no attribute 'max'"),
        (lambda x: sparse.diags_array(diagonals=x), "given by name"),
        (lambda x: linalg.toeplitz(np.outer(x, x)), "needs a vector"),
    ],
)
def test_a_mistake_is_named(function, message):
    with pytest.raises(rl.ModelError, match=message):
        rl.Model(lambda p, _: function(p.x), {"x": np.ones(3)})


@pytest.mark.parametrize("combine", [lambda a, b: a + b, lambda a, b: a * b, lambda a, b: a @ b])
def test_shapes_that_do_not_fit_are_an_error_as_in_scipy(combine):
    with pytest.raises(ValueError, match="shapes"):
        replay_of(lambda t, _: combine(diags_array(t), A).sum(), np.ones(3), [])
