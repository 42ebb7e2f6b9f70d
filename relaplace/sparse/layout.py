"""Where each entry of a factor is stored.

Consecutive columns with the same rows below them form a supernode, stored as one dense column-major
panel whose first rows are its own columns. A supernode of width one is an ordinary sparse column,
and is handled without BLAS.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaplace.support.jit import inlined
from relaplace.support.types import Indices, Nodes

SUPERNODE = np.dtype(
    [
        ("first", np.int32),  # its first column
        ("width", np.int32),
        ("height", np.int32),
        ("links", np.int32),  # how many supernodes own the rows below it
        ("link_start", np.int64),
        ("row_start", np.int64),
        ("offset", np.int64),  # of its panel among the values
    ],
    align=True,
)

# Rows begin to end, counted from the first row below a supernode, are columns of one later
# supernode. relative[start + i] is the place of row i ≥ begin among that target's rows.
LINK = np.dtype(
    [
        ("begin", np.int32),
        ("end", np.int32),
        ("height", np.int64),  # of the target
        ("offset", np.int64),  # of the target's panel
        ("start", np.int64),
    ],
    align=True,
)


class Layout(NamedTuple):
    supernodes: NDArray[np.void]
    links: NDArray[np.void]
    rows: Nodes
    relative: Nodes
    owner: Indices  # the supernode of each column


@inlined
def search(rows: Nodes, low: int, high: int, row: int) -> int:
    """The first index in [low, high) of the sorted `rows` that holds `row` or more."""
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def locate(layout: Layout, row: int, column: int) -> int:
    """The place among the values of L[row, column], which must be in the pattern."""
    node = layout.supernodes[layout.owner[column]]
    within = row - node.first
    if within >= node.width:
        start = node.row_start
        within = search(layout.rows, start + node.width, start + node.height, row) - start
    return int(node.offset + (column - node.first) * node.height + within)
