"""Find where a long code repeats one step on neighbouring nodes, as what is left of an array does.

Such a run needs none of the code's own arrays, whose reading is most of the time of a long sweep.
"""

import numpy as np

from relaplace.support.kernels.jit import int64, kernel, unchecked
from relaplace.support.types import Bools, Indices
from relaplace.tape.compiler.stage import Code
from relaplace.tape.scalar.operations import COPY, DOT
from relaplace.tape.scalar.vector_functions import HAS_VECTOR_FORM
from relaplace.tape.scalar.vectors import TILE

# A run's row. Bit 2k of its steps is set if term k's left moves on with each node, and the next bit
# if its right does.
FIRST, LAST, STEPS = range(3)
LONG_CODE = 100_000  # terms
_WIDEST, _FAIR = 8, 0.1  # terms of a node, and the share of nodes that repays looking for runs


def runs_of(code: Code, stages: list[int]) -> Indices | None:
    """If the code is long, and they are a fair part of it. None crosses the edge of a stage."""
    if len(code.coef) < LONG_CODE:
        return None
    found, edges = (
        np.empty((len(code.op) // TILE, 3), np.int64),
        np.zeros(len(code.op) + 1, np.bool_),
    )
    edges[stages] = True
    found = found[: _find(code, edges, HAS_VECTOR_FORM, found)].copy()
    return found if np.sum(found[:, LAST] - found[:, FIRST]) > _FAIR * len(code.op) else None


@kernel
def _find(arrays: Code, edges: Bools, has_vector_form: Bools, found: Indices) -> int:
    code, count, first, steps = unchecked(arrays), 0, 0, 0
    for node in range(1, len(edges)):
        op, begin = code.op[first], int64(code.start[node - 1])
        width, own = int64(code.start[node]) - begin, 0
        goes_on = (
            not edges[node] and code.op[node] == op and code.start[node + 1] == begin + 2 * width
        )
        goes_on &= 0 < width <= _WIDEST and (
            op <= DOT or op == COPY or (has_vector_form[op] and width == 1)
        )
        # A copy's second term only keeps it in its place.
        for k in range(begin, begin + (1 if op == COPY else width) if goes_on else begin):
            left, right = code.left[k + width], code.right[k + width]
            moves = int64(left) - int64(code.left[k]), int64(right) - int64(code.right[k])
            goes_on &= (moves[0] | moves[1]) >> 1 == 0 and code.coef[k + width] == code.coef[k]
            goes_on &= left < first and (op != DOT or right < first)
            own |= (moves[0] | moves[1] << 1) << 2 * (k - begin)
        if goes_on and (node == first + 1 or own == steps):
            steps = own
            continue
        if node - first >= TILE:
            found[count, FIRST], found[count, LAST], found[count, STEPS] = first, node, steps
            count += 1
        first = node
    return count
