"""The numeric factorisation, left-looking: a supernode takes updates from those to its left.

It writes only its own panel, and in one order, so threads change nothing in the result.
"""

import math
from typing import Any

import numpy as np

from relaplace.sparse.dense.blas import LARGE, PLAIN, TRANSPOSED, gemm
from relaplace.sparse.dense.routines import COLUMNS, subtract_columns, subtract_product
from relaplace.sparse.dense.vectors import advanced
from relaplace.sparse.layout import Layout
from relaplace.sparse.parallel.progress import finish, wait_for
from relaplace.support.kernels.jit import int64, kernel, pointer, spliced
from relaplace.support.kernels.loops import LARGEST, short_loops
from relaplace.support.types import Floats


@kernel
def factorise(
    layout: Layout, values: Floats, work: Floats, status: np.ndarray, begin: int, end: int
) -> bool:
    """Overwrite supernodes [begin, end) of A with those of L, where A = L Lᵀ.

    Says whether every pivot was positive and finite. Above its diagonal a panel is left with
    numbers that mean nothing.
    """
    short_loops()
    for index in range(begin, end):
        node = layout.supernodes[np.uint64(index)]
        panel = pointer(values, node.offset)
        _take_updates(layout, values, status, node)
        if node.width > 1:
            if not _factorise_panel(node.width, node.height, panel, pointer(layout.relative, 0)):
                return False
        elif 0.0 < panel[0] < LARGEST:
            panel[0] = math.sqrt(panel[0])
            scale = 1.0 / panel[0]
            for i in range(1, node.height):
                panel[i] *= scale
        else:
            return False
        finish(status, index)
    return True


@spliced
def _take_updates(layout: Layout, values: Floats, status: np.ndarray, node: Any) -> None:
    """A[I, J] ← A[I, J] − L[I, K] L[J, K]ᵀ, for each supernode K that has rows J among ours."""
    height = node.height
    for at in range(node.incoming, node.incoming + node.sources):
        link = layout.links[np.uint64(at)]
        wait_for(status, link.other)
        rows, columns, other = int64(link.rows), int64(link.columns), layout.supernodes[link.other]
        step, places = other.height, pointer(layout.relative, link.start)
        source = pointer(values, other.offset + step - rows)
        panel = pointer(values, node.offset - link.shift * (height + 1))
        if other.width == 1:
            for j in range(columns):
                target, weight = advanced(panel, places[j] * height), source[j]
                for i in range(j, rows):
                    target[int64(places[i])] -= weight * source[i]
        elif link.start == 0 and columns * other.width >= LARGE:
            gemm(
                PLAIN, TRANSPOSED, rows, columns, other.width,
                -1.0, source, step, source, step, 1.0, panel, height,
            )  # fmt: skip
        else:
            subtract_product(
                rows, columns, other.width, 1, source, step,
                source, None, step, None, 1, panel, places, height,
            )  # fmt: skip


@spliced
def _factorise_panel(width: int, height: int, panel: Any, counting: Any) -> bool:
    """By blocks of columns, and then by columns within a block."""
    for j in range(width):
        within = j & (COLUMNS - 1)
        first = j - within
        block = advanced(panel, first * height + first)
        if j and not within:
            left = advanced(panel, j)
            subtract_product(
                height - j, COLUMNS if width - j > COLUMNS else width - j, j, 1, left, height,
                left, None, height, None, 1, block, counting, height,
            )  # fmt: skip
        row, column = advanced(block, within), advanced(block, within * height)
        pivot = column[within]
        for k in range(within):
            pivot -= row[k * height] * row[k * height]
        if not 0.0 < pivot < LARGEST:
            return False
        root = math.sqrt(pivot)
        subtract_columns(height - first, within, block, height, row, height, column, 1 / root)
        column[within] = root
    return True
