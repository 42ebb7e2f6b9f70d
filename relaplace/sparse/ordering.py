"""An order of elimination that keeps the factor sparse."""

import numpy as np

from relaplace.sparse.tree import Indices, Tree, elimination_tree


def fill_reducing_tree(n: int, rows: Indices, columns: Indices) -> Tree:
    """The given order if it is already cheap, and otherwise the better of it and minimum degree."""
    natural = elimination_tree(np.arange(n), rows, columns)
    off_diagonal = rows != columns
    rows, columns = rows[off_diagonal], columns[off_diagonal]
    # Ordering costs about as much as factorising 100 times at 20 flops a column.
    if natural.count.sum() <= 1.1 * (n + len(rows)) or natural.flops < 20 * n + 1e5:
        return natural
    reordered = elimination_tree(_minimum_degree(n, rows, columns), rows, columns)
    return min(natural, reordered, key=lambda tree: tree.flops)


def _minimum_degree(n: int, rows: Indices, columns: Indices) -> Indices:
    """SuperLU's multiple minimum degree order, read off an incomplete factor that keeps nothing.

    Its time is quadratic in the length of a dense row, so those are set aside and go last.
    """
    from scipy.sparse import csc_matrix
    from scipy.sparse.linalg import spilu

    degree = np.bincount(rows, minlength=n) + np.bincount(columns, minlength=n)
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
