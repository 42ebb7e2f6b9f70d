"""The kernels that replay code: values, tangents and adjoints.

In derivatives, and in `np.where`, zero wins: a factor that is exactly zero cancels an infinite or
NaN one. Otherwise the branch that was not taken would spoil the one that was.
"""

import math
from typing import Any

from relaplace.support.kernels.heap import pop, push
from relaplace.support.kernels.jit import (
    advanced,
    helper,
    inlined,
    int64,
    kernel,
    pointer,
    prefetch,
    spliced,
    unchecked,
)
from relaplace.support.kernels.loops import LARGEST, short_loops
from relaplace.support.types import Bools, Floats, Indices, Nodes
from relaplace.tape.compiler.graph import BLOCK, ONE
from relaplace.tape.compiler.stage import Code
from relaplace.tape.scalar import deferred, dense
from relaplace.tape.scalar.operations import CODES, DOT, INNER, ROUTINE, evaluate
from relaplace.tape.scalar.special import times

_EXP, _LOG, _RECIPROCAL = (CODES[name] for name in ("exp", "log", "reciprocal"))
_NEXT = int64(1)
SENSITIVITY, TOTAL, OWED = range(3)  # places among a replay's sums
# Data in no order, such as rows of shuffled groups, make sums that jump about in memory. On a tape
# too long for the cache, asking for operands this many terms early halves the time.
_AHEAD, _LONG = 96, 1 << 20


@kernel
def forward(arrays: Code, values: Floats, first: int, last: int) -> None:
    """Evaluate nodes [first, last)."""
    short_loops()
    code, v, node = unchecked(arrays), pointer(values, 0), first
    horizon = len(arrays.left) - _AHEAD if len(values) > _LONG else 0
    while node < last:
        # Plain sums have a loop of their own, which makes no call and so keeps all in registers.
        at = int64(code.start[node])
        while node < last and code.op[node] <= DOT:
            end = int64(code.start[node + 1])
            if end < horizon:
                for k in range(at + _AHEAD, min(end, at + 4 * _AHEAD) + _AHEAD):
                    prefetch(v, code.left[k])
            total = code.coef[at] * v[code.left[at]] * v[code.right[at]]
            at += 1
            if at < end:
                if end - at >= BLOCK:
                    break
                while at < end:
                    total += code.coef[at] * v[code.left[at]] * v[code.right[at]]
                    at += 1
            if math.isnan(total - total):
                break
            v[node] = total
            node += 1
        if node < last:
            node += _evaluate(code, v, int64(node), int64(last))


@spliced
def _evaluate(code: Code, v: Any, node: int, last: int) -> int:
    """A function, a long sum, or one that is not finite. Gives how many nodes were done."""
    op, begin, end = int64(code.op[node]), int64(code.start[node]), int64(code.start[node + 1])
    x, count = code.coef[begin] * v[code.left[begin]], 1
    if op == _EXP:  # The commonest functions are spared the table.
        v[node] = math.exp(x)
    elif op == _LOG:
        v[node] = math.log(x)
    elif op == _RECIPROCAL:
        v[node] = 1.0 / x
    elif op <= DOT:
        total = _long_sum(code, v, begin, end)
        v[node] = total if total - total == 0.0 else careful_sum(code, v, node, _NEXT)
    elif op == ROUTINE:
        ends = advanced(v, code.left[begin]), advanced(v, code.left[begin + 1])
        v[node] = deferred.routine(ends[0], ends[1])
    elif op == INNER:
        count, length, matrix, vector = _product(code, node, last)
        given = advanced(v, matrix), advanced(v, vector)
        dense.multiply(count, length, given[0], given[1], 0.0, advanced(v, node))
    else:
        second = min(begin + 1, end - 1)
        y = code.coef[second] * v[code.left[second]]
        v[node] = evaluate(op, x, y, code.coef[end - 1] * v[code.left[end - 1]])
    return count


@helper
def _product(code: Code, node: int, limit: int) -> tuple[int, int, int, int]:
    """The inner products from a node towards a limit that are those of one vector and one matrix.

    Gives how many there are, their length, and the first nodes of the matrix and of the vector.
    One vector's products keep their order, so none is missing before one that is in its place.
    """
    begin, step, rows, jump = int64(code.start[node]), 1 if limit > node else -1, 1, 1024
    length, vector, row = int64(code.coef[begin + 2]), code.left[begin], int64(code.left[begin + 1])
    while jump:
        far = step * (rows + jump - 1)
        is_in = rows + jump <= abs(limit - node) and code.op[node + far] == INNER
        at = code.start[node + far] if is_in else begin
        if is_in and code.left[at] == vector and code.left[at + 1] == row + far * length:
            rows += jump
        else:
            jump >>= 1
    first = min(row, row + step * (rows - 1) * length)
    return rows, length, first + 1 - length, vector + 1 - length


@kernel
def forward_chosen(arrays: Code, values: Floats, nodes: Indices) -> None:
    for node in nodes:
        forward(arrays, values, node, node + 1)


@helper
def _long_sum(code: Code, v: Any, begin: int, end: int) -> float:
    """Blocks are added with Knuth's two-sum, so that a line search sees little rounding noise."""
    total = lost = 0.0
    for first in range(begin, end, BLOCK):
        part = 0.0
        for at in range(first, min(first + BLOCK, end)):
            part += code.coef[at] * v[code.left[at]] * v[code.right[at]]
        new = total + part
        taken = new - total
        lost += (total - (new - taken)) + (part - taken)
        total = new
    return total + lost


@helper
def careful_sum(code: Code, v: Any, node: int, step: int) -> float:
    """For a sum that is not finite when it is taken quickly. Values lie `step` apart."""
    total = 0.0
    for at in range(code.start[node], code.start[node + 1]):
        coef, left, right = code.coef[at], code.left[at], code.right[at]
        if code.op[right] == _RECIPROCAL:
            left, right = right, left
        a, b = v[left * step], v[right * step]
        if code.op[left] == _RECIPROCAL and b != 0.0:
            # The reciprocal of a tiny divisor overflows where the quotient need not.
            divisor = code.start[left]
            a, b = b / (code.coef[divisor] * v[code.left[divisor] * step]), 1.0
        total += coef * a * b if code.strict[node] else times(coef, times(a, b))
    return total


@inlined
def _scaled(weight: float, factor: float) -> float:
    """weight · factor, for a weight that is not zero."""
    return weight * factor if factor != 0.0 else 0.0


@kernel
def reverse(
    arrays: Code, values: Floats, adjoints: Floats, first: int, last: int, sums: Floats
) -> None:
    """Hand the adjoints of nodes [first, last) to their operands, and clear them.

    Adds to `sums[SENSITIVITY]` the sum of (adjoint · value)², which measures what their rounding
    does. From `sums[OWED]` on is what dense products still owe to the adjoints of their matrix.
    """
    short_loops()
    code, v, adjoint = unchecked(arrays), pointer(values, 0), pointer(adjoints, 0)
    horizon = _AHEAD if len(values) > _LONG else len(arrays.left)
    sensitivity, node, owed = 0.0, last - 1, pointer(sums, OWED)
    while node >= first:
        floor = max(first, dense.settle_before(owed, adjoint, node))
        while node >= floor and code.op[node] != INNER:
            weight, op, own = adjoint[node], code.op[node], v[node]
            at, end = int64(code.start[node]), int64(code.start[node + 1])
            adjoint[node] = 0.0
            node -= 1
            if not weight:
                continue
            effect = (weight * own) * (weight * own)
            sensitivity += effect if effect < LARGEST else 0.0
            if at > horizon:
                for k in range(at - _AHEAD, min(end, at + 4 * _AHEAD) - _AHEAD):
                    prefetch(adjoint, code.left[k])
            if op == DOT:
                while at < end:
                    left, right, share = code.left[at], code.right[at], weight * code.coef[at]
                    a, b = _scaled(share, v[right]), _scaled(share, v[left])
                    adjoint[left] += a
                    if right != ONE:
                        adjoint[right] += b
                    at += 1
            elif op == _RECIPROCAL:
                # Its partial is its square, which may be out of range where this product is not.
                adjoint[code.left[at]] -= times(times(weight, own) * code.coef[at], own)
            else:
                while at < end:
                    adjoint[code.left[at]] += _scaled(weight * code.coef[at], v[code.right[at]])
                    at += 1
        if node >= floor:
            rows, length, matrix, vector = _product(code, int64(node), int64(first - 1))
            node -= rows
            sensitivity += dense.pull_back(
                rows, length, (matrix, vector, node + 1), v, adjoint, owed
            )
    sums[SENSITIVITY] += sensitivity


@kernel
def tangent(arrays: Code, values: Floats, tangents: Floats, first: int, last: int) -> None:
    """The directional derivatives of nodes [first, last)."""
    code, v, t = unchecked(arrays), pointer(values, 0), pointer(tangents, 0)
    for node in range(first, last):
        begin, end = int64(code.start[node]), int64(code.start[node + 1])
        product = code.op[node] == DOT
        total = 0.0
        for at in range(begin, end):
            change = t[code.left[at]] * v[code.right[at]]
            if product:
                change += v[code.left[at]] * t[code.right[at]]
            total += code.coef[at] * change
        if code.op[node] == _RECIPROCAL:
            total = -code.coef[begin] * t[code.left[begin]] * v[node] * v[node]
        if total != total:
            total = 0.0
            for at in range(begin, end):
                change = times(t[code.left[at]], v[code.right[at]])
                if product:
                    change += times(v[code.left[at]], t[code.right[at]])
                total += times(code.coef[at], change)
        if code.op[node] == INNER:
            total = 0.0
            for k in range(int64(code.coef[begin + 2])):
                a, b = code.left[begin] - k, code.left[begin + 1] - k
                total += times(t[a], v[b]) + times(v[a], t[b])
        t[node] = total


@kernel
def with_offsets(
    arrays: Code, values: Floats, tangents: Floats, moved: Floats, offsets: Floats, first: int
) -> None:
    """From `first`, add its offset to each node's tangent, and to its value in `moved`."""
    for node in range(first, len(offsets)):
        tangent(arrays, values, tangents, node, node + 1)
        forward(arrays, moved, node, node + 1)
        tangents[node] += offsets[node]
        moved[node] += offsets[node]


@kernel
def gather(scale: Floats, node: Nodes, values: Floats, out: Floats) -> None:
    for k in range(len(out)):
        out[k] = _scaled(scale[k], values[node[k]])


@kernel
def scatter(scale: Floats, node: Nodes, weights: Floats, adjoints: Floats) -> None:
    for k in range(len(weights)):
        adjoints[node[k]] += times(scale[k], weights[k])


@kernel
def jacobian_rows(
    arrays: Code,
    values: Floats,
    outputs: tuple[Floats, Nodes],
    bounds: tuple[int, int, int],
    rows: tuple[Indices, Indices, Floats],
    work: tuple[Floats, Bools, Indices],
) -> int:
    """Each output's gradient in the random inputs, as compressed rows, visiting only its own nodes.

    `bounds` are the first random input, the end of those, and the first node that depends on them.
    Stops when a further row might not fit, and returns how many are done.
    """
    code = unchecked(arrays)
    start, columns, entries = rows
    filled = 0
    for row in range(len(outputs[0])):
        if filled + bounds[1] - bounds[0] > len(columns):
            return row
        _visit(work, bounds, int64(outputs[1][row]), outputs[0][row])
        while work[2][0]:
            node = -pop(work[2])
            weight, work[0][node], work[1][node] = work[0][node], 0.0, False
            if node < bounds[1]:
                columns[filled], entries[filled] = node - bounds[0], weight
                filled += 1
            for at in range(code.start[node], code.start[node + 1]):
                left, right = int64(code.left[at]), int64(code.right[at])
                share = times(weight, code.coef[at])
                _visit(work, bounds, left, times(share, values[right]))
                if code.op[node] == DOT:
                    _visit(work, bounds, right, times(share, values[left]))
        start[row + 1] = filled
    return len(outputs[0])


@inlined
def _visit(work: tuple[Any, Any, Any], bounds: tuple[int, int, int], node: int, by: float) -> None:
    adjoints, queued, heap = work
    if by != 0.0 and (node >= bounds[2] or bounds[0] <= node < bounds[1]):
        adjoints[node] += by
        if not queued[node]:
            queued[node] = True
            push(heap, -node)
