"""The Hessian times directions that are each about a standard error long."""

import numpy as np
from scipy import linalg

from relaplace.optimise.problem import Point, Problem
from relaplace.optimise.quadratic import is_definite
from relaplace.support.types import Floats

_ONE_SIDED = 1e-4  # the longest step, in standard errors, for which one side will do
_MANY = 24  # parameters, from which a block that is only nearly known is worth checking
_CLOSE = 5e-4  # the share by which it may be out, in any direction that is tried
_CHECKS = 6  # differences in a row that must agree with it


def sides_of(
    problem: Problem, point: Point, direction: Floats, length: float, *, both: bool = True
) -> list[Floats]:
    """H · direction, from each side that the bounds allow."""
    found = []
    for signed in (length, -length):
        if (change := problem.change(point, signed * direction)) is not None:
            found.append(change / signed)
            if not both:
                break
    return found


def differences(problem: Problem, point: Point, directions: Floats, step: float) -> Floats:
    """H times each column, or NaN where no difference can be taken."""
    both = problem.exact or step > _ONE_SIDED
    found = problem.changes(point, step * directions.T) / step
    if both:
        found = (found - problem.changes(point, -step * directions.T) / step) / 2
    left = np.flatnonzero(~np.isfinite(found).all(axis=1))
    taken = problem.each(
        lambda own, k: sides_of(own, point, directions[:, left[k]], step, both=both), len(left)
    )
    for k, sides in zip(left, taken, strict=True):
        found[k] = sum(sides) / len(sides) if sides else np.nan
    return found.T


def from_block(
    problem: Problem, point: Point, guess: Floats, step: float
) -> tuple[Floats, Floats] | None:
    """Directions D and H D, with few differences within the block that the problem knows."""
    block = problem.block
    if block is None or not (block.is_exact or len(block.places) >= _MANY):
        return None
    own = np.isin(np.arange(len(guess)), block.places)
    order, count = np.argsort(~own, kind="stable"), len(block.places)
    known, guess = problem.known(point, closely=True)[np.ix_(own, own)], guess[np.ix_(order, order)]
    if not (is_definite(known) and is_definite(guess)):
        return None
    # The first directions whiten the block. In the others, the block follows.
    root, first = linalg.cholesky(guess), linalg.cholesky(known)
    root[:count, count:] = first @ linalg.solve_triangular(
        root[:count, :count], root[:count, count:]
    )
    root[:count, :count] = first
    spread = np.empty_like(root)
    spread[order] = linalg.solve_triangular(root, np.eye(len(root)))
    whitened = np.eye(len(root))
    whitened[:, count:] = spread.T @ differences(problem, point, spread[:, count:], step)
    whitened[count:, :count] = whitened[:count, count:].T
    if not block.is_exact:
        whitened[:count, :count] = _corrected(problem, point, spread[:, :count], step)
    return spread, (root.T @ whitened)[np.argsort(order)]


def _corrected(problem: Problem, point: Point, spread: Floats, step: float) -> Floats:
    """Dᵀ H D, which should be near the identity, by Lanczos's method on two vectors at a time.

    Each difference is taken where the last ones found most that was unforeseen, so the largest
    errors are measured first. It ends when what is left is a multiple of the identity, or nothing.
    """
    size, rng = spread.shape[1], np.random.default_rng(0)
    basis = images = np.empty((size, 0))
    unforeseen, agreed, level = np.zeros((size, 2)), 0, 1.0
    while basis.shape[1] < size and agreed < _CHECKS:
        # Last of all come directions at random, which give the multiple without bias.
        unforeseen = unforeseen * (agreed < _CHECKS - 2) + 1e-7 * rng.standard_normal((size, 2))
        for _ in range(2):
            unforeseen = np.linalg.qr(unforeseen - basis @ (basis.T @ unforeseen))[0]
        new = unforeseen[:, : size - basis.shape[1]]
        found = spread.T @ differences(problem, point, spread @ new, step)
        if not np.isfinite(found).all():
            return np.full((size, size), np.nan)
        basis, images = np.hstack([basis, new]), np.hstack([images, found])
        unforeseen = found - basis @ (basis.T @ found)
        level = np.trace(new.T @ found) / new.shape[1]
        is_close = np.linalg.norm(unforeseen, 2) < _CLOSE * level
        agreed = agreed + 2 if is_close and basis.shape[1] > 2 else 0
    rest = np.eye(size) - basis @ basis.T
    return images @ basis.T + basis @ images.T @ rest + level * rest
