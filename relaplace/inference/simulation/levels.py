"""Put the nodes of a directed graph into levels, each of which needs only those before it."""

import numpy as np

from relaplace.support.kernels.jit import kernel
from relaplace.support.types import Indices


def levels(sources: Indices, targets: Indices, rise: Indices) -> Indices:
    """Each node's `rise` above the highest of its sources, or −1 if a cycle leads to it."""
    order, size = np.argsort(sources, kind="stable"), len(rise)
    start = np.searchsorted(sources[order], np.arange(size + 1))
    waiting, level = np.bincount(targets, minlength=size), np.zeros(size, np.int64)
    _climb(start, targets[order], rise, waiting, np.empty(size, np.int64), level)
    return np.where(waiting > 0, -1, level)


@kernel
def _climb(
    start: Indices,
    targets: Indices,
    rise: Indices,
    waiting: Indices,
    ready: Indices,
    level: Indices,
) -> None:
    count = 0
    for node in range(len(rise)):
        ready[count] = node
        count += waiting[node] == 0
    while count:
        count -= 1
        node = ready[count]
        level[node] += rise[node]
        for target in targets[start[node] : start[node + 1]]:
            level[target] = max(level[target], level[node])
            waiting[target] -= 1
            if not waiting[target]:
                ready[count] = target
                count += 1
