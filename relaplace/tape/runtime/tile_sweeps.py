"""The kernel that replays templates. It reads the code as `sweeps` does, on a tile of lanes.

A template's nodes fit in the nearest cache, so each sweep works them out afresh from the leaves.
The last tile ends at the last lane, and what it has in common with the one before is masked.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from relaplace.support.kernels.jit import (
    advanced,
    bits_of,
    helper,
    inlined,
    int64,
    kernel,
    pointer,
    prefetch,
    spliced,
    unchecked,
)
from relaplace.support.types import Floats
from relaplace.tape.compiler.graph import ONE
from relaplace.tape.compiler.stage import FIXED_ONLY, HESSIAN, SLOPES, VALUE, Code
from relaplace.tape.compiler.templates import tiles as layout
from relaplace.tape.compiler.templates.tiles import (
    AFRESH,
    COUNT,
    PLAN,
    STAGES,
    TABLE,
    UNIFORM,
    Tables,
    Tiles,
)
from relaplace.tape.runtime.sweeps import careful_sum
from relaplace.tape.scalar.operations import DOT, evaluate
from relaplace.tape.scalar.vector_functions import apply
from relaplace.tape.scalar.vectors import (
    TILE,
    Vector,
    across,
    filled,
    guarded,
    load,
    plus,
    product,
    store,
    tilewise,
)
from relaplace.tape.tracing.listing import RECIPROCAL

PULL, PUSH = 10, 11
_AHEAD = 2 * TILE  # lanes
_REMEMBERED = 1024  # results of slow functions, which counts and factors give the same arguments


class Task(NamedTuple):
    """Its kind is PULL, PUSH, or the stage whose slots are to be filled.

    PULL hands on `weight` as the total's adjoint, and the adjoints of the slots up to `stage`. Its
    number is Σ (adjoint · value)². PUSH fills the tangents of the gradient's slots, and its number
    is the total's tangent.
    """

    kind: int
    stage: int
    weight: float
    known: int  # the last stage whose kept values are those of this point
    part: int  # 1 or 2 for a half of each template's lanes, and 0 for all


class Space(NamedTuple):
    """One thread's workspace."""

    lanes: Floats  # a tile for each node
    slopes: Floats  # their adjoints, or their tangents
    scratch: Floats
    memo: Floats  # rows of a function's code, its three arguments and its result
    kept: Floats
    spare: Floats  # where the second half adds up what it sends


def new_space(tiles: Tiles, kept: Floats, spare: int = 0) -> Space:
    size = TILE * len(tiles.code.op)
    whole = np.zeros(2 * size + 2 * TILE + 8)
    whole = whole[-whole.ctypes.data % 64 // 8 :]  # so that no load straddles two lines of cache
    whole[ONE * TILE : (ONE + 1) * TILE] = 1.0
    parts = whole[:size], whole[size : 2 * size], whole[2 * size :]
    return Space(*parts, np.zeros(5 * _REMEMBERED), kept, np.zeros(spare))


@tilewise
def _is_huge(x: Vector) -> Vector:
    return (abs(x) > 1e150).choose(1.0, 0.0)


@tilewise
def _if_finite(x: Vector, otherwise: Vector) -> Vector:
    return (abs(x) < math.inf).choose(x, otherwise)


@tilewise
def _plus_product(total: Vector, a: Vector, b: Vector) -> Vector:
    return a.call("fmuladd", b, total)


@tilewise
def _square_of_product(a: Vector, b: Vector) -> Vector:
    return (a * b) * (a * b)


@kernel
def sweep(
    arrays: Code, given: Tables, workspace: Space, task: Task, values: Floats, slopes: Floats
) -> tuple[float, float]:
    """Do a task for every template. Gives their total, and the task's own number."""
    code, tables, space = unchecked(arrays), unchecked(given), unchecked(workspace)
    kind, reach, own = task.kind, min(task.kind, SLOPES), int64(task.kind == HESSIAN)
    source, v, d = pointer(slopes, 0), space.lanes, space.slopes
    target = source if task.part < 2 else space.spare
    for slot in range(tables.slots[own], tables.slots[own + 1] if kind != PULL else 0):
        target[slot] = 0.0
    total = lost = other = 0.0
    for row in range(0, len(given.plans), PLAN):
        plan = pointer(given.plans, row)
        count, half = plan[COUNT], plan[COUNT] // (2 * TILE) * TILE
        begin, end = half if task.part == 2 else 0, half if task.part == 1 else count
        for node in range(plan[STAGES] + 2, plan[STAGES + SLOPES + 1] if kind == PULL else 0):
            store(d, node * TILE, 0.0)
        is_wild = False  # whether a value is not finite, so that zero must be made to win
        for first in range(begin, end, TILE):
            at, is_last = min(first, count - TILE), first + TILE >= end
            for k in range(
                plan[layout.SHARED if first == begin else layout.VARYING], plan[layout.TOTAL]
            ):
                origin = pointer(values, 0) if k < plan[layout.DATA] else tables.data
                _fetch(tables, k, origin, at, advanced(v, tables.node[k] * TILE))
            nodes = plan[STAGES + FIXED_ONLY], plan[STAGES + reach + 1]
            wild = _forward(
                code, tables, space, nodes, plan[STAGES + task.known + 1], first == begin, at
            )
            is_wild = is_wild or wild > 1
            care = is_wild or wild > 0
            part = across(_output(tables, plan[layout.TOTAL], v, first - at, space.scratch))
            # Knuth's two-sum, so that a line search sees little rounding noise.
            new = total + part
            lost += (total - (new - (new - total))) + (part - (new - total))
            total = new
            # What goes out: the slots' values or their tangents, or the adjoints of the leaves.
            outgoing, skipped, ports = (
                v,
                first - at,
                (plan[layout.FIRST + own], plan[layout.SECOND + own]),
            )
            if kind == PUSH:
                for k in range(plan[layout.SHARED], plan[layout.DATA]):
                    _fetch(tables, k, source, at, advanced(d, tables.node[k] * TILE))
                    care |= across(load(d, tables.node[k] * TILE)) * 0.0 != 0.0
                for node in range(nodes[0], plan[STAGES + HESSIAN]):
                    store(d, node * TILE, 0.0)
                    _link(code, tables, v, d, int64(node), kind == PULL, care)
                other += across(_output(tables, plan[layout.TOTAL], d, skipped, space.scratch))
                outgoing = d
            elif kind == PULL:
                for k in range(plan[layout.TOTAL], plan[layout.FIRST + task.stage - VALUE]):
                    if k > plan[layout.TOTAL]:
                        _fetch(tables, k, source, at, space.scratch)
                    else:
                        store(space.scratch, 0, task.weight)
                    for lane in range(skipped):
                        space.scratch[lane] = 0.0
                    if tables.moves[tables.node[k]]:
                        place = tables.node[k] * TILE
                        seed = product(tables.scale[k], load(space.scratch, 0))
                        store(d, place, plus(load(d, place), seed))
                        is_wild |= across(seed) * 0.0 != 0.0
                care |= is_wild
                for node in range(plan[STAGES + task.stage + 1] - 1, nodes[0] - 1, -1):
                    # A uniform node gathers its adjoint over all the tiles.
                    if tables.moves[node] and (is_last or tables.how[node] != UNIFORM):
                        place = node * TILE
                        if task.weight:
                            effect = across(_square_of_product(load(d, place), load(v, place)))
                            other += effect if effect < math.inf else 0.0
                        _link(code, tables, v, d, int64(node), kind == PULL, care)
                        store(d, place, 0.0)
                ports = plan[layout.SHARED if is_last else layout.VARYING], plan[layout.DATA]
                outgoing, skipped = d, 0
            for k in range(ports[0], ports[1]):
                amount = _output(tables, k, outgoing, skipped, space.scratch)
                # Each half has its own lanes of a product's results, and writes them in place.
                is_own = tables.step[k] == 1 and tables.base[k] >= tables.slots[3]
                _send(tables, k, amount, source if is_own else target, at, space.scratch)
                if kind == PULL:
                    store(d, tables.node[k] * TILE, 0.0)
    return total + lost if total - total == 0.0 else total, other


@inlined
def _foresee(stream: Any, at: int, per_line: int) -> None:
    """Ask for a later tile's part of a stream. The processor loses track of so many by itself."""
    for lane in range(_AHEAD, _AHEAD + TILE, per_line):
        prefetch(stream, at + lane)


@inlined
def _fetch(tables: Tables, port: int, source: Any, at: int, tile: Any) -> None:
    base, step = tables.base[port], tables.step[port]
    if step == TABLE:
        _foresee(tables.listed, base + at, int64(16))
        for lane in range(TILE):
            tile[lane] = source[tables.listed[base + at + lane]]
    elif step:
        _foresee(source, base + at, int64(8))
        store(tile, 0, load(source, base + at))
    else:
        store(tile, 0, source[base])


@inlined
def _output(tables: Tables, port: int, nodes: Any, skipped: int, scratch: Any) -> Any:
    """A port's tile, with zeros in the lanes that the tile before has seen to."""
    tile = product(tables.scale[port], load(nodes, tables.node[port] * TILE))
    if skipped:
        store(scratch, 0, tile)
        for lane in range(skipped):
            scratch[lane] = 0.0
        tile = load(scratch, 0)
    return tile


@spliced
def _send(tables: Tables, port: int, amount: Any, target: Any, at: int, scratch: Any) -> None:
    base, step = tables.base[port], tables.step[port]
    if step == TABLE:
        _foresee(tables.listed, base + at, int64(16))
        store(scratch, 0, amount)
        for lane in range(TILE):
            target[tables.listed[base + at + lane]] += scratch[lane]
    elif step:
        _foresee(target, base + at, int64(8))
        store(target, base + at, plus(load(target, base + at), amount))
    else:
        target[base] += across(amount)


@helper
def _forward(
    code: Code,
    tables: Tables,
    space: Space,
    nodes: tuple[int, int],
    known: int,
    is_first: bool,
    at: int,
) -> int:
    """Gives 1 if a value was not finite, or more if it was a uniform node's."""
    v, wild = space.lanes, 0
    for node in range(nodes[0], nodes[1]):
        how, own = tables.how[node], node * TILE
        if how == UNIFORM and not is_first:
            continue
        op, begin, end = int64(code.op[node]), int64(code.start[node]), int64(code.start[node + 1])
        x = product(code.coef[begin], load(v, int64(code.left[begin]) * TILE))
        if op <= DOT:
            if code.right[begin] != ONE:
                x = product(x, load(v, int64(code.right[begin]) * TILE))
            for k in range(begin + 1, end):
                term = product(code.coef[k], load(v, int64(code.left[k]) * TILE))
                if code.right[k] != ONE:
                    term = product(term, load(v, int64(code.right[k]) * TILE))
                x = plus(x, term)
        elif how > AFRESH and node < known:
            x = load(space.kept, how + at)
        else:
            store(v, own, x)
            for k in range(begin + 1, end):
                argument = product(code.coef[k], load(v, int64(code.left[k]) * TILE))
                store(space.scratch, (k - begin - 1) * TILE, argument)
            if not apply(op, advanced(v, own), space.scratch):
                _one_by_one(op, end - begin, advanced(v, own), space.scratch, space.memo)
            x = load(v, own)
            if how > AFRESH:
                store(space.kept, how + at, x)
        store(v, own, x)
        if across(x) * 0.0 != 0.0:
            wild |= 2 if how == UNIFORM else 1
            if op <= DOT:
                _sum_with_care(code, v, int64(node))
    return wild


@helper
def _sum_with_care(code: Code, v: Any, node: int) -> None:
    """As `careful_sum` does in each lane. Only a quotient that may overflow needs them apart."""
    total, divides, own = filled(0.0), False, node * TILE
    for k in range(int64(code.start[node]), int64(code.start[node + 1])):
        a, b = int64(code.left[k]), int64(code.right[k])
        total = plus(total, guarded(code.coef[k], guarded(load(v, a * TILE), load(v, b * TILE))))
        for each in (a, b):
            divides |= code.op[each] == RECIPROCAL and across(_is_huge(load(v, each * TILE))) > 0
    if divides:
        for lane in range(TILE):
            if v[own + lane] * 0.0 != 0.0:
                v[own + lane] = careful_sum(code, advanced(v, lane), node, int64(TILE))
    elif not code.strict[node]:
        store(v, own, _if_finite(load(v, own), total))


@spliced
def _one_by_one(op: int, arity: int, tile: Any, scratch: Any, memo: Any) -> None:
    for lane in range(TILE):
        x, y = tile[lane], scratch[lane] if arity > 1 else 0.0
        w = scratch[TILE + lane] if arity > 2 else 0.0
        mixed = (bits_of(x) + 3 * bits_of(y) + 5 * bits_of(w) + op) * 0x2545F4914F6CDD1D
        row = advanced(memo, 5 * (mixed >> 54 & _REMEMBERED - 1))
        if not (row[0] == op and bits_of(row[1]) == bits_of(x) and row[2] == y and row[3] == w):
            row[0], row[1], row[2], row[3], row[4] = op, x, y, w, evaluate(op, x, y, w)
        tile[lane] = row[4]


@inlined
def _link(
    code: Code, tables: Tables, v: Any, d: Any, node: int, backwards: bool, care: bool
) -> None:
    """Pass slopes along a node's partials: its operands' tangents to it, or its adjoint to them."""
    op, own = code.op[node], node * TILE
    for k in range(
        2 * int64(code.start[node]), 2 * int64(code.start[node + 1]), 1 if op == DOT else 2
    ):
        a, b, coef = int64(code.left[k >> 1]), int64(code.right[k >> 1]), code.coef[k >> 1]
        if k & 1:
            a, b = b, a
        if not tables.moves[a]:
            continue
        source, target = (own, a * TILE) if backwards else (a * TILE, own)
        # A reciprocal's partial is its square, which may be out of range where this product is not.
        coef, partial = (-coef, own) if op == RECIPROCAL else (coef, b * TILE)
        if care:
            shares = guarded(coef, load(d, source))
            shares = guarded(shares, load(v, own)) if op == RECIPROCAL else shares
            store(d, target, plus(load(d, target), guarded(shares, load(v, partial))))
        else:
            shares = product(coef, load(d, source))
            shares = product(shares, load(v, own)) if op == RECIPROCAL else shares
            store(d, target, _plus_product(load(d, target), shares, load(v, partial)))
