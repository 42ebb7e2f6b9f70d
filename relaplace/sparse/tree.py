"""The elimination tree of a symmetric pattern, and the size of each column of its factor."""

from typing import NamedTuple

import numpy as np

from relaplace.sparse.loops import short_loops
from relaplace.support.jit import kernel
from relaplace.support.types import Indices


class Tree(NamedTuple):
    """An order of elimination in which every subtree is a run of consecutive columns."""

    position: Indices  # where each original row and column goes
    parent: Indices  # the first row below the diagonal of L in each column, or n at a root
    counts: Indices  # the nonzeros of each column of L, its diagonal included

    @property
    def flops(self) -> float:
        return float(np.square(self.counts, dtype=float).sum())


def elimination_tree(position: Indices, rows: Indices, columns: Indices) -> Tree:
    """The tree of the pattern (rows, columns) under `position`, in time near linear in its entries.

    The order is rearranged into a postorder, which changes no fill.
    """
    n = len(position)
    low, high = triangle(position, rows, columns)
    parent = np.full(n, n)
    _find_parents(*grouped(high, low, n), parent, np.full(n, n))

    # The largest child goes last, next to its parent, where the two can share a supernode.
    size = np.ones(n + 1, np.int64)
    add_up(parent, size)
    heaviest = np.full(n + 1, -1)
    place = np.empty(n + 1, np.int64)
    _postorder(parent, size, heaviest, place, np.empty(n + 1, np.int64))
    renumbered = np.empty(n, np.int64)
    renumbered[place[:n]] = place[parent]

    count = np.zeros(n + 1, np.int64)
    by_column = grouped(place[low], place[high], n)
    _count_changes(*by_column, renumbered, count, np.full(n, -1), np.arange(n + 1))
    add_up(renumbered, count)
    return Tree(place[position], renumbered, count[:n])


def tridiagonal_tree(n: int, columns: Indices) -> Tree:
    """The same in the natural order, where only these columns have an entry, in the next row."""
    parent, counts = np.full(n, n), np.ones(n, np.int64)
    parent[columns], counts[columns] = columns + 1, 2
    return Tree(np.arange(n), parent, counts)


def triangle(position: Indices, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """The column and the row of each entry in the lower triangle of the permuted matrix."""
    first, second = position[rows], position[columns]
    return np.minimum(first, second), np.maximum(first, second)


def grouped(keys: Indices, values: Indices, n: int) -> tuple[Indices, Indices]:
    """(start, members), with the values of key k in members[start[k]:start[k + 1]]."""
    start, members = np.zeros(n + 2, np.int64), np.empty_like(values)
    _group(keys, values, start, members)
    return start[:-1], members


@kernel
def _group(keys: Indices, values: Indices, start: Indices, members: Indices) -> None:
    short_loops()
    for k in range(len(keys)):
        start[keys[k] + 2] += 1
    for key in range(1, len(start)):
        start[key] += start[key - 1]
    for k in range(len(keys)):
        members[start[keys[k] + 1]] = values[k]
        start[keys[k] + 1] += 1


@kernel
def _find_parents(start: Indices, columns: Indices, parent: Indices, shortcut: Indices) -> None:
    """Row i adopts the present root above each of its entries (Liu 1986)."""
    short_loops()
    for row in range(len(parent)):
        for k in range(start[row], start[row + 1]):
            node = columns[k]
            while node < row:
                above = shortcut[node]
                shortcut[node] = row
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
    start: Indices, rows: Indices, parent: Indices, change: Indices, latest: Indices, root: Indices
) -> None:
    """Weights whose subtree sums are the column counts (Gilbert, Ng and Peyton 1994).

    Row i of L is the union of the paths from its entries up to i. Each entry opens a path, two
    that follow each other in postorder merge at their common ancestor, and all end above i.
    """
    short_loops()
    for column in range(len(parent)):
        if latest[column] < 0:
            change[column] += 1
        change[parent[column]] -= 1
        for k in range(start[column], start[column + 1]):
            row = rows[k]
            if row == column:
                continue
            change[column] += 1
            node = latest[row]
            if node >= 0:
                while root[node] != node:
                    root[node] = root[root[node]]
                    node = root[node]
                change[node] -= 1
            latest[row] = column
        root[column] = parent[column]
