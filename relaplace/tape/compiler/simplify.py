"""Turn a trace into a graph: drop what is unused, fold constants, and flatten sums of products."""

from typing import NamedTuple

import numpy as np

from relaplace.support.kernels.jit import inlined, int64, kernel, spliced, unchecked
from relaplace.support.types import Bools, Floats, Ids, Nodes
from relaplace.tape.compiler import merge
from relaplace.tape.compiler.graph import (
    EXACT,
    FIRST_INPUT,
    NODES,
    ONE,
    TERMS,
    ZERO,
    Graph,
    Value,
    add_in_order,
    append_node,
    append_term,
    as_node,
    call_function,
    can_join,
    close_sum,
)
from relaplace.tape.compiler.merge import Plan
from relaplace.tape.scalar import operations as ops
from relaplace.tape.scalar.rules import Rules, rules
from relaplace.tape.scalar.special import times
from relaplace.tape.tracing.listing import Arrays, Listing, node_at

_DIVIDE = int64(ops.CODES["divide"])


class Outputs(NamedTuple):
    """Values of a graph: scale · v[node]."""

    scale: Floats
    node: Nodes


class _Work(NamedTuple):
    scale: Floats  # of each trace node's value in the graph; a constant is its own
    node: Nodes
    # A stack of the terms weight · operand · v[factor] that the open sum still lacks.
    weight: Floats
    operand: Ids
    factor: Nodes


class Simplified(NamedTuple):
    outputs: Outputs
    calls: dict[int, int]  # the trace's node for each external call's
    strict: Bools  # for each node, whether it is no guarded sum


def simplify(listing: Listing, roots: Ids, exact: Ids, graph: Graph) -> Simplified:
    """Build `roots` in the graph."""
    ops.load()
    plan, arrays = merge.plan_for(listing, roots, exact), listing.arrays
    stack = (np.empty(len(arrays.operands) + 1, kind) for kind in (float, np.int32, np.uint32))
    work = _Work(plan.value.copy(), np.zeros(len(plan.fate), np.uint32), *stack)
    _translate(arrays, plan, work, graph, rules())
    nodes = np.maximum(roots, 0)
    scale = np.where(roots > 0, work.scale[nodes], arrays.constants[np.maximum(-roots, 0)])
    calls = {int(work.node[k]): k for k in listing.calls if k < len(plan.fate) and plan.fate[k]}
    strict = np.ones(graph.size[NODES], np.bool_)
    strict[work.node[arrays.op[: len(plan.fate)] == ops.GUARDED_DOT]] = False
    return Simplified(Outputs(scale, work.node[nodes]), calls, strict)


@kernel
def _translate(arrays: Arrays, decided: Plan, scratch: _Work, target: Graph, table: Rules) -> None:
    trace, plan = unchecked(arrays), unchecked(decided)
    work, graph = unchecked(scratch), unchecked(target)
    for node in range(1, len(decided.fate)):
        if plan.fate[node] == merge.UNUSED:
            continue
        op, care = int64(trace.op[node]), int64(plan.care[node])
        begin, end = int64(trace.start[node]), int64(trace.start[node + 1])
        if merge.needs_division(trace, plan, node):
            op = _DIVIDE
        elif op == ops.DOT or op == ops.GUARDED_DOT:
            _prepare_products(trace, plan, work, graph, node)
        if plan.fate[node] != merge.KEPT:
            continue
        if op == ops.INPUT:
            scale, built = 1.0, FIRST_INPUT + node - 1
        elif op <= ops.GUARDED_DOT:
            scale, built = _flatten(trace, plan, work, graph, node)
        elif op >= ops.FIRST_FUNCTION:
            for i in range(end - begin):
                operand = trace.operands[begin + i]
                if i == 1 and op != trace.op[node]:
                    operand = trace.operands[trace.start[operand]]  # the divisor itself
                graph.stack_scale[i], graph.stack_node[i] = _value(trace, work, operand)
            scale, built = call_function(graph, unchecked(table), op, int64(0), care)
        else:
            for at in range(begin, end):
                scale, built = _value(trace, work, trace.operands[at])
                append_term(graph, scale, built, ONE if op == ops.COPY and at == begin else ZERO)
            scale, built = 1.0, append_node(graph, op, int64(plan.kind[node]), graph.size[TERMS])
        work.scale[node], work.node[node] = scale, built


@inlined
def _value(trace: Arrays, work: _Work, operand: int) -> Value:
    if operand <= 0:
        return trace.constants[-operand], ONE
    return work.scale[operand], int64(work.node[operand])


@spliced
def _prepare_products(trace: Arrays, plan: Plan, work: _Work, graph: Graph, node: int) -> None:
    """Give two factors nodes of their own where their scales may not be joined into one."""
    for at in range(int64(trace.start[node]), int64(trace.start[node + 1]), 2):
        pair = trace.operands[at], trace.operands[at + 1]
        fates = plan.fate[node_at(trace, at)], plan.fate[node_at(trace, at + 1)]
        if fates[0] == merge.ABSORBED or fates[1] == merge.ABSORBED:
            continue
        (first, a), (second, b) = _value(trace, work, pair[0]), _value(trace, work, pair[1])
        joins = can_join(plan.weight[node] * first, second, (a != ONE) + (b != ONE))
        if joins and plan.care[node] != EXACT:
            continue
        for operand in pair:
            scale, built = _value(trace, work, operand)
            if built != ONE and abs(scale) != 1.0:
                work.scale[operand], work.node[operand] = 1.0, as_node(graph, scale, built)


@spliced
def _flatten(trace: Arrays, plan: Plan, work: _Work, graph: Graph, root: int) -> Value:
    """One sum for `root` and all that it absorbs, in the order in which they were added."""
    care, top = int64(plan.care[root]), 1
    work.weight[0], work.operand[0] = 1.0, root
    while top:
        top -= 1
        outer, node = work.weight[top], work.operand[top]
        if node <= 0 or (node != root and plan.fate[node] != merge.ABSORBED):
            scale, built = _value(trace, work, node)
            add_in_order(graph, times(outer, scale), built, int64(work.factor[top]), care)
            continue
        op, begin, end = trace.op[node], int64(trace.start[node]), int64(trace.start[node + 1])
        step = 2 if op >= ops.DOT else 1
        swapped = op < ops.DOT and end == begin + 2 and merge.leads(trace, plan, begin + 1)
        for place in range(end - step, begin - 1, -step):
            at = 2 * begin + 1 - place if swapped else place
            weight, main, factor = outer, at, ONE
            if op >= ops.DOT:
                main = at if plan.kind[node_at(trace, at)] else at + 1
                scale, factor = _value(trace, work, trace.operands[2 * at + 1 - main])
                weight = times(weight, scale)
            elif op == ops.SUBTRACT and at > begin:
                weight = -weight
            work.weight[top], work.operand[top] = weight, trace.operands[main]
            work.factor[top] = factor
            top += 1
    return close_sum(graph, care)
