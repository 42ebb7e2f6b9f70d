"""Sort a graph's live nodes by when they are needed, so that each sweep runs over one stretch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relaplace.support.kernels.jit import kernel, unchecked
from relaplace.support.types import Bools, Bytes, Floats, Indices, Nodes
from relaplace.tape.compiler.graph import NODES, ZERO, Graph, add_partials
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.scalar.operations import DOT, FIRST_FUNCTION, INPUT, LATE, RANDOM
from relaplace.tape.scalar.rules import Rules, rules

# FIXED_ONLY nodes depend on no random input. SLOPES are partials that only derivative sweeps use.
INPUTS, FIXED_ONLY, VALUE, GRADIENT, HESSIAN, SLOPES, _DEAD = range(7)


class Code(NamedTuple):
    """The arrays of a graph that a sweep reads."""

    op: Bytes
    start: Nodes
    coef: Floats
    left: Nodes
    right: Nodes
    strict: Bytes  # the model's own arithmetic, in which 0 · ∞ is NaN


def arrange(
    graph: Graph, outputs: Sequence[Outputs], strict: Bools
) -> tuple[Code, list[int], Nodes]:
    """Copy what the outputs of VALUE, GRADIENT and HESSIAN need, stage by stage.

    Returns the code, the edges of the stages, and each node's new number.
    """
    stage = np.full(len(graph.op), _DEAD, np.uint8)
    for level, wanted in reversed(list(enumerate(outputs, VALUE))):
        stage[wanted.node] = level
    stage[: graph.size[NODES]][graph.op[: graph.size[NODES]] == INPUT] = INPUTS
    _spread(graph, stage)
    _add_slopes(graph, rules(), stage)
    _spread(graph, stage)

    number = np.full(graph.size[NODES], ZERO, np.uint32)
    nodes, terms = np.zeros(_DEAD + 1, np.int64), np.zeros(_DEAD + 1, np.int64)
    _measure(graph, stage, nodes[1:], terms[1:])
    nodes, terms = np.cumsum(nodes), np.cumsum(terms)
    code = Code(
        np.empty(nodes[-1], np.uint8),
        np.zeros(nodes[-1] + 1, np.uint32),
        np.empty(terms[-1]),
        np.empty(terms[-1], np.uint32),
        np.empty(terms[-1], np.uint32),
        np.zeros(nodes[-1], np.uint8),
    )
    _copy(graph, stage, nodes.copy(), terms, number, code)
    code.strict[number[: len(strict)]] = strict
    return code, nodes.tolist(), number


@kernel
def _spread(source: Graph, stage: Bytes) -> None:
    """A node is needed as early as the earliest that uses it."""
    graph = unchecked(source)
    for node in range(graph.size[NODES] - 1, 0, -1):
        level = stage[node]
        for at in range(graph.start[node], graph.start[node + 1] if level < _DEAD else 0):
            stage[graph.left[at]] = min(stage[graph.left[at]], level)
            if graph.op[node] == DOT:
                stage[graph.right[at]] = min(stage[graph.right[at]], level)


@kernel
def _add_slopes(target: Graph, table: Rules, stage: Bytes) -> None:
    """Give every function that a sweep will pass through the partials that it still lacks."""
    graph, nodes = unchecked(target), target.size[NODES]
    for node in range(nodes):
        if graph.op[node] < FIRST_FUNCTION or stage[node] >= SLOPES:
            continue
        add_partials(graph, unchecked(table), node)
        for at in range(graph.start[node], graph.start[node + 1]):
            stage[graph.right[at]] = min(stage[graph.right[at]], SLOPES)


@kernel
def _measure(graph: Graph, stage: Bytes, nodes: Indices, terms: Indices) -> None:
    for node in range(graph.size[NODES]):
        if stage[node] < _DEAD:
            if stage[node] != INPUTS and not graph.kind[node] & (RANDOM | LATE):
                stage[node] = FIXED_ONLY
            nodes[stage[node]] += 1
            terms[stage[node]] += graph.start[node + 1] - graph.start[node]


@kernel
def _copy(
    source: Graph,
    stage: Bytes,
    next_node: Indices,
    next_term: Indices,
    number: Nodes,
    target: Code,
) -> None:
    graph, code = unchecked(source), unchecked(target)
    for node in range(len(number)):
        if stage[node] < _DEAD:
            number[node] = next_node[stage[node]]
            next_node[stage[node]] += 1
    for node in range(len(number)):
        if stage[node] < _DEAD:
            to = next_term[stage[node]]
            for at in range(graph.start[node], graph.start[node + 1]):
                code.coef[to] = graph.coef[at]
                code.left[to], code.right[to] = number[graph.left[at]], number[graph.right[at]]
                to += 1
            next_term[stage[node]] = to
            code.op[number[node]], code.start[number[node] + 1] = graph.op[node], to
