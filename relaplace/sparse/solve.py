"""Triangular solves with a factor, in the permuted order and in place."""

import numpy as np

from relaplace.sparse.dense.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, trsm
from relaplace.sparse.dense.routines import (
    solve_transposed_triangle,
    solve_triangle,
    subtract_columns,
    subtract_dots,
)
from relaplace.sparse.dense.vectors import LANES
from relaplace.sparse.layout import Layout
from relaplace.support.kernels.jit import kernel, pointer
from relaplace.support.kernels.loops import short_loops
from relaplace.support.types import Floats


@kernel
def substitute(
    layout: Layout, values: Floats, x: Floats, work: Floats, forward: bool, backward: bool
) -> None:
    """x ← L⁻¹ x if `forward`, and then x ← L⁻ᵀ x if `backward`."""
    short_loops()
    count, nodes = len(layout.supernodes), layout.supernodes
    # A wide supernode works on a dense copy of its rows, a few columns at a time.
    dense, whole = pointer(work, 0), pointer(x, 0)
    for index in range(count if forward else 0):
        node = nodes[index]
        width, height, own = node.width, node.height, pointer(x, node.first)
        panel, rows = pointer(values, node.offset), pointer(layout.rows, node.row_start)
        if width == 1:
            own[0] = solved = own[0] * (1.0 / panel[0])
            for i in range(1, height):
                whole[np.int64(rows[i])] -= panel[i] * solved
            continue
        for i in range(height):
            dense[i] = whole[np.int64(rows[i])]
        for first in range(0, width, LANES):
            size = LANES if width - first > LANES else width - first
            corner, part = node.offset + first * height + first, pointer(work, first)
            solve_triangle(size, pointer(values, corner), height, part)
            lower, rest = pointer(values, corner + size), pointer(work, first + size)
            subtract_columns(height - first - size, size, lower, height, part, 1, rest, 1.0)
        for i in range(height):
            whole[np.int64(rows[i])] = dense[i]
    for index in range(count - 1 if backward else -1, -1, -1):
        node = nodes[index]
        width, height, own = node.width, node.height, pointer(x, node.first)
        panel, rows = pointer(values, node.offset), pointer(layout.rows, node.row_start)
        if width == 1:
            remainder = own[0]
            for i in range(height - 1, 0, -1):
                remainder -= panel[i] * whole[np.int64(rows[i])]
            own[0] = remainder * (1.0 / panel[0])
            continue
        for i in range(height):
            dense[i] = whole[np.int64(rows[i])]
        for first in range((width - 1) & -LANES, -1, -LANES):
            size = LANES if width - first > LANES else width - first
            corner, part = node.offset + first * height + first, pointer(work, first)
            lower, rest = pointer(values, corner + size), pointer(work, first + size)
            subtract_dots(height - first - size, size, lower, height, rest, part)
            solve_transposed_triangle(size, pointer(values, corner), height, part)
        for i in range(width):
            own[i] = dense[i]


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
