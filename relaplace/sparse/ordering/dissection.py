"""Nested dissection by level sets (George and Liu 1978).

A breadth-first search sorts a piece of the graph into levels, and any level separates those before
it from those after. A second search starts from the whole of the first one's last level, which on
a grid gives flat cuts. That is as good as a multilevel method there, and many times quicker.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from relaplace.sparse.tree import Graph, inverted
from relaplace.support.kernels.jit import helper, int64, kernel, spliced, unchecked
from relaplace.support.kernels.loops import short_loops
from relaplace.support.types import Bools, Indices, Nodes

_LEAF = 4  # vertices, up to which a piece is left whole
_LOPSIDED = 30  # a piece is at most so many times either side, which bounds the depth
_SEARCHES = 16  # the most for one cut
_SEARCH_FLOPS = 30  # that are worth one more search, for each of the piece's edges
_STRETCH = 1e8  # edges between returns to Python, so that Ctrl-C is heard
_PLACED = 2**62  # the mark of a vertex that has left the graph


class _State(NamedTuple):
    start: Indices
    neighbours: Nodes
    order: Indices  # each piece is a range of it
    pieces: Indices  # the begin and the end of each that is still to be cut
    counters: Indices  # the length of `pieces`, and the highest mark so far
    mark: Indices  # a vertex is new to a search if its mark is from before that
    queue: Indices  # the vertices that the last search reached
    levels: Indices  # where each of its levels begins in the queue, and the end
    touches: Indices  # whether each in the queue has a neighbour in the next level
    arranged: Indices  # the new order of the piece


def dissect(graph: Graph, aside: Bools) -> Indices:
    """Where each vertex goes. Those that are set aside go last."""
    n, order = len(aside), np.argsort(aside, kind="stable")
    pieces, counters = np.zeros(n + 2, np.int64), np.array([2 * (not aside.all()), 0])
    pieces[1] = n - np.count_nonzero(aside)
    work = np.empty((4, n + 1), np.int64)
    state = _State(graph.start, graph.neighbours, order, pieces, counters, aside * _PLACED, *work)
    while counters[0]:
        _cut_pieces(state)
    return inverted(order)


@kernel
def _cut_pieces(state: _State) -> None:
    """Rearrange each piece as its components, or as two sides and then their separator."""
    short_loops()
    s, effort = unchecked(state), 0
    while s.counters[0] and effort < _STRETCH:
        s.counters[0] -= 2
        begin, end = s.pieces[s.counters[0]], s.pieces[s.counters[0] + 1]
        size, edges = end - begin, 0
        for k in range(begin, end):
            edges += s.start[s.order[k] + 1] - s.start[s.order[k]]
        effort += 2 * edges
        s.queue[0], base = s.order[begin], s.counters[1] + 1
        depth = _search(s, int64(1), base)
        if s.levels[depth] < size:
            _split_components(s, begin, end, depth, base)
        else:
            before, cut = _best_cut(s, begin, size, edges, depth)
            if not cut:
                continue
            for k in range(size - cut, size):
                s.mark[s.arranged[k]] = _PLACED
            _add_piece(s, begin, begin + before)
            _add_piece(s, begin + before, end - cut)
        for k in range(size):
            s.order[begin + k] = s.arranged[k]


@helper
def _add_piece(s: _State, begin: int, end: int) -> None:
    if end - begin > _LEAF:
        s.pieces[s.counters[0]], s.pieces[s.counters[0] + 1] = begin, end
        s.counters[0] += 2


@spliced
def _split_components(s: Any, begin: int, end: int, depth: int, base: int) -> None:
    """The first has been searched already."""
    done = 0
    for k in range(begin, end):
        if k > begin:
            if s.mark[s.order[k]] >= base:
                continue
            s.queue[0] = s.order[k]
            depth = _search(s, int64(1), base)
        reached = s.levels[depth]
        for i in range(reached):
            s.arranged[done + i] = s.queue[reached - 1 - i]
        _add_piece(s, begin + done, begin + done + reached)
        done += reached


@spliced
def _best_cut(s: Any, begin: int, size: int, edges: int, depth: int) -> tuple[int, int]:
    """Arrange a piece about the level that is shortest for how much it has on both sides.

    Gives the sizes of the first side and of the separator. The piece has been searched once.
    """
    best, best_before, best_cut = math.inf, 0, 0
    for searches in range(1, _SEARCHES + 1):
        chosen = 0
        for level in range(1, depth - 1):
            cut = 0
            for k in range(s.levels[level], s.levels[level + 1]):
                cut += s.touches[k]
            before = s.levels[level + 1] - cut
            after = size - before - cut
            score = cut / (before * after)
            if score < best and _LOPSIDED * before >= size and _LOPSIDED * after >= size:
                best, best_before, best_cut, chosen = score, before, cut, level
        side, separator = 0, size - best_cut
        for k in range(size if chosen else 0):
            if s.levels[chosen] <= k < s.levels[chosen + 1] and s.touches[k]:
                s.arranged[separator], separator = s.queue[k], separator + 1
            else:
                s.arranged[side], side = s.queue[k], side + 1
        if searches & 1:
            seeds = size - s.levels[depth - 1]
            for k in range(seeds):
                s.queue[k] = s.queue[size - seeds + k]
        elif searches * edges * _SEARCH_FLOPS < 1.0 * best_cut * best_cut * best_cut:
            s.queue[0], seeds = s.order[begin + (searches * 2654435761 >> 7) % size], 1
        else:
            break
        depth = _search(s, int64(seeds), s.counters[1] + 1)
    return best_before, best_cut


@helper
def _search(s: _State, seeds: int, base: int) -> int:
    """Mark each vertex with `base` plus its distance from the queue's first. Gives the depth."""
    short_loops()
    mark, queue, neighbours = s.mark, s.queue, s.neighbours
    for k in range(seeds):
        mark[queue[k]] = base
    head, tail, depth = 0, seeds, 0
    while head < tail:
        s.levels[depth] = head
        depth += 1
        stop, next_mark = tail, base + depth
        for k in range(head, stop):
            touches = False
            for at in range(s.start[queue[k]], s.start[queue[k] + 1]):
                other = int64(neighbours[at])
                seen = mark[other]
                if seen < base:
                    mark[other], queue[tail], seen = next_mark, other, next_mark
                    tail += 1
                touches |= seen == next_mark
            s.touches[k] = touches
        head = stop
    s.levels[depth] = tail
    if base + depth > s.counters[1]:
        s.counters[1] = base + depth
    return depth
