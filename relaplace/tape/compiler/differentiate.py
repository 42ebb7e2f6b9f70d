"""The gradient and the sparse Hessian in the random inputs, as more nodes of the graph.

This is edge pushing (Gower and Mello 2012), run once and symbolically. Going back through the
nodes, the second differential is kept as a sum of edges W(a, b) da db. Node n = φ(a₁, a₂, …) hands
its edges to its arguments by dn = Σ φᵢ daᵢ, and adds its own curvature, adjoint × φᵢⱼ. An adjoint
is kept as an edge to ONE. What is left between the inputs is the Hessian, with its exact pattern.
"""

from typing import NamedTuple

import numpy as np

from relaplace.support.kernels.jit import helper, inlined, int64, kernel, spliced, unchecked
from relaplace.support.types import Floats, Indices, Nodes
from relaplace.tape.compiler.graph import (
    NODES,
    ONE,
    TOTAL,
    Graph,
    GraphFullError,
    add_partials,
    add_term,
    as_node,
    can_join,
    close_sum,
    product,
    run_rule,
)
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.scalar.operations import FIRST_FUNCTION, INPUT, RANDOM, SMOOTH
from relaplace.tape.scalar.rules import Rules, first_partial, rules, second_partial
from relaplace.tape.scalar.special import times

# coef · v[left] · v[right]. A product gets a node only when a third factor forces it.
Monomial = tuple[float, int, int]

BYTES_PER_EDGE = 24
_FREE, _USED, _CAPACITY = 0, 1, 2


class _Edges(NamedTuple):
    """Contributions to edges, in a linked list at each edge's later node. Entry 0 ends a list."""

    head: Nodes
    following: Nodes
    other: Nodes
    coef: Floats
    left: Nodes
    right: Nodes
    state: Indices


class _Work(NamedTuple):
    """The node in hand: its contributions by other end, and its partials scale · v[factor]."""

    group: Nodes
    others: Nodes
    argument: Indices
    scale: Floats
    factor: Indices


class Seeds(NamedTuple):
    """Edges that templates have worked out already: W(a, b) is the node `weight`."""

    a: Nodes
    b: Nodes
    weight: Nodes


class Derivatives(NamedTuple):
    gradient: Outputs
    hessian: Outputs  # the lower triangle
    rows: Indices
    columns: Indices


def differentiate(
    graph: Graph, objective: Outputs, seeds: Seeds, inputs: range, capacity: int
) -> Derivatives:
    """Differentiate the first value in `objective` twice, in the random `inputs`. Add the seeds."""
    nodes = int(graph.size[NODES])
    widest = 2 * int(np.diff(graph.start[: nodes + 1]).max())
    following, other, left, right = (np.empty(capacity, np.uint32) for _ in range(4))
    head, group = np.zeros(nodes, np.uint32), np.zeros(nodes, np.uint32)
    state = np.array([0, 1, capacity])
    edges = _Edges(head, following, other, np.empty(capacity), left, right, state)
    partials = np.empty(widest, np.int64), np.empty(widest), np.empty(widest, np.int64)
    work = _Work(group, np.empty(nodes, np.uint32), *partials)
    count = _push_edges(
        graph, rules(), edges, work, seeds, objective.scale[0], int(objective.node[0])
    )

    found = np.empty(count, np.int64)
    _list_results(edges, found)
    rows, columns = (ends[found].astype(np.int64) - inputs.start for ends in (right, other))
    second = columns >= 0
    gradient = Outputs(np.zeros(len(inputs)), np.zeros(len(inputs), np.uint32))
    gradient.scale[rows[~second]] = edges.coef[found[~second]]
    gradient.node[rows[~second]] = left[found[~second]]
    hessian = Outputs(edges.coef[found[second]], left[found[second]])
    return Derivatives(gradient, hessian, rows[second], columns[second])


@kernel
def _push_edges(
    target: Graph, table: Rules, pool: _Edges, scratch: _Work, seeds: Seeds, scale: float, root: int
) -> int:
    """Leaves the results in the list at ONE, with their rows in `right`, and counts them."""
    graph, rules = unchecked(target), unchecked(table)
    edges, work = unchecked(pool), unchecked(scratch)
    if graph.kind[root] & SMOOTH:
        _add_edge(edges, root, ONE, (scale, ONE, ONE))
    for k in range(len(seeds.a)):
        _add_edge(edges, int64(seeds.a[k]), int64(seeds.b[k]), (1.0, int64(seeds.weight[k]), ONE))
    results = 0
    for node in range(graph.size[NODES] - 1, 0, -1):
        if not edges.head[node]:
            continue
        fresh = int64(graph.size[NODES])
        partials = _first_partials(graph, rules, work, node)
        for k in range(_group(edges, work, node)):
            other = int64(work.others[k])
            weight = _collect(graph, edges, work, other)
            if weight[0] == 0.0:
                continue
            if graph.op[node] == INPUT:
                _keep_result(graph, edges, node, other, weight)
                results += 1
            elif other == node:
                _push_square(graph, edges, work, partials, weight)
            else:
                _push_edge(graph, edges, work, partials, other, weight)
                if other == ONE:
                    _add_curvature(graph, rules, edges, node, weight)
        # The functions in these partials get their own now, while what they share is still recent.
        for built in range(fresh, graph.size[NODES] if graph.op[node] >= FIRST_FUNCTION else 0):
            add_partials(graph, rules, int64(built))
    return results


@kernel
def _list_results(edges: _Edges, found: Indices) -> None:
    entry = edges.head[ONE]
    for k in range(len(found)):
        found[k] = entry
        entry = edges.following[entry]


@helper
def _add_edge(edges: _Edges, a: int, b: int, weight: Monomial) -> None:
    entry = edges.state[_FREE]
    if entry:
        edges.state[_FREE] = edges.following[entry]
    else:
        entry = edges.state[_USED]
        if entry == edges.state[_CAPACITY]:
            raise GraphFullError
        edges.state[_USED] = entry + 1
    edges.coef[entry], edges.left[entry], edges.right[entry] = weight
    edges.other[entry], edges.following[entry] = min(a, b), edges.head[max(a, b)]
    edges.head[max(a, b)] = entry


@inlined
def _group(edges: _Edges, work: _Work, node: int) -> int:
    """Split a node's list into one for each other end, and count those."""
    count, entry = 0, int64(edges.head[node])
    while entry:
        other, following = edges.other[entry], int64(edges.following[entry])
        if not work.group[other]:
            work.others[count] = other
            count += 1
        edges.following[entry], work.group[other] = work.group[other], entry
        entry = following
    return count


@spliced
def _collect(graph: Graph, edges: _Edges, work: _Work, other: int) -> Monomial:
    """The sum of one group, whose entries are freed."""
    first = last = int64(work.group[other])
    work.group[other] = 0
    weight = edges.coef[first], int64(edges.left[first]), int64(edges.right[first])
    if edges.following[first]:
        entry = first
        while entry:
            add_term(graph, edges.coef[entry], int64(edges.left[entry]), int64(edges.right[entry]))
            last, entry = entry, int64(edges.following[entry])
        scale, built = close_sum(graph, TOTAL)
        weight = scale, built, ONE
    edges.following[last], edges.state[_FREE] = edges.state[_FREE], first
    return weight


@helper
def _multiply(graph: Graph, weight: Monomial, scale: float, factor: int) -> Monomial:
    """weight · scale · v[factor]."""
    coef, left, right = times(weight[0], scale), weight[1], weight[2]
    if not can_join(weight[0], scale, (left != ONE) + (right != ONE) + (factor != ONE)):
        coef, left = product(graph, weight[0], left, right)
        return 1.0, as_node(graph, coef, left), as_node(graph, scale, factor)
    if factor == ONE or left == ONE:
        return coef, left + factor, right
    left, right = _as_two_factors(graph, left, right, factor)
    return coef, left, right


@spliced
def _as_two_factors(graph: Graph, a: int, b: int, new: int) -> tuple[int, int]:
    """a · b · new, where b may be ONE.

    Two factors that are free of random inputs are joined first, since their product stays out of
    the inner loop. Such a factor is kept in second place, where the next one will find it.
    """
    is_fixed = not graph.kind[new] & RANDOM
    if b == ONE and graph.kind[a] & RANDOM:
        return a, new
    if b == ONE:
        return (product(graph, 1.0, a, new)[1], ONE) if is_fixed else (new, a)
    if is_fixed and not graph.kind[b] & RANDOM:
        return a, product(graph, 1.0, b, new)[1]
    return product(graph, 1.0, a, b)[1], new


@spliced
def _first_partials(graph: Graph, rules: Rules, work: _Work, node: int) -> int:
    """List the node's partials in the arguments that depend smoothly on random inputs."""
    op, begin, count = int64(graph.op[node]), int64(graph.start[node]), 0
    for at in range(begin, graph.start[node + 1]):
        coef, left, right = graph.coef[at], int64(graph.left[at]), int64(graph.right[at])
        if op >= FIRST_FUNCTION:
            if not graph.kind[left] & SMOOTH:
                continue
            scale, right = run_rule(graph, rules, first_partial(op, at - begin), node)
            graph.right[at] = as_node(graph, scale, right)
            if can_join(coef, scale, int64(right != ONE)):
                coef = times(coef, scale)
            else:
                right = int64(graph.right[at])
        elif left == right:
            coef *= 2.0
        elif graph.kind[right] & SMOOTH:
            work.argument[count], work.scale[count], work.factor[count] = right, coef, left
            count += 1
        if graph.kind[left] & SMOOTH and coef != 0.0:
            work.argument[count], work.scale[count], work.factor[count] = left, coef, right
            count += 1
    return count


@spliced
def _keep_result(graph: Graph, edges: _Edges, row: int, column: int, weight: Monomial) -> None:
    """An entry of the Hessian, or of the gradient if the column is ONE."""
    scale, built = product(graph, weight[0], weight[1], weight[2])
    _add_edge(edges, ONE, ONE, (scale, built, row))
    edges.other[edges.head[ONE]] = column


@spliced
def _push_edge(graph: Graph, edges: _Edges, work: _Work, count: int, b: int, w: Monomial) -> None:
    """W dn db = Σᵢ W φᵢ daᵢ db."""
    for i in range(count):
        scale = (2.0 if work.argument[i] == b else 1.0) * work.scale[i]
        _add_edge(edges, work.argument[i], b, _multiply(graph, w, scale, work.factor[i]))


@spliced
def _push_square(graph: Graph, edges: _Edges, work: _Work, count: int, weight: Monomial) -> None:
    """W dn² = Σᵢⱼ W φᵢ φⱼ daᵢ daⱼ."""
    for i in range(count):
        row = _multiply(graph, weight, work.scale[i], work.factor[i])
        for j in range(i + 1):
            twice = 2.0 if j < i and work.argument[i] == work.argument[j] else 1.0
            pushed = _multiply(graph, row, twice * work.scale[j], work.factor[j])
            _add_edge(edges, work.argument[i], work.argument[j], pushed)


@spliced
def _add_curvature(graph: Graph, rules: Rules, edges: _Edges, node: int, adjoint: Monomial) -> None:
    op, begin = int64(graph.op[node]), int64(graph.start[node])
    for at in range(begin, graph.start[node + 1]):
        coef, a, b = graph.coef[at], int64(graph.left[at]), int64(graph.right[at])
        if not graph.kind[a] & SMOOTH:
            continue
        if op < FIRST_FUNCTION:
            if graph.kind[b] & SMOOTH:
                _add_edge(edges, a, b, _multiply(graph, adjoint, 2 * coef if a == b else coef, ONE))
            continue
        for before in range(begin, at + 1):
            b = int64(graph.left[before])
            if graph.kind[b] & SMOOTH:
                rule = second_partial(op, at - begin, before - begin)
                scale, built = run_rule(graph, rules, rule, node)
                scale *= coef * graph.coef[before] * (2.0 if before < at and a == b else 1.0)
                if scale != 0.0:
                    _add_edge(edges, a, b, _multiply(graph, adjoint, scale, built))
