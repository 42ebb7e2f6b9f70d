"""Derivatives through the sparse factor, against autograd's through a dense one."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from scipy import sparse

from relaplace.sparse import Factor, analyse
from relaplace.sparse.adjoint import pulled_back, subtract_outer


@pytest.mark.parametrize(("n", "density"), [(1, 1), (30, 0.0), (60, 0.03), (150, 0.03), (120, 1)])
def test_the_adjoint_of_a_draw_is_autograds(n, density):
    rng = np.random.default_rng(n)
    half = sparse.random_array((n, n), density=density, rng=rng).toarray()
    matrix = half + half.T + np.diag(1 + (half + half.T).sum(axis=1))
    rows, columns = np.nonzero(np.tril(matrix))
    factor, (z, weights) = Factor(analyse(n, rows, columns)), rng.normal(size=(2, n))
    assert factor.factorise(matrix[rows, columns])
    order, adjoints = np.argsort(factor.analysis.position), np.zeros(len(factor.values))
    subtract_outer(
        factor.analysis.layout, adjoints, factor.colour(z)[order], factor.whiten(weights)
    )

    def dense(a):
        return anp.dot(
            weights[order], anp.linalg.solve(anp.linalg.cholesky(a[order][:, order]).T, z)
        )

    exact = autograd.grad(dense)(matrix)
    found = pulled_back(factor.analysis, factor.values, adjoints)
    np.testing.assert_allclose(found, (exact + exact.T)[rows, columns] / 2, atol=1e-15, rtol=1e-10)
