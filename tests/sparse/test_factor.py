import numpy as np
import pytest
from scipy import sparse

from relaplace import ModelError
from relaplace.sparse import Factor, analyse
from relaplace.sparse.cholesky import factorise
from relaplace.sparse.inverse import invert
from relaplace.sparse.solve import substitute
from relaplace.sparse.tree import elimination_tree, graph_of
from tests.sparse.patterns import SMALL, factor_of, grid, positive_definite


@pytest.fixture(params=SMALL)
def matrix(request):
    rng = np.random.default_rng(1)
    return positive_definite(SMALL[request.param](rng), rng)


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
@pytest.mark.parametrize("dense_flops", [0, np.inf])
def test_quadratic_forms_match_the_dense_inverse(matrix, density, dense_flops, monkeypatch):
    monkeypatch.setattr("relaplace.sparse.factor._DENSE_FLOPS", dense_flops)
    factor, _ = factor_of(matrix)
    x = sparse.random(40, len(matrix), density, format="csr", random_state=3)
    expected = np.diag(x @ np.linalg.solve(matrix, x.T.toarray()))
    found = factor.quadratic_forms(x.indptr.astype(np.int64), x.indices, x.data)
    np.testing.assert_allclose(found, expected, atol=1e-11)


def test_column_counts_match_a_dense_factor(matrix):
    position = np.random.default_rng(4).permutation(len(matrix))
    tree = elimination_tree(graph_of(len(matrix), *np.nonzero(np.tril(matrix))), position)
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


def test_an_empty_matrix_has_a_determinant_of_one():
    factor, definite = factor_of(np.empty((0, 0)))
    assert definite
    assert factor.log_determinant() == 0
    assert factor.solve(np.empty(0)).size == factor.inverse_entries().size == 0


def test_many_columns_are_solved_together(matrix):
    b = np.random.default_rng(5).normal(size=(len(matrix), 20))
    np.testing.assert_allclose(matrix @ factor_of(matrix)[0].solve(b), b, atol=1e-12)


def test_the_kernels_alone_work_on_any_layout_within_its_workspace(matrix):
    rows, columns = np.nonzero(np.tril(matrix))
    analysis, status = analyse(len(matrix), rows, columns), np.zeros(1, np.int32)
    layout, count = analysis.layout, len(analysis.layout.supernodes)
    values, inverse = np.zeros(analysis.size), np.full(analysis.size + 16, np.nan)
    work, x = np.full(analysis.workspace + 16, np.nan), np.ones(len(matrix))
    values[analysis.slots] = matrix[rows, columns]
    assert factorise(layout, values, work, status, 0, count)
    invert(layout, values, inverse, work, status, 0, count)
    substitute(layout, values, x, work, True, True)
    expected = np.linalg.inv(matrix)
    np.testing.assert_allclose(inverse[analysis.slots], expected[rows, columns], atol=1e-12)
    np.testing.assert_allclose(x[analysis.position], expected.sum(axis=1), atol=1e-12)
    assert np.isnan(work[-16:]).all() and np.isnan(inverse[-16:]).all()


@pytest.mark.parametrize("seed", range(40))
def test_entries_may_come_in_any_order_and_either_triangle_with_no_diagonal(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 150)
    matrix = positive_definite(rng.random((n, n)) < 10 ** rng.uniform(-2.5, -0.5), rng)
    pairs = rng.permuted(rng.permutation(np.argwhere(np.tril(matrix, -1))), axis=1)
    rows, columns = pairs.T
    factor = Factor(analyse(n, rows, columns))
    assert factor.factorise(matrix[rows, columns], np.diag(matrix))
    expected = np.linalg.inv(matrix)
    np.testing.assert_allclose(factor.inverse_entries(), expected[rows, columns], atol=1e-12)
    np.testing.assert_allclose(factor.solve(np.ones(n)), expected.sum(axis=1), atol=1e-12)
