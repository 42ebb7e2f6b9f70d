"""Products of a vector and a matrix whose rows lie end to end, by BLAS, for kernels."""

from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from relaplace.support.kernels.jit import advanced, fortran_routine, helper, inlined, int64, spliced
from relaplace.support.kernels.loops import LARGEST
from relaplace.tape.scalar.special import times

_gemv, _ger, _gemm = (fortran_routine(cython_blas, name) for name in ("dgemv", "dger", "dgemm"))
_PLAIN, _TRANSPOSED = np.uint8(ord("N")), np.uint8(ord("T"))
# What is owed to one matrix: how many outer products, its first node and shape, and their factors.
_COUNT, _MATRIX, _ROWS, _LENGTH, _PAIRS = range(5)
ROOM = 6000


@inlined
def multiply(rows: int, length: int, matrix: Any, x: Any, kept: float, out: Any) -> None:
    """out ← M x + kept · out."""
    _gemv(_TRANSPOSED, length, rows, 1.0, matrix, length, x, 1, kept, out, 1)


@inlined
def combine(rows: int, length: int, matrix: Any, weights: Any, kept: float, out: Any) -> None:
    """out ← Mᵀ w + kept · out."""
    _gemv(_PLAIN, length, rows, 1.0, matrix, length, weights, 1, kept, out, 1)


@spliced
def pull_back(
    rows: int, length: int, firsts: tuple[int, int, int], v: Any, adjoint: Any, owed: Any
) -> float:
    """Hand on the adjoints w of M x, and clear them. `firsts` are the nodes of M, x and M x.

    That adds Mᵀ w to the adjoint of x, and w xᵀ to that of M. A filter does so at every step, so
    the second is left `owed`, and many are added in one product. Gives Σ (w · M x)².
    """
    matrix, vector, first = firsts
    x, weights, effect = advanced(v, vector), advanced(adjoint, first), 0.0
    for i in range(rows):
        effect += (weights[i] * v[first + i]) ** 2
    if not effect < LARGEST:  # Zero is made to win.
        effect = 0.0
        for i in range(rows):
            for j in range(length if weights[i] else 0):
                adjoint[matrix + i * length + j] += times(weights[i], x[j])
                adjoint[vector + j] += times(weights[i], v[matrix + i * length + j])
    else:
        combine(rows, length, advanced(v, matrix), weights, 1.0, advanced(adjoint, vector))
        if rows + length > (ROOM - _PAIRS) // 2:
            _ger(length, rows, 1.0, x, 1, weights, 1, advanced(adjoint, matrix), length)
        else:
            is_full = _PAIRS + (owed[_COUNT] + 1) * (rows + length) > ROOM
            if is_full or owed[_MATRIX] != matrix or owed[_ROWS] != rows:
                settle_before(owed, adjoint, int64(0))
            pair = advanced(owed, _PAIRS + int64(owed[_COUNT]) * (rows + length))
            for j in range(length):
                pair[j] = x[j]
            for i in range(rows):
                pair[length + i] = weights[i]
            owed[_COUNT] += 1
            owed[_MATRIX], owed[_ROWS], owed[_LENGTH] = matrix, rows, length
    for i in range(rows):
        weights[i] = 0.0
    return effect


@helper
def settle_before(owed: Any, adjoint: Any, node: int) -> int:
    """Add what is owed, if a reverse sweep needs it by this node. Gives where the debt now ends."""
    count, matrix = int64(owed[_COUNT]), int64(owed[_MATRIX])
    rows, length = int64(owed[_ROWS]), int64(owed[_LENGTH])
    if count and node >= matrix + rows * length:
        return matrix + rows * length
    if count:
        x, step, owed[_COUNT] = advanced(owed, _PAIRS), rows + length, 0.0
        _gemm(
            _PLAIN, _TRANSPOSED, length, rows, count, 1.0, x, step, advanced(x, length), step,
            1.0, advanced(adjoint, matrix), length,
        )  # fmt: skip
    return 0
