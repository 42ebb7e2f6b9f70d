"""Which ordering to try, and when to stop trying."""

import numpy as np

from relaplace.sparse import cholmod
from relaplace.sparse.ordering.dissection import dissect
from relaplace.sparse.ordering.minimum_degree import minimum_degree
from relaplace.sparse.tree import (
    Graph,
    Tree,
    elimination_tree,
    graph_of,
    inverted,
    tridiagonal_tree,
)
from relaplace.support.types import Indices

_DISSECTION_FLOPS = 3e6  # under this there is too little to gain
_WIDE = 30  # the cross-section of a grid, from which dissection beats minimum degree
_MULTILEVEL_FLOPS = 1e10  # from here, METIS repays the time that it takes


def fill_reducing_tree(n: int, rows: Indices, columns: Indices, graph: Graph | None = None) -> Tree:
    """The best of ever dearer orderings, up to the first that leaves little to gain."""
    backend, offsets = cholmod.backend.get(), np.abs(rows - columns)
    if offsets.max(initial=0) <= 1:
        return tridiagonal_tree(n, np.minimum(rows, columns)[offsets == 1])
    graph = graph or graph_of(n, rows, columns)
    if backend == "cholmod":
        return elimination_tree(graph, cholmod.ordering(n, rows, columns))
    best, entries = elimination_tree(graph, np.arange(n)), n + int(np.count_nonzero(offsets))

    def better(position: Indices) -> Tree:
        return min(best, elimination_tree(graph, position), key=lambda tree: tree.flops)

    # Ordering costs about as much as factorising 100 times at 20 flops a column.
    if best.counts.sum() <= 1.1 * entries or best.flops < 20 * n + 1e5:
        return best
    degree = graph.start[1:] - graph.start[:-1]
    typical = np.partition(degree, n // 2)[n // 2]
    # Grouping factors, nested or crossed, need no more than that those of many levels go first.
    if degree.max() > 2 * typical:
        order = np.argsort(degree, kind="stable")
        tree = elimination_tree(graph, inverted(order))
        best = min(best, tree, key=lambda tree: tree.flops)
        is_light = best.counts.sum() <= 5 * entries and best.flops <= 2000 * entries
        if is_light or _ends_dense(tree.counts[tree.position[order]], degree[order]):
            return best
    # Dense rows spoil a search by levels and slow minimum degree, so they are set aside to go last.
    dense = degree > max(32.0, min(10 * np.sqrt(n), 20 * typical + 100))
    kept = ~(dense[rows] | dense[columns]) if dense.any() else slice(None)

    def dense_last(position: Indices) -> Indices:
        return inverted(np.lexsort((position, degree * dense))) if dense.any() else position

    if best.flops > _DISSECTION_FLOPS and _is_wide_grid(n, offsets[kept], typical):
        return better(dense_last(dissect(graph, dense)))
    best = better(dense_last(minimum_degree(n, rows[kept], columns[kept])))
    if best.flops > _DISSECTION_FLOPS + 1000 * entries:
        best = better(dense_last(dissect(graph, dense)))
    if backend == "auto" and best.flops > _MULTILEVEL_FLOPS and cholmod.is_installed():
        best = better(cholmod.ordering(n, rows, columns))
    return best


def _is_wide_grid(n: int, offsets: Indices, degree: int) -> bool:
    """On a regular grid the entries lie on a few diagonals, whose ratios are about its sides."""
    strides = np.append(np.flatnonzero(np.bincount(offsets)[1:]) + 1, n)
    longest = (strides[1:] / strides[:-1]).max(initial=1.0)
    return bool(len(strides) <= degree and n >= _WIDE * longest)


def _ends_dense(counts: Indices, degree: Indices) -> bool:
    """Whether there is almost no fill until a row is tied to a tenth of those that are left.

    No order could then save much. Both arrays are in the order of elimination.
    """
    first = int(np.argmax(10 * counts >= np.arange(len(counts), 0, -1)))
    fill = (counts - degree - 1)[:first].clip(0).sum()
    return bool(2 * first > len(counts) and fill <= 0.01 * counts[:first].sum())
