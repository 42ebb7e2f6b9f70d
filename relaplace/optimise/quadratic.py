"""Quadratic models: making one convex, and minimising it within a box."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_lapack, lapack

from relaplace.support.kernels.jit import (
    fortran_routine,
    helper,
    kernel,
    pointer,
    spliced,
    unchecked,
)
from relaplace.support.types import Bytes, Floats

Status = NDArray[np.int32]

_posv, _LOWER = fortran_routine(cython_lapack, "dposv"), np.uint8(ord("L"))


def convex(hessian: Floats, least: Floats, floor: float) -> Floats:
    """The matrix with its scaled eigenvalues made positive and at least `floor`.

    `least` stands in for diagonal entries that are zero.
    """
    diagonal = np.abs(np.diag(hessian))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, least))
    scaled = np.clip(np.nan_to_num(hessian / np.outer(scale, scale)), -2.0, 2.0)
    scaled[diagonal == 0, diagonal == 0] = 1.0
    values, vectors = np.linalg.eigh(scaled)
    vectors *= scale[:, None]
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T


def is_definite(hessian: Floats) -> bool:
    """With no pivot that is lost in the rounding."""
    factor, status = lapack.dpotrf(hessian)
    return not status and bool((np.diag(factor) ** 2 > 1e-9 * np.diag(hessian)).all())


def least_share(hessian: Floats) -> float:
    """The least eigenvalue of the matrix scaled to a unit diagonal."""
    scale = np.sqrt(np.diag(hessian))
    return float(np.linalg.eigvalsh(np.nan_to_num(hessian / np.outer(scale, scale))).min(initial=1))


class _Box(NamedTuple):
    gradient: Floats
    low: Floats
    high: Floats
    step: Floats
    slope: Floats  # of the model, at the step
    move: Floats
    held: Bytes


def box_step(hessian: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Minimise gᵀp + ½ pᵀHp over low ≤ p ≤ high, by Newton steps on the faces of the box."""
    n = len(gradient)
    rows, held = np.empty((6 + n, n)), np.empty(n, np.uint8)
    rows[0], rows[1], rows[2] = gradient, low, high
    if n:
        _minimise_in_box(np.ascontiguousarray(hessian), rows, held, np.empty(1, np.int32))
    return rows[3].copy()


@kernel
def _minimise_in_box(hessian: Floats, rows: Floats, held: Bytes, status: Status) -> None:
    """The rows are those of a box, and then a matrix to work in."""
    n, work = len(hessian), pointer(rows, 6 * len(hessian))
    box = unchecked(_Box(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], held))
    for i in range(n):
        low, high, slope = box.low[i], box.high[i], box.gradient[i]
        box.held[i] = (low >= 0 and slope > 0) or (high <= 0 and slope < 0) or low >= high
        box.step[i], box.slope[i] = 0.0, slope
    for _ in range(20 + 4 * n):
        _newton_move(hessian, box, work, status)
        share = 1.0  # of the move, up to the first face
        for i in range(n):
            share = min(share, _share(box, i))
        # Projection may gain many faces at once. Failing that, stop at the first.
        if share < 1.0 and _change(hessian, box, 1.0, work) < _change(hessian, box, share, work):
            share = np.inf
        for i in range(n):
            box.held[i] |= _share(box, i) <= share and _share(box, i) < 1.0
            box.step[i] = _moved(box, i, min(share, 1.0))
        released = False
        for i in range(n):
            box.slope[i] = box.gradient[i]
            for j in range(n):
                box.slope[i] += hessian[i, j] * box.step[j]
            inward = box.slope[i] < 0 if box.step[i] <= box.low[i] else box.slope[i] > 0
            if share == 1.0 and box.held[i] and box.low[i] < box.high[i] and inward:
                box.held[i], released = False, True
        if share == 1.0 and not released:
            return


@spliced
def _newton_move(hessian: Floats, box: _Box, work: Any, status: Status) -> None:
    """−H⁻¹ slope in what is not held. The diagonal is raised if rounding has made H singular."""
    n = len(hessian)
    for raised in (0.0, 1e-12, 1e-8, 1e-4, 1.0):
        for i in range(n):
            for j in range(n):
                work[i * n + j] = 0.0 if box.held[i] or box.held[j] else hessian[i, j]
            work[i * n + i] = 1.0 if box.held[i] else hessian[i, i] * (1.0 + raised)
            box.move[i] = 0.0 if box.held[i] else -box.slope[i]
        _posv(_LOWER, n, 1, work, n, box.move, n, pointer(status, 0))
        if not status[0]:
            return


@helper
def _share(box: _Box, i: int) -> float:
    """How much of its move one coordinate can make within the box."""
    target = box.step[i] + box.move[i]
    if not (target < box.low[i] or target > box.high[i]):
        return 1.0
    face = box.low[i] if target < box.low[i] else box.high[i]
    return float(min((face - box.step[i]) / box.move[i], 1.0 - 1e-16))


@helper
def _moved(box: _Box, i: int, share: float) -> float:
    """One coordinate after a share of the move, exactly on its face if it meets one."""
    if _share(box, i) > share or _share(box, i) == 1.0:
        return float(box.step[i] + share * box.move[i])
    return float(box.low[i] if box.move[i] < 0 else box.high[i])


@helper
def _change(hessian: Floats, box: _Box, share: float, moves: Any) -> float:
    """The change in the model from a share of the move."""
    total = 0.0
    for i in range(len(hessian)):
        moves[i] = _moved(box, i, share) - box.step[i]
        mean_slope = box.slope[i] + 0.5 * hessian[i, i] * moves[i]
        for j in range(i):
            mean_slope += hessian[i, j] * moves[j]
        total += mean_slope * moves[i]
    return total
