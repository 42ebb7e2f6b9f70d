"""Symbolic analysis: all that a factorisation needs which depends on the pattern alone."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relaplace.sparse import cholmod
from relaplace.sparse.layout import LINK, SUPERNODE, Layout, locate, search
from relaplace.sparse.ordering import fill_reducing_tree
from relaplace.sparse.tree import Tree, grouped, triangle
from relaplace.support import memory
from relaplace.support.jit import kernel
from relaplace.support.types import Floats, Indices

# Under this many flops a supernode's columns are quicker one by one than through BLAS.
_BLAS_FLOPS = 3000
# Kernels return to Python after about this many, so that Ctrl-C is heard.
_STRETCH_FLOPS, _WIDEST = 2e9, 1024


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
    stretches: list[tuple[int, int]]  # of supernodes
    for_cholmod: tuple[Indices, Indices] | None  # the pattern, if CHOLMOD is to factorise it


def analyse(n: int, rows: ArrayLike, columns: ArrayLike, tree: Tree | None = None) -> Analysis:
    """Analyse the symmetric n × n pattern with these entries, each given in one triangle only.

    `tree` is that of an order of elimination, if one has been chosen already.
    """
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    tree = tree or fill_reducing_tree(n, rows, columns)
    supernodes = _supernodes(tree)
    width, height = supernodes["width"].astype(np.int64), supernodes["height"].astype(np.int64)
    size = int(width @ height)
    workspace = int(np.where(width > 1, height * (height - width), 0).max(initial=0))
    memory.require(
        8.0 * (2 * size + workspace),
        f"the Cholesky factor of a {n:,} × {n:,} matrix, with {tree.counts.sum():,} nonzeros,",
        "The likely cause is random effects that are each tied to many others, as in large crossed "
        "factors or a fine three-dimensional grid.",
    )
    low, high = triangle(tree.position, rows, columns)
    layout = _layout(supernodes, tree, low, high)
    slots, diagonal = np.empty(len(rows), np.int64), np.empty(n, np.int64)
    _locate_all(layout, high, low, slots)
    _locate_all(layout, tree.position, tree.position, diagonal)
    ticks = np.cumsum(width * height**2.0) // _STRETCH_FLOPS
    edges = [0, *(np.flatnonzero(np.diff(ticks)) + 1).tolist(), len(supernodes)]
    stretches = list(itertools.pairwise(edges))
    pattern = (rows, columns) if n and cholmod.backend.get() == "cholmod" else None
    costs = size, workspace, tree.flops
    return Analysis(tree.position, layout, slots, diagonal, *costs, stretches, pattern)


def place(analysis: Analysis, lower: Any, values: Floats) -> None:
    """Store a factor that is given as a compressed matrix, in the analysis's own order."""
    lower.eliminate_zeros()
    columns = np.repeat(np.arange(lower.shape[0]), np.diff(lower.indptr))
    slots = np.empty(len(columns), np.int64)
    _locate_all(analysis.layout, lower.indices.astype(np.int64), columns, slots)
    values[slots] = lower.data


def _supernodes(tree: Tree) -> np.ndarray:
    n = len(tree.parent)
    opens = np.ones(n + 1, np.bool_)
    _merge_columns(tree.parent, tree.counts, opens)
    first = np.maximum.accumulate(np.arange(n + 1) * opens)
    edges = np.flatnonzero((np.arange(n + 1) - first) % _WIDEST == 0)
    width = np.diff(edges)
    height = width - 1 + tree.counts[edges[1:] - 1]
    supernodes = np.zeros(len(width), SUPERNODE)
    supernodes["first"], supernodes["width"], supernodes["height"] = edges[:-1], width, height
    supernodes["row_start"] = np.cumsum(height) - height
    supernodes["offset"] = np.cumsum(height * width) - height * width
    return supernodes


def _layout(supernodes: np.ndarray, tree: Tree, low: Indices, high: Indices) -> Layout:
    count, n = len(supernodes), len(tree.parent)
    owner = np.repeat(np.arange(count), supernodes["width"])
    above = np.append(owner, count)[tree.parent[supernodes["first"] + supernodes["width"] - 1]]
    rows = np.empty(supernodes["height"].sum(dtype=np.int64), np.uint32)
    cursor = supernodes["row_start"].copy()
    _fill_rows(*grouped(high, owner[low], n), owner, above, cursor, np.full(count, -1), rows)
    # The first pass only counts.
    layout = Layout(supernodes, np.empty(0, LINK), rows, np.empty(0, np.uint32), owner)
    links, relative = _link(layout)
    layout = layout._replace(links=np.empty(links, LINK), relative=np.empty(relative, np.uint32))
    _link(layout)
    return layout


@kernel
def _merge_columns(parent: Indices, count: Indices, opens: np.ndarray) -> None:
    """Clear opens[j] where column j joins the supernode before it.

    A run of identical columns joins its last child if that stores few zeros.
    """
    n = len(parent)
    first = begin = 0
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
            allowed = 0.5 if width <= 16 else 0.2 if width <= 48 else 0.05
            joins = stored - nonzeros - run <= allowed * stored
        if joins:
            begin, nonzeros, flops = end, nonzeros + run, flops + run_flops
            continue
        if flops >= _BLAS_FLOPS:
            for column in range(first + 1, begin):
                opens[column] = False
        first, begin, nonzeros, flops = begin, end, run, run_flops


@kernel
def _fill_rows(
    start: Indices,
    sources: Indices,
    owner: Indices,
    above: Indices,
    cursor: Indices,
    seen: Indices,
    rows: np.ndarray,
) -> None:
    """Row i of L reaches each supernode on a path from one of A's entries in that row up to i."""
    for row in range(len(owner)):
        seen[owner[row]] = row
        rows[cursor[owner[row]]] = row
        cursor[owner[row]] += 1
        for k in range(start[row], start[row + 1]):
            node = sources[k]
            while seen[node] != row:
                seen[node] = row
                rows[cursor[node]] = row
                cursor[node] += 1
                node = above[node]


@kernel
def _link(layout: Layout) -> tuple[int, int]:
    """Count the links and their relative rows, and fill them in if there is room."""
    links = filled = 0
    for index in range(len(layout.supernodes)):
        node = layout.supernodes[index]
        base, below = node.row_start + node.width, node.height - node.width
        node.link_start = links
        begin = 0
        while begin < below:
            target = layout.supernodes[layout.owner[layout.rows[base + begin]]]
            end = search(layout.rows, base + begin, base + below, target.first + target.width)
            if len(layout.links):
                link = layout.links[links]
                link.begin, link.end, link.start = begin, end - base, filled - begin
                link.height, link.offset = target.height, target.offset
                at, last = target.row_start, target.row_start + target.height
                for i in range(begin, below):
                    row = np.int64(layout.rows[base + i])
                    if layout.rows[at] != row:
                        at = search(layout.rows, at, last, int(row))
                    layout.relative[link.start + i] = at - target.row_start
                    at += 1
            links += 1
            filled += below - begin
            begin = end - base
        node.links = links - node.link_start
    return links, filled


@kernel
def _locate_all(layout: Layout, rows: Indices, columns: Indices, slots: Indices) -> None:
    for k in range(len(rows)):
        slots[k] = locate(layout, rows[k], columns[k])
