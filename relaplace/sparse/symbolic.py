"""Symbolic analysis: all that a factorisation needs which depends on the pattern alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relaplace.sparse import cholmod
from relaplace.sparse.dense.vectors import LANES
from relaplace.sparse.layout import LINK, SUPERNODE, Layout, locate, search
from relaplace.sparse.ordering import fill_reducing_tree
from relaplace.sparse.parallel.schedule import Schedule, schedule
from relaplace.sparse.tree import Graph, Tree, graph_of, inverted
from relaplace.support import memory
from relaplace.support.kernels.jit import int64, kernel, pointer, unchecked
from relaplace.support.kernels.loops import short_loops
from relaplace.support.types import Floats, Indices, Nodes

# Under this many flops a supernode's columns are quicker one by one than as a block.
_BLOCK_FLOPS = 1000
# A supernode may store this many zeros, and this share of its entries besides.
_ZEROS, _SHARE = 60, 0.05
# A wide supernode is cut into panels, about so many times as tall as wide, within these limits.
_PANEL_SHARE, _NARROWEST, _WIDEST = 7, 32, 192


@dataclass(frozen=True)
class Analysis:
    """The shape of L in P A Pᵀ = L Lᵀ, for every matrix A with one pattern."""

    position: Indices  # P: where each row of A goes
    layout: Layout
    slots: Indices  # where each of A's entries, in the order given, is stored
    diagonal: Indices  # where each A[i, i] is stored
    size: int  # stored values
    workspace: int
    flops: float
    schedule: Schedule | None  # if the factor is large
    starts: Indices | None  # where each column is stored, and their end, if L is tridiagonal
    for_cholmod: tuple[Indices, Indices] | None  # the pattern, if CHOLMOD is to factorise it

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older release's pickle may hold one in a distribution. It is made afresh."""
        if "schedule" not in state:
            (nodes, _, rows, *_), slots = state["layout"], state["slots"]
            order = inverted(state["position"])
            nodes = nodes[np.searchsorted(nodes["offset"], slots, "right") - 1]
            across, down = np.divmod(slots - nodes["offset"], nodes["height"])
            ends = order[rows[nodes["row_start"] + down]], order[nodes["first"] + across]
            state = vars(analyse(len(order), *ends))
        vars(self).update(state)


def analyse(n: int, rows: ArrayLike, columns: ArrayLike, tree: Tree | None = None) -> Analysis:
    """Analyse the symmetric n × n pattern with these entries, each given in one triangle only.

    `tree` is that of an order of elimination, if one has been chosen already.
    """
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    graph = graph_of(n, rows, columns)
    tree = tree or fill_reducing_tree(n, rows, columns, graph)
    supernodes = _supernodes(tree)
    width, height = supernodes["width"].astype(np.int64), supernodes["height"].astype(np.int64)
    size = int(width @ height)
    workspace = int(np.where(width > 1, 2 * height * (width + 2 * LANES), 0).max(initial=0))
    memory.require(
        8.0 * (2 * size + 2 * workspace),
        f"the Cholesky factor of a {n:,} × {n:,} matrix, with {tree.counts.sum():,} nonzeros,",
        "The likely cause is random effects that are each tied to many others, as in large crossed "
        "factors or a fine three-dimensional grid.",
    )
    slots, diagonal = np.empty(len(rows), np.int64), np.empty(n, np.int64)
    layout, above = _layout(supernodes, tree, graph, slots, diagonal)
    is_tridiagonal = size == n + np.count_nonzero(tree.parent[:-1] == np.arange(1, n))
    starts = np.append(supernodes["offset"], size) if is_tridiagonal else None
    plan = None if is_tridiagonal else schedule(layout, above, tree.position, rows, columns)
    pattern = (rows, columns) if n and cholmod.backend.get() == "cholmod" else None
    costs = size, workspace, tree.flops
    return Analysis(tree.position, layout, slots, diagonal, *costs, plan, starts, pattern)


def place(analysis: Analysis, lower: Any, values: Floats) -> None:
    """Store a factor that is given as a compressed matrix, in the analysis's own order."""
    lower.eliminate_zeros()
    columns = np.repeat(np.arange(lower.shape[0]), np.diff(lower.indptr))
    slots = np.empty(len(columns), np.int64)
    _locate_all(analysis.layout, lower.indices.astype(np.int64), columns, slots)
    values[slots] = lower.data


def _supernodes(tree: Tree) -> np.ndarray:
    edges = np.zeros(len(tree.parent) + 1, np.int64)
    edges = edges[: _merge_columns(tree.parent, tree.counts, edges) + 1]
    width = edges[1:] - edges[:-1]
    height = width - 1 + tree.counts[edges[1:] - 1]
    supernodes = np.zeros(len(width), SUPERNODE)
    supernodes["first"], supernodes["width"], supernodes["height"] = edges[:-1], width, height
    supernodes["row_start"] = np.cumsum(height) - height
    supernodes["offset"] = np.cumsum(height * width) - height * width
    return supernodes


def _layout(
    supernodes: np.ndarray, tree: Tree, graph: Graph, slots: Indices, diagonal: Indices
) -> tuple[Layout, Indices]:
    """The layout, and each supernode's parent. Fills in where A's entries and its diagonal go."""
    count, widths, heights = len(supernodes), supernodes["width"], supernodes["height"]
    owner = np.repeat(np.arange(count), widths)
    above = np.append(owner, count)[tree.parent[supernodes["first"] + widths - 1]]
    rows, order = np.empty(heights.sum(dtype=np.int64), np.uint32), inverted(tree.position)
    work = np.zeros(count, np.int64), np.full(count, -1)
    _fill_rows(supernodes, owner, above, graph, order, tree.position, *work, rows, slots, diagonal)
    # The first pass only counts.
    links, tallest = np.empty(0, LINK), int(heights.max(initial=0))
    layout = Layout(supernodes, links, rows, np.empty(0, np.uint32), owner)
    n_links, filled = _link(layout, tallest)
    relative = np.empty(filled, np.uint32)
    relative[:tallest] = np.arange(tallest)
    supernodes["incoming"] = n_links + np.cumsum(supernodes["sources"]) - supernodes["sources"]
    supernodes["sources"] = 0
    layout = Layout(supernodes, np.empty(2 * n_links, LINK), rows, relative, owner)
    _link(layout, tallest)
    return layout, above


@kernel
def _merge_columns(parent: Indices, count: Indices, edges: Indices) -> int:
    """Write where each supernode ends, from edges[1] on, and give their number.

    A run of identical columns joins its last child if that stores few zeros.
    """
    short_loops()
    n = len(parent)
    first = begin = made = int64(0)
    nonzeros = flops = 0.0
    while first < n:
        end, run, run_flops = begin, 0.0, 0.0
        while end < n and (
            end == begin or (parent[end - 1] == end and count[end - 1] == count[end] + 1)
        ):
            run += count[end]
            run_flops += count[end] * count[end]
            end += 1
        joins = begin == first
        if not joins and begin < n and parent[begin - 1] == begin:
            width = end - first
            stored = width * (count[end - 1] + 0.5 * (width - 1))
            joins = count[begin - 1] > 2 and stored - nonzeros - run <= _ZEROS + _SHARE * stored
        if joins:
            begin, nonzeros, flops = end, nonzeros + run, flops + run_flops
            continue
        panel = (count[first] // _PANEL_SHARE) & -LANES
        panel = _WIDEST if panel > _WIDEST else _NARROWEST if panel < _NARROWEST else panel
        while first < begin:
            left = begin - first
            first += 1 if flops < _BLOCK_FLOPS else panel if left > panel + LANES else left
            made += 1
            edges[made] = first
        begin, nonzeros, flops = end, run, run_flops
    return made


@kernel
def _fill_rows(
    supernodes: np.ndarray,
    owner: Indices,
    above: Indices,
    graph: Graph,
    order: Indices,
    position: Indices,
    filled: Indices,
    seen: Indices,
    rows: Nodes,
    slots: Indices,
    diagonal: Indices,
) -> None:
    """Row i of L reaches each supernode on a path from one of A's entries in that row up to i."""
    short_loops()
    start, neighbours, entries = unchecked(graph)
    for row in range(len(owner)):
        index, vertex = owner[row], order[row]
        node, seen[index] = supernodes[index], row
        rows[node.row_start + filled[index]] = row
        diagonal[vertex] = node.offset + filled[index] * (node.height + 1)
        filled[index] += 1
        for k in range(start[vertex], start[vertex + 1]):
            column = position[neighbours[k]]
            if column > row:
                continue
            index = own = owner[column]
            while seen[index] != row:
                seen[index] = row
                rows[supernodes[index].row_start + filled[index]] = row
                filled[index] += 1
                index = above[index]
            node = supernodes[own]
            slots[entries[k]] = node.offset + (column - node.first) * node.height + filled[own] - 1


@kernel
def _link(layout: Layout, filled: int) -> tuple[int, int]:
    """Count the links and their relative rows, and fill them in if there is room."""
    short_loops()
    nodes, rows, links = layout.supernodes, pointer(layout.rows, 0), int64(0)
    for index in range(len(layout.supernodes)):
        node = nodes[index]
        begin, stop = node.row_start + node.width, node.row_start + node.height
        node.outgoing, previous, start, shift = links, node, int64(0), int64(0)
        while begin < stop:
            other = layout.owner[rows[begin]]
            target, end, count = nodes[other], begin, stop - begin
            while end < stop and rows[end] < target.first + target.width:
                end += 1
            dropped = previous.height - target.height
            if rows[target.row_start + count - 1] == rows[stop - 1]:
                start, shift = 0, 0
            elif start and dropped > 0 and rows[previous.row_start + dropped] == target.first:
                shift += dropped  # its rows are the last of the previous target's
            else:
                start, shift, filled = filled, 0, filled + count
                at, last = target.row_start, target.row_start + target.height
                for i in range(count if len(layout.links) else 0):
                    row = int64(rows[begin + i])
                    near = at + row - rows[at]  # its place if the target's rows have no gap
                    if near >= last or rows[near] != row:
                        near = search(layout.rows, at, last, row)
                    layout.relative[start + i], at = near - target.row_start, near + 1
            if len(layout.links):
                link = layout.links[links]
                link.other, link.rows, link.columns = index, count, end - begin
                link.start, link.shift = start, shift
                layout.links[target.incoming + target.sources] = link
                link.other = other
            target.sources += 1
            links, start, begin, previous = links + 1, start + end - begin, end, target
        node.targets = links - node.outgoing
    return links, filled


@kernel
def _locate_all(layout: Layout, rows: Indices, columns: Indices, slots: Indices) -> None:
    for k in range(len(rows)):
        slots[k] = locate(layout, rows[k], columns[k])
