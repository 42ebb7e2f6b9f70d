import numpy as np
import pytest
from scipy import sparse

from relaplace import ModelError
from relaplace.sparse import Factor, analyse
from relaplace.sparse.tree import elimination_tree


def grid(side):
    line = sparse.diags([1.0, 1.0], [-1, 1], shape=(side, side))
    neighbours = sparse.kronsum(line, line)
    return neighbours + neighbours @ neighbours


def arrow(n):
    pattern = sparse.lil_matrix((n, n))
    pattern[0, :] = 1
    return pattern + sparse.eye(n, k=1)


def crossed(rng):
    return sparse.coo_matrix(
        (np.ones(3000), (rng.integers(300, size=3000), 300 + rng.integers(60, size=3000))),
        shape=(360, 360),
    )


PATTERNS = {
    "one": lambda rng: sparse.eye(1),
    "diagonal": lambda rng: sparse.eye(30),
    "tridiagonal": lambda rng: sparse.eye(200, k=1),
    "band": lambda rng: sum(sparse.eye(200, k=k) for k in range(25)),
    "dense": lambda rng: np.ones((90, 90)),
    "blocks": lambda rng: sparse.block_diag(
        [sparse.coo_array(np.ones((k, k))) for k in (1, 2, 40, 3, 30)]
    ),
    "grid": lambda rng: grid(22),
    "arrow": lambda rng: arrow(400),
    "crossed": crossed,
    "random": lambda rng: sparse.random(300, 300, 0.01, random_state=rng),
}


def positive_definite(pattern, rng):
    mask = sparse.coo_matrix(pattern).toarray() != 0
    lower = np.tril(mask | mask.T, -1) * rng.normal(size=mask.shape)
    matrix = lower + lower.T
    return matrix + np.diag(np.abs(matrix).sum(axis=0) + rng.uniform(0.1, 1, len(mask)))


def factor_of(matrix):
    rows, columns = np.nonzero(np.tril(matrix))
    factor = Factor(analyse(len(matrix), rows, columns))
    return factor, factor.factorise(matrix[rows, columns])


@pytest.fixture(params=PATTERNS)
def matrix(request):
    rng = np.random.default_rng(1)
    return positive_definite(PATTERNS[request.param](rng), rng)


def test_solves_and_log_determinant_match_dense_algebra(matrix):
    factor, definite = factor_of(matrix)
    b = np.random.default_rng(2).normal(size=len(matrix))
    assert definite
    np.testing.assert_allclose(matrix @ factor.solve(b), b, atol=1e-12)
    root = np.column_stack([factor.colour(z) for z in np.eye(len(b))])
    np.testing.assert_allclose(root @ (b @ root), factor.solve(b), atol=1e-12)
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12)


def test_selected_inverse_matches_the_dense_inverse(matrix):
    factor, _ = factor_of(matrix)
    inverse = np.linalg.inv(matrix)
    np.testing.assert_allclose(factor.inverse_entries(), inverse[np.tril(matrix) != 0], atol=1e-12)
    np.testing.assert_allclose(factor.inverse_diagonal(), np.diag(inverse), atol=1e-12)


@pytest.mark.parametrize("density", [0.005, 0.05, 1.0])
def test_quadratic_forms_match_the_dense_inverse(matrix, density):
    factor, _ = factor_of(matrix)
    x = sparse.random(40, len(matrix), density, format="csr", random_state=3)
    expected = np.diag(x @ np.linalg.solve(matrix, x.T.toarray()))
    found = factor.quadratic_forms(x.indptr.astype(np.int64), x.indices, x.data)
    np.testing.assert_allclose(found, expected, atol=1e-11)


def test_column_counts_match_a_dense_factor(matrix):
    position = np.random.default_rng(4).permutation(len(matrix))
    tree = elimination_tree(position, *np.nonzero(np.tril(matrix)))
    order = np.argsort(tree.position)
    filled = matrix[np.ix_(order, order)] != 0
    for j in range(len(matrix)):
        filled[j:, j:] |= np.outer(filled[j:, j], filled[j:, j])
    np.testing.assert_array_equal(tree.counts, np.tril(filled).sum(axis=0))


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_bad_pivot_is_reported(matrix, bad):
    row = len(matrix) // 2
    matrix[row, row] = bad
    _, definite = factor_of(matrix)
    assert not definite


def test_a_shift_is_added_to_the_diagonal(matrix):
    factor, _ = factor_of(matrix)
    shift = np.linspace(1, 2, len(matrix))
    factor.factorise(matrix[np.tril(matrix) != 0], shift)
    expected = np.linalg.slogdet(matrix + np.diag(shift))[1]
    assert factor.log_determinant() == pytest.approx(expected, rel=1e-12)


def test_a_dense_row_causes_no_fill():
    n = 50_000
    rows = np.concatenate([np.arange(n), np.arange(1, n)])
    columns = np.concatenate([np.arange(n), np.zeros(n - 1, int)])
    assert analyse(n, rows, columns).size == 2 * n - 1


def test_a_factor_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("RELAPLACE_MEMORY_GB", "0.002")
    pattern = sparse.tril(grid(70)).tocoo()
    with pytest.raises(ModelError, match=r"4,900 × 4,900 matrix.*needs .* MB"):
        analyse(4900, pattern.row, pattern.col)
