"""Operations spelled out one scalar at a time, and their values as NumPy would work them out."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaplace.support.kernels.jit import inlined, int64, kernel, pointer, spliced, unchecked
from relaplace.support.types import Bytes, Floats, Ids
from relaplace.tape.scalar import deferred, dense
from relaplace.tape.scalar import operations as ops
from relaplace.tape.tracing.blocks import Block, Lanes, look_up
from relaplace.tape.tracing.calls import Call

RECIPROCAL = ops.CODES["reciprocal"]


class Arrays(NamedTuple):
    op: Bytes
    start: NDArray[np.int32]  # of each node's operands
    operands: Ids
    constants: Floats


class Listing(NamedTuple):
    """What is compiled at one time. Its ids are numbered as a trace's are."""

    n_fixed: int
    n_random: int
    arrays: Arrays
    values: Floats  # at the point of recording
    kinds: Bytes
    calls: dict[int, Call]


@inlined
def _operand(trace: Arrays, values: Floats, at: int) -> float:
    operand = trace.operands[at]
    return float(values[operand] if operand > 0 else trace.constants[-operand])


@inlined
def node_at(trace: Arrays, at: int) -> int:
    """The node that stands at this place among the operands, or 0 for a constant."""
    operand = int64(trace.operands[at])
    return operand if operand > 0 else 0


@inlined
def is_quotient(trace: Arrays, node: int) -> bool:
    begin = trace.start[node]
    if trace.op[node] != ops.DOT or trace.start[node + 1] != begin + 2:
        return False
    return bool(trace.op[node_at(trace, int64(begin + 1))] == RECIPROCAL)


@spliced
def _multiply(trace: Arrays, values: Floats, first: int, last: int, length: int) -> int:
    """The inner products of one vector with the rows of a matrix in turn. Gives where they end."""
    vector, row, end = (
        trace.operands[trace.start[first]],
        trace.operands[trace.start[first] + 1],
        first + 1,
    )
    while end < last and trace.op[end] == ops.INNER and trace.operands[trace.start[end]] == vector:
        if trace.operands[trace.start[end] + 1] != row + (end - first) * length:
            break
        end += 1
    given = pointer(values, row + 1 - length), pointer(values, vector + 1 - length)
    dense.multiply(end - first, length, given[0], given[1], 0.0, pointer(values, first))
    return end


@kernel
def evaluate(arrays: Arrays, values: Floats, kinds: Bytes, first: int, last: int) -> None:
    """Nodes [first, last), which hold no call. Nothing is simplified, and NaN spreads."""
    trace, waiting = unchecked(arrays), first
    for node in range(first, last):
        op, begin, end = int64(trace.op[node]), trace.start[node], trace.start[node + 1]
        total = 0.0
        if op == ops.SUM:
            for at in range(begin, end):
                total += _operand(trace, values, at)
        elif is_quotient(trace, node):
            divisor = _operand(trace, values, trace.start[trace.operands[begin + 1]])
            total = _operand(trace, values, begin) / divisor
        elif op == ops.DOT or op == ops.GUARDED_DOT:
            for at in range(begin, end, 2):
                weight = _operand(trace, values, at)
                if op == ops.DOT or weight != 0.0:
                    total += weight * _operand(trace, values, at + 1)
        else:
            x = _operand(trace, values, int64(begin))
            y = _operand(trace, values, min(begin + 1, end - 1))
            w = _operand(trace, values, end - 1)
            if op == ops.SUBTRACT:
                total = x - y
            elif op == ops.COPY:
                total = x
            elif op == ops.ROUTINE:
                code, cells = node_at(trace, int64(begin)), node_at(trace, int64(begin + 1))
                total = deferred.routine(pointer(values, code), pointer(values, cells))
            elif op == ops.INNER:
                if node >= waiting:
                    waiting = _multiply(trace, values, int64(node), last, int64(w))
                total = values[node]
            else:
                total = ops.evaluate(op, x, y, w)
        kind = ops.FIXED if op == ops.COPY else 0  # a copy of a constant must keep its place too
        for at in range(begin, end):
            kind |= kinds[node_at(trace, int64(at))]
        values[node], kinds[node] = total, kind


@np.errstate(all="ignore")
def evaluate_block(
    block: Block, divisor: Lanes | None, values: Floats, kinds: Bytes, constants: Floats
) -> None:
    """The same for a block. It has a divisor if it is a quotient."""
    op, own = block.op, slice(block.first, block.last)
    out, x = values[own], [look_up(each, values, constants) for each in block.operands]
    kinds[own] = 0
    for each in block.operands:
        kinds[own] |= look_up(each, kinds, None)
    if divisor is not None:
        np.divide(x[0], look_up(divisor, values, constants), out)
    elif op >= ops.FIRST_FUNCTION:
        out[:] = evaluate_each(op, *np.broadcast_arrays(out, *x)[1:])
    elif len(x) == 2 and op <= ops.DOT:
        (np.add, np.subtract, np.multiply)[op](x[0], x[1], out)
    else:
        out[:] = 0.0
        for k in range(0, len(x), 1 if op == ops.SUM else 2):
            term = x[k] if op == ops.SUM else x[k] * x[k + 1]
            np.add(out, term, out, where=op != ops.GUARDED_DOT or x[k] != 0)


def evaluate_each(op: int, *arguments: Any) -> Floats:
    """A function of the table, on arguments of one shape. The result is flat."""
    ops.load()
    x = np.array(arguments[0], order="C").ravel()
    rest = [np.array(each, order="C").ravel() for each in arguments[1:]] or [x]
    _evaluate_each(op, x, rest[0], rest[-1])
    return x


@kernel
def _evaluate_each(code: int, x: Floats, y: Floats, w: Floats) -> None:
    for k in range(len(x)):
        x[k] = ops.evaluate(code, x[k], y[k], w[k])
