"""The graph that is differentiated and replayed, and how its nodes are built.

A node is a sum of terms coef · v[left] · v[right], with node ONE standing in for a missing factor,
or a function of its terms' coef · v[left]. A function's `right` is the node that holds its partial
in that argument, so the sweeps need no formula but this one.

A value is a pair (scale, node). Constants and constant multiples therefore cost no node. Two nodes
are multiplied only under a moderate scale, or a long product would overflow in its node and
underflow in its scale.
"""

import math
from typing import NamedTuple

import numpy as np

from relaplace.support.kernels.jit import helper, inlined, int64, spliced
from relaplace.support.types import Bytes, Floats, Indices, Nodes
from relaplace.tape.scalar import operations as ops
from relaplace.tape.scalar.rules import (
    ADD,
    MULTIPLY,
    PUSH_NUMBER,
    PUSH_RESULT,
    STACK,
    Rules,
    first_partial,
)
from relaplace.tape.scalar.special import times

Value = tuple[float, int]

ONE, ZERO = int64(0), int64(1)
FIRST_INPUT = 2
_SUM, _DOT = int64(ops.SUM), int64(ops.DOT)
_POWER, _RECIPROCAL, _SQRT = (int64(ops.CODES[name]) for name in ("power", "reciprocal", "sqrt"))
_EXP, _LOG = int64(ops.CODES["exp"]), int64(ops.CODES["log"])

NODES, TERMS, _CAPACITY = 0, 1, 2
BYTES_PER_TERM = 26  # with a node for each, at worst
_RECENT = 4096
_NOWHERE = 2**32 - 1  # past every term

# How closely a node follows NumPy's rounding; merge.py says what each allows.
TOTAL, ORDERED, EXACT = int64(0), int64(1), int64(2)
BLOCK = 32  # a sum of up to this many terms is added one term after another
_MODERATE, _TINY = 2.0**32, float(np.finfo(float).tiny)


class GraphFullError(Exception):
    """The arrays are too short: start again with longer ones."""


class Graph(NamedTuple):
    op: Bytes  # SUM if every `right` is ONE, DOT for other sums, or a function's code
    kind: Bytes
    start: Nodes  # of each node's terms; those after the last node's are open
    coef: Floats
    left: Nodes
    right: Nodes
    size: Indices
    last_term: Nodes  # where each node was last a `left`, to merge like terms
    recent: Nodes  # small nodes by hash, to share common subexpressions
    stack_scale: Floats
    stack_node: Indices


def new_graph(n_fixed: int, n_random: int, capacity: int) -> Graph:
    """The constants and inputs, with room to grow. Memory that is never touched costs nothing."""
    inputs = FIRST_INPUT + n_fixed + n_random
    room = inputs + capacity + 1
    graph = Graph(
        op=np.empty(room, np.uint8),
        kind=np.empty(room, np.uint8),
        start=np.empty(room, np.uint32),
        coef=np.empty(capacity),
        left=np.empty(capacity, np.uint32),
        right=np.empty(capacity, np.uint32),
        size=np.array([inputs, 0, capacity]),
        last_term=np.empty(room, np.uint32),
        recent=np.zeros(_RECENT, np.uint32),
        stack_scale=np.empty(STACK),
        stack_node=np.empty(STACK, np.int64),
    )
    graph.op[:inputs] = ops.INPUT
    graph.kind[:FIRST_INPUT] = graph.start[: inputs + 1] = graph.last_term[:inputs] = 0
    graph.kind[FIRST_INPUT:inputs] = ops.FIXED
    graph.kind[FIRST_INPUT + n_fixed : inputs] = ops.RANDOM | ops.SMOOTH
    return graph


def append_nodes(graph: Graph, kinds: Bytes, terms: tuple[Floats, Nodes] | None = None) -> Nodes:
    """Nodes that each hold one scale · node. With no terms, they are more inputs."""
    (first, at, capacity), count = graph.size.tolist(), len(kinds)
    if at + count > capacity:
        raise GraphFullError
    own, width = slice(first, first + count), int(terms is not None)
    graph.op[own], graph.kind[own], graph.last_term[own] = ops.SUM if terms else ops.INPUT, kinds, 0
    graph.start[first + 1 : first + count + 1] = at + width * np.arange(1, count + 1)
    if terms:
        graph.coef[at : at + count], graph.left[at : at + count] = terms
        graph.right[at : at + count] = ONE
    graph.size[:] += count, width * count, (width - 1) * count  # a node is a term's worth of room
    return np.arange(first, first + count, dtype=np.uint32)


@inlined
def append_term(graph: Graph, coef: float, left: int, right: int) -> None:
    at = graph.size[TERMS]
    if at == graph.size[_CAPACITY]:
        raise GraphFullError
    graph.coef[at], graph.left[at], graph.right[at] = coef, left, right
    graph.size[TERMS] = at + 1


@inlined
def append_node(graph: Graph, op: int, kind: int, end: int) -> int:
    """Make a node of the open terms up to `end`."""
    node = graph.size[NODES]
    graph.op[node], graph.kind[node], graph.start[node + 1] = op, kind, end
    graph.last_term[node], graph.size[NODES] = 0, node + 1
    return int(node)


@helper
def add_term(graph: Graph, coef: float, a: int, b: int) -> None:
    """Add coef · a · b to the open sum."""
    if coef == 0.0:
        return
    left, right = max(a, b), min(a, b)
    at = int64(graph.last_term[left])
    is_open = graph.start[graph.size[NODES]] <= at < graph.size[TERMS]
    if is_open and graph.left[at] == left and graph.right[at] == right:
        graph.coef[at] += coef
    else:
        graph.last_term[left] = graph.size[TERMS]
        append_term(graph, coef, left, right)


@helper
def add_in_order(graph: Graph, coef: float, a: int, b: int, care: int) -> None:
    """Add coef · a · b after the terms of the open sum, and merge it only with a lone first one."""
    alone = graph.size[TERMS] == graph.start[graph.size[NODES]] + 1
    if care != TOTAL and not (alone and (care == ORDERED or a == b == ONE)):
        graph.last_term[max(a, b)] = _NOWHERE
    add_term(graph, coef, a, b)


@helper
def close_sum(graph: Graph, care: int) -> Value:
    """The value of the open sum, as a new node only if it needs one."""
    begin = end = int64(graph.start[graph.size[NODES]])
    fixed = kinds = 0
    for at in range(begin, graph.size[TERMS]):
        if graph.coef[at] != 0.0:
            _swap(graph, at, end)
            kind = _term_kind(graph, end)
            fixed += _can_hoist(kind, graph.coef[end], graph.right[end], care)
            kinds |= kind
            end += 1
    graph.size[TERMS] = end
    if end == begin:
        return 0.0, ONE
    scale = graph.coef[begin]
    # An infinite scale stays inside its node, where a zero factor can still win.
    if end > begin + 1 or (kinds and not math.isfinite(scale)):
        if fixed >= 3 and kinds & ops.RANDOM:
            _hoist_fixed_terms(graph, begin, end, care)
        return 1.0, _finish_sum(graph, graph.size[TERMS])
    if graph.right[begin] == ONE:
        graph.size[TERMS] = begin
        return scale, int64(graph.left[begin])
    graph.coef[begin] = 1.0
    return scale, _finish_sum(graph, end)


@inlined
def _term_kind(graph: Graph, at: int) -> int:
    return int64(graph.kind[graph.left[at]] | graph.kind[graph.right[at]])


@inlined
def _swap(graph: Graph, i: int, j: int) -> None:
    graph.coef[i], graph.coef[j] = graph.coef[j], graph.coef[i]
    graph.left[i], graph.left[j] = graph.left[j], graph.left[i]
    graph.right[i], graph.right[j] = graph.right[j], graph.right[i]


@helper
def _can_hoist(kind: int, coef: float, right: int, care: int) -> bool:
    """A product may leave its place in an ordered sum, since it has a rounding error already."""
    is_product = (right != ONE) | (abs(coef) != 1.0)
    return (kind == ops.FIXED) & ((care == TOTAL) | ((care == ORDERED) & is_product))


@spliced
def _hoist_fixed_terms(graph: Graph, begin: int, end: int, care: int) -> None:
    """Give the terms free of random inputs a node of their own, outside the inner loop."""
    split = end
    for at in range(end - 1, begin - 1, -1):
        if not _can_hoist(_term_kind(graph, at), graph.coef[at], graph.right[at], care):
            split -= 1
            _swap(graph, at, split)
    append_term(graph, 1.0, _finish_sum(graph, split), ONE)


@helper
def _finish_sum(graph: Graph, end: int) -> int:
    kind, op = int64(0), _SUM
    for at in range(graph.start[graph.size[NODES]], end):
        kind |= _term_kind(graph, at)
        if graph.right[at] != ONE:
            op = _DOT
    return _share(graph, op, kind, end)


@helper
def _share(graph: Graph, op: int, kind: int, end: int) -> int:
    """Make a node of the open terms up to `end`, unless a recent node is the same."""
    begin = int64(graph.start[graph.size[NODES]])
    count = end - begin
    if count > 3 or end != graph.size[TERMS]:
        return append_node(graph, op, kind, end)
    key = op
    for at in range(begin, end):
        key = (key * 31 + graph.left[at]) * 40503 + graph.right[at] * 7 + (graph.coef[at] < 0.0)
    key = (key ^ (key >> 12)) & (_RECENT - 1)
    twin = int64(graph.recent[key])
    other = int64(graph.start[twin])
    same = graph.op[twin] == op and graph.start[twin + 1] == other + count
    for k in range(count if same else 0):
        same &= graph.coef[other + k] == graph.coef[begin + k]
        same &= graph.left[other + k] == graph.left[begin + k]
        same &= op >= ops.FIRST_FUNCTION or graph.right[other + k] == graph.right[begin + k]
    if same:
        graph.size[TERMS] = begin
        return twin
    graph.recent[key] = graph.size[NODES]
    return append_node(graph, op, kind, end)


@helper
def product(graph: Graph, coef: float, a: int, b: int) -> Value:
    add_term(graph, coef, a, b)
    return close_sum(graph, TOTAL)


@helper
def is_moderate(scale: float) -> bool:
    return (abs(scale) >= 1 / _MODERATE) & (abs(scale) <= _MODERATE)


@helper
def can_join(first: float, second: float, nodes: int) -> bool:
    """Whether two scales may become one, before a product of this many nodes."""
    size = abs(first * second)
    is_safe = (nodes == 0) | (first == 0.0) | (second == 0.0) | is_moderate(size)
    # One node is left as it is, so only the scale itself can go out of range.
    fits = ((size >= _TINY) & (size <= 1 / _TINY)) | (abs(first) == 1.0) | (abs(second) == 1.0)
    return is_safe | ((nodes == 1) & fits)


@helper
def multiply(graph: Graph, a: Value, b: Value) -> Value:
    coef, left, right = times(a[0], b[0]), a[1], b[1]
    if not can_join(a[0], b[0], (left != ONE) + (right != ONE)):
        coef, left, right = 1.0, as_node(graph, a[0], left), as_node(graph, b[0], right)
    return product(graph, coef, left, right)


@helper
def as_node(graph: Graph, scale: float, node: int) -> int:
    """A node that holds scale · node."""
    if scale == 1.0 or scale == 0.0:
        return node if scale == 1.0 else ZERO
    append_term(graph, scale, node, ONE)
    return _finish_sum(graph, graph.size[TERMS])


@helper
def call_function(graph: Graph, rules: Rules, op: int, at: int, care: int) -> Value:
    """Apply a function to the values on the stack from `at`."""
    scale, node = graph.stack_scale, graph.stack_node
    if op == _POWER and node[at + 1] == ONE and node[at] != ONE:
        exponent = scale[at + 1]
        if exponent == 0.0:
            return 1.0, ONE
        if exponent == 1.0:
            return scale[at], node[at]
        if (exponent == 2.0 or exponent == 3.0) and care != EXACT:
            power = base = scale[at], node[at]
            for _ in range(1, int(exponent)):
                power = multiply(graph, power, base)
            return power
        op = _SQRT if exponent == 0.5 else _RECIPROCAL if exponent == -1.0 else op
    if op == _LOG and graph.op[node[at]] == _EXP and 0.0 < scale[at] < math.inf and care != EXACT:
        inner = graph.start[node[at]]
        add_term(graph, graph.coef[inner], int64(graph.left[inner]), ONE)
        add_term(graph, math.log(scale[at]), ONE, ONE)
        return close_sum(graph, TOTAL)
    kind = int64(0)
    for i in range(rules.arity[op]):
        rule = first_partial(op, i)
        smooth = rules.start[rule + 1] > rules.start[rule]
        kind |= graph.kind[node[at + i]] & (ops.FIXED | ops.RANDOM | ops.SMOOTH * smooth)
    if kind == 0:
        return ops.evaluate(op, scale[at], scale[at + 1], scale[at + 2]), ONE
    for i in range(rules.arity[op]):
        append_term(graph, scale[at + i], node[at + i], ZERO)
    return 1.0, _share(graph, op, kind, graph.size[TERMS])


@helper
def run_rule(graph: Graph, rules: Rules, rule: int, function: int) -> Value:
    """Build one of a function node's partials."""
    scale, node = graph.stack_scale, graph.stack_node
    scale[0], node[0] = 0.0, ONE
    top = 0
    for k in range(rules.start[rule], rules.start[rule + 1]):
        step = rules.step[k]
        if step < PUSH_RESULT:
            at = graph.start[function] + step
            scale[top], node[top] = graph.coef[at], graph.left[at]
        elif step == PUSH_RESULT:
            scale[top], node[top] = 1.0, function
        elif step == PUSH_NUMBER:
            scale[top], node[top] = rules.number[k], ONE
        elif step == ADD:
            top -= 2
            add_term(graph, scale[top], node[top], ONE)
            add_term(graph, scale[top + 1], node[top + 1], ONE)
            scale[top], node[top] = close_sum(graph, TOTAL)
        elif step == MULTIPLY:
            top -= 2
            a, b = (scale[top], node[top]), (scale[top + 1], node[top + 1])
            scale[top], node[top] = multiply(graph, a, b)
        else:
            top -= rules.arity[step]
            scale[top], node[top] = call_function(graph, rules, step, top, ORDERED)
        top += 1
    return scale[0], node[0]


@helper
def add_partials(graph: Graph, rules: Rules, node: int) -> None:
    """Give a function the partials that it still lacks."""
    op, begin = int64(graph.op[node]), int64(graph.start[node])
    for at in range(begin, graph.start[node + 1] if op >= ops.FIRST_FUNCTION else begin):
        if graph.right[at] == ZERO and graph.left[at] >= FIRST_INPUT:
            scale, built = run_rule(graph, rules, first_partial(op, at - begin), node)
            graph.right[at] = as_node(graph, scale, built)
