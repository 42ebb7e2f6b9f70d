"""Matrices for the Gaussian distributions: from free parameters, and checked."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.support.errors import ModelError
from relaplace.tape.tracing.sites import current_site, mistake
from relaplace.tape.tracing.sparse_matrix import SparseSum
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import Traced, lift, plain

# The records that hold a matrix which is known to be symmetric only where they were made.
_UNPROVEN: weakref.WeakSet[Trace] = weakref.WeakSet()


class NotSymmetricError(ModelError):
    """A mistake wherever it is met, and not a point that is out of range."""


def assumes_symmetry(trace: Trace) -> bool:
    return trace in _UNPROVEN


def require_symmetric(name: str, matrices: Any) -> None:
    """For dense matrices, along the last two axes."""
    if isinstance(matrices, Traced):
        differing = matrices.ids[matrices.ids != matrices.mT.ids]
        if matrices.tape.kinds(differing).any():
            _UNPROVEN.add(matrices.tape)
        matrices = matrices.current()
    roots = np.sqrt(abs(np.diagonal(matrices, 0, -2, -1)))
    gaps = abs(matrices - np.swapaxes(matrices, -1, -2))
    _require_small(name, gaps, roots[..., None] * roots[..., None, :])


def require_symmetric_sparse(name: str, weights: Any, matrix_at: Callable[[Any], Any]) -> None:
    """For one whose form does not show that it is."""
    if isinstance(weights, Traced):
        _UNPROVEN.add(weights.tape)
    whole = matrix_at(plain(weights))
    gaps, roots = abs(whole - whole.T).tocoo(), np.sqrt(abs(whole.diagonal()))
    _require_small(name, gaps.data, roots[gaps.row] * roots[gaps.col])


def _require_small(name: str, gaps: Any, scales: Any) -> None:
    """Each entry is judged on the scale of its own row and column."""
    if gaps.size and (gaps > 1e-6 * scales + 1e-12 * scales.max()).any():
        raise NotSymmetricError(
            f"the matrix given to {name} is not symmetric.\n  {current_site()}\nGive both its "
            "triangles, equal at all values of the parameters. Scale a correlation matrix R as "
            "R * np.outer(sd, sd), and not as sd * R * sd."
        )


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
