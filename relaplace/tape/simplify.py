"""Turn a trace into a graph: drop what is unused, fold constants, and flatten sums of products."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaplace.jit import helper, inlined, int64, kernel, unchecked
from relaplace.tape.graph import (
    FIRST_INPUT,
    FIXED,
    NODES,
    ONE,
    TERMS,
    ZERO,
    Graph,
    Value,
    add_term,
    append_node,
    append_term,
    call_function,
    close_sum,
    times,
)
from relaplace.tape.operations import DOT, FIRST_FUNCTION, GUARDED_DOT, INPUT, SUBTRACT
from relaplace.tape.rules import Rules, rules
from relaplace.tape.trace import Arrays, Ids, Trace

# What becomes of a trace's node. A sum that is used once, by another sum, is absorbed into it.
_UNUSED, _ABSORBED, _KEPT = 0, 1, 2
# A larger multiplier is not spread over a sum: c (a − b) is exactly zero where c a − c b + d ≠ d.
_LARGEST_SPREAD = 1e3


class Outputs(NamedTuple):
    """Values of a graph: scale · v[node]."""

    scale: NDArray[np.float64]
    node: NDArray[np.uint32]


class _Work(NamedTuple):
    fate: NDArray[np.uint8]
    scale: NDArray[np.float64]  # of each trace node's value in the graph
    node: NDArray[np.uint32]
    pending: NDArray[np.int32]  # a stack of absorbed nodes, whose weights wait in `scale`


class Simplified(NamedTuple):
    outputs: Outputs
    calls: dict[int, int]  # the trace's node for each external call's
    strict: NDArray[np.bool_]  # for each node, whether it is no guarded sum


def simplify(trace: Trace, roots: Ids, graph: Graph) -> Simplified:
    """Build `roots` in the graph."""
    size, arrays = len(trace), trace.arrays()
    fate = np.zeros(size, np.uint8)
    fate[roots[roots > 0]] = _KEPT
    work = _Work(fate, np.zeros(size), np.zeros(size, np.uint32), np.empty(size, np.int32))
    _decide(arrays, fate)
    _translate(arrays, work, graph, rules())
    nodes = np.maximum(roots, 0)
    scale = np.where(roots > 0, work.scale[nodes], arrays.constants[np.maximum(-roots, 0)])
    calls = {int(work.node[call]): call for call in trace.calls if fate[call]}
    strict = np.ones(graph.size[NODES], np.bool_)
    strict[work.node[arrays.op == GUARDED_DOT]] = False
    return Simplified(Outputs(scale, work.node[nodes]), calls, strict)


@kernel
def _decide(arrays: Arrays, fate: NDArray[np.uint8]) -> None:
    trace = unchecked(arrays)
    for node in range(len(fate) - 1, 0, -1):
        op, begin = trace.op[node], trace.start[node]
        for at in range(begin, trace.start[node + 1] if fate[node] else begin):
            operand = trace.operands[at]
            if operand <= 0:
                continue
            linear = op <= DOT and trace.op[operand] <= DOT
            if linear and op == DOT:
                partner = trace.operands[begin + ((at - begin) ^ 1)]
                linear = partner <= 0 and abs(trace.constants[-partner]) <= _LARGEST_SPREAD
            fate[operand] = _ABSORBED if linear and fate[operand] == _UNUSED else _KEPT


@kernel
def _translate(arrays: Arrays, scratch: _Work, target: Graph, table: Rules) -> None:
    trace, work, graph = unchecked(arrays), unchecked(scratch), unchecked(target)
    for node in range(1, len(arrays.op)):
        if work.fate[node] != _KEPT:
            continue
        op, begin, end = int64(trace.op[node]), trace.start[node], trace.start[node + 1]
        if op == INPUT:
            scale, built = 1.0, FIRST_INPUT + node - 1
        elif op <= GUARDED_DOT:
            scale, built = _flatten(trace, work, graph, node)
        elif op >= FIRST_FUNCTION:
            for i in range(end - begin):
                graph.stack_scale[i], graph.stack_node[i] = _value(trace, work, begin + i)
            scale, built = call_function(graph, unchecked(table), op, int64(0))
        else:
            for at in range(begin, end):
                scale, built = _value(trace, work, int64(at))
                append_term(graph, scale, built, ZERO)
            scale, built = 1.0, append_node(graph, op, int64(FIXED), graph.size[TERMS])
        work.scale[node], work.node[node] = scale, built


@inlined
def _value(trace: Arrays, work: _Work, at: int) -> Value:
    operand = trace.operands[at]
    if operand <= 0:
        return trace.constants[-operand], ONE
    return work.scale[operand], int64(work.node[operand])


@helper
def _flatten(trace: Arrays, work: _Work, graph: Graph, root: int) -> Value:
    """One sum for `root` and all that it absorbs."""
    work.pending[0], work.scale[root] = root, 1.0
    head, tail = 0, 1
    while head < tail:
        node = work.pending[head]
        head += 1
        op, begin = trace.op[node], int64(trace.start[node])
        for at in range(begin, trace.start[node + 1], 2 if op >= DOT else 1):
            weight, main, factor = work.scale[node], at, ONE
            if op >= DOT:
                main = at if trace.operands[at] > 0 else at + 1
                scale, factor = _value(trace, work, 2 * at + 1 - main)
                weight = times(weight, scale)
            elif op == SUBTRACT and at > begin:
                weight = -weight
            operand = trace.operands[main]
            if operand > 0 and work.fate[operand] == _ABSORBED:
                work.pending[tail], work.scale[operand] = operand, weight
                tail += 1
            else:
                scale, built = _value(trace, work, main)
                add_term(graph, times(weight, scale), built, factor)
    return close_sum(graph)
