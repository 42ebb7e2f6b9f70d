"""A binary heap of integers, smallest first, for kernels. heap[0] holds its size."""

from relaplace.support.kernels.jit import helper
from relaplace.support.types import Indices


@helper
def push(heap: Indices, item: int) -> None:
    heap[0] += 1
    at = heap[0]
    while at > 1 and heap[at >> 1] > item:
        heap[at] = heap[at >> 1]
        at >>= 1
    heap[at] = item


@helper
def pop(heap: Indices) -> int:
    smallest, item = heap[1], heap[heap[0]]
    heap[0] -= 1
    at = 1
    while 2 * at <= heap[0]:
        child = 2 * at
        if child < heap[0] and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= item:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = item
    return int(smallest)
