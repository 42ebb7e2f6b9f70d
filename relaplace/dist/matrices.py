"""Matrices for the Gaussian distributions, from free parameters."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.tape.sites import mistake
from relaplace.tape.sparse_matrix import SparseSum
from relaplace.tape.traced import lift


def correlation(theta: Any) -> Any:
    """An unstructured k × k correlation matrix, from k (k − 1) / 2 unbounded numbers.

    They fill a unit lower triangle L by rows, and the result is L Lᵀ scaled to a unit diagonal.
    Zeros give the identity.
    """
    theta = np.ravel(lift(theta))
    k = (1 + math.isqrt(1 + 8 * len(theta))) // 2
    if k * (k - 1) // 2 != len(theta):
        what = f"a correlation matrix cannot be made from {len(theta)} numbers."
        raise mistake(what, "One of order k takes k (k - 1) / 2: 1, 3, 6, 10 and so on.")
    places = np.eye(k, dtype=int)
    places[np.tril_indices(k, -1)] = 2 + np.arange(len(theta))
    lower = np.concatenate([[0.0, 1.0], theta])[places]
    rows = lower / np.sqrt((lower * lower).sum(axis=1, keepdims=True))
    return np.where(places == 1, 1.0, rows @ rows.T)


def matern_precision(kappa: Any, c0: Any, g1: Any, g2: Any, *, tau: Any = 1.0) -> Any:
    """τ² (κ⁴ C₀ + 2 κ² G₁ + G₂), the SPDE precision of Lindgren, Rue and Lindström (2011).

    The matrices are the sparse finite-element ones of a mesh. In two dimensions the field has
    range √8 / κ and variance 1 / (4π κ² τ²).
    """
    precision = tau**2 * (kappa**4 * c0 + 2 * kappa**2 * g1 + g2)
    if isinstance(precision, SparseSum) and all(map(sparse.issparse, (c0, g1, g2))):
        return MaternPrecision(precision, kappa, tau, (c0, g1, g2))
    return precision


class MaternPrecision(SparseSum):
    """A precision that remembers how it was made, for the sake of its determinant."""

    def __init__(self, whole: SparseSum, kappa: Any, tau: Any, mesh: tuple[Any, ...]) -> None:
        super().__init__(whole.terms)
        self._kappa, self._tau, self._mesh = kappa, tau, mesh

    def root(self) -> tuple[Any, list[Any], Any] | None:
        """K's weights and matrices, and log det Q − 2 log det K, if Q = τ² K C₀⁻¹ K.

        That holds, with K = κ² C₀ + G₁, on any mesh with lumped masses. K has much the smaller
        factor.
        """
        c0, g1, g2 = (sparse.csr_array(each, dtype=float) for each in self._mesh)
        masses = c0.diagonal()
        if c0.count_nonzero() != len(masses) or not (masses > 0).all() or (g1.diagonal() < 0).any():
            return None
        product = g1 @ sparse.diags_array(1 / masses) @ g1
        faults = (product - g2, g2), (g1 - g1.T, g1)
        if any(abs(fault).max() > 1e-14 * abs(size).max() for fault, size in faults):
            return None
        rest = len(masses) * np.log(self._tau**2) - np.log(masses).sum()
        return lift([self._kappa**2, 1.0]), [c0, g1], rest
