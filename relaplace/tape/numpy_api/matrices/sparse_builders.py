"""The functions of `scipy.sparse` that build a matrix, from traced values or traced matrices."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.tape.tracing import refusals
from relaplace.tape.tracing.sparse_matrix import SparseEntries, as_traced, is_sparse
from relaplace.tape.tracing.traced import Traced, lift, tape_of


class _Numbering:
    """SciPy arranges the numbers of the entries, which are then looked up. It adds none up."""

    def __init__(self) -> None:
        self._values: list[Any] = []
        self._count = 0

    def _numbers(self, values: Any) -> Any:
        self._values.append(np.ravel(values))
        self._count += values.size
        return np.arange(self._count - values.size, self._count).reshape(values.shape) + 1.0

    def numbered(self, given: Any) -> Any:
        if isinstance(given, list | tuple):
            return [self.numbered(each) for each in given]
        if not is_sparse(given):
            return None if given is None else self._numbers(lift(given))
        own = as_traced(given).entries()
        kind = type(own.shaped(own.shape))
        return kind((self._numbers(own.values), own.triples[:2]), own.shape)

    def looked_up(self, matrix: Any) -> SparseEntries:
        found = sparse.coo_array(matrix)
        kept = found.data > 0
        values = np.concatenate(self._values)[found.data[kept].astype(np.int64) - 1]
        return SparseEntries.summed(found.row[kept], found.col[kept], values, like=matrix)


def _arranged(name: str, *given: Any, **options: Any) -> SparseEntries:
    """For a function that takes the entries first, and only puts them in their places."""
    if not given:
        raise refusals.unsupported(f"{name} with its first argument given by name")
    numbering = _Numbering()
    first = numbering.numbered(given[0])
    return numbering.looked_up(getattr(sparse, name)(first, *given[1:], **options))


def _constructed(
    name: str, arg1: Any, shape: Any = None, dtype: Any = None, copy: bool = False
) -> Any:
    if not isinstance(arg1, tuple):
        return _arranged(name, arg1 if is_sparse(arg1) else lift(arg1), shape=shape)
    values, real = lift(arg1[0]), getattr(sparse, name)
    like = real((np.ones(values.shape), *arg1[1:]), shape=shape, copy=True)
    if len(arg1) == 2:
        rows, columns = arg1[1]
    else:
        places = np.repeat(np.arange(len(arg1[2]) - 1), np.diff(arg1[2])), arg1[1]
        rows, columns = places if name.startswith("csr") else places[::-1]
    return SparseEntries.summed(rows, np.asarray(columns, np.int64), values, like=like)


def _entries(matrix: Any) -> SparseEntries:
    if isinstance(matrix, Traced) or tape_of(matrix):
        return _arranged("coo_array", lift(matrix))
    return as_traced(matrix if is_sparse(matrix) else sparse.coo_array(matrix)).entries()


def _kron(A: Any, B: Any, format: Any = None) -> SparseEntries:  # noqa: N803
    a, b = _entries(A), _entries(B)
    rows, columns = (
        np.add.outer(a.triples[k] * b.shape[k], b.triples[k]).ravel() for k in range(2)
    )
    shape = a.shape[0] * b.shape[0], a.shape[1] * b.shape[1]
    is_array = any(is_sparse(x) and not as_traced(x).is_matrix for x in (A, B))
    like = (sparse.coo_array if is_array else sparse.coo_matrix)(shape)
    return SparseEntries.summed(rows, columns, np.outer(a.values, b.values).ravel(), like=like)


def _kronsum(A: Any, B: Any, format: Any = None) -> Any:  # noqa: N803
    is_array = any(is_sparse(x) and not as_traced(x).is_matrix for x in (A, B))
    eye = sparse.eye_array if is_array else sparse.eye
    return _kron(eye(B.shape[0]), A) + _kron(B, eye(A.shape[0]))


_ARRANGING = "diags diags_array spdiags block_diag block_array bmat hstack vstack tril triu"
_CLASSES = [f"{form}_{kind}" for form in ("csr", "csc", "coo") for kind in ("array", "matrix")]
BUILDERS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_arranged, name) for name in _ARRANGING.split()},
    **{name: functools.partial(_constructed, name) for name in _CLASSES},
    "kron": _kron,
    "kronsum": _kronsum,
}
