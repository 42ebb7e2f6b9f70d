"""Matrix products and other contractions."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.support.types import Ids, Shape
from relaplace.tape.scalar.operations import COPY, DOT, INNER, RANDOM, VARIABLES
from relaplace.tape.tracing import refusals, traced
from relaplace.tape.tracing.calls import DenseProduct, MatrixProduct
from relaplace.tape.tracing.sparse_matrix import TracedSparse, is_sparse
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import Traced, ids_of, is_boolean, lift, tape_of

_LARGE = 4000  # multiplications, from which BLAS repays the cost of a call
_DENSE = 12  # the length from which an inner product is quicker than its terms
_FULL = 1 / 3  # the share of a matrix's entries that must depend on parameters, for the same
_REMEMBERED = 12  # matrices, as for one in each month


def is_fixed_only(*values: Any) -> bool:
    """Whether no random input enters, nor the x of a root or an integral."""
    for x in values:
        may_move = isinstance(x, Traced) and (x.tape.n_random or x.tape.depth)
        if may_move and (x.tape.kinds(x.ids) & (RANDOM | VARIABLES)).any():
            return False
    return True


def contract(a: Any, b: Any) -> Any:
    """Σ a · b over the last axis, after broadcasting. Known zeros leave no trace."""
    tape = tape_of(a, b)
    if tape is None:
        return np.sum(a * b, axis=-1)
    left, right = _ids_but_zeros(tape, a), _ids_but_zeros(tape, b)
    shape = np.broadcast_shapes(left.shape, right.shape)
    tape.reserve(2 * math.prod(shape))
    pairs = np.stack(np.broadcast_arrays(left, right), axis=-1)
    if left.all() and right.all():
        return Traced(tape, tape.reduced(DOT, pairs.reshape(*shape[:-1], 2 * shape[-1]))[()])
    used = (left != 0) & (right != 0)
    ends = 2 * np.cumsum(used.sum(axis=-1))
    return Traced(tape, tape.ragged(DOT, pairs[used], ends, shape[:-1])[()])


def _ids_but_zeros(tape: Any, values: Any) -> Any:
    if isinstance(values, Traced):
        return ids_of(tape, values)
    ids, nonzero = np.zeros(values.shape, np.int32), values != 0
    ids[nonzero] = tape.constants(values[nonzero])
    return ids


def matmul(a: Any, b: Any) -> Any:
    is_dense = type(a) is type(b) is Traced and _is_dense(a.shape, b.shape) and is_fixed_only(a, b)
    if is_dense and (product := _inner_products(a, b)) is not None:
        return product
    if isinstance(a, TracedSparse) or isinstance(b, TracedSparse):
        return a @ b if isinstance(a, TracedSparse) else b.__rmatmul__(a)
    if is_boolean(a) and is_boolean(b):
        return matmul(1.0 * lift(a), b) != 0
    a, b = (x if is_sparse(x) else lift(x) for x in (a, b))
    if not (a.ndim and b.ndim and a.shape[-1] == b.shape[-min(2, b.ndim)]):
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not fit")
    if a.ndim <= 2 and b.ndim <= 2:
        large = a.size * (b.shape[1] if b.ndim == 2 else 1) >= _LARGE
        if not isinstance(b, Traced) and b.ndim == 2 and (large or is_sparse(b)):
            return _constant_times(b.T, a.T).T
        if not isinstance(a, Traced) and a.ndim == 2 and (large or is_sparse(a)):
            return _constant_times(a, b)
        if large and a.ndim == b.ndim == 2 and is_fixed_only(a, b):
            return call(DenseProduct(a.shape, b.shape), [a, b]).reshape(len(a), b.shape[1])
    if is_sparse(a) or is_sparse(b):
        raise refusals.unsupported("a product of a sparse matrix and a stack of matrices")
    if b.ndim == 1:
        return contract(a, b)
    columns = np.swapaxes(b, -1, -2)
    return contract(a[..., None, :], columns if a.ndim == 1 else columns[..., None, :, :])


def _is_dense(a: Shape, b: Shape) -> bool:
    """Whether a product has long rows, and is not one of two large matrices."""
    is_small = len(a) == len(b) == 2 and a[0] * a[1] * b[1] < _LARGE
    return (is_small or {len(a), len(b)} == {1, 2}) and a[-1] == b[0] >= _DENSE and all(a + b)


def _inner_products(a: Traced, b: Traced) -> Traced | None:
    """Each row of a and column of b is copied to a run of nodes, as a dense product wants it.

    None if so many entries are constants that the terms themselves are the better record.
    """
    if b.ndim == 1:  # A replay looks for one vector that meets the rows of a matrix in turn.
        a, b = b, a.T
    tape, length = a.tape, len(b)
    if (columns := _matrix_copy(tape, ids_of(tape, b).T)) is None:
        return None
    rows = _matrix_copy(tape, ids_of(tape, a)) if a.ndim > 1 else _copy(tape, ids_of(tape, a))
    if rows is None:
        return None
    operands = np.empty((len(rows), len(columns), 3), np.int32)
    operands[..., 0], operands[..., 1] = rows[:, None], columns
    operands[..., 2] = tape.constant(length)
    return Traced(tape, tape.rows(INNER, operands).reshape(a.shape[:-1] + b.shape[1:]))


def _matrix_copy(tape: Trace, ids: Ids) -> Ids | None:
    """A loop that multiplies by one matrix copies it once."""
    key = ids.shape, ids.flags.f_contiguous, ids.tobytes("A")
    for known, ends in tape.copies:
        if known == key:
            return ends
    moves = ids > 0
    moves = tape.kinds(ids) > 0 if moves.mean() > _FULL else moves
    if moves.mean() <= _FULL or not (moves.any(axis=0).all() and moves.any(axis=1).all()):
        return None
    tape.copies = [(key, ends := _copy(tape, ids)), *tape.copies[:_REMEMBERED]]
    return ends


def _copy(tape: Trace, ids: Ids) -> Ids:
    """The last node of each row's run."""
    operands = np.empty((ids.size, 2), np.int32)
    operands[:, 0], operands[:, 1] = ids.ravel(), np.arange(len(tape) - 1, len(tape) + ids.size - 1)
    operands[0, 1] = 0
    return tape.rows(COPY, operands)[ids.shape[-1] - 1 :: ids.shape[-1]]


def _constant_times(matrix: Any, b: Traced) -> Traced:
    shape, columns = (matrix.shape[0], *b.shape[1:]), b.reshape(len(b), math.prod(b.shape[1:]))
    entries = matrix.tocsr().data if is_sparse(matrix) else matrix
    is_large = entries.size * columns.shape[1] >= _LARGE
    if is_large and is_fixed_only(b) and np.isfinite(entries).all():
        # BLAS takes a tall matrix twice as quickly by columns.
        own = matrix.astype(float) if is_sparse(matrix) else np.array(matrix, float, order="F")
        return call(MatrixProduct(own), [b]).reshape(shape)
    rows, count = sparse.csr_array(matrix, dtype=float), columns.shape[1]
    b.tape.reserve(2 * rows.nnz * count)
    pairs = np.empty((count, rows.nnz, 2), np.int32)
    pairs[..., 0] = b.tape.constants(rows.data)
    pairs[..., 1] = ids_of(b.tape, columns)[rows.indices].T
    ends = 2 * (rows.indptr[1:] + rows.nnz * np.arange(count)[:, None]).ravel()
    return Traced(b.tape, b.tape.ragged(DOT, pairs, ends, shape[::-1]).T.copy())


def call(function: Any, arguments: list[Any]) -> Traced:
    """Record an external call on its arguments laid end to end. The result is flat."""
    flat = np.concatenate([np.ravel(each) for each in arguments])
    assert isinstance(flat, Traced)
    results = function.value(flat.current())
    if flat.is_constant():
        return Traced(flat.tape, flat.tape.constants(results))
    return Traced(flat.tape, flat.tape.call(function, flat.ids, results))


def _dot(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):
        return _dot(1.0 * lift(a), b) != 0
    a, b = lift(a), lift(b)
    if not (a.ndim and b.ndim):
        return a * b
    return matmul(a, b) if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = lift(a), lift(b)
    axes = (range(-axes, 0), range(axes)) if np.ndim(axes) == 0 else axes
    mine, theirs = map(np.atleast_1d, axes)
    count = len(mine)
    a, b = np.moveaxis(a, mine, range(a.ndim - count, a.ndim)), np.moveaxis(b, theirs, range(count))
    kept, shared, rest = a.shape[: a.ndim - count], b.shape[:count], b.shape[count:]
    if a.shape[len(kept) :] != shared:
        raise ValueError("tensordot: the summed axes differ in length")
    size = math.prod(shared)
    product = matmul(a.reshape(math.prod(kept), size), b.reshape(size, math.prod(rest)))
    return product.reshape(kept + rest)[()]


def _inner(a: Any, b: Any) -> Any:
    return _tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else lift(a) * lift(b)


def _kron(a: Any, b: Any) -> Any:
    a, b = lift(a), lift(b)
    ndim = max(a.ndim, b.ndim)
    first, second = ((1,) * (ndim - x.ndim) + x.shape for x in (a, b))
    spread = a.reshape([n for size in first for n in (size, 1)])
    product = spread * b.reshape([n for size in second for n in (1, size)])
    return product.reshape([m * n for m, n in zip(first, second, strict=True)])


def _trace(a: Traced, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return np.diagonal(a, offset, axis1, axis2).sum(axis=-1)


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    short, long = sorted((np.atleast_1d(lift(a)), np.atleast_1d(lift(v))), key=len)
    m, n = len(short), len(long)
    spans = {"full": (0, n + m - 1), "same": ((m - 1) // 2, n), "valid": (m - 1, n - m + 1)}
    first, count = spans[mode]
    padded = np.concatenate([np.zeros(m - 1), long, np.zeros(m - 1)])
    return contract(padded[first + np.arange(count)[:, None] + np.arange(m)], short[::-1])


traced.UFUNCS[np.matmul] = matmul
traced.UFUNCS[np.vecdot] = lambda a, b: contract(lift(a), lift(b))
traced.FUNCTIONS |= {
    np.dot: _dot,
    np.vdot: lambda a, b: matmul(np.ravel(lift(a)), np.ravel(lift(b))),
    np.inner: _inner,
    np.outer: lambda a, b: np.ravel(lift(a))[:, None] * np.ravel(lift(b)),
    np.tensordot: _tensordot,
    np.kron: _kron,
    np.trace: _trace,
    np.convolve: _convolve,
}
