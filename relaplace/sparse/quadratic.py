"""xᵀ A⁻¹ x for many sparse x, without a full solve for each.

Eliminating x's first entry j splits the form into (x_j / L_jj)² and the same form over the later
columns. Once all that is left of x lies in one column's pattern, the selected inverse holds the
rest. That is at once for a single state, or for a few neighbours.
"""

import numpy as np

from relaplace.sparse.layout import Layout, locate
from relaplace.support.heap import pop, push
from relaplace.support.jit import helper, kernel, pointer
from relaplace.support.types import Floats, Indices

_LOOKUP = 16  # entries, above which eliminating one is cheaper than looking up all their pairs


@kernel
def quadratic_forms(
    layout: Layout,
    values: Floats,
    inverse: Floats,
    vectors: tuple[Indices, Indices, Floats],
    forms: Floats,
    work: tuple[Floats, np.ndarray, Indices],
) -> None:
    """`vectors` holds the x in compressed rows, permuted. `work` comes, and is left, all zero."""
    start, indices, entries = vectors
    x, present, heap = work
    for vector in range(len(forms)):
        for k in range(start[vector], start[vector + 1]):
            x[indices[k]] = entries[k]
            present[indices[k]] = True
            push(heap, indices[k])
        total = 0.0
        while heap[0] and not _fits_one_column(layout, present, heap):
            first = pop(heap)
            node = layout.supernodes[layout.owner[first]]
            within = first - node.first
            column = pointer(values, node.offset + within * node.height)
            solved = x[first] / column[within]
            total += solved * solved
            x[first], present[first] = 0.0, False
            for i in range(within + 1, node.height):
                row = np.int64(layout.rows[node.row_start + i])
                x[row] -= column[i] * solved
                if not present[row]:
                    present[row] = True
                    push(heap, int(row))
        while heap[0]:
            first = pop(heap)
            product = x[first] * inverse[locate(layout, first, first)]
            for k in range(1, heap[0] + 1):
                product += 2.0 * x[heap[k]] * inverse[locate(layout, heap[k], first)]
            total += x[first] * product
            x[first], present[first] = 0.0, False
        forms[vector] = total


@helper
def _fits_one_column(layout: Layout, present: np.ndarray, heap: Indices) -> bool:
    if heap[0] == 1 or heap[0] > _LOOKUP:
        return bool(heap[0] == 1)
    node = layout.supernodes[layout.owner[heap[1]]]
    found = 0
    for i in range(heap[1] - node.first, node.height):
        found += present[layout.rows[node.row_start + i]]
    return bool(found == heap[0])
