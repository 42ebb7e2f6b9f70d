"""The same three jobs for a factor with nothing under its subdiagonal: a series, or pairs.

Each column waits for the one before, so what passes between them is kept in a register. Column j
is values[starts[j]:starts[j + 1]], which is its diagonal entry and perhaps one more.
"""

import math

from relaplace.support.kernels.jit import kernel, pointer
from relaplace.support.kernels.loops import LARGEST, short_loops
from relaplace.support.types import Floats, Indices


@kernel
def factorise(starts: Indices, values: Floats) -> bool:
    """Overwrite A with L, and say whether every pivot was positive and finite."""
    short_loops()
    start, taken = pointer(starts, 0), 0.0
    for j in range(len(starts) - 1):
        column = pointer(values, start[j])
        pivot, taken = column[0] - taken, 0.0
        if not 0.0 < pivot < LARGEST:
            return False
        column[0] = root = math.sqrt(pivot)
        if start[j + 1] - start[j] > 1:
            ratio = column[1] / pivot
            column[1], taken = ratio * root, ratio * column[1]
    return True


@kernel
def invert(starts: Indices, values: Floats, inverse: Floats) -> None:
    short_loops()
    start, later = pointer(starts, 0), 0.0
    for j in range(len(starts) - 2, -1, -1):
        column, result = pointer(values, start[j]), pointer(inverse, start[j])
        scale = 1.0 / column[0]
        own = scale * scale
        if start[j + 1] - start[j] > 1:
            ratio = column[1] * scale
            result[1] = below = -ratio * later
            own -= ratio * below
        result[0] = later = own


@kernel
def solve(starts: Indices, values: Floats, order: Indices, b: Floats, x: Floats) -> None:
    """x ← A⁻¹ b, both in A's own order, as L = M D with a unit diagonal in M."""
    short_loops()
    start, rows, given, found = pointer(starts, 0), pointer(order, 0), pointer(b, 0), pointer(x, 0)
    taken = later = 0.0
    for j in range(len(order)):
        column = pointer(values, start[j])
        left, scale = given[rows[j]] - taken, 1.0 / column[0]
        found[rows[j]] = left * scale * scale
        taken = column[1] * scale * left if start[j + 1] - start[j] > 1 else 0.0
    for j in range(len(order) - 1, -1, -1):
        column, own = pointer(values, start[j]), found[rows[j]]
        if start[j + 1] - start[j] > 1:
            found[rows[j]] = own = own - column[1] / column[0] * later
        later = own
