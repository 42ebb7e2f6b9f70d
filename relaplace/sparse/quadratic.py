"""xᵀ A⁻¹ x for many sparse x, without a full solve for each.

Eliminating x's first entry j splits the form into (x_j / L_jj)² and the same form over the later
columns. Once all that is left of x lies in one column's pattern, the selected inverse holds the
rest. That is at once for a single state, or for a few neighbours.
"""

import numpy as np
from scipy.linalg import solve_triangular

from relaplace.sparse.layout import Layout, locate, search
from relaplace.support.kernels.heap import pop, push
from relaplace.support.kernels.jit import helper, kernel, pointer
from relaplace.support.types import Floats, Indices

LOOKUP = 48  # entries, above which their pairs are too many to look up
_EFFORT = 50  # steps for each entry, which a row is always allowed


def dense_forms(layout: Layout, values: Floats, vectors: tuple[Indices, Indices, Floats]) -> Floats:
    """The same as |L⁻¹ x|², for a factor so small that it is not worth a kernel's compiling."""
    (start, indices, entries), n = vectors, len(layout.owner)
    nodes = layout.supernodes[layout.owner]
    heights = nodes["height"]
    rows = np.repeat(nodes["row_start"] - (np.cumsum(heights) - heights), heights)
    lower, x = np.zeros((n, n)), np.zeros((len(start) - 1, n))
    lower[layout.rows[rows + np.arange(len(values))], np.repeat(np.arange(n), heights)] = values
    used = slice(start[0], start[-1])
    x[np.repeat(np.arange(len(x)), np.diff(start)), indices[used]] = entries[used]
    solved = solve_triangular(lower, x.T, lower=True, overwrite_b=True, check_finite=False)
    return np.einsum("ij,ij->j", solved, solved)


@kernel
def quadratic_forms(
    layout: Layout,
    values: Floats,
    inverse: Floats,
    vectors: tuple[Indices, Indices, Floats],
    forms: Floats,
    work: tuple[Floats, np.ndarray, Indices],
    effort: float,
) -> None:
    """`vectors` holds the x in compressed rows, permuted. `work` comes, and is left, all zero."""
    start, indices, entries = vectors
    x, present, heap = work
    for vector in range(len(forms)):
        for k in range(start[vector], start[vector + 1]):
            x[indices[k]] = entries[k]
            present[indices[k]] = True
            push(heap, indices[k])
        total, left = 0.0, effort + _EFFORT * heap[0]
        while heap[0] and not _fits_one_column(layout, heap):
            first = pop(heap)
            node = layout.supernodes[layout.owner[first]]
            within = first - node.first
            if (left := left - (node.height - within)) < 0:
                for k in range(1, heap[0] + 1):
                    x[heap[k]], present[heap[k]] = 0.0, False
                x[first], present[first], heap[0], total = 0.0, False, 0, -np.inf
                break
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
def _fits_one_column(layout: Layout, heap: Indices) -> bool:
    node = layout.supernodes[layout.owner[heap[1]]]
    begin, end = node.row_start + heap[1] - node.first, node.row_start + node.height
    if heap[0] > min(LOOKUP, end - begin):
        return False
    for k in range(2, heap[0] + 1):
        at = search(layout.rows, begin, end, heap[k])
        if at == end or layout.rows[at] != heap[k]:
            return False
    return True
