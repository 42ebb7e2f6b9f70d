"""Sparse matrices that depend on parameters."""

import sys
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.tape.tracing import refusals


def is_sparse(value: Any) -> bool:
    return isinstance(value, _SPARSE)


class SparseSum:
    """Σ weight · matrix, with scalar weights that may be traced and constant SciPy matrices."""

    __array_ufunc__ = None
    ndim = 2

    def __init__(self, terms: list[tuple[Any, Any]]) -> None:
        self.terms = terms
        self.shape: tuple[int, int] = terms[0][1].shape

    @classmethod
    def of(cls, matrix: Any) -> "SparseSum":
        return matrix if isinstance(matrix, cls) else cls([(1.0, matrix)])

    def __add__(self, other: Any) -> Any:
        if not is_sparse(other):
            return self if isinstance(other, int) and other == 0 else self.toarray() + other
        if other.shape != self.shape:
            raise ValueError(f"sparse matrices of shapes {self.shape} and {other.shape} are added")
        return SparseSum(self.terms + SparseSum.of(other).terms)

    __radd__ = __add__

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __mul__(self, other: Any) -> Any:
        if not is_sparse(other) and np.ndim(other) == 0:
            return SparseSum([(weight * other, matrix) for weight, matrix in self.terms])
        self._require_matrix_semantics()
        return self @ other

    def __rmul__(self, other: Any) -> Any:
        if not is_sparse(other) and np.ndim(other) == 0:
            return self * other
        self._require_matrix_semantics()
        return self.__rmatmul__(other)

    def _require_matrix_semantics(self) -> None:
        """`*` is a matrix product for SciPy's `spmatrix` classes alone."""
        if not isinstance(self.terms[0][1], sparse.spmatrix):
            raise refusals.unsupported("an elementwise product with a sparse array")

    def __truediv__(self, other: Any) -> Any:
        return self * (1.0 / other)

    def __matmul__(self, other: Any) -> Any:
        if is_sparse(other):
            others = SparseSum.of(other).terms
            return SparseSum([(v * w, a @ b) for v, a in self.terms for w, b in others])
        return sum(weight * (matrix @ other) for weight, matrix in self.terms)

    def __rmatmul__(self, other: Any) -> Any:
        return SparseSum.of(other) @ self if is_sparse(other) else (self.T @ other.T).T

    dot = __matmul__

    def transpose(self) -> "SparseSum":
        return SparseSum([(weight, matrix.T) for weight, matrix in self.terms])

    T = property(transpose)

    def diagonal(self) -> Any:
        return sum(weight * matrix.diagonal() for weight, matrix in self.terms)

    def toarray(self) -> Any:
        return sum(weight * matrix.toarray() for weight, matrix in self.terms)

    def tocsr(self) -> "SparseSum":
        """The storage format makes no difference here."""
        return self

    tocsc = tocoo = tocsr

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if refusals.in_sparse_operator(sys._getframe(1)):
            return np.empty((), object)  # which makes SciPy hand the operation to this class
        raise refusals.unsupported("this use of a sparse matrix")

    def __getattr__(self, name: str) -> Any:
        raise refusals.attribute(name)


_SPARSE = (SparseSum, sparse.sparray, sparse.spmatrix)
