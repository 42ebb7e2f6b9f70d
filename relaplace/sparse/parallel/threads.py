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
from relaplace.sparse.parallel.progress import finish, take_tasks, wait_for
from relaplace.sparse.parallel.schedule import Schedule
from relaplace.sparse.solve import substitute
from relaplace.support.cores import side_by_side, single_threaded_blas
from relaplace.support.kernels.jit import kernel, pointer
from relaplace.support.kernels.loops import short_loops
from relaplace.support.types import Floats, Indices, Nodes

_DONE, _PAUSED, _FAILED = range(3)


def run(tasks: Callable[..., int], plan: Schedule, works: list[Floats], *arguments: Any) -> bool:
    """Call one of the kernels below until no task is left. Says whether all went well."""
    status, stopped = np.zeros(1 + len(plan.layout.supernodes), np.int32), False

    def serve(work: Floats) -> bool:
        nonlocal stopped
        outcome = _PAUSED
        try:
            while outcome == _PAUSED and not stopped:
                outcome = tasks(plan.layout, plan.tasks, plan.stretch, status, work, *arguments)
        finally:
            stopped = True
        return outcome != _FAILED

    if plan.threads == 1:
        return serve(works[0])
    with single_threaded_blas():  # whose own threads would compete with these two
        return all(side_by_side(lambda: serve(works[0]), lambda: serve(works[1])))


@kernel
def factorise_tasks(
    layout: Layout,
    tasks: Indices,
    stretch: int,
    status: np.ndarray,
    work: Floats,
    values: Floats,
    members: Nodes,
    slots: Indices,
    entries: Floats,
    shift: Floats,
) -> int:
    """Each task first stores its part of A + diag(shift). `shift` is permuted, or else empty."""
    short_loops()
    for _ in range(stretch):
        task = take_tasks(status, 1)
        if task >= len(tasks):
            return _DONE
        begin, end = tasks[task, 0], tasks[task, 1]
        first, last = layout.supernodes[begin], layout.supernodes[end - 1]
        size = last.offset + last.width * last.height - first.offset
        clear(size, pointer(values, first.offset))
        for k in range(tasks[task, 2], tasks[task, 3]):
            entry = members[np.uint64(k)]
            values[np.uint64(slots[entry])] = entries[entry]
        for column in range(first.first, last.first + last.width if len(shift) else 0):
            node = layout.supernodes[layout.owner[column]]
            values[node.offset + (column - node.first) * (node.height + 1)] += shift[column]
        if not factorise(layout, values, work, status, begin, end):
            take_tasks(status, len(tasks))
            for index in range(begin, end):
                finish(status, index)
            return _FAILED
    return _PAUSED


@kernel
def invert_tasks(
    layout: Layout,
    tasks: Indices,
    stretch: int,
    status: np.ndarray,
    work: Floats,
    values: Floats,
    inverse: Floats,
) -> int:
    short_loops()
    for _ in range(stretch):
        task = len(tasks) - 1 - take_tasks(status, 1)
        if task < 0:
            return _DONE
        invert(layout, values, inverse, work, status, tasks[task, 0], tasks[task, 1])
    return _PAUSED


def solve_by_halves(plan: Schedule, values: Floats, x: Floats, works: list[Floats]) -> None:
    """x ← L⁻ᵀ L⁻¹ x."""
    assert plan.halves
    shared = plan.layout, *plan.halves, values, x, np.empty(len(x)), np.zeros(6, np.int32)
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
        _, links, rows, relative, owner = layout
        nodes = supernodes[edges[part] : edges[part + 1]]
        some = Layout(nodes, links, rows, relative, owner)
        substitute(some, values, x if step else spare, work, step <= 2, step >= 2)
        if step == 0:
            for i in range(cut):
                x[i] = spare[i]
        finish(status, step)
