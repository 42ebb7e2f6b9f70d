"""Triangular solves with a factor, in the permuted order and in place."""

import numpy as np

from relaplace.sparse.blas import LOWER, NON_UNIT, PLAIN, TRANSPOSED, gemv, trsv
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
