import numpy as np
import pytest
from scipy import sparse

from relaplace.sparse.ordering import choice, dissection, fill_reducing_tree
from relaplace.sparse.ordering.minimum_degree import minimum_degree
from relaplace.sparse.tree import elimination_tree, graph_of
from tests.sparse.patterns import LARGE, SMALL, crossed, grid, mesh, separable, with_dense_row


def lower(pattern):
    pattern = abs(sparse.csr_matrix(pattern))
    half = sparse.tril(pattern + pattern.T + sparse.eye(pattern.shape[0]))
    return pattern.shape[0], half.row.astype(np.int64), half.col.astype(np.int64)


def flops_by_minimum_degree(pattern):
    return elimination_tree(graph_of(*lower(pattern)), minimum_degree(*lower(pattern))).flops


@pytest.mark.parametrize("share", [0.0, 0.1, 1.0])
@pytest.mark.parametrize("name", SMALL | LARGE)
def test_a_dissection_is_a_permutation_with_what_is_set_aside_last(name, share):
    rng = np.random.default_rng(0)
    n, rows, columns = lower((SMALL | LARGE)[name](rng))
    aside = rng.random(n) < share
    position = dissection.dissect(graph_of(n, rows, columns), aside)
    np.testing.assert_array_equal(np.sort(position), np.arange(n))
    assert (position[aside] >= n - aside.sum()).all()


@pytest.mark.parametrize(
    ("pattern", "share"),
    [(separable(7, 7, 7, 7), 0.65), (separable(14, 14, 14), 0.65), (grid(100), 0.9)],
)
def test_dissection_beats_minimum_degree_on_a_grid(pattern, share):
    assert fill_reducing_tree(*lower(pattern)).flops < share * flops_by_minimum_degree(pattern)


def test_an_irregular_mesh_is_ordered_no_worse_than_by_minimum_degree():
    pattern = mesh(3000, np.random.default_rng(0))
    assert fill_reducing_tree(*lower(pattern)).flops <= flops_by_minimum_degree(pattern)


def test_a_dense_row_does_not_spoil_a_dissection():
    plain, spoilt = (fill_reducing_tree(*lower(x)) for x in (grid(60), with_dense_row(grid(60))))
    assert spoilt.flops < 1.15 * plain.flops


def test_crossed_factors_with_a_dense_core_need_no_search_for_an_order(monkeypatch):
    monkeypatch.setattr(choice, "minimum_degree", None)
    monkeypatch.setattr(choice, "dissect", None)
    tree = fill_reducing_tree(*lower(crossed(6000, 1500, 100_000, np.random.default_rng(0))))
    assert tree.counts.max() <= 1500
