"""Matrix algorithms spelled out in elementwise steps, for values that cannot leave the tape.

Each works on the last two axes of a stack of matrices. No step depends on the values, so one
record serves for all of them.
"""

from typing import Any

import numpy as np

from relaplace.tape.numpy_api.products import contract
from relaplace.tape.tracing.traced import Traced, lift, tape_of

_HALVINGS, _TERMS = 24, 7  # for the exponential: exact to rounding for norms up to 2^24 / 64


def cholesky(a: Any) -> Any:
    lower = np.zeros_like(a)
    for j in range(a.shape[-1]):
        column = a[..., j:, j] - contract(lower[..., j:, :j], lower[..., j : j + 1, :j])
        lower[..., j, j] = np.sqrt(column[..., 0])
        lower[..., j + 1 :, j] = column[..., 1:] / lower[..., j, j : j + 1]
    return lower


def substitute(lower: Any, b: Any) -> Any:
    """L⁻¹ B, reading the lower triangle alone."""
    batch = np.broadcast_shapes(lower.shape[:-2], b.shape[:-2])
    x = np.zeros_like(lift(b, tape_of(lower)), shape=batch + b.shape[-2:])
    for i in range(lower.shape[-1]):
        known = contract(lower[..., i : i + 1, :i], np.swapaxes(x[..., :i, :], -1, -2))
        x[..., i, :] = (b[..., i, :] - known) / lower[..., i, i : i + 1]
    return x


def triangulate(rows: Traced) -> tuple[Traced, Any]:
    """Gaussian elimination of [A B], and the sign of its row swaps.

    Each row is swapped with the pivot's under a mask, which is partial pivoting with no branch.
    """
    rows, sign = rows.copy(), 1.0
    n = rows.shape[-2]
    for j in range(n):
        for i in range(j + 1, n):
            swap = abs(rows[..., i, j]) > abs(rows[..., j, j])
            pair = rows[..., [j, i], j:]
            rows[..., [j, i], j:] = np.where(swap[..., None, None], pair[..., ::-1, :], pair)
            sign = sign * (1 - 2 * swap)
        pivot = rows[..., j : j + 1, j : j + 1]
        ratios = rows[..., j + 1 :, j : j + 1] / np.where(pivot == 0, 1.0, pivot)
        rows[..., j + 1 :, j + 1 :] -= ratios * rows[..., j : j + 1, j + 1 :]
    return rows, sign


def solve(a: Traced, b: Traced) -> Traced:
    n, batch = a.shape[-1], np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    both: Any = np.concatenate([np.broadcast_to(x, batch + x.shape[-2:]) for x in (a, b)], axis=-1)
    rows = triangulate(both)[0][..., ::-1, :]
    return substitute(rows[..., :n][..., ::-1], rows[..., n:])[..., ::-1, :]


def expm(a: Traced) -> Any:
    """Scale and square exp(A) − I, which loses nothing however small the scaled matrix is."""
    small, identity = a / 2.0**_HALVINGS, np.eye(a.shape[-1])
    excess = small / _TERMS
    for k in range(_TERMS - 1, 0, -1):
        excess = small @ (identity + excess) / k
    for _ in range(_HALVINGS):
        excess = 2 * excess + excess @ excess
    within_reach = abs(small).sum(axis=(-1, -2), keepdims=True) < 1 / 64
    return np.where(within_reach, identity + excess, np.nan)
