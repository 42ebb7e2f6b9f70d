"""Sparse matrices that depend on parameters: as a sum of constant ones, or entry by entry."""

import sys
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.support.types import Indices
from relaplace.tape.scalar.operations import DOT, SUM
from relaplace.tape.tracing import refusals
from relaplace.tape.tracing.traced import Traced, ids_of, lift, tape_of


def is_sparse(value: Any) -> bool:
    return isinstance(value, _SPARSE)


class TracedSparse(ABC):
    """What the two forms share. Each acts as SciPy's sparse arrays do, or as its older matrices."""

    __array_ufunc__ = None
    ndim = 2
    shape: tuple[int, int]
    is_matrix: bool  # for which `*` is the matrix product

    @abstractmethod
    def entries(self) -> "SparseEntries": ...

    @abstractmethod
    def scaled(self, factor: Any) -> "TracedSparse": ...

    @abstractmethod
    def transpose(self) -> "TracedSparse": ...

    @abstractmethod
    def times_dense(self, other: Any) -> Any: ...

    @property
    def T(self) -> "TracedSparse":  # noqa: N802
        return self.transpose()

    def __add__(self, other: Any) -> Any:
        if not is_sparse(other):
            return self if isinstance(other, int) and other == 0 else self.toarray() + other
        if other.shape != self.shape:
            raise ValueError(f"sparse matrices of shapes {self.shape} and {other.shape} are added")
        a, b = self, as_traced(other)
        if isinstance(a, SparseSum) and isinstance(b, SparseSum):
            return SparseSum(a.terms + b.terms)
        parts = zip(a.entries().triples, b.entries().triples, strict=True)
        return SparseEntries.summed(*map(np.concatenate, parts), like=self)

    __radd__ = __add__

    def __neg__(self) -> Any:
        return self.scaled(-1.0)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __mul__(self, other: Any) -> Any:
        return self @ other if self.is_matrix and not _is_scalar(other) else self.multiply(other)

    def __rmul__(self, other: Any) -> Any:
        is_product = self.is_matrix and not _is_scalar(other)
        return self.__rmatmul__(other) if is_product else self.multiply(other)

    def __truediv__(self, other: Any) -> Any:
        return self.multiply(1.0 / lift(other))

    def multiply(self, other: Any) -> "TracedSparse":
        if _is_scalar(other):
            return self.scaled(other)
        rows, columns, values = self.entries().triples
        if not is_sparse(other):
            factors = np.broadcast_to(lift(other), self.shape)[rows, columns]
            return SparseEntries(rows, columns, values * factors, self)
        if other.shape != self.shape:
            raise ValueError(f"sparse matrices of shapes {self.shape} and {other.shape} meet")
        second = as_traced(other).entries()
        _, a, b = np.intersect1d(self.entries().keys, second.keys, True, return_indices=True)
        return SparseEntries(rows[a], columns[a], values[a] * second.values[b], self)

    def __matmul__(self, other: Any) -> Any:
        other = other if is_sparse(other) else lift(other)
        if other.ndim not in (1, 2) or other.shape[0] != self.shape[1]:
            raise ValueError(f"matmul: shapes {self.shape} and {other.shape} do not fit")
        if not is_sparse(other):
            return self.times_dense(other)
        a, b = self, as_traced(other)
        if isinstance(a, SparseSum) and isinstance(b, SparseSum):
            return SparseSum([(v * w, x @ y) for v, x in a.terms for w, y in b.terms])
        return a.entries().times(b.entries())

    def __rmatmul__(self, other: Any) -> Any:
        return as_traced(other) @ self if is_sparse(other) else (self.T @ lift(other).T).T

    dot = __matmul__

    def __getitem__(self, key: Any) -> Any:
        """SciPy indexes a matrix of the entries' numbers."""
        rows, columns, values = self.entries().triples
        kind = sparse.csr_matrix if self.is_matrix else sparse.csr_array
        found = kind((np.arange(1, len(rows) + 1), (rows, columns)), self.shape)[key]
        if not is_sparse(found) or found.ndim == 1:
            return np.append(0.0, values)[
                np.asarray(found.toarray() if is_sparse(found) else found)
            ]
        found = found.tocoo()
        return SparseEntries.summed(*found.coords, values[found.data - 1], like=found)

    def diagonal(self) -> Any:
        rows, columns, values = self.entries().triples
        found = np.zeros_like(values, shape=min(self.shape))
        found[rows[rows == columns]] = values[rows == columns]
        return found

    def toarray(self) -> Any:
        rows, columns, values = self.entries().triples
        found = np.zeros_like(values, shape=self.shape)
        found[rows, columns] = values
        return found

    def sum(self, axis: int | None = None) -> Any:
        if axis is None:
            return self.entries().values.sum()
        along = self if axis in (1, -1) else self.T
        sums = along @ np.ones(along.shape[1])
        return np.expand_dims(sums, axis) if self.is_matrix else sums

    def tocsr(self) -> "TracedSparse":
        """The storage format makes no difference here."""
        return self

    tocsc = tocoo = copy = tocsr

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if refusals.in_sparse_operator(sys._getframe(1)):
            return np.empty((), object)  # which makes SciPy hand the operation to this class
        raise refusals.unsupported("this use of a sparse matrix")

    def __getattr__(self, name: str) -> Any:
        raise refusals.attribute(name)


class SparseSum(TracedSparse):
    """Σ weight · matrix, with scalar weights that may be traced and constant SciPy matrices."""

    def __init__(self, terms: list[tuple[Any, Any]]) -> None:
        self.terms = terms
        self.shape, self.is_matrix = terms[0][1].shape, isinstance(terms[0][1], sparse.spmatrix)

    def scaled(self, factor: Any) -> "SparseSum":
        return SparseSum([(weight * factor, matrix) for weight, matrix in self.terms])

    def transpose(self) -> "SparseSum":
        return SparseSum([(weight, matrix.T) for weight, matrix in self.terms])

    def times_dense(self, other: Any) -> Any:
        return sum(weight * (matrix @ other) for weight, matrix in self.terms)

    def entries(self) -> "SparseEntries":
        rows, columns, basis = pattern_of([matrix for _, matrix in self.terms])
        return SparseEntries(rows, columns, basis @ lift([w for w, _ in self.terms]), self)


class SparseEntries(TracedSparse):
    """The values at some places, which are in order and do not repeat.

    `factors` are the matrices that it is the product of, if it is one, for its determinant's sake.
    """

    is_scalar = False  # whether it is a multiple of the identity

    def __init__(self, rows: Indices, columns: Indices, values: Any, like: Any) -> None:
        """It has the shape of `like`, and the meaning that `*` has for it."""
        self.triples, self.values = (rows, columns, values), values
        self.shape, self.factors = like.shape, [self]
        self.is_matrix = isinstance(like, sparse.spmatrix) or getattr(like, "is_matrix", False)
        self.keys = rows.astype(np.int64) * self.shape[1] + columns

    @classmethod
    def summed(cls, rows: Any, columns: Any, *values: Any, like: Any) -> "SparseEntries":
        """From values in any order, or from the two factors of each. Those in one place add up."""
        keys = np.asarray(rows, np.int64) * like.shape[1] + columns
        order = np.argsort(keys, kind="stable")
        places, counts = np.unique(keys, return_counts=True)
        found = _row_sums([each[order] for each in values], counts)
        return cls(*np.divmod(places, max(like.shape[1], 1)), found, like)

    def shaped(self, shape: tuple[int, int]) -> Any:
        """An empty matrix of this kind."""
        return (sparse.coo_matrix if self.is_matrix else sparse.coo_array)(shape)

    def entries(self) -> "SparseEntries":
        return self

    def scaled(self, factor: Any) -> "SparseEntries":
        found = SparseEntries(*self.triples[:2], self.values * factor, self)
        if len(self.factors) > 1:
            places = np.arange(self.shape[0])
            square = self.shaped((len(places), len(places)))
            scale = SparseEntries(places, places, factor * np.ones(len(places)), square)
            scale.is_scalar, found.factors = True, [scale, *self.factors]
        return found

    def transpose(self) -> "SparseEntries":
        rows, columns, values = self.triples
        found = self.summed(columns, rows, values, like=self.shaped(self.shape[::-1]))
        if len(self.factors) > 1:
            own = sorted(self.factors, key=lambda each: each.is_scalar)[::-1]
            found.factors = [each if each.is_scalar else each.transpose() for each in own]
        return found

    def times_dense(self, other: Any) -> Any:
        rows, columns, values = self.triples
        given = other.T[..., columns]
        counts = np.tile(
            np.bincount(rows, minlength=self.shape[0]), given.size // max(len(rows), 1)
        )
        shape = (*other.shape[1:], self.shape[0])
        if not given.size:
            return np.zeros(shape).T
        return _row_sums([np.broadcast_to(values, given.shape), given], counts).reshape(shape).T

    def times(self, other: "SparseEntries") -> "SparseEntries":
        (rows, inner, _), (middle, columns, _) = self.triples, other.triples
        starts = np.searchsorted(middle, np.arange(other.shape[0] + 1))
        counts = np.diff(starts)[inner]
        left = np.repeat(np.arange(len(rows)), counts)
        right = np.arange(len(left)) + (starts[inner] - np.cumsum(counts) + counts)[left]
        like = self.shaped((self.shape[0], other.shape[1]))
        pair = self.values[left], other.values[right]
        found = self.summed(rows[left], columns[right], *pair, like=like)
        found.factors = self.factors + other.factors
        return found


_SPARSE = (TracedSparse, sparse.sparray, sparse.spmatrix)


def as_traced(matrix: Any) -> TracedSparse:
    return matrix if isinstance(matrix, TracedSparse) else SparseSum([(1.0, matrix)])


def pattern_of(matrices: list[Any]) -> tuple[Indices, Indices, sparse.csr_array]:
    """The rows and columns of the places that any of them fills, and their entries as columns."""
    parts, width = [sparse.coo_array(matrix) for matrix in matrices], matrices[0].shape[1]
    keys = [part.row.astype(np.int64) * width + part.col for part in parts]
    pattern, places = np.unique(np.concatenate(keys), return_inverse=True)
    terms = np.repeat(np.arange(len(parts)), [len(each) for each in keys])
    entries = np.concatenate([part.data for part in parts], dtype=float)
    basis = sparse.csr_array((entries, (places, terms)), (len(pattern), len(parts)))
    return *np.divmod(pattern, width), basis


def _is_scalar(value: Any) -> bool:
    return not is_sparse(value) and np.ndim(value) == 0


def _row_sums(factors: list[Any], counts: Indices) -> Any:
    """Of runs of these lengths, in one array or in the product of two."""
    if len(factors) == 1 and (counts == 1).all():
        return factors[0]
    if (tape := tape_of(*factors)) is None:
        owners = np.repeat(np.arange(len(counts)), counts)
        return np.bincount(owners, np.prod(factors, axis=0).ravel(), len(counts))
    operands = np.stack([ids_of(tape, each) for each in factors], axis=-1)
    ends = len(factors) * np.cumsum(counts)
    return Traced(tape, tape.ragged(DOT if factors[1:] else SUM, operands, ends, counts.shape))
