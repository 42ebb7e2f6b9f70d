"""Triangular solves with a factor, in the permuted order and in place."""

import numpy as np

from relaplace.sparse.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, gemv, trsm, trsv
from relaplace.sparse.layout import Layout
from relaplace.support.jit import kernel, pointer
from relaplace.support.types import Floats


@kernel
def substitute(
    layout: Layout, values: Floats, x: Floats, work: Floats, forward: bool, backward: bool
) -> None:
    """x ← L⁻¹ x if `forward`, and then x ← L⁻ᵀ x if `backward`."""
    count = len(layout.supernodes)
    dense, whole = pointer(work, 0), pointer(x, 0)
    for index in range(count if forward else 0):
        node = layout.supernodes[index]
        width, height, own = node.width, node.height, pointer(x, node.first)
        panel, lower = pointer(values, node.offset), pointer(values, node.offset + width)
        rows = pointer(layout.rows, node.row_start + width)
        if width == 1:
            solved = own[0] * (1.0 / panel[0])
            own[0] = solved
            for i in range(height - 1):
                whole[np.int64(rows[i])] -= lower[i] * solved
            continue
        trsv(LOWER, PLAIN, NON_UNIT, width, panel, height, own, 1)
        gemv(PLAIN, height - width, width, 1.0, lower, height, own, 1, 0.0, dense, 1)
        for i in range(height - width):
            whole[np.int64(rows[i])] -= dense[i]
    for index in range(count - 1 if backward else -1, -1, -1):
        node = layout.supernodes[index]
        width, height, own = node.width, node.height, pointer(x, node.first)
        panel, lower = pointer(values, node.offset), pointer(values, node.offset + width)
        rows = pointer(layout.rows, node.row_start + width)
        if width == 1:
            remainder = own[0]
            for i in range(height - 2, -1, -1):
                remainder -= lower[i] * whole[np.int64(rows[i])]
            own[0] = remainder * (1.0 / panel[0])
            continue
        for i in range(height - width):
            dense[i] = whole[np.int64(rows[i])]
        gemv(TRANSPOSED, height - width, width, -1.0, lower, height, dense, 1, 1.0, own, 1)
        trsv(LOWER, TRANSPOSED, NON_UNIT, width, panel, height, own, 1)


@kernel
def substitute_block(
    layout: Layout, values: Floats, x: Floats, work: Floats, forward: bool, backward: bool
) -> None:
    """The same for each column of a matrix in C order, which BLAS sees as its transpose."""
    count, n = len(layout.supernodes), x.shape[1]
    dense = pointer(work, 0)
    for step in range(0 if forward else count, 2 * count if backward else count):
        is_forward = step < count
        node = layout.supernodes[step if is_forward else 2 * count - 1 - step]
        width, height, own = node.width, node.height, pointer(x, node.first * n)
        panel, lower = pointer(values, node.offset), pointer(values, node.offset + width)
        rows, below = pointer(layout.rows, node.row_start + width), height - width
        if width == 1:
            for j in range(n if is_forward else 0):
                own[j] /= panel[0]
            for i in range(below):
                other, weight = pointer(x, np.int64(rows[i]) * n), lower[i]
                target, source = (other, own) if is_forward else (own, other)
                for j in range(n):
                    target[j] -= weight * source[j]
            for j in range(0 if is_forward else n):
                own[j] /= panel[0]
            continue
        if is_forward:
            trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, n, width, 1.0, panel, height, own, n)
            gemm(PLAIN, TRANSPOSED, n, below, width, 1.0, own, n, lower, height, 0.0, dense, n)
        for i in range(below):
            other, part = pointer(x, np.int64(rows[i]) * n), pointer(work, i * n)
            for j in range(n):
                if is_forward:
                    other[j] -= part[j]
                else:
                    part[j] = other[j]
        if not is_forward:
            gemm(PLAIN, PLAIN, n, width, below, -1.0, dense, n, lower, height, 1.0, own, n)
            trsm(RIGHT, LOWER, PLAIN, NON_UNIT, n, width, 1.0, panel, height, own, n)
