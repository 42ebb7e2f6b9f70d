"""Nested dissection by level sets (George and Liu 1978).

A breadth-first search sorts a piece of the graph into levels, and any level separates those before
it from those after. A second search starts from the whole of the first one's last level, which on
a grid gives flat cuts. That is as good as a multilevel method there, and many times quicker.
"""

import numpy as np

from relaplace.sparse.loops import short_loops
from relaplace.sparse.tree import grouped
from relaplace.support.jit import helper, int64, kernel, pointer
from relaplace.support.types import Indices, Nodes

_LEAF = 4  # vertices, up to which a piece is left whole
_TRIES, _TRY = 8, 40.0  # a cut of s vertices earns another try for each s³ / (_TRY edges)
_STRETCH = 2e8  # edges between returns to Python, so that Ctrl-C is heard
_PLACED = 2**32 - 1  # the mark of a vertex that has its place


def dissect(n: int, rows: Indices, columns: Indices) -> Indices:
    """Where each vertex goes. Each edge is given once."""
    start, neighbours = grouped(np.append(rows, columns), np.append(columns, rows), n)
    graph = start, neighbours.astype(np.uint32)
    order, work = np.arange(n, dtype=np.uint32), np.zeros((5, n + 2), np.uint32)
    pieces, state = np.zeros((n + 1, 2), np.int64), np.array([1, 0])
    pieces[0] = 0, n
    while state[0]:
        _cut_pieces(*graph, order, pieces, state, *work)
    position = np.empty(n, np.int64)
    position[order] = np.arange(n)
    return position


@kernel
def _cut_pieces(
    start: Indices,
    neighbours: Nodes,
    order: Nodes,
    pieces: Indices,
    state: Indices,
    mark: Nodes,
    queue: Nodes,
    touches: Nodes,
    levels: Nodes,
    spare: Nodes,
) -> None:
    """Rearrange each piece, a range of `order`, as its two sides and then their separator.

    `state` has the number of pieces that are waiting, and the highest mark so far.
    """
    short_loops()
    waiting, clock, effort = state[0], state[1], 0
    while waiting and effort < _STRETCH:
        waiting -= 1
        begin, end = pieces[waiting, 0], pieces[waiting, 1]
        size, own = end - begin, pointer(order, begin)
        if clock > _PLACED // 2:
            for v in range(len(order)):
                mark[v] = _PLACED if mark[v] == _PLACED else 0
            clock = 0
        best, best_before, best_cut = np.inf, 0, 0
        searches, seeds, edges = 0, 1, 0
        queue[0] = own[0]
        while True:
            base = clock + 1
            depth = _search(start, neighbours, mark, queue, touches, levels, int64(seeds), base)
            clock = base + depth
            reached = int64(levels[depth])
            if reached < size:
                break
            # The best level is short, and has much on both sides.
            chosen = 0
            for level in range(1, depth - 1):
                cut = 0
                for k in range(int64(levels[level]), int64(levels[level + 1])):
                    cut += int64(touches[k])
                after = size - int64(levels[level + 1])
                before = size - after - cut
                score = cut / (before * after)
                if score < best:
                    best, best_before, best_cut, chosen = score, before, cut, level
            if chosen:
                low, high, at = int64(levels[chosen]), int64(levels[chosen + 1]), 0
                last = size - best_cut
                for k in range(size):
                    if low <= k < high and touches[k]:
                        spare[last] = queue[k]
                        last += 1
                    else:
                        spare[at] = queue[k]
                        at += 1
            if not searches:
                for k in range(size):
                    edges += start[own[k] + 1] - start[own[k]]
            searches, effort = searches + 1, effort + edges
            if searches & 1:
                first = int64(levels[depth - 1])
                seeds = size - first
                for k in range(seeds):
                    queue[k] = queue[first + k]
            elif (
                searches < 2 * _TRIES
                and searches * _TRY * edges < 2.0 * best_cut * best_cut * best_cut
            ):
                queue[0], seeds = own[(searches * 2654435761 >> 7) % size], 1
            else:
                break
        if reached < size:
            # It falls apart: each component is a piece.
            at = 0
            for k in range(size):
                if k == 0 or mark[own[k]] < base:
                    if k:
                        queue[0] = own[k]
                        depth = _search(
                            start, neighbours, mark, queue, touches, levels, int64(1), base
                        )
                        reached = int64(levels[depth])
                        clock = base + depth if base + depth > clock else clock
                    for i in range(reached):
                        spare[at + i] = queue[reached - 1 - i]
                    if reached > _LEAF:
                        pieces[waiting, 0], pieces[waiting, 1] = begin + at, begin + at + reached
                        waiting += 1
                    at += reached
        elif best_cut:
            middle, last = begin + best_before, end - best_cut
            for k in range(size - best_cut, size):
                mark[spare[k]] = _PLACED
            if best_before > _LEAF:
                pieces[waiting, 0], pieces[waiting, 1] = begin, middle
                waiting += 1
            if last - middle > _LEAF:
                pieces[waiting, 0], pieces[waiting, 1] = middle, last
                waiting += 1
        else:
            continue
        for k in range(size):
            own[k] = spare[k]
    state[0], state[1] = waiting, clock


@helper
def _search(
    start: Indices,
    neighbours: Nodes,
    mark: Nodes,
    queue: Nodes,
    touches: Nodes,
    levels: Nodes,
    seeds: int,
    base: int,
) -> int:
    """Search from the first vertices of the queue, and mark each with `base` plus its level.

    Gives the number of levels. Level l is queue[levels[l]:levels[l + 1]], and `touches` says which
    of its vertices have a neighbour in the next.
    """
    short_loops()
    adjacent, line = pointer(neighbours, 0), pointer(queue, 0)
    for k in range(seeds):
        mark[line[k]] = base
    head, tail, depth = 0, seeds, 0
    while head < tail:
        levels[depth] = head
        depth += 1
        stop, next_mark = tail, base + depth
        for k in range(head, stop):
            vertex, touching = int64(line[k]), False
            for at in range(start[vertex], start[vertex + 1]):
                other = adjacent[at]
                seen = int64(mark[other])
                if seen < base:
                    mark[other], line[tail], seen = next_mark, other, next_mark
                    tail += 1
                touching |= seen == next_mark
            touches[k] = touching
        head = stop
    levels[depth] = tail
    return depth
