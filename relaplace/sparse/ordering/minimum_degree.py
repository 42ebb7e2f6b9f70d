"""SuperLU's multiple minimum degree order, which suits irregular meshes and thin grids."""

import numpy as np

from relaplace.support.types import Indices


def minimum_degree(n: int, rows: Indices, columns: Indices) -> Indices:
    """Where each vertex goes, read off an incomplete factor that keeps nothing."""
    from scipy.sparse import csc_matrix
    from scipy.sparse.linalg import spilu

    diagonal, kept = np.arange(n), rows != columns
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
    return factor.perm_c.astype(np.int64)
