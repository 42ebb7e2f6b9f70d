"""Where each entry of a factor is stored.

Consecutive columns with the same rows below them form a supernode, stored as one dense column-major
panel whose first rows are its own columns. A supernode of width one is an ordinary sparse column,
and is handled by plain loops. A very wide one is stored as several.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaplace.support.kernels.jit import inlined
from relaplace.support.types import Indices, Nodes

SUPERNODE = np.dtype(
    [
        ("first", np.int32),  # its first column
        ("width", np.int32),
        ("height", np.int32),
        ("sources", np.int32),  # how many supernodes have rows among its columns
        ("targets", np.int32),  # how many own the rows below it
        ("incoming", np.uint32),  # where its links from the sources begin
        ("outgoing", np.uint32),  # and those to the targets
        ("row_start", np.int64),
        ("offset", np.int64),  # of its panel among the values
    ],
    align=True,
)

# The last `rows` rows of a source begin with `columns` columns of a later supernode, its target.
# relative[start + i] − shift is the place of the i-th of them among the target's rows. The shift
# lets the panels of one wide supernode share a list. `relative` opens with 0, 1, 2 and so on, so a
# start of zero means that they are the target's first rows.
LINK = np.dtype(
    [
        ("other", np.uint32),  # the supernode at the far end
        ("rows", np.int32),
        ("columns", np.int32),
        ("shift", np.int32),
        ("start", np.int64),
    ],
    align=True,
)


class Layout(NamedTuple):
    supernodes: NDArray[np.void]
    links: NDArray[np.void]  # by source, and then again by target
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
