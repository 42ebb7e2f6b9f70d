"""The kernels that replay code: values, tangents and adjoints.

In derivatives, and in `np.where`, zero wins: a factor that is exactly zero cancels an infinite or
NaN one. Otherwise the branch that was not taken would spoil the one that was.
"""

import math
from typing import Any

import numpy as np

from relaplace.support.kernels.heap import pop, push
from relaplace.support.kernels.jit import (
    advanced,
    helper,
    inlined,
    int64,
    kernel,
    pointer,
    prefetch,
    unchecked,
)
from relaplace.support.types import Bools, Floats, Indices, Nodes
from relaplace.tape.compiler.graph import BLOCK, ONE
from relaplace.tape.compiler.stage import Code
from relaplace.tape.scalar import deferred, dense
from relaplace.tape.scalar.operations import CODES, DOT, INNER, ROUTINE, SUM, evaluate
from relaplace.tape.scalar.special import times

_EXP, _LOG, _RECIPROCAL = (CODES[name] for name in ("exp", "log", "reciprocal"))
_NEXT = int64(1)
# Data in no order, such as rows of shuffled groups, make sums that jump about in memory. On a tape
# too long for the cache, asking for operands this many terms early halves the time.
_AHEAD, _LONG = 96, 1 << 20


@kernel
def forward(arrays: Code, values: Floats, first: int, last: int) -> None:
    """Evaluate nodes [first, last)."""
    code, v = unchecked(arrays), pointer(values, 0)
    end, waiting = int64(code.start[first]), first
    horizon = len(arrays.left) - _AHEAD if len(values) > _LONG else 0
    for node in range(first, last):
        op, begin, end = int64(code.op[node]), end, int64(code.start[node + 1])
        if end < horizon:
            for at in range(begin + _AHEAD, min(end, begin + 4 * _AHEAD) + _AHEAD):
                prefetch(v, code.left[at])
        x = code.coef[begin] * v[code.left[begin]]
        if op > DOT:
            if op == _EXP:  # The commonest functions are spared the table.
                v[node] = math.exp(x)
            elif op == _LOG:
                v[node] = math.log(x)
            elif op == _RECIPROCAL:
                v[node] = 1.0 / x
            elif op == ROUTINE:
                ends = advanced(v, code.left[begin]), advanced(v, code.left[begin + 1])
                v[node] = deferred.routine(ends[0], ends[1])
            elif op != INNER:
                second = min(begin + 1, end - 1)
                y, w = (
                    code.coef[second] * v[code.left[second]],
                    code.coef[end - 1] * v[code.left[end - 1]],
                )
                v[node] = evaluate(op, x, y, w)
            elif node >= waiting:
                rows, length, matrix, vector = _product(code, int64(node), int64(last))
                dense.multiply(
                    rows, length, advanced(v, matrix), advanced(v, vector), 0.0, advanced(v, node)
                )
                waiting = node + rows
            continue
        if end <= begin + 2:  # most sums, which are quicker with no loop
            total = x * v[code.right[begin]]
            if end > begin + 1:
                total += code.coef[end - 1] * v[code.left[end - 1]] * v[code.right[end - 1]]
        elif end > begin + BLOCK:
            total = _long_sum(code, v, begin, end)
        elif op == SUM:
            total = x
            for at in range(begin + 1, end):
                total += code.coef[at] * v[code.left[at]]
        else:
            total = x * v[code.right[begin]]
            for at in range(begin + 1, end):
                total += code.coef[at] * v[code.left[at]] * v[code.right[at]]
        v[node] = total if total - total == 0.0 else careful_sum(code, v, int64(node), _NEXT)


@helper
def _product(code: Code, node: int, limit: int) -> tuple[int, int, int, int]:
    """The inner products from a node towards a limit that are those of one vector and one matrix.

    Gives how many there are, their length, and the first nodes of the matrix and of the vector.
    """
    begin, step, rows = int64(code.start[node]), 1 if limit > node else -1, 1
    length, vector, row = int64(code.coef[begin + 2]), code.left[begin], int64(code.left[begin + 1])
    for other in range(node + step, limit, step):
        at = code.start[other]
        if (
            code.op[other] != INNER
            or code.left[at] != vector
            or code.left[at + 1] != row + step * length
        ):
            break
        row, rows = row + step * length, rows + 1
    return rows, length, min(row, code.left[begin + 1]) + 1 - length, vector + 1 - length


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
    arrays: Code, values: Floats, adjoints: Floats, first: int, last: int, rounding: Floats
) -> None:
    """Hand the adjoints of nodes [first, last) to their operands, and clear them.

    Adds to `rounding[0]` the sum of (adjoint · value)², which measures what their rounding does.
    """
    sensitivity = 0.0
    code, v, adjoint = unchecked(arrays), pointer(values, 0), pointer(adjoints, 0)
    horizon = _AHEAD if len(values) > _LONG else len(arrays.left)
    for node in range(last - 1, first - 1, -1):
        weight = adjoint[node]
        if weight == 0.0:
            continue
        adjoint[node] = 0.0
        effect = (weight * v[node]) ** 2
        sensitivity += effect if effect < np.inf else 0.0
        op, begin, end = code.op[node], int64(code.start[node]), int64(code.start[node + 1])
        if begin > horizon:
            for at in range(begin - _AHEAD, min(end, begin + 4 * _AHEAD) - _AHEAD):
                prefetch(adjoint, code.left[at])
        if op == SUM:
            adjoint[code.left[begin]] += weight * code.coef[begin]
            if end == begin + 2:
                adjoint[code.left[end - 1]] += weight * code.coef[end - 1]
                continue
            for at in range(begin + 1, end):
                adjoint[code.left[at]] += weight * code.coef[at]
            continue
        if op == INNER:
            rows, length, matrix, vector = _product(code, int64(node), int64(first - 1))
            given = advanced(v, matrix), advanced(v, vector)
            adjoint[node], weights = weight, advanced(adjoint, node + 1 - rows)
            targets = advanced(adjoint, matrix), advanced(adjoint, vector)
            dense.pull_back(rows, length, given, advanced(v, node + 1 - rows), weights, targets)
            for k in range(rows):
                weights[k] = 0.0
            continue
        if op == _RECIPROCAL:
            # Its partial is its square, which may be out of range where this product is not.
            adjoint[code.left[begin]] -= times(times(weight, v[node]) * code.coef[begin], v[node])
            continue
        for at in range(begin, end):
            left, right, share = code.left[at], code.right[at], weight * code.coef[at]
            adjoint[left] += _scaled(share, v[right])
            if op == DOT and right != ONE:
                adjoint[right] += _scaled(share, v[left])
    rounding[0] += sensitivity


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
