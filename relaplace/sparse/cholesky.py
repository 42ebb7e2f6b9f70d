"""The numeric factorisation, left-looking: a supernode takes updates from those to its left.

It writes only its own panel, and in one order, so threads change nothing in the result.
"""

import math

import numpy as np

from relaplace.sparse.dense.blas import LARGE, PLAIN, TRANSPOSED, gemm
from relaplace.sparse.dense.routines import COLUMNS, subtract_columns, subtract_product
from relaplace.sparse.layout import Layout
from relaplace.sparse.loops import short_loops
from relaplace.sparse.parallel.progress import finish, wait_for
from relaplace.support.jit import kernel, pointer
from relaplace.support.types import Floats


@kernel
def factorise(
    layout: Layout, values: Floats, work: Floats, status: np.ndarray, begin: int, end: int
) -> bool:
    """Overwrite supernodes [begin, end) of A with those of L, where A = L Lᵀ.

    Says whether every pivot was positive and finite.
    """
    short_loops()
    nodes, links = layout.supernodes, layout.incoming
    counting = pointer(layout.relative, 0)
    for index in range(begin, end):
        node = nodes[index]
        width, height, panel = node.width, node.height, pointer(values, node.offset)
        # A[I, J] ← A[I, J] − L[I, K] L[J, K]ᵀ, for each supernode K that has rows J among ours
        for at in range(node.incoming, node.incoming + node.sources):
            link = links[at]
            wait_for(status, link.other)
            rows, columns, other = link.rows, link.columns, nodes[link.other]
            step, places = other.height, pointer(layout.relative, link.start)
            source = pointer(values, other.offset + step - rows)
            corner = node.offset - link.shift * (height + 1)
            if other.width == 1:
                for j in range(columns):
                    target, weight = pointer(values, corner + places[j] * height), source[j]
                    for i in range(j, rows):
                        target[np.int64(places[i])] -= weight * source[i]
            elif link.start == 0 and columns * other.width >= LARGE:
                gemm(
                    PLAIN, TRANSPOSED, rows, columns, other.width,
                    -1.0, source, step, source, step, 1.0, panel, height,
                )  # fmt: skip
            else:
                subtract_product(
                    rows, columns, other.width, 1, source, step,
                    source, None, step, None, 1, pointer(values, corner), places, height,
                )  # fmt: skip
        if width == 1:
            if not 0.0 < panel[0] < math.inf:
                return False
            panel[0] = math.sqrt(panel[0])
            scale = 1.0 / panel[0]
            for i in range(1, height):
                panel[i] *= scale
        else:
            # The same within the panel: by blocks of columns, and then by columns within a block.
            for j in range(width):
                within = j & (COLUMNS - 1)
                first = j - within
                block = pointer(values, node.offset + first * height + first)
                if j and not within:
                    left, columns = pointer(values, node.offset + j), width - j
                    subtract_product(
                        height - j, COLUMNS if columns > COLUMNS else columns, j, 1, left, height,
                        left, None, height, None, 1, block, counting, height,
                    )  # fmt: skip
                row = pointer(values, node.offset + first * height + j)
                pivot = row[within * height]
                for k in range(within):
                    pivot -= row[k * height] * row[k * height]
                if not 0.0 < pivot < math.inf:
                    return False
                root, column = math.sqrt(pivot), pointer(values, node.offset + j * height + first)
                subtract_columns(
                    height - first, within, block, height, row, height, column, 1 / root
                )
                column[within] = root
        finish(status, index)
    return True
