"""The elimination tree of a symmetric pattern, and the size of each column of its factor."""

from typing import NamedTuple

import numpy as np

from relaplace.support.kernels.jit import int64, kernel, pointer
from relaplace.support.kernels.loops import short_loops
from relaplace.support.types import Indices, Nodes


class Graph(NamedTuple):
    """Both triangles of a pattern: row i is neighbours[start[i]:start[i + 1]]."""

    start: Indices
    neighbours: Nodes
    entries: Nodes  # which of the pattern's entries each one is


class Tree(NamedTuple):
    """An order of elimination in which every subtree is a run of consecutive columns."""

    position: Indices  # where each original row and column goes
    parent: Indices  # the first row below the diagonal of L in each column, or n at a root
    counts: Indices  # the nonzeros of each column of L, its diagonal included
    flops: float


def graph_of(n: int, rows: Indices, columns: Indices) -> Graph:
    """Each entry is given in one triangle only."""
    start, (neighbours, entries) = (
        np.zeros(n + 2, np.int64),
        np.empty((2, 2 * len(rows)), np.uint32),
    )
    rows, columns = (np.require(each, np.int64, ["C", "W"]) for each in (rows, columns))
    _fill_graph(rows, columns, start, neighbours, entries)
    return Graph(start[:-1], neighbours, entries)


def inverted(permutation: Indices) -> Indices:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def elimination_tree(graph: Graph, position: Indices) -> Tree:
    """The tree of a pattern under `position`, in time near linear in its entries.

    The order is rearranged into a postorder, which changes no fill.
    """
    n, (start, neighbours, _) = len(position), graph
    parent, place, size = np.full(n, n), np.full(n + 1, n), np.ones(n + 1, np.int64)
    _find_parents(start, neighbours, inverted(position), position, parent, place)
    add_up(parent, size)
    _postorder(parent, size, np.full(n + 1, -1), place, np.empty(n + 1, np.int64))
    position, renumbered = place[position], np.empty(n, np.int64)
    renumbered[place[:n]] = place[parent]

    count, work = np.zeros(n + 1, np.int64), (np.full(n, -1), np.arange(n + 1))
    _count_changes(start, neighbours, inverted(position), position, renumbered, count, *work)
    add_up(renumbered, count)
    return Tree(position, renumbered, count[:n], float(np.square(count[:n], dtype=float).sum()))


def tridiagonal_tree(n: int, columns: Indices) -> Tree:
    """The same in the natural order, where only these columns have an entry, in the next row."""
    parent, counts = np.full(n, n), np.ones(n, np.int64)
    parent[columns], counts[columns] = columns + 1, 2
    return Tree(np.arange(n), parent, counts, n + 3.0 * len(columns))


@kernel
def _fill_graph(
    rows: Indices, columns: Indices, start: Indices, neighbours: Nodes, entries: Nodes
) -> None:
    short_loops()
    lengths, ends = pointer(start, 2), pointer(start, 1)
    for k in range(len(rows)):
        lengths[rows[k]] += 1
        lengths[columns[k]] += rows[k] != columns[k]
    for row in range(len(start) - 2):
        lengths[row] += ends[row]
    for k in range(len(rows)):
        row, column = rows[k], columns[k]
        here, there = ends[row], ends[column]
        neighbours[here], entries[here], ends[row] = column, k, here + 1
        neighbours[there], entries[there], ends[column] = row, k, there + 1


@kernel
def _find_parents(
    start: Indices,
    neighbours: Nodes,
    order: Indices,
    position: Indices,
    parent: Indices,
    shortcut: Indices,
) -> None:
    """Row i adopts the present root above each of its entries (Liu 1986)."""
    short_loops()
    adjacent, higher = pointer(neighbours, 0), pointer(shortcut, 0)
    for row in range(len(parent)):
        for k in range(start[order[row]], start[order[row] + 1]):
            node = position[adjacent[k]]
            while node < row:
                above = higher[node]
                higher[node] = row
                if above > row:
                    parent[node] = row
                node = above


@kernel
def add_up(parent: Indices, totals: Indices) -> None:
    """Replace each node's value by the sum over its subtree."""
    short_loops()
    for node in range(len(parent)):
        totals[parent[node]] += totals[node]


@kernel
def _postorder(
    parent: Indices, size: Indices, heaviest: Indices, place: Indices, free: Indices
) -> None:
    """Hand each subtree a run of places, from the top of its parent's run downwards."""
    short_loops()
    n = len(parent)
    for node in range(n):
        rival = heaviest[parent[node]]
        if rival < 0 or size[node] >= size[rival]:
            heaviest[parent[node]] = node
    place[n] = n
    for node in range(n, -1, -1):
        if node < n:
            above = parent[node]
            if heaviest[above] == node:
                place[node] = place[above] - 1
            else:
                place[node] = free[above]
                free[above] -= size[node]
        if heaviest[node] >= 0:
            free[node] = place[node] - 1 - size[heaviest[node]]


@kernel
def _count_changes(
    start: Indices,
    neighbours: Nodes,
    order: Indices,
    position: Indices,
    parent: Indices,
    change: Indices,
    latest: Indices,
    root: Indices,
) -> None:
    """Weights whose subtree sums are the column counts (Gilbert, Ng and Peyton 1994).

    Row i of L is the union of the paths from its entries up to i. Each entry opens a path, two
    that follow each other in postorder merge at their common ancestor, and all end above i.
    """
    short_loops()
    adjacent, last, up = pointer(neighbours, 0), pointer(latest, 0), pointer(root, 0)
    for column in range(len(parent)):
        opened = int64(last[column] < 0)
        change[parent[column]] -= 1
        for k in range(start[order[column]], start[order[column] + 1]):
            row = position[adjacent[k]]
            if row <= column:
                continue
            node, last[row] = last[row], column
            if node >= 0:
                while up[node] != node:
                    up[node] = node = up[up[node]]
                if node == column:
                    continue
                change[node] -= 1
            opened += 1
        change[column] += opened
        up[column] = parent[column]
