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
from relaplace.sparse.parallel.progress import finish, take_tasks, wait_for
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


def solve_by_halves(halves: Halves, values: Floats, x: Floats, works: list[Floats]) -> None:
    """x ← L⁻ᵀ L⁻¹ x."""
    shared = *halves, values, x, np.empty(len(x)), np.zeros(6, np.int32)
    side_by_side(lambda: _solve_steps(*shared, works[0]), lambda: _solve_steps(*shared, works[1]))


@kernel
def _solve_steps(
    layout: Layout,
    supernodes: np.ndarray,
    edges: Indices,
    shared: Indices,
    values: Floats,
    x: Floats,
    spare: Floats,
    status: np.ndarray,
    work: Floats,
) -> None:
    """Five steps: up each half, through the top and back, and down each half.

    Both halves add to the top's rows on the way up, so the first works on a copy.
    """
    short_loops()
    cut = supernodes[edges[1] - 1].first + supernodes[edges[1] - 1].width
    while True:
        step = take_tasks(status, 1)
        if step > 4:
            return
        if step == 0:
            for i in range(cut):
                spare[i] = x[i]
            for i in range(len(shared)):
                spare[shared[i]] = 0.0
        elif step == 2:
            wait_for(status, 0)
            wait_for(status, 1)
            for i in range(len(shared)):
                x[shared[i]] += spare[shared[i]]
        elif step > 2:
            wait_for(status, 2)
        part = step % 3
        _, incoming, outgoing, rows, relative, owner = layout
        some = Layout(supernodes[edges[part] : edges[part + 1]], incoming, outgoing, rows, relative, owner)
        substitute(some, values, x if step else spare, work, step <= 2, step >= 2)
        if step == 0:
            for i in range(cut):
                x[i] = spare[i]
        finish(status, step)
