"""Where the lanes of templates add up their derivatives: one slot for each pair of nodes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaplace.support.kernels.jit import int64, kernel, unchecked
from relaplace.support.types import Bools, Bytes, Ids, Indices, Nodes
from relaplace.tape.compiler.differentiate import Seeds
from relaplace.tape.compiler.graph import ONE, Graph, append_nodes
from relaplace.tape.scalar.operations import LATE, SMOOTH


class _Pairs(NamedTuple):
    table: Nodes  # of slots, by the hash of their pair
    a: Nodes
    b: Nodes
    kind: Bytes
    used: Indices


class Slots:
    """Slot 0 takes what belongs nowhere. A gradient's pair is a node and ONE."""

    def __init__(self, graph: Graph, expected: int) -> None:
        self._graph, self._pairs = graph, _room(1 << (2 * expected + 64).bit_length())

    def of(self, a: Ids, b: Ids, wanted: Bools, kind: int) -> Ids:
        """That of each lane that is wanted, where both its nodes vary smoothly."""
        found, done = np.empty(len(a), np.int32), 0
        while (done := _find(self._pairs, self._graph.kind, a, b, wanted, kind, found, done)) < len(
            a
        ):
            old, self._pairs = self._pairs, _room(4 * len(self._pairs.table))
            count = int(old.used[0])
            high, low = (each[1:count].astype(np.int32) for each in (old.a, old.b))
            self.of(high, low, np.ones(count - 1, np.bool_), 0)
            self._pairs.kind[:count] = old.kind[:count]
        return found

    def placed(self) -> Seeds:
        """Make each an input of the graph. Slot 0 comes first, and is no edge."""
        _, a, b, kind, (count,) = self._pairs
        return Seeds(a[:count], b[:count], append_nodes(self._graph, kind[:count] | np.uint8(LATE)))


def _room(size: int) -> _Pairs:
    a, b = np.zeros((2, size // 2), np.uint32)
    return _Pairs(
        np.zeros(size, np.uint32), a, b, np.zeros(size // 2, np.uint8), np.ones(1, np.int64)
    )


@kernel
def _find(
    arrays: _Pairs,
    kinds: Bytes,
    a: Ids,
    b: Ids,
    wanted: Bools,
    kind: int,
    found: NDArray[np.int32],
    first: int,
) -> int:
    """Stops at the lane for which the table has no room."""
    pairs, mask = unchecked(arrays), len(arrays.table) - 1
    for lane in range(first, len(a)):
        high, low, slot = int64(max(a[lane], b[lane])), int64(min(a[lane], b[lane])), 0
        if wanted[lane] and kinds[high] & SMOOTH and (low == ONE or kinds[low] & SMOOTH):
            # Neighbours in a series lie near each other in the table, too.
            at = (2 * high + ((high - low if low else 0) * 0x9E3779B97F4A7C1 >> 24)) & mask
            slot, stride = int64(pairs.table[at]), (high * 0x2545F491 + low) >> 7 | 1
            while slot and (pairs.a[slot] != high or pairs.b[slot] != low):
                at = (at + stride) & mask
                slot = int64(pairs.table[at])
            if not slot:
                slot = pairs.used[0]
                if slot == len(arrays.a):
                    return lane
                pairs.table[at], pairs.a[slot], pairs.b[slot] = slot, high, low
                pairs.used[0] += 1
            pairs.kind[slot] |= kind
        found[lane] = slot
    return len(a)
