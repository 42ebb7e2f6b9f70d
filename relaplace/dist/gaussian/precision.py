"""Sparse precision matrices that depend on parameters, and their log-determinants."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from relaplace.dist.gaussian.determinants import SparseLogDeterminant, run
from relaplace.dist.gaussian.matrices import require_symmetric_sparse
from relaplace.sparse import analyse
from relaplace.support.types import Indices
from relaplace.tape.numpy_api.products import is_fixed_only
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.sparse_matrix import (
    SparseEntries,
    SparseSum,
    TracedSparse,
    as_traced,
    is_sparse,
    pattern_of,
)
from relaplace.tape.tracing.traced import Traced, lift

_MOST_FLOPS = 2e5  # of a factorisation on the tape


class Form(NamedTuple):
    """How a square matrix is made from a vector of weights: as a sum of matrices, or as entries."""

    order: int
    matrices: list[Any]
    places: tuple[Indices, Indices] | None = None

    def at(self, weights: Any) -> Any:
        if not isinstance(weights, Traced):
            if self.places:
                return sparse.csr_array((weights, self.places), (self.order, self.order))
            return sum(weight * each for weight, each in zip(weights, self.matrices, strict=True))
        if self.places:
            return SparseEntries(*self.places, weights, sparse.coo_array((self.order, self.order)))
        return SparseSum(list(zip(weights, self.matrices, strict=True)))

    def determinant(self) -> SparseLogDeterminant:
        if self.places:
            identity = sparse.eye_array(len(self.places[0]), format="csr")
            return SparseLogDeterminant(self.order, *self.places, identity)
        return SparseLogDeterminant(self.order, *pattern_of(self.matrices))

    def is_symmetric(self, weights: Any) -> bool:
        """Whether it is so for all values of the parameters, as far as its form shows."""
        if not self.places:
            return all(abs(x - x.T).max() <= 1e-14 * abs(x).max() for x in self.matrices)
        own = self.at(weights.ids.astype(float) if isinstance(weights, Traced) else weights)
        return not (own != own.T).nnz


def form_of(name: str, matrix: Any) -> tuple[Form, Any]:
    """With its weights. A dense array stands for all of its entries that are not plain zeros."""
    matrix = matrix if is_sparse(matrix) else lift(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise mistake(f"the matrix given to {name} has shape {matrix.shape}.", "It must be square.")
    if isinstance(matrix, Traced):
        places = np.nonzero((matrix.tape.kinds(matrix.ids) > 0) | (matrix.current() != 0))
        return Form(len(matrix), [], (places[0], places[1])), matrix[places]
    if isinstance(own := as_traced(matrix), SparseSum):
        matrices = [sparse.csr_array(each, dtype=float) for _, each in own.terms]
        return Form(own.shape[0], matrices), lift([weight for weight, _ in own.terms])
    return Form(own.shape[0], [], own.entries().triples[:2]), own.entries().values


def precision_of(name: str, matrix: Any) -> tuple[Form, Any]:
    form, weights = form_of(name, matrix)
    if not form.is_symmetric(weights):
        require_symmetric_sparse(name, weights, form.at)
    return form, weights


def log_determinant(matrix: Any) -> Any:
    """log |det| of a sparse matrix, whose entries may depend on parameters.

    A symmetric one must be positive definite, and gives NaN otherwise.
    """
    form, weights = form_of("log_determinant", matrix)
    with np.errstate(all="ignore"):
        if len(factors := _square_factors(matrix)) > 1:
            return sum(map(_log_size, factors))
        return (
            of_definite(form, weights)
            if form.is_symmetric(weights)
            else _log_size(form.at(weights))
        )


def _square_factors(matrix: Any) -> list[SparseEntries]:
    factors = matrix.factors if isinstance(matrix, SparseEntries) else []
    return factors if all(each.shape == matrix.shape for each in factors) else []


def _log_size(matrix: Any) -> Any:
    """log |det|, with no need of symmetry."""
    rows, columns, _ = as_traced(matrix).entries().triples
    if (rows <= columns).all() or (rows >= columns).all():
        return np.log(abs(matrix.diagonal())).sum()
    return 0.5 * of_definite(*form_of("log_determinant", matrix.T @ matrix))


def of_product(matrix: Any) -> Any:
    """log det(Aᵀ M A) from the factors, or None if it was not made so.

    A factorisation of the whole would tie together random effects that the factors keep apart.
    """
    factors, total = _square_factors(matrix), 0.0
    if len(factors) < 2:
        return None
    while len(factors) > 1:
        if _is_transpose(factors[0], factors[-1]):
            total, factors = total + 2 * _log_size(factors[-1]), factors[1:-1]
        elif factors[0].is_scalar:
            total, factors = total + np.log(factors[0].values).sum(), factors[1:]
        else:
            return None
    return total + sum(of_definite(*form_of("GMRF", each)) for each in factors)


def _is_transpose(a: SparseEntries, b: TracedSparse) -> bool:
    other = b.T.entries()
    first, second = (x.ids if isinstance(x, Traced) else x for x in (a.values, other.values))
    is_alike = type(a.values) is type(other.values) and np.array_equal(a.keys, other.keys)
    return is_alike and np.array_equal(first, second)


def of_definite(form: Form, weights: Any) -> Any:
    """log det, or NaN if the matrix is not positive definite."""
    if is_fixed_only(weights):
        return run(form.determinant(), weights)[0]
    if len(form.matrices) == 1:
        sign = 1.0 if form.matrices[0].diagonal()[0] > 0 else -1.0
        return form.order * np.log(sign * weights[0]) + of_definite(form, np.array([sign]))
    return _eliminated(form.at(weights).entries())


def _eliminated(matrix: SparseEntries) -> Any:
    """By L D Lᵀ on the tape, since a call has no second derivatives."""
    (rows, columns, values), n = matrix.triples, matrix.shape[0]
    if (rows == columns).all():
        return np.log(matrix.diagonal()).sum()
    analysis = analyse(n, rows[rows >= columns], columns[rows >= columns])
    if analysis.flops > _MOST_FLOPS:
        raise mistake(
            f"the log-determinant of this sparse matrix, of order {n:,}, depends on random "
            "effects, and ties all of those together. It is too large for that.",
            "Scale the field in the model. Or write the matrix as A.T @ M @ A, with the random "
            "effects in factors that are square, and diagonal or triangular.",
        )
    i, j = analysis.position[rows], analysis.position[columns]
    below = [set[int]() for _ in range(n)]
    for row, column in zip(i[i > j].tolist(), j[i > j].tolist(), strict=True):
        below[column].add(row)
    for own in filter(None, below):
        below[min(own)] |= own - {min(own)}
    keys = np.array([k * n + row for k, own in enumerate(below) for row in (k, *sorted(own))])
    place: Any = functools.partial(np.searchsorted, keys)
    lower, starts = np.zeros_like(values, shape=len(keys)), place(np.arange(n + 1) * (n + 1))
    lower[place((j * n + i)[i >= j])] = values[i >= j]
    for k in np.flatnonzero(np.diff(starts) > 1):
        span = slice(starts[k] + 1, starts[k + 1])
        held, column = keys[span] % n, lower[span]
        a, b = np.tril_indices(len(held))
        lower[place(held[b] * n + held[a])] -= (column / lower[starts[k]])[a] * column[b]
    return np.log(lower[starts[:-1]]).sum()
