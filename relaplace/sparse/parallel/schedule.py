"""The work on a large factor, cut into tasks for two threads. It depends on the pattern alone."""

from typing import NamedTuple

import numpy as np

from relaplace.sparse.layout import Layout
from relaplace.sparse.tree import add_up
from relaplace.support.types import Indices, Nodes

# Costs are in flops of a dense product. A supernode and a stored value each cost some besides.
_SUPERNODE, _VALUE = 1000, 40
_SHARED = 8e6  # the cost from which a second thread repays its start
_TASKS, _LONGEST = 32, 1e9  # about how many subtrees there are, and the most that one may cost
_STRETCH = 4e9  # the cost between returns to Python, so that Ctrl-C is heard
_TALL = 128  # the height from which two threads can work along one chain of supernodes
_SHARED_SOLVE = 2e5  # the stored values by which a second thread must shorten a solve


class Halves(NamedTuple):
    """Two sets of subtrees, and the supernodes above them."""

    supernodes: np.ndarray  # of the first set, the second and the top. The first opens the layout
    edges: Indices  # where each of the three begins among them, and the end
    shared: Indices  # the columns of the top


class Schedule(NamedTuple):
    """Each task is a run of supernodes, and comes after those below it in the tree."""

    layout: Layout
    tasks: Indices  # a row for each: its first supernode, its end, and the same among `entries`
    entries: Nodes  # those of A, by task
    threads: int
    stretch: int  # how many tasks a kernel takes before it returns to Python
    halves: Halves | None  # for solves


def schedule(
    layout: Layout, above: Indices, position: Indices, rows: Indices, columns: Indices
) -> Schedule | None:
    """None if the factor is small. `above` is each supernode's parent."""
    count = len(above)
    width, height = (layout.supernodes[name].astype(np.int64) for name in ("width", "height"))
    cost = _SUPERNODE + width * height * (_VALUE + height)
    total = int(cost.sum())
    if total < _SHARED:
        return None
    grain, subtree = int(min(total / _TASKS, _LONGEST)), _subtree_sums(above, cost)
    is_top = subtree > grain
    threads = 2 if cost[is_top & (height < _TALL)].sum() < 0.7 * total else 1
    is_top &= threads > 1
    # A task ends at the root of a subtree, once it is long enough.
    ends = np.flatnonzero(np.append(is_top, True)[above] | is_top | (threads == 1))
    ticks = (np.cumsum(cost)[ends] - 1) // grain
    is_last = (ticks[1:] != ticks[:-1]) | is_top[ends[1:]] | is_top[ends[:-1]]
    edges = np.concatenate([[0], ends[:-1][is_last] + 1, [count]])
    numbers = np.arange(len(edges), dtype=np.min_scalar_type(len(edges)))
    task = np.repeat(numbers[:-1], np.diff(edges))[layout.owner[position]]
    task = np.minimum(task.take(rows), task.take(columns))
    entries = np.argsort(task, kind="stable")
    start = np.searchsorted(task.take(entries), numbers)
    tasks = np.column_stack([edges[:-1], edges[1:], start[:-1], start[1:]])
    # The subtrees go first. Above them the branches take turns, so that a thread seldom waits.
    order = np.argsort((subtree * is_top)[edges[:-1]], kind="stable")
    halves = _halves(layout, above, width * (height + 10) + 20) if threads > 1 else None
    stretch = 1 + int(_STRETCH / (grain + cost.max()))
    return Schedule(layout, tasks[order], entries.astype(np.uint32), threads, stretch, halves)


def _subtree_sums(above: Indices, values: Indices) -> Indices:
    sums = np.append(values, 0)
    add_up(above, sums)
    return sums[:-1]


def _halves(layout: Layout, above: Indices, cost: Indices) -> Halves | None:
    """Cut the supernodes in two where that saves most. The top is what lies above both sides."""
    count, before = len(above), np.cumsum(cost) - cost
    lowest = np.arange(count) + 1 - _subtree_sums(above, np.ones(count, np.int64))
    second = np.cumsum(np.bincount(lowest, cost, count)[::-1])[::-1]
    saved = np.minimum(before, second)
    cut = int(np.argmax(saved))
    if saved[cut] < _SHARED_SOLVE:
        return None
    is_second, nodes = lowest >= cut, layout.supernodes
    is_top = ~is_second & (np.arange(count) >= cut)
    parts = nodes[:cut], nodes[is_second], nodes[is_top]
    edges = np.cumsum([0, *map(len, parts)])
    shared = np.flatnonzero(is_top[layout.owner])
    return Halves(np.concatenate(parts, dtype=nodes.dtype), edges, shared)
