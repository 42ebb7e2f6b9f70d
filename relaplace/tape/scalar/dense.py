"""Products of a vector and a matrix whose rows lie end to end, by BLAS, for kernels."""

from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from relaplace.support.kernels.jit import fortran_routine, inlined
from relaplace.tape.scalar.special import times

_gemv, _ger = (fortran_routine(cython_blas, name) for name in ("dgemv", "dger"))
_PLAIN, _TRANSPOSED = np.uint8(ord("N")), np.uint8(ord("T"))


@inlined
def multiply(rows: int, length: int, matrix: Any, x: Any, kept: float, out: Any) -> None:
    """out ← M x + kept · out."""
    _gemv(_TRANSPOSED, length, rows, 1.0, matrix, length, x, 1, kept, out, 1)


@inlined
def combine(rows: int, length: int, matrix: Any, weights: Any, kept: float, out: Any) -> None:
    """out ← Mᵀ w + kept · out."""
    _gemv(_PLAIN, length, rows, 1.0, matrix, length, weights, 1, kept, out, 1)


@inlined
def pull_back(
    rows: int,
    length: int,
    given: tuple[Any, Any],
    results: Any,
    weights: Any,
    adjoints: tuple[Any, Any],
) -> None:
    """Add w xᵀ to the adjoint of M, and Mᵀ w to that of x. Each pair is M and then x.

    `results` are M x. Where they or the weights are not finite, zero is made to win.
    """
    check = 0.0
    for i in range(rows):
        check += (weights[i] + results[i]) * 0.0
    if check == 0.0:
        _ger(length, rows, 1.0, given[1], 1, weights, 1, adjoints[0], length)
        combine(rows, length, given[0], weights, 1.0, adjoints[1])
        return
    for i in range(rows):
        for j in range(length):
            adjoints[0][i * length + j] += times(weights[i], given[1][j])
            adjoints[1][j] += times(weights[i], given[0][i * length + j])
