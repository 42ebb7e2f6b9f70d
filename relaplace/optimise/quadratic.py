"""Quadratic models: making one convex, and minimising it within a box."""

import numpy as np
from scipy.linalg import lapack

from relaplace.optimise.problem import Floats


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


def least_share(hessian: Floats) -> float:
    """The least eigenvalue of the matrix scaled to a unit diagonal."""
    scale = np.sqrt(np.diag(hessian))
    return float(np.linalg.eigvalsh(np.nan_to_num(hessian / np.outer(scale, scale))).min(initial=1))


def newton_step(hessian: Floats, gradient: Floats) -> Floats:
    """−H⁻¹ g, with the diagonal raised a little if rounding has made H singular."""
    if not len(gradient):
        return gradient
    step, failed = lapack.dposv(hessian, gradient)[1:]
    for raised in (1e-12, 1e-8, 1e-4, 1.0) if failed else ():
        step, failed = lapack.dposv(hessian + raised * np.diag(np.diag(hessian)), gradient)[1:]
        if not failed:
            break
    return -step


def box_step(hessian: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Minimise gᵀp + ½ pᵀHp over low ≤ p ≤ high, by Newton steps on the faces of the box."""
    step, slope = np.zeros(len(gradient)), gradient
    held = ((low >= 0) & (slope > 0)) | ((high <= 0) & (slope < 0)) | (low >= high)
    for _ in range(20 + 4 * len(step)):
        move = np.zeros(len(step))
        if held.any():
            move[~held] = newton_step(hessian[~held][:, ~held], slope[~held])
        else:
            move = newton_step(hessian, slope)
        target = step + move
        outside = (target < low) | (target > high)
        if not outside.any():
            if not held.any():
                return target
            step, slope = target, gradient + hessian @ target
            inward = held & (low < high) & np.where(step <= low, slope < 0, slope > 0)
            if not inward.any():
                break
            held &= ~inward
            continue
        # Projection may gain many faces at once. Failing that, stop at the first.
        clipped = np.clip(target, low, high)
        shares = np.where(outside, clipped - step, 1.0) / np.where(outside, move, 1.0)
        first = np.where(shares == shares.min(), clipped, step + shares.min() * move)
        a, b = (p @ (gradient + 0.5 * hessian @ p) for p in (clipped, first))
        step, held = (
            (clipped, held | outside) if a < b else (first, held | (shares == shares.min()))
        )
        slope = gradient + hessian @ step
    return step
