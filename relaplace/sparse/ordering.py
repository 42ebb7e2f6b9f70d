"""An order of elimination that keeps the factor sparse."""

import numpy as np

from relaplace.sparse import cholmod
from relaplace.sparse.tree import Tree, elimination_tree
from relaplace.support.types import Indices

_DISSECTION_FLOPS = 1e10  # from here, nested dissection repays the time that it takes


def fill_reducing_tree(n: int, rows: Indices, columns: Indices) -> Tree:
    """The best of ever dearer orderings, up to the first that leaves little to gain."""
    backend = cholmod.backend.get()
    if backend == "cholmod" and n:
        return elimination_tree(cholmod.ordering(n, rows, columns), rows, columns)
    best = elimination_tree(np.arange(n), rows, columns)
    off_diagonal = rows != columns
    rows, columns = rows[off_diagonal], columns[off_diagonal]
    entries = n + len(rows)

    def better(position: Indices) -> Tree:
        return min(best, elimination_tree(position, rows, columns), key=lambda tree: tree.flops)

    # Ordering costs about as much as factorising 100 times at 20 flops a column.
    if best.counts.sum() <= 1.1 * entries or best.flops < 20 * n + 1e5:
        return best
    # Grouping factors, nested or crossed, need no more than that those of many levels go first.
    degree = np.bincount(rows, minlength=n) + np.bincount(columns, minlength=n)
    if np.ptp(degree) > np.median(degree):
        best = better(np.argsort(np.argsort(degree, kind="stable")))
        if best.counts.sum() <= 5 * entries and best.flops <= 2000 * entries:
            return best
    best = better(_minimum_degree(degree, rows, columns))
    if backend == "auto" and best.flops > _DISSECTION_FLOPS and cholmod.is_installed():
        best = better(cholmod.ordering(n, rows, columns))
    return best


def _minimum_degree(degree: Indices, rows: Indices, columns: Indices) -> Indices:
    """SuperLU's multiple minimum degree order, read off an incomplete factor that keeps nothing.

    Its time is quadratic in the length of a dense row, so those are set aside and go last.
    """
    from scipy.sparse import csc_matrix
    from scipy.sparse.linalg import spilu

    n = len(degree)
    dense = degree > max(32.0, min(10 * np.sqrt(n), 20 * np.median(degree) + 100))
    kept = ~(dense[rows] | dense[columns])
    diagonal = np.arange(n)
    low, high = np.minimum(rows, columns)[kept], np.maximum(rows, columns)[kept]
    values = np.concatenate([np.full(len(low), 1e-9), np.ones(n)])
    entries = np.concatenate([high, diagonal]), np.concatenate([low, diagonal])
    factor = spilu(
        csc_matrix((values, entries), shape=(n, n)),
        drop_tol=0.5,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True, "Equil": False},
    )
    position = np.empty(n, np.int64)
    position[np.lexsort((factor.perm_c, np.where(dense, degree, 0)))] = diagonal
    return position
