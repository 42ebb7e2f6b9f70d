"""Least squares by one row at a time, with Givens rotations (George and Heath 1980).

A row touches only the columns on its path up the elimination tree, so the order is one that keeps
those paths short. What is left of its right-hand side is its standardised innovation.
"""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.sparse.factor import Factor
from relaplace.sparse.layout import Layout
from relaplace.sparse.symbolic import analyse
from relaplace.sparse.tree import Tree, elimination_tree, graph_of
from relaplace.support.kernels.jit import helper, int64, kernel, pointer
from relaplace.support.types import Bools, Floats, Indices

_ROUNDING = 1e-12  # of a column's length: an entry that tells nothing of a direction that is free
_STRETCH = 1e9  # flops between returns to Python, so that Ctrl-C is heard


class LeastSquares:
    """½ xᵀ Q x + gᵀ x + ½ Σ (aᵢᵀ x − bᵢ)², as ½ |Lᵀ P x − z|² − tᵀ P x.

    A direction that nothing has yet determined has a column of zeros in L. The linear term is
    moved from t to z wherever there is a pivot to take it.
    """

    def __init__(self, lower: sparse.coo_array, rows: sparse.csr_array, position: Indices) -> None:
        """From the lower triangle of Q, all the rows to come, and an order that fills in little."""
        n, self._lower, self._rows = rows.shape[1], lower, rows
        tree, links = _shallow(lower, rows, position)
        keys = lower.row.astype(np.int64) * n + lower.col
        extra = np.setdiff1d(np.maximum(*links) * n + np.minimum(*links), keys)
        self._factor = Factor(analyse(n, *np.divmod(np.append(keys, extra), n), tree))
        self._entries, self._position = np.append(lower.data, 0.0 * extra), tree.position
        self._cost = _path_costs(tree)[_firsts(rows, tree.position)]
        lengths = np.sqrt(lower.diagonal().clip(0) + rows.power(2).sum(axis=0))
        self._work = np.zeros((4, n))  # z, t, a row on its way, and each column's rounding error
        self._work[3, tree.position] = _ROUNDING * lengths

    def begin(self) -> bool:
        """With no rows. Says whether Q is positive semidefinite."""
        factor, diagonal = self._factor, self._lower.diagonal()
        free: Any = diagonal == 0
        is_definite = factor.factorise(self._entries, 1.0 * free)
        is_sound = is_definite and (factor.pivots() >= 1e-9 * diagonal).all()
        if not is_sound and (free := self._free_directions(free, diagonal)) is None:
            return False
        layout, columns = factor.analysis.layout, self._position[free]
        nodes = layout.supernodes[layout.owner[columns]]
        lengths = nodes["height"] - (columns - nodes["first"])
        steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        factor.values[np.repeat(factor.analysis.diagonal[free], lengths) + steps] = 0.0
        return True

    def _free_directions(self, empty: Bools, diagonal: Floats) -> Bools | None:
        """The pivots that are zero, which follow a ridge however slight. Q is left factorised."""
        factor, entries = self._factor, self._entries
        ridges = (empty + share * diagonal for share in (2e-15, 2e-14, 2e-13))
        if (ridge := next((x for x in ridges if factor.factorise(entries, x)), None)) is None:
            return None
        weak = factor.pivots()
        factor.factorise(entries, np.where(empty, 1.0, 10 * ridge))
        free = empty | (factor.pivots() > 3 * weak)
        shift = np.where(empty, 1.0, diagonal) * free
        # If they are, each can be set to one at no cost.
        if factor.factorise(entries, shift) and np.allclose(factor.solve(shift)[free], 1, 1e-9):
            return free
        factor.factorise(entries, ridge)
        return empty

    def add(self, gradient: Floats, targets: Floats, first: int) -> Floats:
        """Take in every row. Gives the innovations from the `first`: NaN where one is unbounded."""
        rows, left, analysis = self._rows, targets.copy(), self._factor.analysis
        vectors = rows.indptr.astype(np.int64), self._position[rows.indices], rows.data
        stops = np.flatnonzero(np.diff(np.cumsum(self._cost) // _STRETCH)) + 1
        for begin, end in itertools.pairwise(np.unique([0, first, len(left), *stops]).tolist()):
            if begin == first:  # by when most directions have a pivot
                self._work[1, self._position] = -gradient
            _rotate_in(analysis.layout, self._factor.values, self._work, vectors, left, begin, end)
        return left[first:]


def _firsts(rows: sparse.csr_array, position: Indices) -> Indices:
    """The column at which each row begins; for an empty one, the place after the last."""
    places = np.append(position[rows.indices], len(position))
    firsts = np.minimum.reduceat(places, rows.indptr[:-1]) if rows.shape[0] else places[:0]
    return np.where(np.diff(rows.indptr) > 0, firsts, len(position))


def _path_costs(tree: Tree) -> Floats:
    """The entries of L from each column up to its root."""
    costs, above = np.append(tree.counts, 0.0), np.append(tree.parent, len(tree.parent))
    while (above < len(tree.parent)).any():
        costs, above = costs + costs[above], above[above]
    return costs


def _shallow(
    lower: sparse.coo_array, rows: sparse.csr_array, position: Indices
) -> tuple[Tree, tuple[Indices, Indices]]:
    """The given order or its dissection, and links from each row's first column to its others.

    The order is cut at its middle, each half at its own, and so on. A column that has a neighbour
    before a cut goes after all that the cut divides. A series then has paths of length log n.
    """

    def tried(order: Indices) -> tuple[float, Tree, tuple[Indices, Indices]]:
        firsts = np.repeat(_firsts(rows, order), np.diff(rows.indptr))
        links = np.argsort(order)[firsts], rows.indices.astype(np.int64)
        ends = np.append(lower.row, links[0]), np.append(lower.col, links[1])
        tree = elimination_tree(graph_of(len(order), *ends), order)
        return _path_costs(tree)[_firsts(rows, tree.position)].sum() + tree.flops / 10, tree, links

    given, earliest = tried(position), position.copy()
    for a, b in (given[2], (lower.row, lower.col), (lower.col, lower.row)):
        np.minimum.at(earliest, b, position[a])
    level = np.frexp(earliest ^ position)[1]
    dissected = tried(np.argsort(np.lexsort((position, level))))
    return min(given, dissected, key=lambda each: each[0])[1:]


@kernel
def _rotate_in(
    layout: Layout,
    values: Floats,
    work: Floats,
    vectors: tuple[Indices, Indices, Floats],
    left: Floats,
    begin: int,
    end: int,
) -> None:
    (start, columns, entries), n = vectors, work.shape[1]
    z, row, rounding = pointer(work, 0), pointer(work, 2 * n), pointer(work, 3 * n)
    for j in range(n):
        _move_linear_term(layout, values, work, j)
    for k in range(begin, end):
        j, target = int64(n), left[k]
        for at in range(start[k], start[k + 1]):
            row[columns[at]], j = entries[at], min(j, columns[at])
        while j < n:
            node = layout.supernodes[layout.owner[j]]
            within, entry, row[j] = j - node.first, row[j], 0.0
            column = pointer(values, node.offset + within * node.height)
            rows, pivot = pointer(layout.rows, node.row_start), column[within]
            if abs(entry) > (rounding[j] if pivot == 0.0 else 0.0):
                column[within] = length = math.sqrt(pivot * pivot + entry * entry)
                c, s = pivot / length, entry / length
                for i in range(within + 1, node.height):
                    own, other = column[i], row[int64(rows[i])]
                    column[i], row[int64(rows[i])] = c * own + s * other, c * other - s * own
                z[j], target = c * z[j] + s * target, c * target - s * z[j]
                if pivot == 0.0:  # the row is used up
                    target = math.nan
                    while j < n:
                        j = _move_linear_term(layout, values, work, j)
                    break
            j = int64(rows[within + 1]) if within + 1 < node.height else int64(n)
        left[k] = target


@helper
def _move_linear_term(layout: Layout, values: Floats, work: Floats, j: int) -> int:
    """One step of z += L⁻¹ t. Gives the next column on the path."""
    node = layout.supernodes[layout.owner[j]]
    within = j - node.first
    column = pointer(values, node.offset + within * node.height)
    if column[within] != 0.0 and work[1, j] != 0.0:
        share, work[1, j] = work[1, j] / column[within], 0.0
        work[0, j] += share
        for i in range(within + 1, node.height):
            work[1, layout.rows[node.row_start + i]] -= share * column[i]
    is_root = within + 1 == node.height
    return int64(work.shape[1] if is_root else layout.rows[node.row_start + within + 1])
