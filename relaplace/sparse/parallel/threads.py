"""A schedule's tasks, carried out by two threads, or by one if the second is busy.

Each takes the next task that is free. It can then wait only for work that has already begun.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from relaplace.sparse.cholesky import factorise
from relaplace.sparse.dense.routines import clear
from relaplace.sparse.inverse import invert
from relaplace.sparse.layout import Layout
from relaplace.sparse.loops import short_loops
from relaplace.sparse.parallel.progress import finish, take_tasks
from relaplace.sparse.parallel.schedule import Halves, Schedule
from relaplace.sparse.solve import substitute
from relaplace.support.cores import side_by_side
from relaplace.support.jit import kernel, pointer
from relaplace.support.types import Floats, Indices

_DONE, _PAUSED, _FAILED = range(3)
_STRETCH = 4e9  # flops between returns to Python, so that Ctrl-C is heard


def run(
    tasks: Callable[..., int], plan: Schedule, layout: Layout, works: list[Floats], *arguments: Any
) -> bool:
    """Call one of the kernels below until no task is left. Says whether all went well."""
    status, stopped = np.zeros(1 + len(layout.supernodes), np.int32), False

    def serve(work: Floats) -> bool:
        nonlocal stopped
        outcome = _PAUSED
        try:
            while outcome == _PAUSED and not stopped:
                outcome = tasks(layout, plan.tasks, plan.entries, status, work, *arguments)
        finally:
            stopped = True
        return outcome != _FAILED

    if plan.threads == 1:
        return serve(works[0])
    return all(side_by_side(lambda: serve(works[0]), lambda: serve(works[1])))


@kernel
def factorise_tasks(
    layout: Layout,
    tasks: Indices,
    members: Indices,
    status: np.ndarray,
    work: Floats,
    values: Floats,
    slots: Indices,
    entries: Floats,
    shift: Floats,
) -> int:
    """Each task first stores its part of A + diag(shift). `shift` is permuted, or else empty."""
    short_loops()
    flops = 0.0
    while flops < _STRETCH:
        task = take_tasks(status, 1)
        if task >= len(tasks):
            return _DONE
        begin, end = tasks[task, 0], tasks[task, 1]
        first, last = layout.supernodes[begin], layout.supernodes[end - 1]
        size = last.offset + last.width * last.height - first.offset
        clear(size, pointer(values, first.offset))
        for k in range(tasks[task, 2], tasks[task, 3]):
            values[slots[members[k]]] = entries[members[k]]
        for column in range(first.first, last.first + last.width if len(shift) else 0):
            node = layout.supernodes[layout.owner[column]]
            values[node.offset + (column - node.first) * (node.height + 1)] += shift[column]
        if not factorise(layout, values, work, status, begin, end):
            take_tasks(status, len(tasks))
            for index in range(begin, end):
                finish(status, index)
            return _FAILED
        flops += size * last.height + last.width * last.height * last.sources * last.width
    return _PAUSED


@kernel
def invert_tasks(
    layout: Layout,
    tasks: Indices,
    members: Indices,
    status: np.ndarray,
    work: Floats,
    values: Floats,
    inverse: Floats,
) -> int:
    short_loops()
    flops = 0.0
    while flops < _STRETCH:
        task = len(tasks) - 1 - take_tasks(status, 1)
        if task < 0:
            return _DONE
        invert(layout, values, inverse, work, status, tasks[task, 0], tasks[task, 1])
        flops += 1e8
    return _PAUSED


def substitute_halves(
    halves: Halves, values: Floats, x: Floats, works: list[Floats], forward: bool, backward: bool
) -> None:
    """`substitute`. Both halves add to the top's rows on the way up, so one has its own copy."""
    first, second, top, cut, shared = halves
    if forward:
        copy = np.zeros(len(x))
        copy[:cut] = x[:cut]
        side_by_side(
            lambda: substitute(first, values, copy, works[0], True, False),
            lambda: substitute(second, values, x, works[1], True, False),
        )
        x[:cut] = copy[:cut]
        x[shared] += copy[shared]
    substitute(top, values, x, works[0], forward, backward)
    if backward:
        side_by_side(
            lambda: substitute(first, values, x, works[0], False, True),
            lambda: substitute(second, values, x, works[1], False, True),
        )
